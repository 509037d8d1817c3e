//! As much of Nb UP support mode (TS 29.415, TS 25.415 6.6) as a far end needs.

pub(crate) const HEADER: usize = 4;
const CONTROL: u8 = 0xe0;

const fn crc_table<const WIDTH: u32>(generator: u16) -> [u16; 256] {
    let mut table = [0; 256];
    let mut octet = 0;
    while octet < 256 {
        let mut remainder = (octet as u32) << WIDTH;
        let mut bit = 8;
        while bit > 0 {
            bit -= 1;
            if remainder >> (WIDTH + bit) & 1 == 1 {
                remainder ^= (generator as u32) << bit;
            }
        }
        table[octet] = remainder as u16;
        octet += 1;
    }
    table
}

static CRC6: [u16; 256] = crc_table::<6>(0x6f);
static CRC10: [u16; 256] = crc_table::<10>(0x633);

/// TS 25.415 6.6.3.9.
pub(crate) fn payload_crc(payload: &[u8]) -> u16 {
    payload.iter().fold(0, |crc, octet| payload_crc_step(crc, *octet))
}

#[inline]
pub(crate) fn payload_crc_step(crc: u16, octet: u8) -> u16 {
    (crc << 8 & 0x3ff) ^ CRC10[usize::from((crc >> 2) as u8 ^ octet)]
}

/// A header of PDU type 0 or 14, from its first two octets (TS 25.415 6.6.3.8).
#[inline]
pub(crate) fn header(first: u8, second: u8, payload_crc: u16) -> [u8; HEADER] {
    let header_crc = CRC6[usize::from((CRC6[usize::from(first)] << 2) as u8 ^ second)];
    let [high, low] = (header_crc << 10 | payload_crc).to_be_bytes();
    [first, second, high, low]
}

/// An Initialisation in version 2. Each RFCI lists its subflows in bits.
pub(crate) fn initialisation(rfcis: &[&[u16]], pdu_type: u8) -> Vec<u8> {
    let mut payload = vec![(rfcis[0].len() as u8) << 1];
    for (rfci, sizes) in rfcis.iter().enumerate() {
        let last = rfci + 1 == rfcis.len();
        let long = sizes.iter().any(|bits| *bits > 255);
        payload.push(u8::from(last) << 7 | u8::from(long) << 6 | rfci as u8);
        for bits in *sizes {
            payload.extend(&bits.to_be_bytes()[usize::from(!long)..]);
        }
    }
    payload.extend([0x00, 0x02, pdu_type << 4]);
    [&header(CONTROL, 0x10, payload_crc(&payload))[..], &payload].concat()
}

#[inline]
pub(crate) fn is_control(pdu: &[u8]) -> bool {
    pdu.first().is_some_and(|first| first & 0xf0 == CONTROL)
}

/// Only the echo sends one, and that is our own.
pub(crate) fn is_initialisation(pdu: &[u8]) -> bool {
    pdu.starts_with(&[CONTROL, 0x10])
}

pub(crate) fn is_initialisation_ack(pdu: &[u8]) -> bool {
    let [first, second, crc, ..] = *pdu else { return false };
    first == CONTROL | 0x04 && second & 0x0f == 0 && crc & 0xfc == header(first, second, 0)[2]
}

#[cfg(test)]
mod tests {
    use nbgw_testkit::hex;

    use super::*;

    #[test]
    fn crcs_agree_with_a_recorded_frame() {
        let sid = hex("07 08 0D 98 00 00 00 00 0C");
        assert_eq!(header(0x07, 0x08, payload_crc(&sid[4..])), sid[..4]);
        assert_eq!(payload_crc(b"123456789"), 0x199);
    }

    #[test]
    fn the_initialisation_declares_320_bits() {
        assert_eq!(initialisation(&[&[320]], 0), hex("E0 10 0C F3 02 C0 01 40 00 02 00"));
    }

    #[test]
    fn only_a_sound_ack_counts() {
        assert!(is_initialisation_ack(&hex("E4 00 24 00")));
        assert!(!is_initialisation_ack(&hex("E4 00 28 00")));
        assert!(!is_initialisation_ack(&header(0xe8, 0x10, 0)));
    }
}

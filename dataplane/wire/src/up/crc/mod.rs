//! The two checksums of TS 25.415 6.6.3.8 and 6.6.3.9. Both start at zero, take the most
//! significant bit first, and have no final inversion.

#[cfg(target_arch = "x86_64")]
mod clmul;

/// x^6 + x^5 + x^3 + x^2 + x + 1
const HEADER_GENERATOR: u32 = 0x6f;
/// x^10 + x^9 + x^5 + x^4 + x + 1
const PAYLOAD_GENERATOR: u32 = 0x633;

/// `value` times x^`shift`, modulo `generator`.
const fn remainder(value: u32, shift: usize, generator: u32) -> u32 {
    let top = 1 << generator.ilog2();
    let mut remainder = 0;
    let mut step = 0;
    while step < 32 + shift {
        let bit = if step < 32 { value >> (31 - step) & 1 } else { 0 };
        remainder = remainder << 1 | bit;
        if remainder & top != 0 {
            remainder ^= generator;
        }
        step += 1;
    }
    remainder
}

/// Row `k` holds the checksum of each octet followed by `k` zero octets.
const fn slices<const ROWS: usize>(generator: u32) -> [[u16; 256]; ROWS] {
    let mut table = [[0; 256]; ROWS];
    let mut at = 0;
    while at < ROWS * 256 {
        let (row, octet) = (at / 256, at % 256);
        let shift = row * 8 + generator.ilog2() as usize;
        table[row][octet] = remainder(octet as u32, shift, generator) as u16;
        at += 1;
    }
    table
}

static HEADER: [[u16; 256]; 2] = slices(HEADER_GENERATOR);
static PAYLOAD: [[u16; 256]; 8] = slices(PAYLOAD_GENERATOR);

/// The CRC-6 of a PDU's first two octets.
#[inline]
pub fn header_crc(octets: [u8; 2]) -> u8 {
    (HEADER[1][usize::from(octets[0])] ^ HEADER[0][usize::from(octets[1])]) as u8
}

/// The CRC-10 of a payload.
#[inline]
pub fn payload_crc(payload: &[u8]) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if let Some(crc) = clmul::payload_crc(payload) {
        return crc;
    }
    portable(payload)
}

/// 5 ms of 64 kbit/s.
const FRAME_OCTETS: usize = 40;

/// Gives `crcs` the CRC-10 of the 5 ms frame that ends each record. In a loop of their own, and
/// four to a vector, the multiplications of one frame do not wait for those of another.
///
/// # Panics
/// If there are more records than `crcs`.
#[inline]
pub fn frame_crcs<const OCTETS: usize>(records: &[[u8; OCTETS]], crcs: &mut [u16]) {
    let crcs = &mut crcs[..records.len()];
    #[cfg(target_arch = "x86_64")]
    if clmul::frame_crcs_by_fours(records, crcs) || clmul::frame_crcs(records, crcs) {
        return;
    }
    records.iter().zip(crcs).for_each(|(record, crc)| *crc = portable(frame_of(record)));
}

#[inline(always)]
fn frame_of<const OCTETS: usize>(record: &[u8; OCTETS]) -> &[u8; FRAME_OCTETS] {
    const { assert!(OCTETS >= FRAME_OCTETS) };
    record.last_chunk().expect("within the record")
}

fn portable(payload: &[u8]) -> u16 {
    let (words, tail) = payload.as_chunks::<8>();
    let mut crc = 0_u16;
    for word in words {
        let octets = (u64::from_be_bytes(*word) ^ u64::from(crc) << 54).to_le_bytes();
        crc = PAYLOAD.iter().zip(octets).fold(0, |sum, (row, octet)| sum ^ row[usize::from(octet)]);
    }
    for octet in tail {
        crc = (crc << 8 & 0x3ff) ^ PAYLOAD[0][usize::from((crc >> 2) as u8 ^ octet)];
    }
    crc
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn payload_crc_has_the_check_value_of_crc_10_atm() {
        assert_eq!(portable(b"123456789"), 0x199);
        assert_eq!(payload_crc(b"123456789"), 0x199);
        assert_eq!(payload_crc(&[]), 0);
        assert_eq!(payload_crc(&[0xd5; 40]), 0x08d);
    }

    #[test]
    fn the_chosen_variant_agrees_with_the_portable_one_at_every_length() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in (0..300).flat_map(|length| [length; 20]) {
            let payload: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
            assert_eq!(payload_crc(&payload), portable(&payload), "{payload:02x?}");
        }
    }

    #[test]
    fn every_variant_for_many_frames_agrees_with_the_portable_one() {
        fn check<const OCTETS: usize>(count: usize, random: &mut fastrand::Rng) {
            let records: Vec<[u8; OCTETS]> =
                (0..count).map(|_| std::array::from_fn(|_| random.u8(..))).collect();
            let expected: Vec<_> = records.iter().map(|it| portable(&it[OCTETS - 40..])).collect();
            let mut crcs = vec![u16::MAX; count];
            frame_crcs(&records, &mut crcs);
            assert_eq!(crcs, expected);
            #[cfg(target_arch = "x86_64")]
            if is_x86_feature_detected!("avx") && is_x86_feature_detected!("pclmulqdq") {
                crcs.fill(u16::MAX);
                assert!(clmul::frame_crcs(&records, &mut crcs) && crcs == expected);
                let can =
                    is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("vpclmulqdq");
                assert_eq!(clmul::frame_crcs_by_fours(&records, &mut crcs), can && count >= 4);
            }
        }
        let mut random = fastrand::Rng::with_seed(2);
        for count in (0..40).flat_map(|count| [count; 10]) {
            check::<40>(count, &mut random);
            check::<52>(count, &mut random);
        }
    }
}

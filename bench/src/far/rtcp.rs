//! Compound RTCP (RFC 3550 6.1) with the Multiplexing packet of TS 29.414 6.4.3.3.

const SENDER_REPORT: u8 = 200;
const SOURCE_DESCRIPTION: u8 = 202;
const APP: u8 = 204;
const MUX: u8 = 0x80;
const CP: u8 = 0x40;

pub(crate) struct Report {
    pub ssrc: u32,
    /// Time since the generator started, which RFC 3550 6.4.1 allows in place of a wall clock.
    pub elapsed_ns: u64,
    pub timestamp: u32,
    pub packets: u32,
    pub octets: u32,
    pub mux_port: Option<u16>,
    /// Whether it takes compressed headers, and sends them once it multiplexes.
    pub compresses: bool,
    pub multiplexing: bool,
}

impl Report {
    pub(crate) fn write(&self, out: &mut [u8]) -> usize {
        let ntp = (u128::from(self.elapsed_ns) << 32) / 1_000_000_000;
        let first_word = |count: u8, kind: u8, words: u8| [0x80 | count, kind, 0, words];
        let ssrc = self.ssrc.to_be_bytes();
        let [port_high, port_low] = (self.mux_port.unwrap_or(0) / 2).to_be_bytes();
        let (offer, applied) = if self.compresses { (MUX | CP, 0x20) } else { (MUX, 0x10) };
        let selection = if self.multiplexing { applied } else { 0 };
        let words = [
            first_word(0, SENDER_REPORT, 6),
            ssrc,
            ((ntp >> 32) as u32).to_be_bytes(),
            (ntp as u32).to_be_bytes(),
            self.timestamp.to_be_bytes(),
            self.packets.to_be_bytes(),
            self.octets.to_be_bytes(),
            first_word(1, SOURCE_DESCRIPTION, 3),
            ssrc,
            *b"\x01\x05be",
            *b"nch\0",
            first_word(1, APP, 3),
            ssrc,
            *b"3GPP",
            [offer | selection, 0, port_high, port_low],
        ];
        let used = words.len() - if self.mux_port.is_some() { 0 } else { 4 };
        let octets = words[..used].as_flattened();
        out[..octets.len()].copy_from_slice(octets);
        octets.len()
    }
}

/// The port at which the sender of `compound` takes multiplexes.
pub(crate) fn offered_mux_port(mut compound: &[u8]) -> Option<u16> {
    while let [first, kind, high, low, ..] = *compound {
        let length = 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
        let (packet, rest) = compound.split_at_checked(length)?;
        if (first & 0xdf, kind) == (0x81, APP)
            && let Some(&[b'3', b'G', b'P', b'P', flags, _, high, low]) = packet.get(8..16)
        {
            return (flags & MUX != 0).then(|| u16::from_be_bytes([high, low]) << 1);
        }
        compound = rest;
    }
    None
}

#[cfg(test)]
mod tests {
    use nbgw_testkit::hex;

    use super::*;

    #[test]
    fn the_multiplexing_packet_follows_figure_11() {
        let mut report = Report {
            ssrc: 7,
            elapsed_ns: 0,
            timestamp: 0,
            packets: 0,
            octets: 0,
            mux_port: Some(2002),
            compresses: true,
            multiplexing: true,
        };
        let mut out = [0; 100];
        let length = report.write(&mut out);
        assert_eq!(out[length - 16..length], hex("81cc0003 00000007 33475050 e000 03e9"));
        assert_eq!(offered_mux_port(&out[..length]), Some(2002));
        assert_eq!(offered_mux_port(&out[..length - 1]), None);

        report.mux_port = None;
        let length = report.write(&mut out);
        assert_eq!(offered_mux_port(&out[..length]), None);
    }
}

//! The figures of one multiplex.

use std::time::Duration;

use nbgw_wire::udp;

use super::rounded;
use crate::capture::Flow;
use crate::report::Multiplex;

pub(super) struct MultiplexMeter {
    pub figures: Multiplex,
    first_at: Duration,
    last_at: Duration,
}

impl MultiplexMeter {
    pub(super) fn new(number: usize, flow: Flow, at: Duration) -> Self {
        let figures = Multiplex {
            number,
            source: flow.source,
            destination: flow.destination,
            packets: 0,
            streams: 0,
            pdus: 0,
            compressed: 0,
            malformed: 0,
            octets: 0,
            plain_octets: 0,
            saved_percent: 0.0,
            kbit_per_s: None,
            saved_kbit_per_s: None,
        };
        Self { figures, first_at: at, last_at: at }
    }

    fn with_headers(&self, udp_payload_octets: usize) -> u64 {
        (udp::header_octets(self.figures.source.ip()) + udp_payload_octets) as u64
    }

    pub(super) fn count_packet(&mut self, octets: usize, at: Duration) {
        self.figures.packets += 1;
        self.figures.octets += self.with_headers(octets);
        self.last_at = at;
    }

    /// `rtp_octets` is the size of the PDU with a whole RTP header.
    pub(super) fn count_pdu(&mut self, rtp_octets: usize, compressed: bool) {
        self.figures.pdus += 1;
        self.figures.compressed += u64::from(compressed);
        self.figures.plain_octets += self.with_headers(rtp_octets);
    }

    pub(super) fn finish(self) -> Multiplex {
        let Multiplex { octets, plain_octets, .. } = self.figures;
        let (saved, seconds) = (
            plain_octets as f64 - octets as f64,
            self.last_at.saturating_sub(self.first_at).as_secs_f64(),
        );
        let rate = |octets: f64| (seconds > 0.0).then(|| rounded(octets * 8.0 / 1000.0 / seconds));
        Multiplex {
            saved_percent: rounded(100.0 * saved / plain_octets.max(1) as f64),
            kbit_per_s: rate(octets as f64),
            saved_kbit_per_s: rate(saved),
            ..self.figures
        }
    }
}

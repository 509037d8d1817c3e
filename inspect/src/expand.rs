//! Gives a compressed header (TS 29.414 6.4.2.4) back the fields that it leaves out.

use std::time::Duration;

use nbgw_wire::ids::PayloadType;
use nbgw_wire::mux::CompressedHeader;
use nbgw_wire::rtp::Header;

/// Stands in where no header of the stream has a payload type.
pub(crate) const ASSUMED_PAYLOAD_TYPE: PayloadType = PayloadType::from_field(97);

/// After this long, SN could have gone half way round with packets of 5 ms.
const LONG_GAP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Expander {
    newest: Option<(Header, Duration)>,
    /// The last step of the timestamp between neighbours.
    packet_ticks: u32,
}

impl Expander {
    /// Notes a whole header, unless it is a little older than one before it.
    pub(crate) fn learn(&mut self, header: Header, at: Duration) {
        if let Some((newest, _)) = self.newest.filter(|(newest, _)| newest.ssrc == header.ssrc) {
            match header.sequence.wrapping_sub(newest.sequence) as i16 {
                -100..=0 => return,
                1 => self.packet_ticks = header.timestamp.wrapping_sub(newest.timestamp),
                _ => {}
            }
        }
        self.newest = Some((header, at));
    }

    /// Over a long gap, the time that has passed says how often TS wrapped, and TS how often SN did.
    pub(crate) fn expand(&self, short: CompressedHeader, at: Duration, clock_hz: u32) -> Header {
        let first = Header {
            payload_type: ASSUMED_PAYLOAD_TYPE,
            sequence: short.sn.into(),
            timestamp: short.ts.into(),
            ..Header::default()
        };
        let (newest, then) = self.newest.unwrap_or((first, at));
        let (gap, step) = (at.saturating_sub(then), short.sn.wrapping_sub(newest.sequence as u8));
        let passed =
            if gap < LONG_GAP { 0 } else { (gap.as_secs_f64() * f64::from(clock_hz)) as u32 };
        let expected = newest.timestamp.wrapping_add(passed);
        let timestamp = expected.wrapping_add(short.ts.wrapping_sub(expected as u16) as i16 as u32);
        let step = if gap < LONG_GAP {
            step as i8 as u16
        } else {
            // A gap that whole packets explain is a burst of loss; any other holds a silence.
            let packets = timestamp.wrapping_sub(newest.timestamp).checked_div(self.packet_ticks);
            packets.filter(|packets| *packets as u8 == step).map_or(step.into(), |it| it as u16)
        };
        let (marker, payload_type) = short.sip_i.unwrap_or((false, newest.payload_type));
        let sequence = newest.sequence.wrapping_add(step);
        Header { marker, payload_type, sequence, timestamp, ssrc: newest.ssrc }
    }
}

//! The control word and the line of a pseudowire.

use nbgw_wire::aal1;
use nbgw_wire::g704::{Deframer, Framing};
use nbgw_wire::pseudowire::{Condition, Packet, Protocol};

use crate::line::Line;
use crate::report::Pseudowire;

/// After more packets are lost than this, the framing is sought anew.
const MAX_BRIDGED: i64 = 100;

pub(super) struct LineMeter {
    pub line: Line,
    pub figures: Pseudowire,
    /// Blocks of a SAToP line that fail CRC-4 or CRC-6, or AAL1 headers that fail theirs.
    pub crc_errors: Option<u64>,
    deframer: Option<Deframer>,
    next: Option<i64>,
}

impl LineMeter {
    pub(super) fn new(line: Line) -> Self {
        let checked = line.framing.filter(|it| matches!(it, Framing::E1Crc4 | Framing::Esf));
        let has_crc = checked.is_some() || line.encapsulation.protocol == Protocol::Tdmoip;
        let figures = Pseudowire {
            timeslots: line.timeslots,
            line: line.name(),
            payload_octets: line.encapsulation.payload_octets,
            ..Pseudowire::default()
        };
        Self {
            line,
            figures,
            crc_errors: has_crc.then_some(0),
            deframer: checked.map(Deframer::new),
            next: None,
        }
    }

    pub(super) fn count(&mut self, packet: &Packet<'_>, number: i64, is_whole: bool) {
        self.figures.failed += u64::from(packet.condition == Condition::Failed);
        self.figures.remote_loss += u64::from(packet.remote_loss);
        let (Some(payload), Some(errors), true) = (packet.payload, &mut self.crc_errors, is_whole)
        else {
            return;
        };
        let Some(deframer) = &mut self.deframer else {
            let is_wrong =
                |pdu: &&[u8]| aal1::Header::parse(pdu[0]).is_none_or(|it| it.emit() != pdu[0]);
            *errors += payload.chunks(aal1::PDU_OCTETS).filter(is_wrong).count() as u64;
            return;
        };
        match number - self.next.unwrap_or(number) {
            missing @ 0..=MAX_BRIDGED => {
                deframer.push_missing(missing as usize * payload.len(), |_| {})
            }
            // Its place has been passed over.
            late if (-MAX_BRIDGED..0).contains(&late) => return,
            _ => deframer.realign(),
        }
        deframer.push(payload, |_| {});
        *errors += u64::from(deframer.take_errored_blocks());
        self.next = Some(number + 1);
    }
}

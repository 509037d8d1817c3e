//! The frames of Iu UP and Nb UP (TS 25.415 6.6).

use nbgw_wire::speech::{Family, FrameType};
use nbgw_wire::up::{self, AckNack, Cause, ControlHeader, Fqc, Pdu, Procedure, RfcSet};

use crate::codec::Codec;
use crate::report::{Answer, Initialisation, Rfc, Up};

#[derive(Default)]
pub(super) struct UpMeter {
    pub figures: Up,
    /// The last answer that this stream gave to the other direction's Initialisation.
    pub answer: Option<Answer>,
    /// The combinations so far, while more frames are to come, and the last frame's number.
    chain: Option<(Box<RfcSet>, u8)>,
}

impl UpMeter {
    /// Gives a data frame's SDU, and whether it is good.
    pub(super) fn count<'a>(&mut self, pdu: &'a [u8], is_whole: bool) -> Option<(&'a [u8], bool)> {
        match Pdu::parse(pdu) {
            Ok(Pdu::Data(header, sdu)) => {
                let is_damaged =
                    is_whole && header.payload_crc.is_some_and(|crc| crc != up::payload_crc(sdu));
                self.figures.data_frames += 1;
                self.figures.payload_crc_errors += u64::from(is_damaged);
                self.figures.bad_frames += u64::from(header.fqc != Fqc::Good);
                return Some((sdu, !is_damaged && header.fqc == Fqc::Good));
            }
            Ok(Pdu::Control(header, body)) => {
                self.figures.control_frames += 1;
                if header.procedure == Procedure::INITIALISATION {
                    self.initialise(header, body);
                }
            }
            Ok(Pdu::DamagedRequest(_)) => {
                self.figures.control_frames += 1;
                self.figures.payload_crc_errors += u64::from(is_whole);
            }
            Err(cause) => self.figures.header_crc_errors += u64::from(cause == Cause::HEADER_CRC),
        }
        None
    }

    fn initialise(&mut self, header: ControlHeader, body: &[u8]) {
        match header.ack_nack {
            AckNack::Ack => self.answer = Some(Answer::Ack { version: header.version }),
            AckNack::Nack => {
                self.answer = Some(Answer::Nack { cause: body.first().map(|it| it >> 2) })
            }
            // A frame of a chain that is repeated adds nothing.
            AckNack::Request
                if self.chain.as_ref().is_some_and(|it| it.1 == header.frame_number) => {}
            AckNack::Request => {
                let mut table = self.chain.take().map(|(table, _)| table).unwrap_or_default();
                match up::Initialisation::parse(body, &mut table) {
                    Ok(frame) if frame.chained => self.chain = Some((table, header.frame_number)),
                    Ok(frame) => {
                        self.figures.initialisations += 1;
                        self.figures.initialisation = Some(describe(frame, &table));
                    }
                    Err(_) => {}
                }
            }
        }
    }
}

fn describe(frame: up::Initialisation, table: &RfcSet) -> Initialisation {
    let codec = Codec::of_table(table);
    let rfc = |rfc: up::Rfc<'_>| Rfc {
        rfci: rfc.rfci.get(),
        subflow_bits: rfc.subflows.into(),
        ipti: rfc.ipti,
        mode: match codec {
            Codec::Speech(family, _) => family.frame_type_of(rfc.bits()).map(mode_name),
            Codec::Clearmode if rfc.bits() > 0 => Some("64 kbit/s".into()),
            _ => None,
        },
    };
    Initialisation {
        versions: (1..=16).filter(|version| frame.versions >> (version - 1) & 1 == 1).collect(),
        pdu_type: u8::from(!frame.payload_crc),
        rfcis: table.iter().map(rfc).collect(),
        answer: None,
    }
}

fn mode_name(frame_type: FrameType) -> String {
    match frame_type.family().map(Family::name) {
        None => "NO_DATA".into(),
        Some(family) if frame_type.is_speech() => {
            format!("{family} {}", frame_type.bits() as f64 / 20.0)
        }
        Some(family) => format!("{family} SID"),
    }
}

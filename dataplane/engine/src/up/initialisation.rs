//! The Initialisation procedure of support mode (TS 25.415 6.5.2), in both roles.

use nbgw_wire::up::{
    self, AckNack, Cause, ControlHeader, ErrorEvent, Initialisation, Procedure, Rfc, RfcSet, Rfci,
};

use super::{ControlFrame, Framing, RateControl};
use crate::base::{
    BearerSpec, Codec, DataSpec, DropReason, InitDirection, Nanos, SourceId, TableAuthor, UpSpec,
    UpTable,
};
use crate::shared::UpState;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Idle,
    /// Our frame, with `count` combinations from `first`, awaits its ACK.
    Requesting {
        frame_number: u8,
        first: usize,
        count: usize,
        repeats: u8,
    },
    /// The peer's last frame was chained.
    Receiving,
    Ready,
    Failed(Cause),
}

/// What identifies a request that has been acknowledged, so that its repeat is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Acknowledged {
    frame_number: u8,
    payload_crc: u16,
    octets: usize,
}

/// Whose the table is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Author {
    Nobody,
    Own,
    Peer,
    Partner(SourceId),
}

#[derive(Debug)]
pub(crate) struct UpLink {
    pub(super) spec: UpSpec,
    codec: Codec,
    data: Option<DataSpec>,
    /// The SDU that this end sends, on a bearer of 64 kbit/s.
    sdu_bits: u16,
    state: State,
    pub(super) set: RfcSet,
    version: u8,
    payload_crc: bool,
    acknowledged: Option<Acknowledged>,
    author: Author,
    /// Set when a table comes into force.
    pub has_new_table: bool,
    /// The same, for control.
    pub has_unreported_table: bool,
    pub(super) rate: RateControl,
    /// Of the last control request that this end sent.
    frame_number: u8,
    /// The earliest that another Error Event is sent, and that another is taken notice of.
    pub(super) next_error_sent: Nanos,
    pub(super) next_error_heard: Nanos,
    /// An error for control to hear of, and whether the peer has reported it.
    pub error: Option<(ErrorEvent, bool)>,
}

impl UpLink {
    pub(crate) fn new(spec: UpSpec, bearer: &BearerSpec) -> Self {
        Self {
            spec,
            codec: bearer.codec,
            data: bearer.data,
            sdu_bits: bearer.packet_octets.unwrap_or(0).saturating_mul(8),
            state: State::Idle,
            set: RfcSet::default(),
            version: 0,
            payload_crc: spec.payload_crc,
            acknowledged: None,
            author: Author::Nobody,
            has_new_table: false,
            has_unreported_table: false,
            rate: RateControl::default(),
            frame_number: 3,
            next_error_sent: Nanos::default(),
            next_error_heard: Nanos::default(),
            error: None,
        }
    }

    /// For a change that leaves the table in force.
    pub(crate) fn modify(&mut self, spec: UpSpec, bearer: &BearerSpec) {
        (self.spec, self.codec, self.data) = (spec, bearer.codec, bearer.data);
        self.sdu_bits = bearer.packet_octets.unwrap_or(0).saturating_mul(8);
    }

    pub(crate) fn table(&self) -> Option<UpTable> {
        let author = match self.author {
            Author::Nobody | Author::Peer => TableAuthor::Peer,
            Author::Own => TableAuthor::Own,
            Author::Partner(_) => TableAuthor::Partner,
        };
        let (version, payload_crc) = (self.version, self.payload_crc);
        Some(UpTable { set: self.set()?.clone(), version, payload_crc, author })
    }

    pub(crate) fn resume(&mut self, table: &UpTable) {
        (self.set, self.version) = (table.set.clone(), table.version);
        (self.state, self.payload_crc) = (State::Ready, table.payload_crc);
        self.author = match table.author {
            TableAuthor::Own => Author::Own,
            TableAuthor::Peer => Author::Peer,
            // It is known again when it tells the same table.
            TableAuthor::Partner => Author::Partner(SourceId::NONE),
        };
        self.note_new_table();
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.state == State::Idle
    }

    pub(crate) fn state(&self) -> UpState {
        match self.state {
            State::Ready => UpState::Ready { version: self.version },
            State::Failed(cause) => UpState::Failed { cause: cause.0 },
            _ => UpState::Waiting,
        }
    }

    pub(crate) fn awaits_answer(&self) -> bool {
        matches!(self.state, State::Requesting { .. })
    }

    /// Whether T_INIT or T_RC runs. The Initialisation suspends all other procedures.
    pub(crate) fn runs_timer(&self) -> bool {
        self.awaits_answer() || (self.state == State::Ready && self.rate.awaits_answer())
    }

    /// The header of a new request, once the version is agreed.
    pub(crate) fn next_request(&mut self, procedure: Procedure) -> Option<ControlHeader> {
        self.set()?;
        self.frame_number = (self.frame_number + 1) % 4;
        let (frame_number, version) = (self.frame_number, self.version);
        Some(ControlHeader { ack_nack: AckNack::Request, frame_number, version, procedure })
    }

    /// The table and its PDU type, unless they came from another bearer of the call.
    pub(crate) fn table_to_pass_on(&self) -> Option<(&RfcSet, bool)> {
        let set = self.set().filter(|_| matches!(self.author, Author::Own | Author::Peer))?;
        Some((set, self.payload_crc))
    }

    /// Considers a partner's table, and says whether an Initialisation with it is now due. The
    /// peer's own table stays, and so does that of a third bearer if it has all of these sizes.
    pub(crate) fn adopt(&mut self, set: RfcSet, payload_crc: bool, partner: SourceId) -> bool {
        if self.author == Author::Partner(SourceId::NONE) && set == self.set {
            self.author = Author::Partner(partner);
        }
        let has_size = |rfc: Rfc<'_>| self.set.iter().any(|own| own.bits() == rfc.bits());
        let serves = match self.author {
            _ if self.spec.init != InitDirection::Relay => true,
            Author::Peer => true,
            _ if matches!(self.state, State::Failed(_)) => false,
            Author::Partner(other) if other != partner => set.iter().all(has_size),
            _ => (&set, payload_crc) == (&self.set, self.payload_crc),
        };
        if !serves {
            (self.set, self.payload_crc) = (set, payload_crc);
            (self.author, self.state) = (Author::Partner(partner), State::Idle);
        }
        !serves
    }

    /// The table in force.
    pub(crate) fn set(&self) -> Option<&RfcSet> {
        (self.state == State::Ready).then_some(&self.set)
    }

    pub(crate) fn framing(&self) -> Framing {
        let rfci = self.set().and_then(|set| self.sending_rfci(set));
        let payload_crc = self.payload_crc;
        rfci.map_or(Framing::Uninitialised, |rfci| Framing::Support { rfci, payload_crc })
    }

    /// A bearer of 20 ms PCM may have declared only the 5 ms SDU.
    fn sending_rfci(&self, set: &RfcSet) -> Option<Rfci> {
        if self.codec.is_framed() {
            let bits = self.data.map(|data| 8 * data.service.sdu_octets());
            let fits = bits.is_none_or(|bits| set.iter().any(|rfc| rfc.bits() == bits));
            // Each frame chooses its own.
            return fits.then(Rfci::default);
        }
        let of_size = |bits: u16| set.iter().find(|rfc| rfc.bits() == usize::from(bits));
        of_size(self.sdu_bits).or_else(|| of_size(320)).map(|rfc| rfc.rfci)
    }

    /// Starts our Initialisation, if that is this end's part and it has a table.
    pub(crate) fn start(&mut self, own_table: Option<RfcSet>) -> Option<ControlFrame> {
        match (self.spec.init, self.author, own_table) {
            (InitDirection::Out, _, Some(set)) => {
                (self.set, self.payload_crc, self.author) =
                    (set, self.spec.payload_crc, Author::Own);
            }
            (InitDirection::Out | InitDirection::Relay, Author::Own | Author::Partner(_), _) => {}
            _ => return None,
        }
        self.acknowledged = None;
        Some(self.request(0, 0, 0))
    }

    fn request(&mut self, frame_number: u8, first: usize, repeats: u8) -> ControlFrame {
        let frame = Initialisation {
            chained: false,
            versions: self.spec.versions,
            payload_crc: self.payload_crc,
        };
        let mut buffer = [0; _];
        let (payload, count) = frame.emit(&self.set, first, &mut buffer);
        self.state = State::Requesting { frame_number, first, count, repeats };
        self.frame_number = frame_number;
        // 6.5.2.1: the header has the lowest version that can carry the offer, which any can.
        let version = self.spec.versions.trailing_zeros() as u8 + 1;
        let procedure = Procedure::INITIALISATION;
        ControlFrame::new(
            ControlHeader { ack_nack: AckNack::Request, frame_number, version, procedure },
            payload,
        )
    }

    pub(super) fn repeat(&mut self, failure: Cause) -> Option<ControlFrame> {
        let State::Requesting { frame_number, first, repeats, .. } = self.state else {
            return None;
        };
        if repeats < self.spec.init_repeats {
            return Some(self.request(frame_number, first, repeats + 1));
        }
        self.state = State::Failed(failure);
        None
    }

    pub(crate) fn handle_frame(
        &mut self,
        header: ControlHeader,
        payload: &[u8],
    ) -> Result<Option<ControlFrame>, DropReason> {
        if header.ack_nack == AckNack::Request {
            return Ok(Some(match self.accept(header.frame_number, payload) {
                Ok(()) => ControlFrame::new(
                    ControlHeader { ack_nack: AckNack::Ack, version: self.version, ..header },
                    &[],
                ),
                Err(cause) => ControlFrame::nack(header, cause),
            }));
        }
        let State::Requesting { frame_number, first, count, .. } = self.state else {
            return Err(DropReason::UpUnexpected);
        };
        if header.frame_number != frame_number {
            return Err(DropReason::UpUnexpected);
        }
        let offered = self.spec.versions >> (header.version - 1) & 1 == 1;
        Ok(if header.ack_nack == AckNack::Nack || !offered {
            self.repeat(Cause::INITIALISATION_REPEATED_NACK)
        } else if first + count < self.set.len() {
            Some(self.request((frame_number + 1) % 4, first + count, 0))
        } else {
            (self.state, self.version) = (State::Ready, header.version);
            self.note_new_table();
            None
        })
    }

    /// Takes one frame of the peer's Initialisation. A refused one leaves the table in force.
    fn accept(&mut self, frame_number: u8, payload: &[u8]) -> Result<(), Cause> {
        let this = Acknowledged {
            frame_number,
            payload_crc: up::payload_crc(payload),
            octets: payload.len(),
        };
        // Our ACK was lost. Read afresh, the last frame of a chain would pass for a whole table.
        if self.acknowledged == Some(this) && self.is_known(payload) {
            self.rate.forget_told();
            return Ok(());
        }
        let continues = self.state == State::Receiving
            && self.acknowledged.is_some_and(|last| (last.frame_number + 1) % 4 == frame_number);
        let mut set = if continues { self.set.clone() } else { RfcSet::default() };
        let frame = Initialisation::parse(payload, &mut set)?;
        let highest = (frame.versions & self.spec.versions)
            .checked_ilog2()
            .ok_or(Cause::MODE_VERSION_NOT_SUPPORTED)?;
        if !frame.chained && self.sending_rfci(&set).is_none() {
            return Err(Cause::UNEXPECTED_VALUE);
        }
        self.state = if frame.chained { State::Receiving } else { State::Ready };
        (self.set, self.version, self.payload_crc) = (set, highest as u8 + 1, frame.payload_crc);
        (self.acknowledged, self.author) = (Some(this), Author::Peer);
        self.note_new_table();
        Ok(())
    }

    /// Rate limits were in terms of the old table.
    fn note_new_table(&mut self) {
        (self.has_new_table, self.rate) = (true, RateControl::default());
        self.has_unreported_table = self.state == State::Ready;
    }

    /// Whether the table already has every combination of this frame. Ten bits of CRC alone would
    /// now and then take a new table for a repeat.
    fn is_known(&self, payload: &[u8]) -> bool {
        let mut set = RfcSet::default();
        Initialisation::parse(payload, &mut set).is_ok()
            && set.iter().all(|rfc| {
                self.set.get(rfc.rfci).is_some_and(|known| known.subflows == rfc.subflows)
            })
    }
}

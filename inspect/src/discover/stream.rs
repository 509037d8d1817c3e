//! What the headers of one RTP stream show, in or out of a multiplex.

use std::time::Duration;

use nbgw_wire::ids::PayloadType;
use nbgw_wire::mux::{CompressedHeader, Form};
use nbgw_wire::rtp::{self, Header};
use nbgw_wire::up::Pdu;

use super::payload::PayloadEvidence;
use super::{MAX_STEP, Span};
use crate::codec::{Codec, Format};
use crate::expand::Expander;

const MAX_PAYLOAD_TYPES: usize = 8;

/// Those of an RTP stream's compressed headers that decide their form.
const FORM_VOTES: u8 = 32;

/// How to read a stream.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub formats: Vec<(PayloadType, Format)>,
    pub form: Form,
    /// The whole header of the first packet, if that is compressed and a later one tells it.
    pub origin: Option<Header>,
    pub span: Span,
}

impl Profile {
    pub(crate) fn unknown(at: Duration) -> Self {
        Self { formats: Vec::new(), form: Form::Bicc, origin: None, span: (at, at) }
    }
}

#[derive(Default)]
pub(super) struct StreamEvidence {
    payloads: Vec<PayloadEvidence>,
    expander: Expander,
    span: Option<Span>,
    /// The sequence number and SSRC of the last two packets, since two sources may take turns.
    recent: [Option<(u16, u32)>; 2],
    has_followed: bool,
    has_whole_header: bool,
    origin: Option<Header>,
    compressed: u8,
    sip_i: u8,
    /// The payload type that the last header had, or would have in the SIP-I form.
    last_type: Option<PayloadType>,
}

impl StreamEvidence {
    pub(super) fn is_worth_keeping(&self, heard_since: Duration) -> bool {
        self.has_followed || self.span.is_some_and(|(_, last)| last >= heard_since)
    }

    /// Whether the packet follows, or proves itself as a UP control frame.
    pub(super) fn examine(
        &mut self,
        packet: &rtp::Packet<'_>,
        is_whole: bool,
        at: Duration,
    ) -> bool {
        let header = packet.header;
        if let (Some(origin), false) = (self.origin, self.has_whole_header) {
            let short = CompressedHeader {
                sn: header.sequence as u8,
                ts: header.timestamp as u16,
                sip_i: None,
            };
            let assumed = self.expander.expand(short, at, self.clock_hz());
            self.origin = Some(Header {
                sequence: origin
                    .sequence
                    .wrapping_add(header.sequence)
                    .wrapping_sub(assumed.sequence),
                timestamp: origin
                    .timestamp
                    .wrapping_add(header.timestamp)
                    .wrapping_sub(assumed.timestamp),
                ..header
            });
        }
        (self.has_whole_header, self.last_type) = (true, Some(header.payload_type));
        self.take(header, packet.payload, is_whole, at)
    }

    /// Call control chooses the form, so the packets must show it: the BICC form has a UP PDU where
    /// the SIP-I form has its payload type.
    pub(super) fn examine_compressed(&mut self, pdu: &[u8], at: Duration) -> bool {
        if self.compressed < FORM_VOTES {
            let field = pdu.get(Form::Bicc.octets()).map(|octet| PayloadType::from_field(*octet));
            let is_up = pdu.get(Form::Bicc.octets()..).is_some_and(|it| Pdu::parse(it).is_ok());
            self.compressed += 1;
            self.sip_i += u8::from(!is_up && self.last_type.is_none_or(|last| field == Some(last)));
            self.last_type = field;
        }
        let Some((short, payload)) = CompressedHeader::parse(self.form(), pdu) else {
            return false;
        };
        let header = self.expander.expand(short, at, self.clock_hz());
        if self.span.is_none() {
            self.origin = Some(header);
        }
        self.take(header, payload, true, at)
    }

    fn form(&self) -> Form {
        if 2 * self.sip_i > self.compressed { Form::SipI } else { Form::Bicc }
    }

    /// Good enough until the payloads have been judged.
    fn clock_hz(&self) -> u32 {
        if self.form() == Form::Bicc { 16_000 } else { 8000 }
    }

    fn take(&mut self, header: Header, payload: &[u8], is_whole: bool, at: Duration) -> bool {
        let leads_here = |(sequence, ssrc): &(u16, u32)| {
            *ssrc == header.ssrc
                && (1..=MAX_STEP).contains(&header.sequence.wrapping_sub(*sequence))
        };
        let mut follows = self.recent.iter().flatten().any(leads_here);
        self.recent = [Some((header.sequence, header.ssrc)), self.recent[0]];
        self.span = Some((self.span.map_or(at, |(first, _)| first), at));
        self.expander.learn(header, at);
        let place = self.payloads.iter().position(|it| it.payload_type == header.payload_type);
        let place = place.unwrap_or(self.payloads.len());
        if place == self.payloads.len() && place < MAX_PAYLOAD_TYPES {
            self.payloads.reserve_exact(1);
            self.payloads.push(PayloadEvidence::new(header.payload_type));
        }
        if let Some(evidence) = self.payloads.get_mut(place) {
            follows |= evidence.examine(header, payload, is_whole, at);
        }
        self.has_followed |= follows;
        follows
    }

    /// The codec of this stream's Initialisation.
    pub(super) fn announced(&self) -> Option<Codec> {
        self.payloads.iter().find_map(|payload| payload.announced)
    }

    pub(super) fn profile(&self, announced: Option<Codec>) -> Profile {
        Profile {
            formats: self
                .payloads
                .iter()
                .map(|it| (it.payload_type, it.format(announced)))
                .collect(),
            form: self.form(),
            origin: self.origin.filter(|_| self.has_whole_header),
            span: self.span.unwrap_or_default(),
        }
    }
}

//! Support mode of Iu UP and Nb UP (TS 25.415, TS 29.415). It knows no transport: PDUs and the time
//! go in, and control frames to send come out.

mod initialisation;
mod procedures;
mod rate_control;

use nbgw_wire::up::{self, AckNack, Cause, ControlHeader, DataHeader, Fqc, Initialisation, Rfci};

pub(crate) use self::initialisation::UpLink;
use self::rate_control::RateControl;
use crate::base::{DropReason, ErroneousSdus};

/// How a termination sends its SDUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Plain,
    /// Support mode, before its Initialisation is complete.
    Uninitialised,
    Support {
        rfci: Rfci,
        payload_crc: bool,
    },
}

/// A control frame to send.
pub(crate) struct ControlFrame {
    pub header: ControlHeader,
    buffer: [u8; Initialisation::MAX_OCTETS],
    length: usize,
}

impl ControlFrame {
    pub(crate) fn new(header: ControlHeader, payload: &[u8]) -> Self {
        let mut buffer = [0; _];
        buffer[..payload.len()].copy_from_slice(payload);
        Self { header, buffer, length: payload.len() }
    }

    pub(crate) fn nack(request: ControlHeader, cause: Cause) -> Self {
        Self::new(ControlHeader { ack_nack: AckNack::Nack, ..request }, &cause.nack_payload())
    }

    pub(crate) fn payload(&self) -> &[u8] {
        &self.buffer[..self.length]
    }
}

/// The header that a frame goes on with, as delivery of erroneous SDUs has it.
#[inline(always)]
pub(crate) fn judge_sdu(
    mut data: DataHeader,
    payload: &[u8],
    erroneous_sdus: ErroneousSdus,
) -> Result<DataHeader, DropReason> {
    if erroneous_sdus != ErroneousSdus::Unchecked
        && data.payload_crc.is_some_and(|crc| crc != up::payload_crc(payload))
    {
        if erroneous_sdus == ErroneousSdus::Discard {
            return Err(DropReason::UpPayloadCrc);
        }
        (data.fqc, data.payload_crc) = (Fqc::Bad, None);
    }
    if erroneous_sdus == ErroneousSdus::Discard && data.fqc != Fqc::Good {
        return Err(DropReason::UpBadFrame);
    }
    Ok(data)
}

pub(crate) fn fault(cause: Cause) -> DropReason {
    match cause {
        Cause::HEADER_CRC => DropReason::UpHeaderCrc,
        Cause::UNEXPECTED_RFCI => DropReason::UpUnknownRfci,
        _ => DropReason::UpMalformed,
    }
}

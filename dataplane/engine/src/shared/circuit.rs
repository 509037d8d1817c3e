//! A circuit's figures, which its worker writes and control reads.

use crate::base::{Counter8, Counter32, Counter64, clear};

/// A condition of the incoming direction of a pseudowire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// Consecutive packets are missing (RFC 5086 6.2.2).
    PacketLoss,
    /// The L bit: the far end's attachment circuit has failed.
    RemoteCircuitFailure,
    /// The R bit: the far end is not receiving our packets.
    RemotePacketLoss,
    /// The far end reports a Remote Defect Indication.
    RemoteDefect,
    /// G.704 frame alignment, or the AAL1 structure, is not found.
    LossOfFrame,
}

impl Defect {
    pub const ALL: [Self; 5] = [
        Self::PacketLoss,
        Self::RemoteCircuitFailure,
        Self::RemotePacketLoss,
        Self::RemoteDefect,
        Self::LossOfFrame,
    ];

    /// The name in metrics and JSON.
    pub const fn name(self) -> &'static str {
        match self {
            Self::PacketLoss => "packet_loss",
            Self::RemoteCircuitFailure => "remote_circuit_failure",
            Self::RemotePacketLoss => "remote_packet_loss",
            Self::RemoteDefect => "remote_defect",
            Self::LossOfFrame => "loss_of_frame",
        }
    }

    pub(crate) const fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// A set of [`Defect`]s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Defects(pub(crate) u8);

impl Defects {
    pub const fn contains(self, defect: Defect) -> bool {
        self.0 & defect.bit() != 0
    }

    /// Whether nothing of the far end's line comes through.
    pub(crate) const fn has_no_signal(self) -> bool {
        self.0
            & (Defect::PacketLoss.bit()
                | Defect::RemoteCircuitFailure.bit()
                | Defect::LossOfFrame.bit())
            != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Defect> {
        Defect::ALL.into_iter().filter(move |defect| self.contains(*defect))
    }
}

/// A circuit's figures since it opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CircuitStats {
    pub packets_received: u64,
    pub packets_sent: u64,
    /// Packets replaced by fill at playout, while the stream was running.
    pub packets_lost: u64,
    pub packets_reordered: u32,
    pub slips: u32,
    /// Blocks of a SAToP line that failed their CRC-4 or CRC-6.
    pub crc_errors: u32,
    /// How much faster than the host the recovered clock runs, in parts per billion.
    pub clock_offset_ppb: i32,
    /// What is wrong just now.
    pub defects: Defects,
    /// Defects that have lasted long enough to raise an alarm, and not been gone for long.
    pub alarms: Defects,
}

#[derive(Debug, Default)]
#[repr(align(64))]
pub(crate) struct SharedCircuit {
    pub owner: Counter8,
    /// Written by control alone: the size of a long ring, or zero if the circuit has one.
    pub long_ring_octets: Counter32,
    pub packets_received: Counter64,
    pub packets_sent: Counter64,
    pub packets_lost: Counter64,
    pub packets_reordered: Counter32,
    pub slips: Counter32,
    pub crc_errors: Counter32,
    pub clock_offset_ppb: Counter32,
    pub defects: Counter8,
    pub alarms: Counter8,
}

impl SharedCircuit {
    pub(crate) fn read(&self) -> CircuitStats {
        CircuitStats {
            packets_received: self.packets_received.get(),
            packets_sent: self.packets_sent.get(),
            packets_lost: self.packets_lost.get(),
            packets_reordered: self.packets_reordered.get(),
            slips: self.slips.get(),
            crc_errors: self.crc_errors.get(),
            clock_offset_ppb: self.clock_offset_ppb.get() as i32,
            defects: Defects(self.defects.get()),
            alarms: Defects(self.alarms.get()),
        }
    }

    pub(crate) fn reset(&self) {
        clear!(self: packets_received packets_sent packets_lost packets_reordered slips);
        clear!(self: crc_errors clock_offset_ppb defects alarms);
    }
}

//! Figures that a worker writes and control reads, with no lock and no request.

use nbgw_wire::ids::PayloadType;
use nbgw_wire::speech::Family;

use crate::base::{Counter32, Counter64, DropReason};

/// Totals of one worker. Only that worker's thread writes them.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Counters {
    pub packets_received: Counter64,
    pub packets_sent: Counter64,
    pub mux_packets_received: Counter64,
    pub mux_pdus_received: Counter64,
    pub mux_packets_sent: Counter64,
    pub mux_pdus_sent: Counter64,
    /// IP, UDP and RTP header octets that multiplexing and compression did not have to send.
    pub mux_octets_saved: Counter64,
    pub keepalives: Counter64,
    /// Packets of bearers and 5 ms blocks of timeslots, by the path that took them in.
    pub fast_path_frames: Counter64,
    pub general_path_frames: Counter64,
    /// Slips of every jitter buffer.
    pub slips: Counter64,
    /// Calls of the AMR and AMR-WB codecs, and the 20 ms frames that stand in for lost ones.
    pub frames_encoded: Counter64,
    pub frames_decoded: Counter64,
    pub frames_concealed: Counter64,
    drops: Drops,
}

#[derive(Debug)]
struct Drops([Counter64; DropReason::ALL.len()]);

impl Default for Drops {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter64::default()))
    }
}

impl Counters {
    #[inline]
    pub fn drops(&self, reason: DropReason) -> &Counter64 {
        &self.drops.0[reason as usize]
    }

    /// Counts a drop, if `outcome` is one.
    #[inline(always)]
    pub fn count(&self, outcome: Result<(), DropReason>) {
        if let Err(reason) = outcome {
            self.drops(reason).add(1);
        }
    }
}

/// How far the UP Initialisation has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UpState {
    /// Not yet initialised; also the state of a bearer without support mode.
    #[default]
    Waiting,
    Ready {
        version: u8,
    },
    /// Our Initialisation went unanswered or was refused; the cause is of TS 25.415 6.6.3.16.
    Failed {
        cause: u8,
    },
}

/// The "Selection" field of the RTCP Multiplexing packet: how a bearer sends (TS 29.414 6.4.3.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Selection {
    #[default]
    Unmultiplexed = 0,
    Multiplexed = 1,
    Compressed = 2,
}

/// A bearer's figures since it opened, in the terms of RFC 3550 6.4.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BearerStats {
    pub packets_received: u32,
    /// Payload octets.
    pub octets_received: u64,
    /// Expected less received, over all the sources that the bearer has had.
    pub packets_lost: u32,
    /// `None` until a full RTP header has arrived.
    pub remote_ssrc: Option<u32>,
    /// The extended highest sequence number of the present source.
    pub highest_sequence: u32,
    /// Interarrival jitter, in RTP clock ticks.
    pub jitter: u32,
    /// The driver's clock in 8 kHz samples, wrapped, when a packet last arrived.
    pub last_received: u32,
    pub packets_sent: u32,
    pub octets_sent: u64,
    /// The RTP timestamp of the last packet sent, and the clock as in `last_received` just then.
    pub last_sent: (u32, u32),
    /// Slips of the repacketiser.
    pub slips: u32,
    pub up: UpState,
    pub selection: Selection,
    /// Whether a rate adaptor finds the frames of its 64 kbit/s side, if that has any.
    pub in_sync: Option<bool>,
    /// The peer's packets that were dropped, here or at their sink, because the two ends disagree:
    /// the reason for the last, and their count.
    pub unusable: Option<(DropReason, u32)>,
    /// The type of the last of them, if that was the reason.
    pub stray_payload_type: Option<PayloadType>,
    /// The codec that the RFCIs of the table in force stand for.
    pub family: Option<Family>,
}

/// A timeslot's figures since it opened, for the direction towards the circuit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChannelStats {
    pub late_frames: u32,
    pub slips: u32,
}

#[derive(Debug, Default)]
pub(crate) struct SharedChannel {
    pub late_frames: Counter32,
    pub slips: Counter32,
}

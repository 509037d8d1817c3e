//! One end of a TDM pseudowire: CESoPSN (RFC 5086), SAToP (RFC 4553) or TDMoIP (RFC 5087).
//!
//! Call [`Pseudowire::receive`] as packets come. At each deadline call [`Pseudowire::transmit`],
//! then [`Pseudowire::play_out`]. Only [`Pseudowire::new`] allocates.

mod adaptation;
mod blocks;
mod clock;
mod geometry;
mod monitor;
mod playout;
mod ring;
mod satop;
mod tdmoip;
#[cfg(test)]
mod tests;

use nbgw_wire::pseudowire::{Encapsulation, Error, Header, Protocol};

use self::adaptation::Adaptation;
use self::blocks::Blocks;
use self::clock::{Clock, Recovery};
use self::geometry::Frames;
use self::monitor::Monitor;
use self::playout::{Playout, Stream, Verdict};
use crate::base::{CircuitSpec, DropReason, Hint, Nanos, Timing};
use crate::shared::{Defect, SharedCircuit};

/// The frames in each block that is played out: 5 ms.
pub(crate) const BLOCK_FRAMES: usize = 40;

/// The octets after its frames that a source may overwrite, and that a sink may read.
const SLACK: usize = 32;

/// The alarm indication signal, for a block.
const AIS: u8 = 0xff;
static AIS_BLOCK: [u8; BLOCK_FRAMES * 32 + SLACK] = [AIS; _];

/// Ticks that are overdue by more than this are skipped.
const LONGEST_CATCH_UP: Nanos = Nanos::from_millis(1_000);

/// What happened in one tick's playout.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Played {
    /// Frames were left out of the incoming stream or put into it.
    pub slipped: bool,
    /// A defect or an alarm came or went.
    pub changed: bool,
}

#[derive(Debug)]
pub(crate) struct Pseudowire {
    encapsulation: Encapsulation,
    clock: Clock,
    playout: Playout,
    adaptation: Adaptation,
    blocks: Blocks,
    monitor: Monitor,
    /// With loop timing.
    recovery: Option<Box<Recovery>>,
    /// Whether a packet has ever been played.
    playing: bool,
    /// RFC 5087 6: after a lasting defect in either direction, both carry AIS until it has gone.
    is_withdrawn: bool,
    replacement: u8,
    sequence: u16,
    ssrc: u32,
    timestamp: Frames,
    packet_frames: Frames,
}

impl Pseudowire {
    pub(crate) fn new(spec: &CircuitSpec) -> Self {
        let (encapsulation, packet_frames) = (spec.encapsulation(), spec.packet_frames());
        let clock = Clock::new(packet_frames);
        Self {
            encapsulation,
            playout: Playout::new(spec.jitter, clock.period_ns(), encapsulation.payload_octets),
            clock,
            adaptation: Adaptation::new(spec),
            blocks: Blocks::new(spec.timeslots.count(), packet_frames, spec.replacement),
            monitor: Monitor::default(),
            recovery: (spec.timing == Timing::Loop).then(|| Box::new(Recovery::new(spec.jitter))),
            playing: false,
            is_withdrawn: false,
            replacement: spec.replacement,
            sequence: spec.origin.sequence,
            ssrc: spec.origin.ssrc,
            timestamp: Frames(u64::from(spec.origin.timestamp) << 32),
            packet_frames,
        }
    }

    pub(crate) fn start(&mut self, first_tick: Nanos) {
        self.clock.start(first_tick);
        self.follow_defects();
    }

    /// When the next tick is due.
    #[inline]
    pub(crate) fn deadline(&self) -> Nanos {
        self.clock.deadline()
    }

    /// Takes a UDP payload from the peer. If it is refused as [`DropReason::Early`] while a tick
    /// is overdue, running the tick makes room, and the packet can be offered again.
    #[inline]
    pub(crate) fn receive(
        &mut self,
        now: Nanos,
        packet: &[u8],
        shared: &SharedCircuit,
    ) -> Result<(), DropReason> {
        let packet = self.encapsulation.parse(packet).map_err(|error| match error {
            Error::PayloadType => DropReason::PayloadType,
            Error::Unsupported => DropReason::PwUnsupported,
            Error::Truncated | Error::Rtp | Error::Length => DropReason::PwMalformed,
        })?;
        if self.playout.accept(now, &packet, &self.clock)? {
            shared.packets_reordered.add(1);
        }
        shared.packets_received.add(1);
        Ok(())
    }

    /// Writes the tick's packet and returns its length. `source(frames, slice)` gives the next
    /// frames, a multiple of 8 and at most 64, in a slice that is [`SLACK`] octets longer.
    #[inline]
    pub(crate) fn transmit(
        &mut self,
        packet: &mut [u8],
        shared: &SharedCircuit,
        mut source: impl FnMut(usize, &mut [u8]),
    ) -> usize {
        let defects = self.monitor.defects();
        let header = Header {
            sequence: self.sequence,
            remote_loss: defects.contains(Defect::PacketLoss),
            timestamp: self.timestamp.whole() as u32,
            ssrc: self.ssrc,
        };
        self.encapsulation.emit(header, packet);
        let payload = &mut packet[self.encapsulation.header_octets()..];
        let octets = usize::from(self.encapsulation.payload_octets);
        let is_withdrawn = self.is_withdrawn;
        self.adaptation.encode(payload, octets, defects, &mut |count, frames| {
            source(count, frames);
            if is_withdrawn {
                frames.fill(AIS);
            }
        });
        self.count_packets(1);
        shared.packets_sent.add(1);
        self.encapsulation.datagram_octets()
    }

    /// Plays the tick's packet and moves the deadline on. From the first tick, `sink`
    /// gets blocks of [`BLOCK_FRAMES`] frames at a constant rate, each with [`SLACK`] octets more.
    #[inline]
    pub(crate) fn play_out(
        &mut self,
        now: Nanos,
        shared: &SharedCircuit,
        mut sink: impl FnMut(&[u8]),
    ) -> Played {
        let (mut slipped, is_withdrawn) = (false, self.is_withdrawn);
        let mut sink =
            |block: &[u8]| sink(if is_withdrawn { &AIS_BLOCK[..block.len()] } else { block });
        if self.playout.stream == Stream::Running && self.playout.hold == 0 {
            self.play_packet(shared, &mut sink);
        } else {
            slipped = self.wait(shared, &mut sink);
        }
        self.clock.tick();
        if self.playout.count_tick() {
            slipped |= self.review(shared, &mut sink);
        }
        if now - self.clock.deadline() > LONGEST_CATCH_UP {
            slipped |= self.skip_to(now, shared);
        }
        if slipped {
            shared.slips.add(1);
        }
        let changed = self.monitor.publish(self.clock.deadline(), shared);
        if changed {
            self.follow_defects();
        }
        Played { slipped, changed }
    }

    /// Chooses what is played in place of the packets that are missing or invalid.
    #[cold]
    fn follow_defects(&mut self) {
        let (defects, protocol) = (self.monitor.defects(), self.encapsulation.protocol);
        let is_ais = match protocol {
            Protocol::Cesopsn => false,
            // RFC 4553 6.2.2.
            Protocol::Satop => !self.playing || defects.has_no_signal(),
            Protocol::Tdmoip => defects.contains(Defect::PacketLoss),
        };
        self.blocks.fill = if is_ais { AIS } else { self.replacement };
        self.is_withdrawn = protocol == Protocol::Tdmoip && self.monitor.has_failed();
    }

    /// The payload that the next tick plays.
    #[inline]
    pub(crate) fn next_payload(&self) -> Hint {
        self.playout.ring.hint(self.playout.ring.next())
    }

    /// Where the next packet to arrive will most likely go.
    #[inline]
    pub(crate) fn next_vacancy(&self) -> Hint {
        self.playout.ring.hint(self.playout.newest.wrapping_add(1))
    }

    #[inline]
    fn count_packets(&mut self, packets: u64) {
        self.sequence = self.sequence.wrapping_add(packets as u16);
        self.timestamp.0 =
            self.timestamp.0.wrapping_add(self.packet_frames.0.wrapping_mul(packets));
    }

    #[inline]
    fn play_packet(&mut self, shared: &SharedCircuit, sink: &mut impl FnMut(&[u8])) {
        let octets = usize::from(self.encapsulation.payload_octets);
        let (mark, payload) = self.playout.ring.pop();
        let mut defect_bits = mark.defect_bits();
        match (payload, &self.adaptation) {
            (Some(block), Adaptation::Direct { .. }) if self.blocks.can_bypass(octets) => {
                sink(block)
            }
            _ => {
                let payload = payload.map(|payload| &payload[..octets]);
                defect_bits |= self.adaptation.decode(payload, octets, &mut self.blocks, shared);
                self.blocks.drain(sink);
            }
        }
        if mark.arrived() {
            self.monitor.arrived(defect_bits);
        } else {
            self.monitor.missed();
            shared.packets_lost.add(1);
        }
    }

    /// A tick of a stream that is absent, starting or held. Returns whether it begins a stream
    /// that takes the place of an earlier one, which is a slip.
    #[cold]
    fn wait(&mut self, shared: &SharedCircuit, sink: &mut impl FnMut(&[u8])) -> bool {
        if self.playout.stream == Stream::Absent {
            self.monitor.missed();
        } else if self.playout.hold > 0 {
            self.playout.hold -= 1;
        } else if self.playout.ring.head_arrived() {
            self.playout.stream = Stream::Running;
            self.break_stream();
            self.play_packet(shared, sink);
            let has_played = std::mem::replace(&mut self.playing, true);
            self.follow_defects();
            return has_played;
        } else {
            self.playout.ring.pop();
        }
        // RFC 5086 6.2.2: before the first packet too.
        self.blocks.insert_packet();
        self.blocks.drain(sink);
        false
    }

    /// Once a second, steers the clock or slips. Returns whether it slipped.
    #[cold]
    fn review(&mut self, shared: &SharedCircuit, sink: &mut impl FnMut(&[u8])) -> bool {
        let verdict = self.playout.review(self.clock.period_ns());
        let slipped = matches!(verdict, Verdict::Held | Verdict::Excess(_));
        if let Verdict::Excess(packets) = verdict {
            for _ in 0..packets {
                self.blocks.drop_packet();
                self.play_packet(shared, sink);
            }
        }
        if let Some(recovery) = &mut self.recovery {
            if slipped {
                recovery.forget_phase();
            }
            self.clock.set_offset(match verdict {
                Verdict::Steady { margin_ns } => recovery.steer(margin_ns),
                _ => recovery.offset_ppb(),
            });
            shared.clock_offset_ppb.set(recovery.offset_ppb() as u32);
        }
        slipped
    }

    /// Gives up the overdue ticks. Sequence numbers move on with the time in both directions, so
    /// each end sees a gap in a stream that is still in its place.
    #[cold]
    fn skip_to(&mut self, now: Nanos, shared: &SharedCircuit) -> bool {
        let ticks = self.clock.skip_to(now);
        self.count_packets(ticks);
        if self.playout.stream == Stream::Running {
            let next = self.playout.ring.next().wrapping_add(ticks as u16);
            self.playout.ring.restart(next);
            shared.packets_lost.add(ticks);
        } else {
            self.playout.stream = Stream::Absent;
        }
        self.break_stream();
        self.playing
    }

    /// What is played next does not follow from what was played last.
    fn break_stream(&mut self) {
        self.adaptation.realign();
        self.playout.begin_second();
        if let Some(recovery) = &mut self.recovery {
            recovery.forget_phase();
        }
    }
}

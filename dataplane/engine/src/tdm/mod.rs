//! A circuit: its pseudowire, and the timeslots that calls take from it.

mod pseudowire;

use nbgw_wire::ids::{Dscp, Port, Timeslots};
use nbgw_wire::interleave::{self, BLOCK_OCTETS, MAX_CHANNELS, TILE_FRAMES};

use self::pseudowire::Pseudowire;
use crate::base::{
    Anchor, ChannelId, CircuitId, CircuitSpec, Codec, Content, Delay, DropReason, Event, Frame,
    Hint, Law, Media, Nanos, NetworkId, Outbound, Peer, Playout, Route, SourceId, TerminationId,
    Timer, Written, clear, prefetch, prefetch_all,
};
use crate::context::Context;

/// Circuits with consecutive numbers that tick together: their state and their calls' is in
/// consecutive memory, and they fill multiplexes for one another.
pub(crate) const NEIGHBOURS: usize = 8;

/// More than one tick can complete, even with a slip.
pub(crate) const MAX_BLOCKS: usize = 12;

/// 5 ms of each of a circuit's channels, in the order of their timeslots.
pub(crate) type Block = [[u8; BLOCK_OCTETS]; MAX_CHANNELS];

/// A timeslot as a sink.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub(crate) struct Channel {
    pub anchor: Anchor,
    /// Its place among the circuit's timeslots.
    pub rank: u8,
    /// Present while a call has the timeslot.
    pub law: Option<Law>,
}

/// A timeslot as a source.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tap {
    pub route: Route,
    pub source: SourceId,
    pub law: Law,
}

impl Tap {
    pub(crate) const UNUSED: Self =
        Self { route: Route::NOWHERE, source: SourceId::NONE, law: Law::Clear };
}

/// Has more spare values than any other field, so that an `Option<Circuit>` is told from `None`
/// by the cache line that a run reads anyway.
#[derive(Debug)]
#[repr(u32)]
enum Open {
    Yes,
}

/// A worker keeps its circuits side by side, on as few pages as can be, so what no run reads is
/// boxed.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Circuit {
    open: Open,
    pub playout: Playout,
    /// By timeslot number.
    pub channels: Box<[Channel; MAX_CHANNELS]>,
    /// By rank, as blocks are.
    pub taps: [Tap; MAX_CHANNELS],
    /// Blocks played so far.
    pub blocks: u32,
    pub id: CircuitId,
    pub timeslots: Timeslots,
    pub peer: Peer,
    network: NetworkId,
    local_port: Port,
    dscp: Dscp,
    period_samples: u64,
    pseudowire: Pseudowire,
    /// By rank: the sinks of each tap that has several.
    pub sinks: Box<[Box<[TerminationId]>; MAX_CHANNELS]>,
}

const _: () = assert!(std::mem::offset_of!(Circuit, playout) + Playout::HOT_OCTETS <= 64);

impl Circuit {
    /// With `is_long`, its timeslots take the longest packets of plain RTP.
    pub(crate) fn new(id: CircuitId, spec: &CircuitSpec, is_long: bool) -> Self {
        let period_samples = period_samples(spec);
        Self {
            open: Open::Yes,
            playout: Playout::new(
                spec.timeslots.count(),
                period_samples,
                spec.jitter,
                spec.idle_pattern,
                is_long,
            ),
            channels: Box::new([Channel { anchor: Anchor::default(), rank: 0, law: None }; _]),
            taps: [Tap::UNUSED; _],
            blocks: 0,
            id,
            timeslots: spec.timeslots,
            peer: spec.remote.into(),
            network: spec.network,
            local_port: spec.local_port,
            dscp: spec.dscp,
            period_samples: period_samples.into(),
            pseudowire: Pseudowire::new(spec),
            sinks: Box::default(),
        }
    }

    /// The size of the ring that [`Playout::lengthen`] takes.
    pub(crate) fn long_ring_octets(spec: &CircuitSpec) -> usize {
        Playout::octets(spec.timeslots.count(), period_samples(spec), spec.jitter, true)
    }

    /// Whether its blocks come evenly enough for a rate adaptor to keep time by them.
    pub(crate) fn sets_pace(&self) -> bool {
        self.period_samples <= 72
    }

    /// Circuits start at different phases of their period, so that they do not send in one burst.
    pub(crate) fn start(&mut self, cx: &mut Context<'_>) {
        // Prime to every period, and far from a divisor of the common ones.
        const STRIDE: u64 = 13;
        let phase = u64::from(self.id.0) / NEIGHBOURS as u64 * STRIDE % self.period_samples;
        let wait =
            self.period_samples - (cx.clock + self.period_samples - phase) % self.period_samples;
        self.pseudowire.start(Nanos((cx.clock + wait) * Nanos::SAMPLE.0));
        self.schedule(cx);
    }

    fn schedule(&mut self, cx: &mut Context<'_>) {
        self.playout.schedule(self.pseudowire.deadline());
        cx.set_timer(Timer::Circuit(self.id), self.pseudowire.deadline());
    }

    /// The place of `id` among the taps, if the circuit carries that timeslot.
    pub(crate) fn rank(&self, id: ChannelId) -> Option<usize> {
        id.timeslot()
            .filter(|timeslot| self.timeslots.contains(*timeslot))
            .map(|timeslot| self.timeslots.rank(timeslot))
    }

    pub(crate) fn open_channel(&mut self, id: ChannelId, codec: Codec, cx: &Context<'_>) {
        let (Some(rank), Media::Octets(law)) = (self.rank(id), Media::of(codec)) else {
            return;
        };
        let (channel, tap) = (&mut self.channels[id.slot()], &mut self.taps[rank]);
        if channel.law.is_none() {
            // The last call's tail would otherwise run into this one's start.
            self.playout.clear(rank);
            channel.anchor = Anchor::default();
            let shared = cx.directory.shared_channel(id);
            clear!(shared: late_frames slips);
        }
        if channel.law != Some(law) {
            self.playout.end_runs();
            tap.source = match tap.source {
                SourceId::NONE => SourceId::first_of(TerminationId::Channel(id)),
                source => source.restarted(),
            };
        }
        (channel.rank, channel.law, tap.law) = (rank as u8, Some(law), law);
    }

    /// Returns the list of sinks, for control to free.
    pub(crate) fn close_channel(&mut self, id: ChannelId) -> Box<[TerminationId]> {
        let Some(rank) = self.rank(id) else { return Box::default() };
        self.channels[id.slot()].law = None;
        self.playout.end_runs();
        self.taps[rank].route = Route::NOWHERE;
        std::mem::take(&mut self.sinks[rank])
    }

    /// What the timeslot carries, while a call has it.
    #[inline(always)]
    pub(crate) fn media(&self, id: ChannelId) -> Option<Media> {
        self.channels[id.slot()].law.map(Media::Octets)
    }

    /// Takes a frame, in the timeslot's law, for the circuit to send.
    #[inline(always)]
    pub(crate) fn write(
        &mut self,
        id: ChannelId,
        frame: &Frame<'_>,
        cx: &Context<'_>,
    ) -> Result<(), DropReason> {
        if !matches!(frame.content, Content::Octets(_)) {
            return Err(DropReason::PayloadType);
        }
        let channel = &mut self.channels[id.slot()];
        match self.playout.write(channel.rank.into(), &mut channel.anchor, frame, cx.clock as u32) {
            Ok(Written::InPlace) => {}
            Ok(Written::Slipped) => {
                cx.directory.shared_channel(id).slips.add(1);
                cx.counters.slips.add(1);
            }
            Err(reason) => {
                cx.directory
                    .shared_channel(id)
                    .late_frames
                    .add((reason == DropReason::Late).into());
                return Err(reason);
            }
        }
        Ok(())
    }

    pub(crate) fn receive(&mut self, packet: &[u8], cx: &Context<'_>) -> Result<(), DropReason> {
        self.pseudowire.receive(cx.now, packet, cx.directory.shared_circuit(self.id))
    }

    pub(crate) fn is_overdue(&self, now: Nanos) -> bool {
        self.pseudowire.deadline() <= now
    }

    /// Sends a packet and plays one out. Returns how many of `blocks` that has filled.
    pub(crate) fn tick(&mut self, blocks: &mut [Block], cx: &mut Context<'_>) -> usize {
        let shared = cx.directory.shared_circuit(self.id);
        let length = self
            .pseudowire
            .transmit(cx.packet, shared, |count, frames| self.playout.read_frames(count, frames));
        let Self { network, local_port, dscp, .. } = *self;
        cx.send_packet(
            Outbound { network, local_port, remote: self.peer.address(), dscp, payload: &[] },
            length,
        );
        cx.out.observe(Delay::TdmLateness, cx.now - self.pseudowire.deadline());

        let (channels, mut filled) = (self.timeslots.count(), 0);
        let played = self.pseudowire.play_out(cx.now, shared, |frames| {
            let block = blocks[filled.min(MAX_BLOCKS - 1)].as_flattened_mut();
            interleave::deinterleave(frames, BLOCK_OCTETS / TILE_FRAMES, channels, block);
            filled += 1;
        });
        cx.counters.slips.add(played.slipped.into());
        if played.changed {
            cx.out.event(Event::Circuit(self.id));
        }
        self.schedule(cx);
        filled.min(MAX_BLOCKS)
    }

    #[inline(always)]
    pub(crate) fn prefetch_channel(&self, id: ChannelId) {
        prefetch(&self.playout);
        prefetch(&self.channels[id.slot()]);
    }

    #[inline]
    pub(crate) fn prefetch_pseudowire(&self) {
        prefetch(&self.peer);
        prefetch_all(&self.pseudowire);
    }

    /// Where the next packet to arrive will most likely go.
    #[inline]
    pub(crate) fn vacancy(&self) -> Hint {
        self.pseudowire.next_vacancy()
    }

    /// The two packets' worth of media that the next tick reads.
    pub(crate) fn next_media(&self) -> [Hint; 2] {
        [self.playout.head_block(), self.pseudowire.next_payload()]
    }
}

fn period_samples(spec: &CircuitSpec) -> u32 {
    (spec.packet_period().samples() as u32).max(1).next_multiple_of(TILE_FRAMES as u32)
}

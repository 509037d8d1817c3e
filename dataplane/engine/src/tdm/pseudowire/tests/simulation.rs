//! The two ends, the network between them, and the judge of what is played.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::ops::Range;

use nbgw_wire::pseudowire::Protocol;

use super::IDLE;
use crate::shared::CircuitStats;
use crate::shared::SharedCircuit;
use crate::tdm::pseudowire::{BLOCK_FRAMES, Pseudowire, SLACK};
use crate::{CircuitSpec, DropReason, MAX_DATAGRAM, Nanos};

/// Octet `index` of the stream that is sent. It is never the idle pattern, nor all ones.
pub(super) fn octet(index: usize) -> u8 {
    let mixed = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let octet = ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 56) as u8;
    if is_fill(octet) { 0 } else { octet }
}

pub(super) fn is_fill(octet: u8) -> bool {
    octet == IDLE || octet == 0xff
}

/// A pseudowire, checked against its contract at every tick.
pub(super) struct End {
    pub wire: Pseudowire,
    pub shared: SharedCircuit,
    /// What was played before the first packet, and from it on.
    pub waited: Vec<u8>,
    pub played: Vec<u8>,
    octets_to_wait: usize,
    pub changes: usize,
    width: usize,
    sent: usize,
    buffer: Vec<u8>,
    /// The frames that should have been played by now, times 2^32.
    due: u128,
}

impl End {
    pub(super) fn new(spec: &CircuitSpec) -> Self {
        Self {
            wire: Pseudowire::new(spec),
            shared: SharedCircuit::default(),
            waited: Vec::new(),
            played: Vec::new(),
            octets_to_wait: 0,
            changes: 0,
            width: spec.timeslots.count(),
            sent: 0,
            buffer: vec![0; MAX_DATAGRAM + 64],
            due: 0,
        }
    }

    pub(super) fn stats(&self) -> CircuitStats {
        self.shared.read()
    }

    pub(super) fn receive(&mut self, now: u64, packet: &[u8]) -> Result<(), DropReason> {
        self.wire.receive(Nanos(now), packet, &self.shared)
    }

    pub(super) fn transmit(&mut self) -> Vec<u8> {
        let length = self.wire.transmit(&mut self.buffer, &self.shared, |frames, slice| {
            assert!(frames.is_multiple_of(8) && (8..=64).contains(&frames));
            let (data, slack) = slice.split_at_mut(frames * self.width);
            data.iter_mut().zip(self.sent..).for_each(|(place, index)| *place = octet(index));
            slack[..SLACK].fill(0xee);
            self.sent += data.len();
        });
        self.buffer[..length].to_vec()
    }

    pub(super) fn play_out(&mut self, now: u64) {
        let (block, slips) = (BLOCK_FRAMES * self.width, self.stats().slips);
        let played = self.wire.play_out(Nanos(now), &self.shared, |slice| {
            assert_eq!(slice.len(), block + SLACK);
            self.played.extend(&slice[..block]);
        });
        assert_eq!(self.stats().slips, slips + u32::from(played.slipped));
        self.changes += usize::from(played.changed);
        self.due += u128::from(self.wire.packet_frames.0);
        if !self.wire.playing {
            self.octets_to_wait = (self.due >> 32) as usize * self.width;
        }
        let waiting = (self.octets_to_wait - self.waited.len()).min(self.played.len());
        self.waited.extend(self.played.drain(..waiting));
        let octets = self.waited.len() + self.played.len();
        let behind = (self.due >> 32) as i64 - (octets / self.width) as i64;
        assert!((-3..=BLOCK_FRAMES as i64 + 2).contains(&behind), "{behind} frames off the rate");
    }

    /// Holds what was played against what was sent. Every octet must be right or idle.
    pub(super) fn judge(&self) -> Heard {
        let mut heard = Heard::default();
        let mut offset = 0;
        let fits = |at: usize, offset: isize| {
            is_fill(self.played[at]) || self.played[at] == octet(at.wrapping_add_signed(offset))
        };
        for at in 0..self.played.len() {
            heard.idle_octets += usize::from(is_fill(self.played[at]));
            if !fits(at, offset) {
                let ahead =
                    (at..self.played.len()).filter(|at| !is_fill(self.played[*at])).take(16);
                let shift = (1..100_000isize).flat_map(|frames| [frames, -frames]).find(|frames| {
                    ahead.clone().all(|at| fits(at, offset + frames * self.width as isize))
                });
                let shift = shift.unwrap_or_else(|| panic!("octet {at} is corrupt"));
                offset += shift * self.width as isize;
                heard.shifts.push(shift);
            }
        }
        heard
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Heard {
    pub idle_octets: usize,
    /// Frames left out of the stream, or if negative put into it.
    pub shifts: Vec<isize>,
}

pub(super) struct Simulation {
    pub sender: End,
    pub receiver: End,
    /// How much faster the sender's clock runs.
    pub ppm: i64,
    /// While the receiver's worker does not run.
    pub stall: Range<u64>,
    pub drops: HashMap<DropReason, u64>,
    in_flight: BinaryHeap<Reverse<(u64, u64, Vec<u8>)>>,
    packets: u64,
}

impl Simulation {
    pub(super) fn new(spec: &CircuitSpec) -> Self {
        let mut receiver = End::new(spec);
        receiver.wire.start(Nanos(333_000));
        Self {
            sender: End::new(spec),
            receiver,
            ppm: 0,
            stall: 0..0,
            drops: HashMap::new(),
            in_flight: BinaryHeap::new(),
            packets: 0,
        }
    }

    /// `network` takes the time a packet is sent, may change the packet, and gives its arrivals.
    pub(super) fn run_until<A: IntoIterator<Item = u64>>(
        &mut self,
        end: u64,
        mut network: impl FnMut(u64, &mut Vec<u8>) -> A,
    ) {
        loop {
            let own = self.sender.wire.deadline().0;
            let send = own.wrapping_add_signed(-(own as i64) * self.ppm / (1_000_000 + self.ppm));
            let arrival = self.in_flight.peek().map_or(u64::MAX, |next| self.awake(next.0.0));
            let tick = self.awake(self.receiver.wire.deadline().0);
            match send.min(arrival).min(tick) {
                now if now >= end => return,
                now if now == send => {
                    let mut packet = self.sender.transmit();
                    // TDMoIP would give up on a peer that it never hears.
                    match self.sender.wire.encapsulation.protocol {
                        Protocol::Tdmoip => self.sender.wire.clock.tick(),
                        _ => self.sender.play_out(own),
                    }
                    self.packets += 1;
                    for at in network(now, &mut packet) {
                        self.in_flight.push(Reverse((at, self.packets, packet.clone())));
                    }
                }
                now if now == arrival => self.deliver(now),
                now => self.receiver.play_out(now),
            }
        }
    }

    /// With a network that neither delays nor loses.
    pub(super) fn run_clean_until(&mut self, end: u64) {
        self.run_until(end, |at, _| [at]);
    }

    fn awake(&self, at: u64) -> u64 {
        if self.stall.contains(&at) { self.stall.end } else { at }
    }

    fn deliver(&mut self, now: u64) {
        let Reverse((_, _, packet)) = self.in_flight.pop().unwrap();
        while let Err(reason) = self.receiver.receive(now, &packet) {
            if reason != DropReason::Early || self.receiver.wire.deadline().0 > now {
                *self.drops.entry(reason).or_default() += 1;
                return;
            }
            self.receiver.play_out(now);
        }
    }
}

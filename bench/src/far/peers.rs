//! Several peer gateways as one far end, whose calls are in no order, as after long service.

use std::net::SocketAddrV4;
use std::ops::Range;

use anyhow::{Result, ensure};

use super::{FarEnd, Framing, NbClearmode, Packing, Pcma, RtpEnd, Tally, Termination};
use crate::link::{Datagram, Link};
use crate::site::{CALLS_PER_ADDRESS, FIRST_RTP_PORT, Lane, Side, Site};

/// The turns at which it is asked to send are those of a trunk's multiplexes.
const TURN: Packing = Packing { samples: 40, calls: 28 };
/// The periods of 5 ms in one of SIP-I's 20 ms.
const CYCLE: u32 = 4;

pub(crate) struct PeersEnd {
    peers: Vec<(Lane, Box<dyn FarEnd>, u32)>,
    /// By call: its peer, its number there, and the gateway's port.
    places: Vec<(usize, u32, u16)>,
    /// For each turn of a cycle, the multiplexes to send: the peer, and its calls.
    timetable: Vec<Vec<(usize, Range<u32>)>>,
}

impl PeersEnd {
    /// Each of `framings` gets an equal share of the calls, and the peers take them in turn.
    pub(crate) fn new(site: &Site, peers: usize, framings: &[Framing]) -> Result<Self> {
        ensure!(site.peers.len() >= peers, "this scenario cannot run between two hosts");
        ensure!(
            site.calls <= CALLS_PER_ADDRESS,
            "--calls: this scenario has at most {CALLS_PER_ADDRESS}"
        );
        let mut random = fastrand::Rng::with_seed(29_414);
        let mut shuffled = || {
            let mut numbers: Vec<u32> = (0..site.calls).collect();
            random.shuffle(&mut numbers);
            numbers
        };
        let (order, blocks) = (shuffled(), shuffled());
        let mut numbers = vec![Vec::new(); peers];
        let mut places = vec![(0, 0, 0); order.len()];
        for (rank, call) in order.into_iter().enumerate() {
            let framing = rank % framings.len();
            let alike = (peers - framing).div_ceil(framings.len());
            let peer = framing + rank / framings.len() % alike * framings.len();
            let port = FIRST_RTP_PORT + 2 * blocks[call as usize] as u16;
            places[call as usize] = (peer, numbers[peer].len() as u32, port);
            numbers[peer].push(call);
        }
        let peer = |((lane, numbers), framing): ((&Lane, Vec<u32>), &Framing)| {
            let (site, count) = (Site { lanes: vec![lane.clone()], ..site.clone() }, numbers.len());
            let end: Box<dyn FarEnd> = match framing {
                Framing::SipI => Box::new(
                    RtpEnd::new(site, *framing, Pcma::<160>::default()).with_numbers(numbers),
                ),
                _ => Box::new(
                    RtpEnd::new(site, *framing, NbClearmode::default()).with_numbers(numbers),
                ),
            };
            (lane.clone(), end, count as u32)
        };
        let peers: Vec<_> =
            site.peers.iter().zip(numbers).zip(framings.iter().cycle()).map(peer).collect();

        let turns = site.calls.div_ceil(TURN.calls) as usize;
        let mut timetable = vec![Vec::new(); CYCLE as usize * turns];
        for (peer, (_, end, count)) in peers.iter().enumerate() {
            let Packing { samples, calls } = end.packing();
            let (span, phase) = ((samples / TURN.samples) as usize * turns, random.f64());
            let packets = count.div_ceil(calls);
            for packet in 0..packets {
                let first =
                    ((f64::from(packet) + phase) / f64::from(packets) * span as f64) as usize;
                let calls = packet * calls..(*count).min((packet + 1) * calls);
                timetable[first..]
                    .iter_mut()
                    .step_by(span)
                    .for_each(|turn| turn.push((peer, calls.clone())));
            }
        }
        Ok(Self { peers, places, timetable })
    }
}

impl FarEnd for PeersEnd {
    fn packing(&self) -> Packing {
        TURN
    }

    fn termination(&self, call: u32) -> Termination {
        let (peer, number, port) = self.places[call as usize];
        let mut termination = self.peers[peer].1.termination(number);
        termination.json["local_port"] = port.into();
        termination
    }

    fn resize(&mut self, calls: u32, link: &mut Link) -> Result<()> {
        ensure!(
            calls as usize == self.places.len(),
            "this scenario's calls are all set up at once"
        );
        self.peers.iter_mut().try_for_each(|(_, end, count)| end.resize(*count, link))
    }

    fn connect(&mut self, call: u32, subject: Option<SocketAddrV4>) {
        let (peer, number, _) = self.places[call as usize];
        self.peers[peer].1.connect(number, subject);
    }

    fn signal(&mut self, link: &mut Link, now_ns: u64) -> usize {
        self.peers.iter_mut().map(|(_, end, _)| end.signal(link, now_ns)).sum()
    }

    fn restart(&mut self, heard: Side) {
        self.peers.iter_mut().for_each(|(_, end, _)| end.restart(heard));
    }

    fn send(&mut self, link: &mut Link, period: u32, calls: Range<u32>) {
        let turns = self.timetable.len() as u32 / CYCLE;
        let turn = period % CYCLE * turns + calls.start / TURN.calls;
        for (peer, calls) in &self.timetable[turn as usize] {
            let end = &mut self.peers[*peer].1;
            end.send(link, period / (end.packing().samples / TURN.samples), calls.clone());
        }
    }

    fn receive(&mut self, datagram: &Datagram<'_>, tally: Option<&mut Tally>) {
        if let Some((_, end, _)) =
            self.peers.iter_mut().find(|peer| peer.0.far == *datagram.to.ip())
        {
            end.receive(datagram, tally);
        }
    }
}

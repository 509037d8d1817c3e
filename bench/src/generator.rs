//! The loop that plays both far ends of every call on one core.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;

use crate::far::{Cursor, FarEnds, NANOS_PER_SAMPLE, Schedule, Tally};
use crate::latency::{self, Latency};
use crate::link::{Fault, Link};
use crate::site::Side;
use crate::topology::Topology;

/// Packets sent between two looks at what has arrived.
const BATCH: u64 = 64;
/// After a stall, the backlog leaves at this multiple of the load, so as not to overrun a ring.
const CATCH_UP: f64 = 2.0;
/// In packets a second. Any subject takes this much, and a light load recovers sooner.
const SLOWEST_CATCH_UP: f64 = 100_000.0;
const LONGEST_BURST: f64 = 256.0;
const NAP: Duration = Duration::from_micros(100);

pub(crate) struct Generator {
    pub link: Link,
    pub ends: FarEnds,
    /// The far addresses of side B.
    side_b: Vec<Ipv4Addr>,
    epoch_ns: u64,
    /// One packet of media in so many is left unsent.
    pub loses_one_in: Option<u64>,
    /// Calls that were still negotiating at the last poll.
    pub negotiating: usize,
}

/// The streams of one trial.
pub(crate) struct Traffic {
    cursors: [Cursor; 2],
    /// Of what each side receives.
    pub tallies: [Tally; 2],
    /// Strikes side A's next packet.
    pub fault: Option<Fault>,
    pub lateness: Latency,
    pub packets_sent: u64,
    pub packets_received: u64,
    /// Of the schedule, each of which is about one packet.
    turns: u64,
    /// A token bucket, in packets.
    allowance: f64,
    packets_per_ns: f64,
    last_poll_ns: u64,
}

impl Generator {
    pub(crate) fn new(topology: &Topology, ends: FarEnds) -> Result<Self> {
        let side_b = topology.lanes(Side::B).iter().map(|lane| lane.far).collect();
        // A stream never holds sample 0, which stands for one that is not recognised yet.
        let epoch_ns = nbgw_io::now().0 - 1_000_000;
        Ok(Self {
            link: topology.open_link()?,
            ends,
            side_b,
            epoch_ns,
            loses_one_in: None,
            negotiating: 0,
        })
    }

    #[inline]
    pub(crate) fn now_ns(&self) -> u64 {
        nbgw_io::now().0 - self.epoch_ns
    }

    /// Starts the streams of `calls`. With `reflected`, each side expects to hear itself.
    pub(crate) fn start(&mut self, calls: u32, reflected: bool) -> Traffic {
        let heard = Side::BOTH.map(|side| if reflected { side } else { side.other() });
        let schedules = self.ends.each_ref().map(|end| Schedule::new(end.packing(), calls));
        self.ends.iter_mut().zip(heard).for_each(|(end, heard)| end.restart(heard));
        let load: f64 = schedules.iter().map(Schedule::packets_per_second).sum();
        let tallies = heard.map(|heard| Tally::new(schedules[heard as usize]));
        let (lateness, now_ns) = (latency::new(), self.now_ns());
        let first_sample = (now_ns / NANOS_PER_SAMPLE) as u32 + 1;
        Traffic {
            cursors: schedules.map(|schedule| Cursor::new(schedule, first_sample)),
            tallies,
            fault: None,
            lateness,
            packets_sent: 0,
            packets_received: 0,
            turns: 0,
            allowance: 0.0,
            packets_per_ns: (CATCH_UP * load).max(SLOWEST_CATCH_UP) / 1e9,
            last_poll_ns: now_ns,
        }
    }

    /// Sends what is due and takes what has come. With `nap`, sleeps briefly if there was little.
    ///
    /// It never sleeps on the link: waking it would cost the subject's core, and be counted there.
    pub(crate) fn poll(&mut self, now_ns: u64, mut traffic: Option<&mut Traffic>, nap: bool) {
        let sent = traffic.as_deref_mut().map_or(0, |traffic| self.send(traffic, now_ns));
        let link = &mut self.link;
        self.negotiating = self.ends.iter_mut().map(|end| end.signal(link, now_ns)).sum();
        self.link.flush();

        let mut received = 0;
        while received < 4 * BATCH {
            let batch = self.receive(traffic.as_deref_mut().map(|traffic| &mut traffic.tallies));
            received += batch;
            if batch < BATCH / 4 {
                break;
            }
        }
        if let Some(traffic) = traffic {
            traffic.packets_received += received;
        }
        if nap && sent.max(received) < BATCH / 4 {
            std::thread::sleep(NAP);
        } else if sent + received == 0 {
            // The subject's core may be this one's other hardware thread.
            std::hint::spin_loop();
        }
    }

    /// Keeps the far ends answering, without media, while another thread does `job`.
    pub(crate) fn serve_during<T: Send>(&mut self, job: impl FnOnce() -> T + Send) -> T {
        std::thread::scope(|scope| {
            let job = scope.spawn(job);
            while !job.is_finished() {
                self.poll(self.now_ns(), None, true);
            }
            job.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn send(&mut self, traffic: &mut Traffic, now_ns: u64) -> u64 {
        let elapsed_ns = now_ns - std::mem::replace(&mut traffic.last_poll_ns, now_ns);
        let earned = elapsed_ns as f64 * traffic.packets_per_ns;
        traffic.allowance = (traffic.allowance + earned).min(LONGEST_BURST);
        let most = BATCH.min(traffic.allowance as u64);
        let (mut sent, packets_before) = (0, self.link.sent);
        while sent < most {
            let side = usize::from(traffic.cursors[1].due_ns < traffic.cursors[0].due_ns);
            let Some(late_ns) = now_ns.checked_sub(traffic.cursors[side].due_ns) else { break };
            if sent % 16 == 0 {
                traffic.lateness.saturating_record(late_ns);
            }
            if side == Side::A as usize {
                self.link.fault = traffic.fault.take();
            }
            if self.loses_one_in.is_some_and(|many| (traffic.turns + sent) % many == many - 1) {
                self.link.fault = Some(Fault::DropPacket);
            }
            let (period, calls) = traffic.cursors[side].take();
            self.ends[side].send(&mut self.link, period, calls);
            sent += 1;
        }
        traffic.allowance -= sent as f64;
        traffic.turns += sent;
        traffic.packets_sent += self.link.sent - packets_before;
        let newest = traffic.cursors[0].newest().max(traffic.cursors[1].newest());
        traffic.tallies.iter_mut().for_each(|tally| tally.newest = newest);
        sent
    }

    fn receive(&mut self, mut tallies: Option<&mut [Tally; 2]>) -> u64 {
        let received = self.link.receive(|datagram| {
            let side = usize::from(self.side_b.contains(datagram.to.ip()));
            let mut tally = tallies.as_deref_mut().map(|tallies| &mut tallies[side]);
            if let Some(tally) = &mut tally {
                tally.now_ns = datagram.arrived_ns.saturating_sub(self.epoch_ns);
            }
            self.ends[side].receive(datagram, tally);
        });
        received as u64
    }
}

impl Traffic {
    /// Everything due before this time has been sent.
    pub(crate) fn sent_until_ns(&self) -> u64 {
        self.cursors[0].due_ns.min(self.cursors[1].due_ns)
    }

    pub(crate) fn total(&self, count: impl Fn(&Tally) -> u64) -> u64 {
        self.tallies.iter().map(count).sum()
    }
}

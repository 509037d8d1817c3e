//! AF_XDP without the engine, for load generators and for measuring the cost of packet I/O alone.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};

use nbgw_engine::Nanos;
use nbgw_wire::ethernet::{Link, Mac, Tags};
use nbgw_wire::ids::Port;
use nbgw_wire::udp::{self, Datagram};

use crate::waiting::Waiter;
use crate::xdp::{self, BATCH, Program, Queue, RETRY};
use crate::{Error, Interface, QueueStatus, Waiting, XdpMode, now};

/// How many frames ahead to prefetch.
const LOOKAHEAD: u32 = 4;

#[derive(Clone, Debug, Default)]
pub struct EndpointSettings {
    pub interface: String,
    pub mode: XdpMode,
    pub waiting: Waiting,
    /// What to take from the kernel. An address may be listed more than once.
    pub ports: Vec<(IpAddr, RangeInclusive<Port>)>,
}

/// Datagrams that an endpoint lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EndpointDrops {
    pub rx_ring_full: u64,
    /// With a bad header or checksum.
    pub malformed: u64,
    /// Queued, but then dropped by the driver.
    pub send_failed: u64,
}

/// AF_XDP on every queue of one interface, for one thread.
pub struct Endpoint {
    interface: Interface,
    _program: Program,
    queues: Vec<Queue>,
    waiter: Waiter,
    drops: EndpointDrops,
    /// Received and sent since the last wait.
    packets: u32,
    /// Whether the last batch was full.
    backlog: bool,
}

impl Endpoint {
    pub fn open(settings: &EndpointSettings) -> Result<Self, Error> {
        let interface = Interface::query(&settings.interface)?;
        let mut addresses: Vec<IpAddr> =
            settings.ports.iter().map(|(address, _)| *address).collect();
        addresses.sort();
        addresses.dedup();
        let (mut program, queues) =
            xdp::open(&interface, &addresses, settings.mode, settings.waiting, &[None])?;
        for (address, ports) in &settings.ports {
            program.steer(*address, ports.clone(), true)?;
        }
        let waiter =
            Waiter::new(settings.waiting, queues.iter().map(|queue| queue.receiver.as_fd()));
        let drops = EndpointDrops::default();
        Ok(Self { interface, _program: program, queues, waiter, drops, packets: 0, backlog: false })
    }

    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    pub fn status(&self) -> Vec<QueueStatus> {
        self.queues.iter().map(|queue| queue.status.clone()).collect()
    }

    /// Passes on a batch of checked datagrams, each with the time at which XDP saw it. Gives the
    /// number of frames taken. The link's destination is always given as the interface's own.
    #[inline]
    pub fn receive(&mut self, mut each: impl FnMut(&Link, &Datagram<'_>, Nanos)) -> usize {
        let (mut count, about) = (0, now());
        for queue in &mut self.queues {
            let batch = queue.receiver.receive();
            (0..LOOKAHEAD).for_each(|place| batch.prefetch(place));
            for place in 0..batch.len() {
                batch.prefetch(place + LOOKAHEAD);
                let frame = batch.frame(place);
                match Datagram::parse_frame(frame) {
                    Ok((link, datagram)) => {
                        let link = Link { destination: self.interface.mac, ..link };
                        each(&link, &datagram, xdp::arrival(frame, about));
                    }
                    Err(_) => self.drops.malformed += 1,
                }
            }
            count += batch.len();
        }
        self.note_received(count);
        count as usize
    }

    fn note_received(&mut self, count: u32) {
        self.packets = self.packets.saturating_add(count);
        self.backlog = count >= BATCH;
    }

    /// Queues a datagram on the first queue, kicking as batches fill. False if there is no room.
    #[inline]
    pub fn send(&mut self, next_hop: Mac, datagram: &Datagram<'_>) -> bool {
        let link = Link { destination: next_hop, source: self.interface.mac, tags: Tags::NONE };
        self.packets = self.packets.saturating_add(1);
        self.queues[0].transmitter.send(|frame| datagram.emit_frame(&link, frame)).is_ok()
    }

    /// Gives the kernel what is queued.
    pub fn flush(&mut self) {
        for queue in &mut self.queues {
            queue.transmitter.flush();
            self.drops.send_failed += queue.transmitter.take_refused();
        }
    }

    /// Waits as a worker does, for a packet or the deadline. It may return early.
    pub fn wait(&mut self, deadline: Option<Nanos>) {
        if std::mem::take(&mut self.backlog) {
            return;
        }
        let packets = std::mem::take(&mut self.packets);
        if self.waiter.pause(packets > 0) {
            return;
        }
        let behind = self.queues.iter().any(|queue| queue.transmitter.is_behind());
        self.waiter.sleep(deadline.into_iter().chain(behind.then(|| now() + RETRY)).min());
    }

    pub fn drops(&self) -> EndpointDrops {
        let rx_ring_full = self.queues.iter().map(|queue| queue.receiver.overruns()).sum();
        EndpointDrops { rx_ring_full, ..self.drops }
    }

    /// Returns every frame to its sender, unread and uncopied, until `stop` is set. Gives their number.
    pub fn echo(&mut self, stop: &AtomicBool) -> u64 {
        let (mut total, own) = (0, self.interface.mac);
        let reverse = |frame: &mut [u8]| {
            // The XDP program has stamped the time over it.
            frame[..6].copy_from_slice(&own.0);
            udp::reverse_frame(frame);
        };
        while !stop.load(Ordering::Relaxed) {
            let bounce = |queue: &mut Queue| queue.receiver.bounce(&mut queue.transmitter, reverse);
            let count = self.queues.iter_mut().map(bounce).sum();
            total += u64::from(count);
            self.note_received(count);
            self.flush();
            self.wait(None);
        }
        total
    }
}

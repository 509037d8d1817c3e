//! Where everything that the engine produces goes.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use nbgw_engine::{
    BearerId, Counters, Delay, Directory, DropReason, Event, Nanos, Outbound, Output, WorkerId,
};
use nbgw_wire::udp::Datagram;

use super::transfer::Colleague;
use crate::Latency;
use crate::capture::Tap;
use crate::doorbell::Doorbell;
use crate::hops::{Asker, Direction, Peer};
use crate::mailbox::WorkerEnd;
use crate::sockets::{RawSender, Sockets};
use crate::xdp::Transmitter;

/// So much is worth waking control for at once.
const ROUTINE_BATCH: u32 = 128;

/// How one worker sends on one network.
pub(crate) enum Exit {
    Sockets,
    /// By its own queue on one of the uplink's NICs. Their transmitters start at this place.
    Queue {
        first_transmitter: usize,
        address: IpAddr,
        detour: RawSender,
    },
    /// By a worker that has a queue on the interface.
    Colleague(WorkerId),
}

pub(super) struct Outlet {
    pub(super) id: WorkerId,
    pub(super) directory: Arc<Directory>,
    /// By network.
    pub(super) exits: Vec<Exit>,
    pub(super) transmitters: Vec<Transmitter>,
    /// `None` when no network uses XDP.
    pub(super) asker: Option<Asker>,
    pub(super) sockets: Sockets,
    pub(super) colleagues: Vec<Colleague>,
    pub(super) mailbox: WorkerEnd,
    pub(super) control: Arc<Doorbell>,
    /// Whether control has been given an event since the last flush.
    pub(super) news: bool,
    /// The RTCP packets and spent orders that it has been given since it was last woken for those.
    pub(super) routine: u32,
    pub(super) latency: Box<Latency>,
    /// Present while a capture runs.
    pub(super) tap: Option<Box<Tap>>,
    /// The engine's time.
    pub(super) now: Nanos,
    /// How far that is behind the clock.
    pub(super) lag: Nanos,
}

impl Outlet {
    #[inline]
    pub(super) fn counters(&self) -> &Counters {
        self.directory.counters(self.id)
    }

    #[cold]
    pub(super) fn count_drop(&self, reason: DropReason) {
        self.counters().drops(reason).add(1);
    }

    /// Passes on all that is queued: to the kernel, to other workers and to control.
    #[inline]
    pub(super) fn flush(&mut self) {
        let counters = self.directory.counters(self.id);
        self.colleagues.iter_mut().for_each(Colleague::flush);
        for transmitter in &mut self.transmitters {
            transmitter.flush();
            counters.drops(DropReason::SendFailed).add(transmitter.take_refused());
        }
        self.sockets.flush(counters);
        self.mailbox.rtcp.publish();
        if self.routine >= ROUTINE_BATCH {
            self.announce_routine();
        }
        if std::mem::take(&mut self.news) {
            self.control.ring();
        }
    }

    /// Waking control costs more than the RTCP packet that it is woken for, so a busy worker does
    /// this only now and then.
    pub(super) fn announce_routine(&mut self) {
        if std::mem::take(&mut self.routine) > 0 {
            self.control.ring();
        }
    }

    /// The worker that made the datagram has already shown it to any capture.
    pub(super) fn send_for_colleague(&mut self, datagram: &Outbound<'_>) {
        if let Err(reason) = self.try_send(datagram) {
            self.count_drop(reason);
        }
    }

    #[inline(always)]
    fn try_send(&mut self, outbound: &Outbound<'_>) -> Result<(), DropReason> {
        match &mut self.exits[usize::from(outbound.network.0)] {
            Exit::Queue { first_transmitter, address, detour } => {
                let datagram = Datagram {
                    source: SocketAddr::new(*address, outbound.local_port.0),
                    destination: outbound.remote,
                    dscp: outbound.dscp,
                    payload: outbound.payload,
                };
                let peer = Peer { network: outbound.network, address: outbound.remote.ip() };
                let asker = self.asker.as_mut().expect("a network uses XDP");
                let Some((link, nic)) = asker.link(peer).zip(asker.hops.sender(outbound)) else {
                    self.mailbox.shared.kernel_sent.add(1);
                    asker.hops.note_detour(peer, Direction::Out);
                    return detour.send(&datagram);
                };
                let transmitter = &mut self.transmitters[*first_transmitter + nic];
                transmitter.send(|frame| datagram.emit_frame(&link, frame))
            }
            Exit::Sockets => {
                self.sockets.send(outbound);
                Ok(())
            }
            Exit::Colleague(worker) => {
                let queued = self.colleagues[usize::from(worker.0)].have_sent(outbound);
                queued.then_some(()).ok_or(DropReason::TransferFull)
            }
        }
    }
}

impl Output for Outlet {
    fn send(&mut self, datagram: &Outbound<'_>) {
        if let Some(tap) = &mut self.tap {
            tap.sent(datagram);
        }
        if let Err(reason) = self.try_send(datagram) {
            self.count_drop(reason);
        }
    }

    #[inline]
    fn transfer(&mut self, worker: WorkerId, header: &[u8], body: &[u8]) {
        if !self.colleagues[usize::from(worker.0)].hand_to_engine(header, body) {
            self.count_drop(DropReason::TransferFull);
        }
    }

    fn rtcp(&mut self, bearer: BearerId, packet: &[u8]) {
        self.routine += 1;
        if !self.mailbox.push_rtcp(bearer, self.now, packet) {
            self.count_drop(DropReason::ControlFull);
        }
    }

    fn event(&mut self, event: Event) {
        self.news = true;
        if self.mailbox.events.push(event).is_err() {
            self.count_drop(DropReason::ControlFull);
        }
    }

    #[inline]
    fn observe(&mut self, delay: Delay, span: Nanos) {
        match delay {
            Delay::MuxHold => self.latency.mux_hold.saturating_record(span.0),
            Delay::TdmLateness => self.latency.tdm_lateness.saturating_record((span + self.lag).0),
        }
    }
}

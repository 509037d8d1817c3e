//! The queues between control and one worker.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use nbgw_engine::{BearerId, Command, Counter64, Event, Nanos};
use rtrb::{Consumer, Producer, RingBuffer};

use crate::capture::Tap;
use crate::doorbell::Doorbell;
use crate::sockets::Token;
use crate::{Error, Latency, records};

/// Orders that can be on their way to a worker and back.
pub(crate) const ORDERS: usize = 4096;

/// One for each bearer of an address, and as many again.
const EVENTS: usize = 65_536;

/// RTCP has rings of its own, so a flood of it loses no event.
const RTCP_PACKETS: usize = 16_384;
const RTCP_OCTETS: usize = 128 * RTCP_PACKETS;

/// Every order returns to control, with whatever the worker must not free or close itself.
pub(crate) enum Order {
    Engine(Command),
    /// The worker takes the socket.
    Attach(Token, Option<OwnedFd>),
    /// The worker puts the socket in.
    Detach(Token, Option<OwnedFd>),
    /// The worker swaps its histograms for these empty ones.
    Measure(Box<Latency>),
    /// The worker swaps its end of a capture, if it has one, for this.
    Tap(Option<Box<Tap>>),
}

/// What one worker shows to every other thread.
pub(crate) struct Shared {
    pub(crate) doorbell: Doorbell,
    pub(crate) heartbeat: Counter64,
    pub(crate) load_percent: Counter64,
    pub(crate) kernel_received: Counter64,
    pub(crate) kernel_sent: Counter64,
    pub(crate) frames_in_use: Counter64,
}

impl Shared {
    pub(crate) fn new() -> Result<Arc<Self>, Error> {
        let shared = Self {
            doorbell: Doorbell::new()?,
            heartbeat: Counter64::default(),
            load_percent: Counter64::default(),
            kernel_received: Counter64::default(),
            kernel_sent: Counter64::default(),
            frames_in_use: Counter64::default(),
        };
        shared.heartbeat.set(crate::now().0);
        Ok(Arc::new(shared))
    }
}

pub(crate) struct ControlEnd {
    pub(crate) orders: Producer<Order>,
    pub(crate) spent: Consumer<Order>,
    pub(crate) events: Consumer<Event>,
    rtcp: records::Reader,
    rtcp_labels: Consumer<(BearerId, Nanos)>,
    pub(crate) shared: Arc<Shared>,
}

pub(crate) struct WorkerEnd {
    pub(crate) orders: Consumer<Order>,
    pub(crate) spent: Producer<Order>,
    pub(crate) events: Producer<Event>,
    pub(crate) rtcp: records::Writer,
    rtcp_labels: Producer<(BearerId, Nanos)>,
    pub(crate) shared: Arc<Shared>,
}

pub(crate) fn new() -> Result<(ControlEnd, WorkerEnd), Error> {
    let (orders, spent, events) =
        (RingBuffer::new(ORDERS), RingBuffer::new(ORDERS), RingBuffer::new(EVENTS));
    let (rtcp, labels) = (records::ring(RTCP_OCTETS)?, RingBuffer::new(RTCP_PACKETS));
    let shared = Shared::new()?;
    Ok((
        ControlEnd {
            orders: orders.0,
            spent: spent.1,
            events: events.1,
            rtcp: rtcp.1,
            rtcp_labels: labels.1,
            shared: shared.clone(),
        },
        WorkerEnd {
            orders: orders.1,
            spent: spent.0,
            events: events.0,
            rtcp: rtcp.0,
            rtcp_labels: labels.0,
            shared,
        },
    ))
}

impl WorkerEnd {
    /// Queues an RTCP packet for control, unless there is no room.
    pub(crate) fn push_rtcp(&mut self, bearer: BearerId, arrived: Nanos, packet: &[u8]) -> bool {
        !self.rtcp_labels.is_full()
            && self.rtcp.push([packet])
            && self.rtcp_labels.push((bearer, arrived)).is_ok()
    }
}

impl ControlEnd {
    /// Passes on at most `limit` RTCP packets. Says whether more are waiting.
    pub(crate) fn read_rtcp(
        &mut self,
        limit: usize,
        mut each: impl FnMut(BearerId, Nanos, &[u8]),
    ) -> bool {
        self.rtcp.poll()
            && self.rtcp.read(limit, |packet| {
                let (bearer, arrived) =
                    self.rtcp_labels.pop().expect("pushed before it was published");
                each(bearer, arrived, packet);
            })
    }
}

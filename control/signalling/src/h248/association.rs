//! The control association (RFC 3525 11), and the requests that the gateway sends over it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use nbgw_engine::Nanos;
use nbgw_model::error::printable;

use super::settings::{DEFAULT_PORT, Settings};
use super::text::{Item, Token, Word, decimal};
use super::{Peer, Transport};
use crate::Controllers;

/// RFC 3525 D.1.3: the wait doubles from the first to the longest.
const FIRST_WAIT: Nanos = Nanos::from_millis(200);
const LONGEST_WAIT: Nanos = Nanos::from_millis(4000);

/// The pause before another registration is random, against an avalanche (RFC 3525 9.2).
const PAUSE_MS: std::ops::Range<u64> = 500..2500;

/// Beyond this many unanswered requests, events go unreported.
const MAX_OUTSTANDING: usize = 65_536;

pub(super) struct Association {
    candidates: Vec<SocketAddr>,
    transport: Transport,
    profile: Option<String>,
    give_up: Nanos,
    random: fastrand::Rng,
    /// Where requests go.
    controller: SocketAddr,
    /// The controller that last accepted a registration.
    former: Option<SocketAddr>,
    /// The transaction of the registration, while it is under way.
    registration: Option<u32>,
    /// Whether that registration follows a controller's pointer to another.
    redirected: bool,
    last_transaction: u32,
    outstanding: BTreeMap<u32, Outstanding>,
    timers: BTreeSet<(Nanos, u32)>,
}

struct Outstanding {
    transaction: Item,
    due: Nanos,
    wait: Nanos,
    give_up_at: Nanos,
}

/// Now, on the monotonic clock and as a `TimeStamp`.
#[derive(Clone, Copy)]
pub(super) struct Clock {
    pub now: Nanos,
    pub wall: std::time::Duration,
}

impl Association {
    pub(super) fn new(
        settings: &Settings,
        clock: Clock,
        seed: u64,
        former: Option<SocketAddr>,
    ) -> Self {
        let controller = former.filter(|former| settings.allowed.allows(*former));
        let mut random = fastrand::Rng::with_seed(seed);
        let mut association = Self {
            candidates: settings.candidates.clone(),
            transport: settings.transport,
            profile: settings.profile.clone(),
            give_up: settings.give_up,
            controller: controller.unwrap_or(settings.candidates[0]),
            former,
            registration: None,
            redirected: false,
            // The controller may still hold replies to the process before this one.
            last_transaction: random.u32(..1 << 30),
            outstanding: BTreeMap::new(),
            timers: BTreeSet::new(),
            random,
        };
        association.register(clock, association.controller, Nanos(0), false);
        association
    }

    pub(super) fn controller(&self) -> Peer {
        Peer { transport: self.transport, address: self.controller }
    }

    /// Whether any controller has accepted the gateway since it started.
    pub(super) fn was_accepted(&self) -> bool {
        self.former.is_some()
    }

    pub(super) fn former(&self) -> Option<SocketAddr> {
        self.former
    }

    pub(super) fn is_registered(&self) -> bool {
        self.registration.is_none()
    }

    /// Sends `action` as a transaction, and repeats it until it is answered.
    pub(super) fn request(&mut self, now: Nanos, action: Item) -> Option<u32> {
        if self.outstanding.len() >= MAX_OUTSTANDING {
            tracing::warn!("an H.248 event is not reported: too many are unanswered");
            return None;
        }
        Some(self.open(now, action))
    }

    /// The request, for a caller that sends its first copy itself.
    pub(super) fn send_now(&mut self, now: Nanos, id: u32) -> Option<Item> {
        let request = self.outstanding.get_mut(&id)?;
        let (wait, transaction) = (request.wait, request.transaction.clone());
        request.wait = (wait + wait).min(LONGEST_WAIT);
        let due = (now + wait).min(request.give_up_at);
        self.schedule(id, due);
        Some(transaction)
    }

    pub(super) fn poll_deadline(&self) -> Option<Nanos> {
        self.timers.first().map(|(due, _)| *due)
    }

    /// The next transaction that is due to be sent to [`Self::controller`].
    pub(super) fn poll_request(&mut self, clock: Clock) -> Option<Item> {
        while self.poll_deadline()? <= clock.now {
            let (_, id) = self.timers.pop_first()?;
            // Events wait for a controller.
            if self.registration.is_some_and(|registration| registration != id) {
                continue;
            }
            if clock.now < self.outstanding.get(&id)?.give_up_at {
                return self.send_now(clock.now, id);
            }
            tracing::warn!(controller = %self.controller, "the H.248 controller does not answer");
            self.close(id);
            self.try_next(clock);
        }
        None
    }

    /// RFC 3525 D.1.4: the controller is at work, so the request is repeated only slowly.
    pub(super) fn handle_pending(&mut self, now: Nanos, id: u32) {
        if let Some(request) = self.outstanding.get_mut(&id) {
            request.give_up_at = now + self.give_up;
            request.wait = LONGEST_WAIT;
            self.schedule(id, now + LONGEST_WAIT.min(self.give_up));
        }
    }

    pub(super) fn handle_reply(&mut self, clock: Clock, reply: &Item, allowed: &Controllers) {
        let Some(id) = reply.number().filter(|id| self.close(*id)) else { return };
        let error = reply.find(Token::Error);
        if let Some(error) = error {
            log_error(self.controller, error);
        }
        if self.registration != Some(id) {
            return;
        }
        let named = |token| reply.find(token).map(|item| self.address(item, allowed));
        let version = reply.find(Token::Version).map_or(Some(1), Item::number);
        match (named(Token::MgcIdToTry), named(Token::ServiceChangeAddress)) {
            _ if error.is_some() || version != Some(1) => self.try_next(clock),
            (Some(None), _) => self.try_next(clock),
            (Some(Some(other)), _) => {
                // Two controllers that point at each other must not make the gateway spin.
                let pause = if self.redirected { self.pause() } else { Nanos(0) };
                self.register(clock, other, pause, self.was_accepted());
                self.redirected = true;
            }
            (None, address) => self.accept(clock.now, address.flatten()),
        }
    }

    /// RFC 3525 11.5: the controller names its successor, or else the next in the list is tried.
    pub(super) fn hand_off(&mut self, clock: Clock, successor: Option<SocketAddr>) {
        self.register(clock, successor.unwrap_or_else(|| self.next()), Nanos(0), true);
    }

    pub(super) fn handle_disconnection(&mut self, clock: Clock, peer: Peer) {
        if peer == self.controller() && self.is_registered() {
            tracing::warn!(controller = %peer.address, "the H.248 connection is lost");
            self.register(clock, self.controller, FIRST_WAIT, false);
        }
    }

    /// The last request of a gateway that stops.
    pub(super) fn farewell(&mut self, now: Nanos) -> Option<Item> {
        let services = services(Token::Forced, "905 Termination taken out of service");
        let id = self.is_registered().then(|| self.open(now, on_root(services)))?;
        self.send_now(now, id)
    }

    /// The address in a ServiceChange parameter, if it is that of an allowed controller.
    pub(super) fn address(&self, item: &Item, allowed: &Controllers) -> Option<SocketAddr> {
        let text = item.text()?;
        let address = read_address(text, self.controller.ip()).filter(|to| allowed.allows(*to));
        if address.is_none() {
            tracing::warn!(named = printable(text), "this H.248 controller is not configured");
        }
        address
    }

    fn accept(&mut self, now: Nanos, address: Option<SocketAddr>) {
        tracing::info!(controller = %self.controller, "registered by H.248");
        (self.registration, self.redirected) = (None, false);
        self.former = Some(self.controller);
        // Over TCP the connection that is open serves.
        if let (Some(address), Transport::Udp) = (address, self.transport) {
            self.controller = address;
        }
        self.timers.clear();
        for (id, request) in &mut self.outstanding {
            (request.due, request.wait, request.give_up_at) = (now, FIRST_WAIT, now + self.give_up);
            self.timers.insert((now, *id));
        }
    }

    fn next(&self) -> SocketAddr {
        let position = |address| self.candidates.iter().position(|known| Some(*known) == address);
        let position = position(Some(self.controller)).or(position(self.former));
        self.candidates[position.map_or(0, |position| (position + 1) % self.candidates.len())]
    }

    fn try_next(&mut self, clock: Clock) {
        let next = self.next();
        let pause = if next == self.candidates[0] { self.pause() } else { Nanos(0) };
        self.register(clock, next, pause, false);
    }

    fn pause(&mut self) -> Nanos {
        Nanos::from_millis(self.random.u64(PAUSE_MS))
    }

    fn register(&mut self, clock: Clock, with: SocketAddr, pause: Nanos, directed: bool) {
        let mut services = match self.former {
            None => services(Token::Restart, "901 Cold Boot"),
            Some(_) if directed => services(Token::HandOff, "903 MGC Directed Change"),
            Some(former) if former == with => services(Token::Disconnected, "900 Service Restored"),
            Some(_) => services(Token::Failover, "909 MGC Impending Failure"),
        };
        services.push(Item::pair(Token::Version, 1));
        services.extend(self.profile.as_deref().map(|name| Item::pair(Token::Profile, name)));
        services.push(Item::new(super::timestamp::timestamp(clock.wall)));
        if let Some(abandoned) = self.registration {
            self.close(abandoned);
        }
        self.controller = with;
        self.registration = Some(self.open(clock.now + pause, on_root(services)));
    }

    fn open(&mut self, due: Nanos, action: Item) -> u32 {
        self.last_transaction = self.last_transaction % u32::MAX + 1;
        let id = self.last_transaction;
        let transaction = Item::pair(Token::Transaction, id).with([action]);
        let give_up_at = due + self.give_up;
        self.outstanding.insert(id, Outstanding { transaction, due, wait: FIRST_WAIT, give_up_at });
        self.timers.insert((due, id));
        id
    }

    fn schedule(&mut self, id: u32, due: Nanos) {
        if let Some(request) = self.outstanding.get_mut(&id) {
            self.timers.remove(&(request.due, id));
            request.due = due;
            self.timers.insert((due, id));
        }
    }

    /// False if no such request is outstanding.
    fn close(&mut self, id: u32) -> bool {
        let request = self.outstanding.remove(&id);
        request.map(|request| self.timers.remove(&(request.due, id))).is_some()
    }
}

pub(super) fn services(method: Token, reason: &str) -> Vec<Item> {
    vec![Item::pair(Token::Method, method), Item::pair(Token::Reason, Word::Quoted(reason.into()))]
}

fn on_root(services: Vec<Item>) -> Item {
    let command =
        Item::pair(Token::ServiceChange, "ROOT").with([Item::new(Token::Services).with(services)]);
    Item::pair(Token::Context, "-").with([command])
}

pub(super) fn log_error(controller: SocketAddr, error: &Item) {
    let text = error.items().first().map(|item| printable(item.name.text()));
    tracing::warn!(%controller, code = error.number(), text, "the H.248 controller reports an error");
}

/// `[ADDRESS]`, `[ADDRESS]:PORT`, or a port at `current`. Domain names are not looked up.
fn read_address(text: &str, current: IpAddr) -> Option<SocketAddr> {
    let (ip, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((ip, "")) => (ip.parse().ok()?, DEFAULT_PORT.into()),
        Some((ip, port)) => (ip.parse().ok()?, decimal(port.strip_prefix(':')?)?),
        None => (current, decimal(text)?),
    };
    Some(SocketAddr::new(ip, u16::try_from(port).ok().filter(|port| *port != 0)?))
}

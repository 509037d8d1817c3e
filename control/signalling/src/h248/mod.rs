//! The H.248 front end (RFC 3525, version 1, text encoding): a context is a call.
//!
//! [`FrontEnd`] has no sockets and no clock. Messages go in by `handle_message`; after that, and
//! when `poll_deadline` has come, `poll_transmit` gives what is to be sent. While it
//! `is_busy`, `resume` goes on with long transactions.

mod association;
mod audit;
mod commands;
mod contexts;
mod counts;
mod data;
mod descriptors;
mod events;
mod fault;
mod jobs;
mod media;
mod names;
mod packages;
mod persistence;
mod properties;
mod request;
mod reservation;
mod settings;
mod targets;
pub mod text;
mod timestamp;
mod topology;
pub mod tpkt;
mod transaction;

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use association::{Association, Clock};
use contexts::Contexts;
use fault::{Code, Fault};
use jobs::{Asker, Job};
use nbgw_engine::Nanos;
use nbgw_model::{Backend, Gateway};
use serde::Deserialize;
pub use settings::{Settings, Table};
use text::{Item, Message, Style, Token};

use crate::budget::MAX_JOBS;
use crate::{Admission, Counts, ReplyCache, text_datagram};

/// Requests in one message.
const MAX_TRANSACTIONS: usize = 64;

/// What both a UDP datagram and a TPKT can hold.
const MAX_SENT_OCTETS: usize = 65_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    #[default]
    Udp,
    Tcp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub transport: Transport,
    pub address: SocketAddr,
}

/// RFC 3525 D.1.1: a transaction is its MId's. It may be repeated from another port, as over a new
/// TCP connection. The address keeps apart controllers that were given one name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Sender {
    address: IpAddr,
    mid_digest: u64,
}

impl Sender {
    fn new(from: Peer, message: &Message) -> Self {
        let mut hasher = DefaultHasher::new();
        message.mid.hash(&mut hasher);
        Self { address: from.address.ip(), mid_digest: hasher.finish() }
    }
}

#[derive(Debug)]
pub struct Transmit {
    pub to: Peer,
    pub message: Vec<u8>,
}

pub struct FrontEnd {
    pub counts: Counts,
    settings: Settings,
    association: Association,
    contexts: Contexts,
    replies: ReplyCache<Sender>,
    jobs: VecDeque<Job>,
    /// The work done in the present slice.
    spent: usize,
    transmits: VecDeque<Transmit>,
}

/// Reads the descriptors that a journal has given the gateway.
#[cfg(fuzzing)]
pub fn adopt(gateway: &Gateway<impl Backend>) {
    Contexts::restore(gateway);
}

fn clock(gateway: &Gateway<impl Backend>) -> Clock {
    Clock { now: gateway.backend().now(), wall: gateway.backend().wall_clock() }
}

impl FrontEnd {
    pub fn new(settings: Settings, gateway: &Gateway<impl Backend>, seed: u64) -> Self {
        let contexts = Contexts::restore(gateway);
        // With contexts, the gateway has only been out of touch. Restart would have them cleared.
        let former = persistence::association(gateway).filter(|_| contexts.next(None).is_some());
        let former = former.map(|association| association.controller);
        Self {
            association: Association::new(&settings, clock(gateway), seed, former),
            settings,
            contexts,
            counts: Counts::default(),
            replies: ReplyCache::new(),
            jobs: VecDeque::new(),
            spent: 0,
            transmits: VecDeque::new(),
        }
    }

    pub fn handle_message(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        from: Peer,
        octets: &[u8],
    ) {
        if !self.settings.allowed.allows(from.address) {
            tracing::warn!(from = %from.address, "H.248 from a stranger is ignored");
            self.counts.figures().strangers += 1;
            return;
        }
        if from.transport == Transport::Udp
            && (gateway.is_own_source(from.address) || !text_datagram::opens_as_text(octets))
        {
            self.counts.figures().strangers += 1;
            return tracing::warn!(from = %from.address, "media at the H.248 port is ignored");
        }
        let now = gateway.backend().now();
        let message = match text::parse(octets) {
            Ok(message) => message,
            Err(error) => {
                let known = !error.requests.is_empty();
                let code = if known { Code::TransactionSyntax } else { Code::MessageSyntax };
                let fault = code.because(error.cause);
                self.counts.count_refusal(&fault.item());
                return self.refuse(now, from, error.style, &error.requests, &fault);
            }
        };
        if let Err((requests, fault)) = check(&message) {
            self.counts.count_refusal(&fault.item());
            return self.refuse(now, from, message.style, &requests, &fault);
        }
        self.spent = 0;
        for item in &message.items {
            match (item.token(), item.number()) {
                (Some(Token::Transaction), Some(id)) => {
                    self.handle_request(gateway, from, &message, id, item);
                }
                (Some(Token::Reply), Some(id)) => {
                    self.association.handle_reply(clock(gateway), item, &self.settings.allowed);
                    if item.items().iter().any(|item| item.is(Token::ImmAckRequired)) {
                        let ack = Item::new(Token::TransactionResponseAck).with([Item::new(id)]);
                        self.send(from, message.style, &ack);
                    }
                }
                (Some(Token::Pending), Some(id)) => self.association.handle_pending(now, id),
                (Some(Token::Error), _) => association::log_error(from.address, item),
                // An acknowledged reply stays in the cache, where it still stops a late duplicate.
                _ => {}
            }
        }
        self.keep(gateway);
    }

    /// The controller that the gateway is registered with, or is trying.
    pub fn controller(&self) -> Peer {
        self.association.controller()
    }

    pub fn is_registered(&self) -> bool {
        self.association.is_registered()
    }

    pub fn handle_disconnection(&mut self, gateway: &Gateway<impl Backend>, peer: Peer) {
        self.association.handle_disconnection(clock(gateway), peer);
    }

    /// Tells the controller that the gateway stops.
    pub fn leave(&mut self, now: Nanos) {
        if let Some(request) = self.association.farewell(now) {
            self.send(self.association.controller(), self.settings.style, &request);
        }
    }

    pub fn poll_deadline(&self) -> Option<Nanos> {
        self.association.poll_deadline().into_iter().chain(self.contexts.poll_deadline()).min()
    }

    pub fn poll_transmit(&mut self, gateway: &Gateway<impl Backend>) -> Option<Transmit> {
        if self.transmits.is_empty() {
            let clock = clock(gateway);
            for action in self.contexts.patrol(gateway) {
                self.association.request(clock.now, action);
            }
            let request = self.association.poll_request(clock)?;
            self.send(self.association.controller(), self.settings.style, &request);
        }
        self.transmits.pop_front()
    }

    fn handle_request(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        from: Peer,
        within: &Message,
        id: u32,
        request: &Item,
    ) {
        let (now, style, sender) =
            (gateway.backend().now(), within.style, Sender::new(from, within));
        let admitted = self.settings.allowed.admit(now, from.address) == Admission::Admitted;
        let text = request.write(Style::Compact);
        if let Some(reply) = self.replies.get(now, sender, id, text.as_bytes()) {
            self.counts.figures().repeats += 1;
            return self.transmits.push_back(Transmit { to: from, message: reply.into() });
        }
        let is_this = |job: &&mut Job| job.asker.sender == sender && job.asker.text == text;
        if let Some(job) = self.jobs.iter_mut().find(is_this) {
            // RFC 3525 D.1.4. It may have come over a new connection.
            (job.asker.peer, job.asker.has_waited) = (from, true);
            self.counts.figures().repeats += 1;
            let body = text::Body::Items(Vec::new());
            return self.send(from, style, &Item { body, ..Item::pair(Token::Pending, id) });
        }
        // Neither refusal is cached: the same request may succeed when it is repeated.
        if !admitted || self.jobs.len() >= MAX_JOBS {
            let fault = Code::Congestion.because("requests come too fast");
            self.counts.count_refusal(&fault.item());
            return self.send(from, style, &refusal(id, &fault));
        }
        if !self.association.was_accepted() {
            let fault = Code::NotRegistered.because("the ServiceChange is not yet answered");
            self.counts.count_refusal(&fault.item());
            return self.send(from, style, &refusal(id, &fault));
        }
        self.start(
            gateway,
            Asker { peer: from, sender, id, style, text, has_waited: false },
            request,
        );
    }

    /// Answers each of `requests` with `fault`, or if none is known, the message as a whole.
    fn refuse(&mut self, now: Nanos, to: Peer, style: Style, requests: &[u32], fault: &Fault) {
        if self.settings.allowed.admit(now, to.address) != Admission::Admitted {
            return;
        }
        tracing::warn!(from = %to.address, cause = fault.text, "an H.248 message is refused");
        if requests.is_empty() {
            self.send(to, style, &fault.item());
        }
        for id in requests.iter().take(MAX_TRANSACTIONS) {
            self.send(to, style, &refusal(*id, fault));
        }
    }

    fn send(&mut self, to: Peer, style: Style, item: &Item) {
        self.transmits.push_back(Transmit { to, message: self.message(style, item) });
    }

    fn message(&self, style: Style, item: &Item) -> Vec<u8> {
        (text::header(style, &self.settings.mid) + &item.write(style)).into_bytes()
    }
}

fn refusal(id: u32, fault: &Fault) -> Item {
    Item::pair(Token::Reply, id).with([fault.item()])
}

/// What is wrong with a message as a whole, and the requests to say so to.
fn check(message: &Message) -> Result<(), (Vec<u32>, Fault)> {
    let requests = message.items.iter().filter(|item| item.is(Token::Transaction));
    let requests: Vec<u32> = requests.filter_map(Item::number).collect();
    let is_transaction = |item: &Item| match item.token() {
        Some(Token::Transaction | Token::Reply | Token::Pending) => item.number().is_some(),
        token => token == Some(Token::TransactionResponseAck),
    };
    // An error is never answered, lest two ends exchange errors for ever.
    if matches!(&message.items[..], [item] if item.is(Token::Error)) {
        Ok(())
    } else if message.version != 1 {
        Err((requests, Code::Version.because("only version 1 is supported")))
    } else if !message.items.iter().all(is_transaction) {
        Err((requests, Code::TransactionSyntax.because("expected a transaction and its id")))
    } else if requests.len() > MAX_TRANSACTIONS {
        let text = format!("a message holds at most {MAX_TRANSACTIONS} requests");
        Err((Vec::new(), Code::TooManyTransactions.because(text)))
    } else {
        Ok(())
    }
}

//! MGCP (RFC 3435), in the dialect of Osmocom's call agents.
//!
//! The front end keeps nothing about calls. An endpoint in use is a call of the model, and a
//! connection is a termination that it owns, so a call may also end by the API or by a timeout.

mod audit;
mod commands;
mod endpoint;
mod framing;
mod label;
mod media;
mod message;
mod name;
mod reply;
mod restart;
mod settings;

use std::net::SocketAddr;

use nbgw_model::{Backend, Gateway};

use self::message::{Command, Head, Verb};
use self::reply::{Code, Outcome, Reply};
pub use self::settings::{Settings, Table};
use crate::{Admission, Counts, ReplyCache, text_datagram};

/// RFC 3435 3.5.4 asks for at least 4,000.
pub const MAX_DATAGRAM_OCTETS: usize = 8192;
const MAX_PIGGYBACKED: usize = 32;

pub struct Server {
    pub counts: Counts,
    settings: Settings,
    replies: ReplyCache<SocketAddr>,
    restart: Option<restart::Announcement>,
    last_bridge: u32,
    last_connection: u32,
}

impl Server {
    /// `seed` decides where connection ids and our own transaction ids start.
    pub fn new(settings: Settings, gateway: &Gateway<impl Backend>, seed: u32) -> Self {
        Self {
            restart: restart::Announcement::new(&settings, gateway, seed),
            settings,
            replies: ReplyCache::new(),
            counts: Counts::default(),
            last_bridge: 0,
            last_connection: seed,
        }
    }

    /// Carries out the commands in a datagram, and gives `send` each reply for `from`.
    pub fn handle_datagram(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        from: SocketAddr,
        datagram: &[u8],
        mut send: impl FnMut(Vec<u8>),
    ) {
        if !self.settings.controllers.allows(from) {
            self.counts.figures().strangers += 1;
            tracing::warn!(%from, "MGCP from an address that is not in `controllers` was ignored");
            return;
        }
        if gateway.is_own_source(from) || !text_datagram::opens_as_text(datagram) {
            self.counts.figures().strangers += 1;
            return tracing::warn!(%from, "media at the MGCP port was ignored");
        }
        let text = String::from_utf8_lossy(datagram);
        let messages: Vec<&str> = message::split(&text).take(MAX_PIGGYBACKED + 1).collect();
        let oversized = datagram.len() > MAX_DATAGRAM_OCTETS || messages.len() > MAX_PIGGYBACKED;
        let flaw = if oversized {
            Some(format!(
                "a datagram has at most {MAX_DATAGRAM_OCTETS} octets and {MAX_PIGGYBACKED} messages"
            ))
        } else {
            (!text_datagram::is_text(datagram)).then(|| "the datagram is not text".into())
        };
        let flaw = flaw.as_deref();
        for message in messages.into_iter().take(if flaw.is_some() { 1 } else { MAX_PIGGYBACKED }) {
            match Head::parse(message) {
                Head::Response { code, transaction } => self.handle_response(code, transaction),
                Head::Command { verb, transaction } => {
                    self.announcement_before(from, verb).into_iter().for_each(&mut send);
                    let request = Request { from, verb, transaction, message, flaw };
                    send(self.handle_request(gateway, &request));
                }
            }
        }
    }

    fn handle_request(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        request: &Request<'_>,
    ) -> Vec<u8> {
        let &Request { from, verb, transaction, message, flaw } = request;
        let (now, id) = (gateway.backend().now(), transaction.unwrap_or_default());
        // Before the rate limit, which must not disown a command that was carried out.
        if let Some(reply) = self.replies.get(now, from, id, message.as_bytes()) {
            self.counts.figures().repeats += 1;
            return reply.to_vec();
        }
        let admitted = self.settings.controllers.admit(now, from) == Admission::Admitted;
        let mut is_reset = false;
        let (Ok(reply) | Err(reply)) = if !admitted {
            Code::OVERLOAD.refuse("over max_requests_per_second")
        } else if let Some(flaw) = flaw {
            Code::PROTOCOL_ERROR.refuse(flaw)
        } else if transaction.is_none() {
            Code::PROTOCOL_ERROR.refuse("no transaction id of 1 to 9 digits follows the verb")
        } else {
            Command::parse(verb, message).and_then(|command| {
                self.execute(gateway, &command).inspect(|_| is_reset = command.is_reset())
            })
        };
        self.counts.count(verb.name(), reply.code.0.into());
        reply.log(from, verb, id);
        let octets = reply.emit(id);
        if is_reset {
            // An agent that has restarted sends this and its next commands word for word again.
            self.replies.forget(from);
        } else if admitted && flaw.is_none() && verb.changes_calls() {
            self.replies.insert(now, from, id, message.as_bytes(), &octets);
        }
        octets
    }

    fn execute(&mut self, gateway: &mut Gateway<impl Backend>, command: &Command<'_>) -> Outcome {
        let target = self.target(gateway, command.endpoint)?;
        command.check_parameters()?;
        match command.verb {
            Verb::Crcx => self.create_connection(gateway, command, target),
            Verb::Mdcx => self.modify_connection(gateway, command, target),
            Verb::Dlcx | Verb::Rsip => self.delete_connections(gateway, command, target),
            Verb::Auep => audit::endpoint(gateway, command, target),
            Verb::Aucx => self.audit_connection(gateway, command, target),
            // As in osmo-mgw: an MSC that asks for a tone must not lose its call for that.
            Verb::Rqnt => Ok(Reply::ok()),
            Verb::Other => unreachable!("refused when it was parsed"),
        }
    }
}

struct Request<'a> {
    from: SocketAddr,
    verb: Verb,
    transaction: Option<u32>,
    message: &'a str,
    /// What is wrong with its datagram as a whole.
    flaw: Option<&'a str>,
}

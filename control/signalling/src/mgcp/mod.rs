//! MGCP (RFC 3435), in the dialect of Osmocom's call agents.
//!
//! The front end keeps nothing about calls. An endpoint in use is a call of the model, and a
//! connection is a termination that it owns, so a call may also end by the API or by a timeout.

mod audit;
mod commands;
mod endpoint;
mod jobs;
mod label;
mod media;
mod message;
mod name;
mod reply;
mod restart;
mod settings;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::task::{Poll, ready};

use nbgw_model::{Backend, Gateway};

use self::jobs::{Job, Progress};
use self::message::{Command, Head, Verb};
use self::name::Target;
use self::reply::{Code, Outcome, Reply};
pub use self::settings::{Settings, Table};
use crate::budget::MAX_JOBS;
use crate::{Admission, Counts, ReplyCache, text_datagram};

/// RFC 3435 3.5.4 asks for at least 4,000.
pub const MAX_DATAGRAM_OCTETS: usize = 8192;
const MAX_PIGGYBACKED: usize = 32;

pub struct Server {
    pub counts: Counts,
    settings: Settings,
    replies: ReplyCache<SocketAddr>,
    restart: Option<restart::Announcement>,
    jobs: VecDeque<Job>,
    /// The work that long commands have done in the present slice.
    spent: usize,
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
            jobs: VecDeque::new(),
            spent: 0,
            last_bridge: 0,
            last_connection: seed,
        }
    }

    /// Carries out the commands in a datagram, and gives `send` each reply for `from`. That to
    /// a long command comes later, from [`Self::resume`].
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
        self.spent = 0;
        for message in messages.into_iter().take(if flaw.is_some() { 1 } else { MAX_PIGGYBACKED }) {
            match Head::parse(message) {
                Head::Response { code, transaction } => self.handle_response(code, transaction),
                Head::Command { verb, transaction } => {
                    self.announcement_before(from, verb).into_iter().for_each(&mut send);
                    let request = Request { from, verb, transaction, message, flaw };
                    self.handle_request(gateway, &request).into_iter().for_each(&mut send);
                }
            }
        }
    }

    /// Does a slice of a long command, and gives its reply if that was the last.
    pub fn resume(&mut self, gateway: &mut Gateway<impl Backend>) -> Option<(SocketAddr, Vec<u8>)> {
        let Job { from, verb, transaction, message, progress } = self.jobs.pop_front()?;
        let request =
            Request { from, verb, transaction: Some(transaction), message: &message, flaw: None };
        self.spent = 0;
        Some((from, self.carry_out(gateway, &request, Some(progress))?))
    }

    fn handle_request(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        request: &Request<'_>,
    ) -> Option<Vec<u8>> {
        let &Request { from, transaction, message, flaw, .. } = request;
        let (now, id) = (gateway.backend().now(), transaction.unwrap_or_default());
        // Before the rate limit, which must not disown a command that was carried out.
        let former = self.replies.get(now, from, id, message.as_bytes());
        if former.is_some()
            || self.jobs.iter().any(|job| job.from == from && *job.message == *message)
        {
            self.counts.figures().repeats += 1;
            return former.map(<[u8]>::to_vec);
        }
        let refusal = if self.settings.controllers.admit(now, from) != Admission::Admitted {
            Code::OVERLOAD.because("over max_requests_per_second")
        } else if self.jobs.len() == MAX_JOBS {
            Code::OVERLOAD.because("too many commands with wildcards are under way")
        } else if let Some(flaw) = flaw {
            Code::PROTOCOL_ERROR.because(flaw)
        } else if transaction.is_none() {
            Code::PROTOCOL_ERROR.because("no transaction id of 1 to 9 digits follows the verb")
        } else {
            return self.carry_out(gateway, request, None);
        };
        Some(self.emit(request, &refusal))
    }

    /// `None` if it is to be resumed. It has `progress` if it has been here before.
    fn carry_out(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        request: &Request<'_>,
        progress: Option<Progress>,
    ) -> Option<Vec<u8>> {
        let &Request { from, verb, transaction, message, .. } = request;
        let (id, is_new) = (transaction.unwrap_or_default(), progress.is_none());
        let (mut progress, command) = (progress.unwrap_or_default(), Command::parse(verb, message));
        let is_reset = command.as_ref().is_ok_and(Command::is_reset);
        let outcome = match command {
            Ok(command) => self.execute(gateway, &command, &mut progress),
            Err(refusal) => Poll::Ready(Err(refusal)),
        };
        let is_reset = is_reset && !matches!(outcome, Poll::Ready(Err(_)));
        if is_reset && is_new {
            // An agent that has restarted sends this and its next commands word for word again.
            self.replies.forget(from);
        }
        let Poll::Ready(Ok(reply) | Err(reply)) = outcome else {
            self.jobs.push_back(Job {
                from,
                verb,
                transaction: id,
                message: message.into(),
                progress,
            });
            return None;
        };
        let octets = self.emit(request, &reply);
        if verb.changes_calls() && !is_reset {
            self.replies.insert(gateway.backend().now(), from, id, message.as_bytes(), &octets);
        }
        Some(octets)
    }

    fn emit(&self, request: &Request<'_>, reply: &Reply) -> Vec<u8> {
        let id = request.transaction.unwrap_or_default();
        self.counts.count(request.verb.name(), reply.code.0.into());
        reply.log(request.from, request.verb, id);
        reply.emit(id)
    }

    fn execute(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        command: &Command<'_>,
        progress: &mut Progress,
    ) -> Poll<Outcome> {
        let target = self.target(gateway, command.endpoint)?;
        command.check_parameters()?;
        if let Target::One(name) = &target {
            self.sweep_ahead(gateway, name);
        }
        Poll::Ready(match (command.verb, &target) {
            (Verb::Crcx, Target::AllOf(group) | Target::AnyOf(group)) => {
                let name = ready!(self.free_endpoint(gateway, group, progress));
                self.create_connection(gateway, command, name, true)
            }
            (Verb::Crcx, _) => self.create_connection(gateway, command, target.one(), false),
            (Verb::Mdcx, _) => self.modify_connection(gateway, command, target),
            (Verb::Dlcx | Verb::Rsip, Target::AllOf(group)) if command.parameter("I").is_none() => {
                ready!(self.delete_all(gateway, command, group, progress))
            }
            (Verb::Dlcx | Verb::Rsip, _) => self.delete_connections(gateway, command, target),
            (Verb::Auep, _) => audit::endpoint(gateway, command, target),
            (Verb::Aucx, _) => self.audit_connection(gateway, command, target),
            // As in osmo-mgw: an MSC that asks for a tone must not lose its call for that.
            (Verb::Rqnt, _) => Ok(Reply::ok()),
            (Verb::Other, _) => unreachable!("refused when it was parsed"),
        })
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

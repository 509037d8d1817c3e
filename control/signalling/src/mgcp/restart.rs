//! The one command that the gateway sends: RSIP, when it starts with no calls (RFC 3435 2.3.12).

use std::net::SocketAddr;

use nbgw_engine::Nanos;
use nbgw_model::{Backend, Gateway};

use super::message::Verb;
use super::name::Group;
use super::reply::Code;
use super::{Server, Settings};

/// The waits between repeats double, as RFC 3435 3.5.3 has them, until T-MAX is used up.
const FIRST_WAIT: Nanos = Nanos::from_millis(200);
const LONGEST_WAIT: Nanos = Nanos::from_millis(4000);
const T_MAX: Nanos = Nanos::from_millis(20_000);

const HIGHEST_TRANSACTION: u32 = 999_999_999;

pub(super) struct Announcement {
    agent: SocketAddr,
    transaction: u32,
    due: Nanos,
    wait: Nanos,
    give_up: Nanos,
}

impl Announcement {
    pub(super) fn new(
        settings: &Settings,
        gateway: &Gateway<impl Backend>,
        seed: u32,
    ) -> Option<Self> {
        let agent = settings.call_agent.filter(|_| Group::All.in_use(gateway).next().is_none())?;
        let (now, transaction) = (gateway.backend().now(), seed % HIGHEST_TRANSACTION + 1);
        Some(Self { agent, transaction, due: now, wait: FIRST_WAIT, give_up: now + T_MAX })
    }
}

impl Server {
    /// When [`Self::poll_transmit`] next has something to do.
    pub fn poll_deadline(&self) -> Option<Nanos> {
        self.restart.as_ref().map(|restart| restart.due)
    }

    pub fn poll_transmit(&mut self, now: Nanos) -> Option<(SocketAddr, Vec<u8>)> {
        let restart = self.restart.as_mut().filter(|restart| restart.due <= now)?;
        let Announcement { agent, transaction, .. } = *restart;
        if now > restart.give_up {
            tracing::warn!(%agent, "the call agent did not answer RSIP");
            self.restart = None;
            return None;
        }
        restart.due = now + restart.wait;
        restart.wait = LONGEST_WAIT.min(restart.wait + restart.wait);
        Some((agent, self.announcement(transaction)))
    }

    /// RFC 3435 4.4.6: the agent sees RSIP before any reply but an audit's. If it came after, it
    /// would disown the connections that were made meanwhile. Osmocom's client reads one message a
    /// datagram, so it is not piggybacked.
    pub(super) fn announcement_before(&self, from: SocketAddr, verb: Verb) -> Option<Vec<u8>> {
        let restart = self.restart.as_ref().filter(|_| !matches!(verb, Verb::Auep | Verb::Aucx))?;
        let is_agent = restart.agent.ip().to_canonical() == from.ip().to_canonical();
        is_agent.then(|| self.announcement(restart.transaction))
    }

    fn announcement(&self, transaction: u32) -> Vec<u8> {
        let domain = self.settings.domain.as_deref().unwrap_or(super::settings::DEFAULT_DOMAIN);
        format!("RSIP {transaction} *@{domain} MGCP 1.0\r\nRM: restart\r\n").into()
    }

    pub(super) fn handle_response(&mut self, code: Code, transaction: Option<u32>) {
        let restart = self.restart.as_mut().filter(|it| Some(it.transaction) == transaction);
        match (restart, code.0) {
            // An acknowledgement or a provisional response is not the answer.
            (None, _) | (_, ..200) => {}
            // RFC 3435 4.4.6: after a transient error it starts again, as a new transaction.
            (Some(restart), 400..500) => {
                restart.transaction = restart.transaction % HIGHEST_TRANSACTION + 1;
            }
            (_, 200..300) => self.restart = None,
            (Some(&mut Announcement { agent, .. }), code) => {
                tracing::warn!(%agent, code, "the call agent refused RSIP");
                self.restart = None;
            }
        }
    }
}

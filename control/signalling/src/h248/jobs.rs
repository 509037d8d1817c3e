//! Transactions that wait for their turn, or for their next slice.
//!
//! RFC 3525 9.1 gives no order to the transactions of a controller that does not wait for replies.
//! Still, they start in the order that they came in, and only one with a wildcard is overtaken.

use std::task::Poll;

use nbgw_model::{Backend, Gateway};

use super::events::Report;
use super::text::{Item, Style, Token};
use super::transaction::{Suspended, Transaction};
use super::{FrontEnd, MAX_SENT_OCTETS, Peer, Sender, Transmit};
use crate::budget::{CHANGE, SLICE};

/// Whom a transaction's reply is for.
pub(super) struct Asker {
    pub peer: Peer,
    pub sender: Sender,
    pub id: u32,
    pub style: Style,
    /// The request, by which a repeat is known.
    pub text: String,
    /// Whether it has been sent a Pending.
    pub has_waited: bool,
}

pub(super) struct Job {
    pub asker: Asker,
    request: Item,
    /// `None` until it has started.
    state: Option<Suspended>,
}

impl FrontEnd {
    /// Whether [`Self::resume`] has something to do.
    pub fn is_busy(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// Whether any transaction has yet to start. No further message is due until none has.
    pub fn is_behind(&self) -> bool {
        self.jobs.iter().any(|job| job.state.is_none())
    }

    /// Does a slice of the work that is left.
    pub fn resume(&mut self, gateway: &mut Gateway<impl Backend>) {
        self.spent = 0;
        while self.has_time()
            && let Some(Job { asker, request, state }) = self.jobs.pop_front()
        {
            if let Some((asker, state)) = self.run(gateway, asker, &request, state) {
                self.jobs.push_back(Job { asker, request, state: Some(state) });
            }
        }
        self.keep(gateway);
    }

    pub(super) fn start(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        asker: Asker,
        request: &Item,
    ) {
        let (asker, state) = if self.has_time() && !self.is_behind() {
            let Some((asker, state)) = self.run(gateway, asker, request, None) else { return };
            (asker, Some(state))
        } else {
            (asker, None)
        };
        self.jobs.push_back(Job { asker, request: request.clone(), state });
    }

    /// The transaction that is started last may take a whole slice of its own.
    fn has_time(&self) -> bool {
        self.spent < SLICE / 2
    }

    /// Gives the transaction back unless it has been answered.
    fn run(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        asker: Asker,
        request: &Item,
        state: Option<Suspended>,
    ) -> Option<(Asker, Suspended)> {
        let Self { settings, association, contexts, .. } = self;
        let state = state.unwrap_or_default();
        let mut transaction =
            Transaction::new(gateway, settings, association, contexts, asker.style, state);
        let outcome = transaction.run(request);
        self.spent += transaction.spent.max(CHANGE);
        let Poll::Ready(actions) = outcome else { return Some((asker, transaction.suspend())) };
        let reports = transaction.reports;
        self.answer(gateway, &asker, actions, reports);
        None
    }

    fn answer(
        &mut self,
        gateway: &Gateway<impl Backend>,
        asker: &Asker,
        actions: Vec<Item>,
        reports: Vec<Report>,
    ) {
        let (now, &Asker { peer, sender, id, style, ref text, has_waited }) =
            (gateway.backend().now(), asker);
        // RFC 3525 D.1.4.
        let demand = has_waited.then(|| Item::new(Token::ImmAckRequired));
        let reply = Item::pair(Token::Reply, id).with(demand.into_iter().chain(actions));
        self.counts.count_reply(&reply);
        let mut message = self.message(style, &reply);
        self.replies.insert(now, sender, id, text.as_bytes(), &message);
        for report in reports {
            let id = self.association.request(now, report.action);
            let rides = report.with_reply && message.len() + 2000 < MAX_SENT_OCTETS;
            let request = id.filter(|_| rides).and_then(|id| self.association.send_now(now, id));
            message.extend(request.iter().flat_map(|request| request.write(style).into_bytes()));
        }
        self.transmits.push_back(Transmit { to: peer, message });
    }
}

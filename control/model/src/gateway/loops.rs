//! Refuses a change after which a packet could circle within the gateway.
//!
//! Calls may be joined in series through the gateway's own ports, so what counts is a cycle. A loop
//! that passes through a peer or another address cannot be seen here, and is left to `floods`.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use nbgw_engine::{BearerId, TerminationId};
use nbgw_wire::ids::Port;

use super::plan::Plan;
use super::{Backend, Gateway, Termination};
use crate::{Error, Result};

/// This bounds the search. Every loop of more is refused for its length.
const MAX_REACHED: usize = 256;

/// A bearer, as far as it matters here.
#[derive(Clone)]
struct Node {
    peer: Option<IpAddr>,
    /// For each bearer that sends on what this one receives: its own address, and its peer's.
    exits: Vec<(IpAddr, SocketAddr)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    OnPath,
    Done,
}

enum Trouble {
    Loop,
    TooLong,
}

struct Search<'a, B> {
    gateway: &'a Gateway<B>,
    /// The call as it is to be. `None` is a bearer that leaves.
    planned: HashMap<BearerId, Option<Node>>,
    marks: HashMap<BearerId, Mark>,
}

impl<B: Backend> Gateway<B> {
    /// `old` are the terminations that `plan` replaces.
    pub(super) fn check_loops(&self, old: &[&Termination], plan: &Plan) -> Result<()> {
        let names_us = |remote| self.bearer_at(remote).is_some();
        let Some(culprit) = plan.drafts.iter().rfind(|it| it.request.remote.is_some_and(names_us))
        else {
            return Ok(());
        };
        let old = || old.iter().filter_map(|termination| Some(termination.bearer()?.id));
        let new = self.planned_nodes(plan);
        let starts: Vec<BearerId> = new.iter().map(|(id, _)| *id).collect();
        let planned =
            old().map(|id| (id, None)).chain(new.into_iter().map(|(id, n)| (id, Some(n))));
        let Err(trouble) = self.search(planned.collect(), starts) else { return Ok(()) };
        // Whoever takes a loop apart, as one from an older journal, must not be refused.
        if matches!(self.search(HashMap::new(), old().collect()), Err(Trouble::Loop)) {
            return Ok(());
        }
        let cause = match trouble {
            Trouble::Loop => "media would circle for ever between the gateway's own ports".into(),
            Trouble::TooLong => format!("media would pass over {MAX_REACHED} of our own ports"),
        };
        let remote = culprit.request.remote.map(tracing::field::display);
        tracing::warn!(remote, cause, "a loop is refused");
        let error = Error::invalid("remote", cause, "give the address of a peer");
        Err(error.at_item("terminations", culprit.entry))
    }

    fn search(
        &self,
        planned: HashMap<BearerId, Option<Node>>,
        starts: Vec<BearerId>,
    ) -> std::result::Result<(), Trouble> {
        let mut search = Search { gateway: self, planned, marks: HashMap::new() };
        starts.into_iter().try_for_each(|id| search.visit(id, None))
    }

    /// A bearer that has no port yet is given the one that it will be allocated.
    fn planned_nodes(&self, plan: &Plan) -> Vec<(BearerId, Node)> {
        let place = |at: usize| {
            let draft = &plan.drafts[at];
            Some((draft.bearer()?.network, draft.request.local_port.map(Port)))
        };
        let mut taken: Vec<_> = (0..plan.drafts.len()).filter_map(place).collect();
        let exit =
            |to: usize| Some((self.network(place(to)?.0).address, plan.drafts[to].request.remote?));
        let node = |from: usize| {
            let (network, port) = place(from)?;
            let mut unused = self.pools[usize::from(network.0)].in_order();
            let port = port.or_else(|| unused.find(|it| !taken.contains(&(network, Some(*it)))))?;
            taken.push((network, Some(port)));
            let peer = plan.drafts[from].request.remote.map(|remote| remote.ip());
            let exits = plan.sinks(from).filter_map(exit).collect();
            Some((self.backend.directory().bearer(network, port)?, Node { peer, exits }))
        };
        (0..plan.drafts.len()).filter_map(node).collect()
    }
}

impl<B: Backend> Search<'_, B> {
    /// Follows a packet that arrives at `id`, from `sender` if that is one of our own addresses.
    fn visit(&mut self, id: BearerId, sender: Option<IpAddr>) -> std::result::Result<(), Trouble> {
        let Some(node) = self.planned.get(&id).cloned().unwrap_or_else(|| self.present(id)) else {
            return Ok(());
        };
        if node.peer.zip(sender).is_some_and(|(peer, sender)| peer != sender) {
            return Ok(());
        }
        match self.marks.get(&id) {
            Some(Mark::OnPath) => return Err(Trouble::Loop),
            Some(Mark::Done) => return Ok(()),
            None if self.marks.len() == MAX_REACHED => return Err(Trouble::TooLong),
            None => self.marks.insert(id, Mark::OnPath),
        };
        for (from, to) in node.exits {
            if let Some(next) = self.gateway.bearer_at(to).filter(|_| Port(to.port()).is_rtp()) {
                self.visit(next, Some(from))?;
            }
        }
        self.marks.insert(id, Mark::Done);
        Ok(())
    }

    fn present(&self, id: BearerId) -> Option<Node> {
        let (call, from) = self.gateway.locate(TerminationId::Bearer(id)).ok()?;
        let call = &self.gateway.calls[&call];
        let exit = |(to, sink): (usize, &Termination)| {
            // One that is planned, while this one is not, is moving to another call.
            let bearer = sink.bearer().filter(|bearer| !self.planned.contains_key(&bearer.id))?;
            Some((bearer.local().ip(), sink.request.remote.filter(|_| call.feeds(from, to))?))
        };
        Some(Node {
            peer: call.terminations[from].request.remote.map(|remote| remote.ip()),
            exits: call.terminations.iter().enumerate().filter_map(exit).collect(),
        })
    }
}

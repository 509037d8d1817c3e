//! An endpoint and its connections, read from a call, edited, and written back in one step.

use nbgw_model::{
    Backend, Call, CallId, CallRequest, Direction, Ending, Flow, Gateway, Link, Owner, Protocol,
    Result, Termination, TerminationRequest, TerminationType,
};

use super::label::{Label, Mode};
use super::name::{Name, hexadecimal};
use super::reply::{Code, Outcome};
use crate::sdp::{Description, Encoding, Format, Side};

pub(super) struct Endpoint {
    pub name: Name,
    call: Option<CallId>,
    pub connections: Vec<Connection>,
    /// The position of the timeslot in the call.
    timeslot: Option<usize>,
    /// What is to change, for each position in the call.
    changes: Vec<TerminationRequest>,
}

pub(super) struct Connection {
    position: usize,
    pub label: Label,
    /// What it carried when it was read.
    pub encoding: Option<Encoding>,
}

impl Connection {
    fn of(position: usize, termination: &Termination) -> Option<Self> {
        let encoding = Format::of_keys(termination.request(), Side::Local).swap_remove(0).encoding;
        Some(Self { position, label: Label::of(termination)?, encoding })
    }
}

fn is_own_timeslot(termination: &Termination) -> bool {
    termination.request().kind == Some(TerminationType::Tdm)
        && termination.owner() == Some(Protocol::Mgcp)
}

impl Endpoint {
    pub(super) fn read(gateway: &Gateway<impl Backend>, name: Name) -> Self {
        let call = name.holder(gateway).and_then(|id| Some((id, gateway.call(id).ok()?)));
        // A timeslot that another front end has is not ours to change.
        let call = call.filter(|(_, call)| Name::of_call(call).as_ref() == Some(&name));
        let terminations = call.map_or(&[][..], |(_, call)| call.terminations());
        let numbered = terminations.iter().enumerate();
        Self {
            call: call.map(|(id, _)| id),
            connections: numbered.filter_map(|(at, one)| Connection::of(at, one)).collect(),
            timeslot: terminations.iter().position(is_own_timeslot),
            changes: vec![TerminationRequest::default(); terminations.len()],
            name,
        }
    }

    /// The index of the connection that parameter `I` names.
    pub(super) fn find(&self, id: Option<&str>) -> Outcome<usize> {
        let Some(id) = id else { return Code::INCORRECT_CONNECTION_ID.refuse("I: is missing") };
        let number = hexadecimal(id);
        self.connections.iter().position(|c| Some(c.label.connection_id) == number).ok_or_else(
            || {
                Code::INCORRECT_CONNECTION_ID
                    .because(format!("{} has no connection {id}", self.name))
            },
        )
    }

    /// Whether the connections, if there are any, belong to the call that the agent names so.
    pub(super) fn is_in_call(&self, call_id: &str) -> bool {
        let belongs =
            |label: &Label| label.ignores_call_id || label.call_id.eq_ignore_ascii_case(call_id);
        self.connections.is_empty() || self.connections.iter().any(|c| belongs(&c.label))
    }

    /// The termination of a connection that exists in the model.
    pub(super) fn termination<'a>(
        &self,
        gateway: &'a Gateway<impl Backend>,
        index: usize,
    ) -> &'a Termination {
        &self.model(gateway).terminations()[self.connections[index].position]
    }

    pub(super) fn description(
        &self,
        gateway: &Gateway<impl Backend>,
        index: usize,
        side: Side,
    ) -> Option<Description> {
        Description::of_termination(self.model(gateway), self.connections[index].position, side)
    }

    fn model<'a>(&self, gateway: &'a Gateway<impl Backend>) -> &'a Call {
        self.call.and_then(|id| gateway.call(id).ok()).expect("the call was just read")
    }

    /// What all connections but the one at `except` carry.
    pub(super) fn encodings(&self, except: Option<usize>) -> Vec<Encoding> {
        let others = self.connections.iter().enumerate().filter(|(at, _)| Some(*at) != except);
        others.filter_map(|(_, connection)| connection.encoding.clone()).collect()
    }

    /// Brings the timeslot into the call, if the endpoint is one that is not in use.
    pub(super) fn seize(&mut self, law: &Encoding) {
        if let (Name::Timeslot(circuit, timeslot), None) = (&self.name, self.timeslot) {
            self.timeslot = Some(self.changes.len());
            self.changes.push(TerminationRequest {
                kind: Some(TerminationType::Tdm),
                circuit: Some(circuit.clone()),
                timeslot: Some(timeslot.get().into()),
                owner: Owner::new(Protocol::Mgcp, ""),
                codec: Some(law.name.as_str().into()),
                ..Default::default()
            });
        }
    }

    pub(super) fn add(&mut self, label: Label, keys: TerminationRequest) {
        self.connections.push(Connection { position: self.changes.len(), label, encoding: None });
        self.changes.push(keys);
    }

    pub(super) fn modify(&mut self, index: usize, label: Label, keys: TerminationRequest) {
        let connection = &mut self.connections[index];
        (connection.label, self.changes[connection.position]) = (label, keys);
    }

    pub(super) fn remove(&mut self, index: usize) {
        self.changes[self.connections.remove(index).position].remove = true;
    }

    pub(super) fn clear(&mut self) {
        while !self.connections.is_empty() {
            self.remove(0);
        }
    }

    /// Makes the call what the edits say, or leaves it as it was.
    pub(super) fn write(mut self, gateway: &mut Gateway<impl Backend>) -> Result<()> {
        if self.connections.is_empty() {
            return self.call.map_or(Ok(()), |call| gateway.end_call(call, Ending::Dlcx).map(drop));
        }
        self.set_modes();
        let request = CallRequest {
            name: self.call.is_none().then(|| self.name.call_name()).flatten(),
            topology: self.links(),
            // An agent changes a bridge's codec one connection at a time.
            isolate_incompatible: self.timeslot.is_none(),
            terminations: self.changes,
            ..Default::default()
        };
        match self.call {
            Some(call) => gateway.change_call(call, &request).map(drop),
            None => gateway.create_call(&request).map(drop),
        }
    }

    fn set_modes(&mut self) {
        // `X-Osmo-IGN` holds for the endpoint, and outlives the connection that brought it.
        let ignores_call_id = self.connections.iter().any(|c| c.label.ignores_call_id);
        for Connection { position, label, .. } in &mut self.connections {
            label.ignores_call_id = ignores_call_id;
            let keys = &mut self.changes[*position];
            keys.direction = Some(label.mode.direction(self.timeslot.is_some()));
            keys.owner = Owner::new(Protocol::Mgcp, label.to_string());
        }
        if let Some(position) = self.timeslot {
            let looped = self.connections.iter().any(|c| c.label.mode == Mode::Loopback);
            self.changes[position].direction =
                Some(if looped { Direction::Loopback } else { Direction::SendRecv });
        }
    }

    /// RFC 3435 2.3.1: connections on a timeslot hear one another only in conference mode.
    fn links(&self) -> Vec<Link> {
        let mut links = Vec::new();
        for (index, a) in self.connections.iter().enumerate() {
            for b in &self.connections[..index] {
                let confer = a.label.mode.is_conference() && b.label.mode.is_conference();
                let joined = confer || self.timeslot.is_none();
                let flow = if joined { Flow::Bothway } else { Flow::Isolate };
                links.push(Link { from: a.position, to: b.position, flow });
            }
        }
        links
    }
}

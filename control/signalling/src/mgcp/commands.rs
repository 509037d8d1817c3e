//! The commands that change connections (RFC 3435 2.3.5 to 2.3.9).

use nbgw_model::{Backend, Gateway, Termination, TerminationRequest};

use super::endpoint::Endpoint;
use super::label::{Label, Mode};
use super::media::Wishes;
use super::message::Command;
use super::name::{Name, Target};
use super::reply::{Code, Outcome, Reply};
use super::settings::Network;
use super::{Server, audit};
use crate::sdp::{Encoding, Side};

/// RFC 3435 3.2.2.2.
const MAX_CALL_ID_OCTETS: usize = 32;

impl Server {
    pub(super) fn create_connection(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        command: &Command<'_>,
        name: Outcome<Name>,
        is_our_choice: bool,
    ) -> Outcome {
        let label = self.new_label(command)?;
        let wishes = Wishes::read(command)?;
        let mut reply = Reply::ok();
        let name = name?;
        if is_our_choice {
            reply.parameter("Z", name.in_domain_of(command.endpoint));
        }
        reply.parameter("I", label.connection_text());

        // When a network has no port left, the next one that serves the peer takes over.
        let mut outcome = Code::UNSUPPORTED_DESCRIPTOR.refuse("no network serves this address");
        for network in self.settings.networks_for(wishes.peer()) {
            let mut endpoint = Endpoint::read(gateway, name.clone());
            self.add_connection(&mut endpoint, label.clone(), &wishes, network)?;
            outcome = endpoint.write(gateway).map_err(Reply::from);
            if !outcome.as_ref().is_err_and(|refusal| refusal.code == Code::NO_RESOURCES_NOW) {
                break;
            }
        }
        outcome?;
        self.describe(gateway, name, &label, reply)
    }

    fn new_label(&mut self, command: &Command<'_>) -> Outcome<Label> {
        let is_id = |id: &&str| {
            (1..=MAX_CALL_ID_OCTETS).contains(&id.len()) && id.bytes().all(|c| c.is_ascii_graphic())
        };
        let Some(call_id) = command.parameter("C").filter(is_id) else {
            return Code::INCORRECT_CALL_ID.refuse("C: must give a call id of 1 to 32 digits");
        };
        let Some(mode) = mode(command)? else { return Code::INVALID_MODE.refuse("M: is missing") };
        self.last_connection = self.last_connection.wrapping_add(1);
        Ok(Label {
            connection_id: self.last_connection,
            call_id: call_id.into(),
            mode,
            version: 1,
            ignores_call_id: command.lists("X-Osmo-IGN", "C"),
        })
    }

    fn add_connection(
        &self,
        endpoint: &mut Endpoint,
        label: Label,
        wishes: &Wishes,
        network: &Network,
    ) -> Outcome<()> {
        if !(label.ignores_call_id || endpoint.is_in_call(&label.call_id)) {
            if !self.settings.force_realloc {
                return Code::TRANSIENT_ERROR.refuse(format!("{} has another call", endpoint.name));
            }
            endpoint.clear();
        }
        endpoint.seize(&self.settings.law);
        let keys = wishes.keys(None, &self.carried(endpoint, None), &endpoint.name)?;
        endpoint.add(label, self.on_network(network, keys));
        Ok(())
    }

    pub(super) fn modify_connection(
        &self,
        gateway: &mut Gateway<impl Backend>,
        command: &Command<'_>,
        target: Target,
    ) -> Outcome {
        let name = target.one()?;
        let mut endpoint = Endpoint::read(gateway, name.clone());
        check_call(&endpoint, command)?;
        let index = endpoint.find(command.parameter("I"))?;
        let connection = &endpoint.connections[index];
        let label = Label {
            mode: mode(command)?.unwrap_or(connection.label.mode),
            version: connection.label.version.wrapping_add(1),
            ..connection.label.clone()
        };
        let wishes = Wishes::read(command)?;
        let termination = endpoint.termination(gateway, index);
        let carried = self.carried(&endpoint, Some(index));
        let keys = wishes.keys(Some(termination.request()), &carried, &endpoint.name)?;
        match self.other_family(termination, &wishes) {
            Some(network) => {
                endpoint.remove(index);
                endpoint.add(label.clone(), self.on_network(network, keys));
            }
            None => endpoint.modify(index, label.clone(), keys),
        }
        endpoint.write(gateway)?;
        self.describe(gateway, name, &label, Reply::ok())
    }

    /// A connection keeps its address and port, unless its peer turns out to have the other IP
    /// version. This is then the network to go to.
    fn other_family(&self, termination: &Termination, wishes: &Wishes) -> Option<&Network> {
        let local = termination.bearer()?.local();
        let peer = wishes.peer().filter(|peer| peer.is_ipv4() != local.is_ipv4())?;
        self.settings.networks_for(Some(peer)).next()
    }

    /// DLCX of one connection or of one endpoint's, and RSIP, by which an agent says that it has lost its calls.
    pub(super) fn delete_connections(
        &self,
        gateway: &mut Gateway<impl Backend>,
        command: &Command<'_>,
        target: Target,
    ) -> Outcome {
        let id = command.parameter("I");
        let mut endpoint = Endpoint::read(gateway, target.one()?);
        check_call(&endpoint, command)?;
        let mut reply = Reply::ok();
        if id.is_none() {
            endpoint.clear();
            endpoint.write(gateway)?;
            return Ok(reply);
        }
        let index = endpoint.find(id)?;
        let termination = endpoint.termination(gateway, index);
        reply.code = Code::DELETED;
        reply.parameter("P", audit::statistics(gateway, termination));
        let termination = termination.id();
        endpoint.remove(index);
        // An agent ends a call one connection at a time, and may never ask again. So this one goes
        // even if the rest cannot be adjusted, as when a full disk has all changes refused.
        if endpoint.write(gateway).is_err() {
            gateway.remove_termination(termination)?;
        }
        Ok(reply)
    }

    /// What the rest of the endpoint carries.
    fn carried(&self, endpoint: &Endpoint, except: Option<usize>) -> Vec<Encoding> {
        match endpoint.name {
            Name::Bridge(_) => endpoint.encodings(except),
            Name::Timeslot(..) => self.settings.timeslot_codecs(),
        }
    }

    /// Adds the keys of a new termination that come from the configuration.
    fn on_network(&self, network: &Network, keys: TerminationRequest) -> TerminationRequest {
        TerminationRequest {
            network: Some(network.name.clone()),
            mux: Some(network.mux),
            rtcp: Some(self.settings.rtcp),
            latch: self.settings.latch.then_some(true),
            keepalive_ms: self.settings.keepalive_ms,
            ..keys
        }
    }

    /// Ends `reply` with the LocalConnectionDescriptor of a connection that was just written.
    fn describe(
        &self,
        gateway: &Gateway<impl Backend>,
        name: Name,
        label: &Label,
        mut reply: Reply,
    ) -> Outcome {
        let endpoint = Endpoint::read(gateway, name);
        let index = endpoint.find(Some(&label.connection_text()))?;
        reply.descriptor(self.descriptor(gateway, &endpoint, index, Side::Local));
        Ok(reply)
    }
}

fn mode(command: &Command<'_>) -> Outcome<Option<Mode>> {
    let unknown = |text| Code::INVALID_MODE.because(format!("mode {text} is not supported"));
    command.parameter("M").map(|text| Mode::parse(text).ok_or_else(|| unknown(text))).transpose()
}

fn check_call(endpoint: &Endpoint, command: &Command<'_>) -> Outcome<()> {
    match command.parameter("C") {
        Some(id) if !(endpoint.is_in_call(id) || command.lists("X-Osmo-IGN", "C")) => {
            Code::INCORRECT_CALL_ID.refuse(format!("{} is not in call {id}", endpoint.name))
        }
        _ => Ok(()),
    }
}

//! TDM circuits: pseudowires whose timeslots calls can take.

use std::net::SocketAddr;
use std::ops::Bound;

use nbgw_engine::{
    ChannelId, CircuitFormat, CircuitId, CircuitSpec, CircuitStats, Line, StreamOrigin,
    TerminationId, Timing, WorkerId,
};
use nbgw_wire::ids::{Port, Timeslot};

use super::kinds::Transport;
use super::{
    Backend, Binding, CallId, CircuitRequest, Clock, Format, Gateway, LineType, PortUsage,
};
use crate::error::{printable, within};
use crate::{Error, ErrorKind, Network, Result, input};

#[derive(Clone, Debug)]
pub struct Circuit {
    pub(super) id: CircuitId,
    pub(super) request: CircuitRequest,
    pub(super) spec: CircuitSpec,
    pub binding: Binding,
}

impl Circuit {
    pub fn name(&self) -> &str {
        self.request.name.as_deref().unwrap_or_default()
    }

    /// Every key that was given.
    pub fn request(&self) -> &CircuitRequest {
        &self.request
    }

    /// The keys with their defaults filled in.
    pub fn spec(&self) -> &CircuitSpec {
        &self.spec
    }

    /// The id that a timeslot has while a call holds it.
    pub fn termination(&self, timeslot: Timeslot) -> TerminationId {
        TerminationId::Channel(ChannelId::new(self.id, timeslot))
    }
}

impl<B: Backend> Gateway<B> {
    pub fn circuit(&self, name: &str) -> Result<&Circuit> {
        self.circuits.get(name).ok_or_else(|| {
            let cause = format!("there is no circuit `{}`", printable(name));
            let names: Vec<&str> = self.circuits.keys().take(9).map(|name| &**name).collect();
            let remedy = match names.len() {
                0 => "add a circuit first".into(),
                1..=8 => input::choose_among(name, &names),
                _ => "GET /v1/circuits lists them".into(),
            };
            Error::new(ErrorKind::UnknownCircuit, cause, remedy)
        })
    }

    /// The circuits whose names come after `after`, in order.
    pub fn circuits(&self, after: Option<&str>) -> impl Iterator<Item = &Circuit> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        self.circuits.range::<str, _>((start, Bound::Unbounded)).map(|(_, circuit)| circuit)
    }

    pub fn circuit_count(&self) -> usize {
        self.circuits.len()
    }

    pub fn circuit_stats(&self, circuit: &Circuit) -> CircuitStats {
        self.backend.directory().circuit_stats(circuit.id)
    }

    /// The timeslots of `circuit` that calls hold.
    pub fn busy_timeslots(&self, circuit: &Circuit) -> impl Iterator<Item = (Timeslot, CallId)> {
        let timeslots = circuit.spec.timeslots.iter();
        timeslots.filter_map(|slot| Some((slot, self.call_of(circuit.termination(slot))?)))
    }

    /// Quick enough to be asked of every circuit in turn.
    pub fn is_full(&self, circuit: &Circuit) -> bool {
        let timeslots = circuit.spec.timeslots;
        let ends = [1, 31].map(|number| Timeslot::new(number).map(|it| circuit.termination(it)));
        let [Some(first), Some(last)] = ends else { unreachable!("these are timeslots") };
        self.call_by_termination.range(first..=last).count() == timeslots.count()
    }

    pub fn create_circuit(&mut self, request: CircuitRequest) -> Result<&Circuit> {
        self.admit_change()?;
        self.open_circuit(request, None)
    }

    pub(super) fn open_circuit(
        &mut self,
        request: CircuitRequest,
        origin: Option<StreamOrigin>,
    ) -> Result<&Circuit> {
        let name = request.name.clone().ok_or_else(|| Error::missing("name", "give it one"))?;
        input::check_name(&name)?;
        if self.circuits.contains_key(&name) {
            let cause = format!("there is already a circuit `{name}`");
            return Err(Error::new(ErrorKind::NameInUse, cause, "choose another name").at("name"));
        }
        let mut spec = self.circuit_spec(&request)?;
        let (network, port) = (spec.network, spec.local_port);
        if let Some(other) = self.circuit_by_port.get(&(network, port)) {
            let cause = format!("circuit `{}` has port {port}", self.circuit_names[other]);
            return Err(Error::new(ErrorKind::PortInUse, cause, "choose another").at("local_port"));
        }
        let worker = match request.worker {
            Some(n) => WorkerId(within("worker", n, 0..=self.load.len() as u16 - 1)? as u8),
            None => self.least_loaded_worker(),
        };
        let id = *self.free_circuit_ids.front().ok_or_else(|| {
            let cause = format!("the gateway has its {} circuits", self.circuits.len());
            Error::new(ErrorKind::Exhausted, cause, "raise `max_circuits` under [dataplane]")
        })?;
        let binding = Binding { network, port, usage: PortUsage::Pseudowire, worker };
        self.backend.bind(binding)?;

        self.free_circuit_ids.pop_front();
        spec.origin = origin.unwrap_or_else(|| self.random_origin());
        self.note_circuit(&name);
        self.circuit_by_port.insert((network, port), id);
        self.circuit_names.insert(id, name.clone());
        let circuit = Circuit { id, request, spec, binding };
        self.start_circuit(&circuit);
        Ok(self.circuits.entry(name).or_insert(circuit))
    }

    /// Changes the keys that `change` gives. The pseudowire starts over; its calls stay.
    pub fn change_circuit(&mut self, name: &str, change: CircuitRequest) -> Result<&Circuit> {
        self.admit_change()?;
        self.replace_circuit(name, change.over(self.circuit(name)?.request.clone()))
    }

    pub(super) fn replace_circuit(
        &mut self,
        name: &str,
        request: CircuitRequest,
    ) -> Result<&Circuit> {
        let old = self.circuit(name)?.clone();

        let spec = CircuitSpec { origin: old.spec.origin, ..self.circuit_spec(&request)? };
        let new = Circuit { request, spec, ..old };
        check_identity(&old, &new)?;
        let busy: Vec<_> = self.busy_timeslots(&old).collect();
        if let Some(lost) = busy.iter().find(|(slot, _)| !new.spec.timeslots.contains(*slot)) {
            return Err(timeslot_in_use(*lost).at("timeslots"));
        }
        if new.spec != old.spec {
            self.stop_circuit(&old);
            self.start_circuit(&new);
            busy.iter().for_each(|(timeslot, _)| self.reopen_channel(new.termination(*timeslot)));
            busy.iter().for_each(|(_, call)| self.reconnect(*call));
        }
        self.circuits.insert(name.into(), new);
        self.note_circuit(name);
        self.circuit(name)
    }

    /// Removes a circuit that no call uses.
    pub fn delete_circuit(&mut self, name: &str) -> Result<()> {
        let circuit = self.circuit(name)?.clone();
        if let Some(busy) = self.busy_timeslots(&circuit).next() {
            return Err(timeslot_in_use(busy));
        }
        self.stop_circuit(&circuit);
        self.backend.unbind(circuit.binding);
        self.circuits.remove(name);
        self.declared.circuits.remove(name);
        self.note_circuit(name);
        self.circuit_names.remove(&circuit.id);
        self.circuit_by_port.remove(&(circuit.binding.network, circuit.binding.port));
        self.free_circuit_ids.push_back(circuit.id);
        Ok(())
    }

    fn start_circuit(&mut self, circuit: &Circuit) {
        let worker = circuit.binding.worker;
        self.backend.expect_peer(circuit.spec.network, circuit.spec.remote.ip());
        self.submit(|directory| directory.open_circuit(circuit.id, worker, &circuit.spec));
        self.load[usize::from(worker.0)] += circuit.spec.timeslots.count();
    }

    fn stop_circuit(&mut self, circuit: &Circuit) {
        self.submit(|directory| directory.close_circuit(circuit.id));
        self.load[usize::from(circuit.binding.worker.0)] -= circuit.spec.timeslots.count();
    }

    fn reopen_channel(&mut self, id: TerminationId) {
        if let Ok(&Transport::Channel(id, codec)) = self.termination(id).map(|t| &t.transport) {
            self.submit(|directory| directory.open_channel(id, codec));
        }
    }

    fn reconnect(&mut self, call: CallId) {
        for termination in &self.calls[&call].terminations {
            let command = self.backend.directory().connect(termination.id(), &termination.sinks);
            self.backend.submit(command);
        }
    }

    fn circuit_spec(&self, request: &CircuitRequest) -> Result<CircuitSpec> {
        let id = self.network_named(request.network.as_deref())?;
        let network = self.network(id);
        let remote = request.remote;
        let remote =
            remote.ok_or_else(|| Error::missing("remote", "give the far end's address"))?;
        input::check_remote(remote, network.address)?;
        // The idle pattern is silence in the law that goes with the line.
        let (line, highest, all, silence) = match request.line.unwrap_or_default() {
            LineType::E1 => (Line::E1, 31, "1-31", 0xd5),
            LineType::E1Crc4 => (Line::E1Crc4, 31, "1-31", 0xd5),
            LineType::T1 => (Line::T1, 24, "1-24", 0xff),
            LineType::T1Sf => (Line::T1Sf, 24, "1-24", 0xff),
        };
        let timeslots = request.timeslots.as_deref().unwrap_or(all);
        let timeslots = input::parse_timeslots(timeslots, highest)?;
        // The sizes that every peer supports (RFC 5086 5.2, RFC 4553 5.1).
        let (format, usual_ms) = match (request.format.unwrap_or_default(), timeslots.count()) {
            (Format::Satop, _) => (CircuitFormat::Satop(line), 1),
            (Format::Cesopsn, count) => (CircuitFormat::Cesopsn, usual_packet_ms(count)),
            (Format::Tdmoip, count) => (CircuitFormat::Tdmoip, usual_packet_ms(count)),
        };
        let packet_ms = within("packet_ms", request.packet_ms.unwrap_or(usual_ms), 1..=8)?;
        let rtp = request.rtp_payload_type.map(|n| input::payload_type("rtp_payload_type", n, 96));
        let idle_pattern = request.idle_pattern.unwrap_or(silence);
        // RFC 4553 6.2.2: by default a lost SAToP packet becomes all ones.
        let usual = if matches!(format, CircuitFormat::Satop(_)) { 0xff } else { silence };
        let spec = CircuitSpec {
            network: id,
            local_port: local_port(request, network)?,
            remote,
            dscp: input::dscp(request.dscp, network.dscp)?,
            format,
            timeslots,
            packet_ms: packet_ms as u8,
            payload_octets: request.payload_octets,
            jitter: input::jitter(request.jitter_ms.unwrap_or(10.max(2 * packet_ms)))?,
            rtp: rtp.transpose()?,
            timing: match request.timing.unwrap_or_default() {
                Clock::Host => Timing::Host,
                Clock::Loop => Timing::Loop,
            },
            idle_pattern: within("idle_pattern", idle_pattern, 0..=255)? as u8,
            replacement: request.idle_pattern.unwrap_or(usual) as u8,
            origin: StreamOrigin::default(),
        };
        self.check_not_control("remote", remote)?;
        self.check_not_control("local_port", SocketAddr::new(network.address, spec.local_port.0))?;
        check_payload_octets(&spec)?;
        check_fits(&spec, network)?;
        Ok(spec)
    }
}

fn usual_packet_ms(timeslots: usize) -> u16 {
    match timeslots {
        1 => 8,
        2..=4 => 4,
        _ => 1,
    }
}

fn local_port(request: &CircuitRequest, network: &Network) -> Result<Port> {
    let remedy = "give a port outside `ports` and `mux_port`; 49152 and up is usual";
    let port = Port(request.local_port.ok_or_else(|| Error::missing("local_port", remedy))?);
    if port.0 == 0 || network.ports.contains(&port) || network.mux_ports.contains(port) {
        let cause = format!("network `{}` has no port {port} for a circuit", network.name);
        return Err(Error::invalid("local_port", cause, remedy));
    }
    Ok(port)
}

fn check_payload_octets(spec: &CircuitSpec) -> Result<()> {
    let Some(octets) = spec.payload_octets.map(usize::from) else { return Ok(()) };
    let (step, range) = spec.payload_limits();
    if octets.is_multiple_of(step) && range.contains(&octets) {
        return Ok(());
    }
    let cause = format!("this circuit cannot have payloads of {octets} octets");
    let remedy = format!("give a multiple of {step} from {} to {}", range.start(), range.end());
    Err(Error::invalid("payload_octets", cause, remedy))
}

fn check_fits(spec: &CircuitSpec, network: &Network) -> Result<()> {
    let (octets, room) = (spec.datagram_octets(), network.max_payload());
    if octets <= room {
        return Ok(());
    }
    let key = if spec.payload_octets.is_some() { "payload_octets" } else { "packet_ms" };
    let cause = format!("each packet has {octets} octets, but the MTU leaves room for {room}");
    Err(Error::invalid(key, cause, "lower it, or raise the network's `mtu`"))
}

fn check_identity(old: &Circuit, new: &Circuit) -> Result<()> {
    let changed = [
        ("name", old.name() != new.name()),
        ("network", old.spec.network != new.spec.network),
        ("local_port", old.spec.local_port != new.spec.local_port),
        ("worker", new.request.worker.is_some_and(|n| n != u16::from(old.binding.worker.0))),
    ];
    let Some((key, _)) = changed.into_iter().find(|(_, changed)| *changed) else { return Ok(()) };
    let cause = format!("a circuit keeps its `{key}` for life");
    Err(Error::new(ErrorKind::Immutable, cause, "delete the circuit, and add another").at(key))
}

fn timeslot_in_use((timeslot, call): (Timeslot, CallId)) -> Error {
    let cause = format!("call {call} has timeslot {}", timeslot.get());
    Error::new(ErrorKind::TimeslotInUse, cause, "end the call first")
}

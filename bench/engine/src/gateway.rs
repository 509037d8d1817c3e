//! The engines of one gateway, and the commands that set their calls up.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use nbgw_engine::{
    Adaption, BearerId, BearerSpec, ChannelId, CircuitFormat, CircuitId, CircuitSpec, Codec,
    Command, DataSpec, Delay, Directory, Engine, Event, Inbound, InitDirection, Layout,
    Multiplexing, MuxPorts, Nanos, NetworkId, NetworkSpec, Outbound, Output, StreamOrigin,
    TerminationId, Timing, UpSpec, WorkerId,
};
use nbgw_wire::csd::{Framing, RlpRate, Service};
use nbgw_wire::ids::{Dscp, PayloadType, Port, Timeslot};
use nbgw_wire::speech::{Family, Format};

use crate::Shape;

pub(crate) const TIMESLOTS: usize = 31;
const MUX_PORT: Port = Port(1900);
pub(crate) const PAYLOAD_TYPE: PayloadType = PayloadType::from_field(97);
const FIRST_PORT: usize = 2004;
/// What is left of an address's ports after those of its circuits.
const BEARERS_PER_ADDRESS: usize = 30_000;
const FIRST_CIRCUIT_PORT: usize = FIRST_PORT + 2 * BEARERS_PER_ADDRESS;
const CIRCUITS_PER_ADDRESS: usize = 1000;
/// As `nbgw bench` has it.
const JITTER: Nanos = Nanos::from_millis(30);

/// One of our ports. The far end has the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub network: NetworkId,
    pub port: Port,
}

impl Place {
    pub(crate) fn of_bearer(number: usize) -> Self {
        let port = FIRST_PORT + 2 * (number % BEARERS_PER_ADDRESS);
        Self { network: NetworkId((number / BEARERS_PER_ADDRESS) as u8), port: Port(port as u16) }
    }

    pub(crate) fn of_circuit(number: usize, networks: usize) -> Self {
        let network = (number / CIRCUITS_PER_ADDRESS).min(networks - 1);
        let port = FIRST_CIRCUIT_PORT + number - network * CIRCUITS_PER_ADDRESS;
        Self { network: NetworkId(network as u8), port: Port(port as u16) }
    }

    pub(crate) fn inbound(self, payload: &[u8]) -> Inbound<'_> {
        Inbound { network: self.network, local_port: self.port, remote: self.remote(), payload }
    }

    fn remote(self) -> SocketAddr {
        SocketAddr::new(IpAddr::V4(Ipv4Addr::new(127, 0, 1, self.network.0)), self.port.0)
    }
}

/// Counts what is sent, and holds what is transferred.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub octets: u64,
    /// By worker: its records, each after its length.
    pub transferred: Vec<Vec<u8>>,
}

impl Output for Tally {
    fn send(&mut self, datagram: &Outbound<'_>) {
        self.octets += datagram.payload.len() as u64;
    }

    fn transfer(&mut self, to: WorkerId, header: &[u8], body: &[u8]) {
        let length = (header.len() + body.len()) as u16;
        let records = &mut self.transferred[usize::from(to.0)];
        [&length.to_ne_bytes(), header, body]
            .iter()
            .for_each(|part| records.extend_from_slice(part));
    }

    fn rtcp(&mut self, _: BearerId, _: &[u8]) {}

    fn event(&mut self, _: Event) {}

    fn observe(&mut self, _: Delay, _: Nanos) {}
}

#[derive(Debug)]
pub(crate) struct Gateway {
    pub directory: Arc<Directory>,
    /// By worker.
    pub engines: Vec<Engine>,
    pub out: Tally,
    pub now: Nanos,
}

impl Gateway {
    pub(crate) fn new(bearers: usize, circuits: usize, workers: u8) -> Self {
        let networks = (0..bearers).step_by(BEARERS_PER_ADDRESS).map(|first| {
            let last = Place::of_bearer(bearers.min(first + BEARERS_PER_ADDRESS) - 1);
            NetworkSpec {
                address: IpAddr::V4(Ipv4Addr::new(127, 0, 0, 1 + last.network.0)),
                ports: Port(FIRST_PORT as u16)..=last.port.rtcp(),
                mux_ports: MuxPorts::new(MUX_PORT, workers).expect("even ports"),
                max_payload: 1472,
            }
        });
        let (max_circuits, mux_hold) = (circuits as u16, Nanos::from_millis(1));
        let directory = Directory::new(Layout {
            networks: networks.collect(),
            workers,
            max_circuits,
            mux_hold,
            transcoding: Default::default(),
        });
        Self {
            engines: (0..workers).map(|id| Engine::new(directory.clone(), WorkerId(id))).collect(),
            directory,
            out: Tally { octets: 0, transferred: vec![Vec::new(); workers.into()] },
            now: Nanos(0),
        }
    }

    pub(crate) fn networks(&self) -> usize {
        self.directory.layout().networks.len()
    }

    /// Circuits are dealt out in turn, as control does it.
    pub(crate) fn worker_of(&self, circuit: usize) -> WorkerId {
        WorkerId((circuit % self.engines.len()) as u8)
    }

    fn order(&mut self, make: impl FnOnce(&Directory) -> Command) {
        let mut command = make(&self.directory);
        self.engines[usize::from(command.worker().0)].handle_command(
            self.now,
            &mut command,
            &mut self.out,
        );
    }

    pub(crate) fn feed(&mut self, worker: WorkerId, at: Place, payload: &[u8]) {
        self.engines[usize::from(worker.0)].handle_datagram(
            self.now,
            &at.inbound(payload),
            &mut self.out,
        );
    }

    pub(crate) fn open_circuit(&mut self, number: usize, at: Place) {
        let spec = CircuitSpec {
            network: at.network,
            local_port: at.port,
            remote: at.remote(),
            dscp: Dscp::EF,
            format: CircuitFormat::Cesopsn,
            timeslots: (1..=TIMESLOTS as u8).filter_map(Timeslot::new).collect(),
            packet_ms: 5,
            payload_octets: None,
            jitter: JITTER,
            rtp: None,
            timing: Timing::Host,
            idle_pattern: 0xd5,
            replacement: 0xd5,
            origin: StreamOrigin::default(),
        };
        let worker = self.worker_of(number);
        self.order(|directory| directory.open_circuit(CircuitId(number as u16), worker, &spec));
    }

    /// The `number`th timeslot, counting through all circuits.
    pub(crate) fn open_channel(&mut self, number: usize) -> TerminationId {
        let timeslot = Timeslot::new((1 + number % TIMESLOTS) as u8).expect("1 to 31");
        let id = ChannelId::new(CircuitId((number / TIMESLOTS) as u16), timeslot);
        self.order(|directory| directory.open_channel(id, Codec::Clearmode));
        TerminationId::Channel(id)
    }

    pub(crate) fn open_bearer(
        &mut self,
        worker: WorkerId,
        at: Place,
        shape: Shape,
    ) -> TerminationId {
        let id = self.directory.bearer(at.network, at.port).expect("a port of the range");
        let nb = shape != Shape::Relay;
        let mut spec = BearerSpec {
            remote: Some(at.remote()),
            payload_type: PAYLOAD_TYPE,
            up: nb.then_some(UpSpec::new(InitDirection::In)),
            packet_octets: nb.then_some(40),
            accepts_mux: nb,
            ..BearerSpec::default()
        };
        if shape == Shape::Csd {
            (spec.codec, spec.packet_octets, spec.data) = (Codec::Sdus, None, Some(rlp()));
        }
        if shape == Shape::Amr {
            (spec.codec, spec.packet_octets) = (Codec::Speech(Format::new(Family::Amr)), None);
        }
        self.order(|directory| directory.open_bearer(id, worker, &spec));
        let multiplexing = nb.then_some(Multiplexing {
            port: MUX_PORT,
            full: true,
            compressed: shape != Shape::FullHeaders,
        });
        self.order(|directory| directory.set_multiplexing(id, multiplexing));
        TerminationId::Bearer(id)
    }

    pub(crate) fn join(&mut self, a: TerminationId, b: TerminationId) {
        self.order(|directory| directory.connect(a, &[b]));
        self.order(|directory| directory.connect(b, &[a]));
    }
}

/// As control has it for a call between Iu and one timeslot.
fn rlp() -> DataSpec {
    let (framing, codes) = (Framing::AtrauPrime, Default::default());
    DataSpec {
        service: Service::NonTransparent(RlpRate::new(57_600).expect("a rate of Iu")),
        three_channels: false,
        adaption: Some(Adaption { framing, codes, jitter: Nanos(0), blocks_per_tick: 4 }),
    }
}

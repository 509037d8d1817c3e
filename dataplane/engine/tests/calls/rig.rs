//! A gateway on virtual time, and far ends whose packets are written out by hand.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use allocation_counter::opt_out;
use nbgw_engine::*;
use nbgw_testkit::hex;
use nbgw_testkit::tshark::Captured;
use nbgw_wire::ids::{Dscp, PayloadType, Port, Timeslot};
use nbgw_wire::up;

pub(crate) const LOCAL: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 1));
pub(crate) const FAR: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2));
pub(crate) const MUX_PORT: u16 = 2002;
pub(crate) const FAR_MUX_PORT: u16 = 3002;
pub(crate) const IDLE: u8 = 0xd5;
/// Version 2, one RFCI of 320 bits, PDU type 0.
pub(crate) const INIT_320: &str = "e0100cf3 02c00140000200";

pub(crate) const fn ms(millis: u64) -> Nanos {
    Nanos::from_millis(millis)
}

/// The far end of each of our ports is 10,000 above it.
pub(crate) fn far(port: u16) -> SocketAddr {
    SocketAddr::new(FAR, port + 10_000)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sent {
    pub at: Nanos,
    pub port: u16,
    pub to: SocketAddr,
    pub dscp: Dscp,
    pub octets: Vec<u8>,
}

impl Sent {
    pub(crate) fn sequence(&self) -> u16 {
        u16::from_be_bytes([self.octets[2], self.octets[3]])
    }

    pub(crate) fn timestamp(&self) -> u32 {
        u32::from_be_bytes(self.octets[4..8].try_into().unwrap())
    }

    pub(crate) fn payload(&self) -> &[u8] {
        &self.octets[12..]
    }

    pub(crate) fn captured(&self) -> Captured {
        let (at, from) = (Duration::from_nanos(self.at.0), SocketAddr::new(LOCAL, self.port));
        Captured { at, from, to: self.to, payload: self.octets.clone() }
    }
}

#[derive(Default)]
pub(crate) struct Recorder {
    now: Nanos,
    pub sent: Vec<Sent>,
    pub rtcp: Vec<Vec<u8>>,
    pub events: Vec<Event>,
    pub transfers: usize,
    records: VecDeque<(WorkerId, Vec<u8>)>,
}

impl Output for Recorder {
    fn send(&mut self, datagram: &Outbound<'_>) {
        let (port, to, dscp) = (datagram.local_port.0, datagram.remote, datagram.dscp);
        opt_out(|| {
            self.sent.push(Sent { at: self.now, port, to, dscp, octets: datagram.payload.to_vec() })
        });
    }

    fn transfer(&mut self, worker: WorkerId, header: &[u8], body: &[u8]) {
        self.transfers += 1;
        opt_out(|| self.records.push_back((worker, [header, body].concat())));
    }

    fn rtcp(&mut self, _: BearerId, packet: &[u8]) {
        opt_out(|| self.rtcp.push(packet.to_vec()));
    }

    fn event(&mut self, event: Event) {
        opt_out(|| self.events.push(event));
    }

    fn observe(&mut self, _: Delay, _: Nanos) {}
}

pub(crate) fn without_allocation(step: impl FnOnce()) {
    let used = allocation_counter::measure(step);
    assert_eq!((used.count_total, used.count_current), (0, 0), "the engine used the allocator");
}

pub(crate) fn layout(workers: u8) -> Layout {
    let ports = Port(10_000)..=Port(10_999);
    let network = NetworkSpec {
        address: LOCAL,
        ports,
        mux_ports: nbgw_engine::MuxPorts::new(Port(MUX_PORT), 1).unwrap(),
        max_payload: 1472,
    };
    Layout {
        networks: vec![network],
        workers,
        max_circuits: 64,
        mux_hold: ms(1),
        transcoding: Default::default(),
    }
}

pub(crate) struct Rig {
    pub directory: Arc<Directory>,
    engines: Vec<Engine>,
    pub out: Recorder,
    pub now: Nanos,
    /// Where packets arrive, and where terminations are opened.
    pub worker: WorkerId,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(layout(1))
    }

    pub(crate) fn with(layout: Layout) -> Self {
        let directory = Directory::new(layout);
        let engines = (0..directory.layout().workers)
            .map(|n| Engine::new(directory.clone(), WorkerId(n)))
            .collect();
        // Shortly before the engine's 32-bit sample clock wraps.
        let now = Nanos(((1 << 32) - 2016) * Nanos::SAMPLE.0);
        Self { directory, engines, out: Recorder::default(), now, worker: WorkerId(0) }
    }

    fn drive(&mut self, worker: WorkerId, step: impl FnOnce(&mut Engine, Nanos, &mut Recorder)) {
        self.out.now = self.now;
        without_allocation(|| {
            step(&mut self.engines[usize::from(worker.0)], self.now, &mut self.out)
        });
        while let Some((worker, record)) = self.out.records.pop_front() {
            let engine = &mut self.engines[usize::from(worker.0)];
            without_allocation(|| engine.handle_transfer(self.now, &record, &mut self.out));
        }
    }

    pub(crate) fn order(&mut self, make: impl FnOnce(&Directory) -> Command) {
        let mut command = make(&self.directory);
        self.drive(command.worker(), |engine, now, out| {
            engine.handle_command(now, &mut command, out)
        });
    }

    pub(crate) fn id(&self, port: u16) -> BearerId {
        self.directory.bearer(NetworkId(0), Port(port)).unwrap()
    }

    pub(crate) fn stats(&self, port: u16) -> BearerStats {
        self.directory.bearer_stats(self.id(port))
    }

    pub(crate) fn open(&mut self, port: u16, spec: BearerSpec) -> TerminationId {
        let (id, worker) = (self.id(port), self.worker);
        self.order(|directory| directory.open_bearer(id, worker, &spec));
        TerminationId::Bearer(id)
    }

    pub(crate) fn modify(&mut self, port: u16, spec: BearerSpec) {
        let id = self.id(port);
        self.order(|directory| directory.modify_bearer(id, &spec));
    }

    /// Opens an Nb bearer, and initialises it from a far end that is returned too.
    pub(crate) fn open_nb(&mut self, port: u16, spec: BearerSpec) -> (TerminationId, Far) {
        let (id, mut far) = (self.open(port, spec), Far::new(port, 97));
        self.feed(port, &far.packet(&hex(INIT_320), 0));
        assert_eq!(self.take(port).len(), 1);
        (id, far)
    }

    pub(crate) fn open_circuit(&mut self, number: u16, spec: CircuitSpec) {
        let worker = self.worker;
        self.order(|directory| directory.open_circuit(CircuitId(number), worker, &spec));
    }

    pub(crate) fn open_channel(
        &mut self,
        circuit: u16,
        timeslot: u8,
        codec: Codec,
    ) -> TerminationId {
        let id = ChannelId::new(CircuitId(circuit), Timeslot::new(timeslot).unwrap());
        self.order(|directory| directory.open_channel(id, codec));
        TerminationId::Channel(id)
    }

    pub(crate) fn join(&mut self, a: TerminationId, b: TerminationId) {
        self.order(|directory| directory.connect(a, &[b]));
        self.order(|directory| directory.connect(b, &[a]));
    }

    pub(crate) fn multiplex(&mut self, port: u16, full: bool, compressed: bool) {
        let (id, multiplexing) =
            (self.id(port), Multiplexing { port: Port(FAR_MUX_PORT), full, compressed });
        self.order(|directory| directory.set_multiplexing(id, Some(multiplexing)));
    }

    pub(crate) fn feed_from(&mut self, remote: SocketAddr, port: u16, payload: &[u8]) {
        let datagram = Inbound { network: NetworkId(0), local_port: Port(port), remote, payload };
        self.drive(self.worker, |engine, now, out| engine.handle_datagram(now, &datagram, out));
    }

    pub(crate) fn feed(&mut self, port: u16, payload: &[u8]) {
        self.feed_from(far(port), port, payload);
    }

    pub(crate) fn run_until(&mut self, end: Nanos) {
        loop {
            let deadlines = (0..)
                .zip(&self.engines)
                .filter_map(|(n, engine)| Some((engine.poll_deadline()?, n)));
            let Some((deadline, worker)) = deadlines.min().filter(|(deadline, _)| *deadline <= end)
            else {
                break;
            };
            self.now = self.now.max(deadline);
            self.drive(WorkerId(worker), |engine, now, out| engine.handle_timeout(now, out));
        }
        self.now = self.now.max(end);
    }

    pub(crate) fn run(&mut self, span: Nanos) {
        self.run_until(self.now + span);
    }

    /// What was sent from `port` and not yet taken.
    pub(crate) fn take(&mut self, port: u16) -> Vec<Sent> {
        self.out.sent.extract_if(.., |sent| sent.port == port).collect()
    }

    /// Every reason that has been counted.
    pub(crate) fn drops(&self) -> Vec<(DropReason, u64)> {
        let workers =
            || (0..self.directory.layout().workers).map(|n| self.directory.counters(WorkerId(n)));
        let totals = DropReason::ALL
            .iter()
            .map(|reason| (*reason, workers().map(|w| w.drops(*reason).get()).sum()));
        totals.filter(|(_, count)| *count > 0).collect()
    }
}

pub(crate) fn rtp(port: u16, codec: Codec) -> BearerSpec {
    BearerSpec {
        remote: Some(far(port)),
        payload_type: PayloadType::from_field(8),
        codec,
        dscp: Dscp::EF,
        accepts_mux: true,
        origin: StreamOrigin { ssrc: 0x0a0b_0c0d, sequence: 1000, timestamp: 50_000 },
        ..BearerSpec::default()
    }
}

pub(crate) fn nb(port: u16, init: InitDirection) -> BearerSpec {
    let (payload_type, up) = (PayloadType::from_field(97), Some(UpSpec::new(init)));
    BearerSpec { payload_type, up, packet_octets: Some(40), ..rtp(port, Codec::Clearmode) }
}

/// CESoPSN with 31 timeslots, on port 20,000 plus its number.
pub(crate) fn e1(number: u16) -> CircuitSpec {
    CircuitSpec {
        network: NetworkId(0),
        local_port: Port(20_000 + number),
        remote: far(20_000 + number),
        dscp: Dscp::EF,
        format: CircuitFormat::Cesopsn,
        timeslots: (1..=31).filter_map(Timeslot::new).collect(),
        packet_ms: 5,
        payload_octets: None,
        jitter: ms(10),
        rtp: None,
        timing: Timing::Host,
        idle_pattern: IDLE,
        replacement: IDLE,
        origin: StreamOrigin::default(),
    }
}

/// A CESoPSN packet of 31 timeslots, from the octets of each.
pub(crate) fn e1_packet(sequence: u16, timeslot: impl Fn(usize) -> Vec<u8>) -> Vec<u8> {
    let timeslots: Vec<_> = (1..=31).map(timeslot).collect();
    let frames =
        (0..timeslots[0].len()).flat_map(|frame| timeslots.iter().map(move |octets| octets[frame]));
    [0, 0].into_iter().chain(sequence.to_be_bytes()).chain(frames).collect()
}

/// One timeslot's octets in such packets.
pub(crate) fn timeslot_of(packets: &[Sent], timeslot: usize) -> Vec<u8> {
    packets
        .iter()
        .flat_map(|sent| sent.octets[4..].chunks(31).map(|frame| frame[timeslot - 1]))
        .collect()
}

/// Octets that are the same for the same seed, and never the idle pattern or other fill.
pub(crate) fn media(seed: u64, octets: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..octets).map(|_| random.u8(..IDLE)).collect()
}

/// `octets` without the `fill` before and after.
pub(crate) fn trimmed(octets: &[u8], fill: u8) -> &[u8] {
    let start = octets.iter().position(|octet| *octet != fill).unwrap_or(0);
    &octets[start..octets.iter().rposition(|octet| *octet != fill).map_or(0, |last| last + 1)]
}

/// A PDU of type 0, RFCI 0.
pub(crate) fn data_pdu(frame_number: u8, sdu: &[u8]) -> Vec<u8> {
    let control = [frame_number % 16, 0];
    let checksums = u16::from(up::header_crc(control)) << 10 | up::payload_crc(sdu);
    [&control[..], &checksums.to_be_bytes(), sdu].concat()
}

/// A UP control request with the two octets given and good checksums.
pub(crate) fn control_pdu(control: [u8; 2], payload: &str) -> Vec<u8> {
    let checksums = u16::from(up::header_crc(control)) << 10 | up::payload_crc(&hex(payload));
    [&control[..], &checksums.to_be_bytes(), &hex(payload)].concat()
}

/// The RTP sender at the far end of one of our ports.
#[derive(Clone)]
pub(crate) struct Far {
    pub port: u16,
    pub payload_type: u8,
    pub ssrc: u32,
    pub sequence: u16,
    pub timestamp: u32,
}

impl Far {
    /// Both of its numbers wrap within the first second.
    pub(crate) fn new(port: u16, payload_type: u8) -> Self {
        Self {
            port,
            payload_type,
            ssrc: 0x1111_0000 + u32::from(port),
            sequence: 65_500,
            timestamp: u32::MAX - 3000,
        }
    }

    /// The next packet, which lasts `ticks`.
    pub(crate) fn packet(&mut self, payload: &[u8], ticks: u32) -> Vec<u8> {
        let numbers = [
            &self.sequence.to_be_bytes()[..],
            &self.timestamp.to_be_bytes(),
            &self.ssrc.to_be_bytes(),
        ]
        .concat();
        self.sequence = self.sequence.wrapping_add(1);
        self.timestamp = self.timestamp.wrapping_add(ticks);
        [&[0x80, self.payload_type][..], &numbers, payload].concat()
    }

    pub(crate) fn plain(&mut self, payload: &[u8]) -> Vec<u8> {
        self.packet(payload, payload.len() as u32)
    }

    pub(crate) fn data(&mut self, sdu: &[u8]) -> Vec<u8> {
        self.packet(&data_pdu(self.sequence as u8, sdu), 2 * sdu.len() as u32)
    }

    /// One of this end's packets as a multiplex entry, with a header of 12, 4 or 3 octets.
    pub(crate) fn entry(&self, packet: &[u8], header_octets: usize) -> Vec<u8> {
        let compressed = [packet[3], packet[6], packet[7], packet[1]];
        let (t_bit, header) = if header_octets == 12 {
            (0, &packet[..12])
        } else {
            (0x8000, &compressed[..header_octets])
        };
        let (mux_id, source_id) = (t_bit | (self.port / 2), far(self.port).port() / 2);
        let length = (header.len() + packet.len() - 12) as u8;
        [&mux_id.to_be_bytes()[..], &[length], &source_id.to_be_bytes(), header, &packet[12..]]
            .concat()
    }
}

/// The entries of the multiplexes that were sent: T bit, destination port and PDU.
pub(crate) fn entries(multiplexes: &[Sent]) -> Vec<(bool, u16, Vec<u8>)> {
    let mut found = Vec::new();
    for mut rest in multiplexes.iter().map(|sent| &sent.octets[..]) {
        while let [high, low, length, _, _, after @ ..] = rest {
            let pdu;
            (pdu, rest) = after.split_at(usize::from(*length));
            found.push((high & 0x80 != 0, u16::from_be_bytes([*high, *low]) << 1, pdu.to_vec()));
        }
        assert!(rest.is_empty());
    }
    found
}

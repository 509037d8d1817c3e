//! A data plane with just enough control to make calls, and peers to talk to it.

use std::io::IoSliceMut;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use nbgw_engine::{
    BearerId, BearerSpec, CircuitFormat, CircuitSpec, Codec, Directory, DropReason, Layout, Nanos,
    NetworkId, NetworkSpec, StreamOrigin, TerminationId, Timing, WorkerId,
};
use nbgw_io::{
    Binding, Dataplane, Endpoint, EndpointSettings, Error, Interface, NetworkSettings, Settings,
};
use nbgw_testkit::netns::{Namespace, Pair};
use nbgw_wire::ethernet::Mac;
use nbgw_wire::ids::{Dscp, PayloadType, Port, Timeslot};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use socket2::{Domain, Socket, Type};

pub(crate) const GATEWAY: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
pub(crate) const PEER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
pub(crate) const GATEWAY_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));
pub(crate) const PEER_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 2));
pub(crate) const MUX_PORT: u16 = 2002;
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
const PAYLOAD_TYPE: u8 = 97;

/// A loopback address that no other test has.
pub(crate) fn own_loopback() -> IpAddr {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    let [low, high, ..] = std::process::id().to_le_bytes();
    [127, high | 0x80, low, NEXT.fetch_add(1, Ordering::Relaxed)].into()
}

pub(crate) fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// This binary, set to run one test, in which [`is_rerun`] is true.
pub(crate) fn rerun(test: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", test, "--nocapture"]).env("NBGW_TEST_RERUN", "1");
    command
}

pub(crate) fn is_rerun() -> bool {
    std::env::var_os("NBGW_TEST_RERUN").is_some()
}

/// Runs `test` in a process of its own, and is true only there. That is for a test that changes the
/// process, or whose closed sockets must not live on in children that other tests are starting.
pub(crate) fn alone(test: &str) -> bool {
    if !is_rerun() {
        let output = rerun(test).output().unwrap();
        let [report, errors] =
            [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        assert!(report.contains("ok. 1 passed"), "{report}{errors}");
    }
    is_rerun()
}

pub(crate) fn on_veth() -> NetworkSettings {
    NetworkSettings { interface: Some(Pair::INTERFACE.into()), ..NetworkSettings::default() }
}

pub(crate) fn bearer_spec(remote: Option<SocketAddr>) -> BearerSpec {
    BearerSpec {
        remote,
        payload_type: PayloadType::new(PAYLOAD_TYPE).unwrap(),
        event_payload_type: None,
        codec: Codec::Clearmode,
        dscp: Dscp::EF,
        accepts_mux: true,
        ..BearerSpec::default()
    }
}

/// CESoPSN with timeslot 1 alone, in packets of 5 ms.
pub(crate) fn circuit_spec(local_port: u16, remote: SocketAddr) -> CircuitSpec {
    CircuitSpec {
        network: NetworkId(0),
        local_port: Port(local_port),
        remote,
        dscp: Dscp::EF,
        format: CircuitFormat::Cesopsn,
        timeslots: Timeslot::new(1).into_iter().collect(),
        packet_ms: 5,
        payload_octets: None,
        jitter: Nanos::from_millis(200),
        rtp: None,
        timing: Timing::Host,
        idle_pattern: 0xd5,
        replacement: 0xd5,
        origin: StreamOrigin::default(),
    }
}

pub(crate) struct Gateway {
    pub(crate) dataplane: Dataplane,
    pub(crate) directory: Arc<Directory>,
    next_port: u16,
}

impl Gateway {
    pub(crate) fn start(
        addresses: &[IpAddr],
        settings: &Settings,
        workers: u8,
    ) -> Result<Self, Error> {
        let network = |address: &IpAddr| NetworkSpec {
            address: *address,
            ports: Port(16384)..=Port(16639),
            mux_ports: nbgw_engine::MuxPorts::new(Port(MUX_PORT), 1).unwrap(),
            max_payload: 1500 - nbgw_wire::udp::header_octets(*address),
        };
        let networks = addresses.iter().map(network).collect();
        let directory = Directory::new(Layout {
            networks,
            workers,
            max_circuits: 4,
            mux_hold: Nanos::from_millis(1),
            transcoding: Default::default(),
        });
        Ok(Self {
            dataplane: Dataplane::start(settings, directory.clone())?,
            directory,
            next_port: 16384,
        })
    }

    pub(crate) fn on_sockets(address: IpAddr, workers: u8) -> Self {
        let settings =
            Settings { networks: vec![NetworkSettings::default()], ..Settings::default() };
        Self::start(&[address], &settings, workers).unwrap()
    }

    pub(crate) fn with(pair: &Pair, network: NetworkSettings) -> Result<Self, Error> {
        let settings = Settings { networks: vec![network], ..Settings::default() };
        pair.gateway.run(|| Self::start(&[GATEWAY], &settings, 1))
    }

    /// Network 0 is IPv4 and network 1 is IPv6, on one interface.
    pub(crate) fn on_xdp(pair: &Pair, workers: u8) -> Self {
        let settings = Settings { networks: vec![on_veth(); 2], ..Settings::default() };
        pair.gateway.run(|| Self::start(&[GATEWAY, GATEWAY_V6], &settings, workers)).unwrap()
    }

    /// Opens a bearer on the next free ports, without waking its worker.
    pub(crate) fn open(
        &mut self,
        network: u8,
        worker: u8,
        spec: &BearerSpec,
    ) -> (BearerId, SocketAddr) {
        let (network, worker, port) = (NetworkId(network), WorkerId(worker), Port(self.next_port));
        self.next_port += 2;
        let id = self.directory.bearer(network, port).unwrap();
        self.dataplane.bind(Binding::Bearer(network, port), worker).unwrap();
        self.dataplane.submit(self.directory.open_bearer(id, worker, spec));
        (
            id,
            SocketAddr::new(
                self.directory.layout().networks[usize::from(network.0)].address,
                port.0,
            ),
        )
    }

    pub(crate) fn join(&mut self, one: TerminationId, other: TerminationId) {
        self.dataplane.submit(self.directory.connect(one, &[other]));
        self.dataplane.submit(self.directory.connect(other, &[one]));
    }

    /// Joins two phones, each on the network that it is given with.
    pub(crate) fn call(&mut self, worker: u8, ends: [(u8, &mut Phone); 2]) {
        let [one, other] = ends.map(|(network, phone)| {
            let (id, local) = self.open(network, worker, &bearer_spec(Some(phone.address())));
            (phone.bearer, phone.gateway) = (Some(id), local);
            TerminationId::Bearer(id)
        });
        self.join(one, other);
    }

    pub(crate) fn drops(&self, reason: DropReason) -> u64 {
        let workers = (0..self.directory.layout().workers).map(WorkerId);
        workers.map(|worker| self.directory.counters(worker).drops(reason).get()).sum()
    }

    /// Packets of XDP networks that the kernel received and sent for the workers.
    pub(crate) fn detours(&self) -> (u64, u64) {
        let status = self.dataplane.status();
        (
            status.iter().map(|worker| worker.kernel_received).sum(),
            status.iter().map(|worker| worker.kernel_sent).sum(),
        )
    }

    /// Talks until both directions bypass the kernel.
    pub(crate) fn warm_up(&self, one: &mut Phone, other: &mut Phone) {
        wait_for("next hops", || {
            let before = self.detours();
            talk(one, other, 40);
            self.detours() == before
        });
    }
}

/// An RTP peer on an ordinary kernel socket.
pub(crate) struct Phone {
    pub(crate) socket: UdpSocket,
    pub(crate) gateway: SocketAddr,
    pub(crate) bearer: Option<BearerId>,
    sequence: u16,
    timestamp: u32,
}

impl Phone {
    pub(crate) fn new(address: IpAddr) -> Self {
        let socket = (20_000..30_000)
            .step_by(2)
            .find_map(|port| UdpSocket::bind((address, port)).ok())
            .unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self {
            gateway: socket.local_addr().unwrap(),
            socket,
            bearer: None,
            sequence: 0,
            timestamp: 0,
        }
    }

    pub(crate) fn inside(namespace: &Namespace, address: IpAddr) -> Self {
        namespace.run(|| Self::new(address))
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    /// The stream's next RTP packet.
    pub(crate) fn packet(&mut self, payload: &[u8]) -> Vec<u8> {
        let header = [
            &[0x80, PAYLOAD_TYPE][..],
            &self.sequence.to_be_bytes(),
            &self.timestamp.to_be_bytes(),
            b"ssrc",
        ];
        let packet = [&header.concat(), payload].concat();
        self.sequence = self.sequence.wrapping_add(1);
        self.timestamp += payload.len() as u32;
        packet
    }

    /// That packet as an entry of a multiplex (TS 29.414 6.4.2.3).
    pub(crate) fn entry(&mut self, payload: &[u8]) -> Vec<u8> {
        let packet = self.packet(payload);
        let [mux_id, source_id] =
            [self.gateway, self.address()].map(|end| (end.port() / 2).to_be_bytes());
        [&mux_id[..], &[packet.len() as u8], &source_id, &packet].concat()
    }

    pub(crate) fn say(&mut self, payload: &[u8]) {
        let packet = self.packet(payload);
        self.socket.send_to(&packet, self.gateway).unwrap();
    }

    /// The payload of the next packet, which must come from the call's own port.
    pub(crate) fn hear(&self) -> Vec<u8> {
        let (packet, source) = receive(&self.socket);
        assert_eq!(source, self.gateway);
        packet[12..].into()
    }

    /// Whether anything comes within a few milliseconds.
    pub(crate) fn hears_soon(&self) -> bool {
        self.socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        let heard = uninterrupted(|| self.socket.recv(&mut [0; 2048])).is_ok();
        self.socket.set_read_timeout(Some(PATIENCE)).unwrap();
        heard
    }
}

/// The end of another test's child process can interrupt any receive that has a timeout.
fn uninterrupted<T>(mut receive: impl FnMut() -> std::io::Result<T>) -> std::io::Result<T> {
    loop {
        match receive() {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

pub(crate) fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut packet = vec![0; 9000];
    let (length, source) =
        uninterrupted(|| socket.recv_from(&mut packet)).expect("a packet from the gateway");
    packet.truncate(length);
    (packet, source)
}

pub(crate) fn noise(octets: usize) -> Vec<u8> {
    std::iter::repeat_with(|| fastrand::u8(..)).take(octets).collect()
}

/// Sends one packet each way, and checks every octet.
pub(crate) fn talk(one: &mut Phone, other: &mut Phone, octets: usize) {
    let (there, back) = (noise(octets), noise(octets));
    one.say(&there);
    other.say(&back);
    assert_eq!(other.hear(), there);
    assert_eq!(one.hear(), back);
}

/// A call between two new phones at the peer's IPv4 address.
pub(crate) fn call_across(pair: &Pair, gateway: &mut Gateway, worker: u8) -> (Phone, Phone) {
    let [mut one, mut other] = [(); 2].map(|()| Phone::inside(&pair.peer, PEER));
    gateway.call(worker, [(0, &mut one), (0, &mut other)]);
    (one, other)
}

pub(crate) fn mac(namespace: &Namespace) -> Mac {
    namespace.run(|| Interface::query(Pair::INTERFACE)).unwrap().mac
}

/// An AF_XDP endpoint for ports 20000 to 20999 of these addresses.
pub(crate) fn endpoint(namespace: &Namespace, addresses: &[IpAddr]) -> Endpoint {
    let ports = addresses.iter().map(|address| (*address, Port(20_000)..=Port(20_999))).collect();
    let settings = EndpointSettings {
        interface: Pair::INTERFACE.into(),
        ports,
        ..EndpointSettings::default()
    };
    namespace.run(|| Endpoint::open(&settings)).unwrap()
}

/// A packet socket on a namespace's end of the veth pair.
pub(crate) struct Wire(Socket);

impl Wire {
    pub(crate) fn new(namespace: &Namespace) -> Self {
        namespace.run(|| {
            let everything = i32::from((libc::ETH_P_ALL as u16).to_be());
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(everything.into())).unwrap();
            let ends = nix::ifaddrs::getifaddrs()
                .unwrap()
                .filter(|end| end.interface_name == Pair::INTERFACE);
            let link = ends.filter_map(|end| end.address?.as_link_addr().copied()).next().unwrap();
            nix::sys::socket::bind(socket.as_raw_fd(), &link).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            let on = 1_i32;
            // SAFETY: the pointer and length describe `on`.
            #[allow(unsafe_code)]
            let failure = unsafe {
                libc::setsockopt(
                    socket.as_raw_fd(),
                    libc::SOL_PACKET,
                    libc::PACKET_AUXDATA,
                    (&raw const on).cast(),
                    4,
                )
            };
            assert_eq!(failure, 0);
            Self(socket)
        })
    }

    pub(crate) fn send(&self, frame: &[u8]) {
        self.0.send(frame).unwrap();
    }

    pub(crate) fn capture(&mut self) -> Vec<u8> {
        self.capture_with_vlan().0
    }

    /// The kernel takes a frame's VLAN tag off, and reports it in a `tpacket_auxdata`.
    pub(crate) fn capture_with_vlan(&mut self) -> (Vec<u8>, Option<u16>) {
        let (mut frame, mut control) = (vec![0; 2048], [0; 64]);
        uninterrupted(|| self.0.peek(&mut [std::mem::MaybeUninit::uninit()])).expect("a frame");
        let mut buffers = [IoSliceMut::new(&mut frame)];
        let message =
            recvmsg::<()>(self.0.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::empty())
                .expect("a frame");
        let Some(ControlMessageOwned::Unknown(auxiliary)) = message.cmsgs().unwrap().next() else {
            panic!("no auxiliary data")
        };
        let vlan =
            u16::from_ne_bytes([auxiliary.data_bytes[16], auxiliary.data_bytes[17]]) & 0x0fff;
        let length = message.bytes;
        frame.truncate(length);
        (frame, (vlan != 0).then_some(vlan))
    }
}

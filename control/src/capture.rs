//! One call's or circuit's packets as a stream of pcapng.

use std::time::Duration;

use nbgw_engine::{Nanos, NetworkId};
use nbgw_io::{Capture, Captured};
use nbgw_wire::ids::Port;
use nbgw_wire::udp;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::{PcapNgBlock, PcapNgWriter};
use pcap_file::{DataLink, Endianness};
use tokio::sync::mpsc::Sender;
use tokio::time::{Instant, sleep, timeout_at};

use crate::live::{Live, Shared};
use crate::model::{Backend, Binding, CallId};
use crate::{Error, ErrorKind, Gateway, Result};

pub const DEFAULT_SECONDS: u32 = 60;
pub const MAX_SECONDS: u32 = 3600;
pub const DEFAULT_PACKETS: u32 = 100_000;
pub const MAX_PACKETS: u32 = 10_000_000;

const READ_INTERVAL: Duration = Duration::from_millis(20);

/// How long a reader has to take the end of a capture.
const LAST_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) enum Subject {
    Call(CallId),
    Circuit(String),
}

impl Subject {
    /// A timeslot has no packets of its own, and so brings its circuit's.
    fn ports(&self, gateway: &Gateway<Live>) -> Result<Vec<(NetworkId, Port)>> {
        let of_circuit = |name: &str| {
            gateway.circuit(name).map(|circuit| (circuit.binding.network, circuit.binding.port))
        };
        let call = match self {
            Self::Circuit(name) => return Ok(vec![of_circuit(name)?]),
            Self::Call(id) => gateway.call(*id)?,
        };
        let mut ports = Vec::new();
        for termination in call.terminations() {
            if let Some(bearer) = termination.bearer() {
                let Binding { network, port, .. } = bearer.binding;
                ports.extend([(network, port), (network, port.rtcp())]);
            } else if let Some(name) = &termination.request().circuit {
                ports.push(of_circuit(name)?);
            }
        }
        Ok(ports)
    }

    fn name(&self) -> String {
        match self {
            Self::Call(id) => format!("call {id}"),
            Self::Circuit(name) => format!("circuit {name}"),
        }
    }
}

pub(crate) struct Session {
    subject: Subject,
    capture: Capture,
    file: PcapNgWriter<Vec<u8>>,
    /// What the wall clock showed when the workers' clock was at zero.
    epoch: Duration,
    packets_left: usize,
}

impl Session {
    /// There must be no other.
    pub(crate) fn start(
        gateway: &mut Gateway<Live>,
        subject: Subject,
        packets: u32,
    ) -> Result<Self> {
        let ports = subject.ports(gateway)?;
        let live = gateway.backend_mut();
        let mut capture = live.dataplane.start_capture().map_err(|error| {
            Error::new(ErrorKind::Exhausted, error.to_string(), "check the machine's memory")
        })?;
        capture.choose(ports);
        live.capturing = Some(subject.name());
        tracing::info!(subject = subject.name(), "a capture starts");
        // From a pipe, Wireshark takes only its own machine's byte order.
        let file = PcapNgWriter::with_endianness(Vec::new(), Endianness::Little);
        let mut session = Self {
            capture,
            file: file.expect("memory takes any write"),
            epoch: live.wall_clock().saturating_sub(Duration::from_nanos(live.now().0)),
            packets_left: packets as usize,
            subject,
        };
        const NANOSECONDS: u8 = 9;
        let options = vec![
            InterfaceDescriptionOption::IfName(format!("nbgw {}", session.subject.name()).into()),
            InterfaceDescriptionOption::IfTsResol(NANOSECONDS),
        ];
        session.write(InterfaceDescriptionBlock { linktype: DataLink::RAW, snaplen: 0, options });
        Ok(session)
    }

    /// Ends at a limit, with its subject, with `stop`, or when nobody reads. A reader that stalls cannot make
    /// it last longer.
    pub(crate) async fn run(
        mut self,
        shared: Shared,
        length: Duration,
        stop: impl Future,
        out: Sender<Vec<u8>>,
    ) {
        tokio::select! {
            _ = timeout_at(Instant::now() + length, self.follow(&shared, &out)) => {}
            _ = stop => {}
        }
        shared.with(|gateway| {
            let live = gateway.backend_mut();
            live.dataplane.stop_capture();
            live.capturing = None;
        });
        self.read();
        let missed = self.capture.missed();
        tracing::info!(subject = self.subject.name(), missed, "the capture has ended");
        self.write(InterfaceStatisticsBlock {
            interface_id: 0,
            // The format has the high half first, and the library writes one number.
            timestamp: (self.wall_clock(nbgw_io::now()).as_nanos() as u64).rotate_left(32),
            options: vec![InterfaceStatisticsOption::IsbIfDrop(missed)],
        });
        let _ = out.send_timeout(self.file.into_inner(), LAST_PATIENCE).await;
    }

    async fn follow(&mut self, shared: &Shared, out: &Sender<Vec<u8>>) {
        while let Ok(room) = out.reserve().await {
            self.read();
            match std::mem::take(self.file.get_mut()) {
                blocks if blocks.is_empty() => drop(room),
                blocks => room.send(blocks),
            }
            match shared.with(|gateway| self.subject.ports(gateway)) {
                Ok(ports) if self.packets_left > 0 => self.capture.choose(ports),
                _ => return,
            }
            sleep(READ_INTERVAL).await;
        }
    }

    fn read(&mut self) {
        let (mut blocks, epoch) = (Vec::new(), self.epoch);
        self.capture.read(|captured| blocks.extend(block(epoch, &captured)));
        blocks.sort_by_key(|block| block.timestamp);
        blocks.truncate(self.packets_left);
        self.packets_left -= blocks.len();
        blocks.into_iter().for_each(|block| self.write(block));
    }

    fn wall_clock(&self, at: Nanos) -> Duration {
        self.epoch + Duration::from_nanos(at.0)
    }

    fn write<'a>(&mut self, block: impl PcapNgBlock<'a>) {
        self.file.write_pcapng_block(block).expect("memory takes any write");
    }
}

fn block(epoch: Duration, captured: &Captured<'_>) -> Option<EnhancedPacketBlock<'static>> {
    const INBOUND: u32 = 1;
    const OUTBOUND: u32 = 2;
    let Captured { at, sent, datagram, whole_octets } = *captured;
    let mut packet = vec![0; udp::header_octets(datagram.source.ip()) + datagram.payload.len()];
    let length = datagram.emit_packet(&mut packet)?;
    let mut options = vec![EnhancedPacketOption::Flags(if sent { OUTBOUND } else { INBOUND })];
    if whole_octets > datagram.payload.len() {
        let comment = format!("part of a multiplex of {whole_octets} octets");
        options.push(EnhancedPacketOption::Comment(comment.into()));
    }
    Some(EnhancedPacketBlock {
        interface_id: 0,
        timestamp: epoch + Duration::from_nanos(at.0),
        original_len: length as u32,
        data: packet.into(),
        options,
    })
}

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use hdrhistogram::Histogram;
use nbgw_engine::{Directory, NetworkId};
use nbgw_io::{Latency, WorkerStatus};
use nix::time::ClockId;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::transcoding::TranscodingView;
use crate::Gateway;
use crate::live::Live;
use crate::model::view::{drops, sum};
use crate::model::{Backend, BearerCounts};

/// A count since the start. JSON and the metrics both derive from [`TOTALS`].
pub(crate) struct Total {
    pub name: &'static str,
    pub help: &'static str,
    read: fn(&Gateway<Live>) -> u64,
}

macro_rules! of_workers {
    ($name:ident, $help:literal) => {
        Total { name: stringify!($name), help: $help, read: |g| sum(g, |counters| &counters.$name) }
    };
}

pub(crate) const TOTALS: &[Total] = &[
    of_workers!(packets_received, "UDP datagrams received."),
    of_workers!(packets_sent, "UDP datagrams sent."),
    of_workers!(mux_packets_received, "Multiplexes received."),
    of_workers!(mux_pdus_received, "PDUs received in multiplexes."),
    of_workers!(mux_packets_sent, "Multiplexes sent."),
    of_workers!(mux_pdus_sent, "PDUs sent in multiplexes."),
    of_workers!(mux_octets_saved, "Header octets that multiplexing did not have to send."),
    of_workers!(keepalives, "Media keepalives received."),
    of_workers!(fast_path_frames, "Packets and timeslot blocks that the fast path has taken in."),
    of_workers!(
        general_path_frames,
        "Packets and timeslot blocks that the general path has taken in."
    ),
    of_workers!(slips, "Slips of all jitter buffers."),
    of_workers!(frames_encoded, "Frames that an AMR or AMR-WB encoder has made."),
    of_workers!(frames_decoded, "Frames that an AMR or AMR-WB decoder has played."),
    of_workers!(frames_concealed, "Frames of transcoded calls that stand in for lost speech."),
    Total {
        name: "transcoding_refusals",
        help: "Requests refused at the limit of transcoded calls.",
        read: |g| g.processors.refused(),
    },
    Total {
        name: "rtcp_received",
        help: "Valid RTCP packets received.",
        read: |g| g.rtcp.received,
    },
    Total { name: "rtcp_sent", help: "RTCP packets sent.", read: |g| g.rtcp.sent },
];

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub version: String,
    pub uptime_seconds: f64,
    /// Of the whole process.
    pub cpu_seconds: f64,
    pub peak_rss_bytes: u64,
    /// What is wrong with the gateway itself: a stuck worker, a link, or the journal.
    pub faults: Vec<String>,
    /// Troubles that leave most media unharmed.
    #[serde(default)]
    pub warnings: Vec<String>,
    pub draining: bool,
    pub calls: usize,
    pub circuits: usize,
    pub bearers: BearerCounts,
    pub networks: Vec<NetworkView>,
    pub workers: Vec<WorkerView>,
    pub queues: Vec<QueueView>,
    pub transcoding: TranscodingView,
    pub totals: BTreeMap<String, u64>,
    /// By reason.
    pub drops: BTreeMap<String, u64>,
    /// By histogram.
    pub latency_us: BTreeMap<String, Percentiles>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NetworkView {
    pub name: String,
    #[schema(value_type = String)]
    pub address: IpAddr,
    pub interface: Option<String>,
    pub ports: String,
    pub mux_port: Option<u16>,
    pub mtu: usize,
    pub port_blocks: usize,
    pub port_blocks_used: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct WorkerView {
    pub worker: u8,
    /// Null if it is not pinned.
    pub core: Option<usize>,
    pub cpu_seconds: f64,
    /// The share of the last second or two in which it had no time to spare.
    #[serde(default)]
    pub load_percent: u8,
    pub packets_received: u64,
    pub packets_sent: u64,
    /// Packets of XDP networks that came through the kernel: fragmented, or with IP options.
    pub kernel_received: u64,
    /// Packets of XDP networks that left through the kernel, for want of a next hop.
    pub kernel_sent: u64,
    /// AF_XDP frames that hold a packet, or that a driver has taken ahead.
    pub xdp_frames_in_use: u64,
}

/// One queue of an interface, or all of a worker's kernel sockets.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct QueueView {
    pub interface: Option<String>,
    pub queue: u32,
    pub worker: u8,
    /// The mode really used: `xdp-zerocopy`, `xdp-copy` or `udp`.
    pub io: String,
    /// Where the XDP program runs: `native` or `generic`.
    pub attach: Option<String>,
    /// Why a faster mode could not be had, and the remedy.
    pub fallback: Option<String>,
}

/// In microseconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Percentiles {
    pub count: u64,
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LatencyView {
    /// For each histogram, `[nanoseconds, count]` of every bucket that is not empty.
    #[schema(value_type = BTreeMap<String, Vec<Vec<u64>>>)]
    pub histograms_ns: BTreeMap<String, Vec<(u64, u64)>>,
}

impl Status {
    pub(crate) fn new(gateway: &mut Gateway<Live>) -> Self {
        let latency = histograms(gateway.backend_mut().dataplane.latency());
        let latency_us = latency.map(|(name, nanos)| (name.into(), Percentiles::of(nanos))).into();
        let live = gateway.backend();
        let workers = live.dataplane.status();
        let cpu = ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from);
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: (live.now() - live.started).0 as f64 / 1e9,
            cpu_seconds: cpu.as_secs_f64(),
            peak_rss_bytes: peak_rss_bytes().unwrap_or(0),
            faults: crate::health::faults(gateway),
            warnings: crate::health::warnings(gateway),
            draining: gateway.is_draining(),
            calls: gateway.call_count(),
            circuits: gateway.circuit_count(),
            bearers: gateway.bearer_counts(),
            networks: (0..gateway.networks().len()).map(|n| NetworkView::new(gateway, n)).collect(),
            workers: workers
                .iter()
                .map(|status| WorkerView::new(live.directory(), status))
                .collect(),
            queues: workers.iter().flat_map(QueueView::all).collect(),
            transcoding: TranscodingView::new(gateway),
            totals: TOTALS.iter().map(|total| (total.name.into(), (total.read)(gateway))).collect(),
            drops: drops(gateway).map(|(reason, count)| (reason.name().into(), count)).collect(),
            latency_us,
        }
    }
}

impl NetworkView {
    fn new(gateway: &Gateway<Live>, index: usize) -> Self {
        let id = NetworkId(index as u8);
        let network = gateway.network(id);
        let (port_blocks_used, port_blocks) = gateway.port_blocks(id);
        Self {
            name: network.name.clone(),
            address: network.address,
            interface: network.interface.clone(),
            ports: format!("{}-{}", network.ports.start(), network.ports.end()),
            mux_port: network.mux_ports.first().map(|port| port.0),
            mtu: network.mtu(),
            port_blocks,
            port_blocks_used,
        }
    }
}

impl WorkerView {
    fn new(directory: &Directory, status: &WorkerStatus) -> Self {
        let counters = directory.counters(status.worker);
        Self {
            worker: status.worker.0,
            core: status.core,
            cpu_seconds: status.cpu_time.as_secs_f64(),
            load_percent: status.load_percent,
            packets_received: counters.packets_received.get(),
            packets_sent: counters.packets_sent.get(),
            kernel_received: status.kernel_received,
            kernel_sent: status.kernel_sent,
            xdp_frames_in_use: status.frames_in_use,
        }
    }
}

impl QueueView {
    pub fn describe(&self) -> String {
        match (&self.interface, &self.attach) {
            (Some(name), Some(attach)) => format!("{name}/{} {} ({attach})", self.queue, self.io),
            _ => self.io.clone(),
        }
    }

    fn all(status: &WorkerStatus) -> impl Iterator<Item = Self> {
        status.queues.iter().map(|queue| Self {
            interface: queue.interface.clone(),
            queue: queue.queue,
            worker: status.worker.0,
            io: queue.mode.name().into(),
            attach: queue.attach.map(|attach| attach.name().into()),
            fallback: queue.fallback.as_ref().map(ToString::to_string),
        })
    }
}

impl Percentiles {
    pub fn of(nanos: &Histogram<u64>) -> Self {
        let micros = |quantile| nanos.value_at_quantile(quantile) as f64 / 1000.0;
        let [p50, p99, p999, max] = [0.5, 0.99, 0.999, 1.0].map(micros);
        Self { count: nanos.len(), p50, p99, p999, max }
    }
}

impl LatencyView {
    pub(crate) fn new(latency: &Latency) -> Self {
        let buckets = |nanos: &Histogram<u64>| {
            nanos.iter_recorded().map(|at| (at.value_iterated_to(), at.count_at_value())).collect()
        };
        Self {
            histograms_ns: histograms(latency).map(|(name, h)| (name.into(), buckets(h))).into(),
        }
    }
}

pub(crate) fn histograms(latency: &Latency) -> [(&'static str, &Histogram<u64>); 3] {
    let Latency { gateway, mux_hold, tdm_lateness } = latency;
    [("gateway", gateway), ("mux_hold", mux_hold), ("tdm_lateness", tdm_lateness)]
}

fn peak_rss_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

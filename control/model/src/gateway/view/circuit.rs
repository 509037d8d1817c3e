use std::net::SocketAddr;

use nbgw_engine::Defects;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{Backend, Circuit, Clock, Format, Gateway, LineType, Result, input};

#[derive(Serialize, ToSchema)]
pub struct CircuitList {
    pub circuits: Vec<CircuitView>,
    /// If more follow, the `after` of the next page.
    pub next: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct CircuitView {
    /// The same as `name`.
    pub id: String,
    name: String,
    network: String,
    format: Format,
    line: LineType,
    local_port: u16,
    #[schema(value_type = String)]
    remote: SocketAddr,
    timeslots: String,
    /// Those that calls hold.
    busy_timeslots: String,
    /// Null where `payload_octets` sets the size.
    packet_ms: Option<u8>,
    payload_octets: Option<u16>,
    jitter_ms: u64,
    timing: Clock,
    rtp_payload_type: Option<u8>,
    idle_pattern: u8,
    dscp: u8,
    worker: u8,
    /// What is wrong just now with the incoming direction.
    defects: Vec<&'static str>,
    /// Defects that have lasted.
    alarms: Vec<&'static str>,
    stats: CircuitFigures,
}

#[derive(Serialize, ToSchema)]
struct CircuitFigures {
    packets_received: u64,
    packets_sent: u64,
    packets_lost: u64,
    packets_reordered: u32,
    slips: u32,
    /// SAToP blocks that failed their CRC-4 or CRC-6.
    crc_errors: u32,
    /// How much faster than the host the recovered clock runs.
    clock_offset_ppm: f64,
}

impl CircuitView {
    pub fn of(gateway: &Gateway<impl Backend>, name: &str) -> Result<Self> {
        Ok(Self::new(gateway, gateway.circuit(name)?))
    }

    pub fn new(gateway: &Gateway<impl Backend>, circuit: &Circuit) -> Self {
        let (request, spec) = (circuit.request(), circuit.spec());
        let stats = gateway.circuit_stats(circuit);
        let names = |defects: Defects| defects.iter().map(|defect| defect.name()).collect();
        let busy = gateway.busy_timeslots(circuit).map(|(timeslot, _)| timeslot).collect();
        Self {
            id: circuit.name().into(),
            name: circuit.name().into(),
            network: gateway.network(spec.network).name.clone(),
            format: request.format.unwrap_or_default(),
            line: request.line.unwrap_or_default(),
            local_port: spec.local_port.0,
            remote: spec.remote,
            timeslots: input::show_timeslots(spec.timeslots),
            busy_timeslots: input::show_timeslots(busy),
            packet_ms: spec.payload_octets.is_none().then_some(spec.packet_ms),
            payload_octets: spec.payload_octets,
            jitter_ms: spec.jitter.0 / 1_000_000,
            timing: request.timing.unwrap_or_default(),
            rtp_payload_type: spec.rtp.map(|payload_type| payload_type.get()),
            idle_pattern: spec.idle_pattern,
            dscp: spec.dscp.get(),
            worker: circuit.binding.worker.0,
            defects: names(stats.defects),
            alarms: names(stats.alarms),
            stats: CircuitFigures {
                packets_received: stats.packets_received,
                packets_sent: stats.packets_sent,
                packets_lost: stats.packets_lost,
                packets_reordered: stats.packets_reordered,
                slips: stats.slips,
                crc_errors: stats.crc_errors,
                clock_offset_ppm: f64::from(stats.clock_offset_ppb) / 1000.0,
            },
        }
    }
}

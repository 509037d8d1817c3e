//! One pseudowire end sends to another, on virtual time.

mod defects;
mod formats;
mod simulation;
mod timing;

use nbgw_wire::ids::{Dscp, Port, Timeslot};

use crate::{CircuitFormat, CircuitSpec, Line, Nanos, NetworkId, StreamOrigin, Timing};

const IDLE: u8 = 0xd5;
const MS: u64 = 1_000_000;
const SECOND: u64 = 1000 * MS;

const FORMATS: [CircuitFormat; 6] = [
    CircuitFormat::Cesopsn,
    CircuitFormat::Satop(Line::E1),
    CircuitFormat::Satop(Line::E1Crc4),
    CircuitFormat::Satop(Line::T1),
    CircuitFormat::Satop(Line::T1Sf),
    CircuitFormat::Tdmoip,
];

/// Its sequence number wraps early in every test.
fn spec(format: CircuitFormat, timeslots: impl IntoIterator<Item = u8>, ms: u8) -> CircuitSpec {
    CircuitSpec {
        network: NetworkId(0),
        local_port: Port(50_000),
        remote: ([127, 0, 0, 2], 50_000).into(),
        dscp: Dscp::EF,
        format,
        timeslots: timeslots.into_iter().filter_map(Timeslot::new).collect(),
        packet_ms: ms,
        payload_octets: None,
        jitter: Nanos(10 * MS),
        rtp: None,
        timing: Timing::Host,
        idle_pattern: IDLE,
        replacement: IDLE,
        origin: StreamOrigin { ssrc: 7, sequence: 65_500, timestamp: 0 },
    }
}

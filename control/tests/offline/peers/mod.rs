//! Peers that misbehave, over every pair of kinds of termination.

mod cases;
mod ear;
mod simulation;
mod talker;

use std::time::Duration;

use nbgw_control::Sent;
use nbgw_control::model::view::{drops, sum};
use nbgw_engine::DropReason;
use nbgw_testkit::hex;
use nbgw_wire::up;
use serde_json::{Value, json};

use crate::rig::{Rig, leg, peer, with};

const A: u16 = 16384;
const B: u16 = 16386;
const MUX: u16 = 2002;
/// The circuits of the first and of the second termination.
const CIRCUITS: [u16; 2] = [50_000, 50_002];
const CODEC: u8 = 96;
const EVENT: u8 = 101;
/// The samples of 5 ms.
const UNIT: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Media {
    G711,
    Data,
    Amr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Carrier {
    /// With the packet time that the gateway sends, if that is set.
    Rtp(Option<u16>),
    Nb,
    Iu,
    /// For data: Iu in transparent mode.
    Transparent,
    Tdm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Kind(Carrier, Media);

impl Kind {
    fn has_up(self) -> bool {
        matches!(self.0, Carrier::Nb | Carrier::Iu)
    }

    fn is_rtp(self) -> bool {
        matches!(self.0, Carrier::Rtp(_))
    }

    /// The RTP ticks of a sample.
    fn ticks(self) -> u32 {
        if self.is_rtp() || self.0 == Carrier::Tdm { 1 } else { 2 }
    }

    fn keys(self, side: usize) -> Value {
        let codec = match self.1 {
            Media::G711 => "PCMA",
            Media::Data => "CLEARMODE",
            Media::Amr => "AMR",
        };
        let bearer = with(
            leg([A, B][side]),
            json!({ "codec": codec, "payload_type": CODEC, "mux": "compressed" }),
        );
        match self.0 {
            Carrier::Rtp(ptime_ms) => {
                let fmtp = (self.1 == Media::Amr).then_some("octet-align=1");
                with(
                    bearer,
                    json!({ "ptime_ms": ptime_ms, "fmtp": fmtp, "dtmf_payload_type": EVENT }),
                )
            }
            Carrier::Nb => with(bearer, json!({ "type": "nb", "init": "in" })),
            Carrier::Iu => with(bearer, json!({ "type": "iu", "init": "in" })),
            Carrier::Transparent => with(bearer, json!({ "type": "iu", "codec": null })),
            Carrier::Tdm => {
                json!({ "type": "tdm", "circuit": format!("e{side}"), "timeslot": 1, "codec": codec })
            }
        }
    }
}

/// A datagram for the gateway: the microsecond of its arrival, its port, and its payload.
type Datagram = (u64, u16, Vec<u8>);

/// A call with the default buffers, whose bearers are initialised.
fn call(kinds: [Kind; 2]) -> Rig {
    let circuit = |side: usize| {
        let port = CIRCUITS[side];
        format!(
            "[[circuit]]\nname = 'e{side}'\nlocal_port = {port}\nremote = '{}'\ntimeslots = '1'\npacket_ms = 5\n",
            peer(port)
        )
    };
    let circuits: String =
        (0..2).filter(|side| kinds[*side].0 == Carrier::Tdm).map(circuit).collect();
    let mut rig = Rig::new(&format!(
        "ports = '16384-16391'\nmtu = 9000\n[transcoding]\ndtx = false\nmax_calls = 1\n{circuits}"
    ));
    let is_data_call = kinds.iter().any(|kind| kind.0 == Carrier::Transparent);
    let data = is_data_call.then(|| json!({ "mode": "transparent", "rate": 64_000 }));
    let request = json!({ "terminations": [kinds[0].keys(0), kinds[1].keys(1)], "data": data });
    rig.create_call(&crate::rig::request(request)).unwrap();
    for (kind, port) in kinds.into_iter().zip([A, B]).filter(|(kind, _)| kind.has_up()) {
        let table = match kind.1 {
            Media::Amr => "06 0051673c 81270000 0001 00",
            _ => "02c00140000200",
        };
        rig.hear(port, &rtp(CODEC, 0, 0, 1, &pdu([0xe0, 0x00], &hex(table))));
    }
    rig
}

/// Delivers the datagrams, each at its time, and lets the buffers drain.
fn carry(rig: &mut Rig, mut datagrams: Vec<Datagram>) -> Vec<Sent> {
    datagrams.sort_by_key(|(at, ..)| *at);
    for (at, port, payload) in datagrams {
        rig.run_until(Duration::from_micros(at));
        rig.hear(port, &payload);
    }
    rig.wait(600);
    rig.take_sent()
}

/// The marker is the top bit of `kind`.
fn rtp(kind: u8, sequence: u16, timestamp: u32, ssrc: u32, payload: &[u8]) -> Vec<u8> {
    [
        &[0x80, kind][..],
        &sequence.to_be_bytes(),
        &timestamp.to_be_bytes(),
        &ssrc.to_be_bytes(),
        payload,
    ]
    .concat()
}

fn pdu(header: [u8; 2], payload: &[u8]) -> Vec<u8> {
    let checksums = u16::from(up::header_crc(header)) << 10 | up::payload_crc(payload);
    [&header[..], &checksums.to_be_bytes(), payload].concat()
}

fn counted_drops(rig: &Rig) -> Vec<(DropReason, u64)> {
    drops(rig).filter(|(_, count)| *count > 0).collect()
}

fn slips(rig: &Rig) -> u64 {
    sum(rig, |counters| &counters.slips)
}

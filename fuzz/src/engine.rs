//! The engine with one call up. The first octet of the input chooses the call, and the rest is
//! steps: an action, milliseconds to wait, and a datagram with its length.

use std::sync::LazyLock;

use nbgw_control::{Config, Gateway, Offline};
use nbgw_wire::ids::PayloadType;
use nbgw_wire::speech::{Family, Format};
use nbgw_wire::up::Procedure;
use nbgw_wire::{mux, rtp};
use serde_json::{Value, json};

use crate::site::{self, CIRCUIT_PORT, FIRST_PORT, Host, MUX_PORT};
use crate::up;

const MAX_STEPS: usize = 128;

/// An action's low three bits give a datagram's port; the two values past these change the call.
const PORTS: [u16; 6] =
    [FIRST_PORT, FIRST_PORT + 1, FIRST_PORT + 2, FIRST_PORT + 3, MUX_PORT, CIRCUIT_PORT];
/// Set in an action whose UP frames are to get good CRCs.
const MEND: u8 = 0x80;

struct Scenario {
    config: Config,
    circuit: &'static str,
    call: Value,
    /// The payloads that the peers speak on the second termination.
    speech: Vec<Vec<u8>>,
    /// Whether they send RLP frames on the first.
    rlp: bool,
}

static SCENARIOS: LazyLock<Vec<Scenario>> = LazyLock::new(|| {
    let scenario = |circuit, first: &Value, second: &Value, data: Value, speech| Scenario {
        config: Host::Near.config(circuit),
        circuit,
        call: json!({ "terminations": [first, second], "data": data }),
        speech,
        rlp: false,
    };
    let up =
        |kind, codec| json!({ "type": kind, "codec": codec, "init": "in", "mux": "compressed" });
    let rtp = |codec| json!({ "type": "rtp", "codec": codec, "payload_type": 97, "mux": "on" });
    let tdm = json!({ "type": "tdm", "circuit": "e1-0", "timeslot": 1 });
    let (nb, iu) = (up("nb", "CLEARMODE"), json!({ "type": "iu", "init": "in" }));
    let mut all = Vec::new();
    for circuit in [
        "packet_ms = 5",
        "timing = 'loop'\nrtp_payload_type = 96",
        "format = 'satop'\nline = 'e1-crc4'",
        "format = 'satop'\nline = 't1'",
        "format = 'tdmoip'",
    ] {
        all.push(scenario(circuit, &nb, &tdm, Value::Null, Vec::new()));
    }
    let g711 = || vec![crate::counting(160)];
    for first in [up("nb", "PCMA"), rtp("PCMU")] {
        all.push(scenario("", &first, &rtp("PCMA"), Value::Null, g711()));
    }
    for (family, codec) in Family::ALL.into_iter().zip(["AMR", "AMR-WB", "EVS"]) {
        let speech = up::payloads(Format::new(family)).collect();
        all.push(scenario("", &up("iu", codec), &rtp(codec), Value::Null, speech));
    }
    for (mode, rate) in
        [("transparent", 28800), ("non-transparent", 57600), ("non-transparent", 24000)]
    {
        let data = json!({ "mode": mode, "rate": rate, "source": "a-gb" });
        let iu = if mode == "transparent" { &json!({ "type": "iu" }) } else { &iu };
        all.push(scenario("packet_ms = 5", iu, &tdm, data, Vec::new()));
    }
    let data = json!({ "mode": "non-transparent", "rate": 57600 });
    all.push(Scenario { rlp: true, ..scenario("packet_ms = 5", &iu, &tdm, data, Vec::new()) });
    let isdn = json!({ "type": "tdm", "circuit": "e1-0", "timeslot": 1, "label": "isdn" });
    let data = json!({
        "mode": "transparent", "rate": 9600, "source": "a-gb", "target": "a-gb", "fixed_network": "isdn",
    });
    all.push(scenario("packet_ms = 5", &nb, &isdn, data, Vec::new()));
    all
});

pub fn run(input: &[u8]) -> bool {
    let Some((&choice, mut rest)) = input.split_first() else { return false };
    let scenario = &SCENARIOS[usize::from(choice) % SCENARIOS.len()];
    let mut gateway = site::start(&scenario.config);
    site::set_up(&mut gateway, Host::Near, scenario.call.clone());
    for _ in 0..MAX_STEPS {
        let Some((&[action, wait, high, low], after)) = rest.split_first_chunk() else { break };
        let length = usize::from(u16::from_be_bytes([high, low])).min(after.len());
        let datagram;
        (datagram, rest) = after.split_at(length);
        site::wait(&mut gateway, wait);
        act(&mut gateway, action, datagram.to_vec());
    }
    site::wait(&mut gateway, 30);
    let (call, _) = gateway.calls(None).next().expect("no packet ends a call");
    gateway.delete_call(call).unwrap();
    rest.is_empty()
}

fn act(gateway: &mut Gateway<Offline>, action: u8, mut datagram: Vec<u8>) {
    let Some(&port) = PORTS.get(usize::from(action & 7)) else { return change(gateway, action) };
    if action & MEND != 0 {
        mend(port, &mut datagram);
    }
    gateway.receive(Host::Far.at(port), Host::Near.at(port), &datagram);
}

fn mend(port: u16, mut datagram: &mut [u8]) {
    let mend_from = |start, pdu: &mut [u8]| up::mend_crcs(pdu.get_mut(start..).unwrap_or_default());
    if port != MUX_PORT {
        return mend_from(rtp::HEADER_OCTETS, datagram);
    }
    while let Some(Ok(entry)) = mux::Entries(datagram).next() {
        let header = if entry.header.compressed { 3 } else { rtp::HEADER_OCTETS };
        let (first, length);
        length = mux::HEADER_OCTETS + entry.pdu.len();
        (first, datagram) = datagram.split_at_mut(length);
        mend_from(mux::HEADER_OCTETS + header, first);
    }
}

fn change(gateway: &mut Gateway<Offline>, action: u8) {
    let (key, value) = [
        ("direction", json!("sendrecv")),
        ("direction", json!("inactive")),
        ("direction", json!("loopback")),
        ("mux", json!("off")),
        ("mux", json!("compressed")),
        ("ptime_ms", json!(20)),
        ("ptime_ms", json!(40)),
        ("codec", json!("PCMA")),
    ][usize::from(action >> 3 & 7)]
    .clone();
    let mut legs = [json!({}), json!({})];
    legs[usize::from(action & 1)][key] = value;
    let (call, _) = gateway.calls(None).next().expect("no packet ends a call");
    let request = serde_json::from_value(json!({ "terminations": legs })).unwrap();
    let _ = gateway.change_call(call, &request);
}

fn step(port: u16, wait: u8, datagram: &[u8]) -> Vec<u8> {
    let action = PORTS.iter().position(|known| *known == port).unwrap() as u8;
    let action = if port == FIRST_PORT || port == MUX_PORT { action | MEND } else { action };
    [&[action, wait][..], &(datagram.len() as u16).to_be_bytes(), datagram].concat()
}

/// What a second gateway sends to the first in 50 ms, or until RLP frames flow, as steps.
fn record(scenario: &Scenario) -> Vec<u8> {
    let [mut near, mut far] = [Host::Near, Host::Far].map(|host| {
        let mut gateway = site::start(&host.config(scenario.circuit));
        site::set_up(&mut gateway, host, scenario.call.clone());
        gateway
    });
    let (mut steps, mut last) = (Vec::new(), 0);
    let mut speech = scenario.speech.iter().cycle().zip(0..);
    for now in 0..if scenario.rlp { 130 } else { 50 } {
        if scenario.rlp && now % 10 == 5 {
            let (payload_type, sequence) = (PayloadType::from_field(97), u16::from(now / 10));
            let header = rtp::Header { payload_type, sequence, ..Default::default() };
            let mut packet =
                [&header.emit(false)[..], &[0x10, 0, 0], &crate::counting(72)].concat();
            mend(FIRST_PORT, &mut packet);
            far.receive(Host::Near.at(FIRST_PORT), Host::Far.at(FIRST_PORT), &packet);
        }
        if let Some((payload, sequence)) = (now % 20 == 5).then(|| speech.next()).flatten() {
            let payload_type = PayloadType::from_field(97);
            let timestamp = u32::from(sequence) * 320;
            let header = rtp::Header { payload_type, sequence, timestamp, ..Default::default() };
            let (port, packet) = (PORTS[2], [&header.emit(false), &payload[..]].concat());
            far.receive(Host::Near.at(port), Host::Far.at(port), &packet);
            steps.extend(step(port, 0, &packet));
        }
        for sent in far.take_sent() {
            near.receive(sent.from, sent.to, &sent.payload);
            steps.extend(step(sent.to.port(), now - last, &sent.payload));
            last = now;
        }
        for sent in near.take_sent() {
            far.receive(sent.from, sent.to, &sent.payload);
        }
        site::wait(&mut near, 1);
        site::wait(&mut far, 1);
    }
    steps
}

pub fn seeds() -> Vec<Vec<u8>> {
    let header = rtp::Header { payload_type: PayloadType::from_field(97), ..Default::default() };
    let rate_control = up::request(Procedure::RATE_CONTROL, &[3, 0x40]);
    let last = step(FIRST_PORT, 1, &[&header.emit(false), &rate_control[..]].concat());
    let seed = |(choice, scenario)| [&[choice], &record(scenario)[..], &last].concat();
    (0..).zip(&*SCENARIOS).map(seed).collect()
}

//! Data calls as users set them up, across two gateways.

mod status_bits;

use std::collections::VecDeque;
use std::ops::Range;

use nbgw_control::model::CallId;
use nbgw_control::{ErrorKind, Result};
use nbgw_engine::DropReason;
use nbgw_testkit::{corpus_items, hex};
use nbgw_wire::up;
use serde_json::{Value, json};

use crate::rig::*;

const IU: u16 = 16_384;
const LINK: u16 = 16_386;
const SITE: &str = "ports = '16384-16399'\n[[circuit]]\nname = 'e1'\nlocal_port = 50000\n\
    remote = '127.0.0.2:50000'\npacket_ms = 5\ntimeslots = '1'\n";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Transport {
    Tdm,
    Nb,
    Clearmode,
}

const TRANSPORTS: [Transport; 3] = [Transport::Tdm, Transport::Nb, Transport::Clearmode];

fn bearer(kind: &str, port: u16) -> Value {
    json!({ "type": kind, "local_port": port, "remote": peer(port), "rtcp": false })
}

impl Transport {
    fn termination(self, init: &str) -> Value {
        match self {
            Self::Tdm => json!({ "type": "tdm", "circuit": "e1", "timeslot": 1 }),
            Self::Nb => with(bearer("nb", LINK), json!({ "init": init })),
            Self::Clearmode => bearer("rtp", LINK),
        }
    }

    /// The 64 kbit/s octets of a packet.
    fn media(self, packet: &mut [u8]) -> &mut [u8] {
        match self {
            Self::Tdm => &mut packet[4..],
            Self::Nb if packet[12] >> 4 == 14 => &mut [],
            Self::Nb => &mut packet[16..],
            Self::Clearmode => &mut packet[12..],
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Service {
    transparent: bool,
    rate: usize,
    framing: &'static str,
}

impl Service {
    /// TS 29.007 12.2 and 12.3.
    fn sdu_octets(self) -> usize {
        match self.rate {
            33_600 => 84,
            32_000 | 56_000 | 64_000 => 80,
            12_000 | 24_000 | 36_000 | 48_000 => 60,
            _ => 72,
        }
    }

    /// When the `n`th SDU is sent, in milliseconds.
    fn time_of(self, n: usize) -> usize {
        n * 8000 * self.sdu_octets() / if self.rate == 56_000 { 64_000 } else { self.rate }
    }

    /// Only the A interface needs more than the mode and the rate to be chosen.
    fn data(self) -> Value {
        let mode = if self.transparent { "transparent" } else { "non-transparent" };
        let data = json!({ "mode": mode, "rate": self.rate });
        match self.framing {
            "a-trau" | "v110" => with(data, json!({ "target": "a-gb" })),
            "v110-8k" => with(data, json!({ "target": "a-gb", "coding": "f4.8" })),
            _ => data,
        }
    }

    fn sdus(self, seed: u64, millis: usize) -> Vec<Vec<u8>> {
        let mut random = fastrand::Rng::with_seed(seed);
        // Half of the octets are zero, so that most A-TRAU fields need substitution.
        let mut octet = || (random.u8(..) * random.u8(..2)) | u8::from(self.rate == 56_000);
        let count = (0..).take_while(|n| self.time_of(*n) < millis).count();
        (0..count).map(|_| (0..self.sdu_octets()).map(|_| octet()).collect()).collect()
    }
}

fn transparent(rate: usize, framing: &'static str) -> Service {
    Service { transparent: true, rate, framing }
}

fn rlp(rate: usize, framing: &'static str) -> Service {
    Service { transparent: false, rate, framing }
}

fn services() -> Vec<Service> {
    let mut all = vec![
        transparent(28_800, "a-trau-prime"),
        transparent(33_600, "a-trau-prime"),
        transparent(32_000, "i460"),
        transparent(56_000, "plain"),
        transparent(64_000, "plain"),
        rlp(12_000, "v110-8k"),
        rlp(24_000, "v110-8k"),
    ];
    for channels in 1..=4 {
        all.extend(["a-trau-prime", "a-trau"].map(|framing| rlp(14_400 * channels, framing)));
        all.extend(["a-trau-double-prime", "v110"].map(|framing| rlp(12_000 * channels, framing)));
    }
    all
}

/// A gateway, and the RNC at its Iu termination.
struct End {
    rig: Rig,
    call: CallId,
    service: Service,
    sequence: u16,
    received: Vec<Vec<u8>>,
    /// The UP control frames that the RNC has been sent.
    control: Vec<Vec<u8>>,
}

impl End {
    fn new(service: Service, other: Value) -> Self {
        let is_rtp_link = other["type"] == "nb" || other["type"] == "rtp";
        let mut rig = Rig::new(if is_rtp_link { "ports = '16384-16399'" } else { SITE });
        let iu = with(bearer("iu", IU), json!({ "init": "out" }));
        let call = json!({ "data": service.data(), "terminations": [iu, other] });
        let call = rig.create_call(&request(call)).unwrap();
        Self { rig, call, service, sequence: 65_500, received: Vec::new(), control: Vec::new() }
    }

    fn send(&mut self, payload: &[u8]) {
        let timestamp = (self.rig.elapsed().as_millis() as u32 * 16).to_be_bytes();
        let header = [&[0x80, 97][..], &self.sequence.to_be_bytes(), &timestamp, &[7; 4]].concat();
        self.sequence = self.sequence.wrapping_add(1);
        self.rig.hear(IU, &[&header, payload].concat());
    }

    fn send_sdu(&mut self, sdu: &[u8]) {
        let type_1 = [0x10, 0, up::header_crc([0x10, 0]) << 2];
        self.send(&[if self.service.transparent { &[][..] } else { &type_1 }, sdu].concat());
    }

    /// Runs for a millisecond, and returns what is for the other gateway.
    fn step(&mut self) -> Vec<(u16, Vec<u8>)> {
        self.rig.wait(1);
        let mut link = Vec::new();
        for sent in self.rig.take_sent() {
            match &sent.payload[12..] {
                _ if sent.to != peer(IU) => link.push((sent.to.port(), sent.payload)),
                sdu if self.service.transparent => self.received.push(sdu.to_vec()),
                [0x10..=0x1f, _, _, sdu @ ..] => self.received.push(sdu.to_vec()),
                pdu => {
                    self.control.push(pdu.to_vec());
                    if pdu[0] & 0x0c == 0 && pdu[1] & 0x0f == 0 {
                        self.send(&hex("e4 10 f4 00"));
                    }
                }
            }
        }
        link
    }

    fn change(&mut self, change: Value) -> Result<()> {
        self.rig.change_call(self.call, &request(change)).map(drop)
    }

    fn drops(&self, reason: DropReason) -> u64 {
        use nbgw_control::model::Backend;
        self.rig.backend().directory().counters(Default::default()).drops(reason).get()
    }
}

struct Pair([End; 2]);

impl Pair {
    /// Both gateways, once all is initialised and the idle streams flow.
    fn new(service: Service, transport: Transport) -> Self {
        let mut pair =
            Self(["out", "in"].map(|init| End::new(service, transport.termination(init))));
        pair.settle();
        pair
    }

    fn settle(&mut self) {
        self.run(100, [&[], &[]], |_, _| true);
        self.0.iter_mut().for_each(|end| end.received.clear());
    }

    /// Each RNC sends its SDUs. `line` sees each packet from the first gateway, and may lose it.
    fn run(
        &mut self,
        millis: usize,
        sdus: [&[Vec<u8>]; 2],
        mut line: impl FnMut(usize, &mut [u8]) -> bool,
    ) {
        let mut next = 0;
        for now in 0..millis {
            let is_due = self.0[0].service.time_of(next) == now;
            for (from, sdus) in sdus.iter().enumerate() {
                if let Some(sdu) = sdus.get(next).filter(|_| is_due) {
                    self.0[from].send_sdu(sdu);
                }
                for (port, mut packet) in self.0[from].step() {
                    if from == 1 || line(now, &mut packet) {
                        self.0[1 - from].rig.hear(port, &packet);
                    }
                }
            }
            next += usize::from(is_due);
        }
    }
}

fn bits(octets: &[u8]) -> String {
    octets.iter().map(|octet| format!("{octet:08b}")).collect()
}

/// Transparent data is a stream of bits with ones around it. RLP frames come whole.
#[track_caller]
fn assert_intact(service: Service, sent: &[Vec<u8>], received: &[Vec<u8>]) {
    assert!(received.iter().all(|sdu| sdu.len() == service.sdu_octets()), "{service:?}");
    if service.transparent {
        let [sent, received] = [sent, received].map(|sdus| bits(&sdus.concat()));
        assert!(sent.trim_matches('1') == received.trim_matches('1'), "{service:?}");
    } else {
        assert!(sent == received, "{service:?}: {} of {}", received.len(), sent.len());
    }
}

/// For each RLP frame or transparent SDU: when it was sent, and how many bits later than in the
/// stream sent it is in the one received, if it is there.
fn trace(service: Service, sent: &[Vec<u8>], received: &[Vec<u8>]) -> Vec<(usize, Option<isize>)> {
    let (received, mut at) = (bits(&received.concat()), 0);
    let unit = if service.sdu_octets() == 60 { 30 } else { service.sdu_octets() };
    let sent = sent.concat();
    let find = |(n, octets): (usize, &[u8])| {
        let found = received[at..received.len().min(at + 16_000)].find(&bits(octets));
        at += found.unwrap_or(0);
        let time = service.time_of(n * unit / service.sdu_octets());
        (time, found.map(|_| at as isize - (8 * n * unit) as isize))
    };
    sent.chunks(unit).enumerate().map(find).collect()
}

/// The first direction suffers a slip and then a burst of loss. The second is left alone.
fn cross(service: Service, transport: Transport) {
    const SLIP: usize = 400;
    const BURST: Range<usize> = 800..860;
    let case = format!("{service:?} over {transport:?}");
    let mut pair = Pair::new(service, transport);
    let [there, back] = [1, 2].map(|seed| service.sdus(seed, 1200));
    // Only A-TRAU' and A-TRAU'' can do without the channel's octet timing.
    let mut slip = Some(if service.framing.ends_with("prime") { 3 } else { 8 });
    let mut delayed = VecDeque::new();
    pair.run(1500, [&there, &back], |now, packet| {
        delayed.extend(slip.take_if(|_| now >= SLIP).map_or(Vec::new(), |bits| vec![1; bits]));
        for octet in transport.media(packet) {
            delayed.extend((0..8).rev().map(|bit| *octet >> bit & 1));
            *octet = delayed.drain(..8).fold(0, |octet, bit| octet << 1 | bit);
        }
        !BURST.contains(&now)
    });
    assert_intact(service, &back, &pair.0[0].received);
    assert_eq!(pair.0[0].drops(DropReason::DataMalformed), 0, "{case}");

    let trace = trace(service, &there, &pair.0[1].received);
    let spoiled = |times: Range<usize>| -> Vec<usize> {
        trace
            .iter()
            .filter(|(time, at)| times.contains(time) && at.is_none())
            .map(|(time, _)| *time)
            .collect()
    };
    let span =
        |times: &[usize]| times.last().map_or(0, |last| last - times[0] + service.time_of(1));
    let (by_slip, by_burst) = (spoiled(0..600), spoiled(600..1200));
    assert!(by_slip.iter().all(|time| time.abs_diff(SLIP) <= 100), "{case}: {by_slip:?}");
    assert!(span(&by_slip) <= 100, "{case}: {by_slip:?}");
    assert!(by_burst.last().is_some_and(|last| *last < BURST.end + 20), "{case}: {by_burst:?}");
    assert!(span(&by_burst) <= BURST.len() + 100, "{case}: {by_burst:?}");
    if service.transparent {
        let mut places = trace.iter().filter(|(time, _)| *time >= 600).filter_map(|(_, at)| *at);
        assert!(places.next().is_some_and(|first| places.all(|at| at == first)), "{case}: moved");
    }
}

#[test]
fn every_rate_crosses_a_timeslot_and_recovers_from_a_slip_and_a_burst() {
    services().into_iter().for_each(|service| cross(service, Transport::Tdm));
}

#[test]
fn every_rate_crosses_nb_and_recovers_from_a_slip_and_a_burst() {
    services().into_iter().for_each(|service| cross(service, Transport::Nb));
}

#[test]
fn every_rate_crosses_clearmode_and_recovers_from_a_slip_and_a_burst() {
    services().into_iter().for_each(|service| cross(service, Transport::Clearmode));
}

/// TS 24.022 4.4, over octets whose first bit sent is their lowest.
fn has_good_fcs(frame: &[u8]) -> bool {
    let (body, fcs) = frame.split_at(frame.len() - 3);
    let step = |crc: u32, _| crc >> 1 ^ if crc & 1 == 1 { 0xad_85dd } else { 0 };
    let crc = body.iter().fold(0xff_ffff, |crc, octet| (0..8).fold(crc ^ u32::from(*octet), step));
    (!crc).to_le_bytes()[..3] == *fcs
}

#[test]
fn the_recorded_rlp_frames_cross_with_their_fcs_good() {
    let Some(frames) = corpus_items("csd/rlp-frames.hex") else { return };
    assert_eq!(frames.len(), 7);
    let reversed = |octets: &[u8]| -> Vec<u8> { octets.iter().map(|o| o.reverse_bits()).collect() };
    // Twice over, so that each is once the first of its SDU and once the second.
    let sent = frames.concat().repeat(2);
    let sdus: Vec<_> = sent.chunks(60).map(reversed).collect();
    for framing in ["a-trau-double-prime", "v110", "v110-8k"] {
        for transport in TRANSPORTS {
            let mut pair = Pair::new(rlp(24_000, framing), transport);
            pair.run(400, [&sdus, &[]], |_, _| true);
            let received = reversed(&pair.0[1].received.concat());
            assert_eq!(received.chunks(30).filter(|frame| has_good_fcs(frame)).count(), 14);
            assert_eq!(received, sent);
        }
    }
}

#[test]
fn rate_control_crosses_as_the_backward_rate() {
    for transport in TRANSPORTS {
        let mut pair = Pair::new(rlp(57_600, "a-trau-prime"), transport);
        // RFCIs 0, 1 and 2 are 57.6, 28.8 and 14.4 kbit/s.
        for (number, flags) in [(0, 0x80), (1, 0xc0), (2, 0x00)] {
            let checksums = u16::from(up::header_crc([0xe0 | number, 0x11])) << 10
                | up::payload_crc(&[3, flags]);
            let [high, low] = checksums.to_be_bytes();
            pair.0[0].send(&[0xe0 | number, 0x11, high, low, 3, flags]);
            pair.run(100, [&[], &[]], |_, _| true);
            let request = pair.0[1].control.pop().unwrap();
            assert_eq!(
                (request[0] & 0xfc, request[1], &request[4..]),
                (0xe0, 0x11, &[3, flags][..])
            );
        }
    }
}

#[test]
fn a_live_call_changes_framing_at_a_handover() {
    for transport in TRANSPORTS {
        let service = rlp(28_800, "a-trau-prime");
        let mut pair = Pair::new(service, transport);
        for (change, is_substreams) in [
            (json!({}), false),
            (json!({ "data": rlp(28_800, "a-trau").data() }), true),
            (json!({ "framing": "a-trau-prime" }), false),
        ] {
            pair.0.iter_mut().for_each(|end| end.change(change.clone()).unwrap());
            pair.settle();
            let (sdus, mut last_four_bits) = (service.sdus(3, 200), 0x0f);
            pair.run(400, [&sdus, &sdus], |_, packet| {
                transport.media(packet).iter().for_each(|octet| last_four_bits &= octet);
                true
            });
            assert_eq!(last_four_bits == 0x0f, is_substreams, "{change}");
            pair.0.iter().for_each(|end| assert_intact(service, &sdus, &end.received));
        }
        assert_eq!(pair.0[0].control.len(), 1, "Iu is initialised once");
    }
}

#[test]
fn iu_to_iu_passes_sdus_at_once_until_a_timeslot_takes_over() {
    for service in [transparent(33_600, "a-trau-prime"), rlp(57_600, "a-trau-prime")] {
        let mut end = End::new(service, with(bearer("iu", LINK), json!({ "init": "out" })));
        end.step();
        if !service.transparent {
            end.rig.hear(LINK, &hex("8061 0001 00000000 07070707 e410f400"));
        }
        let sdus = service.sdus(4, 100);
        for sdu in &sdus {
            end.send_sdu(sdu);
            let [relayed] = &end.rig.sent_to(LINK)[..] else { panic!("{service:?}") };
            assert_eq!(relayed.payload[if service.transparent { 12 } else { 15 }..], *sdu);
        }
        let timeslot = Transport::Tdm.termination("");
        end.change(json!({ "terminations": [{}, { "remove": true }, timeslot] })).unwrap();
        let mut pair = Pair([end, End::new(service, timeslot)]);
        pair.settle();
        pair.run(300, [&sdus, &sdus], |_, _| true);
        pair.0.iter().for_each(|end| assert_intact(service, &sdus, &end.received));
    }
}

#[test]
fn transparent_mode_alone_means_64_kbits() {
    let mut rig = Rig::new(SITE);
    let iu = with(bearer("iu", IU), json!({ "mode": "transparent" }));
    rig.set_up(json!([iu, Transport::Tdm.termination("")]));
    let sdu: Vec<u8> = (0..80).collect();
    rig.hear(IU, &[&hex("8061 0001 00000000 07070707")[..], &sdu].concat());
    rig.wait(100);
    let line: Vec<u8> =
        rig.sent_to(50_000).iter().flat_map(|sent| sent.payload[4..].to_vec()).collect();
    assert!(line.windows(80).any(|octets| octets == sdu));
}

#[test]
fn a_transit_node_passes_sub_streams_fqc_and_crc_on_untouched() {
    let mut rig = Rig::new(SITE);
    let data = json!({ "mode": "transparent", "rate": 9600, "source": "a-gb", "target": "a-gb" });
    let laws = [(IU, "PCMA"), (LINK, "PCMU")];
    let legs = laws.map(|(port, codec)| with(bearer("nb", port), json!({ "codec": codec })));
    rig.create_call(&request(json!({ "data": data, "terminations": legs }))).unwrap();
    for port in [IU, LINK] {
        rig.hear(port, &hex("8061 0001 00000000 07070707 e0100cf3 02c00140000200"));
    }
    rig.take_sent();
    // FQC "bad", and a payload CRC that is wrong.
    let pdu = [&[0, 0x40, up::header_crc([0, 0x40]) << 2 | 1, 0x23][..], &[0x3f; 40]].concat();
    rig.hear(IU, &[&hex("8061 0002 00000050 07070707")[..], &pdu].concat());
    assert_eq!(rig.sent_to(LINK)[0].payload[12..], pdu);
}

#[test]
fn what_the_standard_excludes_is_refused_at_its_key() {
    let (iu, nb) = (bearer("iu", IU), bearer("nb", LINK));
    let data = |more| with(transparent(28_800, "").data(), more);
    let leg = |more| json!({ "terminations": [iu, with(nb.clone(), more)] });
    for (change, place, clause) in [
        (
            json!({ "data": data(json!({ "rate": 56_000, "source": "a-gb", "coding": "f14.4" })) }),
            "data.coding",
            "11.5",
        ),
        (json!({ "data": data(json!({ "target": "a-gb" })) }), "data.target", "11.1"),
        (json!({ "framing": "plain" }), "framing", "a-trau-prime"),
        (leg(json!({ "ptime_ms": 20 })), "terminations[1].ptime_ms", "12.3"),
        (leg(json!({ "pdu_type": 1 })), "terminations[1].pdu_type", "12.3"),
        (leg(json!({ "erroneous_sdus": "discard" })), "terminations[1].erroneous_sdus", "11.1"),
        (leg(json!({ "codec": "AMR" })), "terminations[1].codec", "CLEARMODE"),
        (
            json!({ "terminations": [with(iu.clone(), json!({ "mode": "support" }))] }),
            "terminations[0].mode",
            "12.3",
        ),
    ] {
        let call = with(json!({ "data": data(json!({})), "terminations": [iu, nb] }), change);
        let refused = Rig::new(SITE).create_call(&request(call));
        assert!(refused.as_ref().unwrap_err().to_string().contains(clause), "{refused:?}");
        assert_refused(refused, ErrorKind::Incompatible, place);
    }
}

#[test]
fn fifty_six_kbits_keep_their_iwf_or_their_lack_of_one() {
    let mut rig = Rig::new(SITE);
    let data = |coding| json!({ "data": { "mode": "transparent", "rate": 56_000, "source": "a-gb", "target": "a-gb", "coding": coding } });
    let legs = json!({ "terminations": [bearer("nb", LINK), Transport::Tdm.termination("")] });
    let call = rig.create_call(&request(with(data("f32.0"), legs))).unwrap();
    rig.change_call(call, &request(data("f9.6"))).unwrap();
    assert_refused(
        rig.change_call(call, &request(data("f14.4"))),
        ErrorKind::Incompatible,
        "data.coding",
    );
    rig.change_call(call, &request(json!({ "data": { "mode": "off" } }))).unwrap();
    assert_eq!(rig.call(call).unwrap().data(), None);
}

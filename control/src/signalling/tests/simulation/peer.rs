//! Peers that know only what signalling has told them. They share no format code with the gateway.

use std::fmt::Write;

use nbgw_wire::up::{self, DataHeader, Fqc, Pdu, Rfci};
use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Wire {
    Pcma,
    Pcmu,
    Clear,
    Gsm,
    Efr,
    /// With `true`, of 30 ms.
    Ilbc(bool),
    Amr {
        wide: bool,
        aligned: bool,
    },
    Events(u32),
}

const CODECS: [Wire; 11] = [
    Wire::Pcma,
    Wire::Pcmu,
    Wire::Clear,
    Wire::Gsm,
    Wire::Efr,
    Wire::Ilbc(false),
    Wire::Ilbc(true),
    Wire::Amr { wide: false, aligned: false },
    Wire::Amr { wide: false, aligned: true },
    Wire::Amr { wide: true, aligned: false },
    Wire::Amr { wide: true, aligned: true },
];

/// The bits of each frame type, from TS 26.101 and TS 26.201.
const AMR_BITS: [&[usize]; 2] = [
    &[95, 103, 118, 134, 148, 159, 204, 244, 39],
    &[132, 177, 253, 285, 317, 365, 397, 461, 477, 40],
];

pub(super) type Formats = Vec<(u8, Wire)>;

impl Wire {
    pub(super) fn rtpmap(self) -> String {
        let name = match self {
            Self::Pcma => "PCMA",
            Self::Pcmu => "PCMU",
            Self::Clear => "CLEARMODE",
            Self::Gsm => "GSM",
            Self::Efr => "GSM-EFR",
            Self::Ilbc(_) => "iLBC",
            Self::Amr { wide, .. } => ["AMR", "AMR-WB"][usize::from(wide)],
            Self::Events(_) => "telephone-event",
        };
        format!("{name}/{}", self.clock_hz())
    }

    fn fmtp(self) -> Option<&'static str> {
        match self {
            Self::Ilbc(long) => Some(["mode=20", "mode=30"][usize::from(long)]),
            Self::Amr { aligned, .. } => {
                Some(["octet-align=0", "octet-align=1"][usize::from(aligned)])
            }
            _ => None,
        }
    }

    pub(super) fn named(rtpmap: &str, fmtp: &str) -> Self {
        let all = CODECS.into_iter().chain([8000, 16_000].map(Self::Events));
        let mut found = all.filter(|it| {
            [rtpmap.to_owned(), format!("{rtpmap}/{}", it.clock_hz())].contains(&it.rtpmap())
                && it.fmtp().is_none_or(|own| fmtp.contains(own))
        });
        found.next().unwrap_or_else(|| panic!("nobody offered {rtpmap} with `{fmtp}`"))
    }

    fn clock_hz(self) -> u32 {
        match self {
            Self::Amr { wide: true, .. } => 16_000,
            Self::Events(hz) => hz,
            _ => 8000,
        }
    }

    pub(super) fn static_type(self) -> Option<u8> {
        [(Self::Pcmu, 0), (Self::Gsm, 3), (Self::Pcma, 8)]
            .iter()
            .find(|it| it.0 == self)
            .map(|it| it.1)
    }

    pub(super) fn is_codec(self) -> bool {
        !matches!(self, Self::Events(_))
    }

    /// Whether the two join at all, and if so whether by a transcoder.
    pub(super) fn joins(self, other: Self) -> Option<bool> {
        use Wire::*;
        match (self, other) {
            (Pcma | Pcmu | Clear, Pcma | Pcmu | Clear) => Some(false),
            (Amr { wide: a, .. }, Amr { wide: b, .. }) => Some(a != b),
            (Amr { .. }, Pcma | Pcmu) | (Pcma | Pcmu, Amr { .. }) => Some(true),
            _ => (self == other).then_some(false),
        }
    }

    fn payload(self) -> Vec<u8> {
        match self {
            Self::Pcma | Self::Pcmu | Self::Clear => vec![0x2a; 160],
            Self::Gsm => vec![0xd0; 33],
            Self::Efr => vec![0xc0; 31],
            Self::Ilbc(long) => vec![0x11; if long { 50 } else { 38 }],
            // 12.2 or 12.65 kbit/s.
            Self::Amr { wide, aligned } => {
                let head = [[[0xf3, 0xc0], [0xf0, 0x3c]], [[0xf1, 0x40], [0xf0, 0x14]]];
                let octets = 30 + usize::from(wide) + usize::from(aligned);
                [&head[usize::from(wide)][usize::from(aligned)][..], &vec![0x50; octets - 1], &[0]]
                    .concat()
            }
            Self::Events(_) => vec![5, 10, 0, 160],
        }
    }

    /// The milliseconds in a payload of this format, or `None` if it is not one.
    fn measure(self, payload: &[u8]) -> Option<usize> {
        let Self::Amr { wide, aligned } = self else {
            return match self {
                Self::Pcma | Self::Pcmu | Self::Clear => Some(payload.len() / 8),
                Self::Events(_) => (payload.len() == 4).then_some(0),
                _ => (payload == self.payload()).then_some(0),
            };
        };
        let field = |at: usize, bits| {
            (at..at + bits).try_fold(0, |sum, bit| {
                Some(sum << 1 | usize::from(payload.get(bit / 8)? >> (7 - bit % 8) & 1))
            })
        };
        let round = |bits: usize| if aligned { bits.next_multiple_of(8) } else { bits };
        let (mut at, mut bits) = (round(4), 0);
        for frames in 1.. {
            let frame_type = field(at + 1, 4)?;
            bits += round(if frame_type >= 14 {
                0
            } else {
                *AMR_BITS[usize::from(wide)].get(frame_type)?
            });
            let is_last = field(at, 1)? == 0;
            at += round(6);
            if is_last {
                return ((at + bits).div_ceil(8) == payload.len()).then_some(20 * frames);
            }
        }
        None
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Plain,
    Iu,
    /// A-law in Nb UP, set up by IPBCP.
    Nb,
    Timeslot,
}

#[derive(Clone, Debug)]
pub(super) struct Peer {
    pub kind: Kind,
    pub port: u16,
    pub rtcp_port: Option<u16>,
    /// What it can receive.
    pub offer: Formats,
    pub ptime_ms: Option<u16>,
    pub max_ptime_ms: Option<u16>,
    /// The gateway's port, and what the gateway last said that it receives there.
    pub to: u16,
    pub answer: Formats,
    /// The answer to its offer. An audit shows only what of that can be used just then.
    pub reserved: Formats,
    sent: u16,
    stamp: u32,
}

/// Gives each a payload type, from a range so narrow that two peers' numbers often clash.
pub(super) fn numbered(wires: impl Iterator<Item = Wire>, random: &mut fastrand::Rng) -> Formats {
    let mut free: Vec<u8> = (96..104).collect();
    random.shuffle(&mut free);
    wires.map(|wire| (wire.static_type().unwrap_or_else(|| free.pop().unwrap()), wire)).collect()
}

pub(super) fn media_lines(port: &str, formats: &Formats) -> String {
    let numbers: Vec<_> = formats.iter().map(|(number, _)| number.to_string()).collect();
    let mut text = format!("m=audio {port} RTP/AVP {}\n", numbers.join(" "));
    for (number, wire) in formats.iter().filter(|(_, wire)| wire.static_type().is_none()) {
        writeln!(text, "a=rtpmap:{number} {}", wire.rtpmap()).unwrap();
        wire.fmtp().iter().for_each(|fmtp| writeln!(text, "a=fmtp:{number} {fmtp}").unwrap());
    }
    text
}

pub(super) fn json_list(formats: &Formats) -> Value {
    let entry = |&(number, wire): &(u8, Wire)| json!({ "codec": wire.rtpmap(), "payload_type": number, "fmtp": wire.fmtp() });
    formats.iter().map(entry).collect()
}

impl Peer {
    pub(super) fn draw(kind: Kind, port: u16, random: &mut fastrand::Rng) -> Self {
        let mut wires = CODECS.to_vec();
        random.shuffle(&mut wires);
        wires.truncate(random.usize(1..=5));
        wires.extend([8000, 16_000].map(Wire::Events).into_iter().filter(|_| random.bool()));
        random.shuffle(&mut wires);
        let offer = match kind {
            Kind::Plain => numbered(wires.into_iter(), random),
            Kind::Iu => {
                vec![(random.u8(96..104), Wire::Amr { wide: random.bool(), aligned: false })]
            }
            Kind::Nb | Kind::Timeslot => vec![(random.u8(96..104), Wire::Pcma)],
        };
        let mut sometimes = |choices: &[u16]| {
            random.choice(choices).copied().filter(|_| kind == Kind::Plain && random.u8(..3) == 0)
        };
        Self {
            kind,
            port: if kind == Kind::Timeslot { 50_000 } else { port },
            rtcp_port: sometimes(&[port + 1001]),
            ptime_ms: sometimes(&[10, 20, 30, 40, 45]),
            max_ptime_ms: sometimes(&[20, 30, 150]),
            offer,
            to: 50_000,
            answer: Vec::new(),
            reserved: Vec::new(),
            sent: 0,
            stamp: 0,
        }
    }

    pub(super) fn sdp(&self) -> String {
        let media = match self.kind {
            Kind::Plain => media_lines(&self.port.to_string(), &self.offer),
            _ => format!(
                "m=audio {} RTP/AVP {1}\na=rtpmap:{1} VND.3GPP.IUFP/16000\n",
                self.port, self.offer[0].0
            ),
        };
        let more =
            [("ptime", self.ptime_ms), ("maxptime", self.max_ptime_ms), ("rtcp", self.rtcp_port)];
        let more: String = more
            .iter()
            .filter_map(|(name, value)| Some(format!("a={name}:{}\n", (*value)?)))
            .collect();
        format!("v=0\nc=IN IP4 127.0.0.2\n{media}{more}")
    }

    /// Takes the gateway's SDP, of one group or several.
    pub(super) fn read_answer(&mut self, sdp: &str) {
        self.answer.clear();
        for media in sdp.split("m=audio ").skip(1) {
            let mut words = media.lines().next().unwrap().split_whitespace();
            self.to = words.next().unwrap().parse().unwrap();
            for number in words.skip(1).map(|word| word.parse::<u8>().unwrap()) {
                let line = |name| {
                    media
                        .lines()
                        .find_map(|it| it.strip_prefix(&format!("a={name}:{number} ")))
                        .map(str::trim)
                };
                let wire = match line("rtpmap") {
                    _ if self.kind != Kind::Plain => self.offer[0].1,
                    Some(rtpmap) => Wire::named(rtpmap, line("fmtp").unwrap_or_default()),
                    None => CODECS.into_iter().find(|it| it.static_type() == Some(number)).unwrap(),
                };
                self.answer.push((number, wire));
            }
        }
    }

    /// 20 ms of plain RTP, or one PDU.
    pub(super) fn packet(&mut self, (number, wire): (u8, Wire), tick: u32) -> Option<Vec<u8>> {
        let is_due = tick.is_multiple_of(4);
        let (samples, sdu) = match (self.kind, wire) {
            (Kind::Timeslot, _) => {
                self.sent = self.sent.wrapping_add(1);
                return Some([&[0, 0][..], &self.sent.to_be_bytes(), &[0x2a; 40]].concat());
            }
            (Kind::Nb, _) => (80, vec![0x2a; 40]),
            (Kind::Iu, Wire::Amr { wide, .. }) if is_due => {
                (320, [vec![0x50; 30 + usize::from(wide)], vec![0]].concat())
            }
            (Kind::Plain, _) if is_due => {
                self.stamp += if wire.is_codec() { wire.clock_hz() / 50 } else { 0 };
                return Some(self.rtp(number, &wire.payload()));
            }
            _ => return None,
        };
        self.stamp += samples;
        let frame_number = (self.stamp / samples % 16) as u8;
        let header = DataHeader {
            frame_number,
            fqc: Fqc::Good,
            rfci: Rfci::from_field(0),
            payload_crc: Some(up::payload_crc(&sdu)),
        };
        Some(self.rtp(number, &[&header.emit().0[..], &sdu].concat()))
    }

    pub(super) fn initialisation(&mut self) -> Option<Vec<u8>> {
        let table: &[&[u16]] = match (self.kind, self.offer[0].1) {
            (Kind::Nb, _) => &[&[320]],
            (Kind::Iu, Wire::Amr { wide: false, .. }) => &[&[81, 103, 60], &[39, 0, 0]],
            (Kind::Iu, _) => &[&[72, 181], &[40, 0]],
            _ => return None,
        };
        let packet = crate::signalling::tests::mgcp::speech::initialisation(table);
        Some(self.rtp(self.answer[0].0, &packet[12..]))
    }

    fn rtp(&mut self, number: u8, payload: &[u8]) -> Vec<u8> {
        self.sent = self.sent.wrapping_add(1);
        let ssrc = u32::from(self.port).to_be_bytes();
        [&[0x80, number][..], &self.sent.to_be_bytes(), &self.stamp.to_be_bytes(), &ssrc, payload]
            .concat()
    }

    /// What a packet from the gateway holds, if it is media. One that was not agreed is a failure.
    pub(super) fn hear(&self, packet: &[u8]) -> Option<Wire> {
        if self.kind == Kind::Timeslot {
            return packet[4..].iter().any(|octet| *octet != 0xd5).then_some(Wire::Pcma);
        }
        let (number, payload) = (packet[1] & 0x7f, &packet[12..]);
        let agreed = self.offer.iter().find(|(own, _)| *own == number);
        let (_, wire) = agreed.unwrap_or_else(|| panic!("type {number} was not offered"));
        if self.kind != Kind::Plain {
            return matches!(Pdu::parse(payload).unwrap(), Pdu::Data(_, sdu) if sdu.len() > 30)
                .then_some(*wire);
        }
        let millis =
            wire.measure(payload).unwrap_or_else(|| panic!("{payload:x?} is not {wire:?}"));
        assert!(millis <= self.max_ptime_ms.unwrap_or(200).into(), "{millis} ms in a packet");
        Some(*wire)
    }
}

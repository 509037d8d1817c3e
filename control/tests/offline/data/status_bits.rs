//! The gateway as the IWF of a transparent V.110 call. Frames are written bit by bit from the
//! layout of V.110, and the expected status bits from TS 29.007 table 8, where 0 is ON.

use nbgw_control::model::Backend;

use super::Transport::{Clearmode, Nb, Tdm};
use super::*;

const UE: usize = 0;
const ISDN: usize = 1;
const INITIALISATION: &str = "8061 0000 00000000 07070707 e0100cf3 02c00140000200";
/// SA, SB and X.
const STATUSES: [&str; 8] = ["000", "001", "010", "011", "100", "101", "110", "111"];

/// With E1 to E3 of 4.8 and 9.6 kbit/s, and the same six data bits in each octet.
fn frame(data: usize, status: &str) -> String {
    let [sa, sb, x] = [0, 1, 2].map(|at| &status[at..=at]);
    let half = format!("1{data:06b}{sa}1{data:06b}{x}1{data:06b}{sa}1{data:06b}{sb}");
    format!("00000000{half}10111111{half}")
}

/// Frames that their data tells apart. None of them has just ones.
fn frames(count: usize, status: &str) -> Vec<String> {
    (0..count).map(|n| frame(n % 63, status)).collect()
}

fn data(rate: usize) -> Value {
    json!({ "mode": "transparent", "rate": rate, "source": "a-gb", "target": "a-gb" })
}

fn iwf(rate: usize) -> Value {
    with(data(rate), json!({ "fixed_network": "isdn" }))
}

struct Call {
    rig: Rig,
    id: CallId,
    transports: [Transport; 2],
    ports: [u16; 2],
    /// Of each octet of the channel: 1 at 8 kbit/s, and 2 at 16.
    width: usize,
    sequence: u16,
}

impl Call {
    fn new(data: Value, transports: [Transport; 2]) -> Self {
        let width = if data["rate"] == 9600 { 2 } else { 1 };
        let ports =
            [UE, ISDN].map(|at| if transports[at] == Tdm { 50_000 } else { [IU, LINK][at] });
        let legs = [(UE, "bss"), (ISDN, "isdn")].map(|(at, label)| {
            let leg = match transports[at] {
                Tdm => Tdm.termination(""),
                Nb => bearer("nb", ports[at]),
                Clearmode => with(bearer("rtp", ports[at]), json!({ "payload_type": 97 })),
            };
            with(leg, json!({ "label": label }))
        });
        let mut rig = Rig::new(SITE);
        let id = rig.create_call(&request(json!({ "data": data, "terminations": legs }))).unwrap();
        for at in [UE, ISDN].into_iter().filter(|at| transports[*at] == Nb) {
            rig.hear(ports[at], &hex(INITIALISATION));
        }
        Self { rig, id, transports, ports, width, sequence: 0 }
    }

    fn send(&mut self, side: usize, block: &[u8]) {
        let (sequence, transport) = (self.sequence.to_be_bytes(), self.transports[side]);
        let timestamp = u32::from(self.sequence) * if transport == Nb { 80 } else { 40 };
        let rtp = [&[0x80, 97][..], &sequence, &timestamp.to_be_bytes(), &[7; 4]].concat();
        let control = [self.sequence as u8 % 16, 0];
        let checksums = u16::from(up::header_crc(control)) << 10 | up::payload_crc(block);
        let header = match transport {
            Tdm => [[0, 0], sequence].concat(),
            Nb => [&rtp[..], &control, &checksums.to_be_bytes()].concat(),
            Clearmode => rtp,
        };
        self.rig.hear(self.ports[side], &[&header, block].concat());
    }

    /// Each side sends its sub-stream, with ones after the shorter. Returns what each was sent.
    fn exchange(&mut self, streams: [&str; 2]) -> [String; 2] {
        let (width, mut heard) = (self.width, [String::new(), String::new()]);
        for start in (0..streams[UE].len().max(streams[ISDN].len())).step_by(40 * width) {
            self.sequence += 1;
            for (side, stream) in streams.into_iter().enumerate() {
                let octet = |n: usize| {
                    let own = stream.get(start + n * width..start + (n + 1) * width);
                    u8::from_str_radix(&format!("{:1<8}", own.unwrap_or_default()), 2).unwrap()
                };
                self.send(side, &(0..40).map(octet).collect::<Vec<_>>());
            }
            self.rig.wait(5);
            for mut sent in self.rig.take_sent() {
                let Some(side) = self.ports.iter().position(|port| *port == sent.to.port()) else {
                    continue;
                };
                let media = self.transports[side].media(&mut sent.payload);
                heard[side].extend(media.iter().map(|octet| bits(&[*octet])[..width].to_owned()));
            }
        }
        heard
    }

    /// Both sides send these frames, and then 100 ms more of their last status.
    fn hear(&mut self, ue: &[String], isdn: &[String]) -> [String; 2] {
        let [ue, isdn] = [ue, isdn].map(|sent| sent.concat() + &sent[sent.len() - 1].repeat(20));
        self.exchange([&ue, &isdn])
    }
}

#[test]
fn a_live_call_maps_status_bits_as_in_table_8() {
    for transports in [[Nb, Tdm], [Tdm, Nb], [Nb, Nb], [Nb, Clearmode], [Clearmode, Nb]] {
        for (rate, offset) in [(9600, 0), (9600, 6), (4800, 0), (4800, 43)] {
            let mut call = Call::new(iwf(rate), transports);
            call.exchange([&"1".repeat(800); 2].map(String::as_str));
            let mut late = frame(0, "000")[80 - offset..].to_owned();
            for status in STATUSES {
                // The frames start `offset` bits into the packets.
                let mut stream = late + &frames(30, status).concat() + &frame(0, status).repeat(30);
                late = stream.split_off(60 * 80);
                let heard = call.exchange([&stream, &stream]);
                // SA is always ON, SB is CT 109 and X is CT 106. The UE's bits are all ignored.
                for (side, mapped) in [(UE, format!("0{}", &status[1..])), (ISDN, "000".into())] {
                    let expected = frames(30, &mapped)[12..].concat();
                    let case = format!("{transports:?} {rate} {offset} {status} {side}");
                    assert!(heard[side].contains(&expected), "{case}");
                }
            }
        }
    }
}

#[test]
fn no_frame_is_lost_or_added_and_the_mapping_outlasts_a_handover() {
    for transports in [[Nb, Tdm], [Tdm, Nb], [Clearmode, Nb]] {
        let mut call = Call::new(iwf(9600), transports);
        let (sent, expected) = (frames(400, "100"), frames(400, "000")[20..].concat());
        for heard in call.hear(&sent, &sent) {
            assert!(heard.contains(&expected), "{transports:?}");
        }
        let (id, port) = (call.id, LINK + 2);
        let new = with(bearer("nb", port), json!({ "label": "bss" }));
        call.rig.patch(id, json!([{ "remove": true }, {}, new])).unwrap();
        call.rig.hear(port, &hex(INITIALISATION));
        (call.transports[UE], call.ports[UE]) = (Nb, port);
        for heard in call.hear(&sent, &sent) {
            assert!(heard.contains(&expected), "{transports:?}");
        }
    }
}

#[test]
fn without_a_fixed_network_status_bits_cross_untouched() {
    for transports in [[Nb, Tdm], [Nb, Nb], [Nb, Clearmode]] {
        let (mut call, sent) = (Call::new(data(9600), transports), frames(60, "111"));
        for heard in call.hear(&sent, &sent) {
            assert!(heard.contains(&sent[10..].concat()), "{transports:?}");
        }
    }
}

#[test]
fn the_circuits_ride_out_a_loss_of_sync_for_three_seconds() {
    for transports in [[Nb, Tdm], [Tdm, Nb]] {
        let mut call = Call::new(iwf(9600), transports);
        let on = |count| frame(5, "000").repeat(count);
        let mut ends_with = |streams: [&str; 2], [ue, isdn]: [String; 2]| {
            let heard = call.exchange(streams);
            for (heard, frame) in heard.iter().zip([ue, isdn]) {
                assert!(heard[heard.len() - 400..].contains(&frame.repeat(4)), "{frame}");
            }
            heard
        };
        let ones = |status| frame(63, status);
        // The ISDN has yet to answer, so E1 to E3 give no rate.
        let mut idle = ones("011");
        idle.replace_range(41..44, "111");
        ends_with([&on(60), ""], [idle, ones("111")]);
        ends_with([&on(60), &on(60)], [on(1), on(1)]);

        // A frame cut short ends with status bits that are OFF. X tells the ISDN that sync is lost.
        let [heard, _] = ends_with([&on(560), &on(1)[..48]], [ones("000"), frame(5, "001")]);
        assert!(!heard.contains(&ones("011")));
        ends_with([&on(80), ""], [ones("011"), ones("111")]);
        ends_with([&on(60), &on(60)], [on(1), on(1)]);
        ends_with(["", &on(60)], [on(1), ones("000")]);

        let counters = call.rig.backend().directory().counters(Default::default());
        assert_eq!(counters.drops(DropReason::DataMalformed).get(), 2 * 3);
    }
}

#[test]
fn the_nb_bearer_of_an_iwf_initialises_like_any_other() {
    let [plain, mapping] = [data(9600), iwf(9600)].map(|data| {
        let legs = [with(Nb.termination("out"), json!({ "label": "isdn" })), Tdm.termination("")];
        let mut rig = Rig::new(SITE);
        rig.create_call(&request(json!({ "data": data, "terminations": legs }))).unwrap();
        rig.wait(1);
        rig.sent_to(LINK)[0].payload[12..].to_vec()
    });
    assert_eq!(mapping, plain);
    assert_eq!(mapping[4..8], hex("02 c0 0140"));
}

#[test]
fn a_call_whose_status_bits_cannot_be_mapped_is_refused() {
    let labelled = |leg| with(leg, json!({ "label": "isdn" }));
    let (nb, tdm) = (Nb.termination("in"), labelled(Tdm.termination("")));
    let other = |keys| with(iwf(9600), keys);
    for (data, leg, kind, cause) in [
        (other(json!({ "mode": "non-transparent" })), &nb, ErrorKind::Incompatible, "inside RLP"),
        (iwf(19_200), &nb, ErrorKind::Incompatible, "one V.110 sub-stream"),
        (iwf(14_400), &nb, ErrorKind::Incompatible, "one V.110 sub-stream"),
        (iwf(64_000), &nb, ErrorKind::Incompatible, "one V.110 sub-stream"),
        (iwf(9600), &Clearmode.termination(""), ErrorKind::Incompatible, "to or from Nb"),
        (other(json!({ "fixed_network": "pstn" })), &nb, ErrorKind::InvalidValue, "`pstn`"),
        (iwf(9600), &labelled(nb.clone()), ErrorKind::InvalidValue, "just one"),
    ] {
        let call = json!({ "data": data, "terminations": [leg, tdm] });
        let refused = Rig::new(SITE).create_call(&request(call));
        assert!(refused.as_ref().unwrap_err().cause.contains(cause), "{refused:?}");
        assert_refused(refused, kind, "data.fixed_network");
    }
}

//! Formats and payload types as the API and the file give them, and the flag when they are wrong.

use nbgw_control::ErrorKind;
use nbgw_control::model::CallId;
use serde_json::{Value, json};

use crate::rig::{Rig, assert_refused, leg, peer, rtp, with};

fn plain(port: u16, keys: Value) -> Value {
    with(json!({ "type": "rtp", "local_port": port, "remote": peer(port) }), keys)
}

fn packet(payload_type: u8, sequence: u16, payload: &[u8]) -> Vec<u8> {
    [&[0x80, payload_type], &rtp(sequence, 0)[2..12], payload].concat()
}

fn codecs(rig: &Rig, call: CallId) -> Vec<&str> {
    rig.call(call).unwrap().terminations().iter().map(|it| it.request().codec_text()).collect()
}

#[test]
fn untouched_comes_before_repacked_and_that_before_transcoded() {
    let amr = |aligned: u8| json!({ "codec": "AMR", "fmtp": format!("octet-align={aligned}") });
    let mut rig = Rig::new("");
    let mut list = vec![json!({ "codec": "GSM" }), json!({ "codec": "PCMA" }), amr(0), amr(1)];
    let call = rig.set_up(json!([plain(16384, amr(1)), plain(16386, json!({ "formats": list }))]));
    for (codec, fmtp) in
        [("AMR", Some("octet-align=1")), ("AMR", Some("octet-align=0")), ("PCMA", None)]
    {
        rig.patch(call, json!([{}, { "formats": list }])).unwrap();
        let keys = rig.call(call).unwrap().terminations()[1].request();
        assert_eq!((keys.codec_text(), keys.fmtp.as_deref()), (codec, fmtp));
        list.pop();
    }
    let refused = rig.patch(call, json!([{}, { "formats": list }]));
    assert_refused(refused, ErrorKind::Incompatible, "terminations[1].codec");
}

#[test]
fn a_codec_given_alone_ends_the_choice() {
    let mut rig = Rig::new("");
    let list = json!({ "remote_formats": [{ "codec": "GSM" }, { "codec": "PCMA" }] });
    let call = rig.set_up(json!([leg(16384), plain(16386, list)]));
    rig.patch(call, json!([{ "codec": "GSM" }])).unwrap();
    assert_eq!(codecs(&rig, call), ["GSM", "GSM"]);
    rig.patch(call, json!([{}, { "codec": "GSM" }])).unwrap();
    assert_refused(
        rig.patch(call, json!([{ "codec": "PCMA" }])),
        ErrorKind::Incompatible,
        "terminations[1].codec",
    );
}

#[test]
fn a_call_of_many_takes_the_format_that_all_have() {
    let list = |names: &[&str]| json!({ "formats": names.iter().map(|it| json!({ "codec": it })).collect::<Vec<_>>() });
    let lists = [
        &["GSM", "G729", "G722"][..],
        &["G729", "GSM", "G722"],
        &["GSM", "G722"],
        &["G729", "G722"],
    ];
    let mut rig = Rig::new("");
    let call =
        rig.set_up((0..).zip(lists).map(|(at, it)| plain(16384 + 2 * at, list(it))).collect());
    assert_eq!(codecs(&rig, call), ["G722"; 4]);
}

#[test]
fn a_format_is_its_name_its_clock_and_its_parameters() {
    for (a, b, joins) in [
        (("iLBC", "mode=20"), ("ilbc", ""), false),
        (("iLBC", "mode=30"), ("ilbc", ""), true),
        (("AMR", "crc=1"), ("AMR", "interleaving=4"), false),
        (("AMR", "crc=1"), ("AMR", "octet-align=1; CRC=1"), true),
        (("L16/16000", ""), ("L16/16000/2", ""), false),
        (("opus", "stereo=1"), ("opus/48000/2", ""), true),
    ] {
        let side = |port, (codec, fmtp)| plain(port, json!({ "codec": codec, "fmtp": fmtp }));
        assert_eq!(
            Rig::new("").try_call(json!([side(16384, a), side(16386, b)])).is_ok(),
            joins,
            "{a:?}"
        );
    }
}

#[test]
fn each_direction_has_its_own_payload_types() {
    let keys = |numbers: [u8; 4]| {
        json!({ "codec": "GSM-EFR", "payload_type": numbers[0], "remote_payload_type": numbers[1],
        "dtmf_payload_type": numbers[2], "remote_dtmf_payload_type": numbers[3] })
    };
    let mut rig = Rig::new("");
    let call = rig.set_up(json!([
        plain(16384, keys([96, 97, 98, 99])),
        plain(16386, keys([99, 98, 97, 96]))
    ]));
    rig.hear(16384, &packet(96, 1, &[0xc0; 31]));
    rig.hear(16384, &packet(98, 2, &[5, 10, 0, 160]));
    assert_eq!(
        rig.sent_to(16386).iter().map(|sent| sent.payload[1] & 0x7f).collect::<Vec<_>>(),
        [98, 96]
    );
    for (key, number) in [("remote_payload_type", 8), ("remote_dtmf_payload_type", 97)] {
        assert_refused(
            rig.patch(call, json!([{ key: number }])),
            ErrorKind::InvalidValue,
            &format!("terminations[0].{key}"),
        );
    }
}

#[test]
fn a_wrong_list_is_refused_with_its_place() {
    for (list, place) in [
        (json!([{ "codec": "PCMA" }, { "codec": "a b" }]), "formats[1].codec"),
        (json!([{ "codec": "PCMA", "payload_type": 128 }]), "formats[0].payload_type"),
        (json!([{ "codec": "AMR", "fmtp": "a\nb" }]), "formats[0].fmtp"),
        (json!(vec![json!({ "codec": "PCMA" }); 65]), "formats"),
    ] {
        let refused = Rig::new("").try_call(json!([plain(16384, json!({ "formats": list }))]));
        assert_refused(refused, ErrorKind::InvalidValue, &format!("terminations[0].{place}"));
    }
}

#[test]
fn a_pasted_fmtp_works_or_is_refused() {
    let call = |fmtp: &str| {
        json!([
            plain(16384, json!({ "codec": "AMR", "fmtp": fmtp })),
            plain(16386, json!({ "codec": "AMR" }))
        ])
    };
    for fmtp in ["a=fmtp:97 octet-align=1", "fmtp:97 octet-align=1", "97 octet-align=1"] {
        let mut rig = Rig::new("");
        rig.set_up(call(fmtp));
        rig.hear(16384, &packet(97, 1, &[0xf0, 0x44, 1, 2, 3, 4, 6]));
        assert_eq!(
            rig.sent_to(16386)[0].payload[12..],
            [0xf4, 0x40, 0x40, 0x80, 0xc1, 0x01, 0x80],
            "{fmtp}"
        );
    }
    for fmtp in ["a=fmtp:octet-align=1", "a=fmtp: 97 octet-align=1", "\"octet-align=1\""] {
        assert_refused(
            Rig::new("").try_call(call(fmtp)),
            ErrorKind::InvalidValue,
            "terminations[0].fmtp",
        );
    }
}

#[test]
fn iu_beside_nb_relays_sdus_if_neither_has_a_codec() {
    let mut rig = Rig::new("");
    for (kinds, relays) in [(["iu", "nb"], true), (["iu", "iu"], true), (["nb", "nb"], false)] {
        let call = rig.set_up(json!(kinds.map(|kind| json!({ "type": kind }))));
        let spec = rig.call(call).unwrap().terminations()[1].bearer().unwrap().spec();
        assert_eq!(spec.codec == nbgw_engine::Codec::Sdus, relays, "{kinds:?}");
    }
}

#[test]
fn unusable_media_is_flagged_within_a_second_and_a_stray_packet_is_not() {
    let aligned = json!({ "codec": "AMR", "fmtp": "octet-align=1" });
    let (good, efficient) = ([0xf0, 0x44, 1, 2, 3, 4, 6], [0xf3; 32]);
    for (from, payload_type, payload, reason) in [
        (16384, 97, &efficient[..], "payload_format"),
        (5554, 97, &good, "wrong_source"),
        (16384, 98, &good, "payload_type"),
    ] {
        let mut rig = Rig::new("");
        let call = rig.set_up(json!([
            plain(16384, aligned.clone()),
            plain(16386, json!({ "formats": [{ "codec": "AMR" }] }))
        ]));
        let mut sequence = 0;
        let mut run = |packets: u16, is_wrong: &dyn Fn(u16) -> bool| {
            for at in 0..packets {
                sequence += 1;
                match is_wrong(at) {
                    true => assert!(rig.receive(
                        peer(from),
                        ([127, 0, 0, 1], 16384).into(),
                        &packet(payload_type, sequence, payload)
                    )),
                    false => rig.hear(16384, &packet(97, sequence, &good)),
                }
                rig.wait(20);
            }
            let call = rig.call(call).unwrap();
            (
                rig.unusable(call).map(|flag| (flag.termination, flag.reason)),
                rig.media(call).is_fault(),
            )
        };
        assert_eq!(run(70, &|at| at < 3), (None, false));
        assert_eq!(run(40, &|_| true), (Some((0, reason.into())), true));
        assert_eq!(run(60, &|_| false), (None, false));
    }
}

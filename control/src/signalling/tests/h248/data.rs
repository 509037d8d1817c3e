use super::{Rig, code, peer};
use crate::model::{CallId, DataMode, Framing};

/// TS 24.008 10.5.4.5: UDI, non-transparent, with a wanted air interface user rate of 57.6 kbit/s.
const NON_TRANSPARENT: &str = "A1B8198820156320065388";

fn add(interface: &str, more: &str) -> String {
    format!("A=${{M{{O{{MO=SR,threegup/interface={interface},{more}}}}}}}")
}

fn bearer(rig: &Rig, call: u32) -> (DataMode, u32, Framing) {
    let data = rig.gateway.call(CallId(call)).unwrap().data.as_ref().unwrap();
    (data.bearer.mode(), data.bearer.rate, data.framing())
}

#[test]
fn table_14_selects_a_trau_prime_at_both_ends() {
    let mut rig = Rig::new("");
    let capability = format!("threegup/mode=Supp,threegcsd/plmnbc={NON_TRANSPARENT}");
    let t1 = add("RAN", &format!("threegup/initdir=In,{capability}"));
    let t2 = add("CN", &format!("threegup/initdir=Out,{capability}"));
    let t7 = add("CN", "threegup/initdir=In,threegup/mode=Supp");
    let t8 = add("RAN", "threegup/initdir=Out,threegup/mode=Supp,threegcsden/bitrate=57600");
    rig.must(&format!("C=${{{t1},{t2}}},C=${{{t7},{t8}}}"));
    for call in [1, 2] {
        assert_eq!(bearer(&rig, call), (DataMode::NonTransparent, 57_600, Framing::AtrauPrime));
    }
}

#[test]
fn table_15_selects_the_framing_by_the_rate() {
    let t7 = add("CN", "threegup/initdir=In,threegup/mode=Supp");
    for (rate, framing) in
        [(28_800, Framing::AtrauPrime), (32_000, Framing::I460), (64_000, Framing::Plain)]
    {
        let mut rig = Rig::new("");
        let t8 = add("RAN", &format!("threegup/mode=Trans,threegcsden/bitrate={rate}"));
        rig.must(&format!("C=${{{t7},{t8}}}"));
        assert_eq!(bearer(&rig, 1), (DataMode::Transparent, rate, framing));
    }
}

#[test]
fn a_transparent_iu_with_no_rate_carries_64_kbit_to_a_timeslot() {
    let mut rig = Rig::new("");
    let remote = "R{c=IN IP4 127.0.0.2\nm=audio 4000 RTP/AVP 97\na=rtpmap:97 VND.3GPP.IUFP/16000}";
    let control = "O{MO=SR,threegup/interface=RAN,threegup/mode=Trans}";
    rig.must(&format!("C=${{A=tdm/${{M{{O{{MO=SR}}}}}},A=${{M{{{control},{remote}}}}}}}"));
    for sequence in 0..200 {
        let packet = [vec![0, 0, 0, sequence], [1, 2, 3].repeat(40)].concat();
        rig.gateway.receive(peer(50_000), ([127, 0, 0, 1], 50_000).into(), &packet);
        rig.wait(5);
    }
    let sent = rig.gateway.take_sent().into_iter().filter(|sent| sent.to.port() == 4000);
    let sdus: Vec<_> = sent.map(|sent| sent.payload[12..].to_vec()).collect();
    // TS 29.007 12.3: 640 bits every 10 ms, with no UP header.
    assert!(sdus.len() > 90 && sdus[10..].iter().all(|sdu| *sdu == [1; 80]), "{sdus:?}");
}

#[test]
fn a_handover_to_gsm_changes_the_framing_and_a_wrong_bearer_changes_nothing() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{{}}}", add("RAN", &format!("threegcsd/plmnbc={NON_TRANSPARENT}"))));
    let before = rig.snapshot();
    for wrong in [
        "threegcsd/plmnbc=04",
        "threegcsd/gsmchancod=98",
        "threegcsden/bitrate=fast",
        "threegup/mode=Trans,threegcsden/bitrate=31000",
    ] {
        assert_eq!(code(&rig.ask(&format!("C=1{{{}}}", add("RAN", wrong)))), Some(449), "{wrong}");
        assert_eq!(rig.snapshot(), before);
    }
    rig.must("C=1{A=tdm/${M{O{MO=SR,threegcsd/gsmchancod=EC}}}}");
    assert_eq!(bearer(&rig, 1), (DataMode::NonTransparent, 57_600, Framing::Atrau));
}

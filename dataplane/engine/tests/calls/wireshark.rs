//! tshark as the judge of our multiplex and our Nb UP.

use nbgw_engine::*;
use nbgw_testkit::{hex, tshark};

use crate::relaying::A;
use crate::rig::*;

const OPTIONS: &[&str] = &[
    "-d",
    "udp.port==10000,rtp",
    "-d",
    "udp.port==2002,nb_rtpmux",
    "-d",
    "rtp.pt==97,iuup",
    "-o",
    "iuup.dissect_payload:TRUE",
];

/// tshark says this of any SDU that it has no codec for.
const NO_FAULT: &str = "Expert Info (Warning/Undecoded): Undecoded payload";

fn judge(rig: &Rig, fields: &[&str]) -> Vec<String> {
    let captured: Vec<_> = rig.out.sent.iter().map(Sent::captured).collect();
    tshark::fields(&captured, OPTIONS, fields)
        .iter()
        .map(|row| row.join(" ").replace(NO_FAULT, "").trim().to_owned())
        .collect()
}

/// Initialises `A` outwards, and joins it to a timeslot.
fn trunk() -> Rig {
    let mut rig = Rig::new();
    let bearer = rig.open(A, nb(A, InitDirection::Out));
    rig.feed(A, &Far::new(A, 97).packet(&hex("e410f400"), 0));
    rig.open_circuit(0, e1(0));
    let channel = rig.open_channel(0, 1, Codec::Clearmode);
    rig.join(bearer, channel);
    rig
}

fn carry(rig: &mut Rig, frames: u16) {
    for number in 0..frames {
        rig.feed(20_000, &e1_packet(number, |_| media(number.into(), 40)));
        rig.run(ms(5));
    }
    rig.run(ms(1));
    rig.take(20_000);
}

#[test]
fn nb_up_has_the_fields_we_meant_and_good_crcs() {
    if !tshark::available() {
        return;
    }
    let mut rig = trunk();
    carry(&mut rig, 20);
    let fields = [
        "iuup.pdu_type",
        "iuup.procedure",
        "iuup.rfci.0.flow.0.len",
        "iuup.support_mode.version2",
        "iuup.data_pdu_type",
        "_ws.expert",
    ];
    assert_eq!(judge(&rig, &fields)[0], "14 0 320 0x0001 0x00");
    let data = judge(
        &rig,
        &["rtp.seq", "iuup.pdu_type", "iuup.framenum", "iuup.fqc", "iuup.rfci", "_ws.expert"],
    );
    assert_eq!(
        data[1..],
        (0..20).map(|n| format!("{} 0 {} 0 0x00", 1001 + n, n % 16)).collect::<Vec<_>>()
    );

    // The judge does notice.
    rig.out.sent[1].octets[20] ^= 1;
    rig.out.sent[2].octets[14] ^= 4;
    let complaints = judge(&rig, &["_ws.expert"]);
    assert!(complaints[1..3].iter().all(|text| text.contains("Bad")), "{complaints:?}");
}

#[test]
fn the_multiplex_has_the_fields_we_meant() {
    if !tshark::available() {
        return;
    }
    let mut rig = trunk();
    rig.multiplex(A, true, true);
    carry(&mut rig, 3);
    let fields = [
        "nb_rtpmux.compressed",
        "nb_rtpmux.dstport",
        "nb_rtpmux.length",
        "nb_rtpmux.srcport",
        "rtp.seq",
        "nb_rtpmux.cmp_rtp.sequence_no",
        "nb_rtpmux.cmp_rtp.timestamp",
        "_ws.expert",
    ];
    let first =
        rig.out.sent[1].octets[9..13].iter().fold(0, |sum, octet| sum << 8 | u32::from(*octet));
    assert_eq!(
        judge(&rig, &fields)[1..],
        [
            "0 20000 56 10000 1001".to_owned(),
            format!("1 20000 47 10000  234 {}", first + 80),
            format!("1 20000 47 10000  235 {}", first + 160),
        ]
    );
}

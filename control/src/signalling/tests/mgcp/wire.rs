//! Recorded commands in, and Wireshark's reading of what goes out.

use nbgw_testkit::tshark::{self, Captured};
use nbgw_testkit::{corpus, corpus_items};

use super::*;

#[test]
fn a_recorded_mgcp_0_1_gateway_is_told_our_version() {
    let Some(datagrams) = corpus_items("mgcp/cisco-vg224.hex") else { return };
    let mut rig = Rig::new("domain = '*'");
    let mut codes = Vec::new();
    for datagram in datagrams {
        let text = String::from_utf8(datagram).unwrap();
        let replies = rig.deliver(peer(2727), text.as_bytes());
        if text.starts_with("200") {
            assert!(replies.is_empty());
            continue;
        }
        assert!(replies[0].starts_with(&format!("528 {} ", text.split(' ').nth(1).unwrap())));
        codes.push(code(&rig.send(&text.replace("MGCP 0.1", "MGCP 1.0"))));
    }
    // Two RSIPs, RQNT and AUEP of an analogue line, NTFY, and RSIP.
    assert_eq!(codes, [200, 200, 500, 500, 504, 200]);
}

#[test]
fn what_osmocoms_client_composes_is_carried_out() {
    let Some(path) = corpus("mgcp/osmo-mgcp-client-output.txt") else { return };
    let text = std::fs::read_to_string(path).unwrap().replace('\r', "");
    let mut commands: Vec<String> = Vec::new();
    let mut inside = false;
    for line in text.lines() {
        if line.ends_with(" MGCP 1.0") {
            commands.push(String::new());
            inside = true;
        }
        inside &= line.ends_with(" MGCP 1.0") || !line.ends_with([':', '-']) || line == "s=-";
        if inside {
            *commands.last_mut().unwrap() += &format!("{line}\r\n");
        }
    }
    assert_eq!(commands.len(), 15);
    for command in commands {
        let mut rig = Rig::new("[[network]]\nname = 'six'\naddress = '::1'");
        let leg = rig.create("23@mgw", "recvonly", "");
        // The client's own test gives every command a connection id, which CRCX must not have.
        let (as_recorded, id) = match &command[..4] {
            "CRCX" => (539, String::new()),
            "MDCX" | "DLCX" => (515, format!("I: {}\r\n", leg.id)),
            _ => (200, String::new()),
        };
        assert_eq!(code(&rig.send(&command)), as_recorded, "{command}");
        let reply = rig.send(&command.replace("I: 11\r\n", &id));
        assert_eq!(code(&reply), if command.starts_with("DLCX") { 250 } else { 200 }, "{command}");
    }
}

#[test]
fn wireshark_decodes_every_kind_of_reply() {
    if !tshark::available() {
        return;
    }
    let mut rig = Rig::new(CIRCUIT);
    let amr = sdp(4000, "112\na=rtpmap:112 AMR/8000/1\na=fmtp:112 octet-align=1");
    let leg = rig.create(ANY, "sendrecv", &amr);
    for (verb, endpoint, rest, _) in bad_input::REFUSED {
        rig.ask(verb, endpoint, rest);
    }
    rig.modify(&leg, "L: a:VND.3GPP.IUFP");
    rig.ask("AUEP", "*@mgw", "");
    rig.ask("AUEP", &leg.endpoint, "F: I, A, MD");
    rig.on("AUCX", &leg, "F: C, L, M, P, LC");
    rig.on("DLCX", &leg, "");

    let replies: Vec<_> = rig.transcript.iter().skip(1).step_by(2).collect();
    let captured = replies.iter().map(|reply| Captured {
        at: Duration::ZERO,
        from: ([127, 0, 0, 1], 2427).into(),
        to: peer(2727),
        payload: reply.as_bytes().into(),
    });
    let fields = ["mgcp.rsp.rspcode", "_ws.expert", "mgcp.param.invalid", "sdp.invalid"];
    let more = [
        "mgcp.param.connectionid",
        "sdp.media.port",
        "sdp.mime.type",
        "mgcp.param.connectionparam.pr",
    ];
    let rows = tshark::fields(&captured.collect::<Vec<_>>(), &[], &[fields, more].concat());
    assert_eq!(rows.len(), replies.len());
    for (row, reply) in rows.iter().zip(replies) {
        assert_eq!(row[..4], [&reply[..3], "", "", ""], "{reply}");
    }
    assert_eq!(rows[0][4..], ["00000AB1", "16384", "AMR", ""]);
    assert_eq!(rows[rows.len() - 1][4..], ["", "", "", "0"]);
}

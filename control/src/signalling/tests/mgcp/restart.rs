//! Endpoints across a restart.

use serde_json::json;

use super::*;
use crate::model::{CallId, ErrorKind, Protocol};
use crate::state::Keeper;

fn start(folder: &std::path::Path, seconds: u32) -> (Rig, Keeper) {
    let config = Config::parse(&format!("{NETWORK}{CIRCUIT}[mgcp]")).unwrap();
    let mut keeper = Keeper::open(folder).unwrap();
    let backend = Offline::new(&config, 1, Duration::from_secs(seconds.into()));
    let gateway = keeper.restore(&config, backend, seconds.into()).unwrap();
    let server = Server::new(config.mgcp.unwrap(), &gateway, seconds << 8);
    (Rig { gateway, server, transaction: 100, transcript: Vec::new() }, keeper)
}

#[test]
fn an_agent_finds_every_kind_of_connection_as_it_left_it() {
    const AMR: &str = "112\na=rtpmap:112 AMR/8000";
    const IUFP: &str = "96\na=rtpmap:96 VND.3GPP.IUFP/16000";
    let folder = tempfile::tempdir().unwrap();
    let (mut rig, mut keeper) = start(folder.path(), 1);
    let aligned = format!("{AMR}\na=fmtp:112 octet-align=1");
    let pairs = [("8", "0"), ("3", "8"), (&aligned, AMR), (IUFP, AMR), (IUFP, IUFP)];
    let mut legs: Vec<_> =
        pairs.iter().flat_map(|(a, b)| <[_; 2]>::from(rig.bridge(a, b))).collect();
    legs.push(rig.create(ANY, "loopback", "X-Osmo-IGN: C\nL: a:GSM-EFR, t:b8"));
    legs.push(rig.create("ds/e1-0/1@mgw", "confrnce", &sdp(4004, "8\na=ptime:10")));
    legs.push(rig.create("ds/e1-0/1@mgw", "loopback", ""));
    legs.push(rig.create("ds/e1-0/2@mgw", "sendrecv", &sdp(4006, IUFP)));
    let audit = |rig: &mut Rig| {
        rig.transaction = 0;
        legs.iter().map(|leg| rig.on("AUCX", leg, "F: C,M,L,LC,RC")).collect::<Vec<_>>()
    };
    let before = audit(&mut rig);
    assert!(before.iter().all(|reply| code(reply) == 200), "{before:?}");
    keeper.save(&mut rig.gateway);
    drop((rig, keeper));

    let (mut rig, _keeper) = start(folder.path(), 2);
    assert_eq!(audit(&mut rig), before);
    assert_eq!(rig.reach(4000, &legs[0], &alaw(1)), [4002]);
    assert_eq!(rig.reach(4002, &legs[3], &alaw(1)), [0; 0]);
    assert!(legs.iter().all(|leg| code(&rig.on("DLCX", leg, "")) == 250));
    assert_eq!(rig.gateway.call_count(), 0);
}

#[test]
fn another_front_end_cannot_damage_an_endpoint() {
    let folder = tempfile::tempdir().unwrap();
    let (mut rig, mut keeper) = start(folder.path(), 1);
    let bridged = rig.bridge("8", "8");
    let on_timeslot = rig.create("ds/e1-0/1@mgw", "sendrecv", &sdp(4004, "8"));
    let guest = |rig: &mut Rig, call, change| {
        rig.gateway.change_call_as_guest(CallId(call), &serde_json::from_value(change).unwrap())
    };
    let forged = "MGCP I:00000001 C:2f M:sendrecv V:1";
    let labels = json!({ "terminations": [{ "label": "ticket 42" }, { "label": forged },
        { "type": "tdm", "circuit": "e1-0", "timeslot": 2, "label": forged, "direction": "sendonly" }] });
    guest(&mut rig, 1, labels).unwrap();
    let owner = json!({ "terminations": [{ "owner": "mgcp" }] });
    assert!(serde_json::from_value::<crate::model::CallRequest>(owner).is_err());

    for life in 2..4 {
        let before = rig.state();
        for (call, change) in [
            (1, json!({ "name": "mine" })),
            (1, json!({ "terminations": [{ "remove": true }] })),
            (1, json!({ "terminations": [{}, { "codec": "PCMU", "payload_type": 0 }] })),
            (1, json!({ "topology": [{ "from": 0, "to": 1, "flow": "isolate" }] })),
            (2, json!({ "terminations": [{ "remove": true }] })),
            (2, json!({ "terminations": [{ "direction": "inactive" }] })),
            (2, json!({ "data": { "mode": "transparent", "rate": 64000 } })),
        ] {
            assert_eq!(guest(&mut rig, call, change).unwrap_err().kind, ErrorKind::Immutable);
        }
        assert_eq!(rig.state(), before);
        let terminations = rig.gateway.call(CallId(1)).unwrap().terminations();
        let shown: Vec<_> =
            terminations.iter().map(|it| (it.label().unwrap(), it.owner())).collect();
        let mgcp = Some(Protocol::Mgcp);
        assert_eq!(shown, [("ticket 42", mgcp), (forged, mgcp), (forged, None)]);
        keeper.save(&mut rig.gateway);
        drop((rig, keeper));
        (rig, keeper) = start(folder.path(), life);
    }
    rig.modify(&bridged.0, "M: loopback");
    for leg in [bridged.0, bridged.1, on_timeslot] {
        assert_eq!(code(&rig.on("DLCX", &leg, "")), 250);
    }
    assert_eq!(rig.gateway.call_count(), 0);
}

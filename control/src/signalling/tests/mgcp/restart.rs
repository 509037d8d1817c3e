//! Endpoints across a restart.

use super::*;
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

use std::fs;
use std::io::Write;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use super::*;

#[test]
fn calls_outlive_a_kill_and_an_upgrade() {
    let site = Site::new();
    let mut gateway = lasting(&site, Agent::TABLE);
    let reports = site.socket("127.0.0.2:4003");
    let (mut relay, mut agent) = (Relay::new(&site, &mut gateway, 4000), Agent::new(&site));
    let circuit =
        json!({ "name": "e1", "local_port": 50000, "remote": site.address("127.0.0.2:50000") });
    gateway.post("/v1/circuits", circuit);
    let created = agent.create();
    let line = |name| created.lines().find_map(|line| line.strip_prefix(name)).expect(&created);
    let (endpoint, connection) = (line("Z: "), format!("I: {}\r\n", line("I: ")));
    let mut audit = || {
        let reply = agent.ask("AUCX", endpoint, &format!("{connection}F: C,M,LC\r\n"));
        reply.split_once('\n').unwrap().1.to_owned()
    };
    let (audited, mut last) = (audit(), relay.carry());
    assert!(audited.contains("m=audio 16388"), "{audited}");

    for is_upgrade in [false, true, false] {
        match is_upgrade {
            true => assert!(gateway.terminate().success()),
            false => drop(gateway),
        }
        gateway = lasting(&site, Agent::TABLE);
        let next = relay.carry();
        let sequence = |packet: &[u8]| u16::from_be_bytes([packet[2], packet[3]]);
        assert!((1..3000).contains(&sequence(&next).wrapping_sub(sequence(&last))));
        assert_eq!(next[8..12], last[8..12]);
        assert_eq!(audit(), audited);
        assert_eq!(gateway.get("/v1/circuits/e1")["local_port"], 50000);
        last = next;
    }
    reports.set_nonblocking(true).unwrap();
    let bye = [&[0x81, 203, 0, 1], &last[8..12]].concat();
    let mut buffer = [0; 1500];
    while let Ok(length) = reports.recv(&mut buffer) {
        assert!(!buffer[..length].ends_with(&bye));
    }
    assert!(agent.ask("DLCX", endpoint, &connection).starts_with("250"));
}

#[test]
fn a_torn_line_and_a_newer_format_are_explained() {
    let site = Site::new();
    lasting(&site, "").post("/v1/calls", lone_leg());
    let path = site.path("state/journal");
    fs::File::options().append(true).open(&path).unwrap().write_all(b"12345678 [{\"ca").unwrap();
    let mut gateway = lasting(&site, "");
    assert!(gateway.log().contains("cut short by a crash"));
    assert_eq!(gateway.get("/v1/status")["calls"], 1);
    drop(gateway);

    fs::write(&path, "nbgw journal 7\n").unwrap();
    let message = site.nbgw(&["run", "--config", "nbgw.toml"]).unwrap_err();
    assert!(message.starts_with("error: nbgw.toml:1: state_dir: "), "{message}");
    assert!(message.contains("newer version"), "{message}");
}

#[test]
fn a_full_disk_refuses_new_calls_and_loses_none() {
    if !nbgw_testkit::have_privilege() {
        return;
    }
    let site = Site::new();
    fs::create_dir(site.path("state")).unwrap();
    let test = || {
        // A disk that only this thread and its children see.
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        let (none, private) = (None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE);
        mount(none, "/", none, private, none).unwrap();
        let tmpfs = Some("tmpfs");
        mount(tmpfs, &site.path("state"), tmpfs, MsFlags::empty(), Some("size=10m")).unwrap();
        fill_the_disk_under_a_gateway(&site);
    };
    std::thread::scope(|scope| scope.spawn(test).join().unwrap());
}

fn fill_the_disk_under_a_gateway(site: &Site) {
    let mut gateway = lasting(site, "");
    let mut relay = Relay::new(site, &mut gateway, 4000);
    let fill = || {
        let mut ballast =
            fs::File::options().create(true).append(true).open(site.path("state/ballast")).unwrap();
        while ballast.write_all(&[0; 4096]).is_ok() {}
    };
    // Each change writes the whole call again.
    let leg = json!({ "type": "rtp", "label": "x".repeat(128) });
    gateway.post("/v1/calls", json!({ "terminations": vec![leg; 8] }));
    let use_reserve = |gateway: &mut Running| {
        fill();
        (0..100).for_each(|_| drop(gateway.ask("PATCH", "/v1/calls/2", json!({}))));
        gateway.ask("GET", "/v1/health", Value::Null).0 == 503
    };
    assert!((0..100).any(|_| use_reserve(&mut gateway)));
    let (status, reply) = gateway.ask("POST", "/v1/calls", lone_leg());
    assert_eq!((status, &reply["error"]["code"]), (503, &json!("unavailable")));
    assert!(reply["error"]["cause"].as_str().unwrap().contains("No space left on device"));
    gateway.until_logged("new ones are refused", 1);
    assert_eq!(gateway.ask("DELETE", "/v1/calls/2", Value::Null).0, 204);
    relay.carry();

    drop(gateway);
    let mut gateway = lasting(site, "");
    assert_eq!(gateway.get("/v1/status")["calls"], 1);
    relay.carry();
    fs::remove_file(site.path("state/ballast")).unwrap();
    gateway.until("/v1/status", |status| status["faults"] == json!([]));
    gateway.post("/v1/calls", lone_leg());
}

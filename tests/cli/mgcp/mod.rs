//! MGCP on a running gateway, against what Osmocom ships.

mod client;
mod pool;
mod script;

use std::net::UdpSocket;

use serde_json::Value;

use crate::manual::{code_blocks, rows};
use crate::process::{Running, Site, receive, repository_file};

const LISTEN: &str = "127.0.0.1:2427";

fn gateway(site: &Site) -> Running {
    site.run("mgcp.toml", &repository_file("examples/mgcp.toml"))
}

/// The next packet that is not a keepalive.
fn media(socket: &UdpSocket) -> Vec<u8> {
    std::iter::repeat_with(|| receive(socket)).find(|packet| packet != &[0x23]).unwrap()
}

fn exchange(site: &Site, agent: &UdpSocket, command: &str) -> String {
    agent.send_to(command.as_bytes(), site.address(LISTEN)).unwrap();
    String::from_utf8(receive(agent)).unwrap()
}

#[test]
fn an_abandoned_call_shows_in_the_api_and_can_be_ended_there() {
    let site = Site::new();
    let (mut gateway, agent) = (gateway(&site), site.socket("127.0.0.2:0"));
    exchange(&site, &agent, "CRCX 1 rtpbridge/*@mgw MGCP 1.0\r\nC: 2f\r\nM: recvonly\r\n");
    let call = gateway.get("/v1/calls/mgcp:rtpbridge:1");
    assert!(call["terminations"][0]["label"].as_str().unwrap().contains(" C:2f M:recvonly"));
    assert_eq!(gateway.ask("DELETE", "/v1/calls/mgcp:rtpbridge:1", Value::Null).0, 204);
    assert_eq!(exchange(&site, &agent, "AUEP 2 *@mgw MGCP 1.0"), "200 2 OK\r\n");
}

#[test]
fn a_peers_text_stays_text_in_the_log_and_the_metrics() {
    let site = Site::new();
    let mut gateway =
        site.gateway(&format!("[mgcp]\nlisten = '{LISTEN}'\ncontrollers = ['127.0.0.2']"));
    let (agent, stranger) = (site.socket("127.0.0.2:0"), site.socket("127.0.0.3:0"));
    stranger.send_to(b"AUEP 1 null@mgw MGCP 1.0", site.address(LISTEN)).unwrap();
    assert!(
        exchange(&site, &agent, "UNKNOWN\"}\u{9b}[2J 2 null@mgw MGCP 1.0").starts_with("504 2 ")
    );
    let long = format!("AUEP 3 null@mgw MGCP 1.0\nX-Pad: {}", "a".repeat(60_000));
    assert!(exchange(&site, &agent, &long).starts_with("510 3 "));

    let (_, metrics) = gateway.client.request("GET", "/metrics", "").unwrap();
    for sample in [r#"commands_total{verb="other",code="504"} 1"#, "strangers_total 1"] {
        assert!(metrics.contains(&format!("\nnbgw_mgcp_{sample}\n")), "{metrics}");
    }
    gateway.until_logged("is not supported", 1);
    let log = gateway.log();
    assert!(log.contains(r#"\"}?[2J is not supported"#) && !log.contains('\u{9b}'), "{log}");
    stranger.set_nonblocking(true).unwrap();
    assert!(stranger.recv(&mut [0; 64]).is_err());
}

#[test]
fn the_call_agent_hears_of_a_restart_until_it_answers() {
    let site = Site::new();
    let agent = site.socket("127.0.0.2:2727");
    let _gateway =
        site.gateway(&format!("[mgcp]\nlisten = '{LISTEN}'\ncall_agent = '127.0.0.2:2727'"));
    let announcement = receive(&agent);
    assert!(announcement.starts_with(b"RSIP ") && announcement.ends_with(b"RM: restart\r\n"));
    assert_eq!(receive(&agent), announcement);
}

#[test]
fn a_port_that_is_taken_stops_the_start() {
    let site = Site::new();
    let _first = gateway(&site);
    let config = format!(
        "[mgcp]\nlisten = '{LISTEN}'\n[api]\nlisten = '127.0.0.1:0'\n[[network]]\nname = 'a'\naddress = '127.0.0.9'"
    );
    std::fs::write(site.path("second.toml"), site.localise(&config)).unwrap();
    let message = site.nbgw(&["run", "--config", "second.toml"]).unwrap_err();
    assert!(message.contains("second.toml:2: mgcp.listen: cannot listen on"), "{message}");
}

#[test]
fn the_bench_sets_calls_up_on_both_gateways() {
    if !(nbgw_testkit::have_privilege() && nbgw_testkit::have_program("osmo-mgw", "osmo-mgw")) {
        return;
    }
    let arguments = "bench mgcp --calls 20 --standing 50 --rounds 2 --json".split(' ');
    let output = Site::new().nbgw(&arguments.collect::<Vec<_>>()).unwrap();
    // The tables follow the object.
    let results: Value =
        serde_json::Deserializer::from_str(&output).into_iter().next().unwrap().unwrap();
    let rates = results["rates"].as_array().unwrap().iter();
    let measured: Vec<_> =
        rates.map(|rate| format!("{} {}", rate["subject"], rate["standing_calls"])).collect();
    let subjects = ["nbgw-xdp", "nbgw-udp", "osmo-mgw"];
    assert_eq!(measured, subjects.map(|name| [0, 50].map(|n| format!("\"{name}\" {n}"))).concat());
    assert!(results["targets"][3]["measured"].as_f64().unwrap() > 0.0);
}

#[test]
fn the_manual_lists_every_key_and_its_files_are_valid() {
    let site = Site::new();
    let check = |config: &str| {
        std::fs::write(site.path("probe.toml"), config).unwrap();
        site.nbgw(&["check", "--config", "probe.toml"])
    };
    for table in ["[mgcp]", "[[mgcp.network]]"] {
        let listed = rows("docs/mgcp.md", &format!("`{table}`"));
        let listed: Vec<_> = listed.iter().map(|row| format!("`{}`", row[0])).collect();
        let message = check(&format!("{table}\nzzz = 1")).unwrap_err();
        assert_eq!(message.trim().split_once("use one of ").unwrap().1, listed.join(", "));
    }
    for page in ["docs/mgcp.md", "docs/osmo-mgw.md"] {
        check(&code_blocks(page, "toml")[0]).unwrap();
    }
}

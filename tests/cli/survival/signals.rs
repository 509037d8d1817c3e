use std::fs;

use nix::sys::signal::Signal;

use super::*;

const STATIC_CALL: &str = "[[call]]\nterminations = [{ type = 'rtp' }]\n";

#[test]
fn a_drain_refuses_new_calls_and_ends_with_the_last() {
    let site = Site::new();
    let mut gateway = lasting(&site, &format!("{}{STATIC_CALL}", Agent::TABLE));
    let mut relay = Relay::new(&site, &mut gateway, 4000);
    assert_eq!(gateway.ask("PUT", "/v1/drain", Value::Null).0, 204);
    assert_eq!(gateway.ask("POST", "/v1/calls", lone_leg()).1["error"]["code"], "unavailable");
    assert_eq!(gateway.ask("DELETE", "/v1/drain", Value::Null).0, 204);
    gateway.post("/v1/calls", lone_leg());

    gateway.signal(Signal::SIGUSR1);
    gateway.until("/v1/health", |health| health["draining"] == true);
    assert!(Agent::new(&site).create().starts_with("403 "));
    assert_eq!(gateway.ask("PATCH", "/v1/calls/3", json!({ "name": "last" })).0, 200);
    assert_eq!(gateway.ask("DELETE", "/v1/calls/last", Value::Null).0, 204);
    std::thread::sleep(std::time::Duration::from_millis(1500));
    relay.carry();
    assert_eq!(gateway.ask("DELETE", "/v1/calls/2", Value::Null).0, 204);
    assert!(gateway.wait().success());
}

#[test]
fn the_admission_limit_is_each_protocols_own_error() {
    let site = Site::new();
    let mut gateway = site.gateway(&format!("{}[admission]\nmax_calls = 2", Agent::TABLE));
    let mut agent = Agent::new(&site);
    gateway.post("/v1/calls", lone_leg());
    assert!(agent.create().starts_with("200 "));
    assert!(agent.create().starts_with("403 "));
    let (status, reply) = gateway.ask("POST", "/v1/calls", lone_leg());
    assert_eq!((status, &reply["error"]["code"]), (503, &json!("exhausted")));
    let (_, metrics) = gateway.client.request("GET", "/metrics", "").unwrap();
    assert!(metrics.contains("nbgw_calls_refused_total 2\n"));
    gateway.ask("DELETE", "/v1/calls/1", Value::Null);
    gateway.post("/v1/calls", lone_leg());
}

#[test]
fn a_reload_takes_a_good_file_whole_and_a_bad_one_not_at_all() {
    let site = Site::new();
    let mut gateway = site.gateway(STATIC_CALL);
    let mut relay = Relay::new(&site, &mut gateway, 4000);
    let circuit = |port: u16| {
        format!("[[circuit]]\nname = 'e{port}'\nlocal_port = {port}\nremote = '127.0.0.2:50000'\n")
    };
    let reload = |gateway: &Running, more: &str| {
        fs::write(site.path("nbgw.toml"), site.localise(&format!("{NETWORK}{more}"))).unwrap();
        gateway.signal(Signal::SIGHUP);
    };
    let _another_program = site.socket("127.0.0.1:50002");
    let clash = format!(
        "[[call]]\nterminations = [{{ type = 'rtp', local_port = {} }}]",
        relay.inlet.port()
    );
    for (index, bad) in ["[[call", &circuit(50002), &clash].into_iter().enumerate() {
        reload(&gateway, &(circuit(50000) + bad));
        gateway.until_logged("the reload is refused cause=\"nbgw.toml:", index + 1);
        let status = gateway.get("/v1/status");
        assert_eq!([&status["calls"], &status["circuits"]], [2, 0]);
    }
    reload(&gateway, &format!("dscp = 0\n{}", circuit(50000)));
    gateway.until_logged("reloaded", 1);
    assert!(gateway.log().contains("take effect at the next start"));
    let status = gateway.get("/v1/status");
    assert_eq!([&status["calls"], &status["circuits"]], [1, 1]);
    relay.carry();
}

#[test]
fn a_reload_from_a_file_that_hangs_does_not_keep_the_gateway_from_stopping() {
    let site = Site::new();
    let gateway = site.gateway("");
    let path = site.path("nbgw.toml");
    fs::remove_file(&path).unwrap();
    assert!(std::process::Command::new("mkfifo").arg(&path).status().unwrap().success());
    gateway.signal(Signal::SIGHUP);
    // This returns once the gateway has opened the other end, which then waits for text.
    let _writer = fs::File::options().write(true).open(&path).unwrap();
    assert!(gateway.terminate().success());
}

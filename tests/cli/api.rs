use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use nbgw_control::{ApiAddress, Client};
use nbgw_testkit::hex;
use serde_json::{Value, json};

use crate::process::{Running, Site, receive, rtp};

const TCP: &str = "[api]\nlisten = '127.0.0.1:0'\n";

fn leg(site: &Site, remote: &str) -> Value {
    json!({ "type": "rtp", "codec": "PCMA", "remote": site.address(remote) })
}

/// The status line of the reply to a request that is written out in full.
fn raw(gateway: &Running, request: &str) -> String {
    let ApiAddress::Tcp(address) = gateway.address else { panic!() };
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    String::from_utf8_lossy(&line).into()
}

#[test]
fn a_call_is_set_up_changed_and_ended() {
    let site = Site::new();
    let mut gateway = site.gateway("");
    let [a, b, b_rtcp] =
        ["2:4000", "3:4000", "3:4001"].map(|at| site.socket(&format!("127.0.0.{at}")));
    let legs = json!([leg(&site, "127.0.0.2:4000"), { "type": "rtp", "codec": "PCMA" }]);
    let call = gateway.post("/v1/calls", json!({ "name": "first", "terminations": legs }));
    assert_eq!((&call["id"], &call["terminations"][0]["local_port"]), (&json!(1), &json!(16384)));

    let change = json!({ "terminations": [{}, { "remote": b.local_addr().unwrap() }] });
    assert_eq!(gateway.ask("PATCH", "/v1/calls/first", change).0, 200);
    assert_eq!(receive(&b_rtcp)[1], 201, "a receiver report opens the session");
    a.send_to(&rtp(8, 1, 0, &[0x5a; 160]), site.address("127.0.0.1:16384")).unwrap();
    assert_eq!(receive(&b)[12..], [0x5a; 160]);
    let call =
        gateway.until("/v1/calls/1", |call| call["terminations"][1]["stats"]["packets_sent"] == 1);

    let ssrc = call["terminations"][1]["ssrc"].as_u64().unwrap();
    let report =
        format!("81c90007 00000001 {ssrc:08x} 00fffffe 00000000 00000010 00000000 00000000");
    b_rtcp.send_to(&hex(&report), site.address("127.0.0.1:16387")).unwrap();
    let expected = json!({ "packets_lost": -2, "jitter_ms": 2.0, "round_trip_ms": null });
    gateway.until("/v1/calls/1", |call| call["terminations"][1]["peer_report"] == expected);

    assert_eq!(gateway.ask("DELETE", "/v1/calls/1", Value::Null).0, 204);
    while !receive(&b_rtcp).ends_with(&hex(&format!("81cb0001 {ssrc:08x}"))) {}
    assert_eq!(gateway.ask("GET", "/v1/calls/1", Value::Null).0, 404);
    assert_eq!(gateway.get("/v1/status")["networks"][0]["port_blocks_used"], 0);
}

#[test]
fn reports_keep_coming_on_the_real_clock() {
    let site = Site::new();
    let mut gateway = site.gateway("[rtcp]\ninterval_ms = 500\n");
    let rtcp = site.socket("127.0.0.2:4001");
    gateway.post("/v1/calls", json!({ "terminations": [leg(&site, "127.0.0.2:4000")] }));
    assert_eq!([(); 3].map(|()| receive(&rtcp)[1]), [201; 3]);
}

#[test]
fn calls_live_with_their_circuit_or_on_the_least_loaded_worker() {
    let site = Site::new();
    let mut gateway = site.gateway("[dataplane]\nworkers = 3\n");
    let far_end = site.socket("127.0.0.2:50000");
    let circuit = json!({ "name": "e1", "local_port": 50000, "remote": far_end.local_addr().unwrap(), "worker": 1 });
    assert_eq!(gateway.post("/v1/circuits", circuit)["timeslots"], "1-31");
    assert_eq!(receive(&far_end)[4..], [0xd5; 248]);
    let mut worker = |other: Value| {
        let call = gateway.post("/v1/calls", json!({ "terminations": [{ "type": "nb" }, other] }));
        call["terminations"][0]["worker"].clone()
    };
    assert_eq!(worker(json!({ "type": "tdm", "circuit": "e1", "timeslot": 7 })), 1);
    assert_eq!([(); 4].map(|()| worker(json!({ "type": "rtp" }))), [0, 2, 0, 2]);

    assert_eq!(gateway.get("/v1/circuits")["circuits"][0]["busy_timeslots"], "7");
    assert_eq!(gateway.ask("PATCH", "/v1/circuits/e1", json!({ "idle_pattern": 1 })).0, 200);
    while receive(&far_end)[4] != 1 {}
    assert_eq!(gateway.ask("DELETE", "/v1/circuits/e1", Value::Null).0, 409);
    assert_eq!(gateway.ask("DELETE", "/v1/calls/1", Value::Null).0, 204);
    assert_eq!(gateway.ask("DELETE", "/v1/circuits/e1", Value::Null).0, 204);
    assert_eq!(gateway.ask("GET", "/v1/circuits/e1", Value::Null).0, 404);
}

#[test]
fn a_port_that_another_program_has_is_passed_over() {
    let site = Site::new();
    let mut gateway = site.gateway("ports = '16384-16389'\n");
    let _others = [site.socket("127.0.0.1:16385"), site.socket("127.0.0.1:16388")];
    let taken = json!({ "terminations": [{ "type": "rtp", "local_port": 16388 }] });
    let (status, reply) = gateway.ask("POST", "/v1/calls", taken);
    assert_eq!((status, &reply["error"]["place"]), (409, &json!("terminations[0].local_port")));
    let any = json!({ "terminations": [{ "type": "rtp" }] });
    assert_eq!(gateway.post("/v1/calls", any.clone())["terminations"][0]["local_port"], 16386);
    assert_eq!(gateway.ask("POST", "/v1/calls", any).0, 503);
}

#[test]
fn the_api_still_answers_when_calls_have_taken_every_socket() {
    let site = Site::new();
    let config = format!("[[network]]\nname = 'core'\naddress = '127.0.0.1'\n{TCP}");
    std::fs::write(site.path("nbgw.toml"), site.localise(&config)).unwrap();
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -n 300 && exec "$0" run --config "$1""#]);
    limited.arg(env!("CARGO_BIN_EXE_nbgw")).arg(site.path("nbgw.toml"));
    let mut gateway = site.start(limited, &site.path("log"));
    let call = json!({ "terminations": [{ "type": "rtp" }] });
    let mut replies = (0..100).map(|_| gateway.ask("POST", "/v1/calls", call.clone()));
    let (status, reply) = replies.find(|(status, _)| *status != 201).unwrap();
    assert!(status == 503 && reply.to_string().contains("ulimit -n"), "{reply}");

    // There are more idle clients than descriptors for them.
    let _idle = [(); 200].map(|()| Client::connect(&gateway.address, None).unwrap());
    gateway.client = Client::connect(&gateway.address, None).unwrap();
    assert_eq!(gateway.ask("DELETE", "/v1/calls/1", Value::Null).0, 204);
    gateway.post("/v1/calls", call);
}

#[test]
fn a_port_without_quarantine_can_be_used_again_at_once() {
    let site = Site::new();
    let mut gateway = site.gateway("quarantine_ms = 0\n[dataplane]\nworkers = 2\n");
    let peer = site.socket("127.0.0.2:4000");
    let mut echo = leg(&site, "127.0.0.2:4000");
    (echo["local_port"], echo["direction"]) = (json!(20000), json!("loopback"));
    for round in 0..20 {
        let call = gateway.post("/v1/calls", json!({ "terminations": [echo] }));
        let path = format!("/v1/calls/{}", call["id"]);
        assert_eq!(call["terminations"][0]["stats"]["packets_received"], 0);
        peer.send_to(&rtp(8, 1, 0, &[round; 160]), site.address("127.0.0.1:20000")).unwrap();
        assert_eq!(receive(&peer)[12..], [round; 160]);
        assert_eq!(gateway.ask("DELETE", &path, Value::Null).0, 204);
        // This tips the balance, so that the port goes to the other worker next.
        gateway.post("/v1/calls", json!({ "terminations": [{ "type": "rtp" }] }));
    }
}

#[test]
fn a_bad_request_gets_place_cause_and_remedy() {
    let site = Site::new();
    let mut gateway = site.gateway(TCP);
    let deep = "[".repeat(10_000);
    let cases = [
        (
            "POST /v1/calls",
            r#"{"terminations":[{"type":"nb","remot":1}]}"#,
            "400 unknown_key terminations[0].remot",
        ),
        (
            "POST /v1/calls",
            r#"{"terminations":[{"type":"nb","dscp":1.5}]}"#,
            "400 invalid_value terminations[0].dscp",
        ),
        (
            "POST /v1/calls",
            r#"{"terminations":[{"type":"tdm","circuit":"x"}]}"#,
            "400 unknown_circuit terminations[0].circuit",
        ),
        ("POST /v1/calls", "[]", "400 invalid_value "),
        ("POST /v1/calls", "{", "400 syntax "),
        ("POST /v1/calls", "", "400 syntax "),
        ("POST /v1/calls", &deep, "400 syntax "),
        ("POST /v1/circuits", "{}", "400 missing_key name"),
        ("PATCH /v1/calls/7", "{}", "404 unknown_call "),
        ("GET /v1/calls/%ff", "", "400 syntax "),
        ("GET /v1/calls?limit=0", "", "400 invalid_value limit"),
        ("GET /v1/calls?after=x", "", "400 invalid_value after"),
        ("GET /v1/calls?page=2", "", "400 syntax "),
        ("GET /v2/calls", "", "404 unknown_route "),
        ("PUT /v1/calls", "", "405 unknown_method "),
    ];
    for (request, body, expected) in cases {
        let (method, path) = request.split_once(' ').unwrap();
        let (status, reply) = gateway.client.request(method, path, body).unwrap();
        let reply: Value = serde_json::from_str(&reply).unwrap();
        let text = |key: &str| reply["error"][key].as_str().unwrap();
        assert_eq!(format!("{status} {} {}", text("code"), text("place")), expected, "{reply}");
        assert!(!text("cause").is_empty() && !text("remedy").is_empty());
    }
    let post = "POST /v1/calls HTTP/1.1\r\nHost: nbgw\r\n";
    assert_eq!(raw(&gateway, &format!("{post}Content-Length: 65537\r\n\r\n")), "HTTP/1.1 413");
    let chunked = format!("{post}Transfer-Encoding: chunked\r\n\r\n10001\r\n{}", " ".repeat(65537));
    assert_eq!(raw(&gateway, &chunked), "HTTP/1.1 413");
    assert_eq!(raw(&gateway, &format!("{post}Origin: null\r\n\r\n")), "HTTP/1.1 403");
    assert_eq!(gateway.get("/v1/status")["calls"], 0);
}

#[test]
fn long_lists_come_in_pages() {
    let site = Site::new();
    let mut gateway = site.gateway("");
    for number in 0..33 {
        let (name, remote) = (format!("e1-{number:02}"), site.address("127.0.0.2:50000"));
        let circuit =
            json!({ "name": name, "local_port": 50000 + number, "remote": remote, "packet_ms": 5 });
        gateway.post("/v1/circuits", circuit);
        for timeslot in 1..=31 {
            let slot = json!({ "type": "tdm", "circuit": name, "timeslot": timeslot });
            gateway.post("/v1/calls", json!({ "terminations": [slot] }));
        }
    }
    assert_eq!(gateway.get("/v1/calls")["next"], 1000);
    let last = gateway.get("/v1/calls?after=1020&limit=3");
    assert_eq!((&last["calls"][0]["id"], &last["next"]), (&json!(1021), &Value::Null));
    assert_eq!(gateway.get("/v1/circuits?after=e1-04&limit=2")["next"], "e1-06");
    assert_eq!(site.nbgw(&["calls"]).unwrap().lines().count(), 1 + 1023);
}

#[test]
fn a_token_guards_every_route() {
    let site = Site::new();
    std::fs::write(site.path("token"), "0123456789abcdef\r\n").unwrap();
    let gateway = site.gateway(&format!("{TCP}token_file = 'token'\n"));
    for token in [None, Some("0123456789abcdeg"), Some("0123456789abcde"), Some("")] {
        let mut client = Client::connect(&gateway.address, token).unwrap();
        for path in ["/v1/calls", "/metrics", "/openapi.json", "/nothing"] {
            assert_eq!(client.request("GET", path, "").unwrap().0, 401, "{token:?} {path}");
        }
    }
    let api = gateway.address.to_string();
    assert!(site.nbgw(&["calls", "--api", &api]).unwrap_err().contains("NBGW_TOKEN"));
    let answer = site.nbgw(&["calls", "--api", &api, "--token", "0123456789abcdef"]);
    assert_eq!(answer.as_deref(), Ok("no calls\n"));
}

#[test]
fn a_flood_of_bad_rtcp_does_not_flood_the_log() {
    let site = Site::new();
    let mut gateway = site.gateway("");
    let rtcp = site.socket("127.0.0.2:4001");
    gateway.post("/v1/calls", json!({ "terminations": [leg(&site, "127.0.0.2:4000")] }));
    // Its lengths are right, but the report block that it announces is not there.
    let packet = hex("81c90001 11223344");
    let status = gateway.until("/v1/status", |status| {
        for _ in 0..100 {
            rtcp.send_to(&packet, site.address("127.0.0.1:16385")).unwrap();
        }
        // The rest is over the bearer's rate.
        status["drops"]["rtcp_malformed"].as_u64().unwrap() >= 64
    });
    let windows = 2 + status["uptime_seconds"].as_f64().unwrap() as usize / 10;
    let lines = gateway.log().matches("RTCP is malformed").count();
    assert!((1..=20 * windows).contains(&lines), "{lines}");
}

#[test]
fn promtool_accepts_the_metrics() {
    if !nbgw_testkit::have_program("promtool", "prometheus") {
        return;
    }
    let site = Site::new();
    let mut gateway =
        site.run("trunk.toml", &crate::process::repository_file("examples/trunk.toml"));
    gateway.until("/v1/status", |status| status["latency_us"]["tdm_lateness"]["count"] != 0);
    let (_, metrics) = gateway.client.request("GET", "/metrics", "").unwrap();
    for line in ["nbgw_calls 1", r#"nbgw_port_blocks_used{network="core"} 1"#] {
        assert!(metrics.lines().any(|sample| sample == line), "{line} in {metrics}");
    }
    std::fs::write(site.path("metrics"), metrics).unwrap();
    let metrics = std::fs::File::open(site.path("metrics")).unwrap();
    let verdict =
        Command::new("promtool").args(["check", "metrics"]).stdin(metrics).output().unwrap();
    assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
}

#[test]
fn a_call_named_in_another_script_is_found_listed_and_restored() {
    let site = Site::new();
    let config = "state_dir = 'state'\n[[network]]\nname = 'Köln'\naddress = '127.0.0.1'\n";
    let mut gateway = site.run("nbgw.toml", config);
    for name in ["東京 1", "plain"] {
        let call = json!({ "name": name, "terminations": [{ "type": "rtp", "network": "Köln" }] });
        assert_eq!(gateway.ask("POST", "/v1/calls", call).0, 201);
    }
    drop(gateway);
    let mut gateway = site.run("nbgw.toml", config);
    for path in ["/v1/calls/東京 1", "/v1/calls/%E6%9D%B1%E4%BA%AC%201"] {
        assert_eq!(gateway.get(path)["name"], "東京 1");
    }
    assert!(gateway.client.request("GET", "/metrics", "").unwrap().1.contains("network=\"Köln\""));
    let api = gateway.address.to_string();
    let table = site.nbgw(&["calls", "--api", &api]).unwrap();
    // Each of the two characters is as wide as two letters.
    let column = |name: &str| {
        table.replace("東京", "wide").lines().find(|it| it.contains(name)).unwrap().find("rtp")
    };
    assert_eq!(column("wide 1").unwrap(), column("plain").unwrap(), "{table}");
    site.nbgw(&[
        "capture",
        "--api",
        &api,
        "--call",
        "東京 1",
        "--seconds",
        "1",
        "-w",
        "call.pcapng",
    ])
    .unwrap();
}

//! Flags on calls, the record at a call's end, and the log as JSON.

use std::fs;
use std::net::UdpSocket;

use serde_json::{Value, json};

use crate::process::{Running, Site, eventually, receive, rtp};

const RECORDS: &str = "[log]\ncall_records = 'calls.jsonl'\n";

fn set_up(site: &Site, gateway: &mut Running, second: Value) {
    let first = json!({ "type": "rtp", "codec": "PCMA", "remote": site.address("127.0.0.2:4000") });
    let mut other = json!({ "type": "rtp", "codec": "PCMA" });
    other["remote"] = json!(site.address("127.0.0.3:4000"));
    other.as_object_mut().unwrap().extend(second.as_object().unwrap().clone());
    gateway.post("/v1/calls", json!({ "terminations": [first, other] }));
}

/// Sends from each socket to its port until the call's media is `wanted`.
fn talk(site: &Site, gateway: &mut Running, talkers: &[(&UdpSocket, u16)], wanted: &str) -> Value {
    gateway.until("/v1/calls/1", |call| {
        let heard = call["terminations"].as_array().unwrap().iter();
        let counts: Vec<_> = heard.map(|it| it["stats"]["packets_received"].as_u64()).collect();
        for (socket, port) in talkers {
            let sequence = counts[usize::from(port - 16384) / 2].unwrap() as u16;
            let packet = rtp(8, sequence, u32::from(sequence) * 160, &[0; 160]);
            socket.send_to(&packet, site.address(&format!("127.0.0.1:{port}"))).unwrap();
        }
        call["media"] == wanted
    })
}

fn metrics(gateway: &mut Running) -> String {
    gateway.client.request("GET", "/metrics", "").unwrap().1
}

#[track_caller]
fn assert_samples(gateway: &mut Running, samples: &[&str]) {
    let metrics = metrics(gateway);
    for sample in samples {
        assert!(metrics.lines().any(|line| line == *sample), "{sample} in {metrics}");
    }
}

/// Waits for the file to have `count` records.
fn records(site: &Site, name: &str, count: usize) -> Vec<Value> {
    let read = || fs::read_to_string(site.path(name)).unwrap_or_default();
    eventually(|| Some(read()).filter(|text| text.matches('\n').count() != count));
    read().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn ending(record: &Value) -> [&str; 2] {
    ["ended_by", "reason"].map(|key| record[key].as_str().unwrap())
}

#[test]
fn a_call_is_flagged_while_its_media_does_not_get_through() {
    let site = Site::new();
    let mut gateway = site.gateway("[media]\nsilence_ms = 300\n");
    let [a, b] = ["127.0.0.2:4000", "127.0.0.3:4000"].map(|at| site.socket(at));
    set_up(&site, &mut gateway, json!({}));
    let silent = |call: Value| [0, 1].map(|at| call["terminations"][at]["silent"] == true);
    assert_eq!(silent(talk(&site, &mut gateway, &[], "silent")), [true, true]);
    assert_samples(&mut gateway, &[r#"nbgw_calls_by_media{media="silent"} 1"#]);
    let table = site.nbgw(&["calls"]).unwrap();
    assert_eq!(table.matches("silent").count(), 3, "{table}");

    assert_eq!(silent(talk(&site, &mut gateway, &[(&a, 16384)], "one_way")), [false, true]);
    talk(&site, &mut gateway, &[(&a, 16384), (&b, 16386)], "flowing");
    talk(&site, &mut gateway, &[(&b, 16386)], "one_way");
    talk(&site, &mut gateway, &[], "silent");

    let hold = json!({ "terminations": [{ "direction": "inactive" }] });
    assert_eq!(gateway.ask("PATCH", "/v1/calls/1", hold).1["media"], "idle");
    std::thread::sleep(std::time::Duration::from_millis(400));
    assert_eq!(gateway.get("/v1/calls/1")["media"], "idle");
}

#[test]
fn media_that_arrives_but_cannot_leave_does_not_get_through() {
    let site = Site::new();
    let mut gateway = site.gateway("[media]\nsilence_ms = 300\n");
    let a = site.socket("127.0.0.2:4000");
    set_up(&site, &mut gateway, json!({ "type": "nb", "init": "in" }));
    eventually(|| {
        let call = talk(&site, &mut gateway, &[(&a, 16384)], "silent");
        Some(call).filter(|call| call["terminations"][0]["silent"] == true)
    });
}

#[test]
fn loss_shows_in_the_metrics_and_in_the_record() {
    let site = Site::new();
    let mut gateway = site.gateway(&format!("{RECORDS}[media]\nsilence_ms = 3600000\n"));
    let [a, b] = ["127.0.0.2:4000", "127.0.0.3:4000"].map(|at| site.socket(at));
    set_up(&site, &mut gateway, json!({}));
    for sequence in [0, 1, 3] {
        let packet = rtp(8, sequence, u32::from(sequence) * 160, &[0; 160]);
        a.send_to(&packet, site.address("127.0.0.1:16384")).unwrap();
        receive(&b);
    }
    let loss = r#"nbgw_call_loss_ratio{call="1",media="flowing"} 0.25"#;
    assert_samples(&mut gateway, &["nbgw_calls_lossy 1", loss]);

    gateway.ask("PATCH", "/v1/calls/1", json!({ "terminations": [{ "remove": true }] }));
    gateway.ask("DELETE", "/v1/calls/1", Value::Null);
    let record = &records(&site, "calls.jsonl", 1)[0];
    assert_eq!((ending(record), &record["media"]), (["http", "delete"], &json!("flowing")));
    assert_eq!(record["departed"][0]["stats"]["packets_lost"], 1);
    assert_eq!(record["terminations"][0]["stats"]["packets_sent"], 3);
    let [start, end] = ["started_unix_ms", "ended_unix_ms"].map(|at| record[at].as_u64().unwrap());
    assert!(1_700_000_000_000 < start && start <= end && end < start + 600_000, "{record}");

    fs::rename(site.path("calls.jsonl"), site.path("old.jsonl")).unwrap();
    set_up(&site, &mut gateway, json!({}));
    assert!(gateway.terminate().success());
    assert_eq!(ending(&records(&site, "calls.jsonl", 1)[0]), ["gateway", "shutdown"]);
    assert_eq!(records(&site, "old.jsonl", 1)[0]["id"], 1);
}

#[test]
fn mgcp_and_h248_are_named_in_records_and_counted() {
    let site = Site::new();
    let controller = site.socket("127.0.0.2:2945");
    let mut gateway = site.gateway(&format!(
        "{RECORDS}[mgcp]\nlisten = '127.0.0.1:2427'\ncontrollers = ['127.0.0.2']\n\
         [h248]\nlisten = '127.0.0.1:2944'\ncontroller = '127.0.0.2:2945'\n"
    ));
    let hear = |wanted: &str| {
        let messages = (0..100).map(|_| String::from_utf8(receive(&controller)).unwrap());
        messages.into_iter().find(|message| message.contains(wanted)).expect(wanted)
    };
    let say = |port: u16, text: &str| {
        controller.send_to(text.as_bytes(), site.address(&format!("127.0.0.1:{port}"))).unwrap()
    };
    let h248 = |text: &str| say(2944, &format!("MEGACO/1 <mgc>\n{text}"));
    let registration = hear("ServiceChange");
    let id = registration.split_once("Transaction = ").unwrap().1.split(' ').next().unwrap();
    h248(&format!("Reply = {id} {{ Context = - {{ ServiceChange = ROOT }} }}"));
    let local = "Local {\nv=0\nc=IN IP4 $\nm=audio $ RTP/AVP 8\n}";
    h248(&format!("Transaction = 1 {{ Context = $ {{ Add = $ {{ Media {{ {local} }} }} }} }}"));
    hear("Reply = 1");
    for id in [2, 2, 3] {
        h248(&format!("Transaction = {id} {{ Context = 1 {{ Subtract = * }} }}"));
        hear(&format!("Reply = {id}"));
    }
    say(2427, "CRCX 1 rtpbridge/1@mgw MGCP 1.0\r\nC: 1\r\nL: p:20, a:PCMA\r\nM: recvonly\r\n");
    hear("200 1");
    say(2427, "DLCX 2 rtpbridge/1@mgw MGCP 1.0\r\n");
    let records = records(&site, "calls.jsonl", 2);
    assert_eq!([0, 1].map(|at| ending(&records[at])), [["h248", "subtract"], ["mgcp", "dlcx"]]);
    assert_samples(
        &mut gateway,
        &[
            r#"nbgw_h248_commands_total{verb="Add",code="0"} 1"#,
            r#"nbgw_h248_commands_total{verb="Subtract",code="0"} 1"#,
            r#"nbgw_h248_commands_total{verb="other",code="411"} 1"#,
            "nbgw_h248_repeats_total 1",
            r#"nbgw_calls_ended_total{ended_by="mgcp",reason="dlcx"} 1"#,
        ],
    );
}

#[test]
fn a_full_disk_loses_records_but_holds_no_call_up() {
    let site = Site::new();
    let mut gateway =
        site.gateway("[log]\ncall_records = '/dev/full'\n[media]\ntimeout_ms = 100\n");
    set_up(&site, &mut gateway, json!({}));
    eventually(|| Some(metrics(&mut gateway)).filter(|it| !it.contains("records_lost_total 1\n")));
    let ended = r#"nbgw_calls_ended_total{ended_by="gateway",reason="media_timeout"} 1"#;
    assert_samples(&mut gateway, &[ended]);
}

#[test]
fn every_line_of_a_json_log_is_an_object_with_typed_fields() {
    let site = Site::new();
    let mut gateway = site.gateway("[log]\nformat = 'json'\nlevel = 'debug'\n");
    set_up(&site, &mut gateway, json!({}));
    gateway.ask("DELETE", "/v1/calls/1", Value::Null);
    gateway.until_logged("call ended", 1);
    let log = gateway.log();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let mut ended = lines.into_iter().find(|line| line["message"] == "call ended").expect(&log);
    assert!(ended["time"].take().as_str().unwrap().ends_with('Z'));
    let expected = json!({ "time": null, "level": "debug", "message": "call ended",
        "call": 1, "ended_by": "http", "reason": "delete" });
    assert_eq!(ended, expected);
}

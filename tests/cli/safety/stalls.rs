//! Readers that do not read.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use nbgw_control::ApiAddress;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::*;
use crate::process::KilledOnDrop;

/// A gateway that logs every change to a call, and whose output goes to a pipe that is full.
fn with_full_pipe(site: &Site) -> (KilledOnDrop, io::PipeReader, Client) {
    let (reader, mut writer) = io::pipe().unwrap();
    let size = fcntl(&writer, FcntlArg::F_GETPIPE_SZ).unwrap();
    writer.write_all(&vec![b'\n'; size as usize]).unwrap();
    let config = format!("{NETWORK}{}[log]\nlevel = 'debug'", Agent::TABLE);
    fs::write(site.path("nbgw.toml"), site.localise(&config)).unwrap();
    let mut command = site.command(&["run", "--config", "nbgw.toml"]);
    let child = command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
    let api = ApiAddress::Unix(site.path("nbgw/api.sock"));
    let child = KilledOnDrop(child);
    eventually(|| Client::connect(&api, None).err());
    let mut client = Client::connect(&api, None).unwrap();
    assert_eq!(status_of(&mut client, "GET /v1/health"), 200);
    (child, reader, client)
}

fn end_of(child: &mut KilledOnDrop) -> Option<i32> {
    eventually(|| child.0.try_wait().unwrap().is_none().then_some("it still runs"));
    child.0.wait().unwrap().code()
}

#[test]
fn a_full_log_stops_neither_signalling_nor_the_stop() {
    let site = Site::new();
    let (mut child, _reader, _) = with_full_pipe(&site);
    let mut agent = Agent::new(&site);
    assert!(agent.ask("DLCX", "nosuch@mgw", "").starts_with("500 "));
    assert!(agent.create().starts_with("200 "));
    kill(Pid::from_raw(child.0.id() as i32), Signal::SIGTERM).unwrap();
    assert_eq!(end_of(&mut child), Some(0));
}

#[test]
fn a_log_that_is_read_again_has_lost_only_what_was_counted() {
    let site = Site::new();
    let (_child, reader, mut client) = with_full_pipe(&site);
    client.request("POST", "/v1/calls", &lone_leg().to_string()).unwrap();
    let mut changes = 0;
    while metric(&mut client, "log_lines_lost_total") == 0 {
        assert!(changes < 50_000);
        (0..500).for_each(|_| drop(client.request("PATCH", "/v1/calls/1", "{}").unwrap()));
        changes += 500;
    }
    let kept = 1 + changes - metric(&mut client, "log_lines_lost_total");
    let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
    assert_eq!(
        lines.by_ref().filter(|it| it.contains("call set")).take(kept as usize).count() as u64,
        kept
    );
    client.request("DELETE", "/v1/calls/1", "").unwrap();
    assert!(lines.find(|line| line.contains(" call ")).unwrap().contains("call ended"));
}

#[test]
fn a_start_that_fails_ends_although_nobody_reads_why() {
    let site = Site::new();
    let (_reader, mut writer) = io::pipe().unwrap();
    let size = fcntl(&writer, FcntlArg::F_GETPIPE_SZ).unwrap();
    writer.write_all(&vec![0; size as usize]).unwrap();
    let _taken = site.socket("127.0.0.1:2427");
    fs::write(site.path("nbgw.toml"), site.localise(&[NETWORK, Agent::TABLE].concat())).unwrap();
    let child = site.command(&["run", "--config", "nbgw.toml"]).stderr(writer).spawn().unwrap();
    assert_eq!(end_of(&mut KilledOnDrop(child)), Some(1));
}

#[test]
fn call_records_that_nobody_takes_hold_up_neither_the_start_nor_the_stop() {
    let site = Site::new();
    assert!(Command::new("mkfifo").arg(site.path("records")).status().unwrap().success());
    let mut gateway = site.gateway("[log]\ncall_records = 'records'");
    for id in 1..=3 {
        gateway.post("/v1/calls", lone_leg());
        assert_eq!(gateway.ask("DELETE", &format!("/v1/calls/{id}"), Value::Null).0, 204);
    }
    assert!(gateway.terminate().success());
    assert!(fs::read_to_string(site.path("nbgw.log")).unwrap().contains("records are lost"));
}

#[test]
fn a_client_that_never_reads_holds_nobody_up() {
    let site = Site::new();
    let mut gateway = site.gateway(Agent::TABLE);
    let mut deaf = UnixStream::connect(site.path("nbgw/api.sock")).unwrap();
    deaf.write_all(&b"GET /openapi.json HTTP/1.1\r\n\r\n".repeat(500)).unwrap();
    assert!(Agent::new(&site).create().starts_with("200 "));
    assert_eq!(gateway.get("/v1/status")["calls"], 1);
    assert!(gateway.terminate().success());
}

#[test]
fn the_bench_of_signalling_runs_every_request() {
    let arguments = ["bench", "signalling", "--loopback", "--calls", "150", "--json"];
    let rows: Vec<Value> = serde_json::from_str(&Site::new().nbgw(&arguments).unwrap()).unwrap();
    assert_eq!(rows.len(), 10);
    assert!(rows.iter().all(|row| row["longest_cpu_us"].as_f64() > Some(0.0)), "{rows:?}");
}

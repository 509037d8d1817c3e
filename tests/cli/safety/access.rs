//! Hosts and tokens.

use std::io::{Read, Write};
use std::net::TcpStream;

use nbgw_control::ApiAddress;

use super::*;
use crate::process::PATIENCE;

fn with_token(gateway: &Running, token: &str) -> Client {
    Client::connect(&gateway.address, Some(token)).unwrap()
}

fn status_of_raw(gateway: &Running, target: &str, headers: &str) -> u16 {
    let ApiAddress::Tcp(address) = gateway.address else { panic!() };
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {target} HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    str::from_utf8(&line[9..]).unwrap().parse().unwrap()
}

#[test]
fn without_a_token_only_loopback_hosts_are_served() {
    let site = Site::new();
    let gateway = site.gateway(TCP);
    let of_host = |host: &str| status_of_raw(&gateway, "/v1/calls", &format!("Host: {host}"));
    let own = gateway.address.to_string();
    for host in [&own, "localhost", "LOCALHOST.:9", "gw.localhost:9", "[::1]:9", "nbgw"] {
        assert_eq!(of_host(host), 200, "{host}");
    }
    for host in [
        "rebind.example:9414",
        "127.0.0.1.example",
        "localhost.example",
        "notlocalhost",
        "localhost@rebind.example",
        "nbgw:9414",
        "0.0.0.0:9414",
        "localhost\r\nHost: rebind.example",
        "localhost\r\nSec-Fetch-Site: cross-site",
    ] {
        assert_eq!(of_host(host), 403, "{host}");
    }
    assert_eq!(status_of_raw(&gateway, "http://rebind.example/v1/calls", "Host: localhost"), 403);
    gateway.until_logged("access was refused", 10);

    reload(&site, &gateway, &format!("{TCP}token = '{TOKEN}'"));
    gateway.until_logged("reloaded", 1);
    assert_eq!(of_host(&format!("gw.example\r\nAuthorization: Bearer {TOKEN}")), 200);
}

#[test]
fn the_read_only_token_opens_monitoring_and_nothing_else() {
    const READ: &str = "the-read-token-0123";
    let site = Site::new();
    let gateway = site.gateway(&format!("{CIRCUIT}{TCP}token = '{TOKEN}'\nread_token = '{READ}'"));
    let description: Value = with_token(&gateway, TOKEN).get("/openapi.json").unwrap();
    let (mut reader, mut open) = (with_token(&gateway, READ), Vec::new());
    for (path, methods) in description["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let path = path.replace("{id}", "e1").replace("{position}", "0");
            let request = format!("{} {path}", method.to_uppercase());
            match status_of(&mut reader, &request) {
                200 => open.push(request),
                status => assert_eq!(status, 403, "{request}"),
            }
        }
    }
    assert_eq!(open, ["GET /metrics", "GET /v1/health", "GET /v1/latency", "GET /v1/status"]);
    site.nbgw(&["status", "--api", &gateway.address.to_string(), "--token", READ]).unwrap();

    fs::write(site.path("alone.toml"), format!("{NETWORK}{TCP}read_token = '{READ}'")).unwrap();
    assert!(site.nbgw(&["check", "-c", "alone.toml"]).unwrap_err().contains("api.token"));
}

#[test]
fn a_reload_rotates_the_token_and_ends_a_capture_that_has_the_old_one() {
    const NEW: &str = "the-next-token-0123";
    let site = Site::new();
    fs::write(site.path("token"), TOKEN).unwrap();
    let gateway = site.gateway(&format!("{CIRCUIT}{TCP}token_file = 'token'"));
    let (mut old, mut new) = (with_token(&gateway, TOKEN), with_token(&gateway, NEW));
    let mut statuses = || [&mut old, &mut new].map(|client| status_of(client, "GET /v1/calls"));
    assert_eq!(statuses(), [200, 401]);
    let path = "/v1/circuits/e1/capture?seconds=3600";
    let _capture = with_token(&gateway, TOKEN).stream(path, PATIENCE).unwrap();

    fs::write(site.path("token"), "short").unwrap();
    gateway.signal(Signal::SIGHUP);
    gateway.until_logged("old tokens and certificate stay valid", 1);
    until_metric(&mut with_token(&gateway, TOKEN), "reload_failed", 1);
    assert_eq!(statuses(), [200, 401]);
    assert!(!gateway.log().contains("the capture has ended"));

    fs::write(site.path("token"), NEW).unwrap();
    gateway.signal(Signal::SIGHUP);
    gateway.until_logged("the capture has ended", 1);
    assert_eq!(statuses(), [401, 200]);
    until_metric(&mut new, "reload_failed", 0);
    assert!(!gateway.log().contains("-token-"));
}

#[test]
fn refused_requests_are_logged_within_the_rate_limit() {
    let site = Site::new();
    let mut gateway = site.gateway(&format!("{TCP}token = '{TOKEN}'"));
    for _ in 0..200 {
        assert_eq!(status_of(&mut gateway.client, "DELETE /v1/calls/1"), 401);
    }
    let mut known = with_token(&gateway, TOKEN);
    assert_eq!(status_of(&mut known, "DELETE /v1/calls/1"), 404);
    gateway.until_logged("there is no call `1`", 1);
    let uptime = known.get::<Value>("/v1/status").unwrap()["uptime_seconds"].as_f64().unwrap();
    let log = gateway.log();
    let lines: Vec<_> = log.lines().filter(|line| line.contains("access was refused")).collect();
    assert!((20..=20 + 20 * (uptime as usize / 10)).contains(&lines.len()), "{log}");
    assert!(lines[0].contains("from=\"127.") && lines[0].contains("DELETE /v1/calls/1"), "{log}");
}

#[test]
fn a_reload_cannot_leave_an_open_address_without_a_token() {
    let Some(namespace) = nbgw_testkit::netns::Namespace::new() else { return };
    namespace.run(|| {
        let site = Site::new();
        let mut gateway = site.gateway(&format!("[api]\nlisten = '0.0.0.0:0'\ntoken = '{TOKEN}'"));
        reload(&site, &gateway, TCP);
        gateway.until_logged("the reload is refused", 1);
        assert_eq!(status_of(&mut gateway.client, "GET /v1/calls"), 401);
    });
}

//! What docs/security.md promises, of the running program.

mod access;
mod files;
mod ignored;
mod limits;
mod own_ports;
mod reloads;
mod schema;
mod stalls;
mod tls;

use std::fs;

use nbgw_control::Client;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::process::{Running, Site, eventually};
use crate::survival::{Agent, NETWORK, lone_leg};

const TCP: &str = "[api]\nlisten = '127.0.0.1:0'\n";
const TOKEN: &str = "the-full-token-0123";
const CIRCUIT: &str = "[[circuit]]\nname = 'e1'\nlocal_port = 50000\nremote = '127.0.0.2:50000'\n\
                       timeslots = '1'\n";

fn metric(client: &mut Client, name: &str) -> u64 {
    let (_, metrics) = client.request("GET", "/metrics", "").unwrap();
    let sample = metrics.lines().find_map(|line| line.strip_prefix(&format!("nbgw_{name} ")));
    sample.expect(&metrics).parse().unwrap()
}

#[track_caller]
fn until_metric(client: &mut Client, name: &str, value: u64) {
    eventually(|| Some(metric(client, name)).filter(|found| *found != value));
}

fn status_of(client: &mut Client, request: &str) -> u16 {
    let (method, path) = request.split_once(' ').unwrap();
    client.request(method, path, "").unwrap().0
}

/// Rewrites the file of [`Site::gateway`], and has it read.
fn reload(site: &Site, gateway: &Running, more: &str) {
    fs::write(site.path("nbgw.toml"), site.localise(&format!("{NETWORK}{more}"))).unwrap();
    gateway.signal(Signal::SIGHUP);
}

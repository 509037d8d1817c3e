//! The gateway as a service: its user, its capabilities, and what it tells systemd.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::net::UdpSocket;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;
use std::time::{Duration, Instant};

use nbgw_testkit::netns::Pair;
use nbgw_testkit::{have_privilege, have_program};
use nix::libc;
use nix::sys::signal::Signal;
use nix::unistd::User;
use serde_json::json;

use crate::process::{PATIENCE, Running, Site, receive, repository_file};
use crate::survival::faults::{stop_worker, trace};

const NBGW: &str = env!("CARGO_BIN_EXE_nbgw");
const CAP_NET_ADMIN: u64 = 1 << 12;
const CAP_BPF: u64 = 1 << 39;
const CAP_DAC_OVERRIDE: u64 = 1 << 1;

fn nobody() -> User {
    User::from_name("nobody").unwrap().unwrap()
}

#[track_caller]
fn wait_until(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE);
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A field of each thread's status, with the thread's name.
fn of_threads(gateway: &Running, field: &str) -> Vec<(String, String)> {
    let threads = fs::read_dir(format!("/proc/{}/task", gateway.pid())).unwrap().flatten();
    let statuses = threads.filter_map(|it| fs::read_to_string(it.path().join("status")).ok());
    let value = |status: &str, field: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        line.unwrap().trim().to_owned()
    };
    statuses.map(|status| (value(&status, "Name"), value(&status, field))).collect()
}

/// `control` is what the control thread, and those that it starts, may keep.
fn assert_confined(gateway: &Running, user: u32, control: u64) {
    let holds_only_its_own = |(thread, set): &(String, String)| {
        let held = u64::from_str_radix(set, 16).unwrap();
        match thread.as_str() {
            "nbgw-routes" => held == CAP_NET_ADMIN,
            name if name.starts_with("nbgw-worker") || name.starts_with("nbgw-codec") => held == 0,
            _ => held & !control == 0,
        }
    };
    // A thread may not have had its first turn yet.
    wait_until(|| of_threads(gateway, "CapPrm").iter().all(holds_only_its_own));
    let ids = [user; 4].map(|id| id.to_string()).join("\t");
    let none = "0".repeat(16);
    for (field, expected) in [("Uid", &*ids), ("CapAmb", &none), ("NoNewPrivs", "1")] {
        let threads = of_threads(gateway, field);
        assert!(threads.len() >= 3, "{threads:?}");
        assert!(threads.iter().all(|(_, value)| value == expected), "{field}: {threads:?}");
    }
}

/// Runs the packaged configuration on XDP as `nobody`, twice, by way of `launcher`.
fn serves_on_xdp_without_privilege(site: &Site, launcher: &[&str]) {
    let Some(pair) = Pair::new(1) else { return };
    pair.gateway.sysctl("ipv4/neigh/veth0/delay_first_probe_time", "1");
    fs::set_permissions(site.path(""), Permissions::from_mode(0o755)).unwrap();
    let config = repository_file("packaging/nbgw.toml")
        .replace("\"nbgw\"", "\"nobody\"")
        .replace("/var/lib/nbgw", "state")
        .replace("#[log]\n#call_records = \"/var/log/nbgw", "[log]\ncall_records = \"state")
        .replace("/run/nbgw", site.path("run").to_str().unwrap())
        .replace("\"127.0.0.1\"", "\"192.0.2.1\"")
        .replace("#interface = \"eth1\"", "interface = \"veth0\"");
    let file = site.path("nbgw.toml");
    fs::write(&file, &config).unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o644)).unwrap();
    let start = || {
        let mut command = Command::new(launcher[0]);
        command.args(&launcher[1..]).args([NBGW, "run", "--config"]).arg(&file);
        pair.gateway.run(|| site.start(command, &site.path("nbgw.log")))
    };
    let mut gateway = start();
    assert_confined(&gateway, nobody().uid.as_raw(), if has_old_kernel() { CAP_BPF } else { 0 });
    assert_eq!(gateway.get("/v1/status")["queues"][0]["io"], "xdp-copy");

    let peer = pair.peer.run(|| UdpSocket::bind("192.0.2.2:50000")).unwrap();
    peer.set_read_timeout(Some(PATIENCE)).unwrap();
    let circuit = json!({ "name": "e1", "local_port": 50000, "remote": "192.0.2.2:50000", "packet_ms": 8,
                "timeslots": "1" });
    gateway.post("/v1/circuits", circuit);
    gateway.until("/v1/status", |status| {
        peer.send_to(&receive(&peer), "192.0.2.1:50000").unwrap();
        status["totals"]["packets_received"] != 0
    });

    // The circuit's packets bypass the kernel, which probes only because the gateway asks it to.
    let is_reachable = || pair.gateway.ip("neigh show 192.0.2.2").contains("REACHABLE");
    wait_until(is_reachable);
    pair.gateway.ip("neigh change 192.0.2.2 dev veth0 nud stale");
    wait_until(is_reachable);

    fs::write(&file, config + "[[call]]\nterminations = [{ type = 'rtp' }]").unwrap();
    gateway.signal(Signal::SIGHUP);
    gateway.until("/v1/status", |status| status["calls"] == 1);
    assert!(gateway.terminate().success());
    assert!(!site.path("run/api.sock").exists());
    for file in ["state/journal", "state/calls.jsonl"] {
        assert_eq!(fs::metadata(site.path(file)).unwrap().uid(), nobody().uid.as_raw());
    }
    // The kernel takes a moment to let go of a queue, which the gateway waits for.
    assert_eq!(start().get("/v1/status")["circuits"], 1);
}

fn has_old_kernel() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    release.split('.').map_while(|number| number.parse::<u32>().ok()).take(2).lt([5, 19])
}

#[test]
fn started_as_root_it_becomes_its_user() {
    serves_on_xdp_without_privilege(&Site::new(), &["env"]);
}

#[test]
fn started_as_the_unit_starts_it_it_gives_its_capabilities_up() {
    if !have_privilege() || !have_program("setpriv", "util-linux") {
        return;
    }
    let (site, user) = (Site::new(), nobody());
    for folder in ["run", "state"].map(|name| site.path(name)) {
        fs::create_dir(&folder).unwrap();
        chown(folder, Some(user.uid.as_raw()), None).unwrap();
    }
    let unit = repository_file("packaging/nbgw.service");
    let granted = unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
    let granted = granted.to_lowercase().replace("cap_", "+").replace(' ', ",");
    let launcher = format!(
        "setpriv --reuid {} --regid {} --clear-groups --no-new-privs --inh-caps {granted} \
         --ambient-caps {granted} --bounding-set -all,{granted}",
        user.uid, user.gid
    );
    serves_on_xdp_without_privilege(&site, &launcher.split(' ').collect::<Vec<_>>());
}

#[test]
fn with_no_user_root_keeps_only_its_access_to_files() {
    if have_privilege() {
        assert_confined(&Site::new().gateway(""), 0, CAP_DAC_OVERRIDE);
    }
}

#[test]
fn an_unknown_user_is_refused_with_its_line() {
    let site = Site::new();
    let config = "user = 'no-such-user'\n[[network]]\nname = 'core'\naddress = '127.0.0.1'";
    fs::write(site.path("nbgw.toml"), site.localise(config)).unwrap();
    let error = site.nbgw(&["run", "--config", "nbgw.toml"]).unwrap_err();
    assert!(error.contains("nbgw.toml:1: user: there is no user `no-such-user`"), "{error}");
}

/// A gateway whose `NOTIFY_SOCKET` is `name`, with a watchdog of 200 ms.
fn supervised(site: &Site, name: &str) -> Running {
    let config = "api.listen = '127.0.0.1:0'\n[[network]]\nname = 'core'\naddress = '127.0.0.1'";
    fs::write(site.path("nbgw.toml"), site.localise(config)).unwrap();
    let mut command = Command::new(NBGW);
    command.args(["run", "--config"]).arg(site.path("nbgw.toml"));
    command.env("NOTIFY_SOCKET", name).env("WATCHDOG_USEC", "200000").env_remove("WATCHDOG_PID");
    site.start(command, &site.path("nbgw.log"))
}

fn told(manager: &UnixDatagram) -> Option<String> {
    let mut buffer = [0; 64];
    loop {
        match manager.recv(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            length => return Some(String::from_utf8(buffer[..length.ok()?].into()).unwrap()),
        }
    }
}

#[test]
fn systemd_hears_of_readiness_health_and_the_stop() {
    let site = Site::new();
    let name = site.localise("nbgw-127.0.0.1");
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let gateway = supervised(&site, &format!("@{name}"));
    for state in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        assert_eq!(told(&manager).unwrap(), state);
    }
    // With the queue empty, the last word cannot be lost to a full one.
    gateway.signal(Signal::SIGSTOP);
    wait_until(|| of_threads(&gateway, "State").iter().all(|(_, state)| state.starts_with('T')));
    manager.set_nonblocking(true).unwrap();
    while told(&manager).is_some() {}
    gateway.signal(Signal::SIGTERM);
    gateway.signal(Signal::SIGCONT);
    assert!(gateway.wait().success());
    assert_eq!(std::iter::from_fn(|| told(&manager)).last().unwrap(), "STOPPING=1");
}

#[test]
fn the_watchdog_is_not_fed_while_a_worker_is_stuck() {
    if !have_privilege() {
        return;
    }
    let site = Site::new();
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut gateway = supervised(&site, site.path("notify").to_str().unwrap());
    while told(&manager).unwrap() != "WATCHDOG=1" {}

    let worker = stop_worker(&gateway);
    gateway.until("/v1/status", |status| status["faults"] != json!([]));
    manager.set_nonblocking(true).unwrap();
    while told(&manager).is_some() {}
    std::thread::sleep(Duration::from_millis(300));
    let meanwhile = told(&manager);
    trace(worker, &[libc::PTRACE_DETACH]);
    assert_eq!(meanwhile, None);
}

/// A busy machine makes wake-ups no more frequent.
#[test]
fn an_idle_control_thread_seldom_wakes() {
    let site = Site::new();
    let gateway = site.gateway("");
    let wake_ups = || -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.pid())).unwrap();
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        count.unwrap().trim().parse().unwrap()
    };
    crate::process::eventually(|| {
        let (start, before) = (std::time::Instant::now(), wake_ups());
        std::thread::sleep(Duration::from_secs(2));
        Some((wake_ups() - before) / start.elapsed().as_secs_f64()).filter(|rate| *rate > 6.0)
    });
}

#[test]
fn the_man_pages_and_completions_know_every_command() {
    let site = Site::new();
    site.nbgw(&["man", "pages"]).unwrap();
    let page = |name| fs::read_to_string(site.path(&format!("pages/{name}.1"))).unwrap();
    assert!(page("nbgw").contains("nbgw\\-replay(1)"));
    assert!(page("nbgw-bench").contains("\\-\\-scenario"));
    for shell in ["bash", "fish", "zsh"] {
        assert!(site.nbgw(&["completions", shell]).unwrap().contains("scenario"), "{shell}");
    }
}

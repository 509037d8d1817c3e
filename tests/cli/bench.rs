//! `nbgw bench` and `nbgw bench compare`, as a user runs them. No test here judges speed.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use nbgw_testkit::netns::Pair;
use nbgw_testkit::{have_privilege, have_program};
use serde_json::Value;

const NBGW: &str = env!("CARGO_BIN_EXE_nbgw");
/// Short, with a jitter buffer that outlasts a loaded machine's stalls.
const BRIEF: &str = "--seconds 0.3 --jitter-ms 200 --json";
const TRIES: usize = 10;

/// The generator spins on one core, so two would only starve each other.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

fn command(arguments: &str) -> Command {
    let mut command = Command::new(NBGW);
    command.arg("bench").args(arguments.split_whitespace());
    command
}

fn finish(command: &mut Command) -> Output {
    let _turn = alone();
    command.output().unwrap()
}

fn errors(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

fn json(output: &Output, exit_code: i32) -> Value {
    let text = String::from_utf8_lossy(&output.stdout);
    assert_eq!(output.status.code(), Some(exit_code), "{}{text}", errors(output));
    serde_json::from_str(&text).unwrap_or_else(|_| panic!("{}{text}", errors(output)))
}

/// Runs until the frames sent, lost and corrupt are as `expected`. A busy machine may lose more,
/// which earns another try, but nothing excuses a corrupt frame.
#[track_caller]
fn until_frames(expected: [u64; 3], mut run: impl FnMut() -> Output) -> (Value, Output) {
    let mut seen = Vec::new();
    while seen.len() < TRIES {
        let output = run();
        let result: Value = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{}", errors(&output)));
        let found @ [_, lost, corrupt] = frames(&result);
        assert!(corrupt <= expected[2], "{result:#}");
        assert_eq!(output.status.code(), Some((lost + corrupt > 0).into()), "{}", errors(&output));
        if lost <= expected[1] {
            assert_eq!(found, expected, "{result:#}");
            return (result, output);
        }
        seen.push(found);
    }
    panic!("each try lost frames: {seen:?}");
}

#[track_caller]
fn bench(arguments: &str, expected: [u64; 3]) -> Value {
    until_frames(expected, || finish(&mut command(&format!("{BRIEF} {arguments}")))).0
}

fn frames(result: &Value) -> [u64; 3] {
    ["frames_sent", "frames_lost", "frames_corrupt"].map(|key| result[key].as_u64().unwrap())
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_trunk_is_carried_and_reported() {
    let folder = tempfile::tempdir().unwrap();
    let mut run = command(&format!("{BRIEF} --loopback --calls 40 --report page.html --hgrm ."));
    let result = until_frames([40 * 2 * 60, 0, 0], || finish(run.current_dir(&folder))).0;
    assert_eq!((&result["io"], &result["calls"]), (&"udp".into(), &40.into()));
    assert!(result["gateway_cpu_seconds"].as_f64().unwrap() > 0.0);
    assert!(result["gateway_peak_rss_bytes"].as_u64().unwrap() > 1 << 20);
    assert!(result["latency_us"]["end_to_end"]["p50"].as_f64().unwrap() > 190_000.0);

    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    let page = read("page.html");
    assert!(!page.contains("<script") && !page.contains("http"), "the page stands alone");
    for name in ["end_to_end", "gateway", "mux_hold", "tdm_lateness", "generator_lateness"] {
        let latency = &result["latency_us"][name];
        assert!(
            ["p50", "p99", "p999", "max"].map(|key| latency[key].as_f64().unwrap()).is_sorted()
        );
        assert!(page.contains(&format!("<h3>{name}</h3>")), "{name}");
        let total = format!("Total count    = {:12}]", latency["count"].as_u64().unwrap());
        assert!(read(&format!("{name}.hgrm")).contains(&total), "{name}");
    }
}

#[test]
fn a_flipped_bit_is_caught() {
    for scenario in ["trunk", "nb-nb", "relay"] {
        bench(&format!("--loopback --calls 3 --scenario {scenario} --fault flip-bit"), [360, 0, 1]);
    }
}

#[test]
fn a_dropped_frame_is_caught() {
    for scenario in ["trunk", "nb-nb", "relay"] {
        bench(
            &format!("--loopback --calls 1 --scenario {scenario} --fault drop-packet"),
            [120, 1, 0],
        );
    }
}

#[test]
fn every_scenario_is_carried_on_xdp() {
    if !have_privilege() {
        return;
    }
    for (scenario, frames_a_call) in [
        ("trunk", 120),
        ("trunk-full", 120),
        ("trunk-1ms", 120),
        ("satop", 120),
        ("nb-nb", 120),
        ("relay", 120),
        ("relay-20ms", 30),
        ("iu-amr", 30),
    ] {
        let result =
            bench(&format!("--calls 33 --scenario {scenario}"), [33 * frames_a_call, 0, 0]);
        assert_eq!(result["io"], "xdp-copy");
    }
}

#[test]
fn the_uneven_scenarios_are_carried_on_xdp() {
    if !have_privilege() {
        return;
    }
    for (scenario, seconds, frames) in [("nb-amr", 2, 2 * 57 * 200), ("trunk-mixed", 1, 400 * 200)]
    {
        let arguments =
            format!("--calls 200 --seconds {seconds} --jitter-ms 200 --json --scenario {scenario}");
        let passes = |_: &usize| {
            let result: Value =
                serde_json::from_slice(&finish(&mut command(&arguments)).stdout).unwrap();
            assert_eq!(result["frames_corrupt"], 0, "{result:#}");
            // The mixed trunk loses packets on purpose.
            let is_as_planned = result["frames_sent"] == frames
                && (result["frames_lost"] == 0) == (scenario == "nb-amr");
            result["passed"] == true && is_as_planned
        };
        assert!((0..TRIES).find(passes).is_some(), "{scenario}");
    }
}

#[test]
fn transcoding_is_set_against_the_bare_codec() {
    let result = bench("--loopback --calls 2 --scenario transcode", [2 * 30, 0, 0]);
    let figure = |key: &str| result[key].as_f64().unwrap();
    let ratio = figure("gateway_cpu_seconds") / figure("bare_codec_cpu_seconds");
    assert!((ratio - figure("gateway_cost_ratio")).abs() < 1e-9, "{result:#}");
    assert!(figure("codec_cost_ratio") > 0.0);
}

#[test]
fn without_privilege_it_says_so_and_uses_sockets() {
    if !have_privilege() || !have_program("setpriv", "util-linux") {
        return;
    }
    let powerless = |arguments: &str| {
        let mut command = Command::new("setpriv");
        command.args(["--bounding-set=-all", "--inh-caps=-all", NBGW, "bench"]);
        finish(command.args(arguments.split_whitespace()))
    };
    let (result, output) = until_frames([240, 0, 0], || powerless(&format!("{BRIEF} --calls 2")));
    assert_eq!(result["io"], "udp");
    assert!(errors(&output).contains("kernel sockets on loopback"));
    for arguments in ["--io xdp", "compare"] {
        let output = powerless(arguments);
        assert!(!output.status.success() && errors(&output).contains("needs root"));
    }
}

#[test]
fn the_gateway_dies_with_a_bench_that_is_killed() {
    let _turn = alone();
    let mut run = command("--calls 1 --seconds 30");
    let mut bench = Running(run.stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(bench.0.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("trunk")), "the gateway starts");

    let stat = |process: &str| std::fs::read_to_string(format!("/proc/{process}/stat")).ok();
    // The state and the parent follow the name, which is in brackets.
    let field = |process: &str, place| {
        Some(stat(process)?.rsplit_once(") ")?.1.split(' ').nth(place)?.to_owned())
    };
    let mut processes = std::fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().file_name());
    let is_child = |name: &String| field(name, 1) == Some(bench.0.id().to_string());
    let gateway = processes.by_ref().filter_map(|name| name.into_string().ok()).find(is_child);
    let gateway = gateway.expect("the gateway is a process of its own");
    drop(bench);
    wait_until("the gateway ends", || field(&gateway, 0).is_none_or(|state| state == "Z"));
}

#[test]
fn wrong_arguments_are_refused_before_any_load() {
    for (arguments, remedy) in [
        ("--scenario trunc", "trunk-1ms"),
        ("--calls 0", "1..=128000"),
        ("--seconds nan", "from 0.1 to 86400"),
        ("--cores 0,4096", "give two of"),
        ("--io xdp --loopback", "leave one out"),
        ("--report /proc/none/page.html", "cannot write /proc/none/page.html"),
        ("--interface bench0", "--target"),
    ] {
        let output = command(arguments).output().unwrap();
        assert!(!output.status.success() && output.stdout.is_empty(), "{arguments}");
        assert!(errors(&output).contains(remedy), "{arguments}: {}", errors(&output));
    }
}

#[test]
fn a_gateway_on_another_host_is_loaded_and_left_clean() {
    let Some(pair) = Pair::new(1) else { return };
    let _turn = alone();
    pair.peer.ip("address add 192.0.2.3/24 dev veth0");
    let folder = tempfile::tempdir().unwrap();
    let configuration = folder.path().join("gateway.toml");
    let text = "[api]\nlisten = \"192.0.2.1:9414\"\ntoken = \"a-token-for-the-bench\"\n\
        [[network]]\nname = \"core\"\naddress = \"192.0.2.1\"\ninterface = \"veth0\"\nmux_port = 2002\n";
    std::fs::write(&configuration, text).unwrap();
    let mut run = Command::new(NBGW);
    run.args(["run", "--config"]).arg(configuration).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut gateway = Running(pair.gateway.run(|| run.spawn().unwrap()));
    gateway.0.stdout.as_mut().unwrap().read_exact(&mut [0]).expect("the gateway is ready");

    let api = "--api 192.0.2.1:9414 --token a-token-for-the-bench";
    let hosts = format!("--interface veth0 --address 192.0.2.2,192.0.2.3 --target 192.0.2.1 {api}");
    let calls_and_circuits = || {
        let mut status = Command::new(NBGW);
        status.args(["status", "--json"]).args(api.split(' '));
        let status = json(&pair.peer.run(|| status.output().unwrap()), 0);
        ["calls", "circuits"].map(|key| status[key].as_u64().unwrap())
    };
    let mut brief = command(&format!("{BRIEF} --calls 40 {hosts}"));
    let (result, _) = until_frames([4800, 0, 0], || pair.peer.run(|| brief.output().unwrap()));
    assert_eq!(result["io"], "xdp-copy");
    assert_eq!(calls_and_circuits(), [0, 0]);

    let mut long = command(&format!("--calls 40 --seconds 60 {hosts}"));
    let mut bench = Running(pair.peer.run(|| long.stderr(Stdio::null()).spawn().unwrap()));
    wait_until("the calls are set up", || calls_and_circuits() == [40, 2]);
    let pid = nix::unistd::Pid::from_raw(bench.0.id() as i32);
    nix::sys::signal::kill(pid, nix::sys::signal::SIGINT).unwrap();
    assert!(!bench.0.wait().unwrap().success());
    assert_eq!(calls_and_circuits(), [0, 0]);
}

#[test]
fn every_subject_is_compared() {
    let peers = [("rtpengine", "rtpengine-daemon"), ("osmo-mgw", "osmo-mgw"), ("nft", "nftables")];
    if !have_privilege() || !peers.iter().all(|(program, package)| have_program(program, package)) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let mut run = command(
        "compare --scenarios trunk,relay --max-calls 8 --seconds 0.1 --jitter-ms 150 --retry-seconds 0 --rounds 2 --json --plot plot.svg",
    );
    let output = finish(run.current_dir(&folder));
    let results = json(&output, 0);
    let rows = |key: &str| results[key].as_array().unwrap();
    assert_eq!(rows("capacity").len(), 9);
    assert!(
        rows("capacity").iter().all(|row| row["frames_sent"] != 0 && row["frames_corrupt"] == 0)
    );
    assert!(rows("capacity").iter().all(|row| row["cpu_ns_per_frame"]["rounds"][1].is_number()));
    assert!(
        rows("capacity")
            .iter()
            .all(|row| row["frames_lost"].as_u64() < row["frames_sent"].as_u64())
    );
    let lengths =
        ["saturation", "latency", "by_rtpengine_load", "at_rtpengine_load", "cpu_ratio_by_round"];
    assert_eq!(lengths.map(|key| rows(key).len()), [6, 7, 3, 2, 2]);
    assert_eq!(results["confirmed"]["frames_sent"].as_u64().map(|frames| frames > 0), Some(true));
    // The others need further scenarios, or more calls.
    let judged = rows("targets").iter().filter(|it| it["measured"].is_number());
    assert_eq!(judged.count(), 9, "{results:#}");
    let gain = |key: &str| results["gain"][key].as_f64().unwrap();
    assert!((gain("from_xdp") * gain("from_multiplexing") - gain("total")).abs() < 1e-9);
    assert!(errors(&output).contains("the peers cannot multiplex"));
    assert!(errors(&output).contains("I/O x multiplexing"));
    let plot = std::fs::read_to_string(folder.path().join("plot.svg")).unwrap();
    assert_eq!(plot.matches(r#"height="16""#).count(), 7);
}

#[test]
fn a_missing_peer_is_named_with_its_package() {
    if !have_privilege() {
        return;
    }
    let mut run = command("compare --subjects rtpengine,osmo-mgw --json");
    let results = json(&run.env("PATH", "/nonexistent").output().unwrap(), 0);
    assert!(results["problems"].to_string().contains("install Debian's rtpengine-daemon"));
    assert!(results["targets"].as_array().unwrap().iter().all(|target| target["met"].is_null()));
}

#[test]
fn every_stream_comes_back_after_a_kill() {
    for place in ["", "--loopback"] {
        let output =
            finish(&mut command(&format!("restart --calls 40 --jitter-ms 200 --json {place}")));
        // A loaded machine may lose frames afterwards, which fails the bench but not this test.
        let result: Value = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{}", errors(&output)));
        assert_eq!([&result["calls_restored"], &result["bearers_compressing"]], [40, 40]);
        assert_eq!(result["frames_corrupt"], 0);
        assert!(result["gap_ms"].as_f64() > Some(0.0));
    }
}

#[test]
fn a_short_soak_leaks_nothing() {
    let output = finish(&mut command("soak --calls 40 --seconds 2 --jitter-ms 200 --json"));
    // So short a run is still warming up, so its memory is not judged.
    let result: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", errors(&output)));
    let leaked = result["leaked"].as_object().unwrap();
    assert!(leaked.len() == 4 && leaked.values().all(|count| count == 0), "{result}");
    assert!(result["frames_sent"].as_u64() > Some(0) && result["frames_corrupt"] == 0);
}

//! Starting and stopping XDP, and what is said when it cannot start.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nbgw_io::{Attach, Error, IoMode, NetworkSettings, Settings, XdpMode};
use nbgw_testkit::netns::{Namespace, Pair};
use nix::sys::resource::{Resource, setrlimit};

use crate::rig::*;

const CAP_NET_ADMIN: u32 = 12;
const CAP_NET_RAW: u32 = 13;
const CAP_IPC_LOCK: u32 = 14;
const CAP_SYS_ADMIN: u32 = 21;
const CAP_PERFMON: u32 = 38;
const CAP_BPF: u32 = 39;

fn demanding(mode: XdpMode) -> NetworkSettings {
    NetworkSettings { mode, ..on_veth() }
}

fn refusal(pair: &Pair, network: NetworkSettings) -> String {
    Gateway::with(pair, network).err().expect("a refusal").to_string()
}

fn is_attached(namespace: &Namespace) -> bool {
    namespace.ip("link show veth0").contains("xdp")
}

/// Runs `work` on a thread that lacks the capabilities in `mask`.
#[allow(unsafe_code)]
fn without<T: Send>(mask: u64, work: impl FnOnce() -> T + Send) -> T {
    let lessened = move || {
        let (mut header, mut sets) = ([0x2008_0522_u32, 0], [[0_u32; 3]; 2]);
        // SAFETY: version 3 of these calls takes this header and two triples of sets.
        unsafe {
            assert_eq!(libc::syscall(libc::SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr()), 0);
            sets[0][0] &= !mask as u32;
            sets[1][0] &= !(mask >> 32) as u32;
            assert_eq!(libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr()), 0);
        }
        work()
    };
    std::thread::scope(|scope| scope.spawn(lessened).join().unwrap())
}

/// Starts in the calling thread's namespace.
fn start_here() -> Result<Gateway, Error> {
    Gateway::start(&[GATEWAY], &Settings { networks: vec![on_veth()], ..Settings::default() }, 1)
}

#[test]
fn twenty_restarts_with_no_pause() {
    let Some(pair) = Pair::new(1) else { return };
    for _ in 0..20 {
        let mut gateway = Gateway::with(&pair, on_veth()).unwrap();
        let (mut one, mut other) = call_across(&pair, &mut gateway, 0);
        talk(&mut one, &mut other, 40);
        assert_eq!(gateway.detours().0, 0);
    }
    wait_for("the program to go", || !is_attached(&pair.gateway));
}

#[test]
fn nothing_stays_attached_after_a_kill() {
    if is_rerun() {
        let _gateway = start_here().unwrap();
        println!("\nattached");
        // Ends by itself if the test that started it is gone.
        std::io::stdin().lines().for_each(drop);
        return;
    }
    let Some(pair) = Pair::new(1) else { return };
    let mut command = rerun("attach::nothing_stays_attached_after_a_kill");
    let mut child =
        pair.gateway.run(|| command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "attached") && is_attached(&pair.gateway));
    child.kill().unwrap();
    child.wait().unwrap();
    wait_for("the program to go", || !is_attached(&pair.gateway));
    Gateway::with(&pair, on_veth()).unwrap();
}

#[test]
fn status_shows_the_real_mode() {
    for (mode, attach) in [
        (XdpMode::Auto, Attach::Native),
        (XdpMode::Copy, Attach::Native),
        (XdpMode::Generic, Attach::Generic),
    ] {
        let Some(pair) = Pair::new(1) else { return };
        let gateway = Gateway::with(&pair, demanding(mode)).unwrap();
        let queue = gateway.dataplane.status().remove(0).queues.remove(0);
        assert_eq!((queue.mode, queue.attach), (IoMode::XdpCopy, Some(attach)));
        assert_eq!(
            pair.gateway.ip("link show veth0").contains("xdpgeneric"),
            attach == Attach::Generic
        );
    }
}

#[test]
fn a_demanded_mode_that_is_unavailable_stops_start_up() {
    let Some(pair) = Pair::new(1) else { return };
    let message = refusal(&pair, demanding(XdpMode::ZeroCopy));
    assert!(
        message.starts_with("veth0: the driver does not offer zero-copy")
            && message.contains("\"auto\""),
        "{message}"
    );
    wait_for("the program to go", || !is_attached(&pair.gateway));
}

#[test]
fn a_driver_without_xdp_gets_generic_xdp() {
    let Some(pair) = Pair::new(1) else { return };
    pair.gateway.ip("link add bridge0 type bridge");
    let on_bridge = |mode| NetworkSettings { interface: Some("bridge0".into()), ..demanding(mode) };
    assert!(refusal(&pair, on_bridge(XdpMode::Copy)).contains("does not offer native XDP"));
    let gateway = Gateway::with(&pair, on_bridge(XdpMode::Auto)).unwrap();
    assert_eq!(gateway.dataplane.status()[0].queues[0].attach, Some(Attach::Generic));
}

#[test]
fn a_jumbo_mtu_is_named() {
    let Some(pair) = Pair::new(1) else { return };
    pair.gateway.ip("link set veth0 mtu 9000");
    let message = refusal(&pair, on_veth());
    assert!(
        message.contains("MTU of 9000 is too large") && message.contains("mtu 1500"),
        "{message}"
    );
}

#[test]
fn an_mtu_that_fits_a_page_is_carried_by_xdp() {
    let Some(pair) = Pair::new(1) else { return };
    for end in [&pair.gateway, &pair.peer] {
        end.ip("link set veth0 mtu 3000");
    }
    let mut gateway = Gateway::with(&pair, on_veth()).unwrap();
    let (mut one, mut other) = call_across(&pair, &mut gateway, 0);
    gateway.warm_up(&mut one, &mut other);
    let multiplex: Vec<u8> = (0..50).flat_map(|number| one.entry(&[number; 40])).collect();
    one.socket.send_to(&multiplex, (GATEWAY, MUX_PORT)).unwrap();
    (0..50).for_each(|number| assert_eq!(other.hear(), [number; 40]));
    assert_eq!(gateway.detours().0, 0);
}

#[test]
fn a_program_that_is_already_attached_is_named_and_kept() {
    let Some(pair) = Pair::new(1) else { return };
    let _other = endpoint(&pair.gateway, &[GATEWAY]);
    for mode in [XdpMode::Auto, XdpMode::Generic] {
        let message = refusal(&pair, demanding(mode));
        assert!(
            message.contains("already has an XDP program") && message.contains("xdp off"),
            "{message}"
        );
    }
    assert!(is_attached(&pair.gateway));
}

#[test]
fn a_missing_capability_is_named() {
    let Some(pair) = Pair::new(1) else { return };
    for missing in [CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON, CAP_BPF] {
        let mask = 1 << missing | 1 << CAP_SYS_ADMIN;
        let Some(error) = pair.gateway.run(|| without(mask, || start_here().err())) else {
            assert_eq!(missing, CAP_PERFMON, "only that is not needed by the newest verifiers");
            continue;
        };
        assert!(
            matches!(error, Error::Capability { .. }) && error.to_string().contains("CAP_BPF"),
            "{error}"
        );
    }
}

#[test]
fn the_capabilities_that_are_named_are_enough() {
    let Some(pair) = Pair::new(1) else { return };
    let kept = [CAP_NET_ADMIN, CAP_NET_RAW, CAP_IPC_LOCK, CAP_PERFMON, CAP_BPF]
        .iter()
        .fold(0, |mask, bit| mask | 1_u64 << bit);
    let mut gateway = pair.gateway.run(|| without(!kept, || start_here().unwrap()));
    let (mut one, mut other) = call_across(&pair, &mut gateway, 0);
    gateway.warm_up(&mut one, &mut other);
}

#[test]
fn the_locked_memory_limit_is_named() {
    let Some(pair) = Pair::new(1).filter(|_| alone("attach::the_locked_memory_limit_is_named"))
    else {
        return;
    };
    setrlimit(Resource::RLIMIT_MEMLOCK, 1 << 20, 1 << 20).unwrap();
    let error =
        pair.gateway.run(|| without(1 << CAP_IPC_LOCK, || start_here().err().expect("a refusal")));
    assert!(
        matches!(error, Error::LockedMemory { .. }) && error.to_string().contains("ulimit -l"),
        "{error}"
    );
}

#[test]
fn wrong_networks_are_named() {
    let Some(pair) = Pair::new(1) else { return };
    let on = |name: &str| NetworkSettings { interface: Some(name.into()), ..on_veth() };
    assert!(refusal(&pair, on("eth9")).starts_with("there is no interface \"eth9\""));
    assert!(refusal(&pair, on("lo")).starts_with("lo is not an Ethernet interface"));
    let start = |addresses: &[_], networks| {
        pair.gateway
            .run(|| Gateway::start(addresses, &Settings { networks, ..Settings::default() }, 1))
            .err()
    };
    assert!(matches!(start(&[PEER], vec![on_veth()]), Some(Error::AddressNotLocal { .. })));
    assert!(matches!(start(&[GATEWAY; 2], vec![on_veth(); 2]), Some(Error::AddressShared { .. })));
    let modes = vec![demanding(XdpMode::Copy), demanding(XdpMode::Generic)];
    assert!(matches!(start(&[GATEWAY, GATEWAY_V6], modes), Some(Error::ModeConflict { .. })));
}

//! Where real drivers differ from veth.

use std::net::UdpSocket;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;

use super::lab::*;
use crate::links::detours;
use crate::process::{eventually, receive};

/// A socket of the host's own, and one of the peer's that is connected to it.
fn host_and_peer(lab: &Lab) -> [UdpSocket; 2] {
    let host = lab.pair.gateway.run(|| UdpSocket::bind("192.0.2.1:7000")).unwrap();
    let peer = lab.pair.peer.run(|| UdpSocket::bind("192.0.2.2:7000")).unwrap();
    peer.connect("192.0.2.1:7000").unwrap();
    host.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    [host, peer]
}

fn carry_at_mtus(nic: &'static str, cases: &[(usize, [&str; 2])]) {
    let lab = Lab::on(nic);
    let [host, peer] = host_and_peer(&lab);
    for &(mtu, mode) in cases {
        lab.pair.gateway.ip(&format!("link set {nic} mtu {mtu}"));
        lab.pair.peer.ip(&format!("link set far-{nic} mtu {mtu}"));
        let mut gateway = lab.start_in(mode, nic, &format!("mtu = {mtu}"));
        let mut call = lab.call(&mut gateway, 4000);
        call.carry_on_the_fast_path(&mut gateway);
        let (before, full) = (detours(&mut gateway), vec![mtu as u8; mtu - 28]);
        call.carry(full.len() - 12);
        assert_eq!(detours(&mut gateway), before, "at {mtu}");
        peer.send(&full).unwrap();
        let mut heard = vec![0; mtu];
        assert_eq!(host.recv(&mut heard).map(|length| &heard[..length]).unwrap(), full);
    }
}

#[test]
#[ignore = "needs the guest"]
fn full_frames_reach_calls_and_the_host_at_every_mtu_on_igb() {
    carry_at_mtus(
        "igb0",
        &[(1500, ZERO_COPY), (1770, ZERO_COPY), (3046, ZERO_COPY), (3047, GENERIC)],
    );
}

#[test]
#[ignore = "needs the guest"]
fn full_frames_reach_calls_and_the_host_at_every_mtu_on_virtio() {
    carry_at_mtus("virtio", &[(1500, ZERO_COPY), (3506, ZERO_COPY), (3507, GENERIC)]);
}

#[test]
#[ignore = "needs the guest"]
fn busy_polling_sends() {
    for nic in ["virtio", "igb0"] {
        let lab = Lab::on(nic);
        let mut gateway =
            lab.start_in(ZERO_COPY, nic, "[dataplane]\nbusy_poll = true\nworkers = 1");
        lab.call(&mut gateway, 4000).carry_on_the_fast_path(&mut gateway);
    }
}

#[test]
#[ignore = "needs the guest"]
fn a_stalled_worker_loses_nothing_uncounted_and_the_host_still_hears() {
    /// More than a queue has ever held.
    const PACKETS: u64 = 34_000;
    /// Fewer than the NIC's own ring holds.
    const BURST: u64 = 100;
    for nic in ["igb0", "virtio"] {
        let lab = Lab::on(nic);
        lab.pair.gateway.tool("ethtool", &format!("-L {nic} combined 1"));
        let mut gateway = lab.start_in(ZERO_COPY, nic, "");
        let ([host, peer], _call) = (host_and_peer(&lab), lab.call(&mut gateway, 4000));
        gateway.signal(Signal::SIGSTOP);
        for burst in 0..PACKETS / BURST {
            (0..BURST).for_each(|_| assert!(peer.send_to(&[0x80; 12], "192.0.2.1:30000").is_ok()));
            peer.send(&burst.to_be_bytes()).unwrap();
            assert_eq!(receive(&host), burst.to_be_bytes());
        }
        gateway.signal(Signal::SIGCONT);
        gateway.until("/v1/status", |status| {
            let count = |reason: &str| status["drops"][reason].as_u64().unwrap();
            count("rx_ring_full") > 0 && count("rx_ring_full") + count("unknown_port") == PACKETS
        });
        lab.call(&mut gateway, 4010).carry_on_the_fast_path(&mut gateway);
        assert_eq!(gateway.get("/v1/status")["drops"]["redirect_failed"], 0);
    }
}

#[test]
#[ignore = "needs the guest"]
fn each_workers_frames_lie_on_its_own_node() {
    let lab = Lab::on("virtio");
    // Core 2 is the second node.
    let gateway = lab.start_in(ZERO_COPY, "virtio", "[dataplane]\ncores = [1, 2]");
    let maps = std::fs::read_to_string(format!("/proc/{}/numa_maps", gateway.pid())).unwrap();
    let pages = |node: &str| -> Vec<u64> {
        let fields =
            maps.lines().filter(|line| !line.contains("file=")).flat_map(|line| line.split(' '));
        fields.filter_map(|field| field.strip_prefix(node)?.parse().ok()).collect()
    };
    // A queue's frames take 8,192 to 16,384 pages, and nothing else comes near that.
    let queues = ["N0=", "N1="].map(|node| pages(node).iter().map(|it| it / 8192).sum::<u64>());
    assert_eq!(queues, [1, 1], "{maps}");
}

#[test]
#[ignore = "needs the guest"]
fn each_fall_back_has_the_drivers_reason_and_a_remedy() {
    for (nic, mtu, mode, reason, remedy) in [
        (
            "virtio",
            3600,
            GENERIC,
            "virtio_net: MTU too large to enable XDP",
            "ip link set virtio mtu 1500",
        ),
        (
            "igb0",
            3600,
            GENERIC,
            "igb: The RX buffer size is too small",
            "ip link set igb0 mtu 1500",
        ),
        (
            "e1000",
            1500,
            GENERIC,
            "driver does not support XDP in native mode",
            "for more speed, use a NIC",
        ),
        (
            "legacy",
            1500,
            COPY,
            "does not use the platform's DMA",
            "give the device disable-legacy=on",
        ),
    ] {
        let lab = Lab::on(nic);
        lab.pair.gateway.ip(&format!("link set {nic} mtu {mtu}"));
        let mut gateway = lab.start_in(mode, nic, "");
        let status = lab.site.nbgw(&["status", "--api", &gateway.address.to_string()]).unwrap();
        for text in [gateway.log(), status] {
            assert!(text.contains(reason) && text.contains(&format!("remedy: {remedy}")), "{text}");
        }
        lab.call(&mut gateway, 4000).carry_on_the_fast_path(&mut gateway);
        drop(gateway);

        std::fs::write(lab.site.path("demand.toml"), network(nic, "xdp_mode = 'zerocopy'"))
            .unwrap();
        for command in [&["run"][..], &["doctor", "--interface", nic]] {
            let arguments = [command, &["--config", "demand.toml"]].concat();
            let refusal = lab.pair.gateway.run(|| lab.site.nbgw(&arguments)).unwrap_err();
            assert!(refusal.contains(remedy), "{refusal}");
        }
    }
}

#[test]
#[ignore = "needs the guest"]
fn the_queues_that_virtio_opens_for_xdp_are_served() {
    let lab = Lab::on("spare");
    let mut gateway = lab.start_in(ZERO_COPY, "spare", "[dataplane]\nworkers = 3");
    assert_eq!(gateway.get("/v1/status")["queues"].as_array().unwrap().len(), 5);
    for call in 0..12 {
        lab.call(&mut gateway, 4000 + 4 * call).carry_on_the_fast_path(&mut gateway);
    }
}

#[test]
#[ignore = "needs the guest"]
fn a_pulled_cable_is_a_fault_until_it_is_back() {
    let lab = Lab::on("igb0");
    let mut gateway = lab.start_in(ZERO_COPY, "igb0", "");
    let mut call = lab.call(&mut gateway, 4000);
    set_cable("igb0", false);
    eventually(|| {
        Some(gateway.get("/v1/status"))
            .filter(|it| !it["faults"].to_string().contains("no carrier"))
    });
    set_cable("igb0", true);
    gateway.until("/v1/status", |status| status["faults"] == json!([]));
    call.carry_on_the_fast_path(&mut gateway);
}

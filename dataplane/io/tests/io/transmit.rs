//! The transmit path never stalls, and overruns are counted.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};

use nbgw_engine::{BearerSpec, Multiplexing, TerminationId};
use nbgw_io::{Endpoint, EndpointDrops};
use nbgw_testkit::netns::Pair;
use nbgw_wire::ethernet::Mac;
use nbgw_wire::ids::{Dscp, Port};
use nbgw_wire::udp::Datagram;

use crate::rig::*;

fn send(endpoint: &mut Endpoint, to: Mac, payload: &[u8]) -> bool {
    let (source, destination) = ((PEER, 20_000).into(), (GATEWAY, 20_002).into());
    endpoint.send(to, &Datagram { source, destination, dscp: Dscp::EF, payload })
}

/// Both ends use the rings of a worker. The longest ring wraps twice, and the shortest 34 times.
#[test]
fn odd_bursts_wrap_the_rings_and_every_frame_returns() {
    const FRAMES: u32 = 140_000;
    let Some(pair) = Pair::new(1) else { return };
    let (mut echo, mut sender) =
        (endpoint(&pair.gateway, &[GATEWAY]), endpoint(&pair.peer, &[PEER]));
    let (to, stop) = (mac(&pair.gateway), std::sync::Arc::new(AtomicBool::new(false)));
    let stopped = stop.clone();
    let echoing = std::thread::spawn(move || (echo.echo(&stopped), echo.drops()));
    let (mut sent, mut returned) = (0_u32, 0_u32);
    for burst in [1, 31, 33, 63, 65, 97, 1021, 4099].into_iter().cycle() {
        for _ in 0..burst.min(FRAMES - sent) {
            assert!(send(&mut sender, to, &sent.to_be_bytes()));
            sent += 1;
        }
        sender.flush();
        wait_for("the burst to return", || {
            let mut check = |_: &_, datagram: &Datagram<'_>, _| {
                assert_eq!(datagram.payload, returned.to_be_bytes());
                returned += 1;
            };
            while sender.receive(&mut check) > 0 {}
            returned == sent
        });
        if sent == FRAMES {
            break;
        }
    }
    stop.store(true, Ordering::Relaxed);
    assert_eq!(echoing.join().unwrap(), (FRAMES.into(), EndpointDrops::default()));
    assert_eq!(sender.drops(), EndpointDrops::default());
}

#[test]
fn a_full_receive_ring_keeps_what_it_has_and_counts_the_rest() {
    let Some(pair) = Pair::new(1) else { return };
    let (mut deaf, mut sender) =
        (endpoint(&pair.gateway, &[GATEWAY]), endpoint(&pair.peer, &[PEER]));
    let to = mac(&pair.gateway);
    for _ in 0..40_000 {
        assert!(send(&mut sender, to, b"unread"));
    }
    sender.flush();
    let refused = sender.drops().send_failed;
    wait_for("the count", || deaf.drops().rx_ring_full + refused == 40_000 - 32_768);
    let kept: usize =
        std::iter::repeat_with(|| deaf.receive(|_, _, _| ())).take_while(|count| *count > 0).sum();
    assert_eq!(kept, 32_768);
}

#[test]
fn a_lone_multiplex_leaves_on_its_timer() {
    let Some(pair) = Pair::new(1) else { return };
    let mut gateway = Gateway::on_xdp(&pair, 1);
    let (mut one, mut other) = call_across(&pair, &mut gateway, 0);
    gateway.warm_up(&mut one, &mut other);
    let trunk = pair.peer.run(|| UdpSocket::bind((PEER, 3000))).unwrap();
    trunk.set_read_timeout(Some(PATIENCE)).unwrap();
    let multiplexing = Multiplexing { port: Port(3000), full: true, compressed: false };
    gateway
        .dataplane
        .submit(gateway.directory.set_multiplexing(other.bearer.unwrap(), Some(multiplexing)));
    for _ in 0..20 {
        one.say(b"alone");
        let (multiplex, source) = receive(&trunk);
        assert!(multiplex.ends_with(b"alone") && source == (GATEWAY, MUX_PORT).into());
    }
    // A worker that had slept through the deadline would wake only after 100 ms, every time.
    let holds = &gateway.dataplane.latency().mux_hold;
    assert!(holds.len() == 20 && holds.min() < 90_000_000);
}

#[test]
fn a_call_goes_on_after_the_link_was_down() {
    let Some(pair) = Pair::new(1) else { return };
    let mut gateway = Gateway::on_xdp(&pair, 1);
    let (mut one, mut other) = call_across(&pair, &mut gateway, 0);
    gateway.warm_up(&mut one, &mut other);
    pair.gateway.ip("link set veth0 down");
    for _ in 0..5000 {
        gateway.dataplane.submit(gateway.directory.send_rtcp(one.bearer.unwrap(), b"unheard"));
    }
    gateway.dataplane.settle();
    pair.gateway.ip("link set veth0 up");
    wait_for("the call to go on by XDP", || {
        let before = gateway.detours();
        one.say(b"hello?");
        other.hears_soon() && gateway.detours() == before
    });
}

#[test]
fn the_dscp_is_set_on_both_back_ends() {
    for network in [on_veth(), nbgw_io::NetworkSettings::default()] {
        for (address, peer) in [(GATEWAY, PEER), (GATEWAY_V6, PEER_V6)] {
            let Some(pair) = Pair::new(1) else { return };
            let settings =
                nbgw_io::Settings { networks: vec![network.clone()], ..Default::default() };
            let mut far_end = endpoint(&pair.peer, &[peer]);
            let [first, second] = [26, 10].map(|dscp| Dscp::new(dscp).unwrap());
            let spec = |dscp| BearerSpec { dscp, ..bearer_spec(Some((peer, 20_000).into())) };
            pair.gateway.run(|| {
                let mut gateway = Gateway::start(&[address], &settings, 1).unwrap();
                let (id, _) = gateway.open(0, 0, &spec(first));
                for dscp in [first, second, first] {
                    gateway.dataplane.submit(gateway.directory.modify_bearer(id, &spec(dscp)));
                    for at_once in [1, 5] {
                        for _ in 0..at_once {
                            gateway.dataplane.submit(gateway.directory.send_rtcp(id, b"marked"));
                        }
                        gateway.dataplane.wake();
                        let mut seen = 0;
                        wait_for("the packets", || {
                            seen += far_end.receive(|_, packet, _| assert_eq!(packet.dscp, dscp));
                            seen == at_once
                        });
                    }
                }
            });
        }
    }
}

#[test]
fn workers_that_share_a_multiplex_socket_keep_their_own_dscps() {
    let Some(pair) = Pair::new(1) else { return };
    let mut far_end = endpoint(&pair.peer, &[PEER]);
    pair.gateway.run(|| {
        let mut gateway = Gateway::on_sockets(GATEWAY, 2);
        let mut calls = [(0, 26), (1, 10)].map(|(worker, dscp)| {
            let (mut phone, dscp) = (Phone::new(GATEWAY), Dscp::new(dscp).unwrap());
            let (near, local) = gateway.open(0, worker, &bearer_spec(Some(phone.address())));
            let spec = BearerSpec { dscp, ..bearer_spec(Some((PEER, 20_000).into())) };
            let (far, _) = gateway.open(0, worker, &spec);
            let multiplexing = Multiplexing { port: Port(20_010), full: true, compressed: false };
            gateway.dataplane.submit(gateway.directory.set_multiplexing(far, Some(multiplexing)));
            gateway.join(TerminationId::Bearer(near), TerminationId::Bearer(far));
            phone.gateway = local;
            (phone, dscp)
        });
        for turn in 0..6 {
            let (phone, dscp) = &mut calls[turn % 2];
            phone.say(b"marked");
            let check = |_: &_, packet: &Datagram<'_>, _| {
                assert_eq!((packet.source.port(), packet.dscp), (MUX_PORT, *dscp));
            };
            wait_for("a multiplex", || far_end.receive(check) > 0);
        }
    });
}

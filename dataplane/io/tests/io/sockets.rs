//! The back end on kernel sockets.

use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::time::Duration;

use nbgw_engine::{CircuitId, CircuitSpec, DropReason, NetworkId, TerminationId, WorkerId};
use nbgw_io::{Binding, Error, IoMode, NetworkSettings, Settings, Waiting};
use nbgw_testkit::netns::{Namespace, Pair};
use nbgw_wire::ids::{Port, Timeslot};

use crate::rig::*;

#[test]
fn carries_calls_on_every_worker() {
    let address = own_loopback();
    let mut gateway = Gateway::on_sockets(address, 3);
    let trunk = UdpSocket::bind((address, 0)).unwrap();
    for worker in 0..3 {
        let [mut one, mut other] = [(); 2].map(|()| Phone::new(address));
        gateway.call(worker, [(0, &mut one), (0, &mut other)]);
        [1, 41, 160, 1280].into_iter().for_each(|octets| talk(&mut one, &mut other, octets));
        trunk.send_to(&one.entry(b"multiplexed"), (address, MUX_PORT)).unwrap();
        assert_eq!(other.hear(), b"multiplexed");
    }
    for status in gateway.dataplane.status() {
        assert_eq!(status.queues.iter().map(|queue| queue.mode).collect::<Vec<_>>(), [IoMode::Udp]);
    }
}

#[test]
fn a_burst_from_one_port_stays_in_order() {
    let address = own_loopback();
    let mut gateway = Gateway::on_sockets(address, 1);
    let [mut one, mut other] = [(); 2].map(|()| Phone::new(address));
    gateway.call(0, [(0, &mut one), (0, &mut other)]);
    let burst: Vec<u8> = (0..75).flat_map(|number| one.entry(&[number; 40])).collect();
    one.socket.send_to(&burst, (address, MUX_PORT)).unwrap();
    (0..75).for_each(|number| assert_eq!(other.hear(), [number; 40]));
}

#[test]
fn a_quiet_socket_is_read_out_when_a_burst_comes() {
    for waiting in [Waiting::Adaptive, Waiting::BusyPoll] {
        let (address, networks) = (own_loopback(), vec![NetworkSettings::default()]);
        let settings = Settings { networks, waiting, ..Settings::default() };
        let mut gateway = Gateway::start(&[address], &settings, 1).unwrap();
        let [mut one, mut other, mut third, mut fourth] = [(); 4].map(|()| Phone::new(address));
        gateway.call(0, [(0, &mut one), (0, &mut other)]);
        gateway.call(0, [(0, &mut third), (0, &mut fourth)]);
        for length in [2, 3, 40] {
            std::thread::sleep(Duration::from_millis(10));
            // The worker is busy with another call while the burst gathers.
            let heavy: Vec<u8> = (0..100).flat_map(|_| third.entry(&[0; 40])).collect();
            third.socket.send_to(&heavy, (address, MUX_PORT)).unwrap();
            (0..length).for_each(|number| one.say(&[number; 40]));
            (0..length).for_each(|number| assert_eq!(other.hear(), [number; 40]));
        }
    }
}

#[test]
fn carries_ipv6() {
    let Some(namespace) = Namespace::new() else { return };
    namespace.run(|| {
        let mut gateway = Gateway::on_sockets(Ipv6Addr::LOCALHOST.into(), 1);
        let [mut one, mut other] = [(); 2].map(|()| Phone::new(Ipv6Addr::LOCALHOST.into()));
        gateway.call(0, [(0, &mut one), (0, &mut other)]);
        talk(&mut one, &mut other, 41);
    });
}

#[test]
fn networks_of_both_kinds_can_be_mixed() {
    let Some(pair) = Pair::new(1) else { return };
    let loopback = own_loopback();
    let settings =
        Settings { networks: vec![on_veth(), NetworkSettings::default()], ..Settings::default() };
    let (mut far, mut near) =
        (Phone::inside(&pair.peer, PEER), Phone::inside(&pair.gateway, loopback));
    pair.gateway.run(|| {
        let mut gateway = Gateway::start(&[GATEWAY, loopback], &settings, 1).unwrap();
        gateway.call(0, [(0, &mut far), (1, &mut near)]);
        gateway.warm_up(&mut far, &mut near);
        let modes: Vec<_> =
            gateway.dataplane.status()[0].queues.iter().map(|queue| queue.mode).collect();
        assert_eq!(modes, [IoMode::XdpCopy, IoMode::Udp]);
    });
}

#[test]
fn a_port_in_use_is_refused_and_nothing_is_kept() {
    let address = own_loopback();
    let mut gateway = Gateway::on_sockets(address, 1);
    let rtcp = UdpSocket::bind((address, 16385)).unwrap();
    let refusal = gateway.dataplane.bind(Binding::Bearer(NetworkId(0), Port(16384)), WorkerId(0));
    assert!(
        matches!(refusal, Err(Error::AddressInUse { address }) if address == rtcp.local_addr().unwrap())
    );
    wait_for("the RTP port to be free", || UdpSocket::bind((address, 16384)).is_ok());
}

#[test]
fn a_port_can_be_bound_again_at_once() {
    if !alone("sockets::a_port_can_be_bound_again_at_once") {
        return;
    }
    let mut gateway = Gateway::on_sockets(own_loopback(), 2);
    let binding = Binding::Circuit(NetworkId(0), Port(5000));
    for worker in (0..50).map(|round| WorkerId(round % 2)) {
        gateway.dataplane.bind(binding, worker).unwrap();
        gateway.dataplane.unbind(binding, worker);
    }
}

#[test]
fn what_is_sent_before_closing_still_leaves() {
    let address = own_loopback();
    let mut gateway = Gateway::on_sockets(address, 1);
    let rtcp = UdpSocket::bind((address, 20_001)).unwrap();
    rtcp.set_read_timeout(Some(PATIENCE)).unwrap();
    let (id, local) = gateway.open(0, 0, &bearer_spec(Some((address, 20_000).into())));
    gateway.dataplane.submit(gateway.directory.send_rtcp(id, b"goodbye!"));
    gateway.dataplane.submit(gateway.directory.close(TerminationId::Bearer(id)));
    gateway.dataplane.unbind(Binding::Bearer(NetworkId(0), Port(local.port())), WorkerId(0));
    drop(gateway);
    assert_eq!(receive(&rtcp), (b"goodbye!".into(), (address, local.port() + 1).into()));
}

#[test]
fn a_socket_that_overflows_is_counted() {
    let address = own_loopback();
    let mut gateway = Gateway::on_sockets(address, 1);
    let [mut one, mut other] = [(); 2].map(|()| Phone::new(address));
    gateway.call(0, [(0, &mut one), (0, &mut other)]);
    // A thousand packets to send keep the worker from a socket that is filled meanwhile.
    wait_for("an overrun", || {
        let heavy: Vec<u8> = (0..1000).flat_map(|_| one.entry(&[0; 40])).collect();
        one.socket.send_to(&heavy, (address, MUX_PORT)).unwrap();
        (0..20).for_each(|_| assert!(one.socket.send_to(&[0; 60_000], one.gateway).is_ok()));
        gateway.drops(DropReason::RxRingFull) > 0
    });
}

#[test]
fn an_address_that_is_not_ours_stops_start_up() {
    let Some(namespace) = Namespace::new() else { return };
    let settings = Settings { networks: vec![NetworkSettings::default()], ..Settings::default() };
    let refusal = namespace.run(|| Gateway::start(&[GATEWAY], &settings, 1)).err();
    assert!(matches!(refusal, Some(Error::AddressNotLocal { address: GATEWAY })), "{refusal:?}");
}

#[test]
fn the_limit_on_open_files_is_raised_and_then_named() {
    use nix::sys::resource::{Resource, setrlimit};
    if !alone("sockets::the_limit_on_open_files_is_raised_and_then_named") {
        return;
    }
    setrlimit(Resource::RLIMIT_NOFILE, 32, 128).unwrap();
    let mut gateway = Gateway::on_sockets(own_loopback(), 1);
    let mut bind = |call: u16| {
        gateway.dataplane.bind(Binding::Bearer(NetworkId(0), Port(16384 + 2 * call)), WorkerId(0))
    };
    let (calls, refusal) = (0..100).find_map(|call| Some((call, bind(call).err()?))).unwrap();
    assert!(calls > 32 && matches!(refusal, Error::OpenFiles { limit: 128 }), "{calls}: {refusal}");
}

/// RFC 5086 4.2, RFC 4553 4.2, RFC 5087 4.1.
#[test]
fn a_pseudowire_packet_is_never_fragmented() {
    let Some(namespace) = Namespace::new() else { return };
    namespace.ip("link set lo mtu 1280");
    for address in [IpAddr::from([127, 0, 0, 1]), Ipv6Addr::LOCALHOST.into()] {
        namespace.run(|| {
            let (mut gateway, far_end) = (Gateway::on_sockets(address, 1), Phone::new(address));
            let (binding, worker) = (Binding::Circuit(NetworkId(0), Port(5000)), WorkerId(0));
            gateway.dataplane.bind(binding, worker).unwrap();
            for packet_ms in [6, 1] {
                let timeslots = (1..=28).filter_map(Timeslot::new).collect();
                let spec =
                    CircuitSpec { timeslots, packet_ms, ..circuit_spec(5000, far_end.address()) };
                gateway.dataplane.submit(gateway.directory.open_circuit(
                    CircuitId(0),
                    worker,
                    &spec,
                ));
                wait_for("a refusal", || gateway.drops(DropReason::SendFailed) > 0);
            }
            assert_eq!(receive(&far_end.socket).0.len(), 4 + 28 * 8);
        });
    }
}

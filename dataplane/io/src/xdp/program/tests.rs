//! Fixture frames through the real object, with `BPF_PROG_TEST_RUN`.

use aya::programs::{TestRun, TestRunOptions};
use etherparse::{PacketBuilder, VlanId};
use nbgw_testkit::netns::Pair;

use super::*;
use crate::xdp::Queue;

const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;
const OURS: [u8; 4] = [192, 0, 2, 1];
const OURS_V6: [u8; 16] = [0x20, 1, 0xd, 0xb8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];

struct Fixture {
    program: Program,
    _queues: Vec<Queue>,
    _pair: Pair,
}

impl Fixture {
    /// Steers ports 16390 to 16521 of the IPv4 address, and port 2002 of the IPv6 one.
    fn new() -> Option<Self> {
        let pair = Pair::new(1)?;
        let (mut program, queues) = pair.gateway.run(|| {
            let interface = Interface::query(Pair::INTERFACE).unwrap();
            let addresses = [OURS.into(), OURS_V6.into()];
            crate::xdp::open(
                &interface,
                &addresses,
                crate::XdpMode::Auto,
                crate::Waiting::Adaptive,
                &[None],
            )
            .unwrap()
        });
        program.steer(OURS.into(), Port(16390)..=Port(16521), true).unwrap();
        program.steer(OURS_V6.into(), Port(2002)..=Port(2002), true).unwrap();
        Some(Self { program, _queues: queues, _pair: pair })
    }

    fn takes(&mut self, frame: &[u8]) -> bool {
        let options = TestRunOptions { data_in: Some(frame), ..TestRunOptions::new() };
        match self.program.xdp().test_run(options).unwrap().return_value {
            XDP_REDIRECT => true,
            XDP_PASS => false,
            verdict => panic!("verdict {verdict}"),
        }
    }
}

fn frame(tags: usize, address: IpAddr, port: u16, octets: usize) -> Vec<u8> {
    let (link, vlan) = (PacketBuilder::ethernet2([2; 6], [4; 6]), VlanId::try_new(7).unwrap());
    macro_rules! with_ip {
        ($builder:expr) => {
            match address {
                IpAddr::V4(address) => $builder.ipv4([192, 0, 2, 2], address.octets(), 64),
                IpAddr::V6(address) => $builder.ipv6([0x20; 16], address.octets(), 64),
            }
        };
    }
    let packet = match tags {
        0 => with_ip!(link),
        1 => with_ip!(link.single_vlan(vlan)),
        _ => with_ip!(link.double_vlan(vlan, vlan)),
    };
    let mut frame = Vec::new();
    packet.udp(16400, port).write(&mut frame, &vec![0; octets]).unwrap();
    frame
}

#[test]
fn takes_exactly_our_ports_of_our_addresses() {
    let Some(mut fixture) = Fixture::new() else { return };
    let mapped = IpAddr::from(std::net::Ipv4Addr::from(OURS).to_ipv6_mapped());
    for tags in 0..=2 {
        for port in (16300..16600).chain([0, 2001, 2002, 2003, 65535]) {
            let mut takes = |address| fixture.takes(&frame(tags, address, port, 0));
            assert_eq!(takes(OURS.into()), (16390..=16521).contains(&port), "{port}");
            assert_eq!(takes(OURS_V6.into()), port == 2002, "{port}");
            assert!(!takes([192, 0, 2, 3].into()) && !takes([0x20; 16].into()) && !takes(mapped));
        }
    }
    fixture.program.steer(OURS.into(), Port(16400)..=Port(16400), false).unwrap();
    let taken = [16399, 16400, 16401].map(|port| fixture.takes(&frame(0, OURS.into(), port, 0)));
    assert_eq!(taken, [true, false, true]);
}

#[test]
fn passes_what_only_the_kernel_can_handle() {
    let Some(mut fixture) = Fixture::new() else { return };
    let (ipv4, ipv6) = (frame(0, OURS.into(), 16400, 40), frame(0, OURS_V6.into(), 2002, 40));
    assert!(fixture.takes(&ipv4) && fixture.takes(&ipv6));
    for (what, original, place, octet) in [
        ("ARP", &ipv4, 13, 0x06),
        ("IPv4 options", &ipv4, 14, 0x46),
        ("a first fragment", &ipv4, 20, 0x20),
        ("a last fragment", &ipv4, 21, 0x01),
        ("TCP", &ipv4, 23, 6),
        ("ICMPv6", &ipv6, 20, 58),
        ("an IPv6 fragment", &ipv6, 20, 44),
    ] {
        let mut changed = original.clone();
        changed[place] = octet;
        assert!(!fixture.takes(&changed), "{what}");
    }
    assert!((14..38).all(|length| !fixture.takes(&ipv4[..length])), "cut before the port");
    assert!(fixture.takes(&frame(0, OURS.into(), 16400, 1792 - 42)));
    assert!(!fixture.takes(&frame(0, OURS.into(), 16400, 1793 - 42)), "longer than a frame");
}

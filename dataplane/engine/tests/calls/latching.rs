//! Peers whose packets come from elsewhere than signalling said.

use std::net::SocketAddr;

use nbgw_engine::*;
use nbgw_testkit::hex;

use crate::relaying::{A, B};
use crate::rig::*;

fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn spec() -> BearerSpec {
    BearerSpec { latch: true, ..rtp(A, Codec::Pcma) }
}

fn call() -> (Rig, Far, Far) {
    let mut rig = Rig::new();
    let (a, b) = (rig.open(A, spec()), rig.open(B, rtp(B, Codec::Pcma)));
    rig.join(a, b);
    (rig, Far::new(A, 8), Far::new(B, 8))
}

/// Whether the packet crosses, and where the answer then goes.
fn exchange(rig: &mut Rig, from: SocketAddr, far: &mut Far, back: &mut Far) -> (bool, SocketAddr) {
    rig.feed_from(from, A, &far.plain(&[1; 160]));
    rig.feed(B, &back.plain(&[2; 160]));
    rig.run(ms(20));
    (rig.take(B).len() == 1, rig.take(A)[0].to)
}

#[test]
fn the_first_valid_packet_names_the_peer_and_no_stranger_takes_over() {
    let (mut rig, mut peer, mut back) = call();
    let (nat, stranger) = (at("127.0.0.9:51234"), at("127.0.0.66:4000"));
    assert_eq!(exchange(&mut rig, stranger, &mut Far::new(A, 99), &mut back), (false, far(A)));
    for round in 0..50 {
        assert_eq!(exchange(&mut rig, nat, &mut peer, &mut back), (true, nat));
        if round == 20 {
            rig.modify(A, BearerSpec { codec: Codec::Pcmu, ..spec() });
        }
        // Even one that sees the stream, or shares its host.
        for other in [stranger, at("127.0.0.9:4000")] {
            assert_eq!(exchange(&mut rig, other, &mut peer.clone(), &mut back), (false, nat));
        }
    }
    rig.run(ms(60_000));
    let mut blind = Far { ssrc: 5, ..peer };
    assert_eq!(exchange(&mut rig, stranger, &mut blind, &mut back), (false, nat));
    let latched = rig.out.events.iter().filter(|event| matches!(event, Event::Latched { .. }));
    assert!(latched.eq(&[Event::Latched { bearer: rig.id(A), remote: nat }]));
}

#[test]
fn the_peer_is_found_again_when_its_nat_or_its_stream_starts_afresh() {
    let (mut rig, mut peer, mut back) = call();
    let ways = ["127.0.0.9:51234", "127.0.0.10:600", "127.0.0.10:700"].map(at);
    assert_eq!(exchange(&mut rig, ways[0], &mut peer, &mut back), (true, ways[0]));
    rig.run(ms(200));
    assert_eq!(exchange(&mut rig, ways[1], &mut peer, &mut back), (true, ways[1]));
    rig.run(ms(2000));
    peer.ssrc = 5;
    assert_eq!(exchange(&mut rig, ways[2], &mut peer, &mut back), (true, ways[2]));
}

#[test]
fn the_address_that_signalling_named_takes_the_call_back_from_one_that_was_quicker() {
    let (mut rig, mut peer, mut back) = call();
    let (stranger, mut quick) = (at("127.0.0.66:4000"), Far { ssrc: 5, ..peer.clone() });
    assert_eq!(exchange(&mut rig, stranger, &mut quick, &mut back), (true, stranger));
    assert_eq!(exchange(&mut rig, far(A), &mut peer, &mut back), (true, far(A)));
    assert_eq!(exchange(&mut rig, stranger, &mut quick, &mut back), (false, far(A)));
}

#[test]
fn rtcp_goes_where_it_is_named_or_where_the_latched_peer_reports_from() {
    let (mut rig, mut peer, mut back) = call();
    let (named, nat) = (at("127.0.0.7:53020"), at("127.0.0.9:777"));
    let report_goes_to = |rig: &mut Rig| {
        let id = rig.id(A);
        rig.order(|directory| directory.send_rtcp(id, &[0x80, 201, 0, 0]));
        rig.take(A + 1)[0].to
    };
    rig.modify(A, BearerSpec { rtcp_remote: Some(named), ..spec() });
    rig.feed_from(named, A + 1, &hex("80c90001 11223344"));
    assert_eq!((report_goes_to(&mut rig), rig.out.rtcp.len()), (named, 1));

    exchange(&mut rig, at("127.0.0.9:51234"), &mut peer, &mut back);
    rig.feed_from(at("127.0.0.9:666"), A + 1, &hex("80c90001 11223344"));
    rig.feed_from(nat, A + 1, &hex(&format!("80c90001 {:08x}", peer.ssrc)));
    assert_eq!((report_goes_to(&mut rig), rig.out.rtcp.len()), (nat, 2));
    assert_eq!(rig.drops(), [(DropReason::WrongSource, 1)]);
}

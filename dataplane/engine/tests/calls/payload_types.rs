//! Payload types are agreed for each leg and direction (TS 29.414 7.2.3.1.6).

use nbgw_engine::*;
use nbgw_testkit::hex;
use nbgw_wire::ids::PayloadType;

use crate::relaying::{A, B};
use crate::rig::*;

const EVENT: &str = "050a00a0";

fn with_events(port: u16, received: u8, sent: u8) -> BearerSpec {
    let [event_payload_type, remote_event_payload_type] = [received, sent].map(PayloadType::new);
    BearerSpec { event_payload_type, remote_event_payload_type, ..rtp(port, Codec::Pcma) }
}

/// Sends these from `a`. Gives the type, sequence number and payload of what leaves `b`.
fn carry(
    rig: &mut Rig,
    [a, b]: [BearerSpec; 2],
    packets: &[(u8, &str)],
) -> Vec<(u8, u16, Vec<u8>)> {
    let a = rig.open(A, a);
    rig.worker = WorkerId(rig.directory.layout().workers - 1);
    let b = rig.open(B, b);
    rig.join(a, b);
    let mut far = Far::new(A, 0);
    for (payload_type, payload) in packets {
        far.payload_type = *payload_type;
        rig.feed(A, &far.packet(&hex(payload), 160));
        rig.run(ms(20));
    }
    rig.take(B)
        .iter()
        .map(|it| (it.octets[1] & 0x7f, it.sequence(), it.payload().to_vec()))
        .collect()
}

#[test]
fn speech_and_events_leave_under_the_numbers_that_the_peer_receives() {
    let a = BearerSpec { alias_payload_type: PayloadType::new(110), ..with_events(A, 101, 102) };
    let b = BearerSpec { remote_payload_type: PayloadType::new(99), ..with_events(B, 103, 104) };
    let sent = carry(&mut Rig::new(), [a, b], &[(8, "d5"), (101, EVENT), (110, "55")]);
    assert_eq!(sent, [(99, 1000, hex("d5")), (104, 1001, hex(EVENT)), (99, 1002, hex("55"))]);
}

#[test]
fn an_event_has_its_duration_in_the_clock_of_the_leg() {
    let b = BearerSpec { event_clock_khz: Some(16), ..with_events(B, 101, 101) };
    let sent = carry(&mut Rig::new(), [with_events(A, 101, 101), b], &[(101, EVENT)]);
    assert_eq!(sent[0].2, hex("050a0140"));
}

#[test]
fn a_packet_with_no_number_on_the_other_leg_is_dropped_and_leaves_no_gap() {
    let speech_as_101 =
        BearerSpec { remote_payload_type: PayloadType::new(101), ..rtp(B, Codec::Pcma) };
    let only_noise = [PayloadType::from_field(13)].into_iter().collect();
    let strict = BearerSpec { passed_types: only_noise, ..rtp(B, Codec::Pcma) };
    for (b, speech) in [(speech_as_101, 101), (strict, 8)] {
        let (mut rig, packets) = (Rig::new(), [(8, "d5"), (101, EVENT), (13, "40"), (8, "d5")]);
        let sent = carry(&mut rig, [with_events(A, 101, 101), b], &packets);
        assert!(sent.iter().map(|it| (it.0, it.1)).eq([
            (speech, 1000),
            (13, 1001),
            (speech, 1002)
        ]));
        assert_eq!(
            (rig.drops(), rig.stats(A).unusable),
            (vec![(DropReason::PayloadType, 1)], None)
        );
    }
}

#[test]
fn unusable_media_is_told_to_control_with_its_cause_wherever_it_is_dropped() {
    for workers in [1, 2] {
        let mut rig = Rig::with(layout(workers));
        let b = BearerSpec { passed_types: PayloadTypes::NONE, ..rtp(B, Codec::Pcma) };
        assert_eq!(carry(&mut rig, [rtp(A, Codec::Pcma), b], &[(18, "00"); 50]), []);
        let stats = rig.stats(A);
        assert_eq!(stats.unusable, Some((DropReason::PayloadType, 50)));
        assert_eq!(stats.stray_payload_type, PayloadType::new(18));
        assert_eq!(rig.out.events, [Event::Unusable(rig.id(A)); 4]);
        assert_eq!(rig.drops(), [(DropReason::PayloadType, 50)]);
    }
}

/// TS 25.414 5.1.3.3.1.6.
#[test]
fn on_iu_the_type_that_is_received_is_ignored() {
    for (iu, answers) in [(true, 1), (false, 0)] {
        let mut rig = Rig::new();
        rig.open(A, BearerSpec { iu, ..nb(A, InitDirection::In) });
        rig.feed(A, &Far::new(A, 101).packet(&hex(INIT_320), 0));
        assert_eq!(rig.take(A).iter().filter(|sent| sent.octets[1] == 97).count(), answers);
    }
}

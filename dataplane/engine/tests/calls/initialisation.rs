//! Nb UP support mode: the Initialisation, and what it means for data.

use std::net::SocketAddr;

use nbgw_engine::*;
use nbgw_testkit::hex;

use crate::relaying::{A, B};
use crate::rig::*;

fn payloads(rig: &mut Rig, port: u16) -> Vec<Vec<u8>> {
    rig.take(port).iter().map(|sent| sent.payload().to_vec()).collect()
}

/// Nb at `A`, looped back to itself.
fn looped(spec: BearerSpec) -> (Rig, Far) {
    let mut rig = Rig::new();
    let id = rig.open(A, spec);
    rig.join(id, id);
    (rig, Far::new(A, 97))
}

fn with_up(init: InitDirection, change: impl FnOnce(&mut UpSpec)) -> BearerSpec {
    let mut spec = nb(A, init);
    change(spec.up.as_mut().unwrap());
    spec
}

#[test]
fn the_highest_common_version_is_acknowledged() {
    for (offer, ours, answer, state) in [
        ("0003", 3, "e410f400", UpState::Ready { version: 2 }),
        ("0001", 3, "e4002400", UpState::Ready { version: 1 }),
        ("8003", 1, "e4002400", UpState::Ready { version: 1 }),
        ("0004", 3, "e8009000c4", UpState::Waiting),
    ] {
        let (mut rig, mut far) = looped(with_up(InitDirection::In, |up| up.versions = ours));
        rig.feed(A, &far.packet(&control_pdu([0xe0, 0], &format!("02 c0 0140 {offer} 00")), 0));
        assert_eq!((payloads(&mut rig, A), rig.stats(A).up), (vec![hex(answer)], state), "{offer}");
    }
}

#[test]
fn our_initialisation_goes_out_at_once_and_data_follows_its_ack() {
    let (mut rig, mut far) = looped(with_up(InitDirection::Out, |up| up.versions = 2));
    rig.feed(A, &far.data(&[0xd5; 40]));
    rig.feed(A, &far.packet(&hex("e410f400"), 0));
    rig.feed(A, &far.data(&[0xd5; 40]));
    rig.run(ms(5000));
    let sent = rig.take(A);
    assert_eq!(
        sent.iter().map(|packet| (packet.sequence(), packet.payload())).collect::<Vec<_>>(),
        [(1000, &hex(INIT_320)[..]), (1001, &[hex("0000008d"), vec![0xd5; 40]].concat()[..])]
    );
    assert_eq!(rig.drops(), [(DropReason::UpNotInitialised, 1)]);
    assert_eq!(rig.out.events, [Event::Unusable(rig.id(A)), Event::Up(rig.id(A))]);
}

#[test]
fn it_is_repeated_three_times_on_timeout_or_nack_and_then_fails() {
    let (mut rig, _) = looped(nb(A, InitDirection::Out));
    let start = rig.now;
    rig.run(ms(10_000));
    let sent = rig.take(A);
    assert_eq!(
        sent.iter().map(|packet| packet.at - start).collect::<Vec<_>>(),
        [0, 1000, 2000, 3000].map(ms)
    );
    assert!(
        sent.iter().all(|packet| packet.payload() == control_pdu([0xe0, 0], "02 c0 0140 0003 00"))
    );
    assert_eq!(rig.stats(A).up, UpState::Failed { cause: 43 });

    let (mut rig, mut far) = looped(nb(A, InitDirection::Out));
    (0..5).for_each(|_| rig.feed(A, &far.packet(&hex("e8009000c4"), 0)));
    assert_eq!((rig.take(A).len(), rig.stats(A).up), (4, UpState::Failed { cause: 44 }));
    assert_eq!(rig.drops(), [(DropReason::UpUnexpected, 1)]);
}

#[test]
fn it_waits_for_the_remote_but_a_stranger_is_answered() {
    let (mut rig, _) = looped(BearerSpec { remote: None, ..nb(A, InitDirection::Out) });
    rig.run(ms(10_000));
    assert_eq!(rig.out.sent, []);
    rig.modify(A, nb(A, InitDirection::Out));
    assert_eq!(rig.take(A).len(), 1);

    let (mut rig, mut far) = looped(BearerSpec { remote: None, ..nb(A, InitDirection::In) });
    let stranger = SocketAddr::new(FAR, 4444);
    rig.feed_from(stranger, A, &far.packet(&hex(INIT_320), 0));
    rig.feed_from(stranger, A, &far.data(&[0; 40]));
    rig.modify(A, nb(A, InitDirection::In));
    rig.feed(A, &far.data(&[0; 40]));
    let sent: Vec<_> = rig
        .take(A)
        .iter()
        .map(|packet| (packet.to, packet.sequence(), packet.payload().len()))
        .collect();
    assert_eq!(sent, [(stranger, 1000, 4), (crate::rig::far(A), 1001, 44)]);
    assert_eq!(rig.drops(), [(DropReason::NoRemote, 1)]);
}

#[test]
fn a_chain_is_acknowledged_frame_by_frame_and_its_last_frame_may_be_repeated() {
    let (mut rig, mut far) = looped(nb(A, InitDirection::In));
    rig.feed(A, &far.packet(&control_pdu([0xe0, 0x10], "03 c0 0140 0002 00"), 0));
    assert_eq!(rig.stats(A).up, UpState::Waiting);
    let last = far.packet(&control_pdu([0xe1, 0x10], "02 c5 0500 0002 00"), 0);
    rig.feed(A, &last);
    rig.feed(A, &last);
    rig.feed(A, &far.data(&[7; 40]));
    let sent = rig.take(A);
    assert_eq!(
        sent.iter().map(|packet| packet.payload()[0]).collect::<Vec<_>>(),
        [0xe4, 0xe5, 0xe5, 0]
    );
    assert!(sent.iter().map(Sent::sequence).eq(1000..1004));
}

#[test]
fn a_new_table_replaces_the_old_and_a_faulty_one_does_not() {
    let (mut rig, mut far) = looped(nb(A, InitDirection::In));
    rig.feed(A, &far.packet(&hex(INIT_320), 0));
    let mut damaged = hex(INIT_320);
    damaged[6] ^= 1;
    for faulty in [
        damaged,
        control_pdu([0xe1, 0x10], "02 c0 01"),
        control_pdu([0xe1, 0x10], "02 80 f4 0002 00"),
    ] {
        rig.feed(A, &far.packet(&faulty, 0));
    }
    rig.feed(A, &far.data(&[7; 40]));
    let sent = payloads(&mut rig, A);
    assert_eq!(sent[1..4].iter().map(|nack| nack[4] >> 2).collect::<Vec<_>>(), [1, 8, 20]);
    assert_eq!(sent[4], data_pdu(0, &[7; 40]));

    // RFCI 9, and PDU type 1.
    rig.feed(A, &far.packet(&control_pdu([0xe2, 0x10], "02 c9 0140 0002 10"), 0));
    rig.feed(A, &far.data(&[7; 40]));
    let type_1 = |number: u8| [&control_pdu([0x10 | number, 9], "")[..3], &[8; 40]].concat();
    rig.feed(A, &far.packet(&type_1(5), 80));
    assert_eq!(payloads(&mut rig, A)[1], type_1(2), "one frame was sent and one dropped");
    assert_eq!(rig.drops(), [(DropReason::UpPayloadCrc, 1), (DropReason::UpUnknownRfci, 1)]);
}

#[test]
fn a_20_ms_bearer_works_whichever_sdu_it_declares() {
    for table in ["c0 0500", "c0 0140", "41 0140 c0 0500"] {
        let (mut rig, mut far) =
            looped(BearerSpec { packet_octets: Some(160), ..nb(A, InitDirection::In) });
        rig.feed(A, &far.packet(&control_pdu([0xe0, 0x10], &format!("02 {table} 0002 00")), 0));
        (0..2).for_each(|seed| rig.feed(A, &far.data(&media(seed, 160))));
        let sent = rig.take(A);
        assert_eq!(
            (sent[2].payload(), sent[2].timestamp() - sent[1].timestamp()),
            (&data_pdu(1, &media(1, 160))[..], 320)
        );
    }
}

#[test]
fn erroneous_sdus_are_marked_dropped_or_left_alone() {
    let sdu = media(1, 40);
    let mut damaged = data_pdu(0, &sdu);
    damaged[3] ^= 1;
    let marked = |number: u8, fqc: u8| {
        [&control_pdu([number, fqc << 6], &format!("{sdu:02x?}").replace(['[', ']', ','], ""))[..]]
            .concat()
    };
    for (mode, expected, drops) in [
        (ErroneousSdus::Deliver, vec![marked(0, 1), marked(1, 2)], vec![]),
        (ErroneousSdus::Unchecked, vec![damaged.clone(), marked(1, 2)], vec![]),
        (
            ErroneousSdus::Discard,
            vec![],
            vec![(DropReason::UpPayloadCrc, 1), (DropReason::UpBadFrame, 1)],
        ),
    ] {
        let mut rig = Rig::new();
        let (a, mut far) =
            rig.open_nb(A, with_up(InitDirection::In, |up| up.erroneous_sdus = mode));
        let (b, _) = rig.open_nb(B, nb(B, InitDirection::In));
        rig.join(a, b);
        rig.feed(A, &far.packet(&damaged, 80));
        rig.feed(A, &far.packet(&marked(1, 2), 80));
        assert_eq!((payloads(&mut rig, B), rig.drops()), (expected, drops), "{mode:?}");
    }
}

#[test]
fn a_spare_extension_is_left_out_and_a_broken_pdu_is_counted() {
    let (mut rig, mut far) = looped(nb(A, InitDirection::In));
    rig.feed(A, &far.packet(&hex(INIT_320), 0));
    rig.feed(A, &far.data(&[3; 44]));
    rig.feed(A, &far.data(&[3; 39]));
    rig.feed(A, &far.packet(&[&[0, 0, 4, 0][..], &[0; 40]].concat(), 80));
    far.payload_type = 96;
    rig.feed(A, &far.data(&[3; 40]));
    assert_eq!(payloads(&mut rig, A)[1..], [data_pdu(0, &[3; 40])]);
    assert_eq!(
        rig.drops(),
        [(DropReason::PayloadType, 1), (DropReason::UpMalformed, 1), (DropReason::UpHeaderCrc, 1)]
    );
}

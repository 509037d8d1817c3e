//! Packets that arrive at the wrong worker, and calls that span two.

use nbgw_engine::*;

use crate::rig::*;

#[test]
fn a_multiplex_is_shared_out_in_one_record_for_each_worker() {
    let mut rig = Rig::with(layout(4));
    let mut fars: Vec<Far> = (0..12)
        .map(|number| {
            rig.worker = WorkerId(number % 4);
            let port = 10_000 + 2 * u16::from(number);
            let id = rig.open(port, rtp(port, Codec::Pcma));
            rig.join(id, id);
            Far::new(port, 8)
        })
        .collect();
    let multiplex: Vec<u8> = fars
        .iter_mut()
        .flat_map(|far| {
            let packet = far.plain(&media(far.port.into(), 40));
            far.entry(&packet, 12)
        })
        .collect();
    rig.feed(MUX_PORT, &multiplex);
    assert_eq!(rig.out.transfers, 3);
    for far in &mut fars {
        rig.feed(far.port, &far.plain(&[9]));
        rig.feed(far.port + 1, &[0x80, 201, 0, 0]);
        let sent = rig.take(far.port);
        assert_eq!(
            (sent[0].payload(), sent[1].payload()),
            (&media(far.port.into(), 40)[..], &[9][..])
        );
    }
    assert_eq!((rig.out.rtcp.len(), rig.drops()), (12, vec![]));
}

#[test]
fn a_call_between_two_circuits_spans_workers_bit_exact() {
    let mut rig = Rig::with(layout(3));
    for number in 0..2 {
        rig.worker = WorkerId(number);
        rig.open_circuit(number.into(), e1(number.into()));
    }
    let (a, b) =
        (rig.open_channel(0, 3, Codec::Clearmode), rig.open_channel(1, 30, Codec::Clearmode));
    rig.join(a, b);
    let (c, d) =
        (rig.open_channel(0, 4, Codec::Clearmode), rig.open_channel(0, 5, Codec::Clearmode));
    rig.join(c, d);
    rig.worker = WorkerId(2);
    let stream = |circuit: usize, timeslot: usize| media((100 * circuit + timeslot) as u64, 2000);
    for number in 0..50 {
        for circuit in 0..2 {
            let packet = e1_packet(number as u16, |timeslot| {
                stream(circuit, timeslot)[number * 40..][..40].to_vec()
            });
            rig.feed(20_000 + circuit as u16, &packet);
        }
        rig.run(ms(5));
    }
    rig.run(ms(50));
    let sent = [rig.take(20_000), rig.take(20_001)];
    for (to, from) in [((1, 30), (0, 3)), ((0, 3), (1, 30)), ((0, 5), (0, 4))] {
        assert_eq!(trimmed(&timeslot_of(&sent[to.0], to.1), IDLE), stream(from.0, from.1));
    }
    assert_eq!(rig.drops(), []);
}

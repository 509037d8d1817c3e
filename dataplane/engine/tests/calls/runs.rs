//! The fast path must do just what the general path does.

use nbgw_engine::*;
use nbgw_testkit::hex;

use crate::rig::*;

const PORTS: [u16; 4] = [10_002, 10_004, 10_006, 10_008];

/// With the frames that the fast and the general path have taken.
type Outcome = (Vec<Sent>, Vec<BearerStats>, Vec<(DropReason, u64)>, [u64; 2]);

/// Two calls to timeslots and one from Nb to Nb, through all that can end a run. A set R bit means
/// nothing to the general path, but no run predicts it. Nothing drifts: a run slips a little later.
fn story(seed: u64, r_bit: u8) -> Outcome {
    let (mut random, mut rig) = (fastrand::Rng::with_seed(seed), Rig::new());
    rig.open_circuit(
        0,
        CircuitSpec { packet_ms: [5, 1, 8][seed as usize % 3], jitter: ms(200), ..e1(0) },
    );
    let spec = |port| BearerSpec { codec: Codec::Pcma, ..nb(port, InitDirection::In) };
    let (ids, mut fars): (Vec<_>, Vec<_>) =
        PORTS.iter().map(|port| rig.open_nb(*port, spec(*port))).unzip();
    let channels = [1, 2].map(|timeslot| rig.open_channel(0, timeslot, Codec::Pcma));
    for (a, b) in [(ids[0], channels[0]), (ids[1], channels[1]), (ids[2], ids[3])] {
        rig.join(a, b);
    }
    let full_headers = seed % 2 == 1;
    PORTS.iter().for_each(|port| rig.multiplex(*port, true, !full_headers));

    let mut last = Vec::new();
    for frame in 0..1500 {
        let mut multiplex = Vec::new();
        for (far, id) in fars.iter_mut().zip(&ids) {
            let packet = far.data(&media(random.u64(..), 40));
            let mut entry = far.entry(&packet, if frame < 2 || full_headers { 12 } else { 3 });
            let at = random.usize(2..entry.len());
            match random.u16(..400) {
                0..3 => continue,
                3..9 if at != 2 => entry[at] ^= 1 << random.u8(..7),
                9 => rig.feed(far.port, &far.packet(&hex(INIT_320), 0)),
                10 => rig.modify(far.port, spec(far.port)),
                11 => rig.multiplex(far.port, true, (random.u8(..4) > 0) != full_headers),
                12 => _ = rig.open_channel(0, 2, [Codec::Pcma, Codec::Pcmu][random.usize(..2)]),
                13 if far.port == PORTS[0] => {
                    let sink = channels[random.usize(..2)];
                    rig.order(|directory| directory.connect(*id, &[sink]));
                }
                14 => {
                    // A pause, not a loss.
                    far.sequence = far.sequence.wrapping_sub(1);
                    continue;
                }
                _ => {}
            }
            entry[3] |= r_bit;
            multiplex.extend(entry);
        }
        match random.u8(..100) {
            0 => rig.feed(MUX_PORT, &last),
            1 => rig.feed_from((LOCAL, FAR_MUX_PORT).into(), MUX_PORT, &multiplex),
            _ => {}
        }
        rig.feed(MUX_PORT, &multiplex);
        last = multiplex;
        rig.run(Nanos::from_micros(if frame % 2 == 0 { 3000 } else { 7000 }));
    }
    let stats = PORTS.map(|port| rig.stats(port)).to_vec();
    let counters = rig.directory.counters(WorkerId(0));
    let paths = [&counters.fast_path_frames, &counters.general_path_frames].map(Counter64::get);
    (rig.out.sent.clone(), stats, rig.drops(), paths)
}

#[test]
fn runs_change_no_octet_no_figure_and_no_drop() {
    for seed in 0..24 {
        let (runs, general) = (story(seed, 0), story(seed, 0x80));
        assert_eq!((&runs.1, &runs.2), (&general.1, &general.2), "seed {seed}");
        let ([fast, slow], [fast_anyway, all]) = (runs.3, general.3);
        assert_eq!(fast + slow, fast_anyway + all, "seed {seed}");
        assert!(
            fast > fast_anyway + 50 && all > 5000,
            "seed {seed}: {:?}, {:?}",
            runs.3,
            general.3
        );
        assert_eq!(runs.0.len(), general.0.len(), "seed {seed}");
        for (runs, general) in runs.0.iter().zip(&general.0) {
            assert_eq!(runs, general, "seed {seed}");
        }
    }
}

#[test]
fn a_timeslot_is_multiplexed_as_it_would_have_been_sent_alone() {
    multiplex_beside_alone(Selection::Compressed);
    multiplex_beside_alone(Selection::Multiplexed);
}

fn multiplex_beside_alone(selection: Selection) {
    let mut rig = Rig::new();
    rig.open_circuit(0, e1(0));
    let mut fars = Vec::new();
    for (timeslot, port) in [(1, PORTS[0]), (2, PORTS[1])] {
        let (bearer, far) = rig.open_nb(port, nb(port, InitDirection::In));
        let channel = rig.open_channel(0, timeslot, Codec::Clearmode);
        rig.join(bearer, channel);
        fars.push(far);
    }
    rig.multiplex(PORTS[0], true, selection == Selection::Compressed);
    for number in 0..1000 {
        rig.feed(20_000, &e1_packet(number, |_| media(number.into(), 40)));
        if number % 300 == 299 {
            fars.iter_mut().for_each(|far| rig.feed(far.port, &far.packet(&hex(INIT_320), 0)));
        }
        rig.run(ms(5));
    }
    rig.run(ms(1));
    let (multiplexed, alone) = (entries(&rig.take(MUX_PORT)), rig.take(PORTS[1]));
    assert!(rig.directory.counters(WorkerId(0)).fast_path_frames.get() > 900);
    assert!(alone.len() > 1000 && multiplexed.len() == alone.len());
    for ((compressed, _, pdu), sent) in multiplexed.iter().zip(&alone) {
        assert_eq!(pdu[..], fars[0].entry(&sent.octets, if *compressed { 3 } else { 12 })[5..]);
    }
    assert_eq!(
        rig.stats(PORTS[0]),
        BearerStats { selection, remote_ssrc: Some(fars[0].ssrc), ..rig.stats(PORTS[1]) }
    );
}

#[test]
fn a_drifting_multiplex_slips_before_any_frame_is_late() {
    for period in [5_005_000, 4_995_000] {
        let mut rig = Rig::new();
        rig.open_circuit(0, e1(0));
        let (bearer, mut far) = rig.open_nb(PORTS[0], nb(PORTS[0], InitDirection::In));
        let channel = rig.open_channel(0, 1, Codec::Clearmode);
        rig.join(bearer, channel);
        for _ in 0..12_000 {
            let packet = far.data(&[1; 40]);
            rig.feed(MUX_PORT, &far.entry(&packet, 3));
            rig.run(Nanos(period));
            rig.out.sent.clear();
        }
        assert!((1..=13).contains(&rig.directory.counters(WorkerId(0)).slips.get()));
        assert_eq!(rig.drops(), []);
    }
}

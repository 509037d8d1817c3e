//! An Iu bearer's rate adaptor, seen from its RNC and from a CLEARMODE peer that stands for the line.

use nbgw_engine::*;
use nbgw_testkit::hex;
use nbgw_wire::csd::v110::Side;
use nbgw_wire::csd::{Framing, RlpRate, Service, UserRate, i460};
use nbgw_wire::up;

use crate::rig::*;

const IU: u16 = 10_000;
const LINE: u16 = 10_002;

/// Version 2, PDU type 1. RFCIs 1, 2 and 3 have 576 bits, and the IPTIs 4, 1 and 2.
const INIT_576: &str = "12 410240 420240 c30240 4120 0002 10";

struct Call {
    rig: Rig,
    rnc: Far,
    line: Far,
}

fn iu(service: Service, framing: Framing, jitter: Option<Nanos>) -> BearerSpec {
    let adaption =
        Adaption { framing, codes: Default::default(), jitter: ms(20), blocks_per_tick: 1 };
    let up = matches!(service, Service::NonTransparent(_)).then(|| UpSpec::new(InitDirection::In));
    let data = Some(DataSpec { service, three_channels: false, adaption: Some(adaption) });
    BearerSpec { up, data, jitter, ..rtp(IU, Codec::Sdus) }
}

fn rlp(rate: u32) -> Service {
    Service::NonTransparent(RlpRate::new(rate).unwrap())
}

fn transparent(rate: u32) -> Service {
    Service::Transparent(UserRate::new(rate).unwrap())
}

impl Call {
    fn new(service: Service, framing: Framing) -> Self {
        let mut rig = Rig::new();
        let ends = [(IU, iu(service, framing, None)), (LINE, rtp(LINE, Codec::Clearmode))];
        let [iu, line] = ends.map(|(port, spec)| rig.open(port, spec));
        rig.join(iu, line);
        let mut call = Self { rig, rnc: Far::new(IU, 8), line: Far::new(LINE, 8) };
        if let Service::NonTransparent(rate) = service {
            let bits = format!("{:04x}", 8 * rate.sdu.octets());
            call.control([0xe0, 0x10], &INIT_576.replace("0240", &bits));
            assert_eq!(call.heard(), [hex("e410f400")]);
        }
        call
    }

    fn control(&mut self, header: [u8; 2], payload: &str) {
        self.rig.feed(IU, &self.rnc.packet(&control_pdu(header, payload), 0));
    }

    fn send_rlp(&mut self, rfci: u8, sdu: &[u8]) {
        let header = [0x10, rfci, up::header_crc([0x10, rfci]) << 2];
        self.rig.feed(IU, &self.rnc.packet(&[&header, sdu].concat(), 160));
    }

    /// The line's next `blocks` of 5 ms.
    fn line_carries(&mut self, blocks: u64) -> Vec<u8> {
        self.rig.run(ms(5 * blocks) - Nanos(1));
        self.rig.now = self.rig.now + Nanos(1);
        let packets = self.rig.take(LINE);
        assert_eq!(packets.len() as u64, blocks);
        packets.iter().flat_map(|sent| sent.payload().to_vec()).collect()
    }

    /// Feeds the line, and returns what it carried in return.
    fn feed_line(&mut self, octets: &[u8]) -> Vec<u8> {
        let exchange = |block| {
            self.rig.feed(LINE, &self.line.plain(block));
            self.line_carries(1)
        };
        octets.chunks(40).flat_map(exchange).collect()
    }

    fn heard(&mut self) -> Vec<Vec<u8>> {
        self.rig.take(IU).iter().map(|sent| sent.payload().to_vec()).collect()
    }
}

/// An A-TRAU frame with this third octet, bit by bit, whose data needs no substitution.
fn frame(third: u8, data: &[u8]) -> Vec<u8> {
    let data: String = data.iter().chain(&[0xff; 36]).map(|octet| format!("{octet:08b}")).collect();
    let groups: String = (0..8).map(|field| format!("1{}", &data[36 * field..][..36])).collect();
    let octets = (0..37).map(|at| u8::from_str_radix(&groups[8 * at..][..8], 2).unwrap());
    [0, 0, third].into_iter().chain(octets).collect()
}

/// Data with no eight zeros in a row, and no octet of fill.
fn dense(seed: u64, octets: usize) -> Vec<u8> {
    media(seed, octets).iter().map(|octet| octet | 0x11).collect()
}

#[test]
fn transparent_a_trau_prime_sets_m2_until_the_first_sdu() {
    // The third octet is 1, C1 to C4, C5, M1 and M2.
    for (rate, third, share) in [(28_800, 0b1100_0100, 36), (33_600, 0b1101_0100, 42)] {
        let mut call = Call::new(transparent(rate), Framing::AtrauPrime);
        let sdu = dense(1, 2 * share);
        call.rig.feed(IU, &call.rnc.packet(&sdu, 320));
        let start_up = [frame(third | 1, &[]), frame(third | 3, &[])].concat();
        assert_eq!(call.line_carries(4), start_up.repeat(2));
        let pair =
            |data: &[u8]| [frame(third, &data[..36]), frame(third | 2, &data[36..])].concat();
        let expected = [pair(&sdu[..share]), pair(&sdu[share..]), pair(&[0xff; 36])].concat();
        assert_eq!(call.line_carries(6), expected);

        call.feed_line(&start_up.repeat(3));
        assert_eq!(call.heard(), [[]; 0]);
        call.feed_line(&expected);
        assert_eq!(call.heard(), [sdu]);
        assert_eq!(call.rig.drops(), []);
    }
}

#[test]
fn fifty_six_and_thirty_two_kbits_set_the_bits_that_they_do_not_use() {
    let mut call = Call::new(transparent(56_000), Framing::Plain);
    call.rig.feed(IU, &call.rnc.packet(&[0xaa; 80], 160));
    assert_eq!(trimmed(&call.feed_line(&[0x54; 320]), 0xff), [0xab; 80]);
    assert_eq!(call.heard(), [[0x55; 80]; 4]);

    let mut call = Call::new(transparent(32_000), Framing::I460);
    call.rig.feed(IU, &call.rnc.packet(&[0xab; 80], 320));
    assert_eq!(trimmed(&call.feed_line(&[0xc1, 0xd2].repeat(160)), 0xff), [0xaf, 0xbf].repeat(80));
    assert_eq!(call.heard(), [[0xcd; 80]; 2]);
}

#[test]
fn a_lost_or_malformed_sdu_becomes_fill_in_its_place_and_a_reordered_one_does_not() {
    let mut call = Call::new(transparent(64_000), Framing::Plain);
    let mut sdus: Vec<_> = (0..30).map(|n| dense(n, 80)).collect();
    let mut packets: Vec<_> = sdus.iter().map(|sdu| Some(call.rnc.packet(sdu, 160))).collect();
    packets.swap(3, 4);
    packets[20].as_mut().unwrap().pop();
    for lost in [7, 10, 11, 12, 13, 14, 20] {
        packets[lost].take_if(|_| lost != 20);
        sdus[lost].fill(0xff);
    }
    let mut line = Vec::new();
    for packet in packets.iter().chain(&[None, None, None]) {
        packet.iter().for_each(|packet| call.rig.feed(IU, packet));
        line.extend(call.line_carries(2));
    }
    assert_eq!(trimmed(&line, 0xff), sdus.concat());
    assert_eq!(call.rig.drops(), [(DropReason::DataMalformed, 1)]);
}

/// Sends 64 kbit/s SDUs after these gaps in microseconds, and counts those that the line lacks.
fn missing_after(gaps: impl Iterator<Item = u64>) -> (usize, u32) {
    let mut call = Call::new(transparent(64_000), Framing::Plain);
    let mut sent = 0;
    for gap in gaps {
        call.rig.run(Nanos::from_micros(gap));
        call.rig.feed(IU, &call.rnc.packet(&[0; 80], 160));
        sent += 1;
    }
    call.rig.run(ms(400));
    let blocks = call.rig.take(LINE).iter().filter(|sent| sent.payload()[0] == 0).count();
    (sent - blocks / 2, call.rig.stats(IU).slips)
}

#[test]
fn an_rnc_off_the_clock_slips_and_a_step_in_delay_is_followed_at_once() {
    let steady = |count| std::iter::repeat_n(10_000, count);
    // 0.2% of 50 s is ten SDUs.
    assert!(matches!(missing_after(std::iter::repeat_n(10_020, 5000)), (0, 4..=10)));
    let (missing, slips) = missing_after(std::iter::repeat_n(9980, 5000));
    assert!((1..=11).contains(&missing) && slips > 0, "{missing} {slips}");
    assert_eq!(missing_after(steady(50).chain([90_000]).chain(steady(50))), (3, 1));
    // A stall holds six back, and the playout delay covers the last of them.
    let stall = [70_000, 0, 0, 0, 0, 0, 0];
    assert_eq!(missing_after(steady(50).chain(stall).chain(steady(50))), (5, 0));
}

#[test]
fn a_malformed_frame_is_counted_and_replaced_and_sync_comes_back() {
    let mut call = Call::new(transparent(28_800), Framing::AtrauPrime);
    let mut data = dense(2, 12 * 36);
    let mut line: Vec<u8> =
        data.chunks(36).flat_map(|data| [frame(0xc4, data), frame(0xc6, &[])].concat()).collect();
    // A bit of sync, a Z bit with no ZSP after it, the wrong rate, and then six frames of idle.
    line[80] = 1;
    line[2 * 80 + 3] = 0x11;
    line[3 * 80 + 2] = 0xd4;
    line[6 * 80..9 * 80].fill(IDLE);
    assert_eq!(call.rig.stats(IU).in_sync, Some(false));
    for (piece, in_sync) in [(0..480, true), (480..720, false), (720..960, true)] {
        call.feed_line(&line[piece]);
        assert_eq!(call.rig.stats(IU).in_sync, Some(in_sync));
    }
    data[36..4 * 36].fill(0xff);
    data[6 * 36..9 * 36].fill(0xff);
    assert_eq!(call.heard().concat(), data);
    assert_eq!(call.rig.drops(), [(DropReason::DataMalformed, 6), (DropReason::DataNoSync, 3)]);
}

#[test]
fn non_transparent_frames_carry_both_rates_and_dtx_fill() {
    let mut call = Call::new(rlp(57_600), Framing::AtrauPrime);
    assert_eq!(call.line_carries(2), [frame(0b1101_1101, &[]), frame(0b1101_1111, &[])].concat());
    // The RNC sends at 28.8 kbit/s, and takes no more than 14.4.
    let sdu = dense(3, 72);
    call.control([0xe1, 0x11], "04 30");
    call.send_rlp(3, &sdu);
    let (first, second) = (0b1100_0100, 0b1011_1110);
    let data = [frame(first, &sdu[..36]), frame(second, &sdu[36..])].concat();
    let fill = [frame(first | 1, &[]), frame(second | 1, &[])].concat();
    assert_eq!(call.line_carries(4), [&data[..], &fill].concat());
    assert_eq!(call.heard()[0][..2], [0xe5, 0x11]);

    // The same from the far end: its SDU goes at the rate allowed, and its limit is Rate Control.
    call.feed_line(&[&data[..], &fill, &fill].concat());
    let [pdu, request] = &call.heard()[..] else { panic!() };
    assert_eq!((pdu[0] >> 4, pdu[1], &pdu[3..]), (1, 1, &sdu[..]));
    assert_eq!(*request, control_pdu([0xe0, 0x11], "04 30"));
    call.control([0xe2, 0x11], "04 00");
    call.feed_line(&data);
    assert_eq!(call.heard()[1][1], 3, "the RFCI of 28.8 kbit/s");
    assert_eq!(call.rig.drops(), []);
}

#[test]
fn rlp_frames_beyond_the_queue_are_counted() {
    let mut call = Call::new(rlp(57_600), Framing::AtrauPrime);
    (0..20).for_each(|n| call.send_rlp(2, &dense(n, 72)));
    let line = call.line_carries(40);
    assert_eq!(line.chunks(80).filter(|pair| pair[2] & 1 == 0).count(), 16);
    assert_eq!(call.rig.drops(), [(DropReason::DataOverflow, 4)]);
}

#[test]
fn a_table_without_the_sdu_size_is_refused() {
    let mut call = Call::new(rlp(57_600), Framing::AtrauPrime);
    call.control([0xe1, 0x10], "02 c00140 0002 00");
    assert_eq!(call.heard()[0][0] & 0xfc, 0xe8);
}

fn substream(line: &[u8], position: u32) -> Vec<u8> {
    let mut stream = vec![0; line.len() / 4];
    i460::extract::<2>(line, 2 * position, &mut stream);
    stream
}

#[test]
fn a_sub_stream_carries_an_rlp_frame_in_two_a_trau_or_four_v110_frames() {
    let mut call = Call::new(rlp(14_400), Framing::Atrau);
    let sdu = dense(4, 72);
    call.send_rlp(1, &sdu);
    let line = call.line_carries(16);
    assert!(line.iter().all(|octet| octet & 0x3f == 0x3f));
    let frames =
        [frame(0xb8, &sdu[..36]), frame(0xba, &sdu[36..]), frame(0xb9, &[]), frame(0xbb, &[])];
    assert_eq!(substream(&line, 0), frames.concat());

    let mut call = Call::new(rlp(12_000), Framing::V110);
    call.send_rlp(1, &[0; 60]);
    let line = call.line_carries(9);
    let quarters = (0..4).map(|quarter| hex(&format!("00 80808080 {:x}0 80808080", 8 + quarter)));
    let frames = [quarters.flatten().collect::<Vec<_>>().repeat(2), hex("00 ffffffff ff ffffffff")];
    assert_eq!(substream(&line, 0), frames.concat());

    // One RLP frame alone goes with fill, once no second can come.
    call.feed_line(&[&line[..160], &line[320..].repeat(10)].concat());
    assert_eq!(call.heard()[0][3..], [[0; 30], [0xff; 30]].concat());
    assert_eq!(call.rig.drops(), []);
}

#[test]
fn a_sub_streams_rlp_frame_with_either_half_idle_is_counted_once() {
    let sdu = dense(4, 72);
    let (first, second) = (frame(0xb8, &sdu[..36]), frame(0xba, &sdu[36..]));
    let idle = [frame(0xb9, &[]), frame(0xbb, &[])];
    for pair in [[first.clone(), idle[1].clone()], [idle[0].clone(), second.clone()]] {
        let mut call = Call::new(rlp(14_400), Framing::Atrau);
        let whole = [first.clone(), second.clone()];
        let stream = [&idle, &idle, &pair, &whole, &idle].map(|pair| pair.concat()).concat();
        let spread = |octet: &u8| [0, 2, 4, 6].map(|shift| octet << shift | 0x3f);
        call.feed_line(&stream.iter().flat_map(spread).collect::<Vec<_>>());
        let is_sdu = |pdu: &&Vec<u8>| pdu[3..] == sdu;
        assert_eq!(call.heard().iter().filter(is_sdu).count(), 1);
        assert_eq!(call.rig.drops(), [(DropReason::DataMalformed, 1)]);
    }
}

#[test]
fn a_downgrade_may_free_any_position_and_becomes_rate_control() {
    let mut call = Call::new(rlp(57_600), Framing::Atrau);
    let idle = call.line_carries(16).split_off(320);
    let without = |mask: u8| idle.iter().map(|octet| octet | mask).collect::<Vec<_>>();
    for (freed, barred, positions) in
        [(0xcc, "04 20", vec![1, 3]), (0x00, "04 00", vec![0, 1, 2, 3])]
    {
        call.feed_line(&without(freed).repeat(8));
        assert_eq!(call.heard().last().unwrap()[4..], hex(barred));
        (0..8).for_each(|_| call.send_rlp(2, &[0x11; 72]));
        let line = call.feed_line(&without(freed).repeat(5));
        let has_data = |position: &u32| substream(&line, *position).contains(&0x11);
        assert_eq!((0..4).filter(has_data).collect::<Vec<_>>(), positions);
    }
}

#[test]
fn the_stream_is_unbroken_whether_a_timeslot_or_the_timer_paces_it() {
    for packet_ms in 1..=8 {
        let mut rig = Rig::new();
        rig.open_circuit(0, CircuitSpec { packet_ms, jitter: ms(20), ..e1(0) });
        let mut spec = iu(transparent(64_000), Framing::Plain, None);
        spec.data.as_mut().unwrap().adaption.as_mut().unwrap().blocks_per_tick = 2;
        let (bearer, timeslot) = (rig.open(IU, spec), rig.open_channel(0, 7, Codec::Clearmode));
        rig.join(bearer, timeslot);
        let (mut rnc, data) = (Far::new(IU, 8), dense(5, 80 * 300));
        for (n, sdu) in data.chunks(80).enumerate() {
            rig.feed(IU, &rnc.packet(sdu, 160));
            rig.run(ms(10));
            match n {
                100 => rig.order(|directory| directory.connect(timeslot, &[])),
                200 => rig.order(|directory| directory.connect(timeslot, &[bearer])),
                _ => {}
            }
        }
        rig.run(ms(100));
        let line = timeslot_of(&rig.take(20_000), 7);
        assert!(trimmed(trimmed(&line, IDLE), 0xff) == data, "{packet_ms} ms");
        assert_eq!(rig.drops(), []);
    }
}

#[test]
fn noise_on_both_sides_never_stops_the_stream() {
    let mut random = fastrand::Rng::with_seed(6);
    for (service, framing) in [
        (transparent(33_600), Framing::AtrauPrime),
        (rlp(57_600), Framing::AtrauPrime),
        (rlp(36_000), Framing::AtrauDoublePrime),
        (rlp(43_200), Framing::Atrau),
        (rlp(48_000), Framing::V110),
        (rlp(24_000), Framing::V110Narrow),
        (Service::V110(Side::Ue), Framing::V110),
        (Service::V110(Side::Isdn), Framing::V110Narrow),
    ] {
        let mut call = Call::new(service, framing);
        let mut block = call.line_carries(1);
        for round in 0..4000 {
            // Its own stream with errors in it gets further into the deframer than noise does.
            (0..random.usize(..3)).for_each(|_| block[random.usize(..40)] ^= random.u8(..));
            block.rotate_left(random.usize(..800).saturating_sub(760));
            block = call.feed_line(&block);
            let length = if random.bool() { service.sdu_octets() } else { random.usize(..100) };
            call.rnc.sequence = call
                .rnc
                .sequence
                .wrapping_add(random.u16(..) >> random.u8(5..16).max(random.u8(12..16)));
            match service {
                Service::Transparent(_) | Service::V110(_) => {
                    call.rig.feed(IU, &call.rnc.packet(&media(round, length), random.u32(..)))
                }
                Service::NonTransparent(_) => call.send_rlp(random.u8(..5), &media(round, length)),
            }
            if round == 2000 {
                call.rig.modify(IU, iu(service, framing, Some(ms(20))));
            }
            call.rig.take(IU);
        }
        assert!(call.rig.stats(IU).packets_sent > 10, "{framing:?}");
    }
}

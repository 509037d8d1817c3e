//! Memory grows with streams, and not with packets.

use std::net::SocketAddr;

use nbgw_inspect::Detail;
use nbgw_inspect::capture::Capture;
use nbgw_wire::udp::Datagram;

/// The most that is allocated at once for a capture of raw IP. Each packet has its source's number
/// and its RTP sequence number.
fn peak(packets: impl Iterator<Item = (u32, u16)>, streams: usize) -> u64 {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat();
    for (millis, (source, sequence)) in (0..).zip(packets) {
        let (source, destination) =
            ((source.to_be_bytes(), 4000).into(), SocketAddr::from(([192, 0, 2, 2], 4000)));
        let payload = &[&[0x80, 8], &sequence.to_be_bytes()[..], &[0; 12]].concat();
        let mut packet = [0; 44];
        Datagram { source, destination, dscp: Default::default(), payload }
            .emit_packet(&mut packet)
            .unwrap();
        file.extend([millis / 1000, millis % 1000 * 1000, 44, 44].map(u32::to_le_bytes).concat());
        file.extend(packet);
    }
    let mut capture = Capture::from_octets("made", file);
    let inspect = || {
        let report = nbgw_inspect::inspect(&mut capture, Detail::Timelines, &mut []).unwrap();
        assert_eq!(report.streams.len(), streams);
    };
    allocation_counter::measure(inspect).bytes_max
}

#[test]
fn longer_streams_take_no_more() {
    let of =
        |rounds: u16| peak((0..rounds).flat_map(|round| (0..50).map(move |it| (it, round))), 50);
    let (short, long) = (of(200), of(2000));
    assert!(long <= short + short / 20 && long < 1 << 20, "{short} {long}");
}

#[test]
fn flows_that_are_not_media_are_forgotten_and_a_stream_among_them_is_found() {
    let packet = |it: u32| if it.is_multiple_of(50) { (0, (it / 50) as u16) } else { (it, 0) };
    let (short, long) = (peak((0..100_000).map(packet), 1), peak((0..300_000).map(packet), 1));
    assert!(long <= short + short / 2, "{short} {long}");
}

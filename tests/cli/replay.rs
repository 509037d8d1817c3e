use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use etherparse::{SlicedPacket, TransportSlice};
use nbgw_testkit::tshark::{self, Captured};
use nbgw_testkit::{corpus, have_program, hex};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapReader, PcapWriter};

use crate::process::{Site, repository_file, rtp};

const EPOCH: Duration = Duration::from_secs(1_700_000_000);

pub(crate) fn at(millis: u64, from: &str, to: &str, payload: Vec<u8>) -> Captured {
    let (from, to) = (from.parse().unwrap(), to.parse().unwrap());
    Captured { at: EPOCH + Duration::from_millis(millis), from, to, payload }
}

/// Replays `input` to `out.pcap`, and gives the summary.
pub(crate) fn replay(site: &Site, config: &str, input: &Path) -> Result<String, String> {
    fs::write(site.path("replay.toml"), config).unwrap();
    site.nbgw(&["replay", "--config", "replay.toml", input.to_str().unwrap(), "out.pcap"])
}

pub(crate) fn frames(path: &Path) -> Vec<(Duration, Vec<u8>)> {
    let mut reader = PcapReader::new(fs::File::open(path).unwrap()).unwrap();
    let next =
        || reader.next_packet().map(Result::unwrap).map(|p| (p.timestamp, p.data.into_owned()));
    std::iter::from_fn(next).collect()
}

/// The UDP payloads in an Ethernet capture that go from the port `from`.
pub(crate) fn payloads(path: &Path, from: u16) -> Vec<Vec<u8>> {
    let payload =
        |(_, frame): (_, Vec<u8>)| match SlicedPacket::from_ethernet(&frame).ok()?.transport? {
            TransportSlice::Udp(udp) if udp.source_port() == from => Some(udp.payload().to_vec()),
            _ => None,
        };
    frames(path).into_iter().filter_map(payload).collect()
}

/// Both far ends of examples/trunk.toml. The Nb peer initialises, offers `flags` and sends 0xd5;
/// the circuit counts upwards in timeslot 1.
fn trunk_peers(flags: &str) -> Vec<Captured> {
    let nb = |millis, packet| at(millis, "127.0.0.2:20000", "127.0.0.1:16384", packet);
    let offer = hex(&format!("80c90001 11223344 81cc0003 11223344 33475050 {flags}0005dc"));
    let mut packets = vec![
        nb(0, rtp(97, 0, 0, &hex("e0100cf3 02c00140 000200"))),
        at(1, "127.0.0.2:20001", "127.0.0.1:16385", offer),
    ];
    for number in 1..=40u16 {
        let pdu = [hex("0000008d"), vec![0xd5; 40]].concat();
        packets.push(nb(5 * u64::from(number), rtp(97, number, 80 * u32::from(number), &pdu)));
        let frames =
            (0..40).flat_map(|frame| [&[(number * 40 + frame) as u8][..], &[0; 30]].concat());
        let packet = [0, 0].into_iter().chain(number.to_be_bytes()).chain(frames).collect();
        packets.push(at(5 * u64::from(number), "127.0.0.2:50000", "127.0.0.1:50000", packet));
    }
    packets
}

fn trunk_config() -> String {
    repository_file("examples/trunk.toml")
        .replace("jitter_ms = 10", "jitter_ms = 10\nidle_pattern = 0x7e")
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle)
}

#[test]
fn tshark_reads_a_replayed_trunk_from_end_to_end() {
    if !tshark::available() {
        return;
    }
    let site = Site::new();
    let (input, output) = (site.path("in.pcap"), site.path("out.pcap"));
    tshark::write_pcap(&input, &trunk_peers("80"));
    let summary = replay(&site, &trunk_config(), &input).unwrap();
    assert!(summary.starts_with("packets read: 82, for the gateway: 82,"), "{summary}");
    let options = "-d udp.port==3000,nb_rtpmux -d udp.port==20000,rtp -d udp.port==20001,rtcp \
        -d udp.port==50000,pwcesopsn -d rtp.pt==97,iuup -o ip.check_checksum:true -o udp.check_checksum:true";
    let fields = "udp.dstport udp.checksum.status ip.dsfield.dscp _ws.expert rtcp.app.mux.selection \
        nb_rtpmux.dstport nb_rtpmux.srcport iuup.pdu_type iuup.ack iuup.payload_data pwcesopsn.payload";
    let [options, fields] =
        [options, fields].map(|text| text.split_whitespace().collect::<Vec<_>>());
    let rows = tshark::fields_of_file(&output, &options, &fields);
    let to = |port: &'static str| rows.iter().filter(move |row| row[0] == port);

    // tshark would note a bad CRC as expert information.
    assert!(rows.iter().all(|row| row[1..3] == ["1", "46"]), "{rows:?}");
    assert!(
        to("3000").chain(to("20000")).chain(to("20001")).all(|row| row[3].is_empty()),
        "{rows:?}"
    );
    assert_eq!(to("20001").map(|row| &row[4]).collect::<Vec<_>>(), ["0", "1"]);
    assert_eq!(to("20000").next().unwrap()[7..9], ["14", "1"], "the Initialisation's ACK");
    assert!(to("3000").all(|row| row[5..8] == ["20000", "16384", "0"]));
    let to_nb: Vec<u8> = to("3000").flat_map(|row| hex(&row[9])).collect();
    assert!(contains(&to_nb, &(40..1640).map(|count| count as u8).collect::<Vec<_>>()));
    let timeslot: Vec<u8> = to("50000").flat_map(|row| hex(&row[10])).step_by(31).collect();
    assert!(contains(&timeslot, &[&[0x7e][..], &[0xd5; 1600], &[0x7e]].concat()));

    let times: Vec<_> =
        frames(&output).iter().map(|(time, _)| (*time - EPOCH).as_millis()).collect();
    assert!(times.is_sorted() && times[0] == 0 && (1195..=1200).contains(times.last().unwrap()));
}

#[test]
fn tshark_reads_compressed_headers_in_a_replay() {
    if !tshark::available() {
        return;
    }
    let site = Site::new();
    tshark::write_pcap(&site.path("in.pcap"), &trunk_peers("c0"));
    replay(&site, &trunk_config(), &site.path("in.pcap")).unwrap();
    let options = ["-d", "udp.port==3000,nb_rtpmux", "-Y", "nb_rtpmux.compressed == 1"];
    let fields =
        ["nb_rtpmux.length", "nb_rtpmux.cmp_rtp.sequence_no", "nb_rtpmux.cmp_rtp.timestamp"];
    let rows = tshark::fields_of_file(&site.path("out.pcap"), &options, &fields);
    let rows: Vec<Vec<u16>> =
        rows.iter().map(|row| row.iter().map(|n| n.parse().unwrap()).collect()).collect();
    assert!(rows.len() > 200);
    for pair in rows.windows(2) {
        assert_eq!(pair[1], [47, (pair[0][1] + 1) % 256, pair[0][2].wrapping_add(80)]);
    }
}

fn write_frames(
    path: &Path,
    datalink: DataLink,
    frames: impl Iterator<Item = (Duration, Vec<u8>)>,
) {
    let header = PcapHeader { datalink, ..Default::default() };
    let mut writer = PcapWriter::with_header(fs::File::create(path).unwrap(), header).unwrap();
    for (time, frame) in frames {
        writer.write_packet(&PcapPacket::new(time, frame.len() as u32, &frame)).unwrap();
    }
}

/// An IPv4 packet in two fragments, the later first, and with their checksums left wrong.
fn fragments(packet: &[u8]) -> [Vec<u8>; 2] {
    let fragment = |flags_and_offset: u16, data: &[u8]| {
        let (length, field) =
            ((20 + data.len() as u16).to_be_bytes(), flags_and_offset.to_be_bytes());
        [&packet[..2], &length, &packet[4..6], &field, &packet[8..20], data].concat()
    };
    [fragment(2, &packet[36..]), fragment(0x2000, &packet[20..36])]
}

#[test]
fn every_form_of_one_capture_gives_the_same_output() {
    let site = Site::new();
    let (plain, other) = (site.path("in.pcap"), site.path("other"));
    tshark::write_pcap(&plain, &trunk_peers("c0"));
    let output = |input: &Path| {
        replay(&site, &trunk_config(), input).unwrap();
        fs::read(site.path("out.pcap")).unwrap()
    };
    let expected = output(&plain);
    let packets = || frames(&plain).into_iter().map(|(time, frame)| (time, frame[14..].to_vec()));
    for (link, header) in [
        (DataLink::ETHERNET, "020000000001 020000000002 8100 0064 0800"),
        (DataLink::ETHERNET, "020000000001 020000000002 88a8 0001 8100 0064 0800"),
        (DataLink::LINUX_SLL, "0000 0304 0006 0000000000000000 0800"),
        (DataLink::LINUX_SLL2, "0800 0000 00000001 0304 00 06 0000000000000000"),
        (DataLink::RAW, ""),
        (DataLink::IPV4, ""),
        (DataLink::NULL, "02000000"),
    ] {
        write_frames(&other, link, packets().map(|(time, ip)| (time, [hex(header), ip].concat())));
        assert!(output(&other) == expected, "{link:?} {header}");
    }
    write_frames(
        &other,
        DataLink::RAW,
        packets().flat_map(|(time, ip)| fragments(&ip).map(|f| (time, f))),
    );
    assert!(output(&other) == expected, "fragments");
    if have_program("editcap", "tshark") {
        let mut source = plain.clone();
        // The second pcapng is made from nanoseconds, and says so.
        for (step, format) in ["pcapng", "nsecpcap", "pcapng"].into_iter().enumerate() {
            let target = site.path(&format!("form{step}"));
            let editcap =
                Command::new("editcap").args(["-F", format]).args([&source, &target]).status();
            assert!(editcap.unwrap().success() && output(&target) == expected, "{format}");
            source = target;
        }
    }
}

#[test]
fn ipv6_is_replayed_too() {
    let site = Site::new();
    let config = "[[network]]\nname = 'v6'\naddress = '::1'\n[[call]]\nterminations = [\
        { type = 'rtp', codec = 'PCMA', remote = '[::2]:4000', direction = 'loopback' }]";
    let packet = at(0, "[::2]:4000", "[::1]:16384", rtp(8, 1, 0, &[7; 160]));
    tshark::write_pcap(&site.path("in.pcap"), &[packet]);
    replay(&site, config, &site.path("in.pcap")).unwrap();
    assert_eq!(payloads(&site.path("out.pcap"), 16384)[0][12..], [7; 160]);
}

#[test]
fn a_bad_capture_is_explained() {
    let site = Site::new();
    let (input, config) = (site.path("in.pcap"), trunk_config());
    let mut packets = trunk_peers("80");
    tshark::write_pcap(&input, &packets);
    let whole = fs::read(&input).unwrap();
    let says = |octets: &[u8]| {
        fs::write(&input, octets).unwrap();
        replay(&site, &config, &input)
    };
    assert!(says(&whole[..whole.len() - 9]).unwrap().contains("ends in the middle of a packet"));
    assert!(says(&whole[..24]).unwrap_err().contains("has no packets"));
    assert!(says(b"not a capture at all, but long enough").unwrap_err().contains("neither pcap"));
    assert!(says(b"").unwrap_err().contains("neither pcap"));

    write_frames(&input, DataLink::IEEE802_11, [(EPOCH, vec![0; 60])].into_iter());
    assert!(replay(&site, &config, &input).unwrap_err().contains("packet 1: its link type"));
    packets[81].at += Duration::from_secs(86_400);
    tshark::write_pcap(&input, &packets);
    assert!(replay(&site, &config, &input).unwrap_err().contains("packet 82: it comes 86400 s"));
    let elsewhere: SocketAddr = "127.0.0.9:16384".parse().unwrap();
    tshark::write_pcap(&input, &[Captured { to: elsewhere, ..packets[0].clone() }]);
    assert!(replay(&site, &config, &input).unwrap().contains("none was UDP to a network"));

    let before = fs::read(&input).unwrap();
    let onto_itself = site.nbgw(&["replay", "--config", "replay.toml", "in.pcap", "./in.pcap"]);
    assert!(
        onto_itself.unwrap_err().contains("is an input too") && fs::read(&input).unwrap() == before
    );
}

#[test]
fn recorded_g711_reaches_a_timeslot_bit_for_bit() {
    let Some(input) = corpus("g711/freeswitch-pcmu-pcma.pcap") else { return };
    let site = Site::new();
    for (codec, port, packets) in [("PCMU", 27942, 425), ("PCMA", 28102, 414)] {
        let config = format!(
            "[[network]]\nname = 'lan'\naddress = '10.0.2.20'\nports = '6000-6001'\n\
             [[circuit]]\nname = 'ds0'\nlocal_port = 50000\nremote = '10.0.2.1:50000'\ntimeslots = '1'\n\
             [[call]]\nterminations = [{{ type = 'rtp', codec = '{codec}', remote = '10.0.2.15:{port}' }}, \
             {{ type = 'tdm', circuit = 'ds0', timeslot = 1 }}]"
        );
        let summary = replay(&site, &config, &input).unwrap();
        let recorded = payloads(&input, port).into_iter().filter(|packet| packet.len() == 172);
        let speech: Vec<u8> = recorded.flat_map(|packet| packet[12..].to_vec()).collect();
        assert_eq!(speech.len(), packets * 160);
        let sent = payloads(&site.path("out.pcap"), 50000);
        let timeslot: Vec<u8> = sent.iter().flat_map(|packet| packet[4..].to_vec()).collect();
        assert!(contains(&timeslot, &speech), "{codec}: {summary}");
        assert!(
            summary.contains(&format!("dropped {} as wrong_source", 839 - packets)),
            "{summary}"
        );
    }
}

#[test]
fn recorded_sender_reports_are_echoed_as_their_real_peer_echoed_them() {
    let Some(recording) = corpus("rtp/freeswitch-compound-rtcp.pcap") else { return };
    let site = Site::new();
    let cooked = frames(&recording);
    let rtcp = |index: usize| cooked[index].1[16 + 28..].to_vec();
    let (start, sender_ssrc) = (cooked[0].0, rtcp(0)[4..8].to_vec());
    // The recording has no RTP, without which there is nothing to report on.
    let mut packet = rtp(8, 1, 0, &[0xd5; 160]);
    packet[8..12].copy_from_slice(&sender_ssrc);
    let media =
        Captured { at: start, ..at(0, "217.12.244.34:25962", "217.12.247.98:31600", packet) };
    tshark::write_pcap(&site.path("media.pcap"), &[media]);
    let media = frames(&site.path("media.pcap")).remove(0).1[14..].to_vec();
    let recorded = cooked.iter().map(|(time, frame)| (*time, frame[16..].to_vec()));
    write_frames(
        &site.path("in.pcap"),
        DataLink::RAW,
        [(start, media)].into_iter().chain(recorded),
    );

    let config = "[rtcp]\ninterval_ms = 2000\n[[network]]\nname = 'wan'\naddress = '217.12.247.98'\n\
        [[call]]\nterminations = [{ type = 'rtp', codec = 'PCMA', local_port = 31600, \
        remote = '217.12.244.34:25962', direction = 'loopback' }]";
    let summary = replay(&site, config, &site.path("in.pcap")).unwrap();
    assert!(
        summary.starts_with("packets read: 6, for the gateway: 4,") && !summary.contains("dropped"),
        "{summary}"
    );
    let (ours, theirs) = (&payloads(&site.path("out.pcap"), 31601)[1], rtcp(3));
    assert_eq!((&ours[28..32], &ours[44..48]), (&sender_ssrc[..], &theirs[24..28]));
}

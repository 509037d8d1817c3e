//! The sound, the page, the progress bar, and the manual's account of the JSON.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use nbgw_codec::{Band, Libraries};
use nbgw_testkit::tshark::Captured;
use nbgw_testkit::{audio, have_program};

use super::multiplexes::troubled_trunk;
use super::{data_pdu, inspect, noise, wav_samples};
use crate::process::{Site, repository_file, rtp};
use crate::replay::at;

fn packet(number: u16, payload_type: u8, ticks: u32, payload: &[u8]) -> Captured {
    let packet = rtp(payload_type, number, ticks * u32::from(number), payload);
    at(20 * u64::from(number), "192.0.2.1:4000", "192.0.2.2:4000", packet)
}

#[test]
fn a_late_packet_is_heard_in_its_place_and_a_lost_one_is_silence() {
    if !audio::available() {
        return;
    }
    let (site, speech) = (Site::new(), noise(1, 160 * 400));
    for (up, law, options) in
        [(false, "alaw", &[][..]), (true, "alaw", &[]), (true, "mulaw", &["--law", "mu"])]
    {
        let made = |(number, it)| {
            if up {
                packet(number, 97, 320, &data_pdu(number, 0, it))
            } else {
                packet(number, 8, 160, it)
            }
        };
        let mut packets: Vec<Captured> = (0..).zip(speech.chunks(160)).map(made).collect();
        packets[10].at += Duration::from_millis(90);
        packets.push(packets[20].clone());
        // A new source, whose timestamps say nothing about the old one's.
        packets[300..400].iter_mut().for_each(|it| (it.payload[4], it.payload[8]) = (0x55, 0x55));
        packets.drain(100..103);
        inspect(&site, &packets, &[&["--wav", "out.wav"], options].concat());
        let mut expected = audio::decode_g711(law, &speech);
        expected[160 * 100..160 * 103].fill(0);
        assert!(wav_samples(&site.path("out.wav"), 8000) == expected, "{up} {law}");
    }
}

#[test]
fn amr_is_heard_as_ffmpeg_decodes_it() {
    if !audio::available() {
        return;
    }
    let site = Site::new();
    for (band, name, mode, hertz) in
        [(Band::Narrow, "AMR", 7, 8000), (Band::Wide, "AMR-WB", 2, 16_000)]
    {
        let mut encoder = Libraries::default().codec(band).unwrap().encoder(false);
        let mut speech = audio::speech(hertz);
        let encode =
            |samples: &mut [i16]| [&[mode << 3 | 4], encoder.encode(mode, samples).bits()].concat();
        let frames: Vec<Vec<u8>> = speech.chunks_mut(band.samples()).map(encode).collect();
        let theirs = audio::decode_amr(name, &frames, hertz);
        for up in [false, true] {
            let made = |(number, frame): (u16, &Vec<u8>)| match up {
                true => packet(number, 97, 320, &data_pdu(number, 0, &frame[1..])),
                false => packet(number, 97, band.samples() as u32, &[&[0xf0], &frame[..]].concat()),
            };
            let mut packets: Vec<Captured> = (0..).zip(&frames).map(made).collect();
            packets.remove(frames.len() - 3);
            inspect(&site, &packets, &["--wav", "out.wav"]);
            let ours = wav_samples(&site.path("out.wav"), hertz as u32);
            assert_eq!(ours.len(), theirs.len());
            let likeness = audio::likeness(&theirs[..theirs.len() - 1600], &ours);
            assert!(likeness.correlation > 0.9, "{name} {up}: {likeness:?}");
        }
    }
}

#[test]
fn what_cannot_be_written_is_refused_and_no_file_is_harmed() {
    let site = Site::new();
    inspect(
        &site,
        &(0..9).map(|number| packet(number, 18, 160, &[0; 20])).collect::<Vec<_>>(),
        &[],
    );
    let before = fs::read(site.path("in.pcap")).unwrap();
    fs::write(site.path("kept"), "kept").unwrap();
    for (arguments, words) in [
        ("in.pcap --wav kept", "no stream has sound that can be decoded"),
        ("in.pcap --wav kept --stream 2", "there is no stream 2: the capture has 1"),
        ("in.pcap --demux ./in.pcap", "is an input too"),
        ("in.pcap --html kept --demux kept", "named for two outputs"),
        ("in.pcap --html /dev/full", "cannot write /dev/full"),
        ("in.pcap --demux /dev/full", "cannot write the demultiplexed capture"),
        ("in.pcap --stream 1", "--wav"),
        ("missing.pcap --demux kept", "missing.pcap: the file cannot be read"),
        ("/dev/zero --demux kept", "neither pcap"),
        (".", "is a folder"),
    ] {
        let refusal = site
            .nbgw(&["inspect"].into_iter().chain(arguments.split(' ')).collect::<Vec<_>>())
            .unwrap_err();
        assert!(refusal.contains(words), "{arguments}: {refusal}");
    }
    assert!(
        fs::read(site.path("in.pcap")).unwrap() == before
            && fs::read(site.path("kept")).unwrap() == b"kept"
    );
}

#[test]
fn the_page_plots_each_loss_and_keeps_a_name_as_text() {
    let site = Site::new();
    inspect(&site, &troubled_trunk().0, &[]);
    fs::rename(site.path("in.pcap"), site.path("<script>.pcap")).unwrap();
    site.nbgw(&["inspect", "<script>.pcap", "--html", "page.html"]).unwrap();
    let page = fs::read_to_string(site.path("page.html")).unwrap();
    assert!(page.contains("<h1>&lt;script&gt;.pcap</h1>") && !page.contains("<script"));
    assert!(page.contains("Loss or CRC errors in 2 of 3 streams") && !page.contains("NaN"));
    assert_eq!(page.matches('{').count(), page.matches('}').count(), "the style is whole");
    // The reordered packet is not among them.
    let losses: Vec<&str> =
        page.split("<title>").skip(2).map(|it| it.split('<').next().unwrap()).collect();
    assert_eq!((page.matches("<svg").count(), &losses[..]), (12, &["300 lost at 3.0 s"; 2][..]));
    assert_eq!(fs::metadata(site.path("page.html")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn progress_is_shown_only_on_a_terminal() {
    if !have_program("script", "bsdutils") {
        return;
    }
    let site = Site::new();
    inspect(&site, &troubled_trunk().0, &[]);
    assert_eq!(site.command(&["inspect", "in.pcap"]).output().unwrap().stderr, b"");
    let mut script = std::process::Command::new("script");
    let line = format!("stty cols 80; {} inspect in.pcap", env!("CARGO_BIN_EXE_nbgw"));
    script.args(["-qec", &line, "/dev/null"]).current_dir(site.path("")).env("TERM", "xterm");
    let screen = String::from_utf8(script.output().unwrap().stdout).unwrap();
    assert!(
        screen.contains("Finding streams [") && screen.contains("Measuring       ["),
        "{screen}"
    );
}

#[test]
fn the_manual_names_every_field_of_the_json() {
    let line = |number: u16| [&[0, 0], &number.to_be_bytes()[..], &[0xd5; 40]].concat();
    let line =
        (0..9).map(|it| at(9000 + 5 * u64::from(it), "192.0.2.1:1", "192.0.2.2:1", line(it)));
    let report =
        inspect(&Site::new(), &troubled_trunk().0.into_iter().chain(line).collect::<Vec<_>>(), &[]);
    let page = repository_file("docs/inspect.md");
    for (row, place) in [
        ("`capture`", "/capture"),
        ("`streams`", "/streams/0"),
        ("`up`", "/streams/0/up"),
        ("`up`", "/streams/0/up/initialisation"),
        ("`pseudowire`", "/streams/3/pseudowire"),
        ("`multiplexes`", "/multiplexes/0"),
        ("`negotiations`", "/negotiations/0"),
    ] {
        let row = page.lines().find(|line| line.starts_with(&format!("| {row}"))).unwrap();
        for key in report.pointer(place).unwrap().as_object().unwrap().keys() {
            assert!(row.contains(&format!("`{key}`")), "{place}/{key}");
        }
    }
}

//! Captures as Wireshark's tools and gzip leave them.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;

use nbgw_testkit::tshark;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use serde_json::{Value, json};

use super::{assert_has, inspect, inspect_file, run};
use crate::process::{Site, rtp};
use crate::replay::{at, replay};

const CONFIG: &str = "[[network]]\nname = 'n'\naddress = '192.0.2.2'\n[[call]]\nterminations = [\
    { type = 'rtp', codec = 'PCMA', remote = '192.0.2.1:4000', direction = 'loopback' }]";

/// Writes `in.pcap`. Gives its streams, and what its replay sends.
fn clean(site: &Site) -> (Value, Vec<u8>) {
    let packet = |it: u16| {
        let packet = rtp(8, it, 160 * u32::from(it), &[it as u8; 160]);
        at(20 * u64::from(it) + u64::from(it % 3), "192.0.2.1:4000", "192.0.2.2:16384", packet)
    };
    let report =
        inspect(site, &(0..300).filter(|it| *it != 99).map(packet).collect::<Vec<_>>(), &[]);
    assert_has(&report["streams"][0], json!({ "packets": 299, "lost": 1 }));
    replay(site, CONFIG, &site.path("in.pcap")).unwrap();
    (report["streams"].clone(), fs::read(site.path("out.pcap")).unwrap())
}

#[test]
fn packed_shuffled_and_mixed_captures_give_the_same_as_a_clean_one() {
    if !tshark::available() {
        return;
    }
    let site = Site::new();
    let (streams, sent) = clean(&site);
    let header = PcapHeader { datalink: DataLink::USB_LINUX, ..Default::default() };
    let mut usb =
        PcapWriter::with_header(File::create(site.path("usb.pcap")).unwrap(), header).unwrap();
    for seconds in [5, 1_700_000_001, 1_800_000_000] {
        usb.write_packet(&PcapPacket::new(std::time::Duration::from_secs(seconds), 64, &[0; 64]))
            .unwrap();
    }
    for (program, arguments) in [
        ("editcap", "-r in.pcap early.pcapng 1-100 200-220"),
        ("editcap", "-F pcap in.pcap late.pcap 1-100 200-220"),
        ("mergecap", "-a -w shuffled late.pcap early.pcapng"),
        ("mergecap", "-w mixed usb.pcap in.pcap"),
        ("editcap", "late.pcap late.pcapng"),
        ("gzip", "-k in.pcap shuffled late.pcapng early.pcapng"),
    ] {
        run(&site, program, arguments);
    }
    let read = |name: &str| fs::read(site.path(name)).unwrap();
    // Two gzip members, each with a section of its own.
    fs::write(site.path("joined"), [read("late.pcapng.gz"), read("early.pcapng.gz")].concat())
        .unwrap();
    for (name, out_of_order, foreign, note) in [
        ("in.pcap.gz", 0, 0, "packets read: 299,"),
        ("shuffled", 121, 0, "121 were out of time order"),
        ("shuffled.gz", 121, 0, "121 were out of time order"),
        ("joined", 121, 0, "121 were out of time order"),
        ("mixed", 0, 3, "3 were skipped, from an interface"),
    ] {
        let report = inspect_file(&site, &site.path(name), &[]);
        assert_has(
            &report["capture"],
            json!({ "out_of_order": out_of_order, "foreign": foreign, "media": 299, "other": 0 }),
        );
        assert_eq!(report["streams"], streams, "{name}");
        let summary = replay(&site, CONFIG, &site.path(name)).unwrap();
        assert!(summary.contains(note) && read("out.pcap") == sent, "{name}: {summary}");

        for is_pipe in [true, false] {
            let from_stdin = |arguments: &[&str]| {
                let stdin = if is_pipe {
                    Stdio::piped()
                } else {
                    File::open(site.path(name)).unwrap().into()
                };
                let mut child = site
                    .command(arguments)
                    .stdin(stdin)
                    .stdout(Stdio::piped())
                    .stderr(Stdio::null())
                    .spawn()
                    .unwrap();
                child
                    .stdin
                    .take()
                    .into_iter()
                    .for_each(|mut pipe| pipe.write_all(&read(name)).unwrap());
                child.wait_with_output().unwrap().stdout
            };
            assert_eq!(
                serde_json::from_slice::<Value>(&from_stdin(&["inspect", "-", "--json"])).unwrap(),
                report
            );
            assert!(
                from_stdin(&["replay", "--config", "replay.toml", "-", "/dev/stdout"]) == sent,
                "{name}"
            );
        }
    }
}

#[test]
fn headers_are_enough_to_measure_and_a_broken_end_is_explained() {
    if !tshark::available() {
        return;
    }
    let site = Site::new();
    let (streams, _) = clean(&site);
    run(&site, "editcap", "-s 68 in.pcap headers");
    let report = inspect_file(&site, &site.path("headers"), &[]);
    assert!(report["streams"] == streams && report["capture"]["truncated"] == 299, "{report}");
    let summary = replay(&site, CONFIG, &site.path("headers")).unwrap();
    assert!(
        summary.contains("for the gateway: 0")
            && summary.contains("299 were captured only in part"),
        "{summary}"
    );

    let says = |octets: &[u8]| {
        fs::write(site.path("broken"), octets).unwrap();
        site.nbgw(&["inspect", "broken"])
    };
    let packed = run(&site, "gzip", "-c in.pcap");
    let text = says(&packed[..packed.len() / 2]).unwrap();
    assert!(text.contains("ends in the middle of a packet") && text.contains("PCMA"), "{text}");
    let mut damaged = fs::read(site.path("in.pcap")).unwrap();
    damaged[24 + 10 * (16 + 214) + 8..][..4].fill(0xff);
    assert!(
        says(&damaged)
            .unwrap_err()
            .contains("packet 11: the capture is damaged here; `editcap -r IN OUT 1-10`")
    );
    assert!(says(&[0x28, 0xb5, 0x2f, 0xfd, 0]).unwrap_err().contains("zstd -dc"));
    assert!(says(&damaged[..24]).unwrap().contains("No media was found"));
}

#[test]
fn a_replay_gets_past_a_clock_that_was_set_back() {
    let site = Site::new();
    let packet =
        |it: u16, millis| at(millis, "192.0.2.1:4000", "192.0.2.2:16384", rtp(8, it, 0, &[0; 160]));
    tshark::write_pcap(
        &site.path("in.pcap"),
        &[packet(1, 86_400_000), packet(2, 86_400_020), packet(3, 0)],
    );
    assert!(replay(&site, CONFIG, &site.path("in.pcap")).unwrap().contains("for the gateway: 3"));
}

#[test]
fn a_replay_that_matches_nothing_names_the_flows() {
    let site = Site::new();
    clean(&site);
    let flow = "192.0.2.1:4000 to 192.0.2.2:16384: 299 packets";
    assert!(!replay(&site, CONFIG, &site.path("in.pcap")).unwrap().contains(flow));
    for (right, wrong) in
        [("192.0.2.2", "192.0.2.3"), (":4000", ":4002"), ("codec", "local_port = 16386, codec")]
    {
        let summary = replay(&site, &CONFIG.replace(right, wrong), &site.path("in.pcap")).unwrap();
        assert!(summary.contains(flow) && summary.contains("--print-config"), "{summary}");
    }
    let packet = |it: u16| at(0, &format!("192.0.2.1:{}", it.min(25)), "192.0.2.9:53", vec![0]);
    tshark::write_pcap(&site.path("in.pcap"), &(1..30).map(packet).collect::<Vec<_>>());
    let summary = replay(&site, CONFIG, &site.path("in.pcap")).unwrap();
    assert!(
        summary.contains("flows:\n  192.0.2.1:25 to 192.0.2.9:53: 5 packets\n")
            && summary.contains("and 15 more"),
        "{summary}"
    );
}

//! Large files, under a cap of 1 GiB on the process's whole address space.

use std::process::Command;

use super::*;

const NEARLY_THE_LIMIT: usize = 60 << 20;

fn capped(site: &Site, arguments: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.arg("-c").arg(format!(r#"ulimit -v 1048576 && exec "$0" {arguments}"#));
    shell.arg(env!("CARGO_BIN_EXE_nbgw")).current_dir(site.path(""));
    shell
}

/// What `check` says of the file. Running out of memory would end it with a signal.
fn checked(text: &str) -> String {
    let site = Site::new();
    fs::write(site.path("large.toml"), text).unwrap();
    let output = capped(&site, "check -c large.toml").output().unwrap();
    assert!(output.status.code().is_some(), "{output:?}");
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn a_file_that_would_take_gigabytes_is_refused() {
    for (start, repeated, limit) in [
        ("", "[[call]]\n", "tables"),
        ("call = [", "{},", "tables"),
        ("call = [", "1,", "tables"),
        ("[[call]]\nterminations = [", "{},", "words"),
        ("a = [", "1,", "words"),
        ("", "a.b.c.d.e.f.g=1\n", "words"),
        ("", "[", "words"),
        ("", "\n", "words"),
    ] {
        let said = checked(&[start, &repeated.repeat(NEARLY_THE_LIMIT / repeated.len())].concat());
        assert!(
            said.starts_with("error: large.toml:") && said.contains(limit),
            "{repeated}: {said}"
        );
    }
}

#[test]
fn a_hundred_thousand_calls_load() {
    let network =
        |n| format!("[[network]]\nname = 'n{n}'\naddress = '127.0.0.{n}'\nports = '2000-61999'\n");
    let mut text: String = (1..=8).map(network).collect();
    let comment = "A line of notes, as a generator might leave them. ".repeat(7);
    for call in 0..100_000 {
        let leg = format!(
            "  {{ type = 'nb', network = 'n{}', codec = 'PCMA', remote = '127.0.1.1:4000' }},\n",
            1 + call % 8
        );
        text +=
            &format!("# {comment}\n[[call]]\nname = 'c{call}'\nterminations = [\n{leg}{leg}]\n");
    }
    assert!(text.len() > 50 << 20);
    let said = checked(&text);
    assert!(said.contains("calls: 100000"), "{said}");
}

#[test]
fn an_error_deep_in_a_file_has_its_own_line() {
    let call = "[[call]]\n[api]\n[[call.terminations]]\ntype = 'rtp'\n";
    let inline = "call = [\n{ terminations = [{ type = 'rtp' }] },\n";
    for (text, place) in [
        (format!("{NETWORK}{call}[[call]]\n\nnam = 1"), ":10: call[1].nam:"),
        (format!("{NETWORK}{call}dscp = 64"), ":8: call[0].terminations[0].dscp:"),
        (format!("{NETWORK}{call}[[call]]\nname = "), ":9: in `name =`"),
        (format!("{inline}\n{{ nam = 1 }}]\n{NETWORK}"), ":4: call[1].nam:"),
        (format!("{inline}]\n{NETWORK}[[call]]"), ":7: in `[[call]]`"),
    ] {
        let said = checked(&text);
        assert!(said.contains(place), "{place} in {said}");
    }
}

#[test]
fn fragments_that_are_never_completed_do_not_pile_up_in_a_replay() {
    const RAW_IP: u32 = 101;
    let site = Site::new();
    let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, RAW_IP];
    let mut capture: Vec<u8> = header.into_iter().flat_map(u32::to_le_bytes).collect();
    for id in 0..40_000_u16 {
        capture.extend([0, 0, 28, 28].into_iter().flat_map(u32::to_le_bytes));
        // The last eight octets of a datagram of 64,000.
        let packet = format!("4500001c {id:04x} 1f3f 40110000 7f000002 7f000001 0000000000000000");
        capture.extend(nbgw_testkit::hex(&packet));
    }
    fs::write(site.path("in.pcap"), capture).unwrap();
    fs::write(site.path("nbgw.toml"), NETWORK).unwrap();
    let output = capped(&site, "replay -c nbgw.toml in.pcap out.pcap").output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

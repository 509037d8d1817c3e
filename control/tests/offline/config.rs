use nbgw_control::{Config, ConfigFile, Gateway};
use proptest::prelude::*;

use crate::rig::{CIRCUIT, EPOCH, NETWORK};

/// What `nbgw check` says of the file, without its path.
fn verdict(octets: impl AsRef<[u8]>) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, octets).unwrap();
    let config = ConfigFile::read(file.path()).and_then(|file| file.check());
    let path = file.path().to_str().unwrap();
    config.map(|config| format!("{config:?}")).map_err(|error| error.to_string().replace(path, "f"))
}

#[test]
fn an_error_names_line_key_cause_and_remedy() {
    let call = "[[call]]\nterminations = [\n{ type = 'nb' },\n";
    let cases = [
        (
            "mux_prot = 2".into(),
            "f:5: network[0].mux_prot: there is no key `mux_prot` here; did you mean `mux_port`?",
        ),
        (
            "dscp = 64".into(),
            "f:5: network[0].dscp: 64 is out of range; give a number from 0 to 63",
        ),
        (
            "mtu = '1.500'".into(),
            "f:5: network[0].mtu: the text \"1.500\" does not fit here; give a whole number, without quotes",
        ),
        (
            "vlan = 7".into(),
            "f:5: network[0].vlan: `vlan` applies only to XDP; add `interface`, or take the key out",
        ),
        (
            "\n[[network]]\nname = 'b'".into(),
            "f:6: network[1].address: `address` is missing; add it",
        ),
        (
            "[dataplane]\nmux_hold_us = 2001".into(),
            "f:6: dataplane.mux_hold_us: 2001 is out of range; give a number from 0 to 2000",
        ),
        (
            format!("{call}{{ type = 'nb', mux = 'compresed' }}]"),
            "f:8: call[0].terminations[1].mux: `compresed` is not a choice here; did you mean `compressed`?",
        ),
        (
            format!("{CIRCUIT}{call}{{ type = 'tdm', circuit = 'e1', timeslot = 32 }}]"),
            "f:13: call[0].terminations[1].timeslot: circuit `e1` does not carry timeslot 32; use one of 1-31",
        ),
    ];
    for (more, message) in cases {
        let more: String = more;
        assert_eq!(verdict(format!("{NETWORK}{more}")), Err(message.into()));
    }
}

#[test]
fn usual_slips_are_explained() {
    let cases = [
        ("ports = “16384-32767", "f:5: ", "U+201C"),
        ("dscp = '64'", "f:5: network[0].dscp", "out of range"),
        ("dscp = ''", "f:5: network[0].dscp", "whole number"),
        (
            "[[circuit]]\nname = 'Köln'\nlocal_port = 9\nremote = '127.0.0.2:9'",
            "f:6: circuit[0].name",
            "ASCII",
        ),
        ("name = 'again'", "f:5: ", "keep only one"),
        ("ports = '16385-16386'", "f:5: network[0].ports", "no even port"),
        ("mtu = nan", "f:5: network[0].mtu", "whole number"),
        ("dscp = -1", "f:5: network[0].dscp", "negative"),
        ("[circuit]\nname = 'e1'", "f:5: circuit", "[[double brackets]]"),
        ("[[circuit]]\nremote = 'msc:5000'", "f:6: circuit[0].remote", "names are not looked up"),
        ("[api]\nlisten = '0.0.0.0:9414'", "f:6: api.listen", "add `token`"),
        ("[api]\ntoken = 'short'", "f:6: api.token", "16 to"),
        ("[api]\ntoken = secret", "f:6: ", "in `token = ...`"),
        ("[[network]]\nname = 'b'\naddress = '127.0.0.1'", "f:7: network[1].address", "its own"),
        ("\"a\\u001b[2J\" = 1", "f:5: network[0].a\\u{1b}[2J", "use one of `name`"),
    ];
    for (more, start, words) in cases {
        let message = verdict(format!("{NETWORK}{more}")).unwrap_err();
        assert!(message.starts_with(start) && message.contains(words), "{message}");
    }
    assert!(verdict("").unwrap_err().contains("add a [[network]]"));
    let latin1 = verdict([NETWORK.as_bytes(), b"interface = 'K\xf6ln'"].concat());
    assert_eq!(
        latin1.unwrap_err(),
        "f: line 5 has the octet 0xf6, which is not UTF-8; save it as UTF-8"
    );
}

#[test]
fn a_bom_crlf_and_utf16_read_the_same() {
    let text = format!("# Köln\n{NETWORK}{CIRCUIT}");
    let expected = verdict(&text).unwrap();
    let windows = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    for text in [&windows, &marked] {
        assert_eq!(verdict(text).as_ref(), Ok(&expected));
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let octets: Vec<u8> = text.encode_utf16().flat_map(order).collect();
            assert_eq!(verdict(octets).as_ref(), Ok(&expected));
        }
    }
    assert!(verdict(format!("{marked}bad = 1")).unwrap_err().starts_with("f:11: "));
}

#[test]
fn a_file_as_people_save_it_reads_as_a_clean_one() {
    let call =
        "[[call]]\nterminations = [{ type = 'rtp', rtcp = false, label = \"a\u{a0}“b” # c\" }]\n";
    let clean = format!("{NETWORK}{CIRCUIT}timeslots = '7'\nidle_pattern = 0x7e\n{call}");
    let expected = verdict(&clean).unwrap();
    assert!(expected.contains(r"a\u{a0}“b” # c"), "{expected}");
    let with = |octets: &[u8], old: &str| {
        clean.split(old).map(str::as_bytes).collect::<Vec<_>>().join(octets)
    };
    let variants = [
        // Windows-1252, and Shift JIS, whose second octets may be ASCII.
        with(b" # M\xfcnchen \x93Nord\x94\n", "\n"),
        with(b" # \x95\x5c \"\r\n", "\n"),
        with(b"\xa0=\xa0", " = "),
        with("\u{a0}=\u{202f}\u{200b}".as_bytes(), " = "),
        with("\n\u{3000}".as_bytes(), "\n"),
        with(b"\r", "\n"),
        with(b"= \"50000\"", "= 50000"),
        with(b"' 0x7e '", "0x7e"),
        with(b"'False'", "false"),
        with(b"7", "'7'"),
        with("“e1”".as_bytes(), "'e1'"),
        with("„e1“".as_bytes(), "'e1'"),
        with("‘e1’".as_bytes(), "'e1'"),
        with("\u{feff}[[circuit]]".as_bytes(), "[[circuit]]"),
        format!("```toml\n{}```\n", clean.trim_start()).into(),
    ];
    for variant in variants {
        let shown = variant.escape_ascii().to_string();
        assert!(
            variant != clean.as_bytes() && verdict(&variant).as_ref() == Ok(&expected),
            "{shown}: {:?}",
            verdict(&variant)
        );
    }
    let wrong = verdict([&with(b"\xa0# \xfc\r", "\n")[..], b"zzz = 1"].concat()).unwrap_err();
    assert!(wrong.starts_with(&format!("f:{}: call[0].zzz", clean.lines().count() + 1)), "{wrong}");
}

#[test]
fn calls_and_networks_are_named_in_any_script() {
    let named = |name: &str| {
        verdict(format!(
            "[[network]]\nname = \"{name}\"\naddress = '127.0.0.1'\n\
             [[call]]\nname = \"{name}\"\nterminations = [{{ type = 'rtp', network = \"{name}\" }}]"
        ))
    };
    for name in [
        "Köln",
        "Ko\u{308}ln (Süd), 2",
        "Москва 1",
        "東京",
        "दिल्ली",
        "می\u{200c}رود",
        &"界".repeat(64),
    ] {
        named(name).expect(name);
    }
    for name in [
        "a/b",
        "a?",
        "a%20",
        " a",
        "a ",
        "..",
        r"a\n",
        r"a\u009b",
        r"a\u202e",
        r"a\u00a0b",
        &"界".repeat(65),
    ] {
        assert!(named(name).unwrap_err().contains("is not a valid name"), "{name}");
    }
}

const EXAMPLE: &str = include_str!("../../../examples/trunk.toml");

proptest! {
    #[test]
    fn any_octets_get_a_verdict_on_one_line(at in 0..EXAMPLE.len(), junk in any::<Vec<u8>>()) {
        let octets = [&EXAMPLE.as_bytes()[..at], &junk].concat();
        if let Err(message) = verdict(octets) {
            prop_assert!(!message.contains(char::is_control), "{message:?}");
        }
    }

    #[test]
    fn any_number_is_refused_or_runs(
        key in prop::sample::select(vec![
            "packet_ms", "payload_octets", "jitter_ms", "idle_pattern", "rtp_payload_type", "dscp",
        ]),
        format in prop::sample::select(vec!["cesopsn", "satop", "tdmoip"]),
        number in prop_oneof![0..10i64, 0..2100i64, any::<i64>()],
    ) {
        let circuit = CIRCUIT.replace("packet_ms = 5", &format!("format = '{format}'"));
        let small = "ports = '16384-16385'\n[dataplane]\nmax_circuits = 1\n";
        let config = Config::parse(&format!("{NETWORK}{small}{circuit}{key} = {number}"));
        match config.and_then(|config| Gateway::offline(&config, EPOCH)) {
            Ok(mut gateway) => {
                gateway.run_until(std::time::Duration::from_millis(50));
                prop_assert!(!gateway.take_sent().is_empty());
            }
            Err(error) => prop_assert_eq!(error.place.to_string(), format!("circuit[0].{key}")),
        }
    }
}

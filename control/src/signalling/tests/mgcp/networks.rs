//! `[mgcp]`, and the network that a connection is made on.

use super::*;

fn network(name: &str, address: &str, more: &str) -> String {
    format!("[[network]]\nname = '{name}'\naddress = '{address}'\n{more}\n")
}

fn from(address: &str, port: u16) -> String {
    let version = if address.contains(':') { 6 } else { 4 };
    format!("\nc=IN IP{version} {address}\nm=audio {port} RTP/AVP 8\n")
}

#[test]
fn the_peer_chooses_the_network_and_a_connection_stays_on_it() {
    let networks = network("ran", "127.0.1.1", "") + &network("core", "127.0.2.1", "");
    let mut rig = Rig::with_config(&format!(
        "{networks}[[mgcp.network]]\nname = 'core'\npeers = ['127.0.2.0/24']\nadvertise = '127.9.9.9'\n\
         [[mgcp.network]]\nname = 'ran'\npeers = ['127.0.1.0/24']"
    ));
    let cell = rig.create(ANY, "recvonly", &from("127.0.1.7", 0));
    assert_eq!(cell.local.to_string(), "127.0.1.1:16384");
    assert_eq!(address(&rig.modify(&cell, &from("127.0.2.7", 4000))), cell.local);
    assert_eq!(rig.create(ANY, "recvonly", "").local.to_string(), "127.9.9.9:16384");
    let stray = format!("C: 1\nM: sendrecv\n{}", from("127.0.3.7", 4000));
    assert_eq!(code(&rig.ask("CRCX", ANY, &stray)), 505);
}

#[test]
fn a_peer_of_the_other_ip_version_moves_the_connection() {
    let mut rig = Rig::new(&network("six", "::1", ""));
    let a = rig.create(ANY, "recvonly", "L: a:PCMA");
    let b = rig.create(&a.endpoint, "sendrecv", &sdp(4002, "8"));
    let reply = rig.modify(&a, &format!("M: sendrecv\n{}", from("::1", 4000)));
    assert_eq!(line(&reply, "c="), Some("IN IP6 ::1"));
    assert_eq!(rig.reach(4002, &b, &alaw(1)), [4000]);
    assert_eq!(rig.gateway.bearer_counts().total, 2);
}

#[test]
fn a_full_network_spills_into_the_next_and_exhaustion_leaves_nothing_behind() {
    let small = |name, address| network(name, address, "ports = '4000-4001'");
    let mut rig =
        Rig::with_config(&(small("a", "127.0.1.1") + &small("b", "127.0.2.1") + "[mgcp]"));
    let locals = [(); 2].map(|()| rig.create(ANY, "recvonly", "").local.to_string());
    assert_eq!(locals, ["127.0.1.1:4000", "127.0.2.1:4000"]);
    let before = rig.state();
    assert_eq!(code(&rig.ask("CRCX", ANY, "C: 1\nM: recvonly")), 403);
    assert_eq!(rig.state(), before);
}

#[test]
fn two_sites_multiplex_with_no_help_from_their_agents() {
    let site = |address| {
        let keys = "[[mgcp.network]]\nname = 'core'\nmux = 'compressed'";
        Rig::with_config(&(network("core", address, "mux_port = 2002") + keys))
    };
    let (mut near, mut far) = (site("127.0.1.1"), site("127.0.2.1"));
    let mut phones = Vec::new();
    for port in [4000, 4002, 4004] {
        let trunk = near.create(ANY, "recvonly", "L: a:PCMA");
        let end = far.create(ANY, "sendrecv", &from("127.0.1.1", trunk.local.port()));
        near.modify(&trunk, &format!("M: sendrecv\n{}", from("127.0.2.1", end.local.port())));
        far.create(&end.endpoint, "sendrecv", &sdp(port, "8"));
        phones.push((port, near.create(&trunk.endpoint, "sendrecv", &sdp(port, "8"))));
    }
    let (mut between, mut delivered) = (Vec::new(), Vec::new());
    for number in 0..10 {
        for (port, phone) in &phones {
            near.gateway.receive(peer(*port), phone.local, &rtp(8, number, &[number as u8; 160]));
        }
        near.wait(20);
        far.wait(20);
        between = near.gateway.take_sent();
        between.retain(|sent| far.gateway.receive(sent.from, sent.to, &sent.payload));
        delivered = far.gateway.take_sent();
        delivered.retain(|sent| !near.gateway.receive(sent.from, sent.to, &sent.payload));
    }
    let [multiplex] = &between[..] else { panic!("{between:?}") };
    // TS 29.414 7.3.2.4: five octets of multiplex header, and four of compressed RTP header.
    assert_eq!((multiplex.to.port(), multiplex.payload.len()), (2002, 3 * (5 + 4 + 160)));
    let delivered: Vec<_> = delivered.iter().map(|s| (s.to.port(), &s.payload[12..])).collect();
    assert_eq!(delivered, [4000, 4002, 4004].map(|port| (port, &[9; 160][..])));
}

#[test]
fn any_domain_can_be_taken() {
    let mut rig = Rig::new("domain = '*'");
    assert_eq!(rig.create("rtpbridge/*@bsc", "recvonly", "").endpoint, "rtpbridge/1@bsc");
    assert_eq!(code(&rig.ask("CRCX", "rtpbridge/*@*", "C: 1\nM: recvonly")), 500);
}

#[test]
fn a_wrong_setting_is_refused_at_its_key() {
    assert!(Config::parse(NETWORK).unwrap().mgcp.is_none());
    for (keys, place) in [
        ("listen = '0.0.0.0:2427'", "listen"),
        ("controllers = []", "controllers"),
        ("call_agent = '192.0.2.1:2727'", "call_agent"),
        ("max_requests_per_second = 0", "max_requests_per_second"),
        ("domain = 'a b'", "domain"),
        ("endpoints = 0", "endpoints"),
        ("keepalive_ms = 1", "keepalive_ms"),
        ("keepalive = false\nkeepalive_ms = 1000", "keepalive_ms"),
        ("timeslot_codec = 'GSM'", "timeslot_codec"),
        ("network = [{ name = 'cor' }]", "network[0].name"),
        ("network = [{ name = 'core' }, { name = 'core' }]", "network[1].name"),
        ("network = [{ name = 'core', peers = ['x'] }]", "network[0].peers"),
        ("network = [{ name = 'core', advertise = '::1' }]", "network[0].advertise"),
        ("rtcp = false\nnetwork = [{ name = 'core', mux = 'on' }]", "network[0].mux"),
    ] {
        let error = Config::parse(&format!("{NETWORK}[mgcp]\n{keys}")).unwrap_err();
        assert_eq!(error.place.to_string(), format!("mgcp.{place}"), "{error}");
    }
}

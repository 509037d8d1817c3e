//! No silent black hole: what an XDP interface does to media is told in every place.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use nbgw_testkit::netns::{Namespace, Pair};
use serde_json::{Value, json};

use crate::process::{PATIENCE, Running, Site, eventually, rtp, try_receive};

/// A call that relays from one port of the peer to another.
pub(crate) struct Call {
    speaker: UdpSocket,
    listener: UdpSocket,
    inlet: SocketAddr,
    sequence: u16,
}

impl Call {
    pub(crate) fn new(pair: &Pair, gateway: &mut Running, peer: &str, port: u16) -> Self {
        let remotes = [port, port + 2].map(|port| SocketAddr::new(peer.parse().unwrap(), port));
        let legs =
            remotes.map(|remote| json!({ "type": "rtp", "codec": "PCMA", "remote": remote }));
        let call = gateway.post("/v1/calls", json!({ "terminations": legs }));
        let [speaker, listener] = pair.peer.run(|| remotes.map(|it| UdpSocket::bind(it).unwrap()));
        let network = gateway.get("/v1/status")["networks"][0].take();
        let address: IpAddr = network["address"].as_str().unwrap().parse().unwrap();
        let port = call["terminations"][0]["local_port"].as_u64().unwrap() as u16;
        Self { speaker, listener, inlet: SocketAddr::new(address, port), sequence: 0 }
    }

    fn speak(&mut self, octets: usize) -> Vec<u8> {
        self.sequence += 1;
        let speech: Vec<u8> =
            self.sequence.to_be_bytes().into_iter().cycle().take(octets).collect();
        let packet = rtp(8, self.sequence, u32::from(self.sequence) * octets as u32, &speech);
        // The peer's own link may be down.
        let _ = self.speaker.send_to(&packet, self.inlet);
        speech
    }

    fn hears(&self, speech: &[u8], patience: Duration) -> bool {
        self.listener.set_read_timeout(Some(patience)).unwrap();
        std::iter::from_fn(|| try_receive(&self.listener).ok())
            .any(|packet| packet.ends_with(speech))
    }

    pub(crate) fn until_media_flows(&mut self) {
        eventually(|| {
            let speech = self.speak(160);
            (!self.hears(&speech, Duration::from_millis(300))).then_some("no media")
        });
    }

    /// One packet with so many octets of speech.
    #[track_caller]
    pub(crate) fn carry(&mut self, octets: usize) {
        let speech = self.speak(octets);
        assert!(self.hears(&speech, PATIENCE), "a packet of {octets} octets is lost");
    }

    /// Carries 20 large packets in a row, of which none goes through the kernel.
    #[track_caller]
    pub(crate) fn carry_on_the_fast_path(&mut self, gateway: &mut Running) {
        self.until_media_flows();
        // The next hop may be just about to be known.
        eventually(|| {
            let before = detours(gateway);
            (0..20).for_each(|_| self.carry(1280));
            (detours(gateway) != before).then_some("media takes the detour")
        });
    }

    /// Talks until the metrics show this trouble.
    fn talk_until(
        &mut self,
        gateway: &mut Running,
        trouble: &str,
        mut talk: impl FnMut(&mut Self),
    ) {
        let (start, wanted) = (Instant::now(), format!("trouble=\"{trouble}\"}} 1"));
        while !gateway.client.request("GET", "/metrics", "").unwrap().1.contains(&wanted) {
            assert!(start.elapsed() < PATIENCE, "no {trouble}: {}", gateway.log());
            (0..5).for_each(|_| talk(self));
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

/// Packets that went through the kernel, either way.
pub(crate) fn detours(gateway: &mut Running) -> u64 {
    let workers = gateway.get("/v1/status")["workers"].take();
    let counts = workers.as_array().unwrap().iter();
    counts
        .flat_map(|it| ["kernel_received", "kernel_sent"].map(|key| it[key].as_u64().unwrap()))
        .sum()
}

struct Scene {
    call: Call,
    gateway: Running,
    site: Site,
    pair: Pair,
}

impl Scene {
    fn new() -> Option<Self> {
        let (pair, site) = (Pair::new(1)?, Site::new());
        let config = "[[network]]\nname = 'core'\naddress = '192.0.2.1'\ninterface = 'veth0'";
        let mut gateway = pair.gateway.run(|| site.run("nbgw.toml", config));
        let mut call = Call::new(&pair, &mut gateway, "192.0.2.2", 4000);
        call.carry_on_the_fast_path(&mut gateway);
        Some(Self { call, gateway, site, pair })
    }

    /// Talks until there is this trouble, and looks for `words` in the log, health and `status`.
    #[track_caller]
    fn is_told(&mut self, trouble: &str, list: &str, words: &str, mut talk: impl FnMut(&mut Call)) {
        self.call.talk_until(&mut self.gateway, trouble, &mut talk);
        // A trouble lasts only while there is traffic to suffer it.
        eventually(|| {
            (0..20).for_each(|_| talk(&mut self.call));
            let (code, health) = self.gateway.ask("GET", "/v1/health", Value::Null);
            let status = self.site.nbgw(&["status", "--api", &self.gateway.address.to_string()]);
            let places = [health[list].to_string(), status.unwrap(), self.gateway.log()];
            let is_told = places.iter().all(|place| place.contains(words));
            (!is_told || (code == 503) != (list == "faults")).then_some((code, places))
        });
    }

    fn is_well_again(&mut self) {
        self.call.carry_on_the_fast_path(&mut self.gateway);
        self.gateway
            .until("/v1/status", |it| it["faults"] == json!([]) && it["warnings"] == json!([]));
        self.gateway.until_logged("the trouble is over", 1);
    }
}

fn talk(call: &mut Call) {
    call.speak(160);
}

#[test]
fn redirects_that_fail_and_sends_that_never_complete_are_told() {
    let Some(mut scene) = Scene::new() else { return };
    // A device that visits another namespace keeps its program, and loses its sockets.
    let (home, away) = (&scene.pair.gateway, Namespace::new().unwrap());
    home.ip(&format!("link set veth0 netns {}", away.path()));
    away.ip(&format!("link set veth0 netns {} up", home.path()));
    home.ip("address add 192.0.2.1/24 dev veth0");
    scene.is_told("redirects_fail", "faults", "does not deliver what XDP redirects", talk);
    assert!(scene.gateway.get("/v1/status")["drops"]["redirect_failed"].as_u64() > Some(0));

    scene.gateway.post(
        "/v1/circuits",
        json!({ "name": "e1", "local_port": 50000, "remote": "192.0.2.2:50000" }),
    );
    scene.is_told("sends_stuck", "faults", "does not send what it is given", talk);
}

#[test]
fn media_that_keeps_leaving_through_the_kernel_is_told() {
    let Some(mut scene) = Scene::new() else { return };
    scene.pair.gateway.connect(&scene.pair.peer, "veth1", 1);
    scene.pair.gateway.ip("route add 192.0.2.2/32 dev veth1");
    scene.is_told("detour_out", "faults", "no plain route to 192.0.2.2 leaves by it", talk);
    scene.pair.gateway.ip("route del 192.0.2.2/32");
    scene.pair.peer.ip("neighbour flush all");
    scene.is_well_again();
}

#[test]
fn a_little_fragmented_media_is_only_a_warning() {
    let Some(mut scene) = Scene::new() else { return };
    let mostly_whole = |call: &mut Call| drop([160, 160, 160, 2000].map(|size| call.speak(size)));
    scene.is_told("detour_in", "warnings", "it is fragmented", mostly_whole);
    scene.is_well_again();
}

#[test]
fn a_dead_link_and_a_lowered_mtu_are_told() {
    let Some(mut scene) = Scene::new() else { return };
    scene.pair.peer.ip("link set veth0 down");
    scene.is_told("link_down", "faults", "has no carrier", talk);
    scene.pair.peer.ip("link set veth0 up");
    scene.pair.gateway.ip("link set veth0 mtu 1400");
    scene.is_told("mtu_lowered", "faults", "its MTU of 1400 loses packets of up to 1500", talk);
    scene.pair.gateway.ip("link set veth0 mtu 1500");
    scene.is_well_again();
}

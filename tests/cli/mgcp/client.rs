//! Live calls, set up by Debian's libosmo-mgcp-client through `agent.c`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, Stdio};

use nbgw_testkit::{have_program, skip};

use super::{gateway, media};
use crate::process::{KilledOnDrop, Running, Site, rtp};

/// Builds one of the C programs beside this file.
pub(super) fn compile(site: &Site, name: &str) -> Option<PathBuf> {
    let headers = Path::new("/usr/include/osmocom");
    if !["core", "mgcp_client"].iter().all(|folder| headers.join(folder).exists()) {
        skip("needs Osmocom's MGCP client: install libosmo-mgcp-client-dev and libosmocore-dev");
        return None;
    }
    have_program("cc", "gcc").then_some(())?;
    let source = format!("{}/tests/cli/mgcp/{name}.c", env!("CARGO_MANIFEST_DIR"));
    let mut compiler = Command::new("cc");
    compiler.arg(source).arg("-o").arg(site.path(name));
    let output = compiler.args(["-losmo-mgcp-client", "-losmovty", "-losmocore"]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Some(site.path(name))
}

struct Agent<'a> {
    site: &'a Site,
    process: KilledOnDrop,
    answers: BufReader<ChildStdout>,
}

impl<'a> Agent<'a> {
    fn start(site: &'a Site) -> Option<Self> {
        let mut agent = Command::new(compile(site, "agent")?);
        agent.args([site.localise("127.0.0.2"), site.localise("127.0.0.1")]);
        agent.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child =
            agent.stderr(File::create(site.path("agent.log")).unwrap()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        Some(Self { site, process: KilledOnDrop(child), answers })
    }

    fn tell(&mut self, line: &str) {
        // In one write, since the library makes the agent's input non-blocking.
        let line = self.site.localise(line) + "\n";
        self.process.0.stdin.as_ref().unwrap().write_all(line.as_bytes()).unwrap();
    }

    fn answer(&mut self, line: &str) -> String {
        self.tell(line);
        let mut answer = String::new();
        self.answers.read_line(&mut answer).unwrap();
        answer
    }

    /// Gives the gateway's RTP address, as the library has read it.
    #[track_caller]
    fn ask(&mut self, line: &str) -> SocketAddr {
        let answer = self.answer(line);
        let address = answer.strip_suffix(" rtp\n");
        address.unwrap_or_else(|| panic!("{line}: {answer}{}", self.errors())).parse().unwrap()
    }

    /// Deletes both connections. The library must have found no fault with any reply.
    fn hang_up(mut self, gateway: &mut Running) {
        self.tell("DLCX 0");
        self.tell("DLCX 1");
        // Replies come in order, so by this one the library has read the others.
        assert_eq!(self.answer("AUEP 0"), "200\n");
        assert_eq!(gateway.get("/v1/status")["calls"], 0);
        assert_eq!(self.errors(), "");
    }

    fn errors(&self) -> String {
        fs::read_to_string(self.site.path("agent.log")).unwrap()
    }
}

/// Waits until the worker has taken the orders that came before. It takes them in turn, and the
/// last one here makes it send.
fn settle(site: &Site, gateway: &mut Running) {
    let peer = site.socket("127.0.0.4:4000");
    let remote = site.localise("127.0.0.4:4000");
    let termination = serde_json::json!({ "type": "rtp", "remote": remote, "keepalive_ms": 0 });
    let call = gateway.post("/v1/calls", serde_json::json!({ "terminations": [termination] }));
    crate::process::receive(&peer);
    gateway.ask("DELETE", &format!("/v1/calls/{}", call["id"]), serde_json::Value::Null);
}

#[test]
fn a_call_in_the_manner_of_osmo_bsc_survives_a_handover() {
    let site = Site::new();
    let Some(mut agent) = Agent::start(&site) else { return };
    let mut gateway = gateway(&site);
    let [cell, next_cell, msc] =
        [4000, 4002, 4004].map(|port| site.socket(&format!("127.0.0.3:{port}")));

    let ran = agent.ask("CRCX 0 recvonly GSM-EFR - 0 ignore-call-id");
    assert_eq!(agent.ask("MDCX 0 sendrecv GSM-EFR 127.0.0.3 4000"), ran);
    // Osmux is asked for, and the library is to see that it must use RTP.
    let core = agent.ask("CRCX 1 sendrecv GSM-EFR 127.0.0.3 4004 osmux");
    settle(&site, &mut gateway);
    cell.send_to(&rtp(110, 1, 160, &[0xc1; 31]), ran).unwrap();
    msc.send_to(&rtp(110, 1, 160, &[0xc2; 31]), core).unwrap();
    let before = media(&msc);
    assert_eq!((&before[12..], &media(&cell)[12..]), (&[0xc1; 31][..], &[0xc2; 31][..]));

    assert_eq!(agent.ask("MDCX 0 sendrecv GSM-EFR 127.0.0.3 4002"), ran);
    settle(&site, &mut gateway);
    let mut packet = rtp(110, 40_000, 9_000_000, &[0xc3; 31]);
    packet[8..12].copy_from_slice(b"next");
    next_cell.send_to(&packet, ran).unwrap();
    let after = media(&msc);
    let sequence = |packet: &[u8]| u16::from_be_bytes([packet[2], packet[3]]);
    assert_eq!((&after[8..12], &after[12..]), (&before[8..12], &[0xc3; 31][..]));
    assert_eq!(sequence(&after), sequence(&before).wrapping_add(1));
    agent.hang_up(&mut gateway);
}

#[test]
fn the_library_accepts_the_answer_for_every_codec_it_knows() {
    let site = Site::new();
    let Some(mut agent) = Agent::start(&site) else { return };
    let mut gateway = gateway(&site);
    agent.ask("CRCX 0 recvonly PCMA - 0");
    agent.ask("CRCX 1 recvonly PCMA 127.0.0.3 0");
    let codecs = ["PCMU", "GSM", "G729", "GSM-EFR", "GSM-HR-08", "AMR", "AMR-WB", "VND.3GPP.IUFP"];
    for codec in codecs {
        agent.ask(&format!("MDCX 0 sendrecv {codec} 127.0.0.3 4000 octet-align"));
        let call = gateway.get("/v1/calls/mgcp:rtpbridge:1");
        let carried = call["terminations"][0]["codec"].as_str().unwrap();
        // Beside A-law, the frames of Iu UP are taken for speech.
        assert_eq!(carried, codec.replace("VND.3GPP.IUFP", "AMR"));
    }
    agent.hang_up(&mut gateway);
}

/// A femtocell's Initialisation and a 12.2 kbit/s frame of its, where recordings are at hand.
fn femtocell() -> Option<(Vec<u8>, Vec<u8>)> {
    let pdus = nbgw_testkit::corpus_items("iuup/femtocell-pdus.hex")?;
    Some((rtp(96, 1, 0, &pdus[0]), rtp(96, 2, 320, &pdus[3])))
}

#[test]
fn a_call_in_the_manner_of_osmo_hnbgw_passes_the_initialisation_on() {
    let site = Site::new();
    let Some((initialisation, frame)) = femtocell() else { return };
    let Some(mut agent) = Agent::start(&site) else { return };
    let mut gateway = gateway(&site);
    let [cell, msc] = [4000, 4002].map(|port| site.socket(&format!("127.0.0.3:{port}")));

    // The address is a guess: the cell tells its own only once it has been acknowledged.
    let ran = agent.ask("CRCX 0 recvonly VND.3GPP.IUFP 127.0.0.9 0");
    settle(&site, &mut gateway);
    cell.send_to(&initialisation, ran).unwrap();
    let acknowledgement = media(&cell);
    assert_eq!(acknowledgement[12], 0xe4);
    assert_eq!(agent.ask("MDCX 0 sendrecv VND.3GPP.IUFP 127.0.0.3 4000"), ran);
    let core = agent.ask("CRCX 1 sendrecv VND.3GPP.IUFP 127.0.0.3 4002");

    // The RFCIs lie between the first octet of the payload and the mode versions.
    assert_eq!(media(&msc)[17..29], initialisation[17..29]);
    msc.send_to(&acknowledgement, core).unwrap();
    gateway.until("/v1/status", |status| status["bearers"]["initialised"] == 2);
    cell.send_to(&frame, ran).unwrap();
    let data = std::iter::repeat_with(|| media(&msc)).find(|packet| packet[12] >> 4 == 0);
    assert_eq!(data.unwrap()[16..], frame[16..]);
    agent.hang_up(&mut gateway);
}

#[test]
fn a_call_in_the_manner_of_osmo_msc_turns_iu_up_into_amr() {
    let site = Site::new();
    let Some((initialisation, frame)) = femtocell() else { return };
    let Some(mut agent) = Agent::start(&site) else { return };
    let mut gateway = gateway(&site);
    let [cell, trunk] = [4000, 4002].map(|port| site.socket(&format!("127.0.0.3:{port}")));

    let ran = agent.ask("CRCX 0 recvonly VND.3GPP.IUFP - 0");
    agent.ask("CRCX 1 recvonly AMR - 0");
    settle(&site, &mut gateway);
    cell.send_to(&initialisation, ran).unwrap();
    media(&cell);
    agent.ask("MDCX 0 sendrecv VND.3GPP.IUFP 127.0.0.3 4000");
    agent.ask("MDCX 1 sendrecv AMR 127.0.0.3 4002 octet-align");
    settle(&site, &mut gateway);
    cell.send_to(&frame, ran).unwrap();
    // RFC 4867 4.4: the mode request, frame type 7 and good, and the 244 bits.
    let packet = media(&trunk);
    assert_eq!((packet[1] & 0x7f, packet[13], &packet[14..]), (112, 0x3c, &frame[16..]));
    agent.hang_up(&mut gateway);
}

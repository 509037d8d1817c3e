//! Gateways without sockets, one after another on one folder.

mod damage;
mod media;
mod reload;

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Keeper, SLACK_OCTETS, TICK, journal};
use crate::model::record::State;
use crate::model::{Backend, CallId};
use crate::{Config, Gateway, Offline, Result, Sent};

const NETWORK: &str = "[[network]]\nname = 'core'\naddress = '127.0.0.1'\nmux_port = 2002\n";
const CIRCUIT: &str =
    "[[circuit]]\nname = 'e1'\nlocal_port = 50000\nremote = '127.0.0.2:50000'\npacket_ms = 5\n";
const EPOCH: Duration = Duration::from_secs(1_700_000_000);

/// One process.
struct Life {
    gateway: Gateway<Offline>,
    keeper: Keeper,
}

fn config(more: &str) -> Config {
    Config::parse(&format!("{NETWORK}{more}")).unwrap()
}

fn peer(port: u16) -> SocketAddr {
    ([127, 0, 0, 2], port).into()
}

fn leg(port: u16) -> Value {
    json!({ "type": "rtp", "codec": "PCMA", "local_port": port, "remote": peer(port) })
}

fn on_disk(folder: &Path) -> State {
    let contents = journal::read(&fs::read(folder.join("journal")).unwrap()[..]).unwrap();
    assert!(!contents.torn && contents.damaged.is_empty());
    contents.state
}

impl Life {
    fn try_start(folder: &Path, config: &Config, epoch: Duration) -> Result<Self> {
        let mut keeper = Keeper::open(folder)?;
        let backend = Offline::new(config, config.workers.unwrap_or(1), epoch);
        let mut gateway = keeper.restore(config, backend, epoch.as_millis() as u64)?;
        keeper.save(&mut gateway);
        Ok(Self { gateway, keeper })
    }

    fn start(folder: &Path, more: &str) -> Self {
        Self::try_start(folder, &config(more), EPOCH).unwrap()
    }

    /// Dies with no last word, and starts again after `outage_ms`.
    fn crash(self, folder: &Path, more: &str, outage_ms: u64) -> Self {
        let epoch = self.gateway.backend().wall_clock() + Duration::from_millis(outage_ms);
        if let Some(syncing) = self.keeper.syncing {
            syncing.join().unwrap().unwrap();
        }
        drop(self.keeper.folder);
        Self::try_start(folder, &config(more), epoch).unwrap()
    }

    fn with<T>(&mut self, action: impl FnOnce(&mut Gateway<Offline>) -> T) -> T {
        let result = action(&mut self.gateway);
        self.keeper.save(&mut self.gateway);
        result
    }

    fn set_up(&mut self, call: Value) -> CallId {
        self.with(|gateway| gateway.create_call(&serde_json::from_value(call).unwrap())).unwrap()
    }

    fn hear(&mut self, from: u16, to: u16, packet: &[u8]) {
        assert!(self.with(|it| it.receive(peer(from), ([127, 0, 0, 1], to).into(), packet)));
    }

    fn wait(&mut self, millis: u64) {
        for _ in 0..millis / 5 {
            self.with(|gateway| gateway.run_until(gateway.elapsed() + Duration::from_millis(5)));
            if self.gateway.elapsed().as_millis().is_multiple_of(TICK.as_millis()) {
                self.tick();
            }
        }
    }

    fn tick(&mut self) {
        self.keeper.tick(&mut self.gateway);
        while self.keeper.sweep(&mut self.gateway) {}
        self.keeper.save(&mut self.gateway);
    }

    fn finish_compaction(&mut self) {
        self.tick();
        while self.keeper.compaction.is_some() {
            std::thread::sleep(Duration::from_millis(1));
            self.tick();
        }
    }

    fn sent_to(&mut self, port: u16) -> Vec<Sent> {
        self.gateway.take_sent().into_iter().filter(|sent| sent.to == peer(port)).collect()
    }

    fn ids(&self) -> Vec<u32> {
        self.gateway.calls(None).map(|(id, _)| id.0).collect()
    }
}

/// All of a state but the positions of its streams, which move with the clock.
fn timeless(mut state: State) -> State {
    let terminations = state.calls.values_mut().flat_map(|call| &mut call.terminations);
    let of_calls = terminations.filter_map(|termination| termination.stream.as_mut());
    for stream in of_calls.chain(state.circuits.values_mut().map(|it| &mut it.stream)) {
        (stream.at_ms, stream.next_sequence, stream.timestamp, stream.sending) = (0, 0, 0, false);
        stream.packet_ns = 0;
    }
    state
}

#[test]
fn every_change_is_back_after_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    let mut life = Life::start(folder.path(), "");
    let circuit = |name: &str, port| json!({ "name": name, "local_port": port, "remote": peer(1) });
    life.with(|gateway| {
        for (name, port) in [("kept", 50000), ("gone", 50001)] {
            gateway.create_circuit(serde_json::from_value(circuit(name, port)).unwrap()).unwrap();
        }
    });
    let timeslot = json!({ "type": "tdm", "circuit": "kept", "timeslot": 3 });
    life.set_up(json!({ "name": "data", "terminations": [{ "type": "iu" }, timeslot],
        "data": { "mode": "transparent", "rate": 28800 } }));
    let three = life.set_up(json!({ "terminations": [leg(16400), leg(16402), leg(16404)],
        "topology": [{ "from": 2, "to": 1, "flow": "oneway" }] }));
    let ended = life.set_up(json!({ "terminations": [leg(16406)] }));
    life.with(|gateway| gateway.delete_call(ended)).unwrap();
    life.with(|gateway| gateway.delete_circuit("gone")).unwrap();
    let change = serde_json::from_value(json!({ "jitter_ms": 33 })).unwrap();
    life.with(|gateway| gateway.change_circuit("kept", change).map(drop)).unwrap();
    let moving = life.gateway.call(three).unwrap().terminations()[0].id();
    let last = life.with(|it| it.move_termination(moving, None, Default::default())).unwrap();
    life.set_up(json!({ "terminations": [leg(16408)] }));
    life.with(|gateway| gateway.delete_call(CallId(last.0 + 1))).unwrap();

    let before = timeless(life.gateway.state());
    // A second network must not make a call's own network unknown.
    let second = "[[network]]\nname = 'access'\naddress = '127.0.0.9'";
    let mut life = life.crash(folder.path(), second, 100);
    assert_eq!(timeless(life.gateway.state()), before);
    assert_eq!((life.ids(), life.gateway.circuit_count()), (vec![1, 2, 4], 1));
    assert_eq!(life.gateway.find_call("data"), Ok(CallId(1)));
    let next = life.set_up(json!({ "terminations": [{ "type": "rtp", "network": "core" }] }));
    assert_eq!(next, CallId(6));
}

#[test]
fn the_journal_is_whole_at_every_step_of_a_compaction() {
    let folder = tempfile::tempdir().unwrap();
    let mut life = Life::start(folder.path(), "quarantine_ms = 0");
    life.finish_compaction();
    let call = || json!({ "terminations": [{ "type": "rtp", "label": "x".repeat(128) }] });
    let mut calls: Vec<_> = (0..2500).map(|_| life.set_up(call())).collect();
    while life.keeper.journal.length() < SLACK_OCTETS + 1000 {
        let id = life.set_up(call());
        life.with(|gateway| gateway.delete_call(id)).unwrap();
    }
    life.tick();
    let mut steps = 0;
    while life.keeper.compaction.is_some() {
        // One that has been copied, and one that may not have been.
        for id in [calls.remove(0), calls.pop().unwrap()] {
            life.with(|gateway| gateway.delete_call(id)).unwrap();
        }
        calls.insert(1000, life.set_up(call()));
        assert_eq!(on_disk(folder.path()), life.gateway.state());
        life.tick();
        steps += 1;
    }
    assert!(steps >= 3 && life.keeper.journal.length() < SLACK_OCTETS / 3);
    life.set_up(call());
    assert_eq!(on_disk(folder.path()), life.gateway.state());
}

/// The fixture is never made again: a later format gets a second one beside it.
#[test]
fn a_journal_of_format_1_opens() {
    const FIXTURE: &[u8] = include_bytes!("format-1.journal");
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("journal"), FIXTURE).unwrap();
    let stored = on_disk(folder.path());
    let declared = "[[call]]\nname = 'fixed'\nterminations = [{ type = 'rtp' }]";
    let now = Duration::from_millis(stored.calls[&1].terminations[0].stream.unwrap().at_ms);
    let life =
        Life::try_start(folder.path(), &config(&format!("{CIRCUIT}{declared}")), now).unwrap();
    assert_eq!(life.ids(), [1, 2, 3, 4, 5]);
    assert_eq!(life.gateway.find_call("fixed"), Ok(CallId(1)));
    let counts = life.gateway.bearer_counts();
    assert_eq!((counts.initialised, counts.compressing), (1, 1));
    assert_eq!(timeless(life.gateway.state()), timeless(stored));
}

#[test]
fn a_journal_of_format_2_opens() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("journal"), include_bytes!("format-2.journal")).unwrap();
    let stored = on_disk(folder.path());
    let now = Duration::from_millis(stored.calls[&1].terminations[0].stream.unwrap().at_ms);
    let circuit = format!("{}timeslots = '1-2'", CIRCUIT.replace("e1", "e1-0"));
    let life = Life::try_start(folder.path(), &config(&circuit), now).unwrap();
    assert_eq!(life.ids(), [1, 2, 3]);
    let followed = life.gateway.call(CallId(1)).unwrap().terminations()[0].request();
    assert_eq!(followed.codec_text(), "PCMU");
    assert_eq!(timeless(life.gateway.state()), timeless(stored));
}

#[test]
fn a_journal_of_format_1_is_rewritten_whole_in_the_present_format() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("journal"), include_bytes!("format-1.journal")).unwrap();
    let stored = on_disk(folder.path());
    let declared =
        format!("{CIRCUIT}[[call]]\nname = 'fixed'\nterminations = [{{ type = 'rtp' }}]");
    let mut life = Life::start(folder.path(), &declared);
    life.finish_compaction();
    assert!(fs::read(folder.path().join("journal")).unwrap().starts_with(b"nbgw journal 2\n"));
    assert_eq!(timeless(on_disk(folder.path())), timeless(stored));
}

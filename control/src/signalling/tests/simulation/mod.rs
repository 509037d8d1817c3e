//! Offers and changes drawn from a seed, over every front end. A call that is accepted carries media
//! both ways, under numbers that each peer has agreed to, or else is flagged.

mod controller;
mod peer;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use self::controller::{Controller, Front};
use self::peer::{Formats, Kind, Peer, Wire};

/// What has happened how often, so that a run can show that it has tried everything.
type Tally = BTreeMap<String, u64>;

struct Run<'a> {
    controller: Controller,
    peers: Vec<Peer>,
    random: fastrand::Rng,
    tick: u32,
    tally: &'a mut Tally,
}

fn codecs(formats: &Formats) -> impl Iterator<Item = (u8, Wire)> + Clone {
    formats.iter().copied().filter(|(_, wire)| wire.is_codec())
}

/// `None` if no two join, and else whether every pair that does needs a transcoder.
fn best_join(a: &Formats, b: &Formats) -> Option<bool> {
    codecs(a).flat_map(|(_, a)| codecs(b).filter_map(move |(_, b)| a.joins(b))).min()
}

impl Run<'_> {
    fn count(&mut self, what: &str) {
        *self.tally.entry(format!("{:?} {what}", self.controller.front)).or_default() += 1;
    }

    fn play(&mut self) {
        let is_mgcp = self.controller.front == Front::Mgcp;
        let kinds = [Kind::Plain, Kind::Plain, Kind::Iu, Kind::Timeslot, Kind::Nb];
        let first =
            self.random.choice(&kinds[..kinds.len() - usize::from(is_mgcp)]).copied().unwrap();
        self.peers.push(Peer::draw(first, 4000, &mut self.random));
        assert!(self.controller.offer(0, &mut self.peers[0], &mut self.random));
        if let Some(packet) = self.peers[0].initialisation() {
            self.deliver(0, &packet);
        }
        for step in 1..=self.random.u16(1..=4) {
            let leg = if first == Kind::Plain && self.peers.len() == 2 {
                self.random.usize(..2)
            } else {
                1
            };
            if self.offer(leg, 4000 + 2 * step) {
                self.count(&format!("{first:?}"));
                self.converse(leg);
                self.controller.check_restart();
            }
        }
    }

    fn offer(&mut self, leg: usize, port: u16) -> bool {
        let mut new = Peer::draw(Kind::Plain, port, &mut self.random);
        let other = &self.peers[1 - leg];
        // H.248 holds the other leg to what it was answered.
        let open =
            if self.controller.front == Front::H248 { &other.reserved } else { &other.offer };
        let best = best_join(&new.offer, open);
        let is_bridge = self.controller.front == Front::Mgcp && other.kind != Kind::Timeslot;
        let accepted = self.controller.offer(leg, &mut new, &mut self.random);
        assert_eq!(accepted, best.is_some() || is_bridge, "accepted");
        if !accepted {
            self.count("refused");
            return false;
        }
        for (_, wire) in &new.answer {
            assert!(new.offer.iter().any(|(_, own)| own == wire), "{wire:?} was not offered");
        }
        if self.peers.len() == 1 {
            let is_transcoded = self.controller.view()["terminations"][1]["transcoded"] == true;
            assert_eq!(is_transcoded, best == Some(true), "transcoded");
            self.peers.push(new);
        } else {
            self.peers[leg] = new;
        }
        true
    }

    /// Each peer sends any format of its last answer, which for the other leg may be out of date.
    fn converse(&mut self, changed: usize) {
        let pick = |run: &mut Self| {
            [0, 1].map(|leg| {
                run.random.choice(codecs(&run.peers[leg].answer).collect::<Vec<_>>()).unwrap()
            })
        };
        let mut formats = pick(self);
        let is_stale = formats[0].1.joins(formats[1].1).is_none();
        if is_stale {
            self.talk(formats, 200);
            let view = self.controller.view();
            assert!(
                view["unusable"].is_object() && view["media"] != "flowing",
                "not flagged: {view:#}"
            );
            self.count("flagged");
            if best_join(&self.peers[0].offer, &self.peers[1].offer).is_none() {
                return assert_eq!(view["unusable"]["reason"], "incompatible");
            }
        }
        if is_stale || self.random.bool() {
            for leg in [1 - changed, changed] {
                self.controller.audit(leg, &mut self.peers[leg]);
            }
            formats = [0, 1].map(|leg| codecs(&self.peers[leg].answer).next().unwrap());
        }
        // A transcoder takes a while to start, and a peer that is followed loses its first packets.
        let is_heard = |heard: &[Vec<Wire>; 2]| {
            heard.iter().all(|it| it.iter().filter(|it| it.is_codec()).count() >= 3)
        };
        let is_steady = |run: &mut Self| {
            let counts = |run: &Self| {
                crate::view::drops(&run.controller.gateway)
                    .filter(|it| it.0.name().starts_with("payload"))
                    .map(|it| it.1)
                    .sum::<u64>()
            };
            let before = counts(run);
            is_heard(&run.talk(formats, 40)) && counts(run) == before
        };
        let rounds = (0..15).position(|_| is_steady(self)).expect("media both ways");
        self.count(if rounds == 0 { "at once" } else { "later" });
        assert!(is_steady(self), "media goes on");
        self.press_keys(formats);
    }

    fn press_keys(&mut self, formats: [(u8, Wire); 2]) {
        // Events follow the codec, and so are known only from an answer that is up to date.
        let mut audited = self.peers.clone();
        (0..2).for_each(|leg| self.controller.audit(leg, &mut audited[leg]));
        let events = |peer: &Peer| peer.answer.iter().copied().find(|(_, wire)| !wire.is_codec());
        for from in 0..2 {
            let Some(event) = events(&audited[from]) else { continue };
            let mut pressing = formats;
            pressing[from] = event;
            let mut heard = self.talk(pressing, 12)[1 - from].clone();
            heard.extend(&self.talk(formats, 40)[1 - from]);
            if events(&audited[1 - from]).is_some() {
                assert!(
                    heard.iter().any(|wire| !wire.is_codec()),
                    "the key press of leg {from} is lost"
                );
                self.count("key press");
            }
        }
    }

    /// Gives what each peer hears in so many ticks of 5 ms.
    fn talk(&mut self, formats: [(u8, Wire); 2], ticks: u32) -> [Vec<Wire>; 2] {
        for _ in 0..ticks {
            for (leg, format) in formats.into_iter().enumerate() {
                if let Some(packet) = self.peers[leg].packet(format, self.tick) {
                    self.deliver(leg, &packet);
                }
            }
            self.tick += 1;
            self.controller.gateway.run_until(Duration::from_millis(5 * u64::from(self.tick)));
        }
        let sent = self.controller.gateway.take_sent();
        [0, 1].map(|leg| {
            let peer = &self.peers[leg];
            assert!(
                peer.rtcp_port.is_none() || sent.iter().all(|it| it.to.port() != peer.port + 1)
            );
            sent.iter()
                .filter(|it| it.to.port() == peer.port)
                .filter_map(|it| peer.hear(&it.payload))
                .collect()
        })
    }

    fn deliver(&mut self, leg: usize, packet: &[u8]) {
        let Peer { port, to, .. } = self.peers[leg];
        let from = SocketAddr::from(([127, 0, 0, 2], port));
        assert!(self.controller.gateway.receive(from, ([127, 0, 0, 1], to).into(), packet));
    }
}

/// `NBGW_SEED` gives the first seed, and `NBGW_SECONDS` has it go on for so long.
#[test]
fn every_accepted_call_carries_media_under_agreed_numbers() {
    let number = |name| std::env::var(name).map_or(0, |text| text.parse().unwrap());
    let (first, end) =
        (number("NBGW_SEED"), Instant::now() + Duration::from_secs(number("NBGW_SECONDS")));
    let mut tally = Tally::new();
    for seed in (first..).take_while(|seed| *seed < first + 300 || Instant::now() < end) {
        let controller =
            Controller::new([Front::Mgcp, Front::H248, Front::Http][seed as usize % 3]);
        let random = fastrand::Rng::with_seed(seed);
        let mut run = Run { controller, peers: Vec::new(), random, tick: 0, tally: &mut tally };
        run.count("calls");
        if catch_unwind(AssertUnwindSafe(|| run.play())).is_err() {
            let drops: Vec<_> =
                crate::view::drops(&run.controller.gateway).filter(|it| it.1 > 0).collect();
            panic!("seed {seed}:\n{}\n{:?}\n{drops:?}", run.controller.log.join("\n"), run.peers);
        }
    }
    println!("{tally:#?}");
    for front in ["Mgcp", "H248", "Http"] {
        for what in
            ["Plain", "Iu", "Timeslot", "refused", "flagged", "at once", "later", "key press"]
        {
            assert!(tally.contains_key(&format!("{front} {what}")), "{front} {what}");
        }
    }
    assert!(tally.contains_key("H248 Nb") && tally.contains_key("Http Nb"));
}

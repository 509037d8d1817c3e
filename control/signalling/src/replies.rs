//! Recent replies, so that a repeated request is answered again but carried out once
//! (RFC 3435 3.5.1, RFC 3525 D.1.1).

use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, RandomState};

use nbgw_engine::Nanos;

/// T-HIST of MGCP, and LONG-TIMER of H.248.
const LIFETIME: Nanos = Nanos::from_millis(30_000);

/// Past either limit the oldest replies go early.
const MAX_REPLIES: usize = 65_536;
const MAX_OCTETS: usize = 16 << 20;

/// So many that have expired are dropped at a time, as after a lull all of them have.
const DROPPED_AT_ONCE: usize = 64;

/// `P` tells apart the peers, each of which numbers its own transactions.
pub(crate) struct ReplyCache<P> {
    entries: BTreeMap<(P, u32), Entry>,
    /// For a peer, the last serial of the replies that it is not to get again.
    forgotten: BTreeMap<P, u64>,
    /// Oldest first. An item whose entry was replaced or forgotten stays until its turn.
    ages: VecDeque<((P, u32), u64)>,
    serial: u64,
    octets: usize,
    hasher: RandomState,
}

struct Entry {
    serial: u64,
    expires: Nanos,
    request_digest: u64,
    reply: Box<[u8]>,
}

impl<P: Copy + Ord> ReplyCache<P> {
    pub(crate) fn new() -> Self {
        let (entries, forgotten, ages, hasher) = Default::default();
        Self { entries, forgotten, ages, serial: 0, octets: 0, hasher }
    }

    /// The reply already given to this request. The same id on other text is a new request: a
    /// controller that restarts counts from 1 again.
    pub(crate) fn get(
        &self,
        now: Nanos,
        peer: P,
        transaction: u32,
        request: &[u8],
    ) -> Option<&[u8]> {
        let entry = self.entries.get(&(peer, transaction))?;
        let same = now < entry.expires && entry.request_digest == self.hasher.hash_one(request);
        let is_forgotten = self.forgotten.get(&peer).is_some_and(|last| entry.serial <= *last);
        (same && !is_forgotten).then_some(&entry.reply)
    }

    pub(crate) fn insert(
        &mut self,
        now: Nanos,
        peer: P,
        transaction: u32,
        request: &[u8],
        reply: &[u8],
    ) {
        let key = (peer, transaction);
        self.remove(key);
        self.serial += 1;
        self.octets += reply.len();
        let entry = Entry {
            serial: self.serial,
            expires: now + LIFETIME,
            request_digest: self.hasher.hash_one(request),
            reply: reply.into(),
        };
        self.entries.insert(key, entry);
        self.ages.push_back((key, self.serial));
        self.trim(now);
    }

    pub(crate) fn forget(&mut self, peer: P) {
        if self.has_any_for(peer) {
            self.forgotten.insert(peer, self.serial);
        }
    }

    fn has_any_for(&self, peer: P) -> bool {
        self.entries.range((peer, 0)..=(peer, u32::MAX)).next().is_some()
    }

    fn trim(&mut self, now: Nanos) {
        for dropped in 0.. {
            let Some(&(key, serial)) = self.ages.front() else { return };
            let entry = self.entries.get(&key).filter(|entry| entry.serial == serial);
            let is_full = self.ages.len() > MAX_REPLIES || self.octets > MAX_OCTETS;
            let is_stale = entry.is_none_or(|entry| now >= entry.expires);
            if !(is_full || is_stale && dropped < DROPPED_AT_ONCE) {
                return;
            }
            if entry.is_some() {
                self.remove(key);
            }
            self.ages.pop_front();
        }
    }

    fn remove(&mut self, key @ (peer, _): (P, u32)) {
        let Some(entry) = self.entries.remove(&key) else { return };
        self.octets -= entry.reply.len();
        if self.forgotten.contains_key(&peer) && !self.has_any_for(peer) {
            self.forgotten.remove(&peer);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    const START: Nanos = Nanos(0);

    fn peer(port: u16) -> SocketAddr {
        SocketAddr::from(([127, 0, 0, 1], port))
    }

    #[test]
    fn a_reply_is_kept_for_its_peer_its_request_and_its_lifetime() {
        let mut cache = ReplyCache::new();
        cache.insert(START, peer(1), 7, b"request", b"reply");
        assert_eq!(cache.get(LIFETIME - Nanos(1), peer(1), 7, b"request"), Some(&b"reply"[..]));
        assert_eq!(cache.get(LIFETIME, peer(1), 7, b"request"), None);
        assert_eq!(cache.get(START, peer(2), 7, b"request"), None);
        assert_eq!(cache.get(START, peer(1), 8, b"request"), None);
        assert_eq!(cache.get(START, peer(1), 7, b"another"), None);
    }

    #[test]
    fn the_oldest_replies_make_room() {
        let mut cache = ReplyCache::new();
        for transaction in 0..=MAX_REPLIES as u32 {
            cache.insert(START, peer(1), transaction, b"", b"reply");
        }
        assert!(cache.get(START, peer(1), 0, b"").is_none());
        assert_eq!(cache.entries.len(), MAX_REPLIES);
        for transaction in 0..20 {
            cache.insert(START, peer(2), transaction, b"", &vec![0; 1 << 20]);
        }
        assert_eq!((cache.entries.len(), cache.octets), (16, MAX_OCTETS));
    }
}

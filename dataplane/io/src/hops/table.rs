//! A fixed-size map from peers to next hops that no reader or writer ever waits for.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, fence};

use nbgw_wire::ethernet::Tags;

use super::{GOLDEN_RATIO, Hop, Peer, mac_from_word, mac_to_word, to_ipv6};

/// How many slots from its home a peer may lie.
const PROBES: usize = 32;

/// Set in a slot's `mac` when it has a hop.
const RESOLVED: u64 = 1 << 63;

/// A sequence lock around a key and a value.
#[derive(Default)]
struct Slot {
    /// Zero until first written, and odd while being written.
    version: AtomicU32,
    /// One more than the network's number, or zero if the slot is vacant.
    network: AtomicU16,
    used: AtomicBool,
    address: [AtomicU64; 2],
    mac: AtomicU64,
    tags: AtomicU64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Key {
    network: u16,
    address: [u64; 2],
}

impl Key {
    #[inline(always)]
    fn new(Peer { network, address }: Peer) -> Self {
        let bits = to_ipv6(address).to_bits();
        Self { network: u16::from(network.0) + 1, address: [(bits >> 64) as u64, bits as u64] }
    }

    #[inline(always)]
    fn hash(self) -> usize {
        let high = (self.address[0] ^ u64::from(self.network) << 32).wrapping_mul(GOLDEN_RATIO);
        ((high ^ self.address[1]).wrapping_mul(GOLDEN_RATIO) >> 40) as usize
    }
}

impl Slot {
    /// `None` if a writer is in the way.
    #[inline(always)]
    fn read(&self) -> Option<(Key, Option<Hop>)> {
        let version = self.version.load(Acquire);
        let address = [self.address[0].load(Relaxed), self.address[1].load(Relaxed)];
        let key = Key { network: self.network.load(Relaxed), address };
        let (mac, tags) = (self.mac.load(Relaxed), Tags(self.tags.load(Relaxed)));
        fence(Acquire);
        let steady = version.is_multiple_of(2) && version == self.version.load(Relaxed);
        steady.then_some((
            key,
            (mac & RESOLVED != 0).then_some(Hop { mac: mac_from_word(mac), tags }),
        ))
    }

    /// Gives up if another writer is in the way.
    fn write(&self, key: Key, hop: Option<Hop>) {
        let version = self.version.load(Relaxed) & !1;
        if self.version.compare_exchange(version, version + 1, Acquire, Relaxed).is_err() {
            return;
        }
        fence(Release);
        self.network.store(key.network, Relaxed);
        self.address[0].store(key.address[0], Relaxed);
        self.address[1].store(key.address[1], Relaxed);
        self.mac.store(hop.map_or(0, |hop| mac_to_word(hop.mac) | RESOLVED), Relaxed);
        self.tags.store(hop.map_or(0, |hop| hop.tags.0), Relaxed);
        self.version.store(version.wrapping_add(2).max(2), Release);
    }
}

pub(super) struct Table(Box<[Slot]>);

impl Table {
    pub(super) fn new(slots: usize) -> Self {
        Self((0..slots.next_power_of_two()).map(|_| Slot::default()).collect())
    }

    #[inline(always)]
    fn window(&self, key: Key) -> impl Iterator<Item = &Slot> {
        (key.hash()..).take(PROBES).map(|place| &self.0[place & (self.0.len() - 1)])
    }

    #[inline(always)]
    fn find(&self, key: Key) -> Option<(&Slot, Option<Hop>)> {
        let mut written = self.window(key).take_while(|slot| slot.version.load(Relaxed) != 0);
        written.find_map(|slot| {
            slot.read().filter(|(held, _)| *held == key).map(|(_, hop)| (slot, hop))
        })
    }

    /// `None` for an unknown peer; `Some(None)` for a known one without a hop. Marks it as used.
    #[inline(always)]
    pub(super) fn get(&self, peer: Peer) -> Option<Option<Hop>> {
        let (slot, hop) = self.find(Key::new(peer))?;
        if !slot.used.load(Relaxed) {
            slot.used.store(true, Relaxed);
        }
        Some(hop)
    }

    /// False if there is no room.
    pub(super) fn set(&self, peer: Peer, hop: Option<Hop>) -> bool {
        let key = Key::new(peer);
        if let Some((slot, held)) = self.find(key) {
            if held != hop {
                slot.write(key, hop);
            }
            return true;
        }
        let vacant = self.window(key).find(|slot| slot.network.load(Relaxed) == 0);
        vacant
            .inspect(|slot| slot.used.store(true, Relaxed))
            .map(|slot| slot.write(key, hop))
            .is_some()
    }

    pub(super) fn remove(&self, peer: Peer) {
        if let Some((slot, _)) = self.find(Key::new(peer)) {
            slot.write(Key::default(), None);
        }
    }

    /// Removes the peers that nobody has asked for since the last sweep.
    pub(super) fn sweep(&self) {
        for slot in self.0.iter().filter(|slot| slot.network.load(Relaxed) != 0) {
            if !slot.used.swap(false, Relaxed) {
                slot.write(Key::default(), None);
            }
        }
    }

    /// Unlike `get`, this is no use of the peer.
    pub(super) fn contains(&self, peer: Peer) -> bool {
        self.find(Key::new(peer)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use nbgw_engine::NetworkId;

    use super::*;

    fn peer(number: u32) -> Peer {
        Peer { network: NetworkId(0), address: Ipv4Addr::from_bits(0x0a00_0000 + number).into() }
    }

    fn hop(number: u32) -> Option<Hop> {
        Some(Hop { mac: mac_from_word(number.into()), tags: Tags(number.into()) })
    }

    #[test]
    fn holds_a_peer_for_every_call_of_an_address() {
        let table = Table::new(65_536);
        assert!((0..32_767).all(|number| table.set(peer(number), hop(number))));
        (0..32_767).step_by(2).for_each(|number| table.remove(peer(number)));
        for number in 0..32_767 {
            assert_eq!(table.get(peer(number)), (number % 2 == 1).then(|| hop(number)));
        }
        assert_eq!(table.get(Peer { network: NetworkId(1), ..peer(1) }), None);
    }

    #[test]
    fn unused_peers_expire_and_make_room() {
        let table = Table::new(PROBES);
        assert!((0..PROBES as u32).all(|number| table.set(peer(number), None)));
        assert!(!table.set(peer(99), None));
        table.sweep();
        assert_eq!(table.get(peer(3)), Some(None));
        table.sweep();
        assert!(table.contains(peer(3)) && !table.contains(peer(4)));
        assert!(table.set(peer(99), None));
    }

    #[test]
    fn a_reader_never_sees_half_a_change() {
        let table = Table::new(64);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| (0..200_000).all(|number| table.set(peer(0), hop(number))));
            while !writer.is_finished() {
                if let Some(Some(seen)) = table.get(peer(0)) {
                    assert_eq!(mac_to_word(seen.mac), seen.tags.0);
                }
            }
        });
        assert_eq!(table.get(peer(0)), Some(hop(199_999)));
    }
}

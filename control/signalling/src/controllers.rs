//! Who may send requests, and how many.

use std::net::SocketAddr;

use nbgw_engine::Nanos;
use nbgw_model::error::{printable, within};
use nbgw_model::{Error, Result};

use super::Prefix;

const DEFAULT_REQUESTS_PER_SECOND: u32 = 200_000;
const MAX_CONTROLLERS: usize = 256;
const SECOND: Nanos = Nanos::from_millis(1000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Admitted,
    /// Gets the protocol's overload error.
    TooFast,
    /// Gets no answer.
    Stranger,
}

/// The allowed controllers. Each entry has a rate limit of its own, with a second's worth of burst.
#[derive(Clone, Debug)]
pub struct Controllers {
    entries: Vec<Entry>,
    /// What one request uses up.
    cost: Nanos,
}

#[derive(Clone, Debug)]
struct Entry {
    prefix: Prefix,
    port: Option<u16>,
    /// When the requests admitted so far will have been paid for.
    paid_until: Nanos,
}

impl Controllers {
    /// Reads the keys `controllers` and `max_requests_per_second`. An entry is `ADDRESS`,
    /// `ADDRESS:PORT` or `ADDRESS/BITS`.
    pub fn new(entries: &[String], max_requests_per_second: Option<u32>) -> Result<Self> {
        if !(1..=MAX_CONTROLLERS).contains(&entries.len()) {
            let cause = format!("the list has {} controllers", entries.len());
            let remedy = format!("list 1 to {MAX_CONTROLLERS} addresses or prefixes");
            return Err(Error::invalid("controllers", cause, remedy));
        }
        let entries = entries.iter().map(|text| {
            Entry::parse(text).ok_or_else(|| {
                let cause = format!("`{}` is not a controller's address", printable(text));
                let remedy = r#"write it as "127.0.0.1", "127.0.0.1:2727" or "127.0.0.0/8""#;
                Error::invalid("controllers", cause, remedy)
            })
        });
        let rate = max_requests_per_second.unwrap_or(DEFAULT_REQUESTS_PER_SECOND);
        let rate = within("max_requests_per_second", rate, 1..=10_000_000)?;
        Ok(Self {
            entries: entries.collect::<Result<_>>()?,
            cost: Nanos(SECOND.0 / u64::from(rate)),
        })
    }

    pub fn allows(&self, peer: SocketAddr) -> bool {
        self.entries.iter().any(|entry| entry.matches(peer))
    }

    /// Counts one request from `peer` against its limit.
    pub fn admit(&mut self, now: Nanos, peer: SocketAddr) -> Admission {
        let Some(entry) = self.entries.iter_mut().find(|entry| entry.matches(peer)) else {
            return Admission::Stranger;
        };
        let paid_until = entry.paid_until.max(now) + self.cost;
        if paid_until > now + SECOND {
            return Admission::TooFast;
        }
        entry.paid_until = paid_until;
        Admission::Admitted
    }
}

impl Entry {
    fn parse(text: &str) -> Option<Self> {
        let (prefix, port) = match text.parse::<SocketAddr>() {
            Ok(socket) => (Prefix::new(socket.ip(), None)?, Some(socket.port())),
            Err(_) => (Prefix::parse(text)?, None),
        };
        (port != Some(0)).then_some(Self { prefix, port, paid_until: Nanos(0) })
    }

    fn matches(&self, peer: SocketAddr) -> bool {
        self.prefix.contains(peer.ip()) && self.port.is_none_or(|port| port == peer.port())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(entries: &[&str], rate: u32) -> Result<Controllers> {
        let entries: Vec<String> = entries.iter().map(|entry| (*entry).into()).collect();
        Controllers::new(&entries, Some(rate))
    }

    #[test]
    fn entries_are_addresses_ports_and_prefixes() {
        let controllers = list(&["192.0.2.1", "192.0.2.2:2727", "2001:db8::/32"], 1).unwrap();
        let allows = |peer: &str| controllers.allows(peer.parse().unwrap());
        for peer in ["192.0.2.1:9", "[::ffff:192.0.2.1]:9", "192.0.2.2:2727", "[2001:db8:f::1]:9"] {
            assert!(allows(peer), "{peer}");
        }
        for peer in ["192.0.2.0:9", "192.0.2.2:2728", "[2001:db9::1]:9", "32.1.13.184:9"] {
            assert!(!allows(peer), "{peer}");
        }
        for wrong in ["", "msc", "0.0.0.0", "192.0.2.1:0", "192.0.2.0/33"] {
            assert!(list(&[wrong], 1).is_err(), "{wrong}");
        }
    }

    #[test]
    fn each_controller_has_a_rate_of_its_own() {
        let mut controllers = list(&["192.0.2.1", "192.0.2.2"], 10).unwrap();
        let mut admitted = |ms: u64, peer: &str| {
            let (now, peer) = (Nanos::from_millis(ms), peer.parse().unwrap());
            (0..100).filter(|_| controllers.admit(now, peer) == Admission::Admitted).count()
        };
        assert_eq!(admitted(0, "192.0.2.1:1"), 10);
        assert_eq!(admitted(300, "192.0.2.1:2"), 3);
        assert_eq!(admitted(300, "192.0.2.2:1"), 10);
        assert_eq!(admitted(60_000, "192.0.2.1:1"), 10);
        assert_eq!(admitted(60_000, "192.0.2.3:1"), 0);
    }
}

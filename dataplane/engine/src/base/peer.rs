//! A far end's address, in a form that is small and quick to compare.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use nbgw_wire::ids::Port;

/// An IPv4 address is mapped into IPv6. It is a number, and not octets, because a word that is
/// read back from smaller stores waits for every store before them, cache misses included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, packed(2))]
pub(crate) struct Ip(pub u128);

/// The bits above an IPv4 address (RFC 4291 2.5.5.2).
const MAPPED: u128 = 0xffff;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(crate) struct Peer {
    pub ip: Ip,
    /// Zero while the peer is not known.
    pub port: Port,
}

impl Peer {
    #[inline]
    pub(crate) fn is_known(&self) -> bool {
        self.port != Port(0)
    }

    #[inline]
    pub(crate) fn at(&self, port: Port) -> Self {
        Self { ip: self.ip, port }
    }

    #[inline]
    pub(crate) fn address(&self) -> SocketAddr {
        let Ip(bits) = self.ip;
        if bits >> 32 == MAPPED {
            (Ipv4Addr::from_bits(bits as u32), self.port.0).into()
        } else {
            (Ipv6Addr::from_bits(bits), self.port.0).into()
        }
    }
}

impl From<SocketAddr> for Peer {
    #[inline]
    fn from(address: SocketAddr) -> Self {
        let bits = match &address {
            SocketAddr::V4(address) => MAPPED << 32 | u128::from(address.ip().to_bits()),
            SocketAddr::V6(address) => address.ip().to_bits(),
        };
        Self { ip: Ip(bits), port: Port(address.port()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapped_address_is_its_ipv4_one_and_any_other_is_itself() {
        let peer = |text: &str| Peer::from(text.parse::<SocketAddr>().unwrap());
        assert_eq!(peer("[::ffff:192.0.2.1]:4000"), peer("192.0.2.1:4000"));
        for text in ["192.0.2.1:4000", "[::c000:201]:2", "[2001:db8::ffff:c000:201]:65535"] {
            assert_eq!(peer(text).address().to_string(), text);
        }
    }
}

//! Ranges of IP addresses.

use std::net::IpAddr;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Prefix {
    address: IpAddr,
    bits: u32,
}

impl Prefix {
    /// With no `bits` it is one address, which must then be one that a peer can have.
    pub(super) fn new(address: IpAddr, bits: Option<u32>) -> Option<Self> {
        let address = address.to_canonical();
        let width = if address.is_ipv4() { 32 } else { 128 };
        let bits = bits.or((!address.is_unspecified()).then_some(width))?;
        (bits <= width).then_some(Self { address, bits })
    }

    /// Reads `ADDRESS` or `ADDRESS/BITS`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        match text.split_once('/') {
            Some((address, bits)) => Self::new(address.parse().ok()?, Some(bits.parse().ok()?)),
            None => Self::new(text.parse().ok()?, None),
        }
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        let common_bits = match (self.address, address.to_canonical()) {
            (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            _ => return false,
        };
        common_bits >= self.bits
    }
}

//! The application data of the RTCP Multiplexing packet (TS 29.414 6.4.3.3).

use nbgw_engine::{Multiplexing, Selection};
use nbgw_wire::ids::{MuxId, Port};

pub(super) const NAME: &str = "3GPP";
pub(super) const SUBTYPE: u8 = 1;

const MUX: u8 = 0x80;
const CP: u8 = 0x40;
pub(super) const SELECTION_SHIFT: u8 = 4;

/// What one end is ready to receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    pub port: Port,
    pub full: bool,
    pub compressed: bool,
}

impl Offer {
    /// Reserved bits and extension fields are ignored.
    pub(super) fn parse(data: &[u8]) -> Option<Self> {
        let &[flags, _, high, low] = data.first_chunk()?;
        let port = MuxId::from_field(u16::from_be_bytes([high, low])).port();
        Some(Self { port, full: flags & MUX != 0, compressed: flags & CP != 0 })
    }

    pub(super) fn emit(self, selection: Selection) -> [u8; 4] {
        let supported = u8::from(self.full) * MUX + u8::from(self.compressed) * CP;
        let [high, low] = self.port.mux_id().get().to_be_bytes();
        [supported | (selection as u8) << SELECTION_SHIFT, 0, high, low]
    }

    /// How we send to a peer that has made the offer `peer` (TS 29.414 6.4.3.2).
    pub(super) fn agree(self, peer: Self) -> Option<Multiplexing> {
        let (full, compressed) = (self.full && peer.full, self.compressed && peer.compressed);
        let usable = (full || compressed) && peer.port != Port(0);
        usable.then_some(Multiplexing { port: peer.port, full, compressed })
    }
}

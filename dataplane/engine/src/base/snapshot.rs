//! What only a bearer's worker knows, and a new process needs in order to carry the bearer on.

use std::sync::mpsc::Sender;

use nbgw_wire::up::RfcSet;

use super::{BearerId, StreamOrigin};

/// The outcome of a UP Initialisation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpTable {
    pub set: RfcSet,
    pub version: u8,
    /// Whether data is of PDU type 0.
    pub payload_crc: bool,
    pub author: TableAuthor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableAuthor {
    Own,
    Peer,
    /// Another bearer of the call.
    Partner,
}

/// A question about one bearer, with room for the answer.
#[derive(Debug)]
pub struct BearerSnapshot {
    pub bearer: BearerId,
    /// The next sequence number and the last timestamp. `None` if the bearer has closed.
    pub stream: Option<StreamOrigin>,
    /// The driver's clock in 8 kHz samples, wrapped, at the last packet sent.
    pub sent_at: Option<u32>,
    /// Present if it was asked for.
    pub table: Option<Box<Option<UpTable>>>,
}

impl BearerSnapshot {
    pub fn ask(bearer: BearerId, for_table: bool) -> Self {
        Self { bearer, stream: None, sent_at: None, table: for_table.then(Box::default) }
    }
}

/// Delivers its answers when it is dropped, which a command is only once back with control.
#[derive(Debug)]
pub(crate) struct Snapshot {
    pub bearers: Vec<BearerSnapshot>,
    pub to: Sender<Vec<BearerSnapshot>>,
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let _ = self.to.send(std::mem::take(&mut self.bearers));
    }
}

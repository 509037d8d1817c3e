//! The records of the journal, as docs/state-format.md describes them.
//!
//! Every later version must read these. A field may be added if it can be absent, with a new
//! [`VERSION`]; none may be renamed, removed or given another meaning.

mod keys;
mod owner;
mod stream;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::keys::{CircuitKeys, DataKeys, Digest, TerminationKeys};
pub use self::stream::SWEEP_MS;
use crate::data::Framing;
use crate::request::Flow;

pub const VERSION: u32 = 2;

macro_rules! records {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
        #[serde(deny_unknown_fields, rename_all = "snake_case")]
        $item
    )*};
}

records! {
    pub enum Record {
        Gateway(Gateway),
        Circuit(Box<Circuit>),
        CircuitDeleted(Box<str>),
        Call(Box<Call>),
        CallEnded(u32),
    }

    #[derive(Default)]
    pub struct Gateway {
        pub last_call_id: u32,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub h248: Option<Value>,
    }

    pub struct Circuit {
        pub keys: CircuitKeys,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub declared: Option<Digest>,
        pub stream: Stream,
    }

    pub struct Call {
        pub id: u32,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub name: Option<Box<str>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub declared: Option<Digest>,
        pub terminations: Vec<Termination>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub topology: Vec<Link>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub data: Option<DataKeys>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub framing: Option<Framing>,
    }

    pub struct Link {
        pub from: usize,
        pub to: usize,
        pub flow: Flow,
    }

    #[derive(Default)]
    pub struct Termination {
        pub keys: TerminationKeys,
        /// Absent for a timeslot.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub stream: Option<Stream>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub up: Option<Up>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub multiplexing: Option<Multiplexing>,
        /// A user's label that `keys` has no room for, or that would be taken for an owner's there.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub label: Option<Box<str>>,
        /// How long our request to set the bearer up will still await its answer.
        #[serde(rename = "ipbcp_wait_ms", skip_serializing_if = "Option::is_none")]
        pub set_up_wait_ms: Option<u32>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub h248: Option<Value>,
    }

    /// Where the stream that the gateway sends stood at one moment.
    #[derive(Copy)]
    pub struct Stream {
        pub ssrc: u32,
        /// Since 1970.
        pub at_ms: u64,
        pub next_sequence: u16,
        pub timestamp: u32,
        pub clock_khz: u8,
        pub packet_ns: u32,
        pub sending: bool,
    }

    pub struct Up {
        pub version: u8,
        pub pdu_type: u8,
        pub author: Author,
        pub rfcis: Vec<Rfci>,
    }

    #[derive(Copy)]
    pub enum Author {
        Own,
        Peer,
        Partner,
    }

    pub struct Rfci {
        pub rfci: u8,
        pub subflow_bits: Vec<u16>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub ipti: Option<u8>,
    }

    #[derive(Copy)]
    pub struct Multiplexing {
        pub port: u16,
        pub full: bool,
        pub compressed: bool,
    }
}

/// What a journal's records come to.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub gateway: Gateway,
    pub circuits: BTreeMap<Box<str>, Box<Circuit>>,
    pub calls: BTreeMap<u32, Box<Call>>,
}

impl State {
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Gateway(gateway) => self.gateway = gateway,
            Record::Circuit(circuit) => {
                self.circuits.insert(circuit.keys.name.clone().unwrap_or_default(), circuit);
            }
            Record::CircuitDeleted(name) => drop(self.circuits.remove(&name)),
            Record::Call(call) => drop(self.calls.insert(call.id, call)),
            Record::CallEnded(id) => drop(self.calls.remove(&id)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.circuits.is_empty() && self.calls.is_empty()
    }
}

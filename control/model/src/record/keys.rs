//! The keys of terminations, circuits and data calls as the journal holds them.
//!
//! Each list converts both ways without `..`, so a key that the model gains does not compile
//! until it is stored too.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::data::{ChannelCoding, DataMode, DataRequest, RadioMode, TransferCapability};
use crate::request::*;

fn is_unset<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

macro_rules! stored {
    ($($name:ident of $model:ident less [$($transient:ident),*] {
        $($(#[$meta:meta])* $key:ident: $value:ty,)*
    })*) => {$(
        #[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$meta])* #[serde(skip_serializing_if = "is_unset")] pub $key: $value,)*
        }

        impl From<&$model> for $name {
            fn from(model: &$model) -> Self {
                let $model { $($transient: _,)* $($key,)* } = model.clone();
                Self { $($key,)* }
            }
        }

        impl From<&$name> for $model {
            fn from(stored: &$name) -> Self {
                let $name { $($key,)* } = stored.clone();
                Self { $($transient: Default::default(),)* $($key,)* }
            }
        }
    )*};
}

stored! {
    TerminationKeys of TerminationRequest less [remove, forget_remote, owner] {
        #[serde(rename = "type")]
        kind: Option<TerminationType>,
        direction: Option<Direction>,
        label: Option<Box<str>>,
        codec: Option<Box<str>>,
        network: Option<Box<str>>,
        local_port: Option<u16>,
        remote: Option<SocketAddr>,
        payload_type: Option<u16>,
        remote_payload_type: Option<u16>,
        formats: Option<Box<[RtpFormat]>>,
        remote_formats: Option<Box<[RtpFormat]>>,
        formats_are_implied: Option<bool>,
        format_is_heard: Option<bool>,
        remote_rtcp: Option<Box<SocketAddr>>,
        ptime_ms: Option<u16>,
        ptime_hint_ms: Option<u16>,
        max_ptime_ms: Option<u16>,
        pcm_ptime_ms: Option<u16>,
        jitter_ms: Option<u16>,
        dscp: Option<u16>,
        rtcp: Option<bool>,
        keepalive_ms: Option<u32>,
        latch: Option<bool>,
        mux: Option<Mux>,
        mode: Option<UpMode>,
        init: Option<Init>,
        up_versions: Option<Box<[u16]>>,
        pdu_type: Option<u16>,
        erroneous_sdus: Option<Delivery>,
        init_timeout_ms: Option<u16>,
        init_repeats: Option<u16>,
        fmtp: Option<Box<str>>,
        passthrough: Option<bool>,
        dtmf_payload_type: Option<u16>,
        remote_dtmf_payload_type: Option<u16>,
        header_extensions: Option<bool>,
        circuit: Option<Box<str>>,
        timeslot: Option<u16>,
    }

    CircuitKeys of CircuitRequest less [] {
        name: Option<Box<str>>,
        network: Option<Box<str>>,
        format: Option<Format>,
        line: Option<LineType>,
        local_port: Option<u16>,
        remote: Option<SocketAddr>,
        timeslots: Option<Box<str>>,
        packet_ms: Option<u16>,
        payload_octets: Option<u16>,
        jitter_ms: Option<u16>,
        timing: Option<Clock>,
        rtp_payload_type: Option<u16>,
        idle_pattern: Option<u16>,
        dscp: Option<u16>,
        worker: Option<u16>,
    }

    DataKeys of DataRequest less [] {
        mode: Option<DataMode>,
        rate: Option<u32>,
        capability: Option<TransferCapability>,
        bearer_capability: Option<Box<str>>,
        source: Option<RadioMode>,
        target: Option<RadioMode>,
        coding: Option<ChannelCoding>,
        rate_codes: BTreeMap<String, u16>,
        fixed_network: Option<Box<str>>,
    }
}

/// Stands for an entry of the configuration file, so that a later reading finds it unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct Digest(u64);

impl Digest {
    pub fn of_circuit(circuit: &CircuitRequest) -> Self {
        Self::of(&CircuitKeys::from(circuit))
    }

    pub fn of_call(call: &CallRequest) -> Self {
        let terminations: Vec<_> = call.terminations.iter().map(TerminationKeys::from).collect();
        let data = call.data.as_ref().map(DataKeys::from);
        Self::of(&(&call.name, terminations, &call.topology, data, call.framing))
    }

    /// FNV-1a of the JSON, cut to the 53 bits that any reader of JSON keeps exact. Keys that are
    /// not given are not in it, so a new key changes no digest.
    fn of(keys: &impl Serialize) -> Self {
        let json = serde_json::to_vec(keys).expect("all maps have text keys");
        let step = |hash: u64, octet: &u8| (hash ^ u64::from(*octet)).wrapping_mul(0x100_0000_01b3);
        Self(json.iter().fold(0xcbf2_9ce4_8422_2325, step) >> 11)
    }
}

//! Calls and circuits as JSON: what the API sends, the commands read and call records hold.

mod call;
mod circuit;
mod quality;

pub use call::{CallList, CallView, TerminationView};
pub use circuit::{CircuitList, CircuitView};
use nbgw_engine::{Counter64, Counters, DropReason};
pub use quality::{ImpairedCall, Quality};

pub use super::kinds::TransportView;
pub use super::kinds::rtp::UpView;
pub use super::unusable::Unusable;
use super::{Backend, Gateway};

/// What the workers and control have dropped, for every reason.
pub fn drops(gateway: &Gateway<impl Backend>) -> impl Iterator<Item = (DropReason, u64)> {
    DropReason::ALL.iter().map(|&reason| {
        let by_control =
            if reason == DropReason::RtcpMalformed { gateway.rtcp.malformed } else { 0 };
        (reason, by_control + sum(gateway, |counters| counters.drops(reason)))
    })
}

/// One counter, over all workers.
pub fn sum(gateway: &Gateway<impl Backend>, cell: impl Fn(&Counters) -> &Counter64) -> u64 {
    gateway.backend().directory().all_counters().iter().map(|counters| cell(counters).get()).sum()
}

//! `threegcsd` and `threegcsden`: the properties that make a context a data call (TS 29.007
//! tables 14 and 15).

use nbgw_model::{ChannelCoding, DataMode, DataRequest, RadioMode};

use super::properties::{Interface, Properties};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct DataProperties {
    /// `plmnbc`, in hexadecimal.
    pub bearer_capability: Option<Box<str>>,
    /// `gsmchancod`.
    pub coding: Option<ChannelCoding>,
    /// `bitrate`, in bit/s.
    pub rate: Option<u32>,
}

/// The channel mode in the upper half of a Chosen Channel octet (TS 48.008).
pub(super) fn channel_coding(octets: &[u8]) -> Option<ChannelCoding> {
    let [octet] = octets else { return None };
    Some(match octet >> 4 {
        0xc => ChannelCoding::F4_8,
        0xb => ChannelCoding::F9_6,
        0xe => ChannelCoding::F14_4,
        0x1 => ChannelCoding::F28_8,
        0x2 => ChannelCoding::F32_0,
        0x3 => ChannelCoding::F43_2,
        _ => return None,
    })
}

/// What the call's `data` becomes when one termination's properties change. The tables spread
/// them over a context's terminations, so what this one leaves out stands.
pub(super) fn request(
    call: Option<&DataRequest>,
    before: Option<&Properties>,
    after: &Properties,
) -> Option<DataRequest> {
    let own = &after.data;
    let same = before.is_some_and(|it| it.data == *own && it.transparent == after.transparent);
    if same || *own == DataProperties::default() {
        return None;
    }
    let mut data = call.cloned().unwrap_or_default();
    if own.bearer_capability.is_some() && own.bearer_capability != data.bearer_capability {
        (data.mode, data.rate) = (None, None);
        data.bearer_capability.clone_from(&own.bearer_capability);
    }
    if own.rate.is_some() && after.interface == Some(Interface::Ran) {
        let transparent = after.transparent == Some(true);
        data.mode =
            Some(if transparent { DataMode::Transparent } else { DataMode::NonTransparent });
    }
    data.rate = own.rate.or(data.rate);
    if own.coding.is_some() {
        (data.coding, data.target) = (own.coding, Some(RadioMode::AGb));
    }
    Some(data)
}

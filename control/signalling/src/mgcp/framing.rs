//! The framing of AMR, where an agent leaves it unsaid. RFC 4867 then means bandwidth-efficient,
//! but osmo-mgw converts nothing for such a connection, and so its peer has whichever framing the
//! other side has.

use crate::sdp::Format;

/// Goes before the parameters that the agent gave. The first name marks the second as ours.
const ASSUMED: &str = "x-assumed;octet-align=1;";

/// The format parameters that the call model is to go by, for one of `all` on an endpoint.
pub(super) fn with_assumption(format: &Format, all: &[&Format]) -> String {
    let is_amr = format.encoding.as_ref().is_some_and(|name| name.is("AMR") || name.is("AMR-WB"));
    let assumes = is_amr
        && octet_align(format).is_none()
        && all.iter().all(|other| other.encoding == format.encoding)
        && all.iter().any(|other| octet_align(other) == Some(true));
    [if assumes { ASSUMED } else { "" }, format.fmtp.as_deref().unwrap_or_default()].concat()
}

/// The format parameters as the agent gave them.
pub(super) fn without_assumption(fmtp: Option<String>) -> Option<String> {
    fmtp.map(|fmtp| fmtp.trim_start_matches(ASSUMED).to_owned())
}

fn octet_align(format: &Format) -> Option<bool> {
    format.fmtp.as_deref()?.split(';').find_map(|item| {
        let (name, value) = item.split_once('=').unwrap_or((item, "1"));
        name.trim().eq_ignore_ascii_case("octet-align").then(|| value.trim() != "0")
    })
}

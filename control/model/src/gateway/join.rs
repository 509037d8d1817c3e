//! Whether media can pass between two terminations, and how (TS 29.414 7.4.7).

use nbgw_engine::Codec::{Clearmode, Pcma, Pcmu, Relayed, Sdus, Speech};
use nbgw_wire::speech::Family;

use super::draft::Draft;
use super::fmtp;
use crate::{Encoding, Error, ErrorKind, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Join {
    /// Payloads pass as they are.
    Untouched,
    /// The framing or the G.711 law changes.
    Repacked,
    /// Speech is decoded, encoded or both, as AMR or AMR-WB.
    Transcoded,
    /// With what follows the codecs' names in the error, and the remedy.
    Refused(&'static str, &'static str),
}

/// The answer is the same both ways.
pub(super) fn join(a: &Draft, b: &Draft) -> Join {
    match (a.codec, b.codec) {
        (Relayed { .. }, Relayed { .. }) if a.codec == b.codec && same_format(a, b) => {
            Join::Untouched
        }
        (Relayed { .. }, _) | (_, Relayed { .. }) => Join::Refused(
            "",
            "give both sides the same format, or each one of `CLEARMODE`, `PCMA` and `PCMU`",
        ),
        (Pcma, Pcmu) | (Pcmu, Pcma) => Join::Repacked,
        (Clearmode | Pcma | Pcmu, Clearmode | Pcma | Pcmu) | (Sdus, Sdus) => Join::Untouched,
        (Sdus, Speech(_)) | (Speech(_), Sdus) => Join::Repacked,
        // EVS has the modes of AMR-WB too (7.4.4.4).
        (Speech(one), Speech(other)) if !(one.modes & other.modes).is_empty() => {
            let alike =
                (one.family, one.packing, a.has_up()) == (other.family, other.packing, b.has_up());
            if alike { Join::Untouched } else { Join::Repacked }
        }
        (Sdus, _) | (_, Sdus) => {
            Join::Refused(": IUFP does not say what its frames are", "name their codec")
        }
        (Speech(format), _) | (_, Speech(format)) if format.family == Family::Evs => Join::Refused(
            ": they have no mode in common, and it has no EVS codec",
            "give the other side EVS or AMR-WB, with a mode that both have",
        ),
        (Clearmode, _) | (_, Clearmode) => Join::Refused(
            ": CLEARMODE is not speech",
            "give that side the same codec, or `PCMA` or `PCMU`",
        ),
        _ => Join::Transcoded,
    }
}

/// A format is its name, its clock and its parameters.
fn same_format(a: &Draft, b: &Draft) -> bool {
    let [a, b] = [&a.request, &b.request];
    let [first, second] = [a, b].map(|request| request.fmtp.as_deref().unwrap_or_default());
    a.codec_name().eq_ignore_ascii_case(b.codec_name())
        && Encoding::parse(a.codec_text()) == Encoding::parse(b.codec_text())
        && fmtp::same_layout(a.codec_name(), first, second)
}

pub(super) fn check_join(a: &Draft, b: &Draft) -> Result<()> {
    let Join::Refused(reason, remedy) = join(a, b) else { return Ok(()) };
    Err(match [a, b].into_iter().find_map(unread_option) {
        Some(option) => refusal(
            a,
            b,
            &format!(": payloads with `{option}` can only be relayed"),
            "negotiate a format without it, or give both sides the same",
        ),
        None => refusal(a, b, reason, remedy),
    })
}

/// `reason` follows the names of the two codecs.
pub(super) fn refusal(a: &Draft, b: &Draft, reason: &str, remedy: &str) -> Error {
    let (from, to) = (a.request.codec_text(), b.request.codec_text());
    let cause = format!("the gateway cannot convert {from} to {to}{reason}");
    Error::new(ErrorKind::Incompatible, cause, remedy).at("codec")
}

fn unread_option(draft: &Draft) -> Option<String> {
    super::codec::family(draft.request.codec_name()).filter(|_| !draft.has_up())?;
    fmtp::unread_option(draft.request.fmtp.as_deref()?)
}

//! Whether media can pass between two terminations, and how (TS 29.414 7.4.7).

use nbgw_engine::Codec;
use nbgw_wire::speech::Family;

use super::draft::Draft;
use super::fmtp;
use crate::{Error, ErrorKind};

pub(super) enum Join {
    /// The codecs are compatible: at most the framing or the G.711 law changes.
    Direct,
    /// Speech would have to be decoded, encoded or both, as AMR or AMR-WB.
    Transcode,
    Refused(Error),
}

/// The answer is the same both ways.
pub(super) fn join(a: &Draft, b: &Draft) -> Join {
    use Codec::{Clearmode, Pcma, Pcmu, Relayed, Sdus, Speech};
    let names = [a, b].map(|draft| draft.request.codec_name());
    let refused = |reason: &str, remedy| Join::Refused(refusal(a, b, reason, remedy));
    match (a.codec, b.codec) {
        (Relayed { .. }, _) if a.codec == b.codec && names[0].eq_ignore_ascii_case(names[1]) => {
            Join::Direct
        }
        (Relayed { .. }, _) | (_, Relayed { .. }) => {
            match [a, b].into_iter().find_map(unread_option) {
                Some(option) => refused(
                    &format!(": payloads with `{option}` can only be relayed"),
                    "negotiate a format without it, or give both sides the same",
                ),
                None => refused(
                    "",
                    "give both sides the same codec, or each one of `CLEARMODE`, `PCMA` and `PCMU`",
                ),
            }
        }
        (Clearmode | Pcma | Pcmu, Clearmode | Pcma | Pcmu) => Join::Direct,
        (Sdus, Sdus | Speech(_)) | (Speech(_), Sdus) => Join::Direct,
        // EVS has the modes of AMR-WB too (7.4.4.4).
        (Speech(one), Speech(other)) if !(one.modes & other.modes).is_empty() => Join::Direct,
        (Sdus, _) | (_, Sdus) => {
            refused(": IUFP does not say what its frames are", "name their codec")
        }
        (Speech(format), _) | (_, Speech(format)) if format.family == Family::Evs => refused(
            ": they have no mode in common, and it has no EVS codec",
            "give the other side EVS or AMR-WB, with a mode that both have",
        ),
        (Clearmode, _) | (_, Clearmode) => refused(
            ": CLEARMODE is not speech",
            "give that side the same codec, or `PCMA` or `PCMU`",
        ),
        _ => Join::Transcode,
    }
}

/// `reason` follows the names of the two codecs.
pub(super) fn refusal(a: &Draft, b: &Draft, reason: &str, remedy: &str) -> Error {
    let (from, to) = (a.request.codec_text(), b.request.codec_text());
    let cause = format!("the gateway cannot convert {from} to {to}{reason}");
    Error::new(ErrorKind::Incompatible, cause, remedy).at("codec")
}

fn unread_option(draft: &Draft) -> Option<String> {
    super::codec::family(draft.request.codec_name())?;
    fmtp::unread_option(draft.request.fmtp.as_deref()?)
}

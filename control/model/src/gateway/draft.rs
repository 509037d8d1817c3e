//! One termination's keys, checked and with their defaults, before anything is taken for it.

use nbgw_engine::{Codec, TerminationId};

use super::kinds::DraftTransport;
use super::{Backend, Gateway, Termination, TerminationRequest, TerminationType, codec, fmtp};
use crate::{Error, ErrorKind, Result, input};

const MAX_LABEL_OCTETS: usize = 128;

pub(super) struct Draft {
    pub request: TerminationRequest,
    pub codec: Codec,
    pub transport: DraftTransport,
    /// The termination that this one continues.
    pub existing: Option<TerminationId>,
    /// Its place in the request, for errors.
    pub entry: usize,
}

impl<B: Backend> Gateway<B> {
    /// The keys that `old` has under `change`, or with no `old`, those of the new termination.
    pub(super) fn changed_keys(
        &self,
        old: Option<&Termination>,
        change: &TerminationRequest,
    ) -> Result<TerminationRequest> {
        let blank = TerminationRequest::default();
        let before = old.map_or(&blank, Termination::request);
        let kind = change.kind.or(before.kind);
        let kind = kind.ok_or_else(|| Error::missing("type", "give `nb`, `iu`, `rtp` or `tdm`"))?;
        if let Some(key) = change.foreign_key(kind) {
            let cause = format!("a termination of this type has no `{key}`");
            let remedy = "take the key out, or change `type`";
            return Err(Error::new(ErrorKind::UnknownKey, cause, remedy).at(key));
        }
        old.map_or(Ok(()), |old| self.check_identity(old, change, kind))?;
        let mut request = change.over(before, kind);
        supersede(&mut request, before, change);
        check_label(&request)?;
        request.keepalive_ms.map(input::keepalive).transpose()?;
        Ok(request)
    }

    pub(super) fn draft(
        &self,
        entry: usize,
        old: Option<&Termination>,
        request: TerminationRequest,
    ) -> Result<Draft> {
        let kind = request.kind.expect("its keys were checked");
        let codec = codec::resolve(&request, kind)?;
        let transport = self.draft_transport(old, &request, kind, codec)?;
        Ok(Draft { request, codec, transport, existing: old.map(Termination::id), entry })
    }
}

/// Drops what `keys` have kept from `before` that `change` has made stale.
fn supersede(
    keys: &mut TerminationRequest,
    before: &TerminationRequest,
    change: &TerminationRequest,
) {
    let is_plain = |keys: &TerminationRequest| keys.kind == Some(TerminationType::Rtp);
    let reframed = is_plain(keys) != is_plain(before);
    let gives_lists = change.formats.is_some() || change.remote_formats.is_some();
    let gives_numbers = change.payload_type.is_some() || change.remote_payload_type.is_some();
    let names_one =
        change.codec.is_some() || change.fmtp.is_some() || is_plain(keys) && gives_numbers;
    let had_lists = before.formats.is_some() || before.remote_formats.is_some();
    if reframed || had_lists && names_one && !gives_lists {
        (keys.formats, keys.remote_formats) =
            (change.formats.clone(), change.remote_formats.clone());
        if reframed || is_plain(keys) {
            keys.remote_payload_type = change.remote_payload_type;
        }
    }
    if change.formats.is_some() || keys.formats.is_none() {
        keys.formats_are_implied = change.formats_are_implied;
    } else if change.remote_formats.is_some() && keys.formats_are_implied.take().is_some() {
        keys.formats = None;
    }
    if gives_lists || names_one {
        keys.format_is_heard = change.format_is_heard;
    }
    if change.remote.is_some() || change.forget_remote {
        keys.remote_rtcp.clone_from(&change.remote_rtcp);
    }
    // A controller's packet time for plain RTP is not meant for the UP protocol.
    if change.ptime_hint_ms.is_some() || reframed && keys.owner.is_some() {
        keys.ptime_ms = change.ptime_ms;
    }
    if change.ptime_ms.is_some() {
        keys.ptime_hint_ms = None;
    }
    keys.formats.take_if(|list| list.is_empty());
    keys.remote_formats.take_if(|list| list.is_empty());
    keys.max_ptime_ms.take_if(|ms| *ms == 0);
    if let Some(pasted) = &change.fmtp {
        keys.fmtp = Some(fmtp::without_prefix(pasted).into());
    }
}

fn check_label(request: &TerminationRequest) -> Result<()> {
    let label = request.label.as_deref().unwrap_or_default();
    if label.len() > MAX_LABEL_OCTETS || label.chars().any(char::is_control) {
        let remedy = format!("give one line of at most {MAX_LABEL_OCTETS} octets");
        return Err(Error::invalid("label", "this is too long, or is not text", remedy));
    }
    Ok(())
}

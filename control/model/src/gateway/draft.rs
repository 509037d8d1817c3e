//! One termination's keys, checked and with their defaults, before anything is taken for it.

use nbgw_engine::{Codec, TerminationId};

use super::kinds::DraftTransport;
use super::{Backend, Gateway, Termination, TerminationRequest, codec};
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
    /// What `old` becomes under `change`, or with no `old`, the new termination.
    pub(super) fn draft(
        &self,
        entry: usize,
        old: Option<&Termination>,
        change: &TerminationRequest,
    ) -> Result<Draft> {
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
        let request = change.over(before, kind);
        check_label(&request)?;
        request.keepalive_ms.map(input::keepalive).transpose()?;
        let codec = codec::resolve(&request, kind)?;
        let transport = self.draft_transport(old, &request, kind, codec)?;
        Ok(Draft { request, codec, transport, existing: old.map(Termination::id), entry })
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

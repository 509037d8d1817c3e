//! Which alternatives of Local and Remote the gateway keeps and answers with (RFC 3525 7.1.7, 7.1.8).
//!
//! Until a transaction's reply leaves, every alternative is open, and so its later commands may
//! change what an earlier one chose. From then on, only those that the reply has are left.

use nbgw_engine::TerminationId;
use nbgw_model::{Backend, Gateway, TerminationRequest, TerminationType};

use super::descriptors::Change;
use crate::sdp::{Description, Encoding, Format, Side};

/// The room that alternatives have in one descriptor of a reply.
const MAX_RESERVED_OCTETS: usize = 1200;

/// ReservedValue and ReservedGroup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Reserve {
    pub value: bool,
    pub group: bool,
}

impl Reserve {
    pub(super) fn is_on(self) -> bool {
        self.value || self.group
    }

    /// The keys of each format that is reserved, that in force first.
    pub(super) fn formats(
        self,
        gateway: &Gateway<impl Backend>,
        id: TerminationId,
    ) -> Vec<TerminationRequest> {
        let plain = gateway
            .termination(id)
            .ok()
            .map(|it| it.request())
            .filter(|it| it.kind == Some(TerminationType::Rtp));
        let Some(in_force) = plain else { return Vec::new() };
        if !self.is_on() {
            return vec![in_force.clone()];
        }
        let mut octets = 0;
        let fits = |keys: &TerminationRequest| {
            let lines = if self.group { 150 } else { 40 };
            octets += lines + keys.codec_text().len() + keys.fmtp.as_ref().map_or(0, |it| it.len());
            octets <= MAX_RESERVED_OCTETS
        };
        gateway.alternatives(id).unwrap_or_default().into_iter().take_while(fits).collect()
    }

    /// The text of Local or Remote. With ReservedGroup, each format is a group of its own.
    pub(super) fn describe(
        self,
        gateway: &Gateway<impl Backend>,
        id: TerminationId,
        side: Side,
    ) -> Option<String> {
        let call = gateway.call(gateway.call_of(id)?).ok()?;
        let mut groups = vec![Description::of_termination(call, call.position(id)?, side)?];
        let others = if self.is_on() { self.formats(gateway, id) } else { Vec::new() };
        for formats in others.iter().skip(1).map(|keys| Format::of_keys(keys, side)) {
            if self.group {
                let mut group = groups[0].clone();
                group.media[0].formats = formats;
                groups.push(group);
                continue;
            }
            let listed = &mut groups[0].media[0].formats;
            for format in formats {
                if listed.iter().all(|other| other.payload_type != format.payload_type) {
                    listed.push(format);
                }
            }
            listed.sort_by_key(|format| !is_codec(format));
        }
        Some(groups.iter().map(Description::to_string).collect())
    }
}

fn is_codec(format: &Format) -> bool {
    format.encoding.as_ref().is_some_and(Encoding::is_codec)
}

impl Change {
    /// Whether it matters which group has the format that the gateway would choose.
    pub(super) fn has_groups(&self) -> bool {
        let Reserve { value, group } = self.setup.properties.reserve;
        [&self.local, &self.remote]
            .into_iter()
            .flatten()
            .any(|all| all.len() > 1 || group && !value)
    }

    /// Puts first the group that has the `chosen` format, and drops what cannot be reserved with it.
    /// A termination has one port and one peer.
    pub(super) fn narrow_to(&mut self, chosen: &TerminationRequest) {
        let Reserve { value, group } = self.setup.properties.reserve;
        for (all, side) in [(&mut self.local, Side::Local), (&mut self.remote, Side::Remote)] {
            let chosen = Format::of_keys(chosen, side).swap_remove(0);
            let is_chosen = |format: &Format| {
                format.encoding == chosen.encoding
                    && format
                        .payload_type
                        .given()
                        .is_none_or(|it| Some(it) == chosen.payload_type.given())
            };
            let Some(all) = all else { continue };
            let has_it = |it: &Description| {
                it.audio().is_some_and(|audio| audio.formats.iter().any(is_chosen))
            };
            let Some(own) = all.iter().position(has_it) else { continue };
            all[..=own].rotate_right(1);
            let place =
                |it: &Description| (it.audio_connection(), it.audio().map(|audio| audio.port));
            let own = place(&all[0]);
            all.retain(|other| place(other) == own);
            all.truncate(if value && !group { 1 } else { all.len() });
            if group && !value {
                for media in all.iter_mut().flat_map(|it| &mut it.media) {
                    let mut codecs = media.formats.iter().filter(|it| is_codec(it));
                    let best = codecs.clone().find(|it| is_chosen(it)).or(codecs.next()).cloned();
                    media
                        .formats
                        .retain(|format| !is_codec(format) || Some(format) == best.as_ref());
                }
            }
        }
    }
}

//! Contexts in the journal: what a controller has set that the call model does not hold.

use std::net::SocketAddr;

use nbgw_engine::{Nanos, TerminationId};
use nbgw_model::{Backend, CallId, Direction, Gateway, Protocol};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::FrontEnd;
use super::contexts::{Context, Contexts, Member};
use super::descriptors::{Change, Setup};
use super::names::Name;
use super::text::{self, Item, Style, Token};

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct AssociationRecord {
    pub controller: SocketAddr,
    /// The number in the last name `rtp/NUMBER`.
    pub last_ephemeral: u64,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Note {
    name: String,
    /// When it joined its context, since 1970.
    since_ms: u64,
    priority: u16,
    emergency: bool,
    held: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    stream_id: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<Direction>,
    /// The LocalControl and Events descriptors that stand, in the text encoding.
    descriptors: Vec<String>,
}

pub(super) fn association(gateway: &Gateway<impl Backend>) -> Option<AssociationRecord> {
    AssociationRecord::deserialize(gateway.association()?).ok()
}

impl FrontEnd {
    /// Tells the journal of the contexts that have changed.
    pub(super) fn keep(&mut self, gateway: &mut Gateway<impl Backend>) {
        let touched = std::mem::take(&mut self.contexts.touched);
        if !gateway.is_keeping() {
            return;
        }
        for (call, context) in
            touched.iter().filter_map(|id| Some((*id, self.contexts.context(*id)?)))
        {
            for name in &context.names {
                let member = self.contexts.member(name);
                if let Some(member) = member.filter(|it| gateway.call_of(it.id) == Some(call)) {
                    let note = serde_json::to_string(&note(gateway, name, member, context));
                    gateway.set_owner_state(member.id, note.expect("its keys are strings"));
                }
            }
        }
        if let Some(controller) = self.association.former() {
            let last_ephemeral = self.contexts.last_ephemeral;
            gateway.keep_association(json!(AssociationRecord { controller, last_ephemeral }));
        }
    }
}

fn note(gateway: &Gateway<impl Backend>, name: &Name, member: &Member, context: &Context) -> Note {
    let Setup { stream, properties, events, held } = &member.setup;
    let local_control = Item::new(Token::LocalControl).with(properties.given.iter().cloned());
    let media =
        (!properties.given.is_empty()).then(|| Item::new(Token::Media).with([local_control]));
    let events = events.as_ref().map(|events| {
        Item::pair(Token::Events, events.request_id)
            .with(events.names.iter().copied().map(Item::new))
    });
    let age_ms = (gateway.backend().now() - member.since).0 / 1_000_000;
    Note {
        name: name.to_string(),
        since_ms: gateway.wall_clock_ms().saturating_sub(age_ms),
        priority: context.priority,
        emergency: context.emergency,
        held: *held,
        stream_id: *stream,
        mode: properties.mode,
        descriptors: media
            .iter()
            .chain(&events)
            .map(|it| it.write(Style::Compact).trim().into())
            .collect(),
    }
}

impl Contexts {
    /// The contexts of the process before this one.
    pub(super) fn restore(gateway: &Gateway<impl Backend>) -> Self {
        let mut contexts = Self::default();
        for (call, model) in gateway.calls(None) {
            for termination in model.terminations() {
                let Some(note) = termination.state_of(Protocol::H248) else { continue };
                if contexts.restore_member(gateway, call, termination.id(), note).is_none() {
                    tracing::error!(call = call.0, "an H.248 termination cannot be restored");
                }
            }
        }
        // The record of the last name may have been in a damaged line.
        let recorded = association(gateway).map_or(0, |it| it.last_ephemeral);
        contexts.last_ephemeral = contexts.last_ephemeral.max(recorded);
        contexts.touched.clear();
        contexts
    }

    fn restore_member(
        &mut self,
        gateway: &Gateway<impl Backend>,
        call: CallId,
        id: TerminationId,
        note: &str,
    ) -> Option<()> {
        let note: Note = serde_json::from_str(note).ok()?;
        let age =
            Nanos(gateway.wall_clock_ms().saturating_sub(note.since_ms).saturating_mul(1_000_000));
        let since = gateway.backend().now() - age;
        let mut member = Member { id, call, since, setup: Setup::default(), failure: None };
        if !note.descriptors.is_empty() {
            let descriptors = note.descriptors.join(",");
            let message = format!("!/1 kept T=1{{C=1{{MF=kept{{{descriptors}}}}}}}");
            let message = text::parse(message.as_bytes()).ok()?;
            let descriptors = message.items.first()?.find(Token::Modify)?.items();
            member.setup = Change::read(member.class(), Setup::default(), descriptors).ok()?.setup;
        }
        let setup = &mut member.setup;
        (setup.stream, setup.held, setup.properties.mode) = (note.stream_id, note.held, note.mode);
        self.insert(Name::read(&note.name.as_str().into())?, member);
        let context = self.context_mut(call)?;
        (context.priority, context.emergency) = (note.priority, note.emergency);
        Some(())
    }
}

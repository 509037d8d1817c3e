//! Carries out a transaction: its actions and their commands, in order, until one fails
//! (RFC 3525 8).

use nbgw_model::{Backend, CallId, CallRequest, Gateway};

use super::association::Association;
use super::contexts::Contexts;
use super::events::Report;
use super::fault::{Code, Fault, Outcome};
use super::names::Name;
use super::request::{self, Action, Command, ContextId, Triple};
use super::text::{Item, Style, Token};
use super::topology::{self, Seats};
use super::{MAX_SENT_OCTETS, Settings};

/// Set aside for the header and for the error that ends a transaction.
const RESERVE_OCTETS: usize = 3000;

/// The most that the reply to one change takes, with every audit item.
const CHANGE_REPLY_OCTETS: usize = 2500;

/// The same for a Subtract with statistics alone.
const SUBTRACT_REPLY_OCTETS: usize = 450;

pub(super) struct Transaction<'a, B> {
    pub gateway: &'a mut Gateway<B>,
    pub settings: &'a Settings,
    pub association: &'a mut Association,
    pub contexts: &'a mut Contexts,
    pub reports: Vec<Report>,
    /// The context of the present action. CHOOSE becomes a call at the first Add.
    pub context: ContextId,
    /// A Topology descriptor that waits for terminations to join.
    pub waiting: Vec<Triple>,
    /// The first termination that the gateway chose in this action.
    pub chosen: Option<Name>,
    style: Style,
    /// The action replies. Those from `first_reply` on are of the present action.
    replies: Vec<(ContextId, Vec<Item>)>,
    first_reply: usize,
    /// Octets left for the reply.
    room: usize,
}

/// A failure is in the reply, and the transaction ends.
struct Stop;

impl<'a, B: Backend> Transaction<'a, B> {
    pub(super) fn new(
        gateway: &'a mut Gateway<B>,
        settings: &'a Settings,
        association: &'a mut Association,
        contexts: &'a mut Contexts,
        style: Style,
    ) -> Self {
        Self {
            gateway,
            settings,
            association,
            contexts,
            reports: Vec::new(),
            context: ContextId::Null,
            waiting: Vec::new(),
            chosen: None,
            style,
            replies: Vec::new(),
            first_reply: 0,
            room: MAX_SENT_OCTETS - RESERVE_OCTETS,
        }
    }

    /// Gives the contents of the reply, and the events to report.
    pub(super) fn run(mut self, transaction: &Item) -> (Vec<Item>, Vec<Report>) {
        let actions = match request::read(transaction) {
            Ok(actions) => actions,
            Err(fault) => return (vec![fault.item()], Vec::new()),
        };
        let _ = actions.iter().try_for_each(|action| self.run_action(action));
        let reply =
            |(id, items): (ContextId, _)| Item::pair(Token::Context, id.to_string()).with(items);
        (self.replies.into_iter().map(reply).collect(), self.reports)
    }

    fn run_action(&mut self, action: &Action<'_>) -> Result<(), Stop> {
        (self.context, self.chosen, self.first_reply) = (action.context, None, self.replies.len());
        self.begin(action).map_err(|fault| self.fail(&fault))?;
        for command in &action.commands {
            match self.run_command(command) {
                Err(Stop) if command.optional && self.room > 0 => {}
                outcome => outcome?,
            }
        }
        self.finish(action);
        Ok(())
    }

    fn begin(&mut self, action: &Action<'_>) -> Outcome<()> {
        let has_properties = !(action.topology.is_empty() && action.audit.is_empty())
            || action.priority.is_some()
            || action.emergency;
        self.waiting.clear();
        self.need(if has_properties { CHANGE_REPLY_OCTETS } else { 0 })?;
        match self.context {
            ContextId::Call(call) => {
                self.contexts.refresh_context(self.gateway, call);
                if self.contexts.context(call).is_none() {
                    return Err(Code::UnknownContext.because(format!("there is no context {call}")));
                }
            }
            ContextId::Choose if !action.commands.is_empty() => {}
            _ if has_properties => {
                return Err(Code::IllegalAction.because("only a single context has properties"));
            }
            _ => {}
        }
        let present = self.call().map_or(&[][..], |call| self.contexts.names(call));
        let waits = topology::must_wait(action, present)?;
        self.waiting.clone_from(&action.topology);
        if !waits {
            self.apply_topology()?;
            self.waiting.clear();
        }
        Ok(())
    }

    /// Sets the context's properties, and returns those that are audited.
    fn finish(&mut self, action: &Action<'_>) {
        let Some(call) = self.call() else { return };
        // An action's reply cannot be empty.
        let audit = match action.audit.is_empty() && action.commands.is_empty() {
            true => &[Token::Topology, Token::Emergency][..],
            false => &action.audit,
        };
        let topology = self.gateway.call(call).ok().filter(|_| audit.contains(&Token::Topology));
        let topology = topology.and_then(|model| topology::describe(model, &self.seats(call)));
        let Some(context) = self.contexts.context_mut(call) else { return };
        context.priority = action.priority.unwrap_or(context.priority);
        context.emergency |= action.emergency;
        let mut items: Vec<Item> = topology.into_iter().collect();
        if context.emergency && audit.contains(&Token::Emergency) {
            items.push(Item::new(Token::Emergency));
        }
        if audit.contains(&Token::Priority) || (items.is_empty() && action.commands.is_empty()) {
            items.push(Item::pair(Token::Priority, u32::from(context.priority)));
        }
        // The properties precede the commands' replies.
        for item in items {
            self.reply(self.context, item).rotate_right(1);
        }
    }

    fn run_command(&mut self, command: &Command<'_>) -> Result<(), Stop> {
        let targets = self
            .targets(command)
            .and_then(|targets| self.need(reply_octets(command, targets.len())).map(|()| targets));
        let targets = targets.map_err(|fault| self.refuse(self.context, command, &fault))?;
        if command.one_reply && command.name.is_wildcard() {
            return self.run_with_one_reply(command, &targets);
        }
        // RFC 3525 8: every match is tried, even after one has failed.
        let (mut outcome, replies, room) = (Ok(()), self.mark(), self.room);
        for (context, name) in &targets {
            let (name, items) = self.execute(command, *context, name).unwrap_or_else(|fault| {
                outcome = Err(Stop);
                (name.clone(), vec![fault.item()])
            });
            let context = if self.context == ContextId::All { *context } else { self.context };
            self.reply(context, Item::pair(command.verb, &name).with(items));
            if self.room == 0 && is_audit(command) {
                self.roll_back(replies, room);
                return Err(self.refuse(self.context, command, &too_large()));
            }
        }
        outcome
    }

    fn run_with_one_reply(
        &mut self,
        command: &Command<'_>,
        targets: &[(ContextId, Name)],
    ) -> Result<(), Stop> {
        let (mut first_fault, mut packages) = (None, Vec::new());
        for (context, name) in targets {
            match self.execute(command, *context, name) {
                Ok((_, items)) => {
                    let lists = items.iter().filter(|item| item.is(Token::Packages));
                    for package in lists.flat_map(Item::items) {
                        if !packages.contains(package) {
                            packages.push(package.clone());
                        }
                    }
                }
                Err(fault) => first_fault = first_fault.or(Some(fault)),
            }
        }
        if let Some(fault) = first_fault {
            return Err(self.refuse(self.context, command, &fault));
        }
        let union = (!packages.is_empty()).then(|| Item::new(Token::Packages).with(packages));
        self.reply(self.context, Item::pair(command.verb, &command.name).with(union));
        Ok(())
    }

    pub(super) fn call(&self) -> Option<CallId> {
        match self.context {
            ContextId::Call(call) => Some(call),
            _ => None,
        }
    }

    pub(super) fn seats(&self, call: CallId) -> Seats {
        let terminations = self.gateway.call(call).map_or(&[][..], |call| call.terminations());
        let name = |id| {
            let has_id = |name: &&Name| self.contexts.member(name).is_some_and(|m| m.id == id);
            self.contexts.names(call).iter().find(has_id).cloned()
        };
        terminations.iter().map(|termination| name(termination.id())).collect()
    }

    pub(super) fn apply_topology(&mut self) -> Outcome<()> {
        let Some(call) = self.call().filter(|_| !self.waiting.is_empty()) else { return Ok(()) };
        let topology = topology::links(&self.waiting, &self.seats(call), self.chosen.as_ref());
        self.gateway.change_call(call, &CallRequest { topology, ..Default::default() })?;
        Ok(())
    }

    /// Nothing is changed unless its reply is sure to fit.
    fn need(&mut self, octets: usize) -> Outcome<()> {
        if self.room > octets {
            return Ok(());
        }
        self.room = 0;
        Err(too_large())
    }

    /// Adds to the reply for `context`, and gives all of that reply.
    fn reply(&mut self, context: ContextId, item: Item) -> &mut Vec<Item> {
        const CONTEXT_OCTETS: usize = 32;
        let text = item.write(self.style);
        // In its place, each line is indented by two more levels.
        let octets = text.len() + 4 * text.lines().count() + CONTEXT_OCTETS;
        self.room = self.room.saturating_sub(octets);
        if self.replies[self.first_reply..].last().is_none_or(|(last, _)| *last != context) {
            self.replies.push((context, Vec::new()));
        }
        let last = self.replies.len() - 1;
        self.replies[last].1.push(item);
        &mut self.replies[last].1
    }

    fn mark(&self) -> (usize, usize) {
        (self.replies.len(), self.replies.last().map_or(0, |(_, items)| items.len()))
    }

    fn roll_back(&mut self, (actions, items): (usize, usize), room: usize) {
        self.replies.truncate(actions);
        if let Some((_, last)) = self.replies.last_mut() {
            last.truncate(items);
        }
        self.room = room;
    }

    fn refuse(&mut self, context: ContextId, command: &Command<'_>, fault: &Fault) -> Stop {
        self.reply(context, Item::pair(command.verb, &command.name).with([fault.item()]));
        Stop
    }

    fn fail(&mut self, fault: &Fault) -> Stop {
        self.reply(self.context, fault.item());
        Stop
    }
}

pub(super) fn is_audit(command: &Command<'_>) -> bool {
    matches!(command.verb, Token::AuditValue | Token::AuditCapability)
}

/// The room to find before a command runs. An audit changes nothing, and so may just try.
fn reply_octets(command: &Command<'_>, targets: usize) -> usize {
    let audit = command.descriptors.iter().find(|item| item.is(Token::Audit));
    let audits_more =
        audit.is_some_and(|audit| audit.items().iter().any(|i| !i.is(Token::Statistics)));
    match command.verb {
        _ if command.one_reply && command.name.is_wildcard() => CHANGE_REPLY_OCTETS,
        _ if is_audit(command) => 0,
        Token::Subtract if !audits_more => targets * SUBTRACT_REPLY_OCTETS,
        _ => targets * CHANGE_REPLY_OCTETS,
    }
}

fn too_large() -> Fault {
    Code::ReplyTooLarge.because("the reply would be too large: use W-, or a narrower wildcard")
}

//! Carries out a transaction: its actions and their commands, in order, until one fails
//! (RFC 3525 8). One with a wildcard that matches many is suspended between slices of its work.

use std::task::{Poll, ready};

use nbgw_model::{Backend, CallId, CallRequest, Gateway};

use super::association::Association;
use super::audit::Subject;
use super::contexts::Contexts;
use super::events::Report;
use super::fault::{Code, Fault, Outcome};
use super::names::Name;
use super::request::{self, Action, Command, ContextId, Triple};
use super::targets::{Search, Targets};
use super::text::{Item, Style, Token};
use super::topology::{self, Seats};
use super::{MAX_SENT_OCTETS, Settings};
use crate::budget::{CHANGE, SLICE};

/// Set aside for the header and for the error that ends a transaction.
const RESERVE_OCTETS: usize = 3000;

const ROOM_OCTETS: usize = MAX_SENT_OCTETS - RESERVE_OCTETS;

/// The most that the reply to one change takes, with every audit item.
const CHANGE_REPLY_OCTETS: usize = 2500;

/// The same for a Subtract with statistics alone.
const SUBTRACT_REPLY_OCTETS: usize = 450;

/// As many as a transaction has commands.
const MAX_OPEN: usize = 64;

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
    /// The terminations whose formats the reply is to settle.
    answered: Vec<Name>,
    /// The work done in this slice.
    pub spent: usize,
    style: Style,
    progress: Progress,
}

/// All that a transaction keeps from one slice to the next.
#[derive(Default)]
pub(super) struct Suspended {
    reports: Vec<Report>,
    context: Option<ContextId>,
    waiting: Vec<Triple>,
    chosen: Option<Name>,
    answered: Vec<Name>,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    action: usize,
    /// `None` until the action has begun.
    command: Option<usize>,
    search: Search,
    /// Present once the command's targets are found.
    run: Option<Run>,
    /// The action replies. Those from `first_reply` on are of the present action.
    replies: Vec<(ContextId, Vec<Item>)>,
    first_reply: usize,
    /// Octets of the reply so far.
    used: usize,
}

/// A command on its way through its targets.
struct Run {
    left: Targets,
    first_fault: Option<Fault>,
    /// For `W-`: the union of the packages that were audited.
    packages: Vec<Item>,
    /// The reply as it was before.
    mark: (usize, usize),
    used: usize,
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
        Suspended { reports, context, waiting, chosen, answered, progress }: Suspended,
    ) -> Self {
        let context = context.unwrap_or(ContextId::Null);
        Self {
            gateway,
            settings,
            association,
            contexts,
            reports,
            context,
            waiting,
            chosen,
            answered,
            spent: 0,
            style,
            progress,
        }
    }

    /// Gives the contents of the reply once it has them. The events to report are in `reports`.
    pub(super) fn run(&mut self, transaction: &Item) -> Poll<Vec<Item>> {
        let actions = match request::read(transaction) {
            Ok(actions) => actions,
            Err(fault) => return Poll::Ready(vec![fault.item()]),
        };
        while let Some(action) = actions.get(self.progress.action) {
            if ready!(self.run_action(action)).is_err() {
                break;
            }
            (self.progress.action, self.progress.command) = (self.progress.action + 1, None);
        }
        std::mem::take(&mut self.answered).iter().for_each(|name| self.settle_formats(name));
        let reply =
            |(id, items): (ContextId, _)| Item::pair(Token::Context, id.to_string()).with(items);
        Poll::Ready(self.progress.replies.drain(..).map(reply).collect())
    }

    /// Leaves a termination's formats open to the transaction's later commands, but not those of
    /// all that a wildcard matches.
    pub(super) fn note_answer(&mut self, name: &Name) {
        match self.answered.len() {
            _ if self.answered.contains(name) => {}
            ..MAX_OPEN => self.answered.push(name.clone()),
            _ => self.settle_formats(name),
        }
    }

    /// Makes each Local of the reply what it has come to be, and gives up what it does not have.
    fn settle_formats(&mut self, name: &Name) {
        let Some(member) = self.contexts.member(name) else { return };
        let Some(local) = Subject::of(member).descriptor(self.gateway, Token::Local) else {
            return;
        };
        let name = name.to_string();
        let commands = self.progress.replies.iter_mut().flat_map(|(_, items)| items);
        let changes = |item: &Item| {
            [Token::Add, Token::Modify, Token::Move].into_iter().any(|verb| item.is(verb))
        };
        for command in commands.filter(|item| item.text() == Some(&name) && changes(item)) {
            command.replace(Token::Local, &local);
        }
        let formats = member.setup.properties.reserve.formats(self.gateway, member.id);
        if !formats.is_empty() {
            self.gateway.reserve(member.id, &formats);
        }
    }

    pub(super) fn suspend(self) -> Suspended {
        let Self { reports, context, waiting, chosen, answered, progress, .. } = self;
        Suspended { reports, context: Some(context), waiting, chosen, answered, progress }
    }

    fn run_action(&mut self, action: &Action<'_>) -> Poll<Result<(), Stop>> {
        if self.progress.command.is_none() {
            (self.context, self.chosen) = (action.context, None);
            self.progress.first_reply = self.progress.replies.len();
            self.begin(action).map_err(|fault| self.fail(&fault))?;
        }
        while let Some(command) = action.commands.get(*self.progress.command.get_or_insert(0)) {
            match ready!(self.run_command(command)) {
                Err(Stop) if command.optional && self.room() > 0 => {}
                outcome => outcome?,
            }
            self.progress.command = self.progress.command.map(|index| index + 1);
        }
        self.finish(action);
        Poll::Ready(Ok(()))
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

    fn run_command(&mut self, command: &Command<'_>) -> Poll<Result<(), Stop>> {
        let mut run = match self.progress.run.take() {
            Some(run) => run,
            None => ready!(self.start_command(command))
                .map_err(|fault| self.refuse(self.context, command, &fault))?,
        };
        let has_many =
            command.name.is_wildcard() || command.name.is_root() && self.context == ContextId::All;
        let has_one_reply = command.one_reply && command.name.is_wildcard();
        // RFC 3525 8: every match is tried, even after one has failed.
        while !run.left.is_empty() {
            if has_many && self.spent >= SLICE {
                self.progress.run = Some(run);
                return Poll::Pending;
            }
            self.spent += CHANGE;
            let Some((context, name)) = run.left.pop_front() else { break };
            if has_many && self.has_left(context, &name) {
                continue;
            }
            let (name, items) = self.execute(command, context, &name).unwrap_or_else(|fault| {
                let items = vec![fault.item()];
                run.first_fault.get_or_insert(fault);
                (name, items)
            });
            if has_one_reply {
                run.gather_packages(&items);
                continue;
            }
            let context = if self.context == ContextId::All { context } else { self.context };
            self.reply(context, Item::pair(command.verb, &name).with(items));
            if self.room() == 0 && is_audit(command) {
                self.roll_back(run.mark, run.used);
                return Poll::Ready(Err(self.refuse(self.context, command, &too_large())));
            }
        }
        Poll::Ready(match run.first_fault {
            Some(fault) if has_one_reply => Err(self.refuse(self.context, command, &fault)),
            Some(_) => Err(Stop),
            // Every match may have left meanwhile, and an action's reply cannot be empty.
            None if has_one_reply || self.mark() == run.mark => {
                let packages = Some(run.packages).filter(|packages| !packages.is_empty());
                let union = packages.map(|packages| Item::new(Token::Packages).with(packages));
                self.reply(self.context, Item::pair(command.verb, &command.name).with(union));
                Ok(())
            }
            None => Ok(()),
        })
    }

    fn start_command(&mut self, command: &Command<'_>) -> Poll<Outcome<Run>> {
        let mut search = std::mem::take(&mut self.progress.search);
        let Poll::Ready(targets) = self.targets(command, &mut search) else {
            self.progress.search = search;
            return Poll::Pending;
        };
        let left = targets?;
        self.need(reply_octets(command, left.len()))?;
        let (mark, used) = (self.mark(), self.progress.used);
        Poll::Ready(Ok(Run { left, first_fault: None, packages: Vec::new(), mark, used }))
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
        if self.room() > octets {
            return Ok(());
        }
        self.progress.used = ROOM_OCTETS;
        Err(too_large())
    }

    /// Octets left for the reply.
    fn room(&self) -> usize {
        ROOM_OCTETS.saturating_sub(self.progress.used)
    }

    /// Adds to the reply for `context`, and gives all of that reply.
    fn reply(&mut self, context: ContextId, item: Item) -> &mut Vec<Item> {
        const CONTEXT_OCTETS: usize = 32;
        let text = item.write(self.style);
        // In its place, each line is indented by two more levels.
        let octets = text.len() + 4 * text.lines().count() + CONTEXT_OCTETS;
        let Progress { replies, first_reply, used, .. } = &mut self.progress;
        *used += octets;
        if replies[*first_reply..].last().is_none_or(|(last, _)| *last != context) {
            replies.push((context, Vec::new()));
        }
        let last = replies.len() - 1;
        replies[last].1.push(item);
        &mut replies[last].1
    }

    fn mark(&self) -> (usize, usize) {
        let replies = &self.progress.replies;
        (replies.len(), replies.last().map_or(0, |(_, items)| items.len()))
    }

    fn roll_back(&mut self, (actions, items): (usize, usize), used: usize) {
        self.progress.replies.truncate(actions);
        if let Some((_, last)) = self.progress.replies.last_mut() {
            last.truncate(items);
        }
        self.progress.used = used;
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

impl Run {
    fn gather_packages(&mut self, items: &[Item]) {
        for package in items.iter().filter(|item| item.is(Token::Packages)).flat_map(Item::items) {
            if !self.packages.contains(package) {
                self.packages.push(package.clone());
            }
        }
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

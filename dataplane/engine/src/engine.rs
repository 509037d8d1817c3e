//! The entry points of one worker's engine.

use std::sync::Arc;

use crate::base::{Inbound, MAX_DATAGRAM, Nanos, Output, Timer, Timers, WorkerId};
use crate::command::Command;
use crate::context::Context;
use crate::mux::Multiplexer;
use crate::shared::Directory;
use crate::switch::{Arrival, Switch};
use crate::tdm::NEIGHBOURS;
use crate::transfer::Record;

/// Timers fired in one call: about as many packets as a driver takes in at a time.
const TIMER_BATCH: usize = 64;
/// The vector code writes a little past a packet's end.
const PACKET_SLACK: usize = 64;

/// The calls and circuits of one worker. It allocates only in [`Engine::new`].
#[derive(Debug)]
pub struct Engine {
    directory: Arc<Directory>,
    switch: Switch,
    timers: Timers,
    multiplexer: Multiplexer,
    packet: Box<[u8]>,
}

impl Engine {
    pub fn new(directory: Arc<Directory>, worker: WorkerId) -> Self {
        let switch = Switch::new(&directory, worker);
        Self {
            timers: Timers::new(switch.circuits.len(), switch.bearers.len()),
            multiplexer: Multiplexer::new(directory.layout(), worker),
            packet: vec![0; MAX_DATAGRAM + PACKET_SLACK].into(),
            switch,
            directory,
        }
    }

    pub fn handle_command(&mut self, now: Nanos, command: &mut Command, out: &mut dyn Output) {
        let (switch, cx) = &mut self.split(now, out);
        command.carry_out(switch, cx);
    }

    pub fn handle_datagram(&mut self, now: Nanos, datagram: &Inbound<'_>, out: &mut dyn Output) {
        let (switch, cx) = &mut self.split(now, out);
        cx.counters.packets_received.add(1);
        let received = switch.receive(datagram, Arrival::FromNetwork, cx);
        cx.count(received);
    }

    /// Takes a record from another worker's [`Output::transfer`].
    pub fn handle_transfer(&mut self, now: Nanos, record: &[u8], out: &mut dyn Output) {
        let (switch, cx) = &mut self.split(now, out);
        let taken = match Record::parse(record).expect("a record is as a worker wrote it") {
            Record::Datagram(datagram) => switch.receive(&datagram, Arrival::FromWorker, cx),
            Record::Frame(sink, frame) => {
                let delivered = switch.deliver_out_of_line(sink, frame, cx);
                if let Some((to, record)) =
                    switch.courier.describe_drop(frame.source, delivered, cx.directory)
                {
                    cx.out.transfer(to, record, &[]);
                }
                delivered
            }
            Record::Dropped(id, reason) => return cx.note_drop(id, reason),
        };
        cx.count(taken);
    }

    /// Does what is due by `now`, but no more than a bounded batch: ask for the deadline again.
    pub fn handle_timeout(&mut self, now: Nanos, out: &mut dyn Output) {
        let (switch, cx) = &mut self.split(now, out);
        for fired in 0..TIMER_BATCH {
            if fired % NEIGHBOURS == 0 {
                switch.prefetch_ticks(cx);
            }
            match cx.timers.pop(now) {
                Some(Timer::Circuit(id)) => switch.tick(id, cx),
                Some(Timer::MuxHold(group)) => cx.flush_multiplex(group),
                Some(Timer::Procedure(id)) => {
                    switch.bearers[id.index()].handle_procedure_timeout(cx)
                }
                Some(Timer::Payload(id)) => switch.tick_payload(id, cx),
                None => break,
            }
        }
    }

    pub fn poll_deadline(&self) -> Option<Nanos> {
        self.timers.deadline()
    }

    /// Hints that these datagrams come next, so that their state can be fetched together.
    pub fn prefetch(&self, datagrams: &[Option<Inbound<'_>>]) {
        self.switch.prefetch_datagrams(datagrams, &self.directory);
    }

    #[inline(always)]
    fn split<'a>(
        &'a mut self,
        now: Nanos,
        out: &'a mut dyn Output,
    ) -> (&'a mut Switch, Context<'a>) {
        let cx = Context {
            now,
            clock: now.samples(),
            directory: &self.directory,
            counters: self.directory.counters(self.switch.worker),
            timers: &mut self.timers,
            multiplexer: &mut self.multiplexer,
            packet: &mut self.packet,
            out,
        };
        (&mut self.switch, cx)
    }
}

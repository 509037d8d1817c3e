//! What works on media between the terminations of a call, such as a transcoder.
//!
//! A processor lives on a codec thread, where it may allocate and take its time. It has a port
//! facing each of its legs. To a worker a port is a bearer that another worker has, so frames reach
//! it as transfer records and the packet path knows nothing of it.

use std::any::Any;
use std::fmt::Debug;

use crate::base::{DropReason, Frame, Nanos, PortId, TerminationId};
use crate::shared::Counters;

/// Ports are numbered from 0, in the order of the processor's [`Connection`]s.
pub trait Processor: Any + Debug + Send {
    /// Takes what the leg at `port` has received, or has to tell its partners.
    fn handle_frame(
        &mut self,
        now: Nanos,
        port: u8,
        frame: &Frame<'_>,
        out: &mut dyn Ports,
    ) -> Result<(), DropReason>;

    /// Does the one piece of work that [`Self::poll_deadline`] has announced.
    fn handle_timeout(
        &mut self,
        now: Nanos,
        effort: Effort,
        out: &mut dyn Ports,
    ) -> Result<(), DropReason>;

    fn poll_deadline(&self, effort: Effort) -> Option<Nanos>;

    /// Takes over whatever a change has left as it was, so that media goes on unbroken.
    fn succeed(&mut self, former: Box<dyn Any>);
}

/// A thread does its light work first, such as decoding, since the short buffers of timeslots wait
/// for it. The values are relative costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    Light = 1,
    Heavy = 6,
}

/// The way from a processor to its legs.
pub trait Ports {
    /// Sends the leg a frame. The port becomes its source.
    fn send(&mut self, port: u8, frame: &Frame<'_>) -> Result<(), DropReason>;

    /// The numbers and times of what `port` sends next do not follow from those before.
    fn restart(&mut self, port: u8);

    fn counters(&self) -> &Counters;
}

/// One port of a processor, and the termination that it faces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connection {
    pub port: PortId,
    pub leg: TerminationId,
}

#[derive(Debug)]
pub(crate) struct Connected {
    pub processor: Box<dyn Processor>,
    pub connections: Box<[Connection]>,
}

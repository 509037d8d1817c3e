//! The formats in which the PDUs of several calls share a packet.

mod nb;

pub(crate) use self::nb::*;

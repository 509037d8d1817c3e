//! The UDP flows of a capture, to show when none of them was for the gateway.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{self, Write};

use nbgw_inspect::capture::{Flow, Packet};

const SHOWN: usize = 10;

/// With this many flows, the lesser half is forgotten.
const MAX_FLOWS: usize = 1 << 17;

#[derive(Default)]
pub(super) struct Flows {
    packets: HashMap<Flow, u64>,
    has_forgotten: bool,
}

impl Flows {
    pub(super) fn handle_packet(&mut self, packet: &Packet<'_>) {
        if self.packets.len() == MAX_FLOWS {
            self.packets = self.busiest().into_iter().take(MAX_FLOWS / 2).collect();
            self.has_forgotten = true;
        }
        if let Some(udp) = &packet.udp {
            *self.packets.entry(udp.flow).or_default() += 1;
        }
    }

    fn busiest(&self) -> Vec<(Flow, u64)> {
        let mut flows: Vec<_> =
            self.packets.iter().map(|(flow, packets)| (*flow, *packets)).collect();
        flows.sort_unstable_by_key(|(flow, packets)| (Reverse(*packets), *flow));
        flows
    }

    pub(super) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        if self.packets.is_empty() {
            return writeln!(out, "the capture has no UDP");
        }
        writeln!(out, "the capture has these UDP flows:")?;
        for (Flow { source, destination }, packets) in self.busiest().into_iter().take(SHOWN) {
            let ending = if packets == 1 { "" } else { "s" };
            writeln!(out, "  {source} to {destination}: {packets} packet{ending}")?;
        }
        if let Some(more @ 1..) = self.packets.len().checked_sub(SHOWN) {
            writeln!(out, "  and {}{more} more", if self.has_forgotten { "over " } else { "" })?;
        }
        writeln!(out, "`nbgw inspect CAPTURE --print-config` prints a configuration that fits them")
    }
}

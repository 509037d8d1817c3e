//! The capture with each multiplex taken apart, as a pcap of raw IP.

use std::io::Write;
use std::time::Duration;

use anyhow::Context;
use nbgw_wire::udp::Datagram;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use pcap_file::{DataLink, Endianness, TsResolution};

use crate::Observer;
use crate::capture::{Packet, Udp};

/// Wireshark's own limit.
const SNAP_OCTETS: usize = 1 << 18;

/// An IPv6 and a UDP header, and the longest PDU with its header expanded.
const MAX_ENTRY_OCTETS: usize = 48 + 255 + 9;

const FAILED: &str = "cannot write the demultiplexed capture";

/// The file is opened only once the capture has proved readable.
pub struct Demultiplexed<W: Write, F> {
    open: F,
    writer: Option<PcapWriter<W>>,
}

impl<W: Write, F: FnMut() -> anyhow::Result<W>> Demultiplexed<W, F> {
    pub fn new(open: F) -> Self {
        Self { open, writer: None }
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.take_writer()?.into_writer().flush().context(FAILED)
    }

    fn take_writer(&mut self) -> anyhow::Result<PcapWriter<W>> {
        let header = PcapHeader {
            datalink: DataLink::RAW,
            snaplen: SNAP_OCTETS as u32,
            ts_resolution: TsResolution::NanoSecond,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        match self.writer.take() {
            Some(writer) => Ok(writer),
            None => PcapWriter::with_header((self.open)()?, header).context(FAILED),
        }
    }

    fn write(&mut self, at: Duration, packet: &[u8], missing: usize) -> anyhow::Result<()> {
        let (length, kept) = (packet.len() + missing, &packet[..packet.len().min(SNAP_OCTETS)]);
        let writer = self.take_writer()?;
        self.writer
            .insert(writer)
            .write_packet(&PcapPacket::new(at, length as u32, kept))
            .context(FAILED)?;
        Ok(())
    }
}

impl<W: Write, F: FnMut() -> anyhow::Result<W>> Observer for Demultiplexed<W, F> {
    fn handle_packet(&mut self, packet: &Packet<'_>) -> anyhow::Result<()> {
        let missing = packet.udp.map_or(0, |udp| udp.payload.len() - udp.captured);
        packet.ip.map_or(Ok(()), |ip| self.write(packet.at, ip, missing))
    }

    fn handle_entry(&mut self, at: Duration, udp: &Udp<'_>) -> anyhow::Result<()> {
        let Udp { flow, dscp, payload, .. } = *udp;
        let datagram =
            Datagram { source: flow.source, destination: flow.destination, dscp, payload };
        let mut packet = [0; MAX_ENTRY_OCTETS];
        let octets = datagram.emit_packet(&mut packet).context(FAILED)?;
        self.write(at, &packet[..octets], 0)
    }
}

//! `nbgw replay`: the gateway on the clock of a capture.

mod flows;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use nbgw_control::{ConfigFile, Gateway, Offline, view};
use nbgw_inspect::capture::{Capture, Udp};
use nbgw_wire::ethernet::{Link, Mac, Tags};
use nbgw_wire::udp::Datagram;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use self::flows::Flows;
use super::output::{create, refuse_overwriting};

/// How long the gateway runs on after the last packet.
const TAIL: Duration = Duration::from_secs(1);

/// A circuit would fill a longer gap, which is likely a damaged timestamp, without end.
const MAX_GAP: Duration = Duration::from_secs(3600);

/// Output is written this often, so that memory does not grow with a gap.
const STEP: Duration = Duration::from_millis(100);

/// The drops of packets that came to the gateway's address, but are of no call or circuit.
const UNMATCHED: [&str; 4] = ["unknown_port", "unknown_mux_id", "wrong_source", "wrong_source_id"];

const LINK: Link = Link {
    destination: Mac([2, 0, 0, 0, 0, 2]),
    source: Mac([2, 0, 0, 0, 0, 1]),
    tags: Tags::NONE,
};

/// Feeds the capture `input` to a gateway with no sockets, writes what it sends to `output`, and
/// sums the run up on `summary`.
pub(crate) fn replay(
    config: &Path,
    input: &Path,
    output: &Path,
    summary: &mut impl Write,
) -> anyhow::Result<()> {
    let file = ConfigFile::read(config)?;
    let checked = file.check()?;
    [config, input].into_iter().try_for_each(|source| refuse_overwriting(source, output))?;
    let mut capture = Capture::open(input)?;
    let flows = capture.survey("Reading", Flows::handle_packet)?;
    let (name, tally) = (capture.name().to_owned(), capture.tally());
    let Some((epoch, _)) = tally.span else {
        bail!("{name} has no packets, and so no clock to run on; capture some");
    };
    let gateway = Gateway::offline(&checked, epoch).map_err(|error| file.locate(error))?;
    let mut run = Run::new(gateway, epoch, output)?;
    let (mut delivered, mut last_number) = (0, 0);
    capture.read("Replaying", |packet| {
        let gap = packet.at.saturating_sub(run.epoch + run.gateway.elapsed());
        if gap > MAX_GAP && packet.number < last_number {
            // Sorting made this gap: the capture's clock was set back, or a timestamp is damaged.
            run.epoch += gap;
        }
        last_number = packet.number;
        let advanced = run.advance(packet.at.saturating_sub(run.epoch));
        advanced.with_context(|| format!("{name}: packet {}", packet.number))?;
        if let Some(Udp { flow, payload, .. }) = packet.udp.filter(Udp::is_whole) {
            delivered += u64::from(run.gateway.receive(flow.source, flow.destination, payload));
        }
        Ok(())
    })?;
    run.advance(run.gateway.elapsed() + TAIL)?;
    run.writer
        .into_writer()
        .flush()
        .with_context(|| format!("cannot write {}", output.display()))?;

    let (read, written) = (tally.packets, run.written);
    writeln!(summary, "packets read: {read}, for the gateway: {delivered}, written: {written}")?;
    tally.notes().iter().try_for_each(|note| writeln!(summary, "{note}"))?;
    if delivered == 0 && tally.truncated == 0 {
        writeln!(
            summary,
            "none was UDP to a network's `address` and ports: check the configuration"
        )?;
    }
    let mut unmatched = 0;
    for (reason, count) in view::drops(&run.gateway).filter(|(_, count)| *count > 0) {
        writeln!(summary, "dropped {count} as {}: {}", reason.name(), reason.meaning())?;
        unmatched += if UNMATCHED.contains(&reason.name()) { count } else { 0 };
    }
    if unmatched >= delivered {
        flows.write(summary)?;
    }
    Ok(())
}

struct Run {
    gateway: Gateway<Offline>,
    /// The capture's time when the gateway's is zero.
    epoch: Duration,
    writer: PcapWriter<BufWriter<File>>,
    frame: Vec<u8>,
    written: u64,
}

impl Run {
    fn new(gateway: Gateway<Offline>, epoch: Duration, output: &Path) -> anyhow::Result<Self> {
        let file = create(output)?;
        let header = PcapHeader { endianness: pcap_file::Endianness::Little, ..Default::default() };
        let writer = PcapWriter::with_header(BufWriter::new(file), header)?;
        Ok(Self { gateway, epoch, writer, frame: vec![0; header.snaplen as usize], written: 0 })
    }

    fn advance(&mut self, elapsed: Duration) -> anyhow::Result<()> {
        let gap = elapsed.saturating_sub(self.gateway.elapsed());
        ensure!(
            gap <= MAX_GAP,
            "it comes {} s after the one before, and the limit is an hour; split the capture there",
            gap.as_secs()
        );
        loop {
            self.gateway.run_until(elapsed.min(self.gateway.elapsed() + STEP));
            self.write_sent().context("cannot write the output")?;
            if self.gateway.elapsed() >= elapsed {
                return Ok(());
            }
        }
    }

    fn write_sent(&mut self) -> anyhow::Result<()> {
        for sent in self.gateway.take_sent() {
            let (source, destination) = (sent.from, sent.to);
            let datagram =
                Datagram { source, destination, dscp: sent.dscp, payload: &sent.payload };
            let length =
                datagram.emit_frame(&LINK, &mut self.frame).context("a frame is too long")?;
            let packet =
                PcapPacket::new(self.epoch + sent.at, length as u32, &self.frame[..length]);
            self.writer.write_packet(&packet)?;
            self.written += 1;
        }
        Ok(())
    }
}

//! `nbgw replay`: the gateway on the clock of a capture.

mod capture;
mod datagram;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use nbgw_control::{ConfigFile, Gateway, Offline, view};
use nbgw_wire::ethernet::{Link, Mac, Tags};
use nbgw_wire::udp::Datagram;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use self::capture::Capture;
use self::datagram::Extractor;

/// How long the gateway runs on after the last packet.
const TAIL: Duration = Duration::from_secs(1);

/// A circuit would fill a longer gap, which is likely a damaged timestamp, without end.
const MAX_GAP: Duration = Duration::from_secs(3600);

/// Output is written this often, so that memory does not grow with a gap.
const STEP: Duration = Duration::from_millis(100);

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
    for source in [config, input] {
        ensure!(
            !same_file(source, output),
            "{} is an input too; name another output",
            output.display()
        );
    }
    let in_input = |number: u64| format!("{}: packet {number}", input.display());
    let mut capture = Capture::open(input).with_context(|| input.display().to_string())?;
    let Some(first) = capture.next_frame().with_context(|| in_input(1))? else {
        bail!("{} has no packets, and so no clock to run on; capture some", input.display());
    };
    let gateway = Gateway::offline(&checked, first.at).map_err(|error| file.locate(error))?;
    let mut run = Run::new(gateway, first.at, output)?;
    let (mut extractor, mut next) = (Extractor::default(), Some(first));
    let (mut read, mut delivered) = (0, 0);
    while let Some(frame) = next {
        read += 1;
        run.advance(frame.at.saturating_sub(run.epoch)).with_context(|| in_input(read))?;
        if let Some((from, to, payload)) = extractor.udp(&frame).with_context(|| in_input(read))? {
            delivered += u64::from(run.gateway.receive(from, to, &payload));
        }
        next = capture.next_frame().with_context(|| in_input(read + 1))?;
    }
    run.advance(run.gateway.elapsed() + TAIL)?;
    run.writer
        .into_writer()
        .flush()
        .with_context(|| format!("cannot write {}", output.display()))?;

    writeln!(
        summary,
        "packets read: {read}, for the gateway: {delivered}, written: {}",
        run.written
    )?;
    if capture.is_cut_short() {
        writeln!(summary, "the capture ends in the middle of a packet, which was left out")?;
    }
    if extractor.truncated > 0 {
        let count = extractor.truncated;
        writeln!(summary, "{count} were captured only in part: capture with `tcpdump -s 0`")?;
    } else if delivered == 0 {
        writeln!(
            summary,
            "none was UDP to a network's `address` and ports: check the configuration"
        )?;
    }
    for (reason, count) in view::drops(&run.gateway).filter(|(_, count)| *count > 0) {
        writeln!(summary, "dropped {count} as {}: {}", reason.name(), reason.meaning())?;
    }
    Ok(())
}

fn same_file(a: &Path, b: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    a.is_file() && identity(a) == identity(b)
}

struct Run {
    gateway: Gateway<Offline>,
    /// The time of the capture's first packet.
    epoch: Duration,
    writer: PcapWriter<BufWriter<File>>,
    frame: Vec<u8>,
    written: u64,
}

impl Run {
    fn new(gateway: Gateway<Offline>, epoch: Duration, output: &Path) -> anyhow::Result<Self> {
        let file = nbgw_control::private_file::create(output)
            .with_context(|| format!("cannot write {}", output.display()))?;
        let header = PcapHeader { endianness: pcap_file::Endianness::Little, ..Default::default() };
        let writer = PcapWriter::with_header(BufWriter::new(file), header)?;
        Ok(Self { gateway, epoch, writer, frame: vec![0; header.snaplen as usize], written: 0 })
    }

    /// A time in the past, as in a capture merged from two, leaves the clock where it is.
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

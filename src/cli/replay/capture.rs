//! Reads the frames of a pcap or pcapng file.

use std::fs::File;
use std::io::{self, Chain, Cursor, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, PcapError, TsResolution};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

/// The magic number is read first and put back, so that a pipe can be read too.
type Source = Chain<Cursor<[u8; 4]>, File>;

pub(super) struct Frame {
    /// Since 1970.
    pub at: Duration,
    pub link: DataLink,
    pub data: Vec<u8>,
    /// Whether the capture kept only the start of it.
    pub truncated: bool,
}

pub(super) struct Capture {
    reader: Reader,
    cut_short: bool,
}

enum Reader {
    Pcap(PcapReader<Source>),
    PcapNg(PcapNgReader<Source>),
}

impl Capture {
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        let unknown =
            || anyhow!("this is neither pcap nor pcapng; `editcap -F pcap` converts others");
        let mut file = File::open(path).context("the file cannot be read")?;
        let mut magic = [0; 4];
        file.read_exact(&mut magic).map_err(|_| unknown())?;
        let source = Cursor::new(magic).chain(file);
        let reader = match magic {
            [0x1f, 0x8b, ..] => bail!("the file is compressed; unpack it with gunzip"),
            PCAPNG_MAGIC => PcapNgReader::new(source).map(Reader::PcapNg),
            _ => PcapReader::new(source).map(Reader::Pcap),
        };
        Ok(Self { reader: reader.map_err(|_| unknown())?, cut_short: false })
    }

    pub(super) fn next_frame(&mut self) -> anyhow::Result<Option<Frame>> {
        let frame = match &mut self.reader {
            Reader::Pcap(reader) => next_pcap(reader),
            Reader::PcapNg(reader) => next_pcapng(reader),
        };
        match frame {
            // A capture that was killed ends so.
            Err(PcapError::IoError(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.cut_short = true;
                Ok(None)
            }
            frame => frame.context("the capture cannot be read; `editcap -F pcap` may mend it"),
        }
    }

    pub(super) fn is_cut_short(&self) -> bool {
        self.cut_short
    }
}

/// Reads raw packets: the checked ones refuse any capture that was made with a snap length.
fn next_pcap(reader: &mut PcapReader<Source>) -> Result<Option<Frame>, PcapError> {
    let header = reader.header();
    let Some(packet) = reader.next_raw_packet().transpose()? else { return Ok(None) };
    let fraction = match header.ts_resolution {
        TsResolution::MicroSecond => Duration::from_micros(packet.ts_frac.into()),
        TsResolution::NanoSecond => Duration::from_nanos(packet.ts_frac.into()),
    };
    Ok(Some(Frame {
        at: Duration::from_secs(packet.ts_sec.into()) + fraction,
        link: header.datalink,
        truncated: packet.incl_len < packet.orig_len,
        data: packet.data.into_owned(),
    }))
}

fn next_pcapng(reader: &mut PcapNgReader<Source>) -> Result<Option<Frame>, PcapError> {
    while let Some(block) = reader.next_block().transpose()? {
        let (interface, ticks, length, data) = match block {
            // pcap-file takes every timestamp for nanoseconds, whatever the interface says.
            Block::EnhancedPacket(packet) => {
                let ticks = packet.timestamp.as_nanos();
                (packet.interface_id, ticks, packet.original_len, packet.data.into_owned())
            }
            Block::SimplePacket(_) | Block::Packet(_) => {
                return Err(PcapError::InvalidField("only Enhanced Packet Blocks are read"));
            }
            _ => continue,
        };
        let described = reader.interfaces().get(interface as usize);
        let described = described.ok_or(PcapError::InvalidInterfaceId(interface))?;
        let at = time(described, ticks).ok_or(PcapError::InvalidField("the timestamp"))?;
        let truncated = data.len() < length as usize;
        return Ok(Some(Frame { at, link: described.linktype, data, truncated }));
    }
    Ok(None)
}

fn time(interface: &InterfaceDescriptionBlock<'_>, ticks: u128) -> Option<Duration> {
    let (mut per_second, mut offset) = (1_000_000, 0);
    for option in &interface.options {
        match *option {
            InterfaceDescriptionOption::IfTsResol(power @ ..0x80) => {
                per_second = 10u128.checked_pow(power.into())?;
            }
            InterfaceDescriptionOption::IfTsResol(power) => per_second = 1 << (power & 0x7f),
            InterfaceDescriptionOption::IfTsOffset(seconds) => offset = seconds as i64,
            _ => {}
        }
    }
    let nanos = (ticks * 1_000_000_000 / per_second) as i128 + i128::from(offset) * 1_000_000_000;
    u64::try_from(nanos).ok().map(Duration::from_nanos)
}

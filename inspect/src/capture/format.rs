//! The frames of a pcap or pcapng file.
//!
//! Only what leads to a frame and its time is read. pcap-file refuses a whole capture for a
//! malformed option of any interface, and takes a damaged length for the end of the file.

use std::io::{self, BufRead};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use pcap_file::DataLink;

const PCAP_MICROS: u32 = 0xa1b2_c3d4;
const PCAP_NANOS: u32 = 0xa1b2_3c4d;

const SECTION_BLOCK: u32 = 0x0a0d_0d0a;
const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const INTERFACE_BLOCK: u32 = 1;
const OBSOLETE_PACKET_BLOCK: u32 = 2;
const SIMPLE_PACKET_BLOCK: u32 = 3;
const PACKET_BLOCK: u32 = 6;
const IF_TSRESOL: u16 = 9;
const IF_TSOFFSET: u16 = 14;

/// A longer packet or block is taken for damage.
const MAX_OCTETS: usize = 16 << 20;
const MAX_INTERFACES: usize = 1 << 16;

#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    /// Its place in the file, from 1, as Wireshark numbers it.
    pub number: u64,
    /// Since 1970.
    pub at: Duration,
    pub link: DataLink,
    pub data: &'a [u8],
    /// Whether the capture kept only the start of it.
    pub truncated: bool,
}

#[derive(Clone, Copy)]
struct Order {
    big_endian: bool,
}

impl Order {
    fn of(magic: [u8; 4], expected: u32) -> Option<Self> {
        let both = [false, true].map(|big_endian| Self { big_endian });
        both.into_iter().find(|order| order.u32(&magic, 0) == Some(expected))
    }

    fn field<const N: usize>(self, octets: &[u8], at: usize) -> Option<[u8; N]> {
        let mut field = *octets.get(at..)?.first_chunk::<N>()?;
        if self.big_endian {
            field.reverse();
        }
        Some(field)
    }

    fn u16(self, octets: &[u8], at: usize) -> Option<u16> {
        self.field(octets, at).map(u16::from_le_bytes)
    }

    fn u32(self, octets: &[u8], at: usize) -> Option<u32> {
        self.field(octets, at).map(u32::from_le_bytes)
    }
}

#[derive(Clone, Copy)]
struct Interface {
    link: DataLink,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    fn new(link: u16, ticks_per_second: u128) -> Self {
        Self { link: u32::from(link).into(), ticks_per_second, offset_seconds: 0 }
    }

    fn parse(order: Order, body: &[u8]) -> Option<Self> {
        let mut interface = Self::new(order.u16(body, 0)?, 1_000_000);
        let mut at = 8;
        while let (Some(code @ 1..), Some(length)) = (order.u16(body, at), order.u16(body, at + 2))
        {
            match (code, body.get(at + 4)) {
                (IF_TSRESOL, Some(&power @ ..0x80)) => {
                    interface.ticks_per_second = 10u128.checked_pow(power.into())?;
                }
                (IF_TSRESOL, Some(power)) => interface.ticks_per_second = 1 << (power & 0x7f),
                (IF_TSOFFSET, _) => {
                    interface.offset_seconds = i64::from_le_bytes(order.field(body, at + 4)?);
                }
                _ => {}
            }
            at += 4 + usize::from(length).next_multiple_of(4);
        }
        Some(interface)
    }

    fn time(&self, ticks: u64) -> Option<Duration> {
        let nanos = match self.ticks_per_second {
            1_000_000 => u128::from(ticks) * 1000,
            1_000_000_000 => ticks.into(),
            other => u128::from(ticks) * 1_000_000_000 / other,
        };
        let nanos = nanos as i128 + i128::from(self.offset_seconds) * 1_000_000_000;
        u64::try_from(nanos).ok().map(Duration::from_nanos)
    }
}

enum Fault {
    Io(io::Error),
    Damaged,
    Timeless,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// A packet whose octets are in the reader's buffer.
struct Record {
    interface: Interface,
    ticks: u64,
    start: usize,
    captured: usize,
    original: usize,
}

pub(super) struct Reader<R> {
    input: R,
    order: Order,
    is_pcapng: bool,
    interfaces: Vec<Interface>,
    buffer: Vec<u8>,
    packets: u64,
    /// The file ends inside a packet, as one does whose capture was killed.
    pub cut_short: bool,
}

impl<R: BufRead> Reader<R> {
    pub(super) fn new(input: R) -> anyhow::Result<Self> {
        let unknown =
            || anyhow!("this is neither pcap nor pcapng; `editcap -F pcap` converts others");
        let mut reader = Self {
            input,
            order: Order { big_endian: false },
            is_pcapng: false,
            interfaces: Vec::new(),
            buffer: Vec::new(),
            packets: 0,
            cut_short: false,
        };
        let magic = match reader.take::<4>() {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Err(unknown()),
            magic => magic.context("the file cannot be read")?,
        };
        let packer = match magic {
            [0x28, 0xb5, 0x2f, 0xfd] => "zstd",
            [0xfd, b'7', b'z', b'X'] => "xz",
            [b'B', b'Z', b'h', _] => "bzip2",
            [0x04, 0x22, 0x4d, 0x18] => "lz4",
            _ => "",
        };
        ensure!(packer.is_empty(), "it is compressed; pipe `{packer} -dc FILE` in, and name `-`");
        ensure!(magic != *b"PK\x03\x04", "it is a zip archive; unzip it");
        if u32::from_le_bytes(magic) == SECTION_BLOCK {
            reader.is_pcapng = true;
            reader.begin_section().map_err(|_| unknown())?;
            return Ok(reader);
        }
        let resolutions = [(PCAP_MICROS, 1_000_000), (PCAP_NANOS, 1_000_000_000)];
        let known = |(expected, ticks)| Some((Order::of(magic, expected)?, ticks));
        let (order, ticks) = resolutions.into_iter().find_map(known).ok_or_else(unknown)?;
        let header = reader.take::<20>().map_err(|_| unknown())?;
        // The upper half of the field says whether frames end in their FCS.
        let link = order.u32(&header, 16).ok_or_else(unknown)? as u16;
        (reader.order, reader.interfaces) = (order, vec![Interface::new(link, ticks)]);
        Ok(reader)
    }

    pub(super) fn next_frame(&mut self) -> anyhow::Result<Option<Frame<'_>>> {
        let record = if self.is_pcapng { self.next_block() } else { self.next_record() };
        let (good, number) = (self.packets, self.packets + 1);
        let damaged = || {
            anyhow!(
                "packet {number}: the capture is damaged here; \
                 `editcap -r IN OUT 1-{good}` saves what comes before"
            )
        };
        let Record { interface, ticks, start, captured, original } = match record {
            Ok(Some(record)) => record,
            Ok(None) => return Ok(None),
            Err(Fault::Io(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.cut_short = true;
                return Ok(None);
            }
            Err(Fault::Io(error)) => bail!("packet {number}: the file cannot be read: {error}"),
            Err(Fault::Damaged) => return Err(damaged()),
            Err(Fault::Timeless) => bail!("packet {number} has no time; capture with dumpcap"),
        };
        self.packets = number;
        Ok(Some(Frame {
            number,
            at: interface.time(ticks).ok_or_else(damaged)?,
            link: interface.link,
            data: self.buffer[start..].get(..captured).ok_or_else(damaged)?,
            truncated: captured < original,
        }))
    }

    fn take<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut octets = [0; N];
        self.input.read_exact(&mut octets).map(|()| octets)
    }

    fn word(&mut self) -> Result<u32, Fault> {
        let octets = self.take::<4>()?;
        self.order.u32(&octets, 0).ok_or(Fault::Damaged)
    }

    fn fill(&mut self, octets: Option<usize>) -> Result<(), Fault> {
        self.buffer.resize(octets.filter(|it| *it <= MAX_OCTETS).ok_or(Fault::Damaged)?, 0);
        Ok(self.input.read_exact(&mut self.buffer)?)
    }

    fn next_record(&mut self) -> Result<Option<Record>, Fault> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let (interface, header) = (self.interfaces[0], self.take::<16>()?);
        let [seconds, fraction, captured, original] =
            [0, 4, 8, 12].map(|at| self.order.u32(&header, at).unwrap_or_default() as usize);
        self.fill(Some(captured))?;
        let ticks = seconds as u64 * interface.ticks_per_second as u64 + fraction as u64;
        Ok(Some(Record { interface, ticks, start: 0, captured, original }))
    }

    /// Reads a Section Header Block from after its type. Each section has its own byte order.
    fn begin_section(&mut self) -> Result<(), Fault> {
        let length = self.take::<4>()?;
        self.order = Order::of(self.take()?, BYTE_ORDER_MAGIC).ok_or(Fault::Damaged)?;
        self.interfaces.clear();
        self.fill(self.order.u32(&length, 0).and_then(|length| (length as usize).checked_sub(12)))
    }

    fn next_block(&mut self) -> Result<Option<Record>, Fault> {
        while !self.input.fill_buf()?.is_empty() {
            let kind = self.word()?;
            if kind == SECTION_BLOCK {
                self.begin_section()?;
                continue;
            }
            let length = self.word()?;
            self.fill((length as usize).checked_sub(12))?;
            if self.word()? != length {
                return Err(Fault::Damaged);
            }
            match kind {
                INTERFACE_BLOCK if self.interfaces.len() < MAX_INTERFACES => {
                    let interface = Interface::parse(self.order, &self.buffer);
                    self.interfaces.push(interface.ok_or(Fault::Damaged)?);
                }
                PACKET_BLOCK | OBSOLETE_PACKET_BLOCK => {
                    return self.packet_block(kind).map(Some).ok_or(Fault::Damaged);
                }
                SIMPLE_PACKET_BLOCK => return Err(Fault::Timeless),
                _ => {}
            }
        }
        Ok(None)
    }

    fn packet_block(&self, kind: u32) -> Option<Record> {
        let word = |at| self.order.u32(&self.buffer, at);
        let interface =
            if kind == PACKET_BLOCK { word(0)? } else { self.order.u16(&self.buffer, 0)?.into() };
        Some(Record {
            interface: *self.interfaces.get(interface as usize)?,
            ticks: u64::from(word(4)?) << 32 | u64::from(word(8)?),
            start: 20,
            captured: word(12)? as usize,
            original: word(16)? as usize,
        })
    }
}

//! Captures as people have them: pcap or pcapng, packed with gzip or not, from a file or a pipe,
//! and in any order. They are given out as packets in time order, as often as asked.

mod datagram;
mod format;
mod sorted;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, IsTerminal, Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use flate2::bufread::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use self::datagram::Extractor;
pub use self::datagram::{Flow, Udp};
use self::format::{Frame, Reader};
use self::sorted::Sorted;

const BUFFER_OCTETS: usize = 1 << 18;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const NO_ROOM: &str = "a temporary file cannot be written; set TMPDIR to a folder with room";

pub struct Packet<'a> {
    /// Its place in the file, from 1, as Wireshark numbers it.
    pub number: u64,
    /// Since 1970.
    pub at: Duration,
    /// From the IP header on, as far as it was captured.
    pub ip: Option<&'a [u8]>,
    pub udp: Option<Udp<'a>>,
}

/// What reading a capture showed of the file itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub packets: u64,
    /// From an interface whose link type is not read.
    pub foreign: u64,
    /// Earlier than a packet that comes before them in the file.
    pub out_of_order: u64,
    /// Captured only in part.
    pub truncated: u64,
    pub cut_short: bool,
    /// The earliest time and the latest.
    pub span: Option<(Duration, Duration)>,
}

impl Tally {
    /// A sentence for each thing that was amiss.
    pub fn notes(&self) -> Vec<String> {
        let counted = [
            (
                self.foreign,
                "skipped, from an interface that is not Ethernet, Linux cooked or raw IP",
            ),
            (self.out_of_order, "out of time order in the file, and sorted"),
            (self.truncated, "captured only in part: capture with `tcpdump -s 0`"),
        ];
        let sentence =
            |(count, what)| format!("{count} {} {what}", if count == 1 { "was" } else { "were" });
        let end = "the capture ends in the middle of a packet, which was left out";
        let notes = counted.into_iter().filter(|(count, _)| *count > 0).map(sentence);
        notes.chain(self.cut_short.then(|| end.into())).collect()
    }
}

trait Input: Read + Seek {}
impl<T: Read + Seek> Input for T {}

pub struct Capture {
    name: String,
    input: Box<dyn Input>,
    /// Where in the input it starts. Standard input may have been read in part.
    start: u64,
    sorted: Option<Sorted>,
    tally: Tally,
    progress: ProgressBar,
}

impl Capture {
    /// `-` is standard input. What cannot be read twice is copied to a temporary file first.
    /// Progress is shown if standard error is a terminal.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let (name, file) = if path == Path::new("-") {
            ensure!(!io::stdin().is_terminal(), "standard input is a terminal; pipe a capture in");
            ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
        } else {
            (path.display().to_string(), File::open(path))
        };
        let unreadable = || format!("{name}: the file cannot be read");
        let mut file = file.with_context(unreadable)?;
        let kind = file.metadata().with_context(unreadable)?.file_type();
        ensure!(!kind.is_dir(), "{name} is a folder; name a pcap or pcapng file");
        let progress = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
        if !kind.is_file() {
            progress.set_style(ProgressStyle::with_template("Reading {bytes}")?);
            file = spool(progress.wrap_read(file)).with_context(|| name.clone())?;
        }
        let style =
            ProgressStyle::with_template("{msg:15} [{wide_bar}] {percent:>3}%  {eta:>3} left")?;
        progress.set_style(style.progress_chars("=> "));
        let start = file.stream_position().with_context(unreadable)?;
        Ok(Self {
            name,
            input: Box::new(file),
            start,
            sorted: None,
            tally: Tally::default(),
            progress,
        })
    }

    pub fn from_octets(name: &str, octets: Vec<u8>) -> Self {
        Self {
            name: name.into(),
            input: Box::new(Cursor::new(octets)),
            start: 0,
            sorted: None,
            tally: Tally::default(),
            progress: ProgressBar::hidden(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whole once [`Self::survey`] has run.
    pub fn tally(&self) -> Tally {
        self.tally
    }

    /// The first reading. If the file proves to be out of order, it is sorted and `T` begins anew.
    pub fn survey<T: Default>(
        &mut self,
        stage: &'static str,
        mut each: impl FnMut(&mut T, &Packet<'_>),
    ) -> anyhow::Result<T> {
        loop {
            let mut state = T::default();
            self.read(stage, |packet| {
                each(&mut state, packet);
                Ok(())
            })?;
            if self.tally.out_of_order == 0 || self.sorted.is_some() {
                return Ok(state);
            }
            let mut sorted = Sorted::new().context(NO_ROOM)?;
            self.read_file("Sorting", |frame, _| {
                sorted.push(frame).map(ControlFlow::Continue).context(NO_ROOM)
            })?;
            sorted.end_run().context(NO_ROOM)?;
            self.sorted = Some(sorted);
        }
    }

    /// A further reading, after [`Self::survey`].
    pub fn read(
        &mut self,
        stage: &'static str,
        mut each: impl FnMut(&Packet<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut extractor = Extractor::default();
        let mut unwrap = |frame: &Frame<'_>| {
            let ip = datagram::ip_packet(frame.link, frame.data);
            let udp = ip.and_then(|ip| extractor.udp(ip, frame.truncated));
            each(&Packet { number: frame.number, at: frame.at, ip, udp })
        };
        let outcome = if let Some(sorted) = &self.sorted {
            self.begin(stage, self.tally.packets);
            let mut done: u64 = 0;
            sorted.read(|frame| {
                done += 1;
                if done.is_multiple_of(4096) {
                    self.progress.set_position(done);
                }
                unwrap(frame)
            })
        } else {
            self.read_file(stage, |frame, tally| match tally.out_of_order {
                0 => unwrap(frame).map(ControlFlow::Continue),
                _ => Ok(ControlFlow::Break(())),
            })
        };
        self.progress.finish_and_clear();
        outcome
    }

    fn begin(&self, stage: &'static str, length: u64) {
        self.progress.reset();
        self.progress.set_length(length);
        self.progress.set_message(stage);
    }

    /// Gives the frames in the file's order, but for the foreign ones.
    fn read_file(
        &mut self,
        stage: &'static str,
        mut each: impl FnMut(&Frame<'_>, &Tally) -> anyhow::Result<ControlFlow<()>>,
    ) -> anyhow::Result<()> {
        let end = self.input.seek(SeekFrom::End(0))?;
        self.input.seek(SeekFrom::Start(self.start))?;
        self.begin(stage, end.saturating_sub(self.start));
        // A file that is still being written must read the same each time.
        let known = if self.tally.out_of_order == 0 { self.tally.packets } else { 0 };
        let input = unpack(self.progress.wrap_read(&mut self.input));
        let name = || self.name.clone();
        let mut reader = input.map_err(Into::into).and_then(Reader::new).with_context(name)?;
        let (mut tally, mut foreign_link) = (Tally::default(), None);
        while let Some(frame) = reader.next_frame().with_context(name)? {
            tally.packets += 1;
            if datagram::link_header(frame.link).is_none() {
                tally.foreign += 1;
                foreign_link.get_or_insert(frame.link);
            } else {
                let (first, last) = tally.span.unwrap_or((frame.at, frame.at));
                tally.span = Some((first.min(frame.at), last.max(frame.at)));
                tally.out_of_order += u64::from(frame.at < last);
                tally.truncated += u64::from(frame.truncated);
                if each(&frame, &tally)?.is_break() {
                    break;
                }
            }
            if tally.packets == known {
                return Ok(());
            }
        }
        if let (Some(link), None) = (foreign_link, tally.span) {
            bail!(
                "{}: packet 1: its link type is {link:?}; capture Ethernet, Linux cooked or raw IP frames",
                self.name
            );
        }
        self.tally = Tally { cut_short: reader.cut_short, ..tally };
        Ok(())
    }
}

fn unpack<'a>(input: impl Read + 'a) -> io::Result<BufReader<Box<dyn Read + 'a>>> {
    let mut input = BufReader::new(input);
    let input: Box<dyn Read> = match input.fill_buf()?.starts_with(&GZIP_MAGIC) {
        true => Box::new(MultiGzDecoder::new(input)),
        false => Box::new(input),
    };
    Ok(BufReader::with_capacity(BUFFER_OCTETS, input))
}

/// Copies a pipe to a file that has no name. What does not start as a capture is refused at once,
/// as it may never end.
fn spool(mut pipe: impl Read) -> anyhow::Result<File> {
    let mut head = Vec::new();
    pipe.by_ref().take(BUFFER_OCTETS as u64).read_to_end(&mut head).context("it cannot be read")?;
    Reader::new(unpack(&head[..])?)?;
    let mut file = tempfile::tempfile().context(NO_ROOM)?;
    let mut whole = BufReader::with_capacity(BUFFER_OCTETS, head.chain(pipe));
    io::copy(&mut whole, &mut file).and_then(|_| file.rewind()).context(NO_ROOM)?;
    Ok(file)
}

//! Puts frames in time order, in little memory: sorted runs go to a temporary file, and are merged
//! as they are read. Frames of the same time keep their order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::format::Frame;

const RUN_OCTETS: usize = if cfg!(test) { 1000 } else { 16 << 20 };
const MERGE_BUFFER_OCTETS: usize = 32 << 10;

/// Time, number, link type, length, and whether it is truncated.
const HEADER_OCTETS: usize = 8 + 8 + 4 + 4 + 1;

pub(super) struct Sorted {
    file: File,
    runs: Vec<Range<u64>>,
    records: Vec<u8>,
    index: Vec<(Duration, Range<usize>)>,
}

impl Sorted {
    pub(super) fn new() -> io::Result<Self> {
        let file = tempfile::tempfile()?;
        Ok(Self { file, runs: Vec::new(), records: Vec::new(), index: Vec::new() })
    }

    pub(super) fn push(&mut self, frame: &Frame<'_>) -> io::Result<()> {
        let start = self.records.len();
        self.records.extend((frame.at.as_nanos() as u64).to_le_bytes());
        self.records.extend(frame.number.to_le_bytes());
        self.records.extend(u32::from(frame.link).to_le_bytes());
        self.records.extend((frame.data.len() as u32).to_le_bytes());
        self.records.push(frame.truncated.into());
        self.records.extend_from_slice(frame.data);
        self.index.push((frame.at, start..self.records.len()));
        if self.records.len() >= RUN_OCTETS { self.end_run() } else { Ok(()) }
    }

    /// To be called after the last frame too.
    pub(super) fn end_run(&mut self) -> io::Result<()> {
        let (records, mut index) =
            (std::mem::take(&mut self.records), std::mem::take(&mut self.index));
        index.sort_by_key(|(at, _)| *at);
        let mut writer = BufWriter::with_capacity(1 << 18, &self.file);
        index.into_iter().try_for_each(|(_, record)| writer.write_all(&records[record]))?;
        writer.flush()?;
        let start = self.runs.last().map_or(0, |run| run.end);
        self.runs.push(start..start + records.len() as u64);
        Ok(())
    }

    pub(super) fn read(
        &self,
        mut each: impl FnMut(&Frame<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let open = |run: &Range<u64>| {
            BufReader::with_capacity(MERGE_BUFFER_OCTETS, Run(&self.file, run.clone()))
        };
        let mut runs: Vec<_> = self.runs.iter().map(open).collect();
        let (mut heads, mut data) = (BinaryHeap::new(), Vec::new());
        for (place, run) in runs.iter_mut().enumerate() {
            heads.extend(Head::read(run, place)?.map(Reverse));
        }
        while let Some(Reverse(Head { at, number, link, octets, truncated, run })) = heads.pop() {
            data.resize(octets as usize, 0);
            runs[run].read_exact(&mut data)?;
            let at = Duration::from_nanos(at);
            each(&Frame { number, at, link: link.into(), data: &data, truncated })?;
            heads.extend(Head::read(&mut runs[run], run)?.map(Reverse));
        }
        Ok(())
    }
}

/// The header of a run's next record.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    at: u64,
    number: u64,
    link: u32,
    octets: u32,
    truncated: bool,
    run: usize,
}

impl Head {
    fn read(input: &mut impl BufRead, run: usize) -> io::Result<Option<Self>> {
        if input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut header = [0; HEADER_OCTETS];
        input.read_exact(&mut header)?;
        let word = |place: usize| u64::from_le_bytes(header.as_chunks().0[place]);
        Ok(Some(Self {
            at: word(0),
            number: word(1),
            link: word(2) as u32,
            octets: (word(2) >> 32) as u32,
            truncated: header[HEADER_OCTETS - 1] != 0,
            run,
        }))
    }
}

struct Run<'a>(&'a File, Range<u64>);

impl Read for Run<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let room = (self.1.end - self.1.start).min(buffer.len() as u64) as usize;
        let octets = self.0.read_at(&mut buffer[..room], self.1.start)?;
        self.1.start += octets as u64;
        Ok(octets)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_runs_merge_into_a_stable_order() {
        let (mut sorted, link) = (Sorted::new().unwrap(), pcap_file::DataLink::LINUX_SLL2);
        let made =
            |n: u64| (Duration::from_millis(n * 7919 % 101), n, vec![n as u8; n as usize % 90]);
        let mut frames: Vec<_> = (0..500).map(made).collect();
        for (at, number, data) in &frames {
            let truncated = number % 2 == 1;
            sorted.push(&Frame { number: *number, at: *at, link, data, truncated }).unwrap();
        }
        sorted.end_run().unwrap();
        let mut read = Vec::new();
        let keep = |frame: &Frame<'_>| {
            assert_eq!((frame.link, frame.truncated), (link, frame.number % 2 == 1));
            read.push((frame.at, frame.number, frame.data.to_vec()));
            Ok(())
        };
        sorted.read(keep).unwrap();
        frames.sort();
        assert!(sorted.runs.len() > 20 && read == frames);
    }
}

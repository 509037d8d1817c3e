//! The file of call records. A thread of its own writes it, so that a slow disk holds no call up.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;

use crate::model::CallRecords;
use crate::{Error, Result};

/// What may wait for the disk: about 50,000 records.
const MAX_WAITING_OCTETS: usize = 64 << 20;

const RECORDS_PER_WRITE: usize = 64;

#[derive(Default)]
struct Counts {
    waiting_octets: AtomicUsize,
    lost: AtomicU64,
}

/// Dropping it waits until all records are written.
pub(crate) struct RecordFile {
    records: Option<Sender<String>>,
    /// Started for the first record, so that it has only the privileges that are left by then.
    unstarted: Option<Writer>,
    thread: Option<JoinHandle<()>>,
    counts: Arc<Counts>,
}

impl RecordFile {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let file = append_to(path).map_err(|error| {
            let cause = format!("{} cannot be written: {error}", path.display());
            Error::invalid("call_records", cause, "make its folder, or check its mode").at("log")
        })?;
        let ((sender, records), counts) = (channel(), Arc::<Counts>::default());
        let writer =
            Writer { path: path.into(), file, records, counts: counts.clone(), torn: false };
        Ok(Self { records: Some(sender), unstarted: Some(writer), thread: None, counts })
    }
}

impl CallRecords for RecordFile {
    fn write(&mut self, record: String) {
        if let Some(writer) = self.unstarted.take() {
            let thread = std::thread::Builder::new().name("nbgw-records".into());
            self.thread = thread.spawn(move || writer.run()).ok();
        }
        let (octets, waiting) = (record.len(), &self.counts.waiting_octets);
        let has_room = waiting.fetch_add(octets, Relaxed) < MAX_WAITING_OCTETS;
        if !(has_room && self.records.as_ref().is_some_and(|to| to.send(record).is_ok())) {
            waiting.fetch_sub(octets, Relaxed);
            self.counts.lost.fetch_add(1, Relaxed);
            tracing::error!("a call record is lost, as their file is not written fast enough");
        }
    }

    fn lost(&self) -> u64 {
        self.counts.lost.load(Relaxed)
    }
}

impl Drop for RecordFile {
    fn drop(&mut self) {
        self.records = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Writer {
    path: PathBuf,
    file: File,
    records: Receiver<String>,
    counts: Arc<Counts>,
    /// Whether the last write failed, and so may have left part of a line.
    torn: bool,
}

impl Writer {
    fn run(mut self) {
        while let Ok(first) = self.records.recv() {
            let mut batch = vec![first];
            batch.extend(self.records.try_iter().take(RECORDS_PER_WRITE - 1));
            self.follow_rotation();
            let start = if self.torn { "\n" } else { "" };
            let written = self.file.write_all(format!("{start}{}\n", batch.join("\n")).as_bytes());
            self.counts.waiting_octets.fetch_sub(batch.iter().map(String::len).sum(), Relaxed);
            self.torn = written.is_err();
            if let Err(error) = written {
                self.counts.lost.fetch_add(batch.len() as u64, Relaxed);
                tracing::error!(file = %self.path.display(), %error, "call records are lost");
            }
        }
    }

    /// If the file was renamed and no new one can be made, records go on to the old one.
    fn follow_rotation(&mut self) {
        let identity = |file: io::Result<fs::Metadata>| file.map(|it| (it.dev(), it.ino())).ok();
        if identity(fs::metadata(&self.path)) == identity(self.file.metadata()) {
            return;
        }
        match append_to(&self.path) {
            Ok(file) => self.file = file,
            Err(error) => {
                tracing::warn!(file = %self.path.display(), %error, "cannot start a new file");
            }
        }
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)
}

//! The file of call records.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::model::CallRecords;
use crate::spool::Spool;
use crate::{Error, Result, private_file};

/// What may wait for the disk: about 50,000 records.
const MAX_WAITING_OCTETS: usize = 64 << 20;

/// How long a gateway that stops waits for them.
const LAST_PATIENCE: Duration = Duration::from_secs(5);

/// Dropping it waits a while for the records that are not yet written.
pub(crate) struct RecordFile(Spool);

impl RecordFile {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        // Opening a named pipe waits for its reader, which is left to the writing thread.
        let is_pipe = fs::metadata(path).is_ok_and(|it| it.file_type().is_fifo());
        let file = (!is_pipe).then(|| append_to(path)).transpose().map_err(|error| {
            let cause = format!("{} cannot be written: {error}", path.display());
            Error::invalid("call_records", cause, "make its folder, or check its mode").at("log")
        })?;
        let mut writer = Writer { path: path.into(), file, torn: false };
        Ok(Self(Spool::new("nbgw-records", MAX_WAITING_OCTETS, move |lines| writer.write(lines))))
    }
}

impl CallRecords for RecordFile {
    fn write(&mut self, record: String) {
        self.0.start();
        if !self.0.push((record + "\n").into()) {
            tracing::error!("a call record is lost, as their file is not written fast enough");
        }
    }

    fn lost(&self) -> u64 {
        self.0.lost()
    }
}

impl Drop for RecordFile {
    fn drop(&mut self) {
        if !self.0.flush(LAST_PATIENCE) {
            tracing::error!("the last call records are lost, as their file takes no more");
        }
    }
}

struct Writer {
    path: PathBuf,
    file: Option<File>,
    /// Whether the last write failed, and so may have left part of a line.
    torn: bool,
}

impl Writer {
    fn write(&mut self, lines: &[u8]) -> bool {
        self.follow_rotation();
        let Some(file) = &mut self.file else { return false };
        let start: &[u8] = if self.torn { b"\n" } else { b"" };
        let written = file.write_all(&[start, lines].concat()).inspect_err(|error| {
            tracing::error!(file = %self.path.display(), %error, "call records are lost");
        });
        self.torn = written.is_err();
        written.is_ok()
    }

    /// If the file was renamed and no new one can be made, records go on to the old one.
    fn follow_rotation(&mut self) {
        let identity = |file: io::Result<fs::Metadata>| file.map(|it| (it.dev(), it.ino())).ok();
        let is_current = |file: &File| identity(file.metadata()) == identity(self.path.metadata());
        if self.file.as_ref().is_some_and(is_current) {
            return;
        }
        match append_to(&self.path) {
            Ok(file) => self.file = Some(file),
            Err(error) => {
                tracing::warn!(file = %self.path.display(), %error, "cannot start a new file");
            }
        }
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    private_file::open(File::options().append(true).create(true), path)
}

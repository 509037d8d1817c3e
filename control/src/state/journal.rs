//! The journal's file: a header, then one checksummed line for each batch of records.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use crate::model::record::{Record, State, VERSION};
use crate::{Error, Result, private_file};

const NAME: &str = "journal";
const SUCCESSOR: &str = "journal.new";
const MAGIC: &str = "nbgw journal ";
const MAX_HEADER_OCTETS: u64 = 64;

/// The longest line is that of a whole configuration's calls. What goes on for longer is no line.
const MAX_LINE_OCTETS: u64 = 256 << 20;

/// Ends a line that was passed over. A line feed alone might be all that it lacked to count.
const TORN_END: &[u8] = b"?\n";

/// Disk space is taken this far ahead, so that a full disk is seen before a write can fail.
const RESERVE_OCTETS: u64 = 4 << 20;

/// `state_dir`, locked against a second gateway.
pub(super) struct Folder {
    path: PathBuf,
    handle: File,
}

/// What was read of a journal.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    pub state: State,
    /// The numbers of the lines that failed their checksums.
    pub damaged: Vec<usize>,
    /// Whether the last line was cut short.
    pub torn: bool,
}

pub(super) struct Journal {
    file: File,
    length: u64,
    /// The disk has room for the file up to here.
    reserved: u64,
    /// Whether the last line has no end.
    torn: bool,
}

fn refusal(cause: String, remedy: &str) -> Error {
    Error::invalid("state_dir", cause, remedy)
}

impl Folder {
    pub(super) fn lock(path: &Path) -> Result<Self> {
        let made = DirBuilder::new().mode(0o700).recursive(true).create(path);
        let handle =
            made.and_then(|()| File::open(path)).map_err(|error| unusable(path, &error))?;
        if handle.metadata().is_ok_and(|folder| folder.mode() & 0o022 != 0) {
            let folder = path.display();
            tracing::warn!(%folder, "others may write to `state_dir`, and so could plant calls");
        }
        match handle.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), handle }),
            Err(TryLockError::Error(error)) => Err(unusable(path, &error)),
            Err(TryLockError::WouldBlock) => Err(refusal(
                format!("another gateway keeps its state in {}", path.display()),
                "stop it, or give each gateway a folder of its own",
            )),
        }
    }

    pub(super) fn journal_path(&self) -> PathBuf {
        self.path.join(NAME)
    }

    /// Reads the journal, or makes an empty one.
    pub(super) fn open(&self) -> Result<(Journal, Contents)> {
        let path = self.journal_path();
        let unusable = |error: io::Error| unusable(&path, &error);
        let file = match private_file::open(File::options().read(true).write(true), &path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok((self.create().map_err(unusable)?, Contents::default()));
            }
            file => file.map_err(unusable)?,
        };
        let contents = read_file(&path, &file)?;
        let length = file.metadata().map_err(unusable)?.len();
        Ok((Journal { file, length, reserved: length, torn: contents.torn }, contents))
    }

    fn create(&self) -> io::Result<Journal> {
        let journal = self.start_successor()?;
        journal.file.sync_data()?;
        self.promote_successor().map(|()| journal)
    }

    pub(super) fn start_successor(&self) -> io::Result<Journal> {
        // Whatever is in the way may be a link, or be open to others.
        self.discard_successor();
        let mut options = File::options();
        options.write(true).create_new(true).mode(0o600);
        let file = options.open(self.path.join(SUCCESSOR))?;
        let mut journal = Journal { file, length: 0, reserved: 0, torn: false };
        journal.append(format!("{MAGIC}{VERSION}\n").as_bytes()).map(|()| journal)
    }

    pub(super) fn promote_successor(&self) -> io::Result<()> {
        fs::rename(self.path.join(SUCCESSOR), self.journal_path())
    }

    pub(super) fn discard_successor(&self) {
        let _ = fs::remove_file(self.path.join(SUCCESSOR));
    }

    /// Gives the journal a second name, under which it outlasts its compaction. That takes no room.
    pub(super) fn set_aside(&self, now_ms: u64) -> io::Result<PathBuf> {
        let path = self.path.join(format!("{NAME}.{now_ms}"));
        fs::hard_link(self.journal_path(), &path).map(|()| path)
    }

    pub(super) fn handle(&self) -> io::Result<File> {
        self.handle.try_clone()
    }
}

/// Reads the journal of a folder that a running gateway may have locked.
pub(super) fn peek(folder: &Path) -> Option<Result<Contents>> {
    let path = folder.join(NAME);
    // Opening a named pipe would wait for its writer.
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(&path).ok()?;
    Some(read_file(&path, &file))
}

fn read_file(path: &Path, file: &File) -> Result<Contents> {
    let contents = match file.metadata().is_ok_and(|it| it.is_file()) {
        true => read(BufReader::with_capacity(1 << 16, file)),
        false => Err("is not a journal of nbgw".into()),
    };
    contents.map_err(|fault| {
        let remedy = "run the version that wrote it, or move it away to start with no calls";
        refusal(format!("{} {fault}, and is left as it is", path.display()), remedy)
    })
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "free some space there",
        _ => "give a folder that the gateway's user may write to",
    };
    refusal(format!("cannot use {}: {error}", path.display()), remedy)
}

impl Journal {
    pub(super) fn length(&self) -> u64 {
        self.length
    }

    /// After a failure, the next line takes the place of whatever part was written.
    pub(super) fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        if self.torn {
            self.file.write_all_at(TORN_END, self.length)?;
            (self.length, self.torn) = (self.length + TORN_END.len() as u64, false);
        }
        self.file.write_all_at(lines, self.length)?;
        self.length += lines.len() as u64;
        Ok(())
    }

    /// How much more can be written whether or not the disk is full.
    pub(super) fn room(&self) -> u64 {
        self.reserved.saturating_sub(self.length)
    }

    /// Renews the reserve once half of it is used.
    pub(super) fn reserve(&mut self) -> io::Result<()> {
        if self.room() >= RESERVE_OCTETS / 2 {
            return Ok(());
        }
        let (start, octets) = (self.length as _, RESERVE_OCTETS as _);
        match fallocate(&self.file, FallocateFlags::FALLOC_FL_KEEP_SIZE, start, octets) {
            Ok(()) | Err(Errno::EOPNOTSUPP) => self.reserved = self.length + RESERVE_OCTETS,
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    pub(super) fn handle(&self) -> io::Result<File> {
        self.file.try_clone()
    }
}

/// Adds one line, whose records take effect together or not at all.
pub(super) fn encode(records: &[Record], lines: &mut Vec<u8>) {
    let start = lines.len();
    lines.extend_from_slice(b"00000000 ");
    serde_json::to_writer(&mut *lines, records).expect("all maps have text keys");
    let checksum = format!("{:08x}", crc32fast::hash(&lines[start + 9..]));
    lines[start..start + 8].copy_from_slice(checksum.as_bytes());
    lines.push(b'\n');
}

/// Reads a whole journal. The error completes a sentence that starts with the file's name.
pub(crate) fn read(mut reader: impl BufRead) -> std::result::Result<Contents, String> {
    let unreadable = |error: io::Error| format!("cannot be read ({error})");
    let (mut line, mut contents) = (Vec::new(), Contents::default());
    reader.by_ref().take(MAX_HEADER_OCTETS).read_until(b'\n', &mut line).map_err(unreadable)?;
    check_header(&line)?;
    for number in 2.. {
        line.clear();
        let octets = reader.by_ref().take(MAX_LINE_OCTETS).read_until(b'\n', &mut line);
        match octets.map_err(unreadable)? as u64 {
            0 => break,
            MAX_LINE_OCTETS => return Err(format!("has no end to its line {number}")),
            _ => {}
        }
        let Some(whole) = line.strip_suffix(b"\n") else {
            contents.torn = true;
            break;
        };
        let Some(json) = verified(whole) else {
            contents.damaged.push(number);
            continue;
        };
        // The checksum holds, so this is what some gateway meant to write.
        let records: Vec<Record> = serde_json::from_slice(json).map_err(|error| {
            let error = crate::error::printable(&error.to_string());
            format!("was written by a newer version of nbgw (line {number}: {error})")
        })?;
        records.into_iter().for_each(|record| contents.state.apply(record));
    }
    Ok(contents)
}

fn check_header(line: &[u8]) -> std::result::Result<(), String> {
    let text = std::str::from_utf8(line).unwrap_or_default();
    let version = text.strip_prefix(MAGIC).and_then(|rest| rest.strip_suffix('\n')?.parse().ok());
    match version {
        Some(1..=VERSION) => Ok(()),
        Some(newer @ 1..) => Err(format!(
            "was written by a newer version of nbgw (its format is {newer}, and this reads {VERSION})"
        )),
        _ => Err("is not a journal of nbgw".into()),
    }
}

fn verified(line: &[u8]) -> Option<&[u8]> {
    let (checksum, json) = line.split_at_checked(9)?;
    (checksum == format!("{:08x} ", crc32fast::hash(json)).as_bytes()).then_some(json)
}

//! The configuration file.

mod api;
mod fixed_part;
mod locate;
mod network;
mod pieces;
mod tables;
mod tidy;
mod transcoding;

use std::fmt;
use std::io::Read;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};

pub(crate) use api::{Secrets, Stamp};
use fixed_part::FixedPart;
use nbgw_io::Settings;
use nbgw_signalling::{h248, ipbcp, mgcp};
use pieces::{LISTS, Piece, Pieces};
use serde::de::DeserializeOwned;
pub(crate) use tables::{LogFormat, LogLevel};

use crate::{ApiAddress, Error, ErrorKind, Gateway, Result, input, model};

/// Room for 100,000 static calls.
const MAX_FILE_OCTETS: u64 = 64 << 20;

/// What runs with no file.
const DEFAULT: &str = r#"
[[network]]
name = "loopback"
address = "127.0.0.1"
mux_port = 2002
"#;

/// A configuration with its defaults filled in. Its circuits and calls are checked when a
/// [`Gateway`] starts.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) user: Option<String>,
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) fixed_part: FixedPart,
    pub(crate) listen: Option<ApiAddress>,
    pub(crate) secrets: Secrets,
    pub(crate) h248: Option<h248::Settings>,
    pub(crate) ipbcp: ipbcp::Settings,
    pub(crate) mgcp: Option<mgcp::Settings>,
    pub(crate) log_level: LogLevel,
    pub(crate) log_format: LogFormat,
    pub(crate) call_records: Option<PathBuf>,
    pub io: Settings,
    pub(crate) model: model::Settings,
}

impl Config {
    pub fn parse(text: &str) -> Result<Self> {
        let Pieces { rest, items: [circuits, calls] } = Pieces::cut(text).map_err(|(_, e)| e)?;
        let rest = locate::parse(text, &rest)?;
        let (circuits, calls) =
            (read_list(text, LISTS[0], circuits)?, read_list(text, LISTS[1], calls)?);
        let mut config = tables::read(&rest)?;
        // What was cut out takes the place of its stand-in.
        circuits.into_iter().for_each(|circuits| config.circuits = circuits);
        calls.into_iter().for_each(|calls| config.calls = calls);
        Ok(config)
    }
}

fn read_list<T: DeserializeOwned>(
    text: &str,
    key: &str,
    pieces: Vec<Piece>,
) -> Result<Option<Vec<T>>> {
    let (mut list, was_cut) = (Vec::with_capacity(pieces.len()), !pieces.is_empty());
    for (index, piece) in pieces.into_iter().enumerate() {
        let here = |error: Error| error.at_item(key, index);
        let document = locate::parse(text, &piece)?;
        list.extend(document[key].get(0).map(input::from_file_value).transpose().map_err(here)?);
    }
    Ok(was_cut.then_some(list))
}

/// A configuration is the model's settings, and those of all that surrounds the model.
impl Deref for Config {
    type Target = model::Settings;

    fn deref(&self) -> &model::Settings {
        &self.model
    }
}

impl DerefMut for Config {
    fn deref_mut(&mut self) -> &mut model::Settings {
        &mut self.model
    }
}

/// The text of a configuration, kept so that a later error can be given its line.
#[derive(Clone, Debug)]
pub struct ConfigFile {
    path: PathBuf,
    text: String,
}

impl Default for ConfigFile {
    fn default() -> Self {
        Self { path: "the default configuration".into(), text: DEFAULT.into() }
    }
}

impl ConfigFile {
    pub fn read(path: &Path) -> std::result::Result<Self, ConfigError> {
        let mut file = Self { path: path.into(), text: String::new() };
        let text = read(path).and_then(|octets| tidy::tidy(&octets));
        file.text = text.map_err(|error| file.locate(error))?;
        Ok(file)
    }

    /// Parses the text, and tries its circuits and calls on a gateway that has no sockets.
    pub fn check(&self) -> std::result::Result<Config, ConfigError> {
        let mut config = Config::parse(&self.text).map_err(|error| self.locate(error))?;
        if !(config.circuits.is_empty() && config.calls.is_empty()) {
            let workers = config.workers.unwrap_or(1);
            let tried = Gateway::rehearse(&config, workers, |copy| copy.declare(&config));
            tried.map_err(|error| self.locate(error))?;
        }
        let folder = self.path.parent().unwrap_or(Path::new(""));
        for path in
            config.secrets.paths().chain(&mut config.state_dir).chain(&mut config.call_records)
        {
            *path = folder.join(&*path);
        }
        Ok(config)
    }

    pub fn locate(&self, error: Error) -> ConfigError {
        let line = locate::line(&self.text, &error);
        ConfigError { path: self.path.clone(), line, error: Box::new(error) }
    }
}

pub(crate) fn read_text(path: &Path) -> Result<String> {
    Ok(input::decode_text(&read(path)?)?.into_owned())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut octets = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_OCTETS + 1).read_to_end(&mut octets));
    let (cause, remedy) = match read {
        Ok(size) if size as u64 <= MAX_FILE_OCTETS => return Ok(octets),
        Ok(_) => ("the file is over 64 MiB".into(), "set further calls up through the API"),
        Err(error) => (format!("the file cannot be read: {error}"), "check its path and its mode"),
    };
    Err(Error::new(ErrorKind::Syntax, cause, remedy))
}

/// An [`Error`] with its file and line.
#[derive(Debug)]
pub struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    error: Box<Error>,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.path.display(), self.error),
            None => write!(f, "{}: {}", self.path.display(), self.error),
        }
    }
}

impl std::error::Error for ConfigError {}

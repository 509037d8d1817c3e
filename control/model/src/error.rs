//! The one error of configuration files and of every control protocol.

use std::fmt;
use std::ops::RangeInclusive;

pub type Result<T> = std::result::Result<T, Error>;

/// Why something was refused. Whatever returns this has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub kind: ErrorKind,
    pub place: Place,
    pub cause: String,
    pub remedy: String,
}

macro_rules! error_kinds {
    ($($variant:ident = $code:literal: $meaning:literal,)*) => {
        /// What a control protocol maps to its own error codes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum ErrorKind {
            $(#[doc = $meaning] $variant,)*
        }

        impl ErrorKind {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in JSON.
            pub const fn code(self) -> &'static str {
                match self { $(Self::$variant => $code,)* }
            }
        }
    };
}

error_kinds! {
    Syntax = "syntax": "The text cannot be parsed.",
    UnknownKey = "unknown_key": "A key does not exist, or does not belong here.",
    MissingKey = "missing_key": "A required key is left out.",
    InvalidValue = "invalid_value": "A value has the wrong type, or is out of range.",
    UnknownNetwork = "unknown_network": "No network has this name.",
    UnknownCircuit = "unknown_circuit": "No circuit has this name.",
    UnknownTimeslot = "unknown_timeslot": "The circuit does not carry this timeslot.",
    UnknownCall = "unknown_call": "No call has this id or name.",
    UnknownTermination = "unknown_termination": "No call has this termination.",
    NameInUse = "name_in_use": "Another call or circuit has this name.",
    PortInUse = "port_in_use": "The port is taken, or is in quarantine.",
    TimeslotInUse = "timeslot_in_use": "A call has the timeslot.",
    Immutable = "immutable": "The key cannot change while its owner exists.",
    Incompatible = "incompatible": "Media cannot flow between the terminations.",
    TooManyTerminations = "too_many_terminations": "The call is full.",
    Exhausted = "exhausted": "No port, circuit, socket or transcoder is left, or `max_calls` is reached.",
    Overloaded = "overloaded": "The call's worker is too busy to take another.",
    Unavailable = "unavailable": "The gateway is draining, or has a fault.",
}

impl Error {
    pub fn new(kind: ErrorKind, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { kind, place: Place::default(), cause: cause.into(), remedy: remedy.into() }
    }

    pub fn invalid(key: &str, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidValue, cause, remedy).at(key)
    }

    pub fn missing(key: &str, remedy: impl Into<String>) -> Self {
        Self::new(ErrorKind::MissingKey, format!("`{key}` is missing"), remedy).at(key)
    }

    /// Puts the error's place under `key`.
    pub fn at(mut self, key: &str) -> Self {
        self.place.0.insert(0, Step::Key(key.to_owned()));
        self
    }

    pub(crate) fn at_index(mut self, index: usize) -> Self {
        self.place.0.insert(0, Step::Index(index));
        self
    }

    /// Puts the error's place under an item of the list `key`.
    pub fn at_item(self, key: &str, index: usize) -> Self {
        self.at_index(index).at(key)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.place.0.is_empty() {
            write!(f, "{}: ", self.place)?;
        }
        write!(f, "{}; {}", self.cause, self.remedy)
    }
}

impl std::error::Error for Error {}

/// The path to a value, shown as `call[0].terminations[1].remote`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place(pub Vec<Step>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Key(String),
    Index(usize),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (depth, step) in self.0.iter().enumerate() {
            match step {
                Step::Key(key) if depth == 0 => write!(f, "{}", printable(key))?,
                Step::Key(key) => write!(f, ".{}", printable(key))?,
                Step::Index(index) => write!(f, "[{index}]")?,
            }
        }
        Ok(())
    }
}

/// A user's text made fit for a message: short, and with invisible characters spelled out.
pub fn printable(text: &str) -> String {
    const MAX_CHARS: usize = 120;
    let mut shown = String::new();
    for c in text.chars().take(MAX_CHARS) {
        match c {
            '"' | '\'' | '\\' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    if text.chars().nth(MAX_CHARS).is_some() {
        shown.push_str("...");
    }
    shown
}

/// `value`, if `range` holds it.
pub fn within<T>(key: &str, value: T, range: RangeInclusive<T>) -> Result<T>
where
    T: PartialOrd + fmt::Display,
{
    if range.contains(&value) {
        return Ok(value);
    }
    let remedy = format!("give a number from {} to {}", range.start(), range.end());
    Err(Error::invalid(key, format!("{value} is out of range"), remedy))
}

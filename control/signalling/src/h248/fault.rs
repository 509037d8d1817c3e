//! The error descriptor, with the codes of ITU-T H.248.8.

use nbgw_model::error::printable;
use nbgw_model::{Error, ErrorKind};

use super::text::{Item, Token, Word};

pub(super) type Outcome<T> = Result<T, Fault>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Code {
    MessageSyntax = 400,
    TransactionSyntax = 403,
    Version = 406,
    IncorrectIdentifier = 410,
    UnknownContext = 411,
    TooManyTransactions = 413,
    IllegalAction = 421,
    ActionSyntax = 422,
    UnknownTermination = 430,
    NoWildcardMatch = 431,
    NoTerminationFree = 432,
    AlreadyInContext = 433,
    ContextFull = 434,
    NotInContext = 435,
    UnknownPackage = 440,
    CommandSyntax = 442,
    UnknownCommand = 443,
    UnknownDescriptor = 444,
    UnknownParameter = 446,
    DescriptorNotLegal = 447,
    DescriptorTwice = 448,
    UnsupportedValue = 449,
    NoSuchProperty = 450,
    NoSuchEvent = 451,
    NoSuchSignal = 452,
    PropertyNotLegal = 455,
    PropertyTwice = 456,
    MissingParameter = 457,
    InvalidSdp = 474,
    NotImplemented = 501,
    ServiceUnavailable = 503,
    NotRegistered = 505,
    InsufficientResources = 510,
    Congestion = 511,
    CannotDetect = 512,
    CannotSignal = 513,
    UnsupportedMedia = 515,
    UnsupportedMode = 517,
    ReplyTooLarge = 533,
    ReadOnly = 534,
    NotOnThisTermination = 542,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Fault {
    pub code: Code,
    pub text: String,
}

impl Code {
    pub(super) fn because(self, text: impl Into<String>) -> Fault {
        Fault { code: self, text: text.into() }
    }

    /// A fault about a word of the controller's.
    pub(super) fn about(self, word: &str, text: &str) -> Fault {
        self.because(format!("{}: {text}", printable(word)))
    }
}

impl Fault {
    pub(super) fn item(&self) -> Item {
        // Wireshark takes a brace or a semicolon for syntax even between quotes.
        let text = self.text.replace('{', "(").replace('}', ")").replace(';', ",");
        Item::pair(Token::Error, self.code as u32).with([Item::new(Word::Quoted(text))])
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let code = match error.kind {
            ErrorKind::UnknownCall => Code::UnknownContext,
            ErrorKind::UnknownCircuit
            | ErrorKind::UnknownTimeslot
            | ErrorKind::UnknownTermination => Code::UnknownTermination,
            ErrorKind::TimeslotInUse => Code::AlreadyInContext,
            ErrorKind::TooManyTerminations => Code::ContextFull,
            ErrorKind::Incompatible => Code::UnsupportedMedia,
            ErrorKind::PortInUse | ErrorKind::Exhausted | ErrorKind::Overloaded => {
                Code::InsufficientResources
            }
            ErrorKind::Unavailable => Code::ServiceUnavailable,
            _ => Code::UnsupportedValue,
        };
        code.because(error.cause)
    }
}

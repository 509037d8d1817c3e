//! The syntax of commands (RFC 3435 3.2): any case, any line end, and a trailing NUL.

use super::reply::{Code, Outcome};

const MAX_PARAMETERS: usize = 32;
const BLANKS: [char; 2] = [' ', '\t'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verb {
    Crcx,
    Mdcx,
    Dlcx,
    Auep,
    Aucx,
    Rqnt,
    Rsip,
    Other,
}

impl Verb {
    const KNOWN: [Self; 7] =
        [Self::Crcx, Self::Mdcx, Self::Dlcx, Self::Auep, Self::Aucx, Self::Rqnt, Self::Rsip];

    pub(super) const fn name(self) -> &'static str {
        match self {
            Self::Crcx => "CRCX",
            Self::Mdcx => "MDCX",
            Self::Dlcx => "DLCX",
            Self::Auep => "AUEP",
            Self::Aucx => "AUCX",
            Self::Rqnt => "RQNT",
            Self::Rsip => "RSIP",
            Self::Other => "other",
        }
    }

    pub(super) const fn changes_calls(self) -> bool {
        matches!(self, Self::Crcx | Self::Mdcx | Self::Dlcx | Self::Rsip)
    }

    /// Those of the table in RFC 3435 3.2.2 that the gateway takes, beside ResponseAck.
    const fn parameters(self) -> &'static [&'static str] {
        match self {
            Self::Crcx => &["C", "L", "M", "N", "X", "R", "S"],
            Self::Mdcx => &["C", "I", "L", "M", "N", "X", "R", "S"],
            Self::Dlcx => &["C", "I", "N", "X", "R", "S", "E", "P"],
            Self::Auep => &["F"],
            Self::Aucx => &["I", "F"],
            Self::Rqnt => &["C", "I", "N", "X", "R", "S", "D", "Q", "T", "B"],
            Self::Rsip => &["RM", "RD", "E"],
            Self::Other => &[],
        }
    }
}

/// As much of a message as a reply to it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Head {
    Command { verb: Verb, transaction: Option<u32> },
    Response { code: Code, transaction: Option<u32> },
}

impl Head {
    pub(super) fn parse(message: &str) -> Self {
        let mut words = first_line(message).0.split_ascii_whitespace();
        let first = words.next().unwrap_or_default();
        let transaction = words.next().filter(|id| id.len() <= 9 && is_number(id));
        let transaction = transaction.and_then(|id| id.parse().ok());
        if let (3, true, Ok(code)) = (first.len(), is_number(first), first.parse()) {
            return Self::Response { code: Code(code), transaction };
        }
        let verb = Verb::KNOWN.into_iter().find(|verb| verb.name().eq_ignore_ascii_case(first));
        Self::Command { verb: verb.unwrap_or(Verb::Other), transaction }
    }
}

#[derive(Debug)]
pub(super) struct Command<'a> {
    pub verb: Verb,
    pub endpoint: &'a str,
    parameters: Vec<(&'a str, &'a str)>,
    /// The RemoteConnectionDescriptor.
    pub sdp: Option<&'a str>,
}

impl<'a> Command<'a> {
    pub(super) fn parse(verb: Verb, message: &'a str) -> Outcome<Self> {
        let (line, mut rest) = first_line(message);
        let words: Vec<&str> = line.split_ascii_whitespace().collect();
        let [name, _, endpoint, ref version @ ..] = words[..] else {
            return Code::PROTOCOL_ERROR.refuse("the command line has no endpoint");
        };
        check_version(version)?;
        if verb == Verb::Other {
            return Code::UNKNOWN_COMMAND.refuse(format!("{name} is not supported"));
        }
        let mut command = Self { verb, endpoint, parameters: Vec::new(), sdp: None };
        loop {
            let line;
            (line, rest) = first_line(rest);
            if line.trim_matches(BLANKS).is_empty() {
                command.sdp = Some(rest).filter(|sdp| !sdp.is_empty());
                return Ok(command);
            }
            command.read_parameter(line)?;
        }
    }

    fn read_parameter(&mut self, line: &'a str) -> Outcome<()> {
        let is_text = !line.contains(|c: char| c.is_control() && c != '\t');
        let Some((name, value)) = line.split_once(':').filter(|_| is_text) else {
            return Code::PROTOCOL_ERROR.refuse(format!("not a parameter: {line}"));
        };
        let name = name.trim_matches(BLANKS);
        if self.parameter(name).is_some() && !has_prefix(name, "X-") {
            return Code::PROTOCOL_ERROR.refuse(format!("parameter {name} is given twice"));
        }
        if self.parameters.len() == MAX_PARAMETERS {
            return Code::PROTOCOL_ERROR.refuse(format!("over {MAX_PARAMETERS} parameters"));
        }
        self.parameters.push((name, value.trim_matches(BLANKS)));
        Ok(())
    }

    pub(super) fn parameter(&self, name: &str) -> Option<&'a str> {
        let found = self.parameters.iter().find(|(given, _)| given.eq_ignore_ascii_case(name));
        found.map(|(_, value)| *value)
    }

    /// Whether the agent disowns whatever calls it had.
    pub(super) fn is_reset(&self) -> bool {
        matches!(self.verb, Verb::Dlcx | Verb::Rsip)
            && self.endpoint.contains('*')
            && self.parameter("C").is_none()
    }

    /// Whether the list in parameter `name` holds `item`.
    pub(super) fn lists(&self, name: &str, item: &str) -> bool {
        let mut items = self.parameter(name).unwrap_or_default().split([',', ' ', '\t']);
        items.any(|given| given.eq_ignore_ascii_case(item))
    }

    /// Refuses what cannot be honoured. `X-` extensions may be ignored, and so `X-Osmux` is: a
    /// reply without it makes Osmocom's client fall back to RTP.
    pub(super) fn check_parameters(&self) -> Outcome<()> {
        for &(name, value) in &self.parameters {
            let is = |known: &str| known.eq_ignore_ascii_case(name);
            if has_prefix(name, "X+") {
                return Code::UNKNOWN_EXTENSION.refuse(format!("{name} is not supported"));
            }
            if !(has_prefix(name, "X-") || is("K") || self.verb.parameters().iter().any(|p| is(p)))
            {
                let cause = format!("{} does not take parameter {name}", self.verb.name());
                return Code::UNSUPPORTED_PARAMETER.refuse(cause);
            }
            if self.verb != Verb::Rqnt && !value.is_empty() {
                if is("R") {
                    return Code::CANNOT_DETECT.refuse("the gateway detects no events");
                } else if is("S") {
                    return Code::CANNOT_GENERATE.refuse("the gateway generates no signals");
                }
            }
        }
        Ok(())
    }
}

fn check_version(words: &[&str]) -> Outcome<()> {
    match words {
        [protocol, "1.0"] if protocol.eq_ignore_ascii_case("MGCP") => Ok(()),
        [_, _, ..] => Code::INCOMPATIBLE_VERSION.refuse("the gateway speaks MGCP 1.0"),
        _ => Code::PROTOCOL_ERROR.refuse("the command line has no protocol version"),
    }
}

/// The messages of a datagram, without the blank space around them (RFC 3435 3.5.5).
pub(super) fn split(mut datagram: &str) -> impl Iterator<Item = &str> {
    let messages = std::iter::from_fn(move || {
        let (start, mut length) = (datagram, 0);
        while !datagram.is_empty() {
            let line;
            (line, datagram) = first_line(datagram);
            if line == "." {
                break;
            }
            length = start.len() - datagram.len();
        }
        (!start.is_empty()).then(|| &start[..length])
    });
    let trimmed = messages.map(|message| message.trim_matches(['\0', '\r', '\n', ' ', '\t']));
    trimmed.filter(|message| !message.is_empty())
}

/// The first line without its end, and the rest.
fn first_line(text: &str) -> (&str, &str) {
    let (line, rest) = text.split_at(text.find(['\r', '\n']).unwrap_or(text.len()));
    (line, rest.strip_prefix("\r\n").or(rest.get(1..)).unwrap_or_default())
}

fn is_number(text: &str) -> bool {
    text.bytes().all(|octet| octet.is_ascii_digit())
}

pub(super) fn has_prefix(text: &str, prefix: &str) -> bool {
    strip_prefix(text, prefix).is_some()
}

/// As `str::strip_prefix`, in either case.
pub(super) fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

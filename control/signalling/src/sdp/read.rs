//! A lenient reader: any line end, any case, indented lines, and no need for `v=`, `o=`, `s=` or
//! `t=`. What decides where media goes and what it is, it reads strictly. No other line can fail a
//! request (RFC 4566 5).

use std::net::IpAddr;
use std::str::FromStr;

use nbgw_model::error::printable;
use nbgw_model::{Error, ErrorKind, Result};

use super::{Attribute, Connection, Description, Encoding, Field, Format, Media};

const MAX_OCTETS: usize = 8192;
const MAX_FORMATS: usize = 32;

impl Description {
    /// Reads the first description in `text`.
    pub fn parse(text: &str) -> Result<Self> {
        Ok(Self::parse_alternatives(text)?.into_iter().next().unwrap_or_default())
    }

    /// Reads descriptions that follow one another, each from its `v=` (RFC 3525 7.1.8).
    pub fn parse_alternatives(text: &str) -> Result<Vec<Self>> {
        if text.len() > MAX_OCTETS {
            let cause = format!("the SDP is over {MAX_OCTETS} octets");
            return Err(Error::new(ErrorKind::Syntax, cause, "offer less"));
        }
        let lines = text.split(['\r', '\n']).map(|line| line.trim_matches([' ', '\t', '\0']));
        let mut groups: Vec<Vec<&str>> = Vec::new();
        for line in lines.filter(|line| !line.is_empty()) {
            match groups.last_mut() {
                Some(group) if !line.starts_with(['v', 'V']) => group.push(line),
                _ => groups.push(vec![line]),
            }
        }
        let unreadable = |line: &str| {
            let cause = format!("the SDP line `{}` cannot be read", printable(line));
            Error::new(ErrorKind::Syntax, cause, "write it as RFC 4566 does")
        };
        groups.iter().map(|lines| Self::read(lines).map_err(unreadable)).collect()
    }

    /// The error is the line that cannot be read.
    fn read<'a>(lines: &[&'a str]) -> std::result::Result<Self, &'a str> {
        let mut description = Self::default();
        // An address that cannot be used, such as a host's name, matters only if it is the audio's.
        let mut unusable: Vec<(usize, &str)> = Vec::new();
        for &line in lines {
            let (kind, value) = line.split_once('=').ok_or(line)?;
            let &[kind] = kind.trim_end().as_bytes() else { return Err(line) };
            let (kind, value) = (kind.to_ascii_lowercase(), value.trim_start());
            match description.read_line(kind, value) {
                None if kind == b'c' => unusable.push((description.media.len(), line)),
                outcome => outcome.ok_or(line)?,
            }
        }
        let audio = description.audio();
        let matters = |(streams, _): &&(usize, &str)| match streams.checked_sub(1) {
            Some(at) => audio.is_some_and(|audio| std::ptr::eq(audio, &description.media[at])),
            None => audio.is_none_or(|audio| audio.connection.is_none()),
        };
        let wrong = unusable.iter().find(matters).map(|(_, line)| *line);
        wrong.map_or(Ok(description), Err)
    }

    fn read_line(&mut self, kind: u8, value: &str) -> Option<()> {
        let is_text = !value.chars().any(|c| c.is_control() && c != '\t');
        match (kind, self.media.last_mut()) {
            (b'v', _) if value != "0" => return None,
            (b'c' | b'm', _) if !is_text => return None,
            (b'c', Some(media)) => media.connection = Some(connection(value)?),
            (b'c', None) => self.connection = Some(connection(value)?),
            (b'm', _) => self.media.push(media(value)?),
            (b'a', Some(media)) => media.read_attribute(attribute(value), is_text)?,
            (b'a', None) if is_text => self.attributes.push(attribute(value)),
            (b'a'..=b'z', _) => {}
            _ => return None,
        }
        Some(())
    }
}

impl Media {
    fn read_attribute(&mut self, attribute: Attribute, is_text: bool) -> Option<()> {
        match &*attribute.name {
            "rtpmap" | "fmtp" if self.is_rtp_audio() => {
                let (number, rest) = split_word(&attribute.value);
                let number = field(number);
                let format =
                    self.formats.iter_mut().find(|format| Some(format.payload_type) == number);
                match format {
                    Some(_) if !is_text => return None,
                    Some(format) if attribute.name == "fmtp" => {
                        format.fmtp = Some(rest.replace('\t', " "));
                    }
                    Some(format) if rest != "$" => format.encoding = Some(Encoding::parse(rest)?),
                    _ => {}
                }
            }
            "ptime" => self.ptime_ms = millis(&attribute.value),
            _ if is_text => self.attributes.push(attribute),
            _ => {}
        }
        Some(())
    }
}

/// A packet time, which may have a fraction.
pub(super) fn millis(text: &str) -> Option<u16> {
    text.trim().parse::<f32>().ok().filter(|ms| *ms >= 1.0).map(|ms| ms as u16)
}

fn split_word(text: &str) -> (&str, &str) {
    text.split_once([' ', '\t']).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

fn field<T: FromStr>(text: &str) -> Option<Field<T>> {
    if text == "$" { Some(Field::Choose) } else { text.parse().ok().map(Field::Given) }
}

fn attribute(text: &str) -> Attribute {
    let (name, value) = text.split_once(':').unwrap_or((text, ""));
    Attribute::new(name.trim_end(), value.trim_start())
}

pub(super) fn connection(text: &str) -> Option<Connection> {
    let text = text.to_ascii_uppercase();
    let words: Vec<&str> = text.split_ascii_whitespace().collect();
    let ["IN", family @ ("IP4" | "IP6" | "$"), address] = words[..] else { return None };
    match field::<IpAddr>(address)? {
        Field::Given(ip) => {
            (family == "$" || ip.is_ipv6() == (family == "IP6")).then_some(Connection::from(ip))
        }
        Field::Choose => Some(Connection { ipv6: family == "IP6", address: Field::Choose }),
    }
}

fn media(text: &str) -> Option<Media> {
    let mut words = text.split_ascii_whitespace();
    let (kind, port, protocol) = (words.next()?, words.next()?, words.next()?);
    let mut media = Media {
        kind: kind.to_ascii_lowercase(),
        // Further ports are for the layers of a layered codec (RFC 4566 5.14).
        port: field(
            port.split_once('/')
                .filter(|(_, count)| count.parse::<u16>().is_ok())
                .map_or(port, |it| it.0),
        )?,
        protocol: protocol.to_ascii_uppercase(),
        ..Media::audio(0, Vec::new())
    };
    if !media.is_rtp_audio() {
        return Some(media);
    }
    // TS 29.232 writes `-` where the format does not matter.
    for word in words.filter(|word| *word != "-") {
        let payload_type =
            field(word).filter(|f| f.given().is_none_or(|number: u8| number < 128))?;
        let encoding = payload_type.given().and_then(Encoding::of_static_type);
        media.formats.push(Format { payload_type, encoding, fmtp: None });
    }
    (media.formats.len() <= MAX_FORMATS).then_some(media)
}

//! A lenient reader: any line end, any case, indented lines, and no need for `v=`, `o=`, `s=` or
//! `t=`. What it does read, it reads strictly.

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
        let mut all: Vec<Self> = Vec::new();
        for line in lines.filter(|line| !line.is_empty()) {
            if all.is_empty() || line.starts_with(['v', 'V']) {
                all.push(Self::default());
            }
            all.last_mut().and_then(|description| description.read_line(line)).ok_or_else(
                || {
                    let cause = format!("the SDP line `{}` cannot be read", printable(line));
                    Error::new(ErrorKind::Syntax, cause, "write it as RFC 4566 does")
                },
            )?;
        }
        Ok(all)
    }

    fn read_line(&mut self, line: &str) -> Option<()> {
        let (kind, value) = line.split_once('=')?;
        let value = value.trim_start();
        let &[kind] = kind.trim_end().as_bytes() else { return None };
        if value.chars().any(|c| c.is_control() && c != '\t') {
            return None;
        }
        match (kind.to_ascii_lowercase(), self.media.last_mut()) {
            (b'v', _) if value != "0" => return None,
            (b'c', Some(media)) => media.connection = Some(connection(value)?),
            (b'c', None) => self.connection = Some(connection(value)?),
            (b'm', _) => self.media.push(media(value)?),
            (b'a', Some(media)) => media.read_attribute(attribute(value))?,
            (b'a', None) => self.attributes.push(attribute(value)),
            (b'a'..=b'z', _) => {}
            _ => return None,
        }
        Some(())
    }
}

impl Media {
    fn read_attribute(&mut self, attribute: Attribute) -> Option<()> {
        match &*attribute.name {
            "rtpmap" | "fmtp" if self.is_rtp_audio() => {
                let (number, rest) = split_word(&attribute.value);
                let number = field(number)?;
                let format = self.formats.iter_mut().find(|format| format.payload_type == number);
                match format {
                    Some(format) if attribute.name == "fmtp" => {
                        format.fmtp = Some(rest.replace('\t', " "));
                    }
                    Some(format) if rest != "$" => format.encoding = Some(Encoding::parse(rest)?),
                    _ => {}
                }
            }
            "ptime" => self.ptime_ms = field(&attribute.value)?.given(),
            _ => self.attributes.push(attribute),
        }
        Some(())
    }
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

fn connection(text: &str) -> Option<Connection> {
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
        port: field(port.strip_suffix("/1").unwrap_or(port))?,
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

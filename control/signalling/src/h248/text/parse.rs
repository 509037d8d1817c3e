//! Text to tree.

use std::net::IpAddr;

use super::{Body, Item, Message, Style, Token, Value, Word, decimal};

const MAX_MESSAGE_OCTETS: usize = 32 * 1024;

/// Signals embedded in embedded events, the deepest that the grammar goes, take 12.
const MAX_DEPTH: usize = 16;

#[derive(Debug, PartialEq)]
pub struct SyntaxError {
    pub cause: String,
    pub style: Style,
    /// The transaction requests that began before the fault.
    pub requests: Vec<u32>,
}

type Parsed<T> = Result<T, &'static str>;

pub fn parse(octets: &[u8]) -> Result<Message, SyntaxError> {
    let mut text = &octets[..octets.len().min(MAX_MESSAGE_OCTETS)];
    // Some stacks send the terminator of their C string.
    while let [rest @ .., 0] = text {
        text = rest;
    }
    let mut parser = Parser { text, at: 0, style: Style::Long, requests: Vec::new() };
    let cause = match parser.message() {
        _ if octets.len() > MAX_MESSAGE_OCTETS => {
            format!("the message is over {MAX_MESSAGE_OCTETS} octets")
        }
        Ok(message) => return Ok(message),
        Err(expected) => {
            let line = text[..parser.at].iter().filter(|octet| **octet == b'\n').count() + 1;
            format!("line {line}, octet {}: expected {expected}", parser.at + 1)
        }
    };
    Err(SyntaxError { cause, style: parser.style, requests: parser.requests })
}

/// Whether `text` can name a gateway in a message's header.
pub fn is_mid(text: &str) -> bool {
    let mut parser =
        Parser { text: text.as_bytes(), at: 0, style: Style::Long, requests: Vec::new() };
    let starts_well = text.starts_with(|c: char| c.is_ascii_alphabetic() || "[<".contains(c));
    starts_well && text.len() <= 80 && parser.mid().is_ok_and(|mid| mid == text)
}

fn is_safe(octet: u8) -> bool {
    octet.is_ascii_alphanumeric() || b"+-&!_/'?@^`~*$\\()%|.".contains(&octet)
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    style: Style,
    requests: Vec<u32>,
}

impl<'a> Parser<'a> {
    fn message(&mut self) -> Parsed<Message> {
        let first = self.bare().or(Err("MEGACO/1"))?;
        if Token::Authentication.matches(first) {
            return Err("MEGACO/1, with no authentication header");
        }
        let version = match first.split_once('/') {
            Some((name, version)) if name == "!" || name.eq_ignore_ascii_case("MEGACO") => {
                decimal(version).filter(|version| *version < 100).ok_or("a version")? as u8
            }
            _ => return Err("MEGACO/1"),
        };
        self.style = if first.starts_with('!') { Style::Compact } else { Style::Long };
        let mid = self.mid()?;
        let mut items = vec![self.item(0)?];
        while self.peek().is_some() {
            items.push(self.item(0)?);
        }
        Ok(Message { style: self.style, version, mid, items })
    }

    fn mid(&mut self) -> Parsed<String> {
        let opening = self.peek();
        let start = self.at;
        if self.eat(b'[') {
            let address = self.run(|octet| octet.is_ascii_hexdigit() || b".:".contains(&octet));
            address.parse::<IpAddr>().or(Err("an IP address"))?;
            self.expect(b']', "]")?;
        } else if self.eat(b'<') {
            let name = self.run(|octet| octet.is_ascii_alphanumeric() || b"-.".contains(&octet));
            (!name.is_empty()).then_some(()).ok_or("a domain name")?;
            self.expect(b'>', ">")?;
        } else if self.bare()?.eq_ignore_ascii_case("MTP") && self.eat(b'{') {
            self.bare()?;
            self.expect(b'}', "}")?;
        }
        if matches!(opening, Some(b'[' | b'<')) && self.text.get(self.at) == Some(&b':') {
            self.at += 1;
            self.run(|octet| octet.is_ascii_digit()).parse::<u16>().or(Err("a port"))?;
        }
        Ok(String::from_utf8_lossy(&self.text[start..self.at]).into())
    }

    fn item(&mut self, depth: usize) -> Parsed<Item> {
        if depth > MAX_DEPTH {
            return Err("at most 16 levels of braces");
        }
        let mut item = Item::new(self.word()?);
        // An observed event may follow its time stamp.
        if item.name.text().starts_with(|c: char| c.is_ascii_digit()) && self.eat(b':') {
            item.name = format!("{}:{}", item.name.text(), self.bare()?).into();
        }
        item.value = self.value(&item)?;
        if depth == 0 && item.is(Token::Transaction) {
            self.requests.extend(item.number());
        }
        if self.eat(b'{') {
            let holds_octets = match item.value {
                Value::None => item.is(Token::Local) || item.is(Token::Remote),
                _ => false,
            };
            item.body = if holds_octets || item.is(Token::DigitMap) {
                Body::Octets(self.octets()?)
            } else {
                Body::Items(self.items(depth + 1)?)
            };
        }
        Ok(item)
    }

    fn items(&mut self, depth: usize) -> Parsed<Vec<Item>> {
        let mut items = Vec::new();
        while !self.eat(b'}') {
            if !items.is_empty() {
                self.expect(b',', "a comma or }")?;
            }
            items.push(self.item(depth)?);
        }
        Ok(items)
    }

    fn value(&mut self, item: &Item) -> Parsed<Value> {
        match self.peek() {
            Some(b'=') => self.at += 1,
            Some(b'[') if item.is(Token::Modem) => {}
            Some(relation @ (b'>' | b'<' | b'#')) => {
                self.at += 1;
                return Ok(Value::Unequal(relation.into(), self.word()?));
            }
            _ => return Ok(Value::None),
        }
        if item.is(Token::MgcIdToTry) || item.is(Token::ServiceChangeAddress) {
            return Ok(Value::One(self.mid()?.into()));
        }
        if item.is(Token::DigitMap) && self.peek() == Some(b'{') {
            return Ok(Value::None);
        }
        if self.eat(b'{') {
            let first = self.word()?;
            return self.words(first, b'}').map(Value::Choice);
        }
        if !self.eat(b'[') {
            return self.word().map(Value::One);
        }
        let first = self.word()?;
        if !self.eat(b':') {
            return self.words(first, b']').map(Value::List);
        }
        let last = self.word()?;
        self.expect(b']', "]")?;
        Ok(Value::Range(first, last))
    }

    fn words(&mut self, first: Word, closing: u8) -> Parsed<Vec<Word>> {
        let mut words = vec![first];
        while !self.eat(closing) {
            self.expect(b',', "a comma or the end of the list")?;
            words.push(self.word()?);
        }
        Ok(words)
    }

    fn word(&mut self) -> Parsed<Word> {
        if !self.eat(b'"') {
            return self.bare().map(Word::from);
        }
        let text = self.run(|octet| octet != b'"' && matches!(octet, b'\t' | b' '..=b'~'));
        if self.text.get(self.at) != Some(&b'"') {
            return Err("a closing quote");
        }
        self.at += 1;
        Ok(Word::Quoted(text.into()))
    }

    fn bare(&mut self) -> Parsed<&'a str> {
        self.peek();
        Some(self.run(is_safe)).filter(|word| !word.is_empty()).ok_or("a name or a value")
    }

    /// `octetString`, through its closing brace.
    fn octets(&mut self) -> Parsed<String> {
        let mut octets = Vec::new();
        loop {
            match self.text[self.at..] {
                [] | [0, ..] => return Err("}"),
                [b'}', ..] => break,
                [b'\\', b'}', ..] => self.at += 1,
                _ => {}
            }
            octets.push(self.text[self.at]);
            self.at += 1;
        }
        self.at += 1;
        Ok(String::from_utf8_lossy(octets.trim_ascii()).into())
    }

    /// The ASCII characters from here on that `wanted` takes.
    fn run(&mut self, wanted: impl Fn(u8) -> bool) -> &'a str {
        let rest = &self.text[self.at..];
        let length = rest.iter().take_while(|octet| octet.is_ascii() && wanted(**octet)).count();
        self.at += length;
        str::from_utf8(&rest[..length]).unwrap_or_default()
    }

    /// Skips `LWSP`, which includes comments, and shows the octet after it.
    fn peek(&mut self) -> Option<u8> {
        let mut in_comment = false;
        loop {
            match *self.text.get(self.at)? {
                b'\r' | b'\n' => in_comment = false,
                b';' => in_comment = true,
                b' ' | b'\t' => {}
                _ if in_comment => {}
                octet => return Some(octet),
            }
            self.at += 1;
        }
    }

    fn eat(&mut self, octet: u8) -> bool {
        let found = self.peek() == Some(octet);
        self.at += usize::from(found);
        found
    }

    fn expect(&mut self, octet: u8, expected: &'static str) -> Parsed<()> {
        self.eat(octet).then_some(()).ok_or(expected)
    }
}

//! A serde deserializer whose errors have a place, a cause and a remedy. JSON and TOML both pass
//! through it, so that a mistake gets the same words in a request and in a file.

use std::borrow::Cow;
use std::fmt::Display;

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Expected, Unexpected, Visitor};
use serde_json::Value;

use crate::error::printable;
use crate::{Error, ErrorKind, Result};

pub fn from_value<T: DeserializeOwned>(value: &Value) -> Result<T> {
    T::deserialize(Decoder(value, Quotes::Strict))
}

/// A file is typed by hand, so there `"20"` is 20 and `"true"` is true, and the reverse for 20.
pub fn from_file_value<T: DeserializeOwned>(value: &Value) -> Result<T> {
    T::deserialize(Decoder(value, Quotes::Optional))
}

pub fn parse_json(body: &[u8]) -> Result<Value> {
    let text = super::decode_text(body)?;
    let mut value = serde_json::from_str(&text).map_err(|error| {
        let remedy = "send one JSON object, as /openapi.json describes";
        Error::new(ErrorKind::Syntax, format!("the body is not JSON: {error}"), remedy)
    })?;
    make_whole(&mut value);
    repeated_key(&text).map_or(Ok(value), |key| {
        let cause = format!("the key `{}` is given twice", printable(&key));
        Err(Error::new(ErrorKind::Syntax, cause, "keep only one of the two"))
    })
}

/// To JSON and its schemas, `20.0` is the integer 20.
fn make_whole(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(make_whole),
        Value::Object(table) => table.values_mut().for_each(make_whole),
        _ => {
            if let Some(number) = value.as_f64().filter(|it| f64::from(*it as u32) == *it) {
                *value = (number as u32).into();
            }
        }
    }
}

/// A key that one object of valid JSON has twice. The parser would keep the last in silence.
fn repeated_key(json: &str) -> Option<Cow<'_, str>> {
    let (mut keys, mut objects, mut last_text) = (Vec::new(), Vec::new(), "");
    let mut octets = json.bytes().enumerate();
    while let Some((at, octet)) = octets.next() {
        match octet {
            b'"' => {
                let mut is_escaped = false;
                let (end, _) = octets.find(|&(_, octet)| {
                    let is_end = octet == b'"' && !is_escaped;
                    is_escaped = octet == b'\\' && !is_escaped;
                    is_end
                })?;
                last_text = &json[at..=end];
            }
            b':' if last_text.contains('\\') => keys.push(serde_json::from_str(last_text).ok()?),
            b':' => keys.push(Cow::Borrowed(last_text.trim_matches('"'))),
            b'{' => objects.push(keys.len()),
            b'}' => {
                let first = objects.pop()?;
                keys[first..].sort_unstable();
                if let Some(pair) = keys[first..].windows(2).find(|pair| pair[0] == pair[1]) {
                    return Some(pair[0].clone());
                }
                keys.truncate(first);
            }
            _ => {}
        }
    }
    None
}

/// The remedy for a `word` that is none of `choices`.
pub fn choose_among(word: &str, choices: &[&str]) -> String {
    let word = printable(word).to_lowercase();
    let likeness = |choice: &&&str| strsim::jaro_winkler(&word, &choice.to_lowercase());
    let nearest = choices.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest.filter(|choice| likeness(choice) > 0.8) {
        Some(choice) => format!("did you mean `{choice}`?"),
        None => format!("use one of `{}`", choices.join("`, `")),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Quotes {
    Strict,
    Optional,
}

struct Decoder<'a>(&'a Value, Quotes);

impl Decoder<'_> {
    /// The text in quotes that may be left out.
    fn unquoted(&self) -> Option<&str> {
        self.0.as_str().filter(|_| self.1 == Quotes::Optional).map(str::trim)
    }
}

macro_rules! deserialize_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            match self.unquoted().and_then(parse_integer) {
                Some(number @ ..0) => visitor.visit_i64(number),
                Some(number) => visitor.visit_u64(number.unsigned_abs()),
                None => self.deserialize_any(visitor),
            }
        }
    )*};
}

/// With no separators: "1.500" and "1,500" are different numbers in different countries.
fn parse_integer(text: &str) -> Option<i64> {
    text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| i64::from_str_radix(hex, 16)).ok()
}

impl<'de> de::Deserializer<'de> for Decoder<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.0 {
            Value::Null => visitor.visit_unit(),
            Value::Bool(value) => visitor.visit_bool(*value),
            Value::Number(number) => match (number.as_u64(), number.as_i64()) {
                (Some(whole), _) => visitor.visit_u64(whole),
                (_, Some(negative)) => visitor.visit_i64(negative),
                _ => visitor.visit_f64(number.as_f64().unwrap_or(f64::NAN)),
            },
            Value::String(text) => visitor.visit_borrowed_str(text).map_err(|e| explain(e, text)),
            Value::Array(items) => visitor.visit_seq(Items(items.iter().enumerate(), self.1)),
            Value::Object(table) => {
                visitor.visit_map(Entries { rest: table.iter(), next: None, quotes: self.1 })
            }
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        // serde would take a list for the fields in their order.
        if self.0.is_array() {
            return Err(de::Error::invalid_type(Unexpected::Seq, &visitor));
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let Some(word) = self.0.as_str() else {
            return Err(de::Error::unknown_variant(&self.0.to_string(), variants));
        };
        let variant = variants.iter().find(|variant| variant.eq_ignore_ascii_case(word));
        visitor.visit_enum(StrDeserializer::new(variant.unwrap_or(&word)))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.unquoted().and_then(|text| text.to_ascii_lowercase().parse().ok()) {
            Some(value) => visitor.visit_bool(value),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.0.as_u64().filter(|_| self.1 == Quotes::Optional) {
            Some(number) => visitor.visit_string(number.to_string()),
            None => self.deserialize_any(visitor),
        }
    }

    deserialize_numbers! {
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
    }

    serde::forward_to_deserialize_any! {
        f32 f64 char str bytes byte_buf unit unit_struct newtype_struct seq tuple tuple_struct map
        identifier ignored_any
    }
}

/// The standard library's address parsers say only that the syntax is wrong.
fn explain(error: Error, text: &str) -> Error {
    let (what, remedy) = match error.cause.as_str() {
        "invalid socket address syntax" => (
            "an address and a port",
            r#"write it as "127.0.0.2:20000" or "[::1]:20000"; host names are not looked up"#,
        ),
        "invalid IP address syntax" => {
            ("an IP address", r#"write it as "127.0.0.1" or "::1", with no port or prefix length"#)
        }
        _ => return error,
    };
    Error::new(error.kind, format!("`{}` is not {what}", printable(text)), remedy)
}

struct Items<'a>(std::iter::Enumerate<std::slice::Iter<'a, Value>>, Quotes);

impl<'de> de::SeqAccess<'de> for Items<'de> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        let Some((index, item)) = self.0.next() else { return Ok(None) };
        seed.deserialize(Decoder(item, self.1)).map(Some).map_err(|error| error.at_index(index))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.0.len())
    }
}

struct Entries<'a> {
    rest: serde_json::map::Iter<'a>,
    next: Option<(&'a String, &'a Value)>,
    quotes: Quotes,
}

impl<'de> de::MapAccess<'de> for Entries<'de> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        self.next = self.rest.next();
        self.next.map(|(key, _)| seed.deserialize(StrDeserializer::new(key))).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value> {
        let (key, value) = self.next.take().expect("serde asks for a key before its value");
        seed.deserialize(Decoder(value, self.quotes)).map_err(|error| error.at(key))
    }
}

impl de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(ErrorKind::InvalidValue, message.to_string(), "see docs/configuration.md")
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Str(text) => format!("the text \"{}\"", printable(text)),
            Unexpected::Unsigned(number) => format!("the number {number}"),
            Unexpected::Signed(number) => format!("the number {number}"),
            Unexpected::Float(number) => format!("the number {number:?}"),
            Unexpected::Bool(value) => format!("`{value}`"),
            Unexpected::Seq => "a list".into(),
            Unexpected::Map => "a table".into(),
            _ => "`null`".into(),
        };
        let wanted = match expected.to_string().as_str() {
            "u8" | "u16" | "u32" | "u64" | "usize" => "a whole number, without quotes",
            "a boolean" => "`true` or `false`, without quotes",
            "a sequence" => "a list in [ ]; in a file, a list of tables has [[double brackets]]",
            table if table.starts_with("struct") => "a table of keys and values",
            _ => "text in quotes",
        };
        let cause = format!("{found} does not fit here");
        Self::new(ErrorKind::InvalidValue, cause, format!("give {wanted}"))
    }

    fn invalid_value(found: Unexpected<'_>, _: &dyn Expected) -> Self {
        let (cause, remedy) = match found {
            Unexpected::Signed(number) => (format!("{number} is negative"), "give 0 or more"),
            Unexpected::Unsigned(number) => (format!("{number} is too large"), "give less"),
            _ => (format!("{found} is not allowed"), "give another value"),
        };
        let remedy = format!("{remedy}; docs/configuration.md has each key's range");
        Self::new(ErrorKind::InvalidValue, cause, remedy)
    }

    fn unknown_variant(word: &str, choices: &'static [&'static str]) -> Self {
        let cause = format!("`{}` is not a choice here", printable(word));
        Self::new(ErrorKind::InvalidValue, cause, choose_among(word, choices))
    }

    fn unknown_field(key: &str, keys: &'static [&'static str]) -> Self {
        let cause = format!("there is no key `{}` here", printable(key));
        Self::new(ErrorKind::UnknownKey, cause, choose_among(key, keys)).at(key)
    }

    fn missing_field(key: &'static str) -> Self {
        Self::missing(key, "add it")
    }
}

//! From TOML to plain values, and from an error back to its line.

use serde_json::Value;
use toml::de::{DeTable, DeValue};

use super::pieces::{LISTS, Piece, Pieces};
use crate::error::{Step, printable};
use crate::{Error, ErrorKind, Result};

pub(super) fn parse(file: &str, piece: &Piece) -> Result<Value> {
    let table = piece.text(file).parse().map_err(|error| syntax(file, piece, &error))?;
    Ok(to_json(toml::Value::Table(table)))
}

fn to_json(value: toml::Value) -> Value {
    match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        // JSON would turn `nan` and `inf` into null, which stands for a key left out.
        toml::Value::Float(number) if !number.is_finite() => number.to_string().into(),
        toml::Value::Float(number) => number.into(),
        toml::Value::Boolean(value) => value.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect(),
        toml::Value::Table(table) => table.into_iter().map(|(k, v)| (k, to_json(v))).collect(),
    }
}

fn syntax(text: &str, piece: &Piece, error: &toml::de::Error) -> Error {
    let number = line_at(text, piece.offset_in_file(error.span().map_or(0, |span| span.start)));
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let code = line.split('#').next().unwrap_or_default();
    let remedy = if let Some(stray) = code.chars().find(|c| !c.is_ascii()) {
        format!("replace the character U+{:04X} with plain ASCII", u32::from(stray))
    } else if error.message().contains("duplicate") {
        "keep only one of the two".into()
    } else {
        r#"write it as TOML: `key = "text"`, `key = 1`, `[table]` or `[[list]]`"#.into()
    };
    let shown = if line.contains("token") { "token = ...".into() } else { printable(line.trim()) };
    let cause = format!("in `{shown}`: {}", printable(error.message()));
    Error::new(ErrorKind::Syntax, cause, remedy)
}

/// The line of the error's key, or for a key that is missing, that of its table.
pub(super) fn line(text: &str, error: &Error) -> Option<usize> {
    let pieces = match Pieces::cut(text) {
        Ok(pieces) => pieces,
        Err((offset, _)) => return Some(line_at(text, offset)),
    };
    let mut place = error.place.0.clone();
    let offset = match &mut place[..] {
        // With no place it is the syntax, and the pieces are tried in the order of their parsing.
        [] => {
            let mut all = [&pieces.rest].into_iter().chain(pieces.items.iter().flatten());
            all.find_map(|piece| offset_of(text, piece, &[]))
        }
        [Step::Key(key), Step::Index(index), ..] if LISTS.contains(&key.as_str()) => {
            let items = &pieces.items[LISTS.iter().position(|list| list == key)?];
            let piece = items.get(std::mem::take(index)).unwrap_or(&pieces.rest);
            offset_of(text, piece, &place)
        }
        _ => offset_of(text, &pieces.rest, &place),
    };
    offset.map(|offset| line_at(text, offset))
}

/// Where in the file as much of `place` is as `piece` has, or else the fault in its syntax.
fn offset_of(file: &str, piece: &Piece, place: &[Step]) -> Option<usize> {
    let text = piece.text(file);
    let root = match DeTable::parse(&text) {
        Ok(root) => DeValue::Table(root.into_inner()),
        Err(syntax) => return syntax.span().map(|span| piece.offset_in_file(span.start)),
    };
    let (mut value, mut offset) = (&root, None);
    for step in place {
        let child = match step {
            Step::Key(key) => value.get(key.as_str()),
            Step::Index(index) => value.get(*index),
        };
        let Some(child) = child else { break };
        (value, offset) = (child.get_ref(), Some(child.span().start));
    }
    offset.map(|offset| piece.offset_in_file(offset))
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|octet| *octet == b'\n').count() + 1
}

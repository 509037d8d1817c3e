//! Makes TOML of a file as people save it, where its meaning is plain. What is in quotes is never
//! changed, and every line keeps its number.

use crate::{Error, ErrorKind, Result, input};

/// The no-break space of every Windows code page that has one.
const NO_BREAK_SPACE: u8 = 0xa0;

/// A word processor's quotation marks, after the plain one that they stand for.
const QUOTES: [(char, &str); 2] = [('"', "“”„"), ('\'', "‘’‚")];

/// How far the closing mark is sought.
const MAX_QUOTED_OCTETS: usize = 2048;

pub(super) fn tidy(octets: &[u8]) -> Result<String> {
    let decoded;
    let mut rest = if input::is_wide_text(octets) {
        decoded = input::decode_text(octets)?;
        decoded.as_bytes()
    } else {
        octets
    };
    let mut text = String::with_capacity(rest.len());
    while let Some(&first) = rest.first() {
        let run = |stops: fn(&u8) -> bool| rest.iter().position(stops).unwrap_or(rest.len());
        let line = || run(|octet| matches!(octet, b'\r' | b'\n'));
        let (octets, instead) = match first {
            // The code page of a comment does not matter.
            b'#' => (line(), str::from_utf8(&rest[..line()]).is_err().then_some("#")),
            b'`' if rest.starts_with(b"```") && (text.is_empty() || text.ends_with('\n')) => {
                (line(), Some(""))
            }
            b'"' | b'\'' => (string_octets(rest), None),
            b'\r' if rest.get(1) != Some(&b'\n') => (1, Some("\n")),
            b'`' | b'\r' => (1, None),
            ..0x80 => {
                (run(|octet| matches!(octet, b'#' | b'`' | b'"' | b'\'' | b'\r' | 0x80..)), None)
            }
            NO_BREAK_SPACE => (1, Some(" ")),
            _ => match start(rest, 4).chars().next() {
                Some(c @ ('\u{200b}' | '\u{2060}' | '\u{feff}')) => (c.len_utf8(), Some("")),
                Some(c) if c.is_whitespace() => (c.len_utf8(), Some(" ")),
                c => match c.and_then(|c| curly_string(c, rest)) {
                    Some((quote, inside, octets)) => {
                        text.extend([quote].into_iter().chain(inside.chars()).chain([quote]));
                        (octets, Some(""))
                    }
                    None => (c.map_or(1, char::len_utf8), None),
                },
            },
        };
        let (taken, after) = rest.split_at(octets);
        match instead.map_or_else(|| str::from_utf8(taken), Ok) {
            Ok(part) => text.push_str(part),
            Err(error) => return Err(not_utf8(&text, taken, error.valid_up_to())),
        }
        rest = after;
    }
    Ok(text)
}

/// As much of the first `most` octets as is UTF-8.
fn start(octets: &[u8], most: usize) -> &str {
    octets[..octets.len().min(most)].utf8_chunks().next().map_or("", |chunk| chunk.valid())
}

/// The length of the TOML string that `rest` starts with. One that is not closed ends with its line.
fn string_octets(rest: &[u8]) -> usize {
    let quote = rest[0];
    let mark = &rest[..if rest.starts_with(&[quote; 3]) { 3 } else { 1 }];
    let mut at = mark.len();
    while let Some(&octet) = rest.get(at) {
        if rest[at..].starts_with(mark) {
            // A string of several lines may end in one or two quotes of its own.
            let most = if mark.len() == 3 { 5 } else { 1 };
            return at + rest[at..].iter().take(most).take_while(|it| **it == quote).count();
        }
        if mark.len() == 1 && matches!(octet, b'\r' | b'\n') {
            return at;
        }
        at += if octet == b'\\' && quote == b'"' { 2 } else { 1 };
    }
    rest.len()
}

/// The plain quote, the text inside and the whole length, if `opening` starts a string.
fn curly_string(opening: char, rest: &[u8]) -> Option<(char, &str, usize)> {
    let (plain, marks) = QUOTES.into_iter().find(|(_, marks)| marks.contains(opening))?;
    let after = &start(rest, MAX_QUOTED_OCTETS)[opening.len_utf8()..];
    let (end, closing) = after
        .char_indices()
        .find(|(_, c)| [plain, '\r', '\n'].contains(c) || marks.contains(*c))?;
    (!closing.is_control())
        .then(|| (plain, &after[..end], opening.len_utf8() + end + closing.len_utf8()))
}

/// Outside a comment, the code page would have to be guessed.
fn not_utf8(before: &str, taken: &[u8], at: usize) -> Error {
    let line = 1 + before.as_bytes().iter().chain(&taken[..at]).filter(|it| **it == b'\n').count();
    let cause = format!("line {line} has the octet {:#04x}, which is not UTF-8", taken[at]);
    Error::new(ErrorKind::Syntax, cause, "save it as UTF-8")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[rustfmt::skip]
    const PARTS: &[&str] = &[
        "\"", "'", "\"\"\"", "'''", "\\", "\\\"", "#", "\n", "\r\n", "\n```\n", "\u{a0}", "\u{feff}", "“", "”", "x", "\nb = ",
    ];

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]
        #[test]
        fn what_is_toml_already_keeps_its_meaning(
            quote in prop::sample::select(&PARTS[..4]),
            parts in prop::collection::vec(prop::sample::select(PARTS), 0..6),
        ) {
            let text = format!("a = {quote}{}{quote} # ”\nc = '\u{a0}“”'", parts.concat());
            let tidied = tidy(text.as_bytes()).unwrap();
            prop_assert_eq!(tidied.lines().count(), text.lines().count());
            if let Ok(table) = text.parse::<toml::Table>() {
                prop_assert_eq!(tidied.parse::<toml::Table>().ok(), Some(table), "{}", text);
            }
        }
    }
}

//! Cuts a file into its calls, its circuits and the rest, to be parsed one at a time.
//!
//! The TOML parser takes over fifty times a text's size in memory, so it never gets much at once.
//! What is cut out leaves a stand-in behind, so that the parser still finds a key that is given
//! twice.

use std::borrow::Cow;
use std::ops::Range;

use toml_parser::Source;
use toml_parser::lexer::{Token, TokenKind};

use crate::{Error, ErrorKind};

/// These bound the memory of what has been read. 100,000 calls of three terminations fit.
const MAX_TABLES: usize = 410_000;
const MAX_KEYS: usize = 4_000_000;

/// These bound the parser's memory, to about 200 MB. The weights go by what a token can take.
const MAX_WEIGHT: usize = 4_000_000;
const WEIGHT_OF_BLANK: usize = 1;
const WEIGHT_OF_OTHER: usize = 40;

/// The keys whose items are cut out.
pub(super) const LISTS: [&str; 2] = ["circuit", "call"];

#[derive(Default)]
pub(super) struct Pieces {
    pub rest: Piece,
    /// For each of [`LISTS`]. A piece is a document whose list has one item; the last may have none.
    pub items: [Vec<Piece>; LISTS.len()],
}

#[derive(Default)]
pub(super) struct Piece {
    parts: Vec<Range<usize>>,
    /// The key, if this is from between the brackets of `key = [...]`.
    inline_in: Option<&'static str>,
    weight: usize,
}

/// Where in the grammar a token stands.
#[derive(Clone, Copy, PartialEq)]
enum Position {
    LineStart,
    Within,
    /// After a key of [`LISTS`] that comes before any header.
    BeforeList(usize),
    InList(usize),
}

impl Pieces {
    /// An error comes with the offset that it is about.
    pub(super) fn cut(text: &str) -> Result<Self, (usize, Error)> {
        use TokenKind::*;
        let (source, mut pieces) = (Source::new(text), Self::default());
        let (mut position, mut depth, mut has_header) = (Position::LineStart, 0_usize, false);
        let (mut list, mut tables, mut keys) = (None, 0, 0);
        for token in source.lex() {
            let (kind, span) = (token.kind(), token.span().start()..token.span().end());
            let mut ends_item = false;
            match (position, kind) {
                (_, Whitespace | Comment) => {}
                (_, Newline) if depth == 0 => position = Position::LineStart,
                (Position::LineStart, LeftSquareBracket) => {
                    list = pieces.begin_table(text, span.start);
                    (position, has_header, tables) = (Position::Within, true, tables + 1);
                }
                (Position::LineStart, _) => {
                    let named = list_named(source, token).filter(|_| !has_header);
                    position = named.map_or(Position::Within, Position::BeforeList);
                }
                (Position::BeforeList(_), Equals) => {}
                (Position::BeforeList(index), LeftSquareBracket) => {
                    (position, ends_item) = (Position::InList(index), true);
                }
                (Position::BeforeList(_), _) => position = Position::Within,
                (Position::InList(_), Comma) => ends_item = depth == 1,
                (Position::InList(_), RightSquareBracket) if depth == 1 => {
                    (position, list) = (Position::Within, None);
                }
                _ => {}
            }
            match kind {
                LeftSquareBracket => depth += 1,
                LeftCurlyBracket => (depth, tables) = (depth + 1, tables + 1),
                RightSquareBracket | RightCurlyBracket => depth = depth.saturating_sub(1),
                Equals => keys += 1,
                _ => {}
            }
            if tables > MAX_TABLES || keys > MAX_KEYS || pieces.items_count() > MAX_TABLES {
                let cause = format!("a file has at most {MAX_TABLES} tables and {MAX_KEYS} keys");
                let remedy = "set further calls up through the API";
                return Err((span.start, Error::new(ErrorKind::Syntax, cause, remedy)));
            }
            let is_blank = matches!(kind, Whitespace | Comment | Newline);
            pieces
                .last(list)
                .add(span, if is_blank { WEIGHT_OF_BLANK } else { WEIGHT_OF_OTHER })?;
            if let (Position::InList(index), true) = (position, ends_item) {
                pieces.items[index].push(Piece { inline_in: Some(LISTS[index]), ..<_>::default() });
                list = Some(index);
            }
        }
        Ok(pieces)
    }

    fn items_count(&self) -> usize {
        self.items.iter().map(Vec::len).sum()
    }

    fn last(&mut self, list: Option<usize>) -> &mut Piece {
        list.and_then(|index| self.items[index].last_mut()).unwrap_or(&mut self.rest)
    }

    /// Gives the list whose last item takes the table with the header at `start`.
    fn begin_table(&mut self, text: &str, start: usize) -> Option<usize> {
        use TokenKind::*;
        let header = Source::new(&text[start..]);
        let mut tokens = header.lex().filter(|token| token.kind() != Whitespace).skip(1).peekable();
        let is_item = tokens.next_if(|token| token.kind() == LeftSquareBracket).is_some();
        let index = list_named(header, tokens.next()?)?;
        if is_item && tokens.next()?.kind() == RightSquareBracket {
            if self.items[index].last().is_none_or(|last| last.inline_in.is_some()) {
                let line = text[start..].split_inclusive('\n').next()?;
                self.rest.parts.push(start..start + line.len());
            }
            self.items[index].push(Piece::default());
        }
        self.items[index].last().filter(|last| last.inline_in.is_none()).map(|_| index)
    }
}

fn list_named(source: Source<'_>, token: Token) -> Option<usize> {
    let mut key = Cow::Borrowed("");
    source.get(token)?.decode_key(&mut key, &mut ());
    LISTS.iter().position(|list| *list == key)
}

impl Piece {
    fn add(&mut self, span: Range<usize>, weight: usize) -> Result<(), (usize, Error)> {
        let start = span.start;
        match self.parts.last_mut() {
            Some(last) if last.end == start => last.end = span.end,
            _ => self.parts.push(span),
        }
        self.weight += weight;
        if self.weight <= MAX_WEIGHT {
            return Ok(());
        }
        let most = MAX_WEIGHT / WEIGHT_OF_OTHER;
        let cause = format!("by here, a call, a circuit or the settings run past {most} words");
        let remedy = "look above for a bracket that is not closed, or shorten it";
        Err((start, Error::new(ErrorKind::Syntax, cause, remedy)))
    }

    fn opening(&self) -> String {
        self.inline_in.map(|key| format!("{key} = [")).unwrap_or_default()
    }

    /// The piece of `file`, as a document of its own.
    pub(super) fn text(&self, file: &str) -> String {
        let mut text = self.opening();
        text.extend(self.parts.iter().map(|part| &file[part.clone()]));
        text.extend(self.inline_in.map(|_| "\n]"));
        text
    }

    /// Where in the file an offset into [`Self::text`] is.
    pub(super) fn offset_in_file(&self, offset: usize) -> usize {
        let mut left = offset.saturating_sub(self.opening().len());
        for part in &self.parts {
            if left < part.len() {
                return part.start + left;
            }
            left -= part.len();
        }
        self.parts.last().map_or(0, |part| part.end)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// What the pieces come to, put together again.
    fn reassembled(text: &str) -> Option<toml::Table> {
        let pieces = Pieces::cut(text).ok()?;
        let mut whole: toml::Table = pieces.rest.text(text).parse().ok()?;
        for (key, items) in LISTS.iter().zip(&pieces.items).filter(|(_, items)| !items.is_empty()) {
            let mut list = Vec::new();
            for item in items {
                let table: toml::Table = item.text(text).parse().ok()?;
                list.extend(table[*key].as_array()?.clone());
            }
            whole.insert((*key).into(), list.into());
        }
        Some(whole)
    }

    #[rustfmt::skip]
    const LINES: &[&str] = &[
        "[[call]]", " [[ 'call' ]] # [[circuit]]", "[[\"c\\u0061ll\"]]", "[[circuit]]", "[call]",
        "[[call.terminations]]", "[call.data]", "[circuit.x]", "[[network]]", "[api]", "[[calls]]",
        "a = 1", "b = [\n[1],\n[[2]]]", "c = '''\n[[call]]\n'''", "d = { e = [1, 2] }", "# [[call]]",
        "call = [{ a = 1, b = [2, 3] }, # ,\n{ a = 2 }]", "call = [\n{},\n]", "call = []", "call = 1",
        "circuit = [{}, {}] # ]", "call = [{},,{}]", "call.a = [1]", "call = [", "]", "{},", "",
        "call = = [{}]", "[[call]] a = 1", "[[call]",
    ];

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]
        #[test]
        fn the_pieces_read_as_the_whole_does(
            lines in prop::collection::vec(prop::sample::select(LINES), 0..7),
            end in prop::sample::select(&["\n", "\r\n"][..]),
        ) {
            let text = lines.join(end);
            prop_assert_eq!(reassembled(&text), text.parse::<toml::Table>().ok(), "{}", text);
        }
    }
}

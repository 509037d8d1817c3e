//! The text encoding of RFC 3525 Annex B, as a tree.
//!
//! Nearly every production has the shape `name = value { item, item }`, so one [`Item`] serves for
//! all. Whether a word is a token or a name depends on its place, which the tree's reader knows.

mod parse;
#[cfg(test)]
mod tests;
mod token;
mod write;

pub use parse::{is_mid, parse};
pub use token::{Style, Token};
pub use write::header;

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    /// As the first word shows it: `MEGACO` or `!`.
    pub style: Style,
    pub version: u8,
    pub mid: String,
    /// Transactions, or one error descriptor.
    pub items: Vec<Item>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub name: Word,
    pub value: Value,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Word {
    /// To be written in the message's style. The parser gives `Bare` instead.
    Token(Token),
    Bare(String),
    Quoted(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    None,
    One(Word),
    /// `[a, b]`: all of them.
    List(Vec<Word>),
    /// `{a, b}`: one of them.
    Choice(Vec<Word>),
    /// `[a:b]`.
    Range(Word, Word),
    /// `>`, `<` or `#`, and a bound.
    Unequal(char, Word),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    None,
    Items(Vec<Item>),
    /// SDP, or a digit map.
    Octets(String),
}

impl Word {
    pub fn text(&self) -> &str {
        match self {
            Self::Token(token) => token.spelled(Style::Long),
            Self::Bare(text) | Self::Quoted(text) => text,
        }
    }

    pub fn token(&self) -> Option<Token> {
        match self {
            Self::Token(token) => Some(*token),
            Self::Bare(text) => Token::of(text),
            Self::Quoted(_) => None,
        }
    }
}

impl Value {
    /// Its size when written, less any brackets.
    pub fn octets(&self) -> usize {
        match self {
            Self::None => 0,
            Self::One(word) | Self::Unequal(_, word) => word.text().len(),
            Self::Range(first, last) => first.text().len() + 1 + last.text().len(),
            Self::List(words) | Self::Choice(words) => {
                words.iter().map(|word| word.text().len() + 1).sum()
            }
        }
    }
}

impl From<Token> for Word {
    fn from(token: Token) -> Self {
        Self::Token(token)
    }
}

impl From<&str> for Word {
    fn from(text: &str) -> Self {
        Self::Bare(text.into())
    }
}

impl From<String> for Word {
    fn from(text: String) -> Self {
        Self::Bare(text)
    }
}

impl From<u32> for Word {
    fn from(number: u32) -> Self {
        Self::Bare(number.to_string())
    }
}

impl Item {
    pub fn new(name: impl Into<Word>) -> Self {
        Self { name: name.into(), value: Value::None, body: Body::None }
    }

    pub fn pair(name: impl Into<Word>, value: impl Into<Word>) -> Self {
        Self { value: Value::One(value.into()), ..Self::new(name) }
    }

    /// With no items the braces are left out, as the grammar asks nearly everywhere.
    pub fn with(self, items: impl IntoIterator<Item = Self>) -> Self {
        let items: Vec<_> = items.into_iter().collect();
        Self { body: if items.is_empty() { Body::None } else { Body::Items(items) }, ..self }
    }

    pub fn token(&self) -> Option<Token> {
        self.name.token()
    }

    pub fn is(&self, token: Token) -> bool {
        !matches!(self.name, Word::Quoted(_)) && token.matches(self.name.text())
    }

    /// Whether there is nothing but the name.
    pub(crate) fn is_word(&self) -> bool {
        self.value == Value::None && self.body == Body::None
    }

    pub fn word(&self) -> Option<&Word> {
        match &self.value {
            Value::One(word) => Some(word),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&str> {
        self.word().map(Word::text)
    }

    pub fn number(&self) -> Option<u32> {
        decimal(self.text()?)
    }

    pub fn items(&self) -> &[Self] {
        match &self.body {
            Body::Items(items) => items,
            _ => &[],
        }
    }

    /// Replaces each item with this token, at any depth.
    pub(crate) fn replace(&mut self, token: Token, new: &Self) {
        if self.is(token) {
            self.clone_from(new);
        } else if let Body::Items(items) = &mut self.body {
            items.iter_mut().for_each(|item| item.replace(token, new));
        }
    }

    /// The first item with this token, at any depth.
    pub fn find(&self, token: Token) -> Option<&Self> {
        if self.is(token) {
            return Some(self);
        }
        self.items().iter().find_map(|item| item.find(token))
    }
}

/// `UINT32`. Rust's own parser would also take a sign.
pub fn decimal(text: &str) -> Option<u32> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

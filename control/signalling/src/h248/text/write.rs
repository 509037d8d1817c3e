//! Tree to text.

use super::{Body, Item, Style, Token, Value, Word};

/// What precedes the transactions of a message.
pub fn header(style: Style, mid: &str) -> String {
    match style {
        Style::Long => format!("MEGACO/1 {mid}\n"),
        Style::Compact => format!("!/1 {mid}\n"),
    }
}

impl Item {
    /// The long style is laid out for people to read; the compact one has no optional space.
    pub fn write(&self, style: Style) -> String {
        let mut writer = Writer { out: String::new(), style };
        writer.item(self, 0);
        writer.line(0);
        writer.out
    }
}

struct Writer {
    out: String,
    style: Style,
}

impl Writer {
    fn item(&mut self, item: &Item, depth: usize) {
        self.word(&item.name);
        self.value(&item.value);
        match &item.body {
            Body::None => {}
            Body::Items(items) => {
                self.either(" {", "{");
                for (index, item) in items.iter().enumerate() {
                    self.out.push_str(if index == 0 { "" } else { "," });
                    self.line(depth + 1);
                    self.item(item, depth + 1);
                }
                self.line(depth);
                self.out.push('}');
            }
            Body::Octets(text) => {
                if item.is(Token::DigitMap) && item.value == Value::None {
                    self.out.push('=');
                }
                // SDP allows no white space at the start of a line.
                self.either(" {\n", "{\n");
                self.out.push_str(&text.trim_end().replace('}', "\\}"));
                self.out.push_str("\r\n}");
            }
        }
    }

    fn value(&mut self, value: &Value) {
        match value {
            Value::None => {}
            Value::One(word) => self.words("", [word], "", ""),
            Value::List(words) => self.words("[", words, ",", "]"),
            Value::Choice(words) => self.words("{", words, ",", "}"),
            Value::Range(first, last) => self.words("[", [first, last], ":", "]"),
            Value::Unequal(relation, word) => {
                self.out.push(*relation);
                self.word(word);
            }
        }
    }

    fn words<'a>(
        &mut self,
        opening: &str,
        words: impl IntoIterator<Item = &'a Word>,
        separator: &str,
        closing: &str,
    ) {
        self.either(" = ", "=");
        for (index, word) in words.into_iter().enumerate() {
            self.out.push_str(if index == 0 { opening } else { separator });
            self.word(word);
        }
        self.out.push_str(closing);
    }

    fn word(&mut self, word: &Word) {
        match word {
            Word::Token(token) => self.out.push_str(token.spelled(self.style)),
            Word::Bare(text) => self.out.push_str(text),
            // A quoted string has no escapes, so whatever could end it is replaced.
            Word::Quoted(text) => {
                self.out.push('"');
                self.out.extend(text.chars().map(|c| match c {
                    '"' => '\'',
                    '\t' | ' '..='~' => c,
                    _ => '?',
                }));
                self.out.push('"');
            }
        }
    }

    fn line(&mut self, depth: usize) {
        if self.style == Style::Long {
            self.out.push('\n');
            self.out.extend(std::iter::repeat_n(' ', 2 * depth));
        }
    }

    fn either(&mut self, long: &str, compact: &str) {
        self.out.push_str(if self.style == Style::Long { long } else { compact });
    }
}

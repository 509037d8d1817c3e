//! The counts that a reply adds to.

use super::text::{Item, Style, Token};
use crate::Counts;

const VERBS: [Token; 8] = [
    Token::Add,
    Token::AuditCapability,
    Token::AuditValue,
    Token::Modify,
    Token::Move,
    Token::Notify,
    Token::ServiceChange,
    Token::Subtract,
];

impl Counts {
    /// Counts each command's reply in a transaction's or an action's.
    pub(super) fn count_reply(&self, reply: &Item) {
        for item in reply.items() {
            match item.token() {
                Some(Token::Context) => self.count_reply(item),
                Some(Token::Error) => self.count_refusal(item),
                Some(verb) if VERBS.contains(&verb) => {
                    let code = item.find(Token::Error).and_then(Item::number);
                    self.count(verb.spelled(Style::Long), code.unwrap_or(0));
                }
                _ => {}
            }
        }
    }

    /// An error of a whole action, transaction or message.
    pub(super) fn count_refusal(&self, error: &Item) {
        self.count("other", error.number().unwrap_or(0));
    }
}

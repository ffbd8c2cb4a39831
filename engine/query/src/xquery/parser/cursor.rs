//! Moving through the text.
//!
//! `peek`, `eat` and `expect` work on tokens and pass over white space and comments. The `raw` methods pass over
//! nothing, for the parts of the grammar where white space is explicit.

use xweir_xml::chars;

use super::{Parser, syntax_error};
use crate::{Error, Result, Span};

/// `(:` is left over as a token only when the comment is never closed.
const LONG_SYMBOLS: [&str; 14] = ["!=", "<=", "<<", ">=", ">>", "=>", "||", "//", "::", ":=", "..", "(:", "(#", "``["];

impl<'a> Parser<'a> {
    pub(super) fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    /// Consumes `length` bytes.
    pub(super) fn take(&mut self, length: usize) -> &'a str {
        let taken = &self.rest()[..length];
        self.at += length;
        self.token_end = self.at;
        taken
    }

    pub(super) fn take_while(&mut self, accept: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest().find(|c| !accept(c)).unwrap_or(self.rest().len()))
    }

    /// Consumes the text up to and including `close`, which ends the `construct` opened at `opening`.
    pub(super) fn take_until(&mut self, close: &str, construct: &str, opening: Span) -> Result<&'a str> {
        let length = self.rest().find(close).ok_or_else(|| never_closed(construct, close, opening))?;
        Ok(&self.take(length + close.len())[..length])
    }

    pub(super) fn eat_raw(&mut self, text: &str) -> bool {
        let found = self.rest().starts_with(text);
        if found {
            self.take(text.len());
        }
        found
    }

    pub(super) fn expect_raw(&mut self, text: &str) -> Result<()> {
        if self.eat_raw(text) { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    /// Consumes white space but no comments, and tells whether there was any.
    pub(super) fn eat_raw_space(&mut self) -> bool {
        !self.take_while(chars::is_space).is_empty()
    }

    /// Moves to the next token and returns its offset.
    pub(super) fn token_start(&mut self) -> usize {
        loop {
            self.at = self.text.len() - self.rest().trim_start_matches(chars::is_space).len();
            match comment_length(self.rest()) {
                Some(length) => self.at += length,
                None => return self.at,
            }
        }
    }

    /// The next name without a colon, symbol or other character; empty at the end.
    pub(super) fn peek(&mut self) -> &'a str {
        self.token_start();
        leading_token(self.rest())
    }

    pub(super) fn peek_second(&mut self) -> &'a str {
        self.token_start();
        let mut ahead = self.clone();
        ahead.bump();
        ahead.peek()
    }

    /// Consumes the next token and returns its span.
    pub(super) fn bump(&mut self) -> Span {
        let length = self.peek().len();
        self.take(length);
        Span::new(self.at - length, self.at)
    }

    pub(super) fn eat(&mut self, token: &str) -> bool {
        self.peek() == token && self.eat_raw(token)
    }

    /// Consumes both tokens or neither.
    pub(super) fn eat_pair(&mut self, first: &str, second: &str) -> bool {
        self.peek() == first && self.peek_second() == second && self.eat(first) && self.eat(second)
    }

    pub(super) fn expect(&mut self, token: &str) -> Result<()> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(&format!("`{token}`"))) }
    }

    /// Consumes one of two keywords, and tells whether it was the first.
    pub(super) fn either(&mut self, first: &str, second: &str) -> Result<bool> {
        let is_first = self.eat(first);
        if is_first || self.eat(second) {
            Ok(is_first)
        } else {
            Err(self.expected(&format!("`{first}` or `{second}`")))
        }
    }

    pub(super) fn span_from(&self, start: usize) -> Span {
        Span::new(start, self.token_end)
    }

    /// The token at the cursor, taking a run of digits as one.
    fn offending_token(&self) -> &'a str {
        let rest = self.rest();
        match rest.bytes().take_while(u8::is_ascii_digit).count() {
            0 => leading_token(rest),
            digits => &rest[..digits],
        }
    }

    pub(super) fn offending_span(&self) -> Span {
        Span::new(self.at, self.at + self.offending_token().len())
    }

    /// A syntax error at the cursor.
    pub(super) fn error(&self, message: impl Into<String>) -> Error {
        syntax_error(message, self.offending_span())
    }

    pub(super) fn expected(&self, wanted: &str) -> Error {
        const SHOWN: usize = 60;
        let found = match self.offending_token() {
            "(:" if comment_length(self.rest()).is_none() => {
                return never_closed("comment", ":)", self.offending_span());
            }
            "" => "the end of the query".to_owned(),
            "\"" | "'" => "a string".to_owned(),
            token if token.starts_with(chars::is_space) => "white space".to_owned(),
            token if token.len() > SHOWN => format!("`{}...`", &token[..token.floor_char_boundary(SHOWN)]),
            token => format!("`{token}`"),
        };
        self.error(format!("expected {wanted}, found {found}"))
    }
}

pub(super) fn never_closed(construct: &str, close: &str, opening: Span) -> Error {
    syntax_error(format!("this {construct} is never closed: expected `{close}`"), opening)
}

fn leading_token(text: &str) -> &str {
    let length = match text.chars().next() {
        None => 0,
        Some(first) if chars::is_name_start(first) => text.find(|c| !chars::is_name_char(c)).unwrap_or(text.len()),
        Some(first) => {
            LONG_SYMBOLS.into_iter().find(|symbol| text.starts_with(symbol)).map_or(first.len_utf8(), str::len)
        }
    };
    &text[..length]
}

/// The length of the comment that begins `text`, if one does and it is closed. Comments nest.
fn comment_length(text: &str) -> Option<usize> {
    let mut rest = text.strip_prefix("(:")?.as_bytes();
    let mut open = 1_usize;
    while open > 0 {
        (rest, open) = match rest {
            [b'(', b':', tail @ ..] => (tail, open + 1),
            [b':', b')', tail @ ..] => (tail, open - 1),
            [_, tail @ ..] => (tail, open),
            [] => return None,
        };
    }
    Some(text.len() - rest.len())
}

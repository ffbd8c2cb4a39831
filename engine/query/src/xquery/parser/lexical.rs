//! Names, literals and references to characters.

use xweir_xml::chars;

use super::cursor::never_closed;
use super::{Parser, syntax_error};
use crate::xquery::ast::{Expr, ExprKind, NumberKind, QName, Qualifier, Text};
use crate::{Error, Result, Span};

const ENTITIES: [(&str, char); 5] = [("&lt;", '<'), ("&gt;", '>'), ("&amp;", '&'), ("&quot;", '"'), ("&apos;", '\'')];

impl<'a> Parser<'a> {
    pub(super) fn at_name(&mut self) -> bool {
        self.token_start();
        self.rest().starts_with(chars::is_name_start)
    }

    pub(super) fn raw_ncname(&mut self) -> Result<&'a str> {
        if self.rest().starts_with(chars::is_name_start) {
            Ok(self.take_while(chars::is_name_char))
        } else {
            Err(self.expected("a name"))
        }
    }

    pub(super) fn ncname(&mut self) -> Result<Text> {
        let start = self.token_start();
        Ok(Text { value: self.raw_ncname()?.to_owned(), span: self.span_from(start) })
    }

    /// Consumes `lead` only if a name follows it at once.
    pub(super) fn eat_before_name(&mut self, lead: &str) -> bool {
        self.rest().strip_prefix(lead).is_some_and(|rest| rest.starts_with(chars::is_name_start)) && self.eat_raw(lead)
    }

    /// `local` or `prefix:local`
    pub(super) fn raw_qname(&mut self) -> Result<QName> {
        let start = self.at;
        let first = self.raw_ncname()?;
        let (qualifier, local) = if self.eat_before_name(":") {
            (Qualifier::Prefix(first.into()), self.raw_ncname()?)
        } else {
            (Qualifier::None, first)
        };
        Ok(QName { qualifier, local: local.into(), span: self.span_from(start) })
    }

    /// `local`, `prefix:local` or `Q{uri}local`
    pub(super) fn raw_eqname(&mut self) -> Result<QName> {
        let start = self.at;
        let Some(qualifier) = self.braced_uri()? else { return self.raw_qname() };
        Ok(QName { qualifier, local: self.raw_ncname()?.into(), span: self.span_from(start) })
    }

    pub(super) fn eqname(&mut self) -> Result<QName> {
        self.token_start();
        self.raw_eqname()
    }

    pub(super) fn variable_name(&mut self) -> Result<QName> {
        self.expect("$")?;
        self.eqname()
    }

    pub(super) fn braced_uri(&mut self) -> Result<Option<Qualifier>> {
        let start = self.at;
        if !self.eat_raw("Q{") {
            return Ok(None);
        }
        let opening = self.span_from(start);
        let mut uri = String::new();
        while !self.eat_raw("}") {
            uri.push(match self.rest().chars().next() {
                Some('&') => self.reference()?,
                Some('{') | None => return Err(never_closed("URI", "}", opening)),
                Some(c) => self.literal_char(c),
            });
        }
        Ok(Some(Qualifier::Uri(chars::collapse(&uri).into())))
    }

    pub(super) fn at_string(&mut self) -> bool {
        matches!(self.peek(), "\"" | "'")
    }

    pub(super) fn string(&mut self) -> Result<Text> {
        if !self.at_string() {
            return Err(self.expected("a string in quotes"));
        }
        let start = self.at;
        let quote = self.take(1);
        let mut value = String::new();
        loop {
            // A doubled quote stands for one.
            if self.eat_raw(quote) && !self.rest().starts_with(quote) {
                return Ok(Text { value, span: self.span_from(start) });
            }
            value.push(match self.rest().chars().next() {
                Some('&') => self.reference()?,
                Some(c) => self.literal_char(c),
                None => return Err(never_closed("string", quote, Span::new(start, start + 1))),
            });
        }
    }

    /// Consumes `next`, the character at the cursor, reading CRLF and CR as LF.
    pub(super) fn literal_char(&mut self, next: char) -> char {
        self.take(next.len_utf8());
        if next == '\r' {
            self.eat_raw("\n");
            return '\n';
        }
        next
    }

    /// `&lt;`, `&#60;` or `&#x3C;`
    pub(super) fn reference(&mut self) -> Result<char> {
        let start = self.at;
        if let Some((_, c)) = ENTITIES.into_iter().find(|(entity, _)| self.eat_raw(entity)) {
            return Ok(c);
        }
        let radix = if self.eat_raw("&#x") {
            16
        } else if self.eat_raw("&#") {
            10
        } else {
            return Err(
                self.error("`&` must begin `&lt;`, `&gt;`, `&amp;`, `&quot;`, `&apos;` or a character reference")
            );
        };
        let digits = self.take_while(|c| c.is_digit(radix));
        if digits.is_empty() || !self.eat_raw(";") {
            return Err(syntax_error("a character reference looks like `&#60;` or `&#x3C;`", self.span_from(start)));
        }
        u32::from_str_radix(digits, radix).ok().and_then(char::from_u32).filter(|&c| chars::is_char(c)).ok_or_else(
            || Error::new("XQST0090", "this reference is to no character that XML allows").at(self.span_from(start)),
        )
    }

    pub(super) fn at_number(&mut self) -> bool {
        self.token_start();
        matches!(self.rest().as_bytes(), [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..])
    }

    /// A string or a number.
    pub(super) fn literal(&mut self) -> Result<Expr> {
        let start = self.token_start();
        let kind = if self.at_string() {
            ExprKind::String(self.string()?.value)
        } else if self.at_number() {
            ExprKind::Number(self.number()?, self.text[start..self.at].into())
        } else {
            return Err(self.expected("a string or a number"));
        };
        Ok(self.finish(start, kind))
    }

    /// The digits of an integer literal.
    pub(super) fn integer(&mut self) -> Result<&'a str> {
        if !self.at_number() {
            return Err(self.expected("an integer"));
        }
        let start = self.at;
        match self.number()? {
            NumberKind::Integer => Ok(&self.text[start..self.at]),
            _ => Err(syntax_error("expected an integer, with no point or exponent", self.span_from(start))),
        }
    }

    fn number(&mut self) -> Result<NumberKind> {
        let mut kind = NumberKind::Integer;
        self.take_while(|c| c.is_ascii_digit());
        if self.eat_raw(".") {
            kind = NumberKind::Decimal;
            self.take_while(|c| c.is_ascii_digit());
        }
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] = self.rest().as_bytes() {
            kind = NumberKind::Double;
            self.take(2);
            self.take_while(|c| c.is_ascii_digit());
        }
        if self.rest().starts_with(chars::is_name_start) {
            return Err(self.expected("a space after the number"));
        }
        Ok(kind)
    }
}

pub(super) fn normalize_line_ends(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

//! Reads JSON (RFC 7159), with XQuery's choices for duplicate keys and for characters that XML lacks.

use std::borrow::Cow;

use foldhash::HashSet;
use xweir_xml::chars;

use crate::memory::{Charge, check_stack};
use crate::serialize::escape_json;
use crate::{Error, Result};

const MAX_DEPTH: usize = 10_000;

pub enum Json<'t> {
    Null,
    Boolean(bool),
    Number(&'t str),
    String(Cow<'t, str>),
    Array(Vec<Json<'t>>),
    Object(Vec<(Cow<'t, str>, Json<'t>)>),
}

type StandIn<'a> = dyn Fn(&str) -> Result<String> + 'a;

pub struct Reading<'a> {
    /// Special characters stay escaped, or become so.
    pub escapes: bool,
    pub duplicates: &'static str,
    /// Is given the escape of a character that XML lacks.
    pub stand_in: Box<StandIn<'a>>,
}

struct Parser<'a, 't> {
    reading: &'a Reading<'a>,
    text: &'t str,
    rest: &'t str,
    values: usize,
    charge: Charge,
}

impl Reading<'_> {
    pub fn parse<'t>(&self, text: &'t str) -> Result<Json<'t>> {
        let rest = text.strip_prefix('\u{FEFF}').unwrap_or(text);
        let mut parser = Parser { reading: self, text, rest, values: 0, charge: Charge::default() };
        let json = parser.value(0)?;
        if chars::trim(parser.rest).is_empty() { Ok(json) } else { Err(parser.expected("the end")) }
    }
}

/// Takes the escape that `text` begins with. Gives its character, or else the half of a surrogate pair that stands alone.
pub fn unescape(text: &mut &str) -> Option<Result<char, u32>> {
    fn unit(text: &str) -> Option<u16> {
        let digits =
            text.strip_prefix("\\u")?.get(..4).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()));
        u16::from_str_radix(digits?, 16).ok()
    }
    let (decoded, length) = match text.as_bytes().get(1)? {
        b'u' => {
            let units = [Some(unit(text)?), unit(&text[6..])];
            let decoded = char::decode_utf16(units.into_iter().flatten()).next()?;
            (decoded.clone().map_err(|half| half.unpaired_surrogate().into()), 6 * decoded.map_or(1, char::len_utf16))
        }
        letter => (Ok(b"\"\\/\x08\x0C\n\r\t"[b"\"\\/bfnrt".iter().position(|known| known == letter)?].into()), 2),
    };
    *text = &text[length..];
    Some(decoded)
}

impl<'t> Parser<'_, 't> {
    fn expected(&self, what: &str) -> Error {
        let before = &self.text[..self.text.len() - self.rest.len()];
        let (line, column) =
            (before.matches('\n').count() + 1, before.rsplit('\n').next().map_or(0, |it| it.chars().count()) + 1);
        Error::new("FOJS0001", format!("the JSON needs {what} at line {line}, column {column}"))
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start_matches(chars::is_space);
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn list(&mut self, end: &str, mut member: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        let mut is_first = true;
        while !self.eat(end) {
            if !std::mem::take(&mut is_first) && !self.eat(",") {
                return Err(self.expected(&format!("`,` or `{end}`")));
            }
            member(self)?;
        }
        Ok(())
    }

    fn value(&mut self, depth: usize) -> Result<Json<'t>> {
        check_stack()?;
        self.values += 1;
        self.charge.follow(self.values * 2 * size_of::<Json>())?;
        Ok(match () {
            () if depth > MAX_DEPTH => {
                return Err(Error::new(Error::LIMIT, format!("the JSON nests more than {MAX_DEPTH} deep")));
            }
            () if self.eat("\"") => Json::String(self.string()?),
            () if self.eat("[") => {
                let mut members = Vec::new();
                self.list("]", |this| this.value(depth + 1).map(|member| members.push(member)))?;
                Json::Array(members)
            }
            () if self.eat("{") => self.object(depth)?,
            () if self.eat("null") => Json::Null,
            () if self.eat("true") => Json::Boolean(true),
            () if self.eat("false") => Json::Boolean(false),
            () => Json::Number(self.number().ok_or_else(|| self.expected("a value"))?),
        })
    }

    fn object(&mut self, depth: usize) -> Result<Json<'t>> {
        let (mut entries, mut seen) = (Vec::new(), HashSet::default());
        self.list("}", |this| {
            let key = if this.eat("\"") { this.string()? } else { return Err(this.expected("a key in double quotes")) };
            let value = if this.eat(":") { this.value(depth + 1)? } else { return Err(this.expected("`:`")) };
            match (seen.insert(key.clone()), this.reading.duplicates) {
                (false, "reject") => return Err(Error::new("FOJS0003", format!("the JSON has the key {key:?} twice"))),
                (false, "use-first") => {}
                _ => entries.push((key, value)),
            }
            Ok(())
        })?;
        Ok(Json::Object(entries))
    }

    fn number(&mut self) -> Option<&'t str> {
        let digits = |text: &'t str| {
            Some(text.trim_start_matches(|c: char| c.is_ascii_digit())).filter(|rest| rest.len() < text.len())
        };
        let whole = self.rest.strip_prefix('-').unwrap_or(self.rest);
        let mut rest = whole.strip_prefix('0').or_else(|| digits(whole))?;
        rest = rest.strip_prefix('.').map_or(Some(rest), digits)?;
        rest =
            rest.strip_prefix(['e', 'E']).map_or(Some(rest), |it| digits(it.strip_prefix(['+', '-']).unwrap_or(it)))?;
        let number = &self.rest[..self.rest.len() - rest.len()];
        self.rest = rest;
        Some(number)
    }

    /// After the opening quote.
    fn string(&mut self) -> Result<Cow<'t, str>> {
        let (mut text, is_special) = (Cow::Borrowed(""), |c: char| c == '\\' || c.is_control() || !chars::is_char(c));
        loop {
            let (plain, rest) =
                self.rest.split_at(self.rest.find(|c| c == '"' || is_special(c)).unwrap_or(self.rest.len()));
            (text, self.rest) = (text + plain, rest);
            let decoded = match rest.chars().next() {
                Some('\\') => unescape(&mut self.rest).ok_or_else(|| self.expected("a valid escape"))?,
                Some(c @ ' '..) => {
                    self.rest = &rest[c.len_utf8()..];
                    if c == '"' {
                        return Ok(text);
                    }
                    Ok(c)
                }
                _ => return Err(self.expected("a closing quote")),
            };
            let written = &rest[..rest.len() - self.rest.len()];
            match decoded {
                Ok(c) if self.reading.escapes && is_special(c) => escape_json(c, text.to_mut()),
                Err(half) if self.reading.escapes => text.to_mut().push_str(&format!("\\u{half:04X}")),
                Ok(c) if chars::is_char(c) => text.to_mut().push(c),
                Ok(c) if !written.starts_with('\\') => {
                    text += Cow::from((self.reading.stand_in)(&format!("\\u{:04X}", c as u32))?)
                }
                _ => text += Cow::from((self.reading.stand_in)(written)?),
            }
        }
    }
}

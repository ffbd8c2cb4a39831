//! The ways to write an integer, for `fn:format-integer` and for the parts of a date.

use super::digit_pattern::DigitPattern;
use super::words::{self, Case};
use crate::functions::call::Bounded;
use crate::{Error, Result};

const MAX_ROMAN: u64 = 9_999;
const ROMAN: [(u64, &str); 13] = [
    (1000, "m"),
    (900, "cm"),
    (500, "d"),
    (400, "cd"),
    (100, "c"),
    (90, "xc"),
    (50, "l"),
    (40, "xl"),
    (10, "x"),
    (9, "ix"),
    (5, "v"),
    (4, "iv"),
    (1, "i"),
];

pub enum Numbering {
    Digits(DigitPattern),
    Letters(Case),
    Roman(Case),
    Words(Case),
}

impl Numbering {
    /// `None` for a token that names no numbering known here. An error is its reason.
    pub fn parse(token: &str) -> Result<Option<Numbering>, &'static str> {
        Ok(Some(match token {
            "a" => Numbering::Letters(Case::Lower),
            "A" => Numbering::Letters(Case::Upper),
            "i" => Numbering::Roman(Case::Lower),
            "I" => Numbering::Roman(Case::Upper),
            "w" => Numbering::Words(Case::Lower),
            "W" => Numbering::Words(Case::Upper),
            "Ww" => Numbering::Words(Case::Title),
            _ => return Ok(DigitPattern::parse(token)?.map(Numbering::Digits)),
        }))
    }

    /// A value that the numbering has no form for is written in digits.
    pub fn write(&self, value: u64, is_ordinal: bool, out: &mut Bounded) -> Result<()> {
        match self {
            Numbering::Words(case) if is_ordinal => return out.add(&case.apply(&words::ordinal(value))),
            Numbering::Words(case) => return out.add(&case.apply(&words::cardinal(value))),
            Numbering::Letters(case) if value > 0 => return out.add(&case.apply(&letters(value))),
            Numbering::Roman(case) if (1..=MAX_ROMAN).contains(&value) => return out.add(&case.apply(&roman(value))),
            Numbering::Digits(pattern) => pattern.write(value, out)?,
            _ => DigitPattern::plain(1).write(value, out)?,
        }
        out.add(if is_ordinal { words::ordinal_suffix(value) } else { "" })
    }
}

pub fn format(value: i64, picture: &str, out: &mut Bounded) -> Result<()> {
    let invalid = |reason: &str| Error::new("FODF1310", format!("in the picture {picture:?}, {reason}"));
    let (token, modifier) = picture.rsplit_once(';').unwrap_or((picture, ""));
    if token.is_empty() {
        return Err(invalid("a format such as `1` or `w` is missing"));
    } else if !is_modifier(modifier) {
        return Err(invalid("what follows `;` is not a modifier such as `o`"));
    }
    let numbering = Numbering::parse(token).map_err(invalid)?.unwrap_or(Numbering::Digits(DigitPattern::plain(1)));
    out.add(if value < 0 { "-" } else { "" })?;
    numbering.write(value.unsigned_abs(), modifier.starts_with('o'), out)
}

/// Matches `([co](\(.+\))?)?[at]?`.
fn is_modifier(text: &str) -> bool {
    let text = text.strip_suffix(['a', 't']).unwrap_or(text);
    let is_variant = |rest: &str| rest.is_empty() || rest.len() > 2 && rest.starts_with('(') && rest.ends_with(')');
    text.is_empty() || text.strip_prefix(['c', 'o']).is_some_and(is_variant)
}

/// After `z` comes `aa`.
fn letters(value: u64) -> String {
    let Some(before) = value.checked_sub(1) else { return String::new() };
    let mut text = letters(before / 26);
    text.push((b'a' + (before % 26) as u8).into());
    text
}

fn roman(mut value: u64) -> String {
    let mut text = String::new();
    for (worth, sign) in ROMAN {
        text.push_str(&sign.repeat((value / worth) as usize));
        value %= worth;
    }
    text
}

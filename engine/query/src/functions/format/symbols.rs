//! A decimal format: the characters of the pictures and the output of `fn:format-number`.

use smol_str::SmolStr;
use xweir_xml::chars;

use super::digit_pattern::zero_of;
use crate::functions::Call;
use crate::{Error, Result};

/// The properties that are one character, with their defaults. Pictures use all but the last.
const SIGNS: [(&str, char); 9] = [
    ("decimal-separator", '.'),
    ("grouping-separator", ','),
    ("exponent-separator", 'e'),
    ("percent", '%'),
    ("per-mille", '‰'),
    ("digit", '#'),
    ("pattern-separator", ';'),
    ("zero-digit", '0'),
    ("minus-sign", '-'),
];
const ZERO: usize = 7;

#[derive(Clone)]
pub struct DecimalFormat {
    /// In the order of [`SIGNS`].
    signs: [char; 9],
    pub(super) infinity: SmolStr,
    pub(super) nan: SmolStr,
}

impl Default for DecimalFormat {
    fn default() -> DecimalFormat {
        DecimalFormat { signs: SIGNS.map(|(_, sign)| sign), infinity: "Infinity".into(), nan: "NaN".into() }
    }
}

impl DecimalFormat {
    pub fn set(&mut self, property: &str, value: &str) -> Result<()> {
        let invalid = |wanted| Error::new("XQST0097", format!("{property} must be {wanted}, not {value:?}"));
        match SIGNS.iter().position(|&(name, _)| name == property) {
            Some(at) => {
                let sign = value.parse().map_err(|_| invalid("one character"))?;
                if at == ZERO && zero_of(sign) != Some(sign) {
                    return Err(invalid("a digit zero"));
                }
                self.signs[at] = sign;
            }
            None if property == "NaN" => self.nan = value.into(),
            None => self.infinity = value.into(),
        }
        Ok(())
    }

    /// Fails if a character would have two meanings in a picture.
    pub fn check(&self) -> Result<()> {
        let is_taken = |at: usize| self.signs[..at].contains(&self.signs[at]) || self.is_digit(self.signs[at]);
        (0..ZERO).find(|&at| is_taken(at)).map_or(Ok(()), |at| {
            Err(Error::new("XQST0098", format!("`{}` is the {} and another sign too", self.signs[at], SIGNS[at].0)))
        })
    }

    /// The format as four arguments, which follow the three of `fn:format-number`. The default format comes first.
    pub fn arguments(&self, name: &str) -> [SmolStr; 4] {
        [name.into(), self.signs.into_iter().collect(), self.infinity.clone(), self.nan.clone()]
    }

    /// The format that a call names, out of those that [`DecimalFormat::arguments`] gave it.
    pub(super) fn of(call: &Call) -> Result<DecimalFormat> {
        let mut starts = (3..call.arity()).step_by(4);
        let (mut format, mut start) = (DecimalFormat::default(), starts.next());
        if let Some(name) = call.item(2).map(|name| chars::collapse(&name.text())) {
            let unknown = || Error::new("FODF1280", format!("there is no decimal format named {name:?}"));
            start = Some(starts.find(|&at| call.text(at) == name).ok_or_else(unknown)?);
        }
        if let Some(at) = start {
            format.signs.iter_mut().zip(call.text(at + 1).chars()).for_each(|(sign, given)| *sign = given);
            (format.infinity, format.nan) = (call.text(at + 2).into(), call.text(at + 3).into());
        }
        Ok(format)
    }

    fn is_digit(&self, c: char) -> bool {
        (c as u32).wrapping_sub(self.signs[ZERO] as u32) < 10
    }

    /// What means in the default format what `c` means in this one: `0` for any digit, and a space for plain text.
    pub(super) fn standard(&self, c: char) -> char {
        let other = if self.is_digit(c) { '0' } else { ' ' };
        self.signs[..ZERO].iter().position(|&sign| sign == c).map_or(other, |at| SIGNS[at].1)
    }

    /// This format's form of a digit or a sign of the default format.
    pub(super) fn local(&self, standard: char) -> char {
        match standard.is_ascii_digit() {
            true => super::digit_pattern::in_family(standard, self.signs[ZERO]),
            false => SIGNS.iter().position(|&(_, sign)| sign == standard).map_or(standard, |at| self.signs[at]),
        }
    }
}

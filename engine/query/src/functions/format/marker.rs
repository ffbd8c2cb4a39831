//! The markers in the picture of a date or a time, such as `[MNn,3-3]`.

use std::iter::repeat_n;

use super::digit_pattern::{DigitPattern, in_family};
use super::integer::Numbering;
use super::words::Case;
use crate::functions::call::Bounded;
use crate::memory::check_length;
use crate::{Error, Result};

const COMPONENTS: &str = "YMDdFWwHhPmsfZzCE";

pub struct Marker<'a> {
    text: &'a str,
    pub component: char,
    /// The first presentation modifier, which may be empty.
    pub token: &'a str,
    /// The second: `a`, `t`, `c` or `o`.
    pub variant: Option<char>,
    width: Option<Width>,
}

#[derive(Clone, Copy, Default)]
struct Width {
    least: usize,
    most: Option<usize>,
}

impl Width {
    fn parse(text: &str) -> Option<Width> {
        let bound = |text: &str| match text {
            "*" => Some(None),
            _ if text.bytes().any(|byte| !byte.is_ascii_digit()) || text.bytes().all(|byte| byte == b'0') => None,
            _ => Some(Some(text.parse().unwrap_or(usize::MAX))),
        };
        let (least, most) = text.split_once('-').unwrap_or((text, "*"));
        let (least, most) = (bound(least)?.unwrap_or(0), bound(most)?);
        most.is_none_or(|most| least <= most).then_some(Width { least, most })
    }
}

impl<'a> Marker<'a> {
    /// `text` is what stands between the brackets, without its white space.
    pub fn parse(text: &'a str) -> Result<Marker<'a>> {
        let mut marker = Marker { text, component: ' ', token: "", variant: None, width: None };
        let component = text.chars().next().filter(|&c| COMPONENTS.contains(c));
        marker.component = component.ok_or_else(|| marker.invalid("the first letter names no component"))?;
        marker.token = &text[1..];
        if let Some((modifiers, width)) = marker.token.rsplit_once(',') {
            let width = Width::parse(width).ok_or_else(|| marker.invalid("the width is not one such as `2-4`"))?;
            (marker.token, marker.width) = (modifiers, Some(width));
        }
        // English has no use for the variant in `o(-er)`.
        let modifiers = marker.token.strip_suffix(')').and_then(|rest| rest.split_once('(')).map(|(kept, _)| kept);
        let modifiers = modifiers.filter(|kept| kept.ends_with(['c', 'o'])).unwrap_or(marker.token);
        if let Some(token) = modifiers.strip_suffix(['a', 't', 'c', 'o']).filter(|_| modifiers != "a") {
            (marker.token, marker.variant) = (token, modifiers.chars().next_back());
        }
        Ok(marker)
    }

    pub fn invalid(&self, reason: &str) -> Error {
        Error::new("FOFD1340", format!("in the marker [{}], {reason}", self.text))
    }

    /// The case of the name, if the marker asks for a name.
    pub fn name_case(&self) -> Option<Case> {
        match self.token {
            "n" => Some(Case::Lower),
            "N" => Some(Case::Upper),
            "Nn" => Some(Case::Title),
            _ => None,
        }
    }

    pub fn numbering(&self) -> Result<Option<Numbering>> {
        Numbering::parse(self.token).map_err(|reason| self.invalid(reason))
    }

    /// A name that is too long is cut, to the usual three letters where the width allows.
    pub fn write_name(&self, name: &str, out: &mut Bounded) -> Result<()> {
        const ABBREVIATED: usize = 3;
        let Width { least, most } = self.width.unwrap_or_default();
        let kept = most.filter(|&most| most < name.len()).map_or(name.len(), |most| ABBREVIATED.clamp(least, most));
        out.add(&self.name_case().unwrap_or(Case::Lower).apply(&name[..kept]))?;
        self.pad(kept, out)
    }

    /// `usual_digits` is the least number of digits when the marker names no numbering.
    pub fn write_number(&self, value: u64, usual_digits: usize, out: &mut Bounded) -> Result<()> {
        let usual = DigitPattern::plain(if self.width.is_some_and(|width| width.least > 0) { 1 } else { usual_digits });
        let (mut numbering, start) = (self.numbering()?.unwrap_or(Numbering::Digits(usual)), out.len());
        if let Numbering::Digits(pattern) = &mut numbering {
            pattern.required = pattern.required.max(self.width.unwrap_or_default().least);
        }
        numbering.write(value, self.variant == Some('o'), out)?;
        self.pad(out.len() - start, out)
    }

    /// Of all numbers, only a year loses its leading digits to fit.
    pub fn write_year(&self, year: u64, out: &mut Bounded) -> Result<()> {
        let signs = match self.numbering()? {
            Some(Numbering::Digits(pattern)) if pattern.signs > 1 => Some(pattern.signs),
            _ => None,
        };
        let kept = self.width.and_then(|width| width.most).or(signs);
        let modulus = kept.and_then(|digits| 10u64.checked_pow(digits.try_into().ok()?));
        self.write_number(modulus.map_or(year, |modulus| year % modulus), 1, out)
    }

    /// The pattern of a fraction is the mirror image of an integer's. Digits that do not fit are cut, not rounded.
    pub fn write_fraction(&self, nanoseconds: u32, out: &mut Bounded) -> Result<()> {
        let mirrored = DigitPattern::parse(&self.token.chars().rev().collect::<String>());
        let pattern = mirrored.map_err(|reason| self.invalid(reason))?.unwrap_or(DigitPattern::plain(1));
        let most = match self.width {
            Some(width) => width.most.map(|most| most.max(pattern.signs)),
            None => Some(pattern.signs).filter(|&signs| signs > 1),
        };
        let digits = format!("{nanoseconds:09}");
        let digits = digits[..most.unwrap_or(9).min(9)].trim_end_matches('0');
        let length = digits.len().max(pattern.required).max(self.width.unwrap_or_default().least);
        check_length(length)?;
        let separator = pattern.grouping();
        digits.chars().chain(repeat_n('0', length - digits.len())).enumerate().try_for_each(|(place, digit)| {
            out.add_chars(separator(place).into_iter().chain([in_family(digit, pattern.zero)]))
        })
    }

    fn pad(&self, written: usize, out: &mut Bounded) -> Result<()> {
        let missing = self.width.unwrap_or_default().least.saturating_sub(written);
        check_length(missing)?;
        out.add_chars(repeat_n(' ', missing))
    }
}

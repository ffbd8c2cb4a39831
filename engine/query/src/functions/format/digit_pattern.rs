//! Patterns of digits such as `#,##0`, in any of Unicode's families of decimal digits.

use std::iter::repeat_n;
use std::sync::LazyLock;

use regex_syntax::hir::{Class, ClassUnicodeRange, HirKind};

use crate::Result;
use crate::functions::call::Bounded;
use crate::memory::check_length;

/// Each range is one or more whole families, from zero to nine.
static DIGITS: LazyLock<Vec<ClassUnicodeRange>> =
    LazyLock::new(|| match regex_syntax::parse(r"\p{Nd}").map(|digits| digits.into_kind()) {
        Ok(HirKind::Class(Class::Unicode(digits))) => digits.ranges().to_vec(),
        _ => vec![ClassUnicodeRange::new('0', '9')],
    });

/// The zero of the family that `c` is a digit of.
pub fn zero_of(c: char) -> Option<char> {
    if c.is_ascii() {
        return c.is_ascii_digit().then_some('0');
    }
    let range = DIGITS.iter().find(|range| (range.start()..=range.end()).contains(&c))?;
    char::from_u32(c as u32 - (c as u32 - range.start() as u32) % 10)
}

/// An ASCII digit in the family of `zero`.
pub fn in_family(digit: char, zero: char) -> char {
    char::from_u32(zero as u32 + (digit as u32 - '0' as u32)).unwrap_or(digit)
}

pub struct DigitPattern {
    pub zero: char,
    /// How many digits are always written.
    pub required: usize,
    /// The digits and the `#` signs together.
    pub signs: usize,
    /// With how many signs stand to the right of each, rightmost first.
    pub separators: Vec<(usize, char)>,
}

impl DigitPattern {
    pub fn plain(required: usize) -> DigitPattern {
        DigitPattern { zero: '0', required, signs: required, separators: Vec::new() }
    }

    /// `None` for a token with no digit. An error is its reason.
    pub fn parse(token: &str) -> Result<Option<DigitPattern>, &'static str> {
        let Some(zero) = token.chars().find_map(zero_of) else { return Ok(None) };
        let mut pattern = DigitPattern { zero, ..DigitPattern::plain(0) };
        for c in token.chars().rev() {
            match zero_of(c) {
                Some(other) if other != zero => return Err("the digits are of several families"),
                Some(_) if pattern.signs > pattern.required => return Err("`#` is on the wrong side of a digit"),
                Some(_) => (pattern.required, pattern.signs) = (pattern.required + 1, pattern.signs + 1),
                None if c == '#' => pattern.signs += 1,
                None if c.is_alphanumeric() => return Err("a letter stands among the digits"),
                None if pattern.signs == pattern.last_separator() => return Err("a separator separates no digits"),
                None => pattern.separators.push((pattern.signs, c)),
            }
        }
        if pattern.signs == pattern.last_separator() {
            Err("a separator separates no digits")
        } else {
            Ok(Some(pattern))
        }
    }

    fn last_separator(&self) -> usize {
        self.separators.last().map_or(0, |&(at, _)| at)
    }

    /// Tells the separator that has so many digits to its right. Evenly spaced ones repeat without end.
    pub fn grouping(&self) -> impl Fn(usize) -> Option<char> {
        let regular = self.separators.first().copied().filter(|&(width, mark)| {
            self.signs <= self.last_separator() + width
                && self.separators.iter().zip(1..).all(|(&separator, count)| separator == (width * count, mark))
        });
        move |place| match regular {
            Some((width, mark)) => (place > 0 && place % width == 0).then_some(mark),
            None => self.separators.binary_search_by_key(&place, |&(at, _)| at).ok().map(|at| self.separators[at].1),
        }
    }

    pub fn write(&self, value: u64, out: &mut Bounded) -> Result<()> {
        let (digits, separator) = (value.to_string(), self.grouping());
        let length = digits.len().max(self.required);
        check_length(length)?;
        let padded = repeat_n('0', length - digits.len()).chain(digits.chars());
        padded.zip((0..length).rev()).try_for_each(|(digit, place)| {
            out.add_chars([in_family(digit, self.zero)].into_iter().chain(separator(place)))
        })
    }
}

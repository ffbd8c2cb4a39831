//! The pictures of `fn:format-number`, such as `#,##0.00`.

use super::DecimalFormat;
use crate::atomic::{Arithmetic, Atomic};
use crate::functions::call::Bounded;
use crate::functions::digits::{Digits, Tie};
use crate::{Error, Result};

/// One side of the `;`, cut into its parts. Those between the prefix and the suffix are in the default format.
struct Picture<'a> {
    prefix: &'a str,
    whole: &'a str,
    fraction: &'a str,
    exponent: Option<&'a str>,
    suffix: &'a str,
    /// How far the point moves right: 2 with a percent sign, 3 with a per-mille sign.
    shift: u32,
}

pub fn format(number: &Atomic, pictures: &str, format: &DecimalFormat, out: &mut Bounded) -> Result<()> {
    let invalid = || Error::new("FODF1310", format!("{pictures:?} is not a picture of a number, such as \"#,##0.00\""));
    let (positive, negative) = match pictures.split_once(format.local(';')) {
        Some((positive, negative)) => (positive, Some(negative)),
        None => (pictures, None),
    };
    let standard = |text: &str| text.chars().map(|c| format.standard(c)).collect::<String>();
    let signs = (standard(positive), negative.map(standard).unwrap_or_default());
    let positive = Picture::parse(positive, &signs.0).ok_or_else(invalid)?;
    let negative = negative.map(|text| Picture::parse(text, &signs.1).ok_or_else(invalid)).transpose()?;
    if number.is_nan() {
        return out.add(&format.nan);
    }
    let (sign, picture) = match (number.text().starts_with('-'), negative) {
        (true, Some(negative)) => (None, negative),
        (true, None) => (Some(format.local('-')), positive),
        (false, _) => (None, positive),
    };
    out.add_chars(sign)?;
    out.add(picture.prefix)?;
    let scaled = Arithmetic::Multiply.apply(number, &Atomic::Integer(10i64.pow(picture.shift)));
    match scaled.is_ok_and(|scaled| scaled.as_f64().is_some_and(f64::is_infinite)) {
        true => out.add(&format.infinity)?,
        false => picture.write(Digits::of(number), format, out)?,
    }
    out.add(picture.suffix)
}

fn is_digit_sign(c: char) -> bool {
    c.is_ascii_digit() || c == '#'
}

fn required_digits(part: &str) -> usize {
    part.bytes().filter(u8::is_ascii_digit).count()
}

/// How many digit signs come before each `,`.
fn separators(signs: impl Iterator<Item = char>) -> Vec<usize> {
    let commas = signs.enumerate().filter(|&(_, c)| c == ',');
    commas.enumerate().map(|(earlier, (at, _))| at - earlier).collect()
}

impl<'a> Picture<'a> {
    /// `text` is `written` in the default format, character for character.
    fn parse(written: &'a str, text: &'a str) -> Option<Picture<'a>> {
        let is_active = |c: char| is_digit_sign(c) || c == '.' || c == ',';
        let (prefix, rest) = text.split_at(text.find(is_active)?);
        let (active, suffix) = rest.split_at(rest.rfind(is_active)? + 1);
        let (mantissa, exponent) = active.split_once('e').map_or((active, None), |(left, right)| (left, Some(right)));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let shift = match text.matches(['%', '‰']).collect::<Vec<_>>()[..] {
            [] => 0,
            ["%"] if exponent.is_none() => 2,
            [_] if exponent.is_none() => 3,
            _ => return None,
        };
        let only_required = |part: &str| part.chars().all(|c| c.is_ascii_digit() || c == ',');
        let is_valid = mantissa.contains(is_digit_sign)
            && only_required(whole.trim_start_matches(['#', ',']))
            && only_required(fraction.trim_end_matches(['#', ',']))
            && !(whole.ends_with(',') || fraction.starts_with(',') || mantissa.contains(",,") || text.contains(';'))
            && exponent.is_none_or(|exponent| required_digits(exponent) == exponent.len());
        let offset = |chars: usize| written.char_indices().nth(chars).map_or(written.len(), |(at, _)| at);
        let (start, end) = (prefix.chars().count(), text.chars().count() - suffix.chars().count());
        let (prefix, suffix) = (&written[..offset(start)], &written[offset(end)..]);
        is_valid.then_some(Picture { prefix, whole, fraction, exponent, suffix, shift })
    }

    /// The least digits before the point, and the least and the most after it.
    fn sizes(&self) -> (usize, usize, usize) {
        let (mut whole, mut least) = (required_digits(self.whole), required_digits(self.fraction));
        let mut most = self.fraction.matches(is_digit_sign).count();
        match self.exponent {
            Some(_) if whole == 0 && most == 0 => (least, most) = (1, 1),
            None if whole == 0 && most == 0 => whole = 1,
            _ => {}
        }
        if whole == 0 && self.exponent.is_some() && self.whole.contains('#') {
            whole = 1;
        }
        (whole, if whole == 0 { least.max(1) } else { least }, most)
    }

    /// The width of the groups before the point, if they repeat.
    fn regular_group(&self, separators: &[usize]) -> Option<usize> {
        let (&width, signs) = (separators.first()?, self.whole.matches(is_digit_sign).count());
        let is_regular = separators.iter().zip(1..).all(|(&at, count)| at == width * count);
        (is_regular && signs <= width * (separators.len() + 1)).then_some(width)
    }

    fn write(&self, mut digits: Digits, format: &DecimalFormat, out: &mut Bounded) -> Result<()> {
        let local = |c| format.local(c);
        let (least_whole, least_fraction, most_fraction) = self.sizes();
        let is_scaled = self.exponent.is_some() && !digits.is_zero();
        let power = if is_scaled { digits.point - required_digits(self.whole) as i64 } else { 0 };
        digits.point += if digits.is_zero() { 0 } else { i64::from(self.shift) - power };
        let digits = digits.rounded(most_fraction as i64, Tie::Even);

        let (whole, before) = (digits.whole(least_whole), separators(self.whole.chars().rev()));
        let regular = self.regular_group(&before);
        for (digit, left) in whole.chars().zip((0..whole.len()).rev()) {
            let ends_group = regular.map_or(before.binary_search(&left).is_ok(), |width| left % width == 0);
            out.add_chars([digit].into_iter().chain((ends_group && left > 0).then_some(',')).map(local))?;
        }
        let after = separators(self.fraction.chars());
        for (at, digit) in digits.fraction(least_fraction).chars().enumerate() {
            let mark = if at == 0 { Some('.') } else { after.binary_search(&at).ok().map(|_| ',') };
            out.add_chars(mark.into_iter().chain([digit]).map(local))?;
        }
        let Some(exponent) = self.exponent else { return Ok(()) };
        out.add_chars(if power < 0 { "e-" } else { "e" }.chars().map(local))?;
        out.add_chars(Digits::of(&Atomic::Integer(power)).whole(exponent.len()).chars().map(local))
    }
}

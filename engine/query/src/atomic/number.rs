//! Reading, writing, converting and promoting numbers.

use std::fmt;

use rust_decimal::Decimal;
use smol_str::format_smolstr;
use xweir_xml::chars;

use super::{Atomic, AtomicType, invalid, out_of_range};
use crate::Result;

/// Two numbers promoted to their common type.
pub(super) enum Promoted {
    Integers(i64, i64),
    Decimals(Decimal, Decimal),
    Floats(f32, f32),
    Doubles(f64, f64),
}

/// `None` unless both are numbers.
pub(super) fn promote(a: &Atomic, b: &Atomic) -> Option<Promoted> {
    Some(match (a, b) {
        (Atomic::Double(_), _) | (_, Atomic::Double(_)) => Promoted::Doubles(a.as_f64()?, b.as_f64()?),
        (Atomic::Float(_), _) | (_, Atomic::Float(_)) => Promoted::Floats(a.as_f32()?, b.as_f32()?),
        (Atomic::Decimal(_), _) | (_, Atomic::Decimal(_)) => Promoted::Decimals(a.as_decimal()?, b.as_decimal()?),
        _ => Promoted::Integers(a.as_i64()?, b.as_i64()?),
    })
}

fn split_sign(text: &str) -> (i128, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// Takes the leading digits, possibly none, off `text`.
pub(super) fn take_digits<'a>(text: &mut &'a str) -> &'a str {
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    *text = rest;
    digits
}

/// Takes `expected` off the front of `text`, if it is there.
pub(super) fn take(text: &mut &str, expected: char) -> bool {
    text.strip_prefix(expected).map(|rest| *text = rest).is_some()
}

/// Saturates, far beyond the range of any type.
pub(super) fn digits_value(digits: &str) -> i128 {
    digits.bytes().fold(0, |value: i128, digit| value.saturating_mul(10).saturating_add((digit - b'0').into()))
}

pub(super) fn parse_integer(text: &str) -> Option<i128> {
    let (sign, mut rest) = split_sign(chars::trim(text));
    let digits = take_digits(&mut rest);
    (!digits.is_empty() && rest.is_empty()).then(|| sign * digits_value(digits))
}

/// Rounds away the fractional digits that do not fit, with ties toward zero as casts require.
pub(super) fn parse_decimal(text: &str) -> Result<Decimal> {
    let (sign, mut rest) = split_sign(chars::trim(text));
    let whole = take_digits(&mut rest);
    let fraction = if take(&mut rest, '.') { take_digits(&mut rest) } else { "" };
    if !rest.is_empty() || whole.is_empty() && fraction.is_empty() {
        return Err(invalid(text, AtomicType::Decimal));
    }
    let fraction = fraction.trim_end_matches('0');
    if whole.len() + fraction.len() <= i64::MAX.ilog10() as usize {
        let digits = whole.bytes().chain(fraction.bytes()).fold(0, |value, digit| value * 10 + i64::from(digit - b'0'));
        return Ok(Decimal::new(sign as i64 * digits, fraction.len() as u32));
    }
    let whole = digits_value(whole);
    let at_scale = |scale: usize| {
        let (kept, dropped) = fraction.split_at(scale);
        let rounding = i128::from(dropped > "5");
        let mantissa = whole.checked_mul(10i128.pow(scale as u32))?.checked_add(digits_value(kept) + rounding)?;
        Decimal::try_from_i128_with_scale(sign * mantissa, scale as u32).ok()
    };
    let finest = fraction.len().min(Decimal::MAX_SCALE as usize);
    (0..=finest).rev().find_map(at_scale).ok_or_else(|| out_of_range("FOCA0001", text, AtomicType::Decimal))
}

pub(super) fn parse_float(text: &str) -> Option<f32> {
    let double = chars::parse_double(text)?;
    // Narrowing the double would round twice.
    if double.is_finite() { chars::trim(text).parse().ok() } else { Some(double as f32) }
}

/// Correctly rounded, so that `0.1 eq 0.1e0` holds for any digits.
pub(super) fn decimal_to_f64(value: Decimal) -> f64 {
    const LARGEST_EXACT_POWER_OF_TEN: u32 = 22;
    let (mantissa, scale) = (value.mantissa(), value.scale());
    if mantissa.abs() <= 1 << f64::MANTISSA_DIGITS && scale <= LARGEST_EXACT_POWER_OF_TEN {
        // Both operands are exact, so only the division rounds.
        return mantissa as i64 as f64 / 10u128.pow(scale) as f64;
    }
    format_smolstr!("{mantissa}e-{scale}").parse().unwrap_or(f64::NAN)
}

pub(super) fn decimal_to_f32(value: Decimal) -> f32 {
    format_smolstr!("{}e-{}", value.mantissa(), value.scale()).parse().unwrap_or(f32::NAN)
}

/// The whole part, if it fits an integer.
#[inline]
pub(super) fn truncate(value: f64) -> Option<i64> {
    const BOUND: f64 = -(i64::MIN as f64);
    (-BOUND..BOUND).contains(&value).then_some(value as i64)
}

/// The decimal closest to the double's exact binary value.
pub(super) fn nearest_decimal(value: f64) -> Option<Decimal> {
    // The spare digits let the parser do the rounding.
    parse_decimal(&format!("{value:.60}")).ok()
}

/// The decimal that the double prints as, if it fits without rounding.
pub(super) fn shortest_decimal(value: f64) -> Option<Decimal> {
    parse_decimal(&format_smolstr!("{value}")).ok().filter(|&decimal| decimal_to_f64(decimal) == value)
}

/// Writes a float or a double with the fewest digits that read back as the same value.
pub(super) fn write_floating<F>(f: &mut fmt::Formatter, value: F) -> fmt::Result
where
    F: Copy + Into<f64> + fmt::Display + fmt::UpperExp,
{
    let wide: f64 = value.into();
    if wide.is_infinite() {
        return f.write_str(if wide < 0.0 { "-INF" } else { "INF" });
    }
    if wide.is_nan() || wide == 0.0 || (1e-6..1e6).contains(&wide.abs()) {
        return write!(f, "{value}");
    }
    let scientific = format_smolstr!("{value:E}");
    match scientific.split_once('E') {
        // The float nearest to a millionth lies just below it.
        Some((_, "-6")) => write!(f, "{value}"),
        Some((digit, exponent)) if !digit.contains('.') => write!(f, "{digit}.0E{exponent}"),
        _ => f.write_str(&scientific),
    }
}

/// Writes `mantissa` over ten to the power of `scale`, with no needless zero.
pub(super) fn write_scaled(mantissa: i128, scale: u32, out: &mut String) {
    let (mut digits, mut rest) = ([b'0'; 40], mantissa.unsigned_abs());
    let mut first = digits.len();
    // Dividing 128 bits is slow, and seldom needed.
    while rest > u64::MAX.into() {
        first -= 1;
        digits[first] = b'0' + (rest % 10) as u8;
        rest /= 10;
    }
    let mut rest = rest as u64;
    while rest > 0 {
        first -= 1;
        digits[first] = b'0' + (rest % 10) as u8;
        rest /= 10;
    }
    let (whole, fraction) = digits.split_at(digits.len() - scale as usize);
    let fraction = &fraction[..fraction.iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1)];
    let text = |digits| std::str::from_utf8(digits).unwrap_or_default();
    if mantissa < 0 {
        out.push('-');
    }
    out.push_str(text(&whole[first.min(whole.len() - 1)..]));
    if !fraction.is_empty() {
        out.push('.');
        out.push_str(text(fraction));
    }
}

/// Reads the digits after the point of a number of seconds, dropping those past the ninth.
pub(super) fn parse_nanoseconds(fraction: &str) -> u32 {
    let kept = &fraction[..fraction.len().min(9)];
    digits_value(kept) as u32 * 10u32.pow(9 - kept.len() as u32)
}

/// Writes the point and the fraction of a second, unless it is zero.
pub(super) fn write_nanoseconds(f: &mut fmt::Formatter, nanoseconds: u32) -> fmt::Result {
    if nanoseconds == 0 {
        return Ok(());
    }
    f.write_str(format_smolstr!(".{nanoseconds:09}").trim_end_matches('0'))
}

#[cfg(test)]
mod tests {
    use crate::atomic::testing::*;

    #[test]
    fn floating_point_forms() {
        assert_reads(&[
            ("double 1000000", "1.0E6"),
            ("double 999999.5", "999999.5"),
            ("double 1e-6", "0.000001"),
            ("float 1e-6", "0.000001"),
            ("double -1.25e-7", "-1.25E-7"),
            ("double -0.0", "-0"),
            ("double NaN", "NaN"),
            ("float 1e39", "INF"),
            ("float 0.1", "0.1"),
            ("float inf", "FORG0001"),
        ]);
    }

    #[test]
    fn decimal_forms() {
        assert_reads(&[
            ("decimal +001.500", "1.5"),
            ("decimal -.0", "0"),
            ("decimal 100.", "100"),
            ("decimal 0.00000000000000000000000000015", "0.0000000000000000000000000001"),
            ("decimal 9.99999999999999999999999999999999", "10"),
            ("decimal 79228162514264337593543950336", "FOCA0001"),
            ("decimal .", "FORG0001"),
            ("decimal 1e0", "FORG0001"),
            ("decimal 1_0", "FORG0001"),
        ]);
    }
}

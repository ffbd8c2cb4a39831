//! From text, as XML or a client spells it, to values of a type.

use std::borrow::Cow;
use std::sync::Arc;

use base64::Engine;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryArray, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{Float32Type, Float64Type};

use crate::types::Scalar;

impl Scalar {
    /// The texts have no white space around them. The error is the place of one that does not fit.
    pub fn read(self, texts: &StringArray) -> Result<ArrayRef, usize> {
        let base64 = |text: &str| base64::prelude::BASE64_STANDARD.decode(text.replace(char::is_whitespace, "")).ok();
        let values = match self {
            Scalar::Bytes => Ok(Arc::new(texts.iter().map(|text| base64(text?)).collect::<BinaryArray>()) as ArrayRef),
            Scalar::Date | Scalar::Time | Scalar::Timestamp | Scalar::Interval => {
                let respelled: StringArray = texts.iter().map(|text| Some(self.for_arrow(text?))).collect();
                cast(&respelled, &self.to_arrow())
            }
            _ => cast(texts, &self.to_arrow()),
        };
        let values = values.map_err(|_| 0_usize)?;
        let is_infinite = |row: usize| match self {
            Scalar::Real => values.as_primitive::<Float32Type>().value(row).is_infinite(),
            Scalar::Double => values.as_primitive::<Float64Type>().value(row).is_infinite(),
            _ => false,
        };
        let is_too_large = |row: usize| is_infinite(row) && texts.value(row).contains(|c: char| c.is_ascii_digit());
        let is_lost = |row: &usize| texts.is_valid(*row) && (values.is_null(*row) || is_too_large(*row));
        let may_have_lost = values.null_count() > texts.null_count() || values.data_type().is_floating();
        may_have_lost.then(|| (0..texts.len()).find(is_lost)).flatten().map_or(Ok(values.clone()), Err)
    }

    /// The text of a value as Arrow reads it. A type with no zone ignores one, as in PostgreSQL.
    pub fn for_arrow(self, text: &str) -> Cow<'_, str> {
        match self {
            Scalar::Date | Scalar::Time | Scalar::Timestamp => without_zone(text).into(),
            Scalar::Interval => iso_duration(text).unwrap_or_else(|| without_clock(text)).into(),
            _ => text.into(),
        }
    }

    /// The type that keeps all digits of a number, if any does.
    pub fn holding(number: &str) -> Scalar {
        let number = number.trim().trim_start_matches(['-', '+']);
        let (digits, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let exponent = i64::from(exponent.parse().unwrap_or(i16::MAX));
        let (whole, scale) = ((whole.len() as i64 + exponent).max(0), (fraction.len() as i64 - exponent).max(0));
        match whole + scale {
            precision @ 1..=38 => Scalar::Numeric(precision as u8, scale as i8),
            _ => Scalar::Double,
        }
    }
}

fn without_zone(text: &str) -> &str {
    let is_offset = |zone: &str| matches!(zone.as_bytes(), [b'+' | b'-', b'0'..=b'1', _, b':', _, _]);
    let offset = text.split_at_checked(text.len().saturating_sub(6)).filter(|(_, zone)| is_offset(zone));
    offset.map(|(before, _)| before).or(text.strip_suffix('Z')).unwrap_or(text)
}

/// Such as `-P1DT2.5H`, in words.
fn iso_duration(text: &str) -> Option<String> {
    let (sign, rest) = text.strip_prefix('-').map_or(("", text), |rest| ("-", rest));
    let rest = rest.strip_prefix('P')?;
    let (date, time) = rest.split_once('T').unwrap_or((rest, ""));
    let mut words = Vec::new();
    for (parts, units) in [(date, &["Years", "Months", "Weeks", "Days"][..]), (time, &["Hours", "Minutes", "Seconds"])]
    {
        for part in parts.split_inclusive(|c: char| c.is_ascii_uppercase()) {
            let (amount, unit) = units.iter().find_map(|unit| Some((part.strip_suffix(&unit[..1])?, unit)))?;
            words.push(format!("{sign}{amount} {unit}"));
        }
    }
    Some(words.join(" ")).filter(|words| !words.is_empty())
}

/// Arrow reads no `1:02:03` in an interval.
fn without_clock(interval: &str) -> String {
    let in_words = |part: &str| {
        let (sign, amounts) =
            (if part.starts_with('-') { "-" } else { "" }, part.trim_start_matches(['-', '+']).split(':'));
        let words = amounts.zip(["hours", "minutes", "seconds"]).map(|(amount, unit)| format!("{sign}{amount} {unit}"));
        if part.contains(':') { words.collect::<Vec<_>>().join(" ") } else { part.into() }
    };
    interval.split_whitespace().map(in_words).collect::<Vec<_>>().join(" ")
}

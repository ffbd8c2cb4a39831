//! Atomic values, as XPath and XQuery Functions and Operators 3.1 defines them over XML Schema 1.1.
//!
//! In `@price * 2 > 10`, the attribute arrives as [`Atomic::Untyped`]. [`Arithmetic::apply`] reads it as a
//! double and promotes the 2 to match, and [`Comparison::general`] promotes the 10 before comparing.
//!
//! Strings compare by code point, and the implicit time zone is UTC.
//!
//! | Type | Range | Precision |
//! |---|---|---|
//! | `xs:integer` and its subtypes | 64 bits, signed | |
//! | `xs:decimal` | 96 bits and a sign | 28 fractional digits |
//! | dates and times | years within ±999,999,999 | nanoseconds |
//! | durations | ±(2^63 - 1) months, and as many seconds | nanoseconds |

mod arithmetic;
mod binary;
mod calendar;
mod calendar_text;
mod cast;
mod compare;
mod duration;
mod key;
mod number;
mod special_date;
mod types;

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use rust_decimal::Decimal;
use xweir_xml::Name;

pub use arithmetic::Arithmetic;
pub use calendar::Calendar;
pub use compare::{Comparison, order};
pub use duration::Duration;
pub use key::Key;
pub use special_date::{PlaceInTime, SpecialDate};
pub use types::AtomicType;

use crate::{Error, Result};

pub type Text = smol_str::SmolStr;

/// `==` is structural; [`Comparison`] has the equality of the language.
#[derive(Clone, Debug, PartialEq)]
pub enum Atomic {
    Untyped(Text),
    String(Text),
    AnyUri(Text),
    Boolean(bool),
    Integer(i64),
    Decimal(Decimal),
    Float(f32),
    Double(f64),
    QName(Arc<Name>),
    /// A dateTime, a date, a time, or a part of a date such as `xs:gYear`.
    Calendar(Calendar),
    /// A date or a dateTime that only a database has, such as `infinity`.
    SpecialDate(Arc<SpecialDate>),
    /// Any of the three duration types.
    Duration(Duration),
    HexBinary(Arc<[u8]>),
    Base64Binary(Arc<[u8]>),
    /// A subtype of `xs:integer`, such as `xs:int`.
    DerivedInteger(AtomicType, i64),
    /// A subtype of `xs:string`, such as `xs:token`.
    DerivedString(AtomicType, Text),
}

const _: () = assert!(size_of::<Atomic>() <= 32);

impl Atomic {
    #[inline]
    pub fn type_of(&self) -> AtomicType {
        match self {
            Atomic::Untyped(_) => AtomicType::Untyped,
            Atomic::String(_) => AtomicType::String,
            Atomic::AnyUri(_) => AtomicType::AnyUri,
            Atomic::Boolean(_) => AtomicType::Boolean,
            Atomic::Integer(_) => AtomicType::Integer,
            Atomic::Decimal(_) => AtomicType::Decimal,
            Atomic::Float(_) => AtomicType::Float,
            Atomic::Double(_) => AtomicType::Double,
            Atomic::QName(_) => AtomicType::QName,
            Atomic::Calendar(calendar) => calendar.type_of(),
            Atomic::SpecialDate(special) => special.kind,
            Atomic::Duration(duration) => duration.type_of(),
            Atomic::HexBinary(_) => AtomicType::HexBinary,
            Atomic::Base64Binary(_) => AtomicType::Base64Binary,
            Atomic::DerivedInteger(kind, _) | Atomic::DerivedString(kind, _) => *kind,
        }
    }

    /// The text of an untyped value, a URI, or a string of any subtype.
    #[inline]
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Atomic::Untyped(text) | Atomic::String(text) | Atomic::AnyUri(text) | Atomic::DerivedString(_, text) => {
                Some(text)
            }
            _ => None,
        }
    }

    /// The string value, whatever the type.
    #[inline]
    pub fn text(&self) -> Cow<'_, str> {
        let written = || {
            let mut text = String::new();
            self.write(&mut text);
            Cow::Owned(text)
        };
        self.as_str().map_or_else(written, Cow::Borrowed)
    }

    /// Appends the string value.
    #[inline]
    pub fn write(&self, out: &mut String) {
        match (self.as_str(), self) {
            (Some(text), _) => out.push_str(text),
            (_, Atomic::Integer(value)) => number::write_scaled(i128::from(*value), 0, out),
            (_, Atomic::Decimal(value)) => number::write_scaled(value.mantissa(), value.scale(), out),
            _ => _ = fmt::Write::write_fmt(out, format_args!("{self}")),
        }
    }

    /// The bytes that lie outside the value itself.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Atomic::HexBinary(bytes) | Atomic::Base64Binary(bytes) => bytes.len(),
            _ => self.as_str().map(str::len).filter(|&bytes| bytes >= size_of::<Text>()).unwrap_or(0),
        }
    }

    /// The value of an integer of any subtype.
    #[inline]
    pub fn as_i64(&self) -> Option<i64> {
        match *self {
            Atomic::Integer(value) | Atomic::DerivedInteger(_, value) => Some(value),
            _ => None,
        }
    }

    /// The value of a decimal or an integer.
    #[inline]
    pub fn as_decimal(&self) -> Option<Decimal> {
        match *self {
            Atomic::Decimal(value) => Some(value),
            _ => self.as_i64().map(Decimal::from),
        }
    }

    /// The double nearest to any number.
    #[inline]
    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Atomic::Double(value) => Some(value),
            Atomic::Float(value) => Some(value.into()),
            Atomic::Decimal(value) => Some(number::decimal_to_f64(value)),
            _ => self.as_i64().map(|value| value as f64),
        }
    }

    /// Rounds once; going through a double would round twice.
    fn as_f32(&self) -> Option<f32> {
        match *self {
            Atomic::Double(value) => Some(value as f32),
            Atomic::Float(value) => Some(value),
            Atomic::Decimal(value) => Some(number::decimal_to_f32(value)),
            _ => self.as_i64().map(|value| value as f32),
        }
    }

    #[inline]
    pub fn is_numeric(&self) -> bool {
        matches!(
            self,
            Atomic::Integer(_) | Atomic::DerivedInteger(..) | Atomic::Decimal(_) | Atomic::Float(_) | Atomic::Double(_)
        )
    }

    #[inline]
    pub fn is_nan(&self) -> bool {
        match self {
            Atomic::Float(value) => value.is_nan(),
            Atomic::Double(value) => value.is_nan(),
            _ => false,
        }
    }

    #[inline]
    pub fn effective_boolean(&self) -> Result<bool> {
        match *self {
            Atomic::Boolean(value) => Ok(value),
            Atomic::Integer(value) | Atomic::DerivedInteger(_, value) => Ok(value != 0),
            Atomic::Decimal(value) => Ok(!value.is_zero()),
            Atomic::Float(value) => Ok(value != 0.0 && !value.is_nan()),
            Atomic::Double(value) => Ok(value != 0.0 && !value.is_nan()),
            _ => match self.as_str() {
                Some(text) => Ok(!text.is_empty()),
                None => Err(Error::new("FORG0006", format!("{} is neither true nor false", self.describe()))),
            },
        }
    }

    /// The type and the value, for an error message.
    #[cold]
    fn describe(&self) -> String {
        format!("{}({})", self.type_of(), quote(&self.text()))
    }
}

/// The cast to `xs:string`.
impl fmt::Display for Atomic {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Atomic::Untyped(text) | Atomic::String(text) | Atomic::AnyUri(text) | Atomic::DerivedString(_, text) => {
                f.write_str(text)
            }
            Atomic::Boolean(value) => write!(f, "{value}"),
            Atomic::Integer(value) | Atomic::DerivedInteger(_, value) => write!(f, "{value}"),
            Atomic::Decimal(_) => f.write_str(&self.text()),
            Atomic::Float(value) => number::write_floating(f, *value),
            Atomic::Double(value) => number::write_floating(f, *value),
            Atomic::QName(name) => name.fmt(f),
            Atomic::Calendar(calendar) => calendar.fmt(f),
            Atomic::SpecialDate(special) => f.write_str(&special.text),
            Atomic::Duration(duration) => duration.fmt(f),
            Atomic::HexBinary(bytes) => binary::write_hex(f, bytes),
            Atomic::Base64Binary(bytes) => binary::write_base64(f, bytes),
        }
    }
}

/// Quotes `text` for an error message, cutting it if it is long.
fn quote(text: &str) -> String {
    const SHOWN: usize = 40;
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("\"{}...\"", &text[..end]),
        None => format!("\"{text}\""),
    }
}

#[cold]
fn invalid(text: &str, to: AtomicType) -> Error {
    Error::new("FORG0001", format!("{} is not a valid {to}", quote(text)))
}

#[cold]
fn out_of_range(code: &str, text: &str, to: AtomicType) -> Error {
    Error::new(code, format!("{} is outside the supported range of {to}", quote(text)))
}

#[cfg(test)]
mod testing {
    use super::*;

    /// Builds a value from its type's local name and its text, as in `date 2000-01-01`.
    pub fn read(typed: &str) -> Result<Atomic> {
        let (kind, text) = typed.split_once(' ').unwrap();
        Atomic::parse(text, AtomicType::named(kind).unwrap())
    }

    pub fn value(typed: &str) -> Atomic {
        read(typed).unwrap()
    }

    /// The result's text, or its error code.
    pub fn outcome(result: Result<impl fmt::Display>) -> String {
        result.map_or_else(|error| error.code().to_string(), |value| value.to_string())
    }

    #[track_caller]
    pub fn assert_reads(cases: &[(&str, &str)]) {
        for (typed, expected) in cases {
            assert_eq!(outcome(read(typed)), *expected, "{typed}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::testing::*;
    use super::*;

    #[test]
    fn effective_booleans() {
        for (typed, expected) in
            [("string false", "true"), ("anyURI ", "false"), ("float NaN", "false"), ("gYear 2000", "FORG0006")]
        {
            assert_eq!(outcome(value(typed).effective_boolean()), expected, "{typed}");
        }
    }

    #[test]
    fn messages_cut_long_values() {
        let error = Atomic::parse(&"é".repeat(100), AtomicType::Date).unwrap_err();
        assert_eq!(error.message(), format!("\"{}...\" is not a valid xs:date", "é".repeat(40)));
    }

    #[test]
    fn extreme_values_never_panic() {
        let texts = "|é|-|.|0|-1|0.5|NaN|-INF|1e308|5e-324|9223372036854775807|-9223372036854775808|\
            79228162514264337593543950335|-0.0000000000000000000000000001|7.9228162514264337593543950335|\
            999999999-12-31T23:59:59.999999999-14:00|-999999999-01-01+14:00|24:00:00|--02-29|PT0S|PT0.000000001S|\
            P9223372036854775807M|-P9223372036854775807M|-PT9223372036854775807.999999999S";
        let values: Vec<Atomic> = texts
            .split('|')
            .flat_map(|text| AtomicType::all().filter_map(|kind| Atomic::parse(text, kind).ok()))
            .filter(|value| !matches!(value, Atomic::DerivedString(..)))
            .collect();
        for a in &values {
            assert_eq!(Atomic::parse(&a.text(), a.type_of()).unwrap().key(), a.key());
            AtomicType::all().for_each(|kind| drop(a.cast(kind)));
            drop(a.negate());
            for b in &values {
                use Arithmetic::*;
                for operator in [Add, Subtract, Multiply, Divide, IntegerDivide, Modulo] {
                    outcome(operator.apply(a, b));
                }
                outcome(Comparison::Le.general(a, b));
            }
        }
    }
}

//! Casting, after section 19 of Functions and Operators.

use smol_str::ToSmolStr;
use xweir_xml::{Typed, chars};

use super::{Atomic, AtomicType, Calendar, Duration, Text, binary, invalid, number, out_of_range};
use crate::{Error, Result};

impl Atomic {
    /// Casts from a string. A QName needs the namespaces in scope, so it is `XPTY0117` here.
    pub fn parse(text: &str, to: AtomicType) -> Result<Atomic> {
        use AtomicType::*;
        let parsed = match to {
            Untyped => Some(Atomic::Untyped(text.into())),
            String => Some(Atomic::String(text.into())),
            Double | Numeric => chars::parse_double(text).map(Atomic::Double),
            Float => number::parse_float(text).map(Atomic::Float),
            Decimal => Some(Atomic::Decimal(number::parse_decimal(text)?)),
            Boolean => match chars::trim(text) {
                "true" | "1" => Some(Atomic::Boolean(true)),
                "false" | "0" => Some(Atomic::Boolean(false)),
                _ => None,
            },
            AnyUri => Some(Atomic::AnyUri(chars::collapse(text).into())),
            HexBinary => binary::parse_hex(text).map(Atomic::HexBinary),
            Base64Binary => binary::parse_base64(text).map(Atomic::Base64Binary),
            Error => None,
            AnyAtomic => return Err(abstract_target(to)),
            QName | Notation => return Err(needs_namespaces(text, to)),
            _ if to.derives_from(Integer) => {
                number::parse_integer(text).map(|value| integer(value, to, &text)).transpose()?
            }
            _ if to.derives_from(String) => restrict_string(text, to).map(|text| Atomic::DerivedString(to, text)),
            _ if to.derives_from(Duration) => Some(Atomic::Duration(self::Duration::parse(text, to)?)),
            _ => Some(Atomic::Calendar(Calendar::parse(text, to)?)),
        };
        parsed.ok_or_else(|| invalid(text, to))
    }

    /// What [`Atomic::parse`] gives for the text of a stored value, where that takes no parsing.
    #[inline]
    pub fn of_stored(stored: Typed, to: AtomicType) -> Option<Atomic> {
        const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;
        match (stored, to) {
            (Typed::Decimal { digits, scale: 0 }, AtomicType::Integer) => Some(Atomic::Integer(digits)),
            (Typed::Decimal { mut digits, mut scale }, AtomicType::Decimal) => {
                while scale > 0 && digits % 10 == 0 {
                    digits /= 10;
                    scale -= 1;
                }
                Some(Atomic::Decimal(rust_decimal::Decimal::new(digits, scale.into())))
            }
            (Typed::Date { days }, AtomicType::Date) => Some(Atomic::Calendar(Calendar::of_days(days))),
            (Typed::DateTime { microseconds, is_utc }, AtomicType::DateTime) => Some(Atomic::Calendar(Calendar {
                kind: to,
                nanosecond_of_day: microseconds.rem_euclid(MICROSECONDS_PER_DAY) * 1000,
                timezone_minutes: is_utc.then_some(0),
                ..Calendar::of_days(microseconds.div_euclid(MICROSECONDS_PER_DAY))
            })),
            _ => None,
        }
    }

    /// The target `Numeric` acts as the union type: a number stays as it is, and anything else tries `Double`.
    pub fn cast(&self, to: AtomicType) -> Result<Atomic> {
        let from = self.type_of();
        if from == to || to == AtomicType::Numeric && self.is_numeric() {
            return Ok(self.clone());
        }
        match (self, to) {
            (Atomic::Untyped(text), AtomicType::Notation) => Err(needs_namespaces(text, to)),
            (_, AtomicType::AnyAtomic | AtomicType::Notation) => Err(abstract_target(to)),
            (_, AtomicType::String) => Ok(Atomic::String(self.shared_text())),
            (_, AtomicType::Untyped) => Ok(Atomic::Untyped(self.shared_text())),
            (Atomic::Untyped(text) | Atomic::String(text) | Atomic::DerivedString(_, text), _) => {
                Atomic::parse(text, to)
            }
            _ if to == AtomicType::Error || to.derives_from(AtomicType::String) => Atomic::parse(&self.text(), to),
            (_, AtomicType::Boolean) if self.is_numeric() => self.effective_boolean().map(Atomic::Boolean),
            (Atomic::Boolean(value), _) if to.derives_from(AtomicType::Numeric) => {
                Atomic::Integer((*value).into()).cast_number(to)
            }
            _ if self.is_numeric() => self.cast_number(to),
            (Atomic::Duration(duration), _) if to.derives_from(AtomicType::Duration) => {
                Ok(Atomic::Duration(duration.restrict(to)))
            }
            (Atomic::Calendar(calendar), _) if calendar_casts(from.primitive(), to) => {
                if to == AtomicType::DateTimeStamp && calendar.timezone_minutes().is_none() {
                    return Err(invalid(&self.text(), to));
                }
                Ok(Atomic::Calendar(calendar.restrict(to)))
            }
            (Atomic::SpecialDate(special), _) => Err(special.refusal()),
            (Atomic::HexBinary(bytes), AtomicType::Base64Binary) => Ok(Atomic::Base64Binary(bytes.clone())),
            (Atomic::Base64Binary(bytes), AtomicType::HexBinary) => Ok(Atomic::HexBinary(bytes.clone())),
            _ => Err(self.uncastable(to)),
        }
    }

    fn cast_number(&self, to: AtomicType) -> Result<Atomic> {
        let cast = match to {
            AtomicType::Double | AtomicType::Numeric => self.as_f64().map(Atomic::Double),
            AtomicType::Float => self.as_f32().map(Atomic::Float),
            AtomicType::Decimal => Some(Atomic::Decimal(match self.as_decimal() {
                Some(exact) => exact,
                None => number::nearest_decimal(self.finite(to)?)
                    .ok_or_else(|| out_of_range("FOCA0001", &self.text(), to))?,
            })),
            _ if to.derives_from(AtomicType::Integer) => {
                let truncated = match self.as_decimal() {
                    Some(exact) => exact.trunc().mantissa(),
                    None => self.finite(to)? as i128,
                };
                Some(integer(truncated, to, self)?)
            }
            _ => None,
        };
        cast.ok_or_else(|| self.uncastable(to))
    }

    fn finite(&self, to: AtomicType) -> Result<f64> {
        self.as_f64()
            .filter(|value| value.is_finite())
            .ok_or_else(|| Error::new("FOCA0002", format!("{} has no value as {to}", self.describe())))
    }

    /// The string value, without copying a long string.
    fn shared_text(&self) -> Text {
        match self {
            Atomic::Untyped(text) | Atomic::String(text) | Atomic::AnyUri(text) | Atomic::DerivedString(_, text) => {
                text.clone()
            }
            _ => self.to_smolstr(),
        }
    }

    #[cold]
    fn uncastable(&self, to: AtomicType) -> Error {
        Error::new("XPTY0004", format!("cannot cast {} to {to}", self.describe()))
    }
}

/// Checks `value` against the bounds of `to`, then against ours. Errors name the `source`.
fn integer(value: i128, to: AtomicType, source: &impl ToString) -> Result<Atomic> {
    if !to.admits(value) {
        return Err(invalid(&source.to_string(), to));
    }
    let value = i64::try_from(value).map_err(|_| out_of_range("FOCA0003", &source.to_string(), to))?;
    Ok(if to == AtomicType::Integer { Atomic::Integer(value) } else { Atomic::DerivedInteger(to, value) })
}

fn calendar_casts(from: AtomicType, to: AtomicType) -> bool {
    match from {
        AtomicType::DateTime => to.has_date_part() || to.has_time(),
        AtomicType::Date => to.has_date_part(),
        _ => false,
    }
}

/// Applies the white space rule and the pattern of a subtype of `xs:string`.
fn restrict_string(text: &str, to: AtomicType) -> Option<Text> {
    let word = chars::trim(text);
    let is_name_token = || !word.is_empty() && word.chars().all(|c| c == ':' || chars::is_name_char(c));
    let valid = match to {
        AtomicType::NormalizedString => return Some(text.replace(chars::is_space, " ").into()),
        AtomicType::Token => return Some(chars::collapse(text).into()),
        AtomicType::Language => word.split('-').enumerate().all(|(index, part)| {
            (1..=8).contains(&part.len())
                && part.bytes().all(|byte| byte.is_ascii_alphabetic() || index > 0 && byte.is_ascii_digit())
        }),
        AtomicType::NmToken => is_name_token(),
        AtomicType::Name => is_name_token() && word.starts_with(|c| c == ':' || chars::is_name_start(c)),
        _ => chars::is_ncname(word),
    };
    valid.then(|| word.into())
}

fn abstract_target(to: AtomicType) -> Error {
    Error::new("XPST0080", format!("cannot cast to the abstract type {to}"))
}

fn needs_namespaces(text: &str, to: AtomicType) -> Error {
    Error::new("XPTY0117", format!("cannot convert {} to {to}, which depends on namespaces", super::quote(text)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::atomic::testing::*;

    #[test]
    fn subtypes_check_their_facets() {
        assert_reads(&[
            ("byte  -128 ", "-128"),
            ("byte 128", "FORG0001"),
            ("unsignedInt -0", "0"),
            ("long 9223372036854775808", "FORG0001"),
            ("integer 9223372036854775808", "FOCA0003"),
            ("integer 1.0", "FORG0001"),
            ("normalizedString a\t b", "a  b"),
            ("token  a\t b ", "a b"),
            ("language de-1996", "de-1996"),
            ("language 1996", "FORG0001"),
            ("Name :a", ":a"),
            ("ID a:b", "FORG0001"),
            ("QName a", "XPTY0117"),
        ]);
    }

    #[test]
    fn casting_table() {
        for (typed, to, expected) in [
            ("double -2.9", "integer", "-2"),
            ("decimal -12.90", "byte", "-12"),
            ("double 1e19", "integer", "FOCA0003"),
            ("double NaN", "int", "FOCA0002"),
            ("double 1e40", "decimal", "FOCA0001"),
            ("float 0.1", "decimal", "0.100000001490116119384765625"),
            ("double NaN", "boolean", "false"),
            ("boolean true", "numeric", "1"),
            ("boolean true", "NCName", "true"),
            ("integer 1", "date", "XPTY0004"),
            ("anyURI 1", "integer", "XPTY0004"),
            ("string a", "NOTATION", "XPST0080"),
            ("dateTime 2001-02-03T04:05:06Z", "gMonthDay", "--02-03Z"),
            ("date 2001-02-03", "dateTime", "2001-02-03T00:00:00"),
            ("date 2001-02-03", "dateTimeStamp", "FORG0001"),
            ("date 2001-02-03", "time", "XPTY0004"),
            ("duration -P1Y2D", "dayTimeDuration", "-P2D"),
            ("dayTimeDuration P2D", "yearMonthDuration", "P0M"),
            ("hexBinary 61", "base64Binary", "YQ=="),
        ] {
            assert_eq!(outcome(value(typed).cast(AtomicType::named(to).unwrap())), expected, "{typed} as {to}");
        }
    }
}

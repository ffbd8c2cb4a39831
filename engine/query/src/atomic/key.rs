//! Hash keys for `group by` and `distinct-values`.
//!
//! Across numeric types `eq` is not transitive: many decimals equal one double while differing from each
//! other. A key has to be, so each double shares its key with one decimal only: its exact value if that is an
//! `xs:integer`, and otherwise the decimal it prints as. A float has the key of the double it widens to.

use std::sync::Arc;

use rust_decimal::Decimal;
use xweir_xml::Name;

use super::{Atomic, AtomicType, PlaceInTime, Text, number};

/// Equal when `eq` holds or both values are NaN, except where `eq` holds only by rounding away a difference.
/// An untyped value counts as a string, and incomparable values differ.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key(Canonical);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Canonical {
    Text(Text),
    Boolean(bool),
    Integer(i64),
    DoubleBits(u64),
    NaN,
    /// A decimal that no integer or double stands for.
    Decimal(Decimal),
    QName(Arc<Name>),
    Instant(AtomicType, (i64, u32)),
    SpecialDate(AtomicType, Box<PlaceInTime>),
    Duration(super::Duration),
    Binary(AtomicType, Arc<[u8]>),
}

impl Atomic {
    #[inline]
    pub fn key(&self) -> Key {
        Key(match self {
            Atomic::Untyped(text) | Atomic::String(text) | Atomic::AnyUri(text) | Atomic::DerivedString(_, text) => {
                Canonical::Text(text.clone())
            }
            Atomic::Boolean(value) => Canonical::Boolean(*value),
            Atomic::Integer(value) | Atomic::DerivedInteger(_, value) => Canonical::Integer(*value),
            Atomic::Decimal(value) => of_decimal(*value),
            Atomic::Float(value) => of_double((*value).into()),
            Atomic::Double(value) => of_double(*value),
            Atomic::QName(name) => Canonical::QName(name.clone()),
            Atomic::Calendar(calendar) => Canonical::Instant(calendar.type_of().primitive(), calendar.instant()),
            Atomic::SpecialDate(special) => Canonical::SpecialDate(special.kind, Box::new(special.place)),
            Atomic::Duration(duration) => Canonical::Duration(duration.restrict(AtomicType::Duration)),
            Atomic::HexBinary(bytes) | Atomic::Base64Binary(bytes) => Canonical::Binary(self.type_of(), bytes.clone()),
        })
    }
}

#[inline]
fn of_double(value: f64) -> Canonical {
    match number::truncate(value) {
        Some(whole) if whole as f64 == value => Canonical::Integer(whole),
        _ if value.is_nan() => Canonical::NaN,
        _ => Canonical::DoubleBits(value.to_bits()),
    }
}

fn of_decimal(value: Decimal) -> Canonical {
    // Distinct decimals of up to 15 digits never share a double, so these need no round trip.
    const SHORT: i128 = 10i128.pow(f64::DIGITS);
    let value = value.normalize();
    if let (0, Ok(whole)) = (value.scale(), i64::try_from(value.mantissa())) {
        return Canonical::Integer(whole);
    }
    let double = number::decimal_to_f64(value);
    if value.mantissa().abs() < SHORT || number::shortest_decimal(double) == Some(value) {
        Canonical::DoubleBits(double.to_bits())
    } else {
        Canonical::Decimal(value)
    }
}

#[cfg(test)]
mod tests {
    use crate::atomic::testing::*;

    #[test]
    fn keys_are_equal_within_a_group_only() {
        let groups: &[&[&str]] = &[
            &["integer 1", "byte 1", "decimal 1.0", "float 1", "double 1"],
            &["integer 0", "double -0"],
            &["decimal 0.1", "double 0.1"],
            &["decimal 0.10000000000000000001"],
            &["decimal 0.30000000000000004", "double 0.30000000000000004"],
            &["integer 9007199254740992", "double 9007199254740992"],
            &["integer 9007199254740993", "decimal 9007199254740993"],
            &["decimal 100000000000000000000000", "double 1e23"],
            &["float NaN", "double NaN"],
            &["string 1", "untypedAtomic 1", "anyURI 1"],
            &["date 2000-01-01", "date 2000-01-01Z"],
            &["dateTime 2000-01-01T00:00:00", "dateTimeStamp 2000-01-01T01:00:00+01:00"],
            &["duration P1Y", "yearMonthDuration P12M"],
        ];
        let keys = || groups.iter().enumerate().flat_map(|(group, all)| all.iter().map(move |typed| (group, typed)));
        for (a_group, a) in keys() {
            for (b_group, b) in keys() {
                assert_eq!(value(a).key() == value(b).key(), a_group == b_group, "{a} and {b}");
            }
        }
    }
}

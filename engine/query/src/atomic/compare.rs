//! Value comparisons, general comparisons and sort order.

use std::cmp::Ordering;

use super::number::{Promoted, promote};
use super::{Atomic, AtomicType};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl Comparison {
    /// `None` means unordered, as with NaN: only `Ne` holds.
    #[inline]
    pub fn holds(self, order: Option<Ordering>) -> bool {
        let Some(order) = order else { return self == Self::Ne };
        match self {
            Self::Eq => order.is_eq(),
            Self::Ne => order.is_ne(),
            Self::Lt => order.is_lt(),
            Self::Le => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::Ge => order.is_ge(),
        }
    }

    /// The same test with its operands swapped.
    pub fn flipped(self) -> Comparison {
        match self {
            Self::Eq | Self::Ne => self,
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
        }
    }

    /// The test that holds for two ordered values exactly when this one does not.
    pub fn opposite(self) -> Comparison {
        match self {
            Self::Eq => Self::Ne,
            Self::Ne => Self::Eq,
            Self::Lt => Self::Ge,
            Self::Le => Self::Gt,
            Self::Gt => Self::Le,
            Self::Ge => Self::Lt,
        }
    }

    pub fn symbol(self) -> &'static str {
        match self {
            Self::Eq => "=",
            Self::Ne => "!=",
            Self::Lt => "<",
            Self::Le => "<=",
            Self::Gt => ">",
            Self::Ge => ">=",
        }
    }

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Eq => "eq",
            Self::Ne => "ne",
            Self::Lt => "lt",
            Self::Le => "le",
            Self::Gt => "gt",
            Self::Ge => "ge",
        }
    }

    /// A value comparison. An untyped value counts as a string.
    #[inline]
    pub fn values(self, a: &Atomic, b: &Atomic) -> Result<bool> {
        match relate(a, b) {
            Relation::Ordered(order) => Ok(self.holds(order)),
            Relation::EqualityOnly(equal) if matches!(self, Self::Eq | Self::Ne) => Ok(equal == (self == Self::Eq)),
            relation => Err(relation.error(a, b)),
        }
    }

    /// One pair of a general comparison. An untyped value is cast to suit the other operand.
    #[inline]
    pub fn general(self, a: &Atomic, b: &Atomic) -> Result<bool> {
        match (a, b) {
            (Atomic::Untyped(text), _) => self.untyped_against(text, b),
            (_, Atomic::Untyped(text)) => self.flipped().untyped_against(text, a),
            _ => self.values(a, b),
        }
    }

    #[inline]
    fn untyped_against(self, text: &str, other: &Atomic) -> Result<bool> {
        match other {
            Atomic::Untyped(other) | Atomic::String(other) | Atomic::DerivedString(_, other) => {
                Ok(self.holds(Some(text.cmp(other))))
            }
            _ => self.values(&Atomic::parse(text, other.type_of().comparison_type())?, other),
        }
    }
}

/// The order for `order by`, `min` and `max`: `None` if either is NaN, and `XPTY0004` unless they have `lt`.
#[inline]
pub fn order(a: &Atomic, b: &Atomic) -> Result<Option<Ordering>> {
    match relate(a, b) {
        Relation::Ordered(order) => Ok(order),
        relation => Err(relation.error(a, b)),
    }
}

enum Relation {
    Ordered(Option<Ordering>),
    EqualityOnly(bool),
    Incomparable,
}

impl Relation {
    #[cold]
    fn error(self, a: &Atomic, b: &Atomic) -> Error {
        let (a, b) = (a.describe(), b.describe());
        let message = match self {
            Relation::EqualityOnly(_) => format!("{a} and {b} can be tested for equality but have no order"),
            _ => format!("cannot compare {a} with {b}"),
        };
        Error::new("XPTY0004", message)
    }
}

#[inline]
fn relate(a: &Atomic, b: &Atomic) -> Relation {
    Relation::Ordered(match (a, b) {
        (Atomic::Integer(a), Atomic::Integer(b)) => a.partial_cmp(b),
        (Atomic::Double(a), Atomic::Double(b)) => a.partial_cmp(b),
        (Atomic::Double(a), Atomic::Integer(b)) => a.partial_cmp(&(*b as f64)),
        (Atomic::Integer(a), Atomic::Double(b)) => (*a as f64).partial_cmp(b),
        _ => match (a.as_str(), b.as_str()) {
            // The byte order of UTF-8 is code point order.
            (Some(a), Some(b)) => a.partial_cmp(b),
            _ => return relate_uncommon(a, b),
        },
    })
}

fn relate_uncommon(a: &Atomic, b: &Atomic) -> Relation {
    Relation::Ordered(match (a, b) {
        (Atomic::Boolean(a), Atomic::Boolean(b)) => a.partial_cmp(b),
        (Atomic::HexBinary(a), Atomic::HexBinary(b)) | (Atomic::Base64Binary(a), Atomic::Base64Binary(b)) => {
            a.partial_cmp(b)
        }
        (Atomic::QName(a), Atomic::QName(b)) => return Relation::EqualityOnly(a == b),
        (Atomic::Calendar(_) | Atomic::SpecialDate(_), _) => match a.type_of().primitive() {
            kind if kind != b.type_of().primitive() => return Relation::Incomparable,
            AtomicType::DateTime | AtomicType::Date | AtomicType::Time => {
                a.place_in_time().partial_cmp(&b.place_in_time())
            }
            _ => return Relation::EqualityOnly(a.place_in_time() == b.place_in_time()),
        },
        (Atomic::Duration(a), Atomic::Duration(b)) => {
            let order = (a.total_months(), a.total_nanoseconds()).cmp(&(b.total_months(), b.total_nanoseconds()));
            if !a.shares_subtype(*b) {
                return Relation::EqualityOnly(order.is_eq());
            }
            Some(order)
        }
        _ => match promote(a, b) {
            Some(Promoted::Integers(a, b)) => a.partial_cmp(&b),
            Some(Promoted::Decimals(a, b)) => a.partial_cmp(&b),
            Some(Promoted::Floats(a, b)) => a.partial_cmp(&b),
            Some(Promoted::Doubles(a, b)) => a.partial_cmp(&b),
            None => return Relation::Incomparable,
        },
    })
}

#[cfg(test)]
mod tests {
    use super::Comparison::*;
    use crate::atomic::testing::*;

    #[test]
    fn value_comparisons() {
        for (a, comparison, b, expected) in [
            ("decimal 0.1", Eq, "float 0.1", "true"),
            ("double 0.1", Eq, "float 0.1", "false"),
            ("double NaN", Ne, "double NaN", "true"),
            ("untypedAtomic 10", Lt, "anyURI 9", "true"),
            ("untypedAtomic 1", Eq, "integer 1", "XPTY0004"),
            ("time 01:00:00+01:00", Eq, "time 24:00:00", "true"),
            ("time 23:00:00-02:00", Gt, "time 01:00:00Z", "true"),
            ("gYear 2000", Lt, "gYear 2001", "XPTY0004"),
            ("yearMonthDuration P0Y", Eq, "dayTimeDuration PT0S", "true"),
            ("duration P1D", Lt, "duration P2D", "XPTY0004"),
            ("hexBinary 61", Eq, "base64Binary YQ==", "XPTY0004"),
        ] {
            assert_eq!(outcome(comparison.values(&value(a), &value(b))), expected, "{a} {comparison:?} {b}");
        }
    }

    #[test]
    fn general_comparisons_cast_untyped_values() {
        let ten = value("untypedAtomic 10");
        for (other, expected) in [("integer 9", "true"), ("string 9", "false"), ("date 2000-01-01", "FORG0001")] {
            assert_eq!(outcome(Gt.general(&ten, &value(other))), expected, "{other}");
            assert_eq!(outcome(Lt.general(&value(other), &ten)), expected, "{other}");
        }
    }
}

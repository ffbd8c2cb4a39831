//! The arithmetic operators on numbers, dates, times and durations.

use rust_decimal::prelude::ToPrimitive;
use rust_decimal::{Decimal, RoundingStrategy};

use super::number::{self, Promoted, promote};
use super::{Atomic, AtomicType, Calendar, Duration};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    IntegerDivide,
    Modulo,
}

/// Why an operation has no result. The message is built later, where both operands are at hand.
enum Failure {
    Undefined,
    DivisionByZero,
    NumberOverflow,
    CalendarOverflow,
    DurationOverflow,
    NanFactor,
}

impl Arithmetic {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "div",
            Self::IntegerDivide => "idiv",
            Self::Modulo => "mod",
        }
    }

    /// An untyped operand counts as a double.
    #[inline]
    pub fn apply(self, a: &Atomic, b: &Atomic) -> Result<Atomic> {
        let result = match (a, b) {
            (Atomic::Integer(a), Atomic::Integer(b)) => self.on_integers(*a, *b),
            (Atomic::Double(a), Atomic::Double(b)) => self.on_doubles(*a, *b),
            (Atomic::Double(a), Atomic::Integer(b)) => self.on_doubles(*a, *b as f64),
            (Atomic::Integer(a), Atomic::Double(b)) => self.on_doubles(*a as f64, *b),
            _ => return self.apply_uncommon(a, b),
        };
        result.map_err(|failure| self.error(failure, a, b))
    }

    fn apply_uncommon(self, a: &Atomic, b: &Atomic) -> Result<Atomic> {
        let result = match (a, b) {
            (Atomic::Untyped(text), _) => return self.apply(&Atomic::parse(text, AtomicType::Double)?, b),
            (_, Atomic::Untyped(text)) => return self.apply(a, &Atomic::parse(text, AtomicType::Double)?),
            (Atomic::SpecialDate(special), _) | (_, Atomic::SpecialDate(special)) => return Err(special.refusal()),
            (Atomic::Calendar(a), Atomic::Calendar(b)) => self.on_calendars(*a, *b),
            (Atomic::Calendar(start), Atomic::Duration(by)) => self.shift(*start, *by),
            (Atomic::Duration(by), Atomic::Calendar(start)) if self == Self::Add => self.shift(*start, *by),
            (Atomic::Duration(a), Atomic::Duration(b)) => self.on_durations(*a, *b),
            (Atomic::Duration(duration), factor) => self.scale(*duration, factor),
            (factor, Atomic::Duration(duration)) if self == Self::Multiply => self.scale(*duration, factor),
            _ => match promote(a, b) {
                Some(Promoted::Integers(a, b)) => self.on_integers(a, b),
                Some(Promoted::Decimals(a, b)) => self.on_decimals(a, b),
                Some(Promoted::Floats(a, b)) => self.on_floats(a, b),
                Some(Promoted::Doubles(a, b)) => self.on_doubles(a, b),
                None => Err(Failure::Undefined),
            },
        };
        result.map_err(|failure| self.error(failure, a, b))
    }

    #[inline]
    fn on_integers(self, a: i64, b: i64) -> Result<Atomic, Failure> {
        let result = match self {
            Self::Add => a.checked_add(b),
            Self::Subtract => a.checked_sub(b),
            Self::Multiply => a.checked_mul(b),
            Self::Divide => return self.on_decimals(a.into(), b.into()),
            _ if b == 0 => return Err(Failure::DivisionByZero),
            Self::IntegerDivide => a.checked_div(b),
            // Only the quotient of `i64::MIN` and -1 overflows; the remainder is rightly 0.
            Self::Modulo => Some(a.wrapping_rem(b)),
        };
        result.map(Atomic::Integer).ok_or(Failure::NumberOverflow)
    }

    fn on_decimals(self, a: Decimal, b: Decimal) -> Result<Atomic, Failure> {
        let result = match self {
            Self::Add => a.checked_add(b).map(Atomic::Decimal),
            Self::Subtract => a.checked_sub(b).map(Atomic::Decimal),
            Self::Multiply => a.checked_mul(b).map(Atomic::Decimal),
            _ if b.is_zero() => return Err(Failure::DivisionByZero),
            Self::Divide => divide(a, b).map(Atomic::Decimal),
            Self::IntegerDivide => whole_quotient(a, b).map(Atomic::Integer),
            Self::Modulo => a.checked_rem(b).map(Atomic::Decimal),
        };
        result.ok_or(Failure::NumberOverflow)
    }

    fn on_floats(self, a: f32, b: f32) -> Result<Atomic, Failure> {
        if self == Self::IntegerDivide && b != 0.0 {
            return self.on_doubles((a / b).into(), 1.0);
        }
        // A double has over twice the digits of a float, so rounding twice changes nothing here.
        self.on_doubles(a.into(), b.into()).map(|result| result.as_f32().map_or(result, Atomic::Float))
    }

    #[inline]
    fn on_doubles(self, a: f64, b: f64) -> Result<Atomic, Failure> {
        Ok(match self {
            Self::Add => Atomic::Double(a + b),
            Self::Subtract => Atomic::Double(a - b),
            Self::Multiply => Atomic::Double(a * b),
            Self::Divide => Atomic::Double(a / b),
            Self::Modulo => Atomic::Double(a % b),
            Self::IntegerDivide if b == 0.0 => return Err(Failure::DivisionByZero),
            Self::IntegerDivide => Atomic::Integer(number::truncate(a / b).ok_or(Failure::NumberOverflow)?),
        })
    }

    fn on_calendars(self, a: Calendar, b: Calendar) -> Result<Atomic, Failure> {
        let kind = a.type_of().primitive();
        let has_difference = matches!(kind, AtomicType::DateTime | AtomicType::Date | AtomicType::Time);
        if self != Self::Subtract || !has_difference || kind != b.type_of().primitive() {
            return Err(Failure::Undefined);
        }
        a.since(b).map(Atomic::Duration).ok_or(Failure::CalendarOverflow)
    }

    fn shift(self, start: Calendar, by: Duration) -> Result<Atomic, Failure> {
        use AtomicType::{Date, DateTime, DayTimeDuration, Time, YearMonthDuration};
        let amount = match self {
            Self::Add => by.amount(),
            Self::Subtract => -by.amount(),
            _ => return Err(Failure::Undefined),
        };
        let shifted = match (start.type_of().primitive(), by.type_of()) {
            (DateTime | Date, YearMonthDuration) => start.add_months(amount),
            (DateTime | Date | Time, DayTimeDuration) => start.add_nanoseconds(amount),
            _ => return Err(Failure::Undefined),
        };
        shifted.map(Atomic::Calendar).ok_or(Failure::CalendarOverflow)
    }

    fn on_durations(self, a: Duration, b: Duration) -> Result<Atomic, Failure> {
        let amount = match self {
            _ if !a.shares_subtype(b) => return Err(Failure::Undefined),
            Self::Add => a.amount() + b.amount(),
            Self::Subtract => a.amount() - b.amount(),
            Self::Divide => return self.on_decimals(a.decimal_amount(), b.decimal_amount()),
            _ => return Err(Failure::Undefined),
        };
        a.with_amount(amount).map(Atomic::Duration).ok_or(Failure::DurationOverflow)
    }

    fn scale(self, duration: Duration, factor: &Atomic) -> Result<Atomic, Failure> {
        let double = factor.as_f64().ok_or(Failure::Undefined)?;
        let approximate = match self {
            _ if duration.type_of() == AtomicType::Duration => return Err(Failure::Undefined),
            Self::Multiply | Self::Divide if double.is_nan() => return Err(Failure::NanFactor),
            Self::Multiply => duration.amount() as f64 * double,
            Self::Divide => duration.amount() as f64 / double,
            _ => return Err(Failure::Undefined),
        };
        if !approximate.is_finite() {
            return Err(Failure::DurationOverflow);
        }
        // A double cannot count the nanoseconds in even a year, so decimals are used where they reach.
        let exact = factor.as_decimal().or_else(|| number::shortest_decimal(double)).and_then(|factor| {
            let amount = duration.decimal_amount();
            let scaled = if self == Self::Multiply { amount.checked_mul(factor) } else { amount.checked_div(factor) };
            scaled?.checked_add(Decimal::new(5, 1))?.floor().to_i128()
        });
        let amount = exact.unwrap_or((approximate + 0.5).floor() as i128);
        duration.with_amount(amount).map(Atomic::Duration).ok_or(Failure::DurationOverflow)
    }

    #[cold]
    fn error(self, failure: Failure, a: &Atomic, b: &Atomic) -> Error {
        let (code, problem) = match failure {
            Failure::Undefined => ("XPTY0004", "is not defined for these types"),
            Failure::DivisionByZero => ("FOAR0001", "divides by zero"),
            Failure::NumberOverflow => ("FOAR0002", "has no result in the supported range of numbers"),
            Failure::CalendarOverflow => ("FODT0001", "has no result in the supported range of dates"),
            Failure::DurationOverflow => ("FODT0002", "has no result in the supported range of durations"),
            Failure::NanFactor => ("FOCA0005", "scales a duration by NaN"),
        };
        Error::new(code, format!("{} {} {} {problem}", a.describe(), self.symbol(), b.describe()))
    }
}

/// Rounds to 18 places, or to as many as an operand has. A quotient below a millionth keeps 18 digits instead.
fn divide(a: Decimal, b: Decimal) -> Option<Decimal> {
    const PLACES: u32 = 18;
    const TINY_FROM_ZEROS: u32 = 6;
    let quotient = a.checked_div(b)?;
    if quotient.scale() <= PLACES {
        return Some(quotient);
    }
    let digits = quotient.mantissa().unsigned_abs().checked_ilog10().map_or(0, |log| log + 1);
    let leading_zeros = quotient.scale().saturating_sub(digits);
    let wanted = if leading_zeros >= TINY_FROM_ZEROS { PLACES + leading_zeros } else { PLACES };
    let places = wanted.max(a.normalize().scale()).max(b.normalize().scale());
    Some(quotient.round_dp_with_strategy(places, RoundingStrategy::MidpointAwayFromZero))
}

/// Takes the remainder off first, because a quotient just below a whole number could round up to it.
fn whole_quotient(a: Decimal, b: Decimal) -> Option<i64> {
    a.checked_sub(a.checked_rem(b)?)?.checked_div(b)?.round().to_i64()
}

impl Atomic {
    /// Unary minus. An untyped value counts as a double.
    pub fn negate(&self) -> Result<Atomic> {
        match self {
            Atomic::Integer(value) | Atomic::DerivedInteger(_, value) => value
                .checked_neg()
                .map(Atomic::Integer)
                .ok_or_else(|| Error::new("FOAR0002", format!("negating {} overflows", self.describe()))),
            Atomic::Decimal(value) => Ok(Atomic::Decimal(if value.is_zero() { *value } else { -*value })),
            Atomic::Float(value) => Ok(Atomic::Float(-value)),
            Atomic::Double(value) => Ok(Atomic::Double(-value)),
            Atomic::Untyped(text) => Atomic::parse(text, AtomicType::Double)?.negate(),
            _ => Err(Error::new("XPTY0004", format!("cannot negate {}, which is not a number", self.describe()))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Arithmetic::{self, *};
    use crate::atomic::testing::*;

    fn check(cases: &[(&str, Arithmetic, &str, &str)]) {
        for (a, operator, b, expected) in cases {
            assert_eq!(outcome(operator.apply(&value(a), &value(b))), *expected, "{a} {operator:?} {b}");
        }
    }

    #[test]
    fn numbers() {
        check(&[
            ("integer 2", Divide, "integer 3", "0.666666666666666667"),
            ("integer 1", Divide, "integer 30", "0.033333333333333333"),
            ("integer 1", Divide, "integer 30000000", "0.0000000333333333333333333"),
            ("decimal 1.00000000000000000001", Divide, "integer 1", "1.00000000000000000001"),
            ("integer 9223372036854775807", Add, "byte 1", "FOAR0002"),
            ("integer -9223372036854775808", IntegerDivide, "integer -1", "FOAR0002"),
            ("integer -9223372036854775808", Modulo, "integer -1", "0"),
            ("decimal -7.5", IntegerDivide, "integer 2", "-3"),
            ("decimal -7.5", Modulo, "integer 2", "-1.5"),
            ("decimal 1", Modulo, "integer 0", "FOAR0001"),
            ("untypedAtomic 1", Divide, "integer 0", "INF"),
            ("double INF", IntegerDivide, "integer 1", "FOAR0002"),
            ("float 1", IntegerDivide, "float 0.1", "10"),
            ("float 1", Divide, "integer 3", "0.33333334"),
            ("string 1", Add, "integer 1", "XPTY0004"),
        ]);
    }

    #[test]
    fn dates_and_durations() {
        check(&[
            ("date 2024-01-31", Add, "yearMonthDuration P1M", "2024-02-29"),
            ("date 0001-01-01Z", Subtract, "dayTimeDuration PT1S", "0000-12-31Z"),
            ("date 999999999-12-31", Add, "dayTimeDuration P1D", "FODT0001"),
            ("dayTimeDuration P9DT2H", Add, "time 23:00:00", "01:00:00"),
            ("time 23:00:00", Add, "yearMonthDuration P1M", "XPTY0004"),
            ("date 2024-03-01", Subtract, "date 2024-02-28+02:00", "P2DT2H"),
            ("yearMonthDuration -P3M", Multiply, "double 0.5", "-P1M"),
            ("dayTimeDuration P1000DT0.000000001S", Multiply, "double 3", "P3000DT0.000000003S"),
            ("dayTimeDuration P1D", Divide, "double INF", "PT0S"),
            ("dayTimeDuration P1D", Divide, "integer 0", "FODT0002"),
            ("dayTimeDuration P1D", Multiply, "double NaN", "FOCA0005"),
            ("dayTimeDuration P1D", Divide, "dayTimeDuration PT16H", "1.5"),
            ("duration P1D", Add, "duration P1D", "XPTY0004"),
        ]);
    }
}

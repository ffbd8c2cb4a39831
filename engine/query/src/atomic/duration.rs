//! Durations: a number of months and a number of seconds, never of opposite signs.

use std::fmt;

use rust_decimal::Decimal;
use xweir_xml::chars;

use super::number::{digits_value, parse_nanoseconds, take, take_digits, write_nanoseconds};
use super::{AtomicType, invalid, out_of_range};
use crate::Result;

// In nanoseconds.
pub(super) const SECOND: i128 = 1_000_000_000;
pub(super) const MINUTE: i128 = 60 * SECOND;
pub(super) const HOUR: i128 = 60 * MINUTE;
pub(super) const DAY: i128 = 24 * HOUR;

/// An `xs:duration` or one of its two subtypes. Every component carries the duration's sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Duration {
    kind: AtomicType,
    months: i64,
    // Split in two because the alignment of an `i128` would enlarge every `Atomic`.
    seconds: i64,
    nanoseconds: i32,
}

impl Duration {
    fn new(kind: AtomicType, months: i128, nanoseconds: i128) -> Option<Duration> {
        let narrow = |value: i128| i64::try_from(value).ok().filter(|&value| value != i64::MIN);
        let (months, seconds) = (narrow(months)?, narrow(nanoseconds / SECOND)?);
        Some(Duration { kind, months, seconds, nanoseconds: (nanoseconds % SECOND) as i32 })
    }

    /// An `xs:dayTimeDuration`, as time zones are given.
    pub fn from_minutes(minutes: i32) -> Duration {
        Duration { kind: AtomicType::DayTimeDuration, months: 0, seconds: i64::from(minutes) * 60, nanoseconds: 0 }
    }

    pub(super) fn from_nanoseconds(nanoseconds: i128) -> Option<Duration> {
        Duration::new(AtomicType::DayTimeDuration, 0, nanoseconds)
    }

    pub fn type_of(self) -> AtomicType {
        self.kind
    }

    pub fn total_months(self) -> i64 {
        self.months
    }

    /// The length of the days, hours, minutes and seconds.
    pub fn total_nanoseconds(self) -> i128 {
        i128::from(self.seconds) * SECOND + i128::from(self.nanoseconds)
    }

    pub fn years(self) -> i64 {
        self.months / 12
    }

    pub fn months(self) -> i64 {
        self.months % 12
    }

    pub fn days(self) -> i64 {
        self.seconds / 86_400
    }

    pub fn hours(self) -> i64 {
        self.seconds / 3600 % 24
    }

    pub fn minutes(self) -> i64 {
        self.seconds / 60 % 60
    }

    /// The seconds within the minute, with their fraction.
    pub fn seconds(self) -> Decimal {
        Decimal::new((self.total_nanoseconds() % MINUTE) as i64, 9).normalize()
    }

    /// Whether the two can be ordered, added and divided.
    pub(super) fn shares_subtype(self, other: Duration) -> bool {
        self.kind == other.kind && self.kind != AtomicType::Duration
    }

    /// The length of either subtype in its own unit: months or nanoseconds.
    pub(super) fn amount(self) -> i128 {
        if self.kind == AtomicType::YearMonthDuration { self.months.into() } else { self.total_nanoseconds() }
    }

    /// Always fits: 2^63 seconds are fewer than 2^93 nanoseconds.
    pub(super) fn decimal_amount(self) -> Decimal {
        Decimal::from_i128_with_scale(self.amount(), 0)
    }

    pub(super) fn with_amount(self, amount: i128) -> Option<Duration> {
        match self.kind {
            AtomicType::YearMonthDuration => Duration::new(self.kind, amount, 0),
            _ => Duration::from_nanoseconds(amount),
        }
    }

    /// Keeps the components that `kind` has.
    pub(super) fn restrict(self, kind: AtomicType) -> Duration {
        match kind {
            AtomicType::YearMonthDuration => Duration { kind, seconds: 0, nanoseconds: 0, ..self },
            AtomicType::DayTimeDuration => Duration { kind, months: 0, ..self },
            _ => Duration { kind, ..self },
        }
    }

    pub(super) fn parse(text: &str, kind: AtomicType) -> Result<Duration> {
        let (months, nanoseconds) = scan(chars::trim(text), kind).ok_or_else(|| invalid(text, kind))?;
        Duration::new(kind, months, nanoseconds).ok_or_else(|| out_of_range("FODT0002", text, kind))
    }
}

/// The months and the nanoseconds, which saturate.
fn scan(mut text: &str, kind: AtomicType) -> Option<(i128, i128)> {
    let sign = if take(&mut text, '-') { -1 } else { 1 };
    text = text.strip_prefix('P').filter(|rest| !rest.is_empty() && !rest.ends_with('T'))?;
    let (mut months, mut nanoseconds) = (0, 0);
    if kind != AtomicType::DayTimeDuration {
        months = take_component(&mut text, 'Y', 12).saturating_add(take_component(&mut text, 'M', 1));
    }
    if kind != AtomicType::YearMonthDuration {
        nanoseconds = take_component(&mut text, 'D', DAY);
        if take(&mut text, 'T') {
            for (designator, unit) in [('H', HOUR), ('M', MINUTE), ('S', SECOND)] {
                nanoseconds = nanoseconds.saturating_add(take_component(&mut text, designator, unit));
            }
        }
    }
    text.is_empty().then_some((sign * months, sign * nanoseconds))
}

/// Takes a component such as `12H` off `text`, or leaves `text` alone and gives zero.
fn take_component(text: &mut &str, designator: char, unit: i128) -> i128 {
    let mut rest = *text;
    let whole = take_digits(&mut rest);
    let fraction = if designator == 'S' && take(&mut rest, '.') { take_digits(&mut rest) } else { "0" };
    if whole.is_empty() || fraction.is_empty() || !take(&mut rest, designator) {
        return 0;
    }
    *text = rest;
    digits_value(whole).saturating_mul(unit).saturating_add(parse_nanoseconds(fraction).into())
}

impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let total = self.total_nanoseconds();
        if self.months == 0 && total == 0 {
            return f.write_str(if self.kind == AtomicType::YearMonthDuration { "P0M" } else { "PT0S" });
        }
        let component = |f: &mut fmt::Formatter, count: i64, designator: char| match count {
            0 => Ok(()),
            _ => write!(f, "{}{designator}", count.abs()),
        };
        f.write_str(if self.months < 0 || total < 0 { "-P" } else { "P" })?;
        component(f, self.years(), 'Y')?;
        component(f, self.months(), 'M')?;
        component(f, self.days(), 'D')?;
        if total % DAY != 0 {
            f.write_str("T")?;
        }
        component(f, self.hours(), 'H')?;
        component(f, self.minutes(), 'M')?;
        if total % MINUTE != 0 {
            write!(f, "{}", (self.seconds % 60).abs())?;
            write_nanoseconds(f, self.nanoseconds.unsigned_abs())?;
            f.write_str("S")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::atomic::testing::*;

    #[test]
    fn duration_forms() {
        assert_reads(&[
            ("duration P14MT25H61M1.50S", "P1Y2M1DT2H1M1.5S"),
            ("duration -PT0.25S", "-PT0.25S"),
            ("duration -P0Y", "PT0S"),
            ("duration P", "FORG0001"),
            ("duration P1DT", "FORG0001"),
            ("duration P1M1Y", "FORG0001"),
            ("duration PT1.S", "FORG0001"),
            ("duration PT1.5M", "FORG0001"),
            ("dayTimeDuration P0M", "FORG0001"),
            ("yearMonthDuration P0D", "FORG0001"),
            ("duration P9999999999999999999999999999999999999999999Y", "FODT0002"),
        ]);
    }

    #[test]
    fn components_carry_the_sign() {
        let all = Duration::parse("-P1Y2M3DT4H5M6.5S", AtomicType::Duration).unwrap();
        assert_eq!([all.years(), all.months(), all.days(), all.hours(), all.minutes()], [-1, -2, -3, -4, -5]);
        assert_eq!(all.seconds(), Decimal::new(-65, 1));
    }
}

//! Dates and times in the proleptic Gregorian calendar, with a year 0 as in XML Schema 1.1.

use std::time::{SystemTime, UNIX_EPOCH};

use rust_decimal::Decimal;

use super::duration::{DAY, HOUR, MINUTE, SECOND};
use super::{Atomic, AtomicType, Duration};
use crate::{Error, Result};

const MAX_YEAR: i128 = 999_999_999;
const DAY_NUMBER_OF_1970: i64 = 719_468;
pub(super) const MAX_TIMEZONE_MINUTES: i16 = 14 * 60;
/// Stands in for a missing year. It is a leap year, so `--02-29` exists.
pub(super) const REFERENCE_YEAR: i32 = 1972;

/// A dateTime, a date, a time, or a part of a date.
///
/// Components that the type lacks are those of 1972-01-01T00:00:00, so every value has an instant to compare by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Calendar {
    pub(super) kind: AtomicType,
    pub(super) year: i32,
    pub(super) month: u8,
    pub(super) day: u8,
    pub(super) nanosecond_of_day: i64,
    pub(super) timezone_minutes: Option<i16>,
}

impl Calendar {
    /// An `xs:dateTimeStamp` in UTC.
    pub fn from_system_time(time: SystemTime) -> Result<Calendar> {
        let since_epoch = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let kind = AtomicType::DateTimeStamp;
        let epoch = Calendar { kind, year: 1970, month: 1, day: 1, nanosecond_of_day: 0, timezone_minutes: Some(0) };
        let now = epoch.add_nanoseconds(since_epoch).map(|now| now.restrict(kind));
        now.ok_or_else(|| Error::new("FODT0001", "the system time is outside the supported range of dates"))
    }

    /// An `xs:date` with no time zone, so many days after 1970-01-01.
    #[inline]
    pub(super) fn of_days(days: i64) -> Calendar {
        let (year, month, day) = civil_date(days + DAY_NUMBER_OF_1970);
        Calendar { kind: AtomicType::Date, year: year as i32, month, day, nanosecond_of_day: 0, timezone_minutes: None }
    }

    /// The `xs:dateTime` of a date and a time, as `fn:dateTime` builds it.
    pub fn join(date: Calendar, time: Calendar) -> Result<Calendar> {
        if date.timezone_minutes.zip(time.timezone_minutes).is_some_and(|(a, b)| a != b) {
            let message = format!("{} and {} have different time zones", date.describe(), time.describe());
            return Err(Error::new("FORG0008", message));
        }
        Ok(Calendar {
            kind: AtomicType::DateTime,
            nanosecond_of_day: time.nanosecond_of_day,
            timezone_minutes: date.timezone_minutes.or(time.timezone_minutes),
            ..date
        })
    }

    pub fn type_of(self) -> AtomicType {
        self.kind
    }

    pub fn year(self) -> i32 {
        self.year
    }

    pub fn month(self) -> u8 {
        self.month
    }

    pub fn day(self) -> u8 {
        self.day
    }

    /// From 1 for Monday to 7 for Sunday.
    pub fn weekday(self) -> u8 {
        // Day 0 was a Wednesday.
        (self.day_number() + 2).rem_euclid(7) as u8 + 1
    }

    pub fn day_of_year(self) -> u16 {
        (self.day_number() - Calendar { month: 1, day: 1, ..self }.day_number()) as u16 + 1
    }

    pub fn week_of_year(self) -> u8 {
        self.thursday().day_of_year().div_ceil(7) as u8
    }

    /// The last days of a month never count as week 1 of the next, as in the W3C's test suite.
    pub fn week_of_month(self) -> u8 {
        let in_same_month = (self.day + 4).saturating_sub(self.weekday());
        if in_same_month > 0 { in_same_month } else { self.thursday().day }.div_ceil(7)
    }

    /// In ISO 8601 a week belongs to the year that its Thursday is in.
    fn thursday(self) -> Calendar {
        let (year, month, day) = civil_date(self.day_number() + 4 - i64::from(self.weekday()));
        Calendar { year: year as i32, month, day, ..self }
    }

    pub fn hour(self) -> u8 {
        (self.nanosecond_of_day / HOUR as i64) as u8
    }

    pub fn minute(self) -> u8 {
        (self.nanosecond_of_day / MINUTE as i64 % 60) as u8
    }

    pub fn second(self) -> u8 {
        (self.nanosecond_of_day / SECOND as i64 % 60) as u8
    }

    pub fn nanosecond(self) -> u32 {
        (self.nanosecond_of_day % SECOND as i64) as u32
    }

    /// The seconds within the minute, with their fraction.
    pub fn seconds(self) -> Decimal {
        Decimal::new(self.nanosecond_of_day % MINUTE as i64, 9).normalize()
    }

    /// Minutes ahead of UTC.
    pub fn timezone_minutes(self) -> Option<i16> {
        self.timezone_minutes
    }

    pub fn timezone(self) -> Option<Duration> {
        self.timezone_minutes.map(|minutes| Duration::from_minutes(minutes.into()))
    }

    /// As `fn:adjust-dateTime-to-timezone` and its siblings: the instant is kept when moving between two zones,
    /// and the clock reading when a zone is added or removed.
    pub fn adjust_timezone(self, timezone: Option<Duration>) -> Result<Calendar> {
        let timezone_minutes = timezone.map(timezone_minutes).transpose()?;
        let shift = self.timezone_minutes.zip(timezone_minutes).map_or(0, |(from, to)| to - from);
        Calendar { timezone_minutes, ..self }.add_nanoseconds(i128::from(shift) * MINUTE).ok_or_else(|| {
            Error::new("FODT0001", format!("adjusting {} leaves the supported range of dates", self.describe()))
        })
    }

    /// The seconds and nanoseconds from 0000-03-01T00:00:00Z to the start of this value.
    pub fn instant(self) -> (i64, u32) {
        let local = self.day_number() * 86_400 + self.nanosecond_of_day / SECOND as i64;
        (local - i64::from(self.timezone_minutes.unwrap_or(0)) * 60, self.nanosecond())
    }

    pub(super) fn since(self, earlier: Calendar) -> Option<Duration> {
        let total = |(seconds, nanoseconds): (i64, u32)| i128::from(seconds) * SECOND + i128::from(nanoseconds);
        Duration::from_nanoseconds(total(self.instant()) - total(earlier.instant()))
    }

    /// Keeps the components that `kind` has.
    pub(super) fn restrict(self, kind: AtomicType) -> Calendar {
        Calendar {
            kind,
            year: if kind.has_year() { self.year } else { REFERENCE_YEAR },
            month: if kind.has_month() { self.month } else { 1 },
            day: if kind.has_day() { self.day } else { 1 },
            nanosecond_of_day: if kind.has_time() { self.nanosecond_of_day } else { 0 },
            timezone_minutes: self.timezone_minutes,
        }
    }

    /// A day that the new month lacks becomes its last.
    pub(super) fn add_months(self, months: i128) -> Option<Calendar> {
        let months = i128::from(self.year) * 12 + i128::from(self.month - 1) + months;
        let (year, month) = (supported_year(months.div_euclid(12))?, months.rem_euclid(12) as u8 + 1);
        let day = self.day.min(days_in_month(year, month));
        Some(Calendar { kind: self.kind.primitive(), year, month, day, ..self })
    }

    /// A time wraps around midnight, and a date drops the time of day that results.
    pub(super) fn add_nanoseconds(self, nanoseconds: i128) -> Option<Calendar> {
        let total = i128::from(self.nanosecond_of_day) + nanoseconds;
        let days = if self.kind == AtomicType::Time { 0 } else { total.div_euclid(DAY) };
        let (year, month, day) = civil_date(self.day_number().checked_add(days.try_into().ok()?)?);
        let year = supported_year(year.into())?;
        let nanosecond_of_day = total.rem_euclid(DAY) as i64;
        Some(Calendar { year, month, day, nanosecond_of_day, ..self }.restrict(self.kind.primitive()))
    }

    /// Days since 0000-03-01. Starting the year in March puts the leap day last.
    fn day_number(self) -> i64 {
        let year = i64::from(self.year) - i64::from(self.month <= 2);
        let month_from_march = (i64::from(self.month) + 9) % 12;
        days_before_year(year) + days_before_month(month_from_march) + i64::from(self.day) - 1
    }

    fn describe(self) -> String {
        Atomic::Calendar(self).describe()
    }
}

fn days_before_year(year: i64) -> i64 {
    year * 365 + year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400)
}

/// From March on, every five months take 153 days.
fn days_before_month(month_from_march: i64) -> i64 {
    (153 * month_from_march + 2) / 5
}

/// The inverse of [`Calendar::day_number`].
fn civil_date(day_number: i64) -> (i64, u8, u8) {
    const DAYS_IN_400_YEARS: i64 = 146_097;
    let (era, day_of_era) = (day_number.div_euclid(DAYS_IN_400_YEARS), day_number.rem_euclid(DAYS_IN_400_YEARS));
    // An era's leap days add up to less than a year, so the estimate is at most one too high.
    let estimate = day_of_era / 365;
    let year_of_era = estimate - i64::from(days_before_year(estimate) > day_of_era);
    let day_of_year = day_of_era - days_before_year(year_of_era);
    let month_from_march = (5 * day_of_year + 2) / 153;
    let month = (month_from_march + 2) % 12 + 1;
    let day = day_of_year - days_before_month(month_from_march) + 1;
    (era * 400 + year_of_era + i64::from(month <= 2), month as u8, day as u8)
}

pub(super) fn days_in_month(year: i32, month: u8) -> u8 {
    match month {
        2 => 28 + u8::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

pub(super) fn supported_year(year: i128) -> Option<i32> {
    (year.abs() <= MAX_YEAR).then_some(year as i32)
}

fn timezone_minutes(timezone: Duration) -> Result<i16> {
    let offset = timezone.total_nanoseconds();
    if timezone.total_months() != 0 || offset % MINUTE != 0 || (offset / MINUTE).abs() > MAX_TIMEZONE_MINUTES.into() {
        let timezone = Atomic::Duration(timezone).describe();
        return Err(Error::new("FODT0003", format!("{timezone} is not a time zone: whole minutes, up to 14 hours")));
    }
    Ok((offset / MINUTE) as i16)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::atomic::testing::*;

    fn calendar(typed: &str) -> Calendar {
        let Atomic::Calendar(calendar) = value(typed) else { panic!("{typed} is no date or time") };
        calendar
    }

    #[test]
    fn day_numbers_follow_the_calendar() {
        let mut date = calendar("date -0201-01-01");
        for year in -201..=201 {
            for month in 1..=12 {
                for day in 1..=days_in_month(year, month) {
                    assert_eq!((date.year, date.month, date.day), (year, month, day));
                    date = date.add_nanoseconds(DAY).unwrap();
                }
            }
        }
    }

    #[test]
    fn adjusting_the_time_zone() {
        for (typed, minutes, expected) in [
            ("dateTime 2020-01-01T00:30:00Z", Some(-60), "2019-12-31T23:30:00-01:00"),
            ("date 2020-01-01Z", Some(-60), "2019-12-31-01:00"),
            ("time 10:00:00", Some(330), "10:00:00+05:30"),
            ("time 10:00:00+02:00", None, "10:00:00"),
            ("time 10:00:00", Some(841), "FODT0003"),
        ] {
            assert_eq!(outcome(calendar(typed).adjust_timezone(minutes.map(Duration::from_minutes))), expected);
        }
    }

    #[test]
    fn joining_a_date_and_a_time() {
        let join = |date, time| outcome(Calendar::join(calendar(date), calendar(time)));
        assert_eq!(join("date 2020-05-06", "time 07:08:09Z"), "2020-05-06T07:08:09Z");
        assert_eq!(join("date 2020-05-06+01:00", "time 07:08:09Z"), "FORG0008");
    }

    #[test]
    fn system_times() {
        let offset = std::time::Duration::from_millis(1_000_000_000_500);
        assert_eq!(outcome(Calendar::from_system_time(UNIX_EPOCH + offset)), "2001-09-09T01:46:40.5Z");
        assert_eq!(outcome(Calendar::from_system_time(UNIX_EPOCH - offset)), "1938-04-24T22:13:19.5Z");
    }
}

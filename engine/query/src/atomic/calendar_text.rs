//! The text of dates and times. Every type is `YYYY-MM-DDThh:mm:ss` with parts left out, then a time zone.

use std::fmt;
use std::ops::RangeInclusive;

use xweir_xml::chars;

use super::calendar::{MAX_TIMEZONE_MINUTES, REFERENCE_YEAR, days_in_month, supported_year};
use super::duration::{DAY, HOUR, MINUTE, SECOND};
use super::number::{digits_value, parse_nanoseconds, take, take_digits, write_nanoseconds};
use super::{AtomicType, Calendar, invalid, out_of_range};
use crate::Result;

impl Calendar {
    pub(super) fn parse(text: &str, kind: AtomicType) -> Result<Calendar> {
        let malformed = || invalid(text, kind);
        let overflow = || out_of_range("FODT0001", text, kind);
        let mut rest = chars::trim(text);
        let year = if kind.has_year() { take_year(&mut rest).ok_or_else(malformed)? } else { REFERENCE_YEAR.into() };
        // Leap years repeat every 400, so the day can be checked even when the year is out of range.
        let scanned = scan_after_year(rest, kind, (year % 400) as i32).ok_or_else(malformed)?;
        let calendar = Calendar { year: supported_year(year).ok_or_else(overflow)?, ..scanned };
        if calendar.hour() < 24 {
            return Ok(calendar);
        }
        let midnight = Calendar { nanosecond_of_day: 0, ..calendar };
        Ok(midnight.add_nanoseconds(DAY).ok_or_else(overflow)?.restrict(kind))
    }
}

fn take_year(text: &mut &str) -> Option<i128> {
    let sign = if take(text, '-') { -1 } else { 1 };
    let digits = take_digits(text);
    (digits.len() == 4 || digits.len() > 4 && !digits.starts_with('0')).then(|| sign * digits_value(digits))
}

/// What comes before the month and before the day: a missing year or month leaves a dash in its place.
fn separators(kind: AtomicType) -> (&'static str, &'static str) {
    (if kind.has_year() { "-" } else { "--" }, if kind.has_month() { "-" } else { "---" })
}

fn scan_after_year(mut text: &str, kind: AtomicType, year: i32) -> Option<Calendar> {
    let (before_month, before_day) = separators(kind);
    let month = if kind.has_month() { take_field(&mut text, before_month, 1..=12)? } else { 1 };
    let day = if kind.has_day() { take_field(&mut text, before_day, 1..=days_in_month(year, month))? } else { 1 };
    let nanosecond_of_day = if kind.has_time() { take_time(&mut text, kind)? } else { 0 };
    let timezone_minutes =
        if text.is_empty() && kind != AtomicType::DateTimeStamp { None } else { Some(scan_timezone(text)?) };
    Some(Calendar { kind, year, month, day, nanosecond_of_day, timezone_minutes })
}

/// Takes `prefix` and two digits off `text`.
fn take_field(text: &mut &str, prefix: &str, range: RangeInclusive<u8>) -> Option<u8> {
    *text = text.strip_prefix(prefix)?;
    let &[tens, ones] = take_digits(text).as_bytes() else { return None };
    Some((tens - b'0') * 10 + (ones - b'0')).filter(|value| range.contains(value))
}

/// Nanoseconds since midnight, up to and including 24:00:00.
fn take_time(text: &mut &str, kind: AtomicType) -> Option<i64> {
    let hour = take_field(text, if kind.has_day() { "T" } else { "" }, 0..=24)?;
    let minute = take_field(text, ":", 0..=59)?;
    let second = take_field(text, ":", 0..=59)?;
    let fraction = if take(text, '.') { take_digits(text) } else { "0" };
    let whole = i128::from(hour) * HOUR + i128::from(minute) * MINUTE + i128::from(second) * SECOND;
    let within_day = whole < DAY || whole == DAY && fraction.bytes().all(|digit| digit == b'0');
    (within_day && !fraction.is_empty()).then(|| whole as i64 + i64::from(parse_nanoseconds(fraction)))
}

fn scan_timezone(mut text: &str) -> Option<i16> {
    if text == "Z" {
        return Some(0);
    }
    let (sign, prefix) = if text.starts_with('-') { (-1, "-") } else { (1, "+") };
    let hours = take_field(&mut text, prefix, 0..=14)?;
    let minutes = i16::from(hours) * 60 + i16::from(take_field(&mut text, ":", 0..=59)?);
    (text.is_empty() && minutes <= MAX_TIMEZONE_MINUTES).then_some(sign * minutes)
}

impl fmt::Display for Calendar {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (before_month, before_day) = separators(self.kind);
        if self.kind.has_year() {
            write!(f, "{}{:04}", if self.year < 0 { "-" } else { "" }, self.year.abs())?;
        }
        if self.kind.has_month() {
            write!(f, "{before_month}{:02}", self.month)?;
        }
        if self.kind.has_day() {
            write!(f, "{before_day}{:02}", self.day)?;
        }
        if self.kind.has_time() {
            let before_hour = if self.kind.has_day() { "T" } else { "" };
            write!(f, "{before_hour}{:02}:{:02}:{:02}", self.hour(), self.minute(), self.second())?;
            write_nanoseconds(f, self.nanosecond())?;
        }
        match self.timezone_minutes {
            None => Ok(()),
            Some(0) => f.write_str("Z"),
            Some(minutes) => {
                write!(f, "{}{:02}:{:02}", if minutes < 0 { '-' } else { '+' }, minutes.abs() / 60, minutes.abs() % 60)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::atomic::testing::*;

    #[test]
    fn calendar_forms() {
        assert_reads(&[
            ("dateTime 2019-12-31T24:00:00-00:00", "2020-01-01T00:00:00Z"),
            ("dateTime -0044-03-15T12:00:00.1200-00:30", "-0044-03-15T12:00:00.12-00:30"),
            ("dateTimeStamp 2020-01-01T00:00:00", "FORG0001"),
            ("time 24:00:00", "00:00:00"),
            ("time 24:00:00.1", "FORG0001"),
            ("time 10:00:00.", "FORG0001"),
            ("time 10:00:00+14:01", "FORG0001"),
            ("date 1900-02-29", "FORG0001"),
            ("date 02000-01-01", "FORG0001"),
            ("date 1000000000-01-01", "FODT0001"),
            ("gYear 2020-05:00", "2020-05:00"),
            ("gYearMonth 2020-05", "2020-05"),
            ("gMonthDay --02-29", "--02-29"),
            ("gMonth --13", "FORG0001"),
            ("gDay ---31Z", "---31Z"),
        ]);
    }
}

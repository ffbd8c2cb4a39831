//! Dates that databases hold and XML Schema lacks: PostgreSQL's `infinity`, and MySQL's `0000-00-00` or `2024-02-00`.
//!
//! A database that is given a comparison or a sort keeps such a date in its own order. The engine does the same, so that
//! a view and its source agree. A special date can be compared and printed, and has no parts to work with.

use std::sync::Arc;

use super::calendar::days_in_month;
use super::duration::DAY;
use super::{Atomic, AtomicType, Calendar, Text, invalid};
use crate::Error;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpecialDate {
    pub(super) kind: AtomicType,
    pub(super) text: Text,
    pub(super) place: PlaceInTime,
}

/// What ordinary and special dates sort by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PlaceInTime {
    /// As [`Calendar::instant`]. For a day that does not exist, it is the start of the next one that does.
    pub instant: (i64, u32),
    /// Zero for an ordinary date. The days that do not exist count up to it from below.
    pub rank: i64,
}

impl SpecialDate {
    /// The error for any use but comparing and printing.
    pub(crate) fn refusal(&self) -> Error {
        invalid(&self.text, self.kind)
    }
}

impl Atomic {
    /// Reads a database's spelling of a date that [`Atomic::parse`] refuses. A date before Christ is an ordinary one.
    #[cold]
    pub fn parse_database_date(text: &str, kind: AtomicType) -> Option<Atomic> {
        if !matches!(kind, AtomicType::Date | AtomicType::DateTime) {
            return None;
        }
        if let Some(before_christ) = text.strip_suffix(" BC") {
            let (year, rest) = before_christ.split_once('-')?;
            // XML Schema has a year 0, which is 1 BC.
            let year = year.parse::<u32>().ok()?.checked_sub(1)?;
            let sign = if year == 0 { "" } else { "-" };
            return Atomic::parse(&format!("{sign}{year:04}-{rest}"), kind).ok();
        }
        let place = match text {
            "infinity" => PlaceInTime { instant: (i64::MAX, 0), rank: 0 },
            "-infinity" => PlaceInTime { instant: (i64::MIN, 0), rank: 0 },
            _ => place_of_missing_day(text, kind)?,
        };
        Some(Atomic::SpecialDate(Arc::new(SpecialDate { kind, text: text.into(), place })))
    }

    /// `None` unless this is a date, a time or a part of a date.
    #[inline]
    pub fn place_in_time(&self) -> Option<PlaceInTime> {
        match self {
            Atomic::Calendar(calendar) => Some(PlaceInTime { instant: calendar.instant(), rank: 0 }),
            Atomic::SpecialDate(special) => Some(special.place),
            _ => None,
        }
    }
}

/// MySQL sorts by year, month, day and time, whether or not the calendar has that day.
fn place_of_missing_day(text: &str, kind: AtomicType) -> Option<PlaceInTime> {
    let (date, time) = text.split_at_checked("YYYY-MM-DD".len())?;
    let is_well_formed =
        |(at, byte): (usize, u8)| if at == 4 || at == 7 { byte == b'-' } else { byte.is_ascii_digit() };
    if !date.bytes().enumerate().all(is_well_formed) {
        return None;
    }
    let year = &date[..4];
    let month = date[5..7].parse::<u8>().ok().filter(|month| *month <= 12)?;
    let day = date[8..].parse::<u8>().ok().filter(|day| *day <= 31)?;
    let next_month = if month == 0 || day == 0 {
        month.max(1)
    } else if day > days_in_month(year.parse().ok()?, month) {
        month + 1
    } else {
        return None;
    };
    let same_time_next_day = Calendar::parse(&format!("{year}-{next_month:02}-01{time}"), kind).ok()?;
    let next_day = Calendar { nanosecond_of_day: 0, ..same_time_next_day };
    let days_to_end_of_year = (13 - i64::from(month)) * 32 - i64::from(day);
    let rank = same_time_next_day.nanosecond_of_day - days_to_end_of_year * DAY as i64;
    Some(PlaceInTime { instant: next_day.instant(), rank })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::atomic::order;

    fn read(text: &str) -> Atomic {
        let ordinary = Atomic::parse(text, AtomicType::DateTime).ok();
        ordinary.or_else(|| Atomic::parse_database_date(text, AtomicType::DateTime)).unwrap()
    }

    #[test]
    fn special_dates_sort_among_the_ordinary_ones() {
        let rising = [
            "-infinity",
            "0044-03-15T12:00:00 BC",
            "0000-00-00T00:00:00",
            "0001-02-29T00:00:00 BC",
            "2023-12-31T23:59:59.999999",
            "2024-00-00T10:00:00",
            "2024-00-31T00:00:00",
            "2024-01-00T00:00:00",
            "2024-01-00T23:59:59",
            "2024-01-01T00:00:00",
            "2024-02-29T23:59:59",
            "2024-02-31T00:00:00",
            "2024-03-00T00:00:00",
            "2024-03-01T00:00:00",
            "infinity",
        ]
        .map(read);
        for (at, one) in rising.iter().enumerate() {
            for (other_at, other) in rising.iter().enumerate() {
                assert_eq!(order(one, other).unwrap(), Some(at.cmp(&other_at)), "{one} and {other}");
                assert_eq!(one.key() == other.key(), at == other_at, "{one} and {other}");
            }
        }
    }

    #[test]
    fn other_text_is_no_date() {
        for text in
            ["", "Infinity", "2024-13-00", "2024-01-32", "0000-00-00T00:00:00", "+024-00-00", "é024-00-00", " BC"]
        {
            assert_eq!(Atomic::parse_database_date(text, AtomicType::Date), None, "{text}");
        }
        assert_eq!(Atomic::parse_database_date("infinity", AtomicType::Time), None);
    }
}

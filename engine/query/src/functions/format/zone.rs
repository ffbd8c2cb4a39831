//! Time zones in a formatted date or time.

use chrono::{DateTime, Offset, TimeZone};
use chrono_tz::{OffsetName, Tz};

use super::digit_pattern::DigitPattern;
use super::integer::Numbering;
use super::marker::Marker;
use crate::Result;
use crate::atomic::{Calendar, Duration};
use crate::functions::call::Bounded;

/// From -12:00 to +12:00.
const MILITARY: &str = "YXWVUTSRQPONZABCDEFGHIKLM";
/// The best known name of each offset, in minutes, for when no place says more.
const USUAL_NAMES: [(i16, &str); 11] = [
    (-600, "HST"),
    (-540, "AKST"),
    (-480, "PST"),
    (-420, "MST"),
    (-360, "CST"),
    (-300, "EST"),
    (0, "GMT"),
    (60, "CET"),
    (120, "EET"),
    (330, "IST"),
    (540, "JST"),
];
/// Seconds from 0000-03-01, where instants begin, to 1970-01-01.
const UNIX_EPOCH: i64 = 719_468 * 86_400;

/// The value as clocks show it in `place`, such as `Europe/Paris`, and the name of their zone at that time.
/// `None` if the place is unknown or the value has no time zone.
pub fn at_place(value: Calendar, place: &str) -> Option<(Calendar, Option<String>)> {
    let place: Tz = value.timezone().and_then(|_| place.parse().ok())?;
    let offset =
        place.offset_from_utc_datetime(&DateTime::from_timestamp(value.instant().0 - UNIX_EPOCH, 0)?.naive_utc());
    let local = value.adjust_timezone(Some(Duration::from_minutes(offset.fix().local_minus_utc() / 60))).ok()?;
    Some((local, offset.abbreviation().map(String::from)))
}

pub fn write(marker: &Marker, offset: Option<i16>, name: Option<&str>, out: &mut Bounded) -> Result<()> {
    let pattern = match marker.numbering()? {
        Some(Numbering::Digits(pattern)) => pattern,
        _ => DigitPattern { separators: vec![(2, ':')], ..DigitPattern::plain(4) },
    };
    let Some(offset) = offset else { return out.add(if marker.token == "Z" { "J" } else { "" }) };
    let name = name.or_else(|| USUAL_NAMES.iter().find(|usual| usual.0 == offset).map(|usual| usual.1));
    if let Some((case, name)) = marker.name_case().zip(name) {
        return out.add(&case.apply(name));
    } else if marker.token == "Z" && offset % 60 == 0 && offset.abs() <= 12 * 60 {
        return out.add(&MILITARY[(offset / 60 + 12) as usize..][..1]);
    } else if offset == 0 && marker.variant == Some('t') {
        return out.add("Z");
    }
    out.add(if marker.component == 'z' { "GMT" } else { "" })?;
    out.add(if offset < 0 { "-" } else { "+" })?;
    let (hours, minutes) = (u64::from(offset.unsigned_abs() / 60), u64::from(offset.unsigned_abs() % 60));
    let digits = |required| DigitPattern { zero: pattern.zero, ..DigitPattern::plain(required) };
    let (hour_digits, separator) = match pattern.separators.first() {
        Some(&(minute_digits, separator)) => (pattern.required.saturating_sub(minute_digits), Some(separator)),
        None if pattern.signs > 2 => (pattern.required.saturating_sub(2), None),
        None if minutes == 0 => return pattern.write(hours, out),
        None => (pattern.required, Some(':')),
    };
    digits(hour_digits).write(hours, out)?;
    out.add_chars(separator)?;
    digits(2).write(minutes, out)
}

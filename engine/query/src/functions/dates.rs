//! Functions on dates, times and durations. The implicit time zone is UTC.

use super::call::give;
use super::{Call, Entry, function, ietf_date};
use crate::Result;
use crate::atomic::{Atomic, AtomicType, Calendar, Duration};
use crate::value::{ColumnBuilder, ItemRef};

pub const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub const WEEKDAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

pub const FUNCTIONS: &[Entry] = &[
    function("fn:current-dateTime() as xs:dateTimeStamp", |call, out| give(out, now(call)?)).volatile(),
    function("fn:current-date() as xs:date", |call, out| give(out, now(call)?.cast(AtomicType::Date)?)).volatile(),
    function("fn:current-time() as xs:time", |call, out| give(out, now(call)?.cast(AtomicType::Time)?)).volatile(),
    function("fn:implicit-timezone() as xs:dayTimeDuration", |_, out| give(out, Atomic::Duration(utc()))),
    function("fn:dateTime(xs:date?, xs:time?) as xs:dateTime?", |call, out| {
        let joined = calendar(call, 0)?.zip(calendar(call, 1)?).map(|(date, time)| Calendar::join(date, time));
        give(out, joined.transpose()?.map(Atomic::Calendar))
    }),
    function("fn:parse-ietf-date(xs:string?) as xs:dateTime?", |call, out| {
        give(out, call.item(0).map(|text| ietf_date::parse(&text.text())).transpose()?)
    }),
    function("fn:year-from-dateTime(xs:dateTime?) as xs:integer?", year),
    function("fn:month-from-dateTime(xs:dateTime?) as xs:integer?", month),
    function("fn:day-from-dateTime(xs:dateTime?) as xs:integer?", day),
    function("fn:hours-from-dateTime(xs:dateTime?) as xs:integer?", hours),
    function("fn:minutes-from-dateTime(xs:dateTime?) as xs:integer?", minutes),
    function("fn:seconds-from-dateTime(xs:dateTime?) as xs:decimal?", seconds),
    function("fn:timezone-from-dateTime(xs:dateTime?) as xs:dayTimeDuration?", timezone),
    function("fn:adjust-dateTime-to-timezone(xs:dateTime?; xs:dayTimeDuration?) as xs:dateTime?", adjust),
    function("fn:year-from-date(xs:date?) as xs:integer?", year),
    function("fn:month-from-date(xs:date?) as xs:integer?", month),
    function("fn:day-from-date(xs:date?) as xs:integer?", day),
    function("fn:timezone-from-date(xs:date?) as xs:dayTimeDuration?", timezone),
    function("fn:adjust-date-to-timezone(xs:date?; xs:dayTimeDuration?) as xs:date?", adjust),
    function("fn:hours-from-time(xs:time?) as xs:integer?", hours),
    function("fn:minutes-from-time(xs:time?) as xs:integer?", minutes),
    function("fn:seconds-from-time(xs:time?) as xs:decimal?", seconds),
    function("fn:timezone-from-time(xs:time?) as xs:dayTimeDuration?", timezone),
    function("fn:adjust-time-to-timezone(xs:time?; xs:dayTimeDuration?) as xs:time?", adjust),
    function("fn:years-from-duration(xs:duration?) as xs:integer?", |call, out| {
        give(out, duration(call, 0).map(Duration::years).map(Atomic::Integer))
    }),
    function("fn:months-from-duration(xs:duration?) as xs:integer?", |call, out| {
        give(out, duration(call, 0).map(Duration::months).map(Atomic::Integer))
    }),
    function("fn:days-from-duration(xs:duration?) as xs:integer?", |call, out| {
        give(out, duration(call, 0).map(Duration::days).map(Atomic::Integer))
    }),
    function("fn:hours-from-duration(xs:duration?) as xs:integer?", |call, out| {
        give(out, duration(call, 0).map(Duration::hours).map(Atomic::Integer))
    }),
    function("fn:minutes-from-duration(xs:duration?) as xs:integer?", |call, out| {
        give(out, duration(call, 0).map(Duration::minutes).map(Atomic::Integer))
    }),
    function("fn:seconds-from-duration(xs:duration?) as xs:decimal?", |call, out| {
        give(out, duration(call, 0).map(Duration::seconds).map(Atomic::Decimal))
    }),
];

fn utc() -> Duration {
    Duration::from_minutes(0)
}

fn now(call: &Call) -> Result<Atomic> {
    Calendar::from_system_time(call.evaluator.started).map(Atomic::Calendar)
}

pub fn calendar(call: &Call, index: usize) -> Result<Option<Calendar>> {
    match call.item(index).and_then(ItemRef::atomic) {
        Some(Atomic::Calendar(value)) => Ok(Some(*value)),
        Some(Atomic::SpecialDate(special)) => Err(special.refusal()),
        _ => Ok(None),
    }
}

fn duration(call: &Call, index: usize) -> Option<Duration> {
    match call.item(index)?.atomic()? {
        Atomic::Duration(value) => Some(*value),
        _ => None,
    }
}

fn year(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    give(out, calendar(call, 0)?.map(|value| Atomic::Integer(value.year().into())))
}

fn month(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    give(out, calendar(call, 0)?.map(|value| Atomic::Integer(value.month().into())))
}

fn day(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    give(out, calendar(call, 0)?.map(|value| Atomic::Integer(value.day().into())))
}

fn hours(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    give(out, calendar(call, 0)?.map(|value| Atomic::Integer(value.hour().into())))
}

fn minutes(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    give(out, calendar(call, 0)?.map(|value| Atomic::Integer(value.minute().into())))
}

fn seconds(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    give(out, calendar(call, 0)?.map(Calendar::seconds).map(Atomic::Decimal))
}

fn timezone(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    give(out, calendar(call, 0)?.and_then(Calendar::timezone).map(Atomic::Duration))
}

fn adjust(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let zone = if call.arity() == 1 { Some(utc()) } else { duration(call, 1) };
    give(out, calendar(call, 0)?.map(|value| value.adjust_timezone(zone)).transpose()?.map(Atomic::Calendar))
}

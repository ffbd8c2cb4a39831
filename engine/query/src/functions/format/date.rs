//! `fn:format-date`, `fn:format-time` and `fn:format-dateTime`. Weeks are those of ISO 8601 in either calendar.

use xweir_xml::chars;

use super::marker::Marker;
use super::{LANGUAGE, zone};
use crate::atomic::{AtomicType, Calendar};
use crate::functions::Call;
use crate::functions::call::{Bounded, give};
use crate::functions::dates::{MONTHS, WEEKDAYS, calendar};
use crate::value::ColumnBuilder;
use crate::{Error, Result};

/// The calendars that the specification names, besides `AD` and `ISO`.
const OTHER_CALENDARS: &str = "AH AME AM AP AS BE CB CE CL CS EE FE JE KE KY ME MS NS OS RS SE SH SS TE VE VS";

struct Shown {
    value: Calendar,
    is_iso: bool,
    zone_name: Option<String>,
}

pub fn format(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let Some(value) = calendar(call, 0)? else { return Ok(()) };
    let (value, zone_name) = zone::at_place(value, chars::trim(&call.text(4))).unwrap_or((value, None));
    let (language, designator) = (call.text(2), call.item(3).map_or("AD".into(), |name| name.text()));
    let language = chars::trim(&language).split('-').next().unwrap_or("");
    let designator = supported_calendar(chars::trim(&designator))?;
    let formatted = call.compose(|text| {
        // The specification asks that the output own up to a fallback.
        if !language.is_empty() && !language.eq_ignore_ascii_case(LANGUAGE) {
            text.add(&format!("[Language: {LANGUAGE}]"))?;
        }
        text.add(if designator.is_none() { "[Calendar: AD]" } else { "" })?;
        Shown { value, is_iso: designator == Some("ISO"), zone_name }.write(&call.text(1), text)
    });
    give(out, formatted?)
}

/// `None` for a proper name of some other calendar.
fn supported_calendar(name: &str) -> Result<Option<&str>> {
    let (has_namespace, local) = match name.strip_prefix("Q{").and_then(|rest| rest.split_once('}')) {
        Some((uri, local)) => (!uri.is_empty(), local),
        None => name
            .split_once(':')
            .filter(|(prefix, _)| chars::is_ncname(prefix))
            .map_or((false, name), |(_, local)| (true, local)),
    };
    match local {
        _ if has_namespace && chars::is_ncname(local) => Ok(None),
        "AD" | "ISO" => Ok(Some(local)),
        _ if OTHER_CALENDARS.split(' ').any(|other| other == local) => Ok(None),
        _ => Err(Error::new("FOFD1340", format!("{name:?} is not the name of a calendar, such as \"ISO\""))),
    }
}

impl Shown {
    fn write(&self, picture: &str, out: &mut Bounded) -> Result<()> {
        let unpaired = || Error::new("FOFD1340", format!("a bracket in {picture:?} is neither paired nor doubled"));
        let mut rest = picture;
        while let Some(at) = rest.find(['[', ']']) {
            out.add(&rest[..at])?;
            let (bracket, after) = rest[at..].split_at(1);
            rest = match after.strip_prefix(bracket) {
                Some(after) => out.add(bracket).map(|()| after)?,
                None => {
                    let (inside, after) = after.split_once(']').filter(|_| bracket == "[").ok_or_else(unpaired)?;
                    self.component(&Marker::parse(&inside.replace(chars::is_space, ""))?, out)?;
                    after
                }
            };
        }
        out.add(rest)
    }

    fn component(&self, marker: &Marker, out: &mut Bounded) -> Result<()> {
        let (value, component) = (self.value, marker.component);
        let lacking = match value.type_of() {
            AtomicType::Date => "HhPmsf",
            AtomicType::Time => "YMDdFWwE",
            _ => "",
        };
        if lacking.contains(component) {
            return Err(Error::new("FOFD1350", format!("an {} has no component [{component}]", value.type_of())));
        }
        let number = match component {
            'Y' => return marker.write_year(value.year().unsigned_abs().into(), out),
            'M' if marker.name_case().is_some() => {
                return marker.write_name(MONTHS[usize::from(value.month() - 1)], out);
            }
            'F' if marker.numbering()?.is_none() => {
                return marker.write_name(WEEKDAYS[usize::from(value.weekday() - 1)], out);
            }
            'P' => return marker.write_name(if value.hour() < 12 { "am" } else { "pm" }, out),
            'C' => return marker.write_name(if self.is_iso { "ISO" } else { "AD" }, out),
            'E' if self.is_iso => return marker.write_name(if value.year() < 0 { "-" } else { "" }, out),
            'E' => return marker.write_name(if value.year() <= 0 { "BC" } else { "AD" }, out),
            'Z' | 'z' => return zone::write(marker, value.timezone_minutes(), self.zone_name.as_deref(), out),
            'f' => return marker.write_fraction(value.nanosecond(), out),
            'd' => return marker.write_number(value.day_of_year().into(), 1, out),
            'm' => return marker.write_number(value.minute().into(), 2, out),
            's' => return marker.write_number(value.second().into(), 2, out),
            'M' => value.month(),
            'D' => value.day(),
            'F' => value.weekday(),
            'W' => value.week_of_year(),
            'w' => value.week_of_month(),
            'H' => value.hour(),
            _ => (value.hour() + 11) % 12 + 1,
        };
        marker.write_number(number.into(), 1, out)
    }
}

//! Writing numbers, dates and times by a picture. Words and names are English.

mod date;
mod digit_pattern;
mod integer;
mod marker;
mod number;
mod symbols;
mod words;
mod zone;

pub(crate) use symbols::DecimalFormat;

use super::call::give;
use super::{Entry, function};
use crate::atomic::{Atomic, AtomicType};

const LANGUAGE: &str = "en";

pub const FUNCTIONS: &[Entry] = &[
    function("fn:default-language() as xs:language", |_, out| {
        give(out, Atomic::DerivedString(AtomicType::Language, LANGUAGE.into()))
    }),
    function("fn:format-integer(xs:integer?, xs:string; xs:string?) as xs:string", |call, out| {
        let (value, picture) = (call.integer(0), call.text(1));
        give(out, call.compose(|text| value.map_or(Ok(()), |value| integer::format(value, &picture, text)))?)
    }),
    function("fn:format-number(xs:numeric?, xs:string; xs:string?) as xs:string", |call, out| {
        let format = DecimalFormat::of(call)?;
        let number = call.atomic(0).map_or(Atomic::Double(f64::NAN), |number| number.into_owned());
        give(out, call.compose(|text| number::format(&number, &call.text(1), &format, text))?)
    }),
    function("fn:format-date(xs:date?, xs:string; xs:string?, xs:string?, xs:string?) as xs:string?", date::format)
        .with_joint_options(),
    function("fn:format-time(xs:time?, xs:string; xs:string?, xs:string?, xs:string?) as xs:string?", date::format)
        .with_joint_options(),
    function(
        "fn:format-dateTime(xs:dateTime?, xs:string; xs:string?, xs:string?, xs:string?) as xs:string?",
        date::format,
    )
    .with_joint_options(),
];

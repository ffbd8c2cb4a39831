//! Functions on numbers. A result has its argument's type, with the subtypes of `xs:integer` as that.

use rust_decimal::{Decimal, RoundingStrategy};
use xweir_xml::chars;

use super::call::give;
use super::digits::{Digits, Tie, round_half_up};
use super::{Call, Entry, FromContext, function};
use crate::atomic::{Atomic, AtomicType};
use crate::value::{Atom, ColumnBuilder, ItemRef};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:number(xs:anyAtomicType?) as xs:double", |call, out| {
        let number = call.item(0).and_then(|item| item.untyped_number().or_else(|| to_double(item)));
        give(out, Atomic::Double(number.unwrap_or(f64::NAN)))
    })
    .defaults_to(FromContext::Item)
    .of_double(|number| number),
    function("fn:abs(xs:numeric?) as xs:numeric?", |call, out| match call.atomic(0) {
        Some(number) if number.as_i64().is_some_and(i64::is_negative) => give(out, number.negate()?),
        number => give(out, number.map(|number| apply(&number, |value| value.abs(), f64::abs))),
    })
    .of_double(f64::abs),
    function("fn:ceiling(xs:numeric?) as xs:numeric?", |call, out| {
        give(out, call.atomic(0).map(|number| apply(&number, |value| value.ceil(), f64::ceil)))
    })
    .of_double(f64::ceil),
    function("fn:floor(xs:numeric?) as xs:numeric?", |call, out| {
        give(out, call.atomic(0).map(|number| apply(&number, |value| value.floor(), f64::floor)))
    })
    .of_double(f64::floor),
    function("fn:round(xs:numeric?; xs:integer) as xs:numeric?", |call, out| round(call, Tie::Up, out)),
    function("fn:round-half-to-even(xs:numeric?; xs:integer) as xs:numeric?", |call, out| round(call, Tie::Even, out)),
];

fn to_double(item: ItemRef) -> Option<f64> {
    match item.atom() {
        _ if matches!(item, ItemRef::Atomic(Atomic::AnyUri(_))) => None,
        Atom::Untyped(text) | Atom::String(text) => chars::parse_double(&text),
        Atom::Other(value) => value.cast(AtomicType::Double).ok()?.as_f64(),
    }
}

/// Leaves an integer as it is.
fn apply(number: &Atomic, on_decimal: impl Fn(Decimal) -> Decimal, on_double: fn(f64) -> f64) -> Atomic {
    match *number {
        Atomic::Decimal(value) => Atomic::Decimal(on_decimal(value).normalize()),
        Atomic::Float(value) => Atomic::Float(on_double(value.into()) as f32),
        Atomic::Double(value) => Atomic::Double(on_double(value)),
        Atomic::DerivedInteger(_, value) => Atomic::Integer(value),
        _ => number.clone(),
    }
}

fn round(call: &Call, tie: Tie, out: &mut ColumnBuilder) -> Result<()> {
    let Some(number) = call.atomic(0) else { return Ok(()) };
    let places = call.integer(1).unwrap_or(0);
    let floating = number.as_f64().filter(|_| number.as_decimal().is_none());
    let needs_digits = floating.map_or(places < 0, |value| places != 0 && value.is_finite());
    if !needs_digits {
        let on_decimal = |value: Decimal| {
            let strategy = match tie {
                Tie::Even => RoundingStrategy::MidpointNearestEven,
                Tie::Up if value.is_sign_negative() => RoundingStrategy::MidpointTowardZero,
                Tie::Up => RoundingStrategy::MidpointAwayFromZero,
            };
            value.round_dp_with_strategy(places.min(Decimal::MAX_SCALE.into()) as u32, strategy)
        };
        return give(
            out,
            apply(&number, on_decimal, if tie == Tie::Up { round_half_up } else { f64::round_ties_even }),
        );
    }
    let digits = match (Digits::of(&number), floating) {
        // 35.425e0 prints as a tie, but lies just below one.
        (printed, Some(value)) if printed.is_halfway(places) => Digits::exact(value),
        (printed, _) => printed,
    };
    let rounded = Atomic::parse(&digits.rounded(places, tie).to_string(), number.type_of().primitive());
    let typed = if number.as_i64().is_some() { rounded.and_then(|it| it.cast(AtomicType::Integer)) } else { rounded };
    give(out, typed.map_err(|_| Error::new("FOAR0002", format!("rounding {number} overflows")))?)
}

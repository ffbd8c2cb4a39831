//! Sums, averages and extremes. An untyped value counts as a double.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::call::give;
use super::{Call, Entry, function};
use crate::atomic::{self, Arithmetic, Atomic, AtomicType};
use crate::value::{Atom, ItemRef};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:sum(xs:anyAtomicType*; xs:anyAtomicType?) as xs:anyAtomicType?", |call, out| match total(call)? {
        None if call.arity() == 2 => give(out, call.atomic(1).map(Cow::into_owned)),
        total => give(out, total.unwrap_or(Atomic::Integer(0))),
    }),
    function("fn:avg(xs:anyAtomicType*) as xs:anyAtomicType?", |call, out| {
        let count = Atomic::Integer(call.items(0).len() as i64);
        give(out, total(call)?.map(|total| Arithmetic::Divide.apply(&total, &count)).transpose()?)
    }),
    function("fn:min(xs:anyAtomicType*; xs:string) as xs:anyAtomicType?", |call, out| {
        give(out, extreme(call, Ordering::Less)?)
    })
    .with_collation(),
    function("fn:max(xs:anyAtomicType*; xs:string) as xs:anyAtomicType?", |call, out| {
        give(out, extreme(call, Ordering::Greater)?)
    })
    .with_collation(),
];

#[inline]
fn operand(item: ItemRef<'_>) -> Result<Cow<'_, Atomic>> {
    match item.atom() {
        Atom::Untyped(text) => Atomic::parse(&text, AtomicType::Double).map(Cow::Owned),
        _ => Ok(item.atomize()),
    }
}

fn total(call: &Call) -> Result<Option<Atomic>> {
    let mut values = call.items(0).map(operand);
    let Some(mut total) = values.next().transpose()?.map(Cow::into_owned) else { return Ok(None) };
    let is_numeric = total.is_numeric();
    if !is_numeric && !matches!(total.type_of(), AtomicType::YearMonthDuration | AtomicType::DayTimeDuration) {
        return Err(Error::new("FORG0006", format!("cannot add up values of type {}", total.type_of())));
    }
    for value in values {
        let value = value?;
        let is_alike = if is_numeric { value.is_numeric() } else { value.type_of() == total.type_of() };
        if !is_alike {
            return Err(Error::new("FORG0006", format!("cannot add {} to {}", value.type_of(), total.type_of())));
        }
        total = Arithmetic::Add.apply(&total, &value)?;
    }
    Ok(Some(total))
}

fn extreme(call: &Call, wanted: Ordering) -> Result<Option<Atomic>> {
    let mut values = call.items(0).map(operand).peekable();
    let Some(mut best) = values.peek().cloned().transpose()? else { return Ok(None) };
    let mut common = best.type_of().primitive();
    // The first value meets itself, which shows whether its type has an order.
    for value in values {
        let value = value?;
        let order = atomic::order(&value, &best).map_err(|error| Error::new("FORG0006", error.message()))?;
        common = match (common, value.type_of().primitive()) {
            (AtomicType::Decimal | AtomicType::AnyUri, wider) | (_, wider @ AtomicType::Double) => wider,
            _ => common,
        };
        if order == Some(wanted) || value.is_nan() {
            best = value;
        }
    }
    if best.type_of().derives_from(common) { Ok(Some(best.into_owned())) } else { best.cast(common).map(Some) }
}

//! Sums, averages and extremes. An untyped value counts as a double.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::call::give;
use super::{Call, Collation, Entry, function};
use crate::atomic::{self, Arithmetic, Atomic, AtomicType};
use crate::relational::Function;
use crate::value::ItemRef;
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:sum(xs:anyAtomicType*; xs:anyAtomicType?) as xs:anyAtomicType?", |call, out| match call.item(0) {
        None if call.arity() == 2 => give(out, call.atomic(1).map(Cow::into_owned)),
        _ => give(out, fold(call, Function::Sum)?),
    }),
    function("fn:avg(xs:anyAtomicType*) as xs:anyAtomicType?", |call, out| give(out, fold(call, Function::Avg)?)),
    function("fn:min(xs:anyAtomicType*; xs:string) as xs:anyAtomicType?", |call, out| {
        give(out, extreme(call, Function::Min)?)
    })
    .with_collation(),
    function("fn:max(xs:anyAtomicType*; xs:string) as xs:anyAtomicType?", |call, out| {
        give(out, extreme(call, Function::Max)?)
    })
    .with_collation(),
];

fn fold(call: &Call, function: Function) -> Result<Option<Atomic>> {
    let mut fold = Fold::new(function);
    call.items(0).try_for_each(|item| fold.add(item))?;
    fold.finish()
}

fn extreme(call: &Call, function: Function) -> Result<Option<Atomic>> {
    let integer =
        |item: ItemRef| if let ItemRef::Atomic(&Atomic::Integer(number)) = item { Some(number) } else { None };
    let better = if function == Function::Min { i64::min } else { i64::max };
    if let Some(first) = call.item(0).and_then(integer)
        && let Some(best) = call.items(0).try_fold(first, |best, item| Some(better(best, integer(item)?)))
    {
        return Ok(Some(Atomic::Integer(best)));
    }
    // Folding by code point first checks the types, and finds the one that the result is promoted to.
    let (collation, plain) = (call.collation(1)?, fold(call, function)?);
    let is_collated = |value: &&Atomic| collation != Collation::Codepoint && value.as_str().is_some();
    let Some(kind) = plain.as_ref().filter(is_collated).map(|value| value.type_of().primitive()) else {
        return Ok(plain);
    };
    let wanted = if function == Function::Min { Ordering::Less } else { Ordering::Greater };
    let better =
        |best, next| if collation.compare(&ItemRef::text(next), &ItemRef::text(best)) == wanted { next } else { best };
    let best = call.items(0).reduce(better).map(ItemRef::atomize);
    best.map(|best| if best.type_of().derives_from(kind) { Ok(best.into_owned()) } else { best.cast(kind) }).transpose()
}

/// `count`, `sum`, `avg`, `min` or `max` of the items so far.
#[derive(Clone)]
pub(crate) struct Fold {
    function: Function,
    count: i64,
    value: Option<Atomic>,
    /// The type that an extreme is promoted to.
    common: AtomicType,
}

impl Fold {
    pub fn new(function: Function) -> Fold {
        Fold { function, count: 0, value: None, common: AtomicType::Decimal }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    #[inline]
    pub fn add(&mut self, item: ItemRef) -> Result<()> {
        self.add_partial(item, 1)
    }

    /// `item` is the sum or the extreme of so many items.
    #[inline]
    pub fn add_partial(&mut self, item: ItemRef, count: i64) -> Result<()> {
        self.count += count;
        if count == 0 || self.function == Function::Count {
            return Ok(());
        }
        if let Some(Atomic::Double(known)) = &mut self.value
            && let Some(number) = item.double()
        {
            *known = match self.function {
                Function::Min if number < *known || number.is_nan() => number,
                Function::Max if number > *known || number.is_nan() => number,
                Function::Min | Function::Max => *known,
                _ => *known + number,
            };
            return Ok(());
        }
        self.add_of_any_type(item)
    }

    fn add_of_any_type(&mut self, item: ItemRef) -> Result<()> {
        let value = match item.operand() {
            no_number if matches!(*no_number, Atomic::Untyped(_)) => {
                Cow::Owned(no_number.cast(AtomicType::Double).map_err(|error| item.placed_in_document(error))?)
            }
            value => value,
        };
        match self.function {
            Function::Min => self.keep_if(Ordering::Less, value),
            Function::Max => self.keep_if(Ordering::Greater, value),
            _ => self.add_up(value),
        }
    }

    #[inline]
    fn add_up(&mut self, value: Cow<Atomic>) -> Result<()> {
        let refuse = |cause: String| Err(Error::new("FORG0006", cause));
        let is_duration = || matches!(value.type_of(), AtomicType::YearMonthDuration | AtomicType::DayTimeDuration);
        self.value = Some(match &self.value {
            None if value.is_numeric() || is_duration() => value.into_owned(),
            None => return refuse(format!("cannot add up values of type {}", value.type_of())),
            Some(total) if (total.is_numeric() && value.is_numeric()) || total.type_of() == value.type_of() => {
                Arithmetic::Add.apply(total, &value)?
            }
            Some(total) => return refuse(format!("cannot add {} to {}", value.type_of(), total.type_of())),
        });
        Ok(())
    }

    fn keep_if(&mut self, wanted: Ordering, value: Cow<Atomic>) -> Result<()> {
        // The first value meets itself, which shows whether its type has an order.
        let order = atomic::order(&value, self.value.as_ref().unwrap_or(&value))
            .map_err(|error| Error::new("FORG0006", error.message()))?;
        self.common = match (self.common, value.type_of().primitive()) {
            (AtomicType::Decimal | AtomicType::AnyUri, wider) | (_, wider @ AtomicType::Double) => wider,
            (common, _) => common,
        };
        if self.value.is_none() || order == Some(wanted) || value.is_nan() {
            self.value = Some(value.into_owned());
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Option<Atomic>> {
        match (self.function, self.value) {
            (Function::Count, _) => Ok(Some(Atomic::Integer(self.count))),
            (Function::Sum, total) => Ok(total.or(Some(Atomic::Integer(0)))),
            (Function::Avg, Some(total)) => Arithmetic::Divide.apply(&total, &Atomic::Integer(self.count)).map(Some),
            (_, Some(best)) if !best.type_of().derives_from(self.common) => best.cast(self.common).map(Some),
            (_, best) => Ok(best),
        }
    }
}

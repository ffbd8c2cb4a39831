//! `fn:sort` and `array:sort`.

use std::cmp::Ordering;

use super::call::{give_all, give_array};
use super::{Call, Entry, function};
use crate::Result;
use crate::atomic::{self, Atomic, AtomicType};
use crate::memory::Charge;
use crate::value::{Array, Atom, Sequence};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:sort(item()*; xs:string?) as item()*", |call, out| {
        sorted(call, call.items(0).map(Sequence::from))?.iter().try_for_each(|item| give_all(out, item))
    })
    .picking_from_first(),
    function("xweir:sort(item()*, xs:string?, function(item()) as xs:anyAtomicType*) as item()*", |call, out| {
        sorted(call, call.items(0).map(Sequence::from))?.iter().try_for_each(|item| give_all(out, item))
    })
    .calling(),
    function("array:sort(array(*); xs:string?, function(item()*) as xs:anyAtomicType*) as array(*)", |call, out| {
        give_array(out, Array::of(sorted(call, call.array(0)?.members().cloned())?)?)
    })
    .calling(),
];

fn order(a: &Atomic, b: &Atomic) -> Ordering {
    b.is_nan().cmp(&a.is_nan()).then_with(|| atomic::order(a, b).ok().flatten().unwrap_or(Ordering::Equal))
}

fn sorted(call: &Call, members: impl ExactSizeIterator<Item = Sequence>) -> Result<Vec<Sequence>> {
    let _held = Charge::of(members.len() * 3 * size_of::<Sequence>())?;
    let (collation, mut keyed) = (call.collation(1)?, Vec::<(Vec<Atomic>, Sequence)>::new());
    let mut add = |[member]: [Sequence; 1], key: Sequence| {
        let value = |atom| match atom {
            Atom::Untyped(text) | Atom::String(text) => Atomic::String(collation.key(text).into()),
            Atom::Other(value) => value.clone(),
        };
        keyed.push((key.to_column(1).atomizable()?.row(0).map(|item| value(item.atom())).collect(), member));
        Ok(())
    };
    match call.function(2) {
        Ok(key) => call.apply_to_all(key, members.map(|member| [member]), add)?,
        Err(_) => members.into_iter().try_for_each(|member| add([member.clone()], member))?,
    }
    for place in 0..keyed.iter().map(|(key, _)| key.len()).max().unwrap_or(0) {
        // Numbers of mixed types have no one order unless all are promoted alike.
        let has = |of| keyed.iter().filter_map(|(key, _)| key.get(place)).any(|value| value.type_of() == of);
        if let Some(widest) = [AtomicType::Double, AtomicType::Float].into_iter().find(|&of| has(of)) {
            let mut numbers =
                keyed.iter_mut().filter_map(|(key, _)| key.get_mut(place)).filter(|value| value.is_numeric());
            numbers.try_for_each(|number| number.cast(widest).map(|widened| *number = widened))?;
        }
    }
    // Values that cannot be compared are kept apart by their types, so that the order is total until the check below.
    let family = |value: &Atomic| value.type_of().comparison_type().local_name();
    let by_value = |(a, b): (&Atomic, &Atomic)| family(a).cmp(family(b)).then_with(|| order(a, b));
    keyed
        .sort_by(|(a, _), (b, _)| a.iter().zip(b).map(by_value).find(|it| it.is_ne()).unwrap_or(a.len().cmp(&b.len())));
    for [(a, _), (b, _)] in keyed.array_windows() {
        let deciding = a.iter().zip(b).find(|(a, b)| a.key() != b.key());
        deciding.map(|(a, b)| atomic::order(a, b)).transpose()?;
    }
    Ok(keyed.into_iter().map(|(_, member)| member).collect())
}

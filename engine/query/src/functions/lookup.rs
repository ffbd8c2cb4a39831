//! The operator `?`.

use super::call::give_all;
use super::{Entry, batch_function, function};
use crate::atomic::{Atomic, AtomicType};
use crate::value::{Callable, Column, ItemRef, Sequence};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    batch_function("xweir:lookup(item()*, xs:anyAtomicType*) as item()*", |batch| {
        if batch.args.iter().all(Column::has_one_each) {
            return batch.pick(|call| match call.item(0).zip(call.atomic(1)) {
                Some((item, key)) => look_up(container(item)?, &key),
                None => Ok(None),
            });
        }
        batch.build(|call, out| {
            for item in call.items(0) {
                let within = container(item)?;
                for key in call.items(1) {
                    look_up(within, &key.atomize())?.map_or(Ok(()), |value| give_all(out, value))?;
                }
            }
            Ok(())
        })
    }),
    function("xweir:lookup-all(item()*) as item()*", |call, out| {
        call.items(0).try_for_each(|item| match container(item)? {
            Callable::Map(map) => map.entries().try_for_each(|(_, value)| give_all(out, value)),
            Callable::Array(array) => array.members().try_for_each(|member| give_all(out, member)),
            _ => Ok(()),
        })
    }),
];

fn container(item: ItemRef<'_>) -> Result<&Callable> {
    let found = item.function().map(|it| &it.callable).filter(|it| matches!(it, Callable::Map(_) | Callable::Array(_)));
    found.ok_or_else(|| {
        Error::new("XPTY0004", format!("`?` looks into maps and arrays, and is given {}", item.describe()))
    })
}

fn look_up<'a>(within: &'a Callable, key: &Atomic) -> Result<Option<&'a Sequence>> {
    match (within, key) {
        (Callable::Map(map), _) => Ok(map.get(key)),
        (_, Atomic::Untyped(_)) => look_up(within, &key.cast(AtomicType::Integer)?),
        (Callable::Array(array), _) if let Some(position) = key.as_i64() => array.get(position).map(Some),
        _ => {
            Err(Error::new("XPTY0004", format!("a position in an array must be xs:integer, but is {}", key.type_of())))
        }
    }
}

//! The operator `?`.

use super::call::give_all;
use super::{Entry, function};
use crate::atomic::{Atomic, AtomicType};
use crate::value::{Callable, ColumnBuilder, ItemRef};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("xweir:lookup(item()*, xs:anyAtomicType*) as item()*", |call, out| {
        call.items(0).try_for_each(|item| {
            let within = container(item)?;
            call.items(1).try_for_each(|key| look_up(within, &key.atomize(), out))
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

fn look_up(within: &Callable, key: &Atomic, out: &mut ColumnBuilder) -> Result<()> {
    match (within, key) {
        (Callable::Map(map), _) => map.get(key).map_or(Ok(()), |value| give_all(out, value)),
        (_, Atomic::Untyped(_)) => look_up(within, &key.cast(AtomicType::Integer)?, out),
        (Callable::Array(array), _) if let Some(position) = key.as_i64() => give_all(out, array.get(position)?),
        _ => {
            Err(Error::new("XPTY0004", format!("a position in an array must be xs:integer, but is {}", key.type_of())))
        }
    }
}

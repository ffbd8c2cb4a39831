//! `order by`.

use std::cmp::Ordering;

use super::flwor::Table;
use crate::Result;
use crate::atomic::{self, Atomic, AtomicType};
use crate::plan::SortKey;
use crate::value::{Atom, Column};

/// Sorts the tuples of each owner. The sort is stable.
pub(super) fn sort(table: &mut Table, keys: &[SortKey]) -> Result<()> {
    let columns = table.args.iter().map(key_values).collect::<Result<Vec<_>>>()?;
    let mut order: Vec<u32> = (0..table.owners.len() as u32).collect();
    for rows in order.chunk_by_mut(|&a, &b| table.owners[a as usize] == table.owners[b as usize]) {
        columns.iter().try_for_each(|values| check_comparable(values, rows))?;
        rows.sort_by(|&a, &b| {
            let mut orders =
                keys.iter().zip(&columns).map(|(key, values)| compare(*key, &values[a as usize], &values[b as usize]));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        });
    }
    table.carried.iter_mut().for_each(|(_, column)| *column = column.gather(&order));
    Ok(())
}

enum Value<'a> {
    Empty,
    NaN,
    Text(std::borrow::Cow<'a, str>),
    Other(Atomic),
}

fn key_values(column: &Column) -> Result<Vec<Value<'_>>> {
    // Numbers of mixed types have no one order unless all are promoted alike.
    let has = |of| (0..column.rows()).filter_map(|row| column.first(row)?.atomic()).any(|value| value.type_of() == of);
    let widest = [AtomicType::Double, AtomicType::Float].into_iter().find(|&of| has(of));
    let value = |row| {
        Ok(match (column.optional(row, "a sort key")?.map(|item| item.atom()), widest) {
            (None, _) => Value::Empty,
            (Some(Atom::Untyped(text) | Atom::String(text)), _) => Value::Text(text),
            (Some(Atom::Other(value)), _) if value.is_nan() => Value::NaN,
            (Some(Atom::Other(value)), Some(widest)) if value.is_numeric() => Value::Other(value.cast(widest)?),
            (Some(Atom::Other(value)), _) => Value::Other(value.clone()),
        })
    };
    (0..column.rows()).map(value).collect()
}

fn check_comparable(values: &[Value], rows: &[u32]) -> Result<()> {
    let mut present = rows.iter().map(|&row| &values[row as usize]).filter(|value| !matches!(value, Value::Empty));
    let Some(first) = present.next() else { return Ok(()) };
    let to_atomic = |value: &Value| match value {
        Value::Text(text) => Atomic::String(text.as_ref().into()),
        Value::Other(value) => value.clone(),
        Value::Empty | Value::NaN => Atomic::Double(f64::NAN),
    };
    let sample = to_atomic(first);
    present.try_for_each(|value| match (first, value) {
        (Value::Text(_), Value::Text(_)) => Ok(()),
        _ => atomic::order(&sample, &to_atomic(value)).map(drop),
    })
}

fn compare(key: SortKey, a: &Value, b: &Value) -> Ordering {
    let rank = |value: &Value| match value {
        Value::Empty => 0,
        Value::NaN => 1,
        _ => 2,
    };
    let order = match (a, b) {
        (Value::Text(a), Value::Text(b)) => a.cmp(b),
        (Value::Other(a), Value::Other(b)) => atomic::order(a, b).ok().flatten().unwrap_or(Ordering::Equal),
        _ if key.empty_greatest => rank(b).cmp(&rank(a)),
        _ => rank(a).cmp(&rank(b)),
    };
    if key.descending { order.reverse() } else { order }
}

//! `order by`.

use std::cmp::Ordering;

use super::blocking::Table;
use super::frame::compose;
use crate::atomic::{self, Atomic, AtomicType};
use crate::memory::Charge;
use crate::plan::SortKey;
use crate::value::{Atom, Column};
use crate::{Result, parallel};

/// Sorts the tuples of each owner, and keeps the `top` of each. The sort is stable.
pub(super) fn sort(table: &mut Table, keys: &[SortKey], top: Option<u32>) -> Result<()> {
    let _values = Charge::of(table.owners.len() * (keys.len() + 1) * size_of::<Value>())?;
    let values = table.args.iter().map(|arg| arg.clone().atomizable()).collect::<Result<Vec<_>>>()?;
    let columns = values.iter().map(key_values).collect::<Result<Vec<_>>>()?;
    let by_keys = |&(a_prefix, a): &Row, &(b_prefix, b): &Row| {
        let mut orders =
            keys.iter().zip(&columns).map(|(key, values)| compare(*key, &values[a as usize], &values[b as usize]));
        a_prefix.cmp(&b_prefix).then_with(|| orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal))
    };
    let mut rows: Vec<Row> = columns[0].iter().map(|value| prefix(keys[0], value)).zip(0..).collect();
    let mut order = Vec::with_capacity(rows.len());
    for mut rows in rows.chunk_by_mut(|a, b| table.owners[a.1 as usize] == table.owners[b.1 as usize]) {
        columns.iter().try_for_each(|values| check_comparable(values, rows))?;
        if let Some(top) = top.filter(|&top| (top as usize) < rows.len()) {
            rows = rows.select_nth_unstable_by(top as usize, |a, b| by_keys(a, b).then(a.1.cmp(&b.1))).0;
            rows.sort_unstable_by_key(|row| row.1);
        }
        parallel::sort(rows, by_keys);
        order.extend(rows.iter().map(|row| row.1));
    }
    drop(columns);
    table.owners = compose(&table.owners, &order);
    let carried = table.carried.iter_mut().map(|(_, column)| column);
    carried.chain(table.args.iter_mut().filter(|_| top.is_some())).for_each(|column| *column = column.gather(&order));
    Ok(())
}

/// The [`prefix`] of the first key, and the row's number.
type Row = (u64, u32);

/// A number that sorts as the value does, except that different values may share one.
fn prefix(key: SortKey, value: &Value) -> u64 {
    let special = |rank: u64| if key.empty_greatest { u64::MAX - rank } else { rank };
    let ordinary = |prefix: u64| prefix.clamp(2, u64::MAX - 2);
    let prefix = match value {
        Value::Empty => special(0),
        Value::NaN => special(1),
        Value::Text(text) => ordinary(xweir_xml::chars::first_bytes(text.as_bytes())),
        // Adding zero turns -0 into 0.
        Value::Other(value) => ordinary(value.as_f64().map_or(0, |number| match (number + 0.0).to_bits() {
            negative if number < 0.0 => !negative,
            positive => positive | 1 << 63,
        })),
    };
    if key.descending { !prefix } else { prefix }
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

fn check_comparable(values: &[Value], rows: &[Row]) -> Result<()> {
    let mut present = rows.iter().map(|row| &values[row.1 as usize]).filter(|value| !matches!(value, Value::Empty));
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

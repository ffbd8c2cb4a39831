//! Functions that cut, order and count sequences. Those that keep one range of their input copy none of it.

use super::call::{give, window};
use super::{Batch, Call, Entry, FromContext, batch_function, function};
use crate::value::{Column, ColumnBuilder, Occurrence};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    batch_function("fn:data(item()*) as xs:anyAtomicType*", |batch| {
        let items = batch.args[0].clone().atomizable()?;
        ColumnBuilder::build(batch.calls().count(), |row, out| {
            items.row(row).try_for_each(|item| give(out, item.atomize().into_owned()))
        })
    })
    .defaults_to(FromContext::Item),
    batch_function("fn:head(item()*) as item()?", |batch| batch.narrow(|_| Ok(0..1))).picking_from_first(),
    batch_function("fn:tail(item()*) as item()*", |batch| batch.narrow(|_| Ok(1..usize::MAX))).picking_from_first(),
    batch_function("fn:subsequence(item()*, xs:double; xs:double) as item()*", |batch| {
        batch.narrow(|call| Ok(window(call)))
    })
    .picking_from_first(),
    batch_function("fn:remove(item()*, xs:integer) as item()*", remove).picking_from_first(),
    function("fn:insert-before(item()*, xs:integer, item()*) as item()*", |call, out| {
        let at = offset(call).unwrap_or(0);
        out.check_room(call.items(0).len() + call.items(2).len())?;
        out.extend(call.items(0).take(at).chain(call.items(2)).chain(call.items(0).skip(at)));
        Ok(())
    }),
    function("fn:reverse(item()*) as item()*", |call, out| {
        out.extend(call.items(0).rev());
        Ok(())
    })
    .picking_from_first(),
    batch_function("fn:unordered(item()*) as item()*", |batch| Ok(batch.args[0].clone())).picking_from_first(),
    batch_function("fn:zero-or-one(item()*) as item()?", |batch| {
        counted(batch, Occurrence::Optional, "FORG0003", "at most one item")
    })
    .picking_from_first(),
    batch_function("fn:one-or-more(item()*) as item()+", |batch| {
        counted(batch, Occurrence::AtLeastOne, "FORG0004", "at least one item")
    })
    .picking_from_first(),
    batch_function("fn:exactly-one(item()*) as item()", |batch| {
        counted(batch, Occurrence::One, "FORG0005", "exactly one item")
    })
    .picking_from_first(),
];

/// The second argument as an offset from 0, unless it lies before the first item.
fn offset(call: &Call) -> Option<usize> {
    usize::try_from(call.integer(1)?).ok()?.checked_sub(1)
}

fn remove(batch: &Batch) -> Result<Column> {
    let leaves_gap = |call: Call| offset(&call).is_some_and(|at| at > 0 && at + 1 < call.items(0).len());
    if !batch.calls().any(leaves_gap) {
        return batch.narrow(|call| {
            Ok(match offset(call) {
                Some(0) => 1..usize::MAX,
                at => 0..at.unwrap_or(usize::MAX),
            })
        });
    }
    batch.build(|call, out| {
        let removed = offset(call);
        out.extend(call.items(0).enumerate().filter(|&(at, _)| Some(at) != removed).map(|(_, item)| item));
        Ok(())
    })
}

fn counted(batch: &Batch, expected: Occurrence, code: &str, wording: &str) -> Result<Column> {
    match batch.calls().map(|call| call.items(0).len() as u32).find(|&count| !expected.allows(count)) {
        Some(count) => Err(Error::new(code, format!("expected {wording}, but found {count}"))),
        None => Ok(batch.args[0].clone()),
    }
}

//! Compares each key with each probe, where so few tuples share an input that a table would cost more.

use std::borrow::Cow;
use std::ops::Range;

use super::matches::Found;
use crate::Result;
use crate::atomic::Comparison;
use crate::plan::JoinTest;
use crate::value::{Atom, Column, ItemRef};

const MOST_TUPLES: usize = 8;

pub(super) fn is_cheaper(tests: &[JoinTest], tuples: usize) -> bool {
    tuples <= MOST_TUPLES && matches!(tests, [JoinTest { comparison: Comparison::Eq, is_negated: false, .. }])
}

#[inline]
fn text_of(item: ItemRef<'_>) -> Option<Cow<'_, str>> {
    match item.atom() {
        Atom::Untyped(text) | Atom::String(text) => Some(text),
        Atom::Other(_) => None,
    }
}

/// What is found for each of `rows`. `None` unless each probe is one text, and all keys are text too.
pub(super) fn compare(
    test: JoinTest,
    probes: &Option<Column>,
    rows: Range<usize>,
    keys: impl FnOnce() -> Result<Vec<Option<Column>>>,
) -> Result<Option<Vec<Found>>> {
    let probe = |row| probes.as_ref().filter(|probes| probes.run(row).count() == 1)?.first(row).and_then(text_of);
    let Some(probes) = rows.map(probe).collect::<Option<Vec<_>>>() else { return Ok(None) };
    let Some(keys) = keys()?.pop().flatten() else { return Ok(None) };
    let mut found = vec![Vec::new(); probes.len()];
    for (run, item) in keys.runs().zip(0..) {
        if test.takes_one && run.count() > 1 {
            return Ok(None);
        }
        for place in run.start..run.end {
            let Some(key) = text_of(keys.items().get(place)) else { return Ok(None) };
            for (probe, found) in probes.iter().zip(&mut found) {
                if *probe == key && found.last() != Some(&item) {
                    found.push(item);
                }
            }
        }
    }
    Ok(Some(found.into_iter().map(Found::Listed).collect()))
}

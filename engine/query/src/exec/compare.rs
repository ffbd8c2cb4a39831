//! General, value and node comparisons.

use super::Evaluator;
use super::join::Sides;
use crate::atomic::{Atomic, Comparison};
use crate::plan::{Expr, JoinTest};
use crate::value::{Atom, Column, ColumnBuilder, ItemRef, Run};
use crate::{Error, Result};

/// From this length on, a comparison looks values up in a sequence rather than passing over it.
const LONG: u32 = 32;

#[inline]
fn holds(comparison: Comparison, a: ItemRef, b: ItemRef) -> Result<bool> {
    if let (ItemRef::Atomic(Atomic::Integer(a)), ItemRef::Atomic(Atomic::Integer(b))) = (a, b) {
        return Ok(comparison.holds(Some(a.cmp(b))));
    }
    let numbers = match (a.atomic().and_then(Atomic::as_f64), b.atomic().and_then(Atomic::as_f64)) {
        (None, Some(b)) => a.untyped_number().zip(Some(b)),
        (Some(a), None) => Some(a).zip(b.untyped_number()),
        _ => None,
    };
    if let Some((a, b)) = numbers {
        return Ok(comparison.holds(a.partial_cmp(&b)));
    }
    match (a.atom(), b.atom()) {
        (Atom::Untyped(a) | Atom::String(a), Atom::Untyped(b) | Atom::String(b)) => {
            Ok(comparison.holds(Some(a.cmp(&b))))
        }
        (left, right) => {
            let outcome = comparison.general(&left.into_atomic(), &right.into_atomic());
            outcome.or_else(|error| {
                holds_for_database_date(comparison, a, b).ok_or_else(|| a.either_placed_in_document(b, error))
            })
        }
    }
}

/// `None` unless one side is a date, and the other a database's node with a value such as `infinity`.
#[cold]
fn holds_for_database_date(comparison: Comparison, a: ItemRef, b: ItemRef) -> Option<bool> {
    match (a.atomic(), b.atomic()) {
        (None, Some(date)) => comparison.values(&a.database_date(date.type_of().comparison_type())?, date).ok(),
        (Some(date), None) => comparison.values(date, &b.database_date(date.type_of().comparison_type())?).ok(),
        _ => None,
    }
}

impl Evaluator<'_> {
    pub(super) fn compare(
        &self,
        at: &Expr,
        comparison: Comparison,
        left: &Column,
        right: &Column,
    ) -> Result<Vec<bool>> {
        let longest = |column: &Column| column.runs().map(Run::count).max().unwrap_or(0);
        match (longest(left), longest(right)) {
            _ if comparison == Comparison::Ne => {}
            (short, long @ LONG..) if short <= long => return self.look_up(at, comparison.flipped(), right, left),
            (LONG.., _) => return self.look_up(at, comparison, left, right),
            _ => {}
        }
        (0..left.rows()).map(|row| self.any_pair(comparison, left.row(row), right, row)).collect()
    }

    #[inline]
    fn any_pair<'a>(
        &self,
        comparison: Comparison,
        left: impl Iterator<Item = ItemRef<'a>>,
        right: &Column,
        row: usize,
    ) -> Result<bool> {
        for a in left {
            if right.run(row).count() > LONG {
                self.check_interrupt()?;
            }
            for b in right.row(row) {
                if holds(comparison, a, b)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// The semi-join: whether some of each row of `values` stands in `comparison` to some of the same row of `probes`.
    fn look_up(&self, at: &Expr, comparison: Comparison, values: &Column, probes: &Column) -> Result<Vec<bool>> {
        let sides = Sides {
            at,
            tests: &[JoinTest { comparison, takes_one: false, is_negated: false }],
            keys: &|run| {
                Ok(vec![Some(Column::new(values.items().clone(), (run.start..run.end).map(Run::at).collect()))])
            },
            probes: &|| Ok(vec![Some(probes.clone())]),
            is_eager: &|row| probes.run(row).count() >= LONG,
        };
        let matches = self.matches(values, sides)?;
        let test = |row: usize| {
            let mut found = matches.picks(row, false).map(|offset| values.items().get(values.run(row).start + offset));
            if matches.is_exact(row) {
                Ok(found.next().is_some())
            } else {
                self.any_pair(comparison, found, probes, row)
            }
        };
        (0..values.rows()).map(test).collect()
    }
}

/// Applies `compare` to the rows where both sides have an item.
fn pairwise(left: &Column, right: &Column, compare: impl Fn(ItemRef, ItemRef) -> Result<bool>) -> Result<Column> {
    const ROLE: &str = "each side of this comparison";
    ColumnBuilder::build(left.rows(), |row, out| {
        if let (Some(a), Some(b)) = (left.optional(row, ROLE)?, right.optional(row, ROLE)?) {
            out.push_atomic(Atomic::Boolean(compare(a, b)?));
        }
        Ok(())
    })
}

pub(super) fn values(comparison: Comparison, left: &Column, right: &Column) -> Result<Column> {
    pairwise(left, right, |a, b| match (a.atom(), b.atom()) {
        (Atom::Untyped(a) | Atom::String(a), Atom::Untyped(b) | Atom::String(b)) => {
            Ok(comparison.holds(Some(a.cmp(&b))))
        }
        (Atom::Other(Atomic::Integer(a)), Atom::Other(Atomic::Integer(b))) => Ok(comparison.holds(Some(a.cmp(b)))),
        _ => comparison.values(&a.atomize(), &b.atomize()),
    })
}

pub(super) fn nodes(comparison: Comparison, left: &Column, right: &Column) -> Result<Column> {
    pairwise(left, right, |a, b| match (a, b) {
        (ItemRef::Node(a), ItemRef::Node(b)) => Ok(comparison.holds(Some(a.order(b)))),
        _ => Err(Error::new("XPTY0004", format!("this compares nodes, but has {} and {}", a.describe(), b.describe()))),
    })
}

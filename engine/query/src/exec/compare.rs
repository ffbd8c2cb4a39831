//! General, value and node comparisons.

use xweir_xml::chars::parse_double;

use super::Evaluator;
use super::flwor::Picks;
use crate::atomic::{Atomic, Comparison};
use crate::plan::Expr;
use crate::value::{Atom, Column, ColumnBuilder, ItemRef, Run};
use crate::{Error, Result};

/// From this length on, `=` looks values up in a sequence rather than passing over it.
const LONG: u32 = 32;

impl Evaluator<'_> {
    pub(super) fn compare(
        &self,
        at: &Expr,
        comparison: Comparison,
        left: &Column,
        right: &Column,
    ) -> Result<Vec<bool>> {
        let longest = |column: &Column| (0..column.rows()).map(|row| column.run(row).count()).max().unwrap_or(0);
        if comparison == Comparison::Eq {
            match (longest(left), longest(right)) {
                (short, long @ LONG..) if short <= long => return self.look_up(at, left, right),
                (LONG.., _) => return self.look_up(at, right, left),
                _ => {}
            }
        }
        let mut others: Vec<Atom> = Vec::new();
        let test = |row: usize| {
            if row == 0 || right.run(row) != right.run(row - 1) {
                others.clear();
                others.extend(right.row(row).map(ItemRef::atom));
            }
            for atom in left.row(row).map(ItemRef::atom) {
                if self.any_pair(comparison, &atom, &others)? {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        (0..left.rows()).map(test).collect()
    }

    #[inline]
    fn any_pair(&self, comparison: Comparison, atom: &Atom, others: &[Atom]) -> Result<bool> {
        if others.len() > LONG as usize {
            self.check_interrupt()?;
        }
        others
            .iter()
            .map(|other| pair(comparison, atom, other))
            .find(|outcome| outcome != &Ok(false))
            .unwrap_or(Ok(false))
    }

    /// The semi-join: whether each row of `probes` shares a value with the same row of `values`.
    fn look_up(&self, at: &Expr, probes: &Column, values: &Column) -> Result<Vec<bool>> {
        let each_value = |run: Run| Column::new(values.items().clone(), (run.start..run.end).map(Run::at).collect());
        let picks = self.candidates(
            at,
            values,
            |run| vec![Some(each_value(run))],
            || vec![Some(probes.clone())],
            |row| probes.run(row).count() >= LONG,
        )?;
        let test = |(row, picks): (usize, Picks)| {
            let atoms: Vec<Atom> = probes.row(row).map(ItemRef::atom).collect();
            for offset in picks.range.clone().map(|pick| picks.offset(pick)) {
                if self.any_pair(Comparison::Eq, &values.items().get(values.run(row).start + offset).atom(), &atoms)? {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        picks.into_iter().enumerate().map(test).collect()
    }
}

#[inline]
fn pair(comparison: Comparison, a: &Atom, b: &Atom) -> Result<bool> {
    let number = |atom: &Atom| match atom {
        Atom::Untyped(text) => parse_double(text),
        Atom::Other(value) => value.as_f64(),
        Atom::String(_) => None,
    };
    match (a, b) {
        (Atom::Untyped(a) | Atom::String(a), Atom::Untyped(b) | Atom::String(b)) => {
            Ok(comparison.holds(Some(a.cmp(b))))
        }
        (Atom::Other(a), Atom::Other(b)) => comparison.values(a, b),
        _ => match (number(a), number(b)) {
            (Some(a), Some(b)) => Ok(comparison.holds(a.partial_cmp(&b))),
            _ => comparison.general(&a.clone().into_atomic(), &b.clone().into_atomic()),
        },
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
    pairwise(left, right, |a, b| comparison.values(&a.atomize(), &b.atomize()))
}

pub(super) fn nodes(comparison: Comparison, left: &Column, right: &Column) -> Result<Column> {
    pairwise(left, right, |a, b| match (a, b) {
        (ItemRef::Node(a), ItemRef::Node(b)) => Ok(comparison.holds(Some(a.order(b)))),
        _ => Err(Error::new("XPTY0004", format!("this compares nodes, but has {} and {}", a.describe(), b.describe()))),
    })
}

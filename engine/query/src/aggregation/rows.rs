//! The rows of an aggregate view, as one list of atomic values that can be stored.
//!
//! A row has a cell for each column, and a cell is the number of its values followed by those. A key has at most one. The
//! values of any other cell add up, by its function, to the aggregate of the row's tuples. So the row of one tuple and
//! that of a million have the same form.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Aggregation;
use crate::atomic::{Atomic, Key};
use crate::functions::Fold;
use crate::memory::Charge;
use crate::relational::Function;
use crate::value::{Array, Column, FunctionItem, ItemRef, Items, Run, Sequence};
use crate::{Error, Result};

/// The sums of fewer tuples add their doubles in document order, as they do with no view.
const EXACT_BELOW: u64 = 4096;

type Row = SmallVec<[Run; 8]>;

fn values(rows: &Items, cell: Run) -> impl Iterator<Item = ItemRef<'_>> {
    (cell.start..cell.end).map(|at| rows.get(at))
}

fn integer_at(rows: &Items, at: u32) -> u64 {
    let number = (at < rows.count()).then(|| rows.get(at).atomic()?.as_i64()).flatten();
    number.and_then(|number| number.try_into().ok()).unwrap_or(0)
}

fn push_cell(rows: &mut Items, values: impl ExactSizeIterator<Item = Atomic>) {
    rows.push_atomic(Atomic::Integer(values.len() as i64));
    values.for_each(|value| rows.push_atomic(value));
}

/// Whether sums of a few thousand such numbers are the same in any order.
fn adds_exactly(value: ItemRef) -> bool {
    match *value.operand() {
        Atomic::Double(number) => number.abs() < 1e9 && (number * 256.0).fract() == 0.0,
        Atomic::Integer(_) => true,
        _ => false,
    }
}

impl Aggregation {
    fn rows<'a>(&self, rows: &'a Items) -> impl Iterator<Item = Row> + use<'a> {
        let (width, mut at) = (self.columns.len(), 0);
        std::iter::from_fn(move || {
            let has_row = at < rows.count();
            let cell = |_| {
                let start = rows.count().min(at + 1);
                at = (u64::from(start) + integer_at(rows, at)).min(rows.count().into()) as u32;
                Run { start, end: at }
            };
            has_row.then(|| (0..width).map(cell).collect())
        })
    }

    /// Adds one row of a batch that has a column for each of the view's.
    pub fn add_row(&self, rows: &mut Items, cells: &[Column], row: usize) -> Result<()> {
        for cell in cells {
            if cell.row(row).any(|item| matches!(item, ItemRef::Function(_) | ItemRef::Atomic(Atomic::SpecialDate(_))))
            {
                return Err(Error::new("XPTY0004", "an aggregate view keeps only plain values"));
            }
            push_cell(rows, cell.row(row).map(|item| item.atomize().into_owned()));
        }
        rows.account()
    }

    /// How many rows there are, and how many tuples they stand for.
    pub fn count(&self, rows: &Items) -> (u64, u64) {
        self.rows(rows).fold((0, 0), |(count, tuples), row| (count + 1, tuples + integer_at(rows, row[0].start)))
    }

    /// Whether a view of so many tuples must keep a row for each.
    pub fn needs_each_tuple(&self, tuples: u64) -> bool {
        tuples < EXACT_BELOW && self.columns.iter().any(|column| column.function == Some(Function::Sum))
    }

    /// Whether merging the rows could change the last digits of a sum.
    pub fn may_round(&self, rows: &Items) -> bool {
        self.rows(rows).any(|row| {
            let mut sums = row.iter().zip(&self.columns).filter(|(_, column)| column.function == Some(Function::Sum));
            sums.any(|(&cell, _)| !values(rows, cell).all(adds_exactly))
        })
    }

    /// One row for each group, in the order of their first rows.
    pub fn merge<'a>(&self, parts: impl IntoIterator<Item = &'a Items>) -> Result<Items> {
        let mut places = HashMap::<SmallVec<[Option<Key>; 2]>, usize>::default();
        // The cells of one group after another. A key's cell is its value.
        let mut cells = Vec::<(Option<Atomic>, Fold)>::new();
        let mut charge = Charge::default();
        for rows in parts {
            for row in self.rows(rows) {
                let key_cells = row.iter().zip(&self.columns).filter(|(_, column)| column.function.is_none());
                let key_of = |(&cell, _): (&Run, _)| match cell.count() {
                    0 | 1 => Ok(values(rows, cell).next().map(|value| value.atomize().key())),
                    count => {
                        Err(Error::new("XPTY0004", format!("a grouping key must be at most one item, but is {count}")))
                    }
                };
                let first = *places.entry(key_cells.map(key_of).collect::<Result<_>>()?).or_insert(cells.len());
                if first == cells.len() {
                    cells.extend(row.iter().zip(&self.columns).map(|(&cell, column)| {
                        let key = values(rows, cell).next().filter(|_| column.function.is_none());
                        // Counts are added up.
                        let function = column.function.filter(|it| *it != Function::Count).unwrap_or(Function::Sum);
                        (key.map(|key| key.atomize().into_owned()), Fold::new(function))
                    }));
                    charge.follow(2 * size_of_val(&*cells))?;
                }
                for ((&cell, column), (_, fold)) in row.iter().zip(&self.columns).zip(&mut cells[first..]) {
                    if column.function.is_some() {
                        values(rows, cell).try_for_each(|value| fold.add(value))?;
                    }
                }
            }
        }
        let mut merged = Items::default();
        for (key, fold) in cells {
            push_cell(&mut merged, if fold.is_empty() { key } else { fold.finish()? }.into_iter());
            merged.account()?;
        }
        Ok(merged)
    }

    /// An array for each row, as a plan reads them.
    pub fn arrays(&self, rows: &Arc<Items>) -> Result<Items> {
        let mut arrays = Items::default();
        for row in self.rows(rows) {
            let member = |cell: Run| match cell.count() {
                1 => Sequence::from(rows.get(cell.start)),
                _ => Sequence::Shared(rows.clone(), cell),
            };
            arrays.push(ItemRef::Function(&FunctionItem::of_array(Array::of(row.into_iter().map(member))?)?));
            arrays.account()?;
        }
        Ok(arrays)
    }
}

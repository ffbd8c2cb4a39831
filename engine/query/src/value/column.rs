//! A column holds one sequence for each tuple of a batch.
//!
//! Each sequence is a run in a shared list of items. Repeating or reordering rows copies no item, however long the
//! sequences are.

use std::sync::Arc;

use foldhash::HashSet;
use xweir_xml::{NodeId, Segment};

use super::{Array, ItemRef, Items, Sequence};
use crate::atomic::Atomic;
use crate::memory::check_stack;
use crate::{Error, Result};

/// A range of a column's items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Run {
    pub start: u32,
    pub end: u32,
}

impl Run {
    pub fn at(index: u32) -> Run {
        Run { start: index, end: index + 1 }
    }

    #[inline]
    pub fn count(self) -> u32 {
        self.end - self.start
    }
}

#[derive(Clone, Debug)]
enum Runs {
    /// Row `n` is item `n`.
    OneEach,
    Same(Run),
    Listed(Vec<Run>),
}

#[derive(Clone, Debug)]
pub struct Column {
    items: Arc<Items>,
    runs: Runs,
    rows: usize,
}

impl Column {
    pub fn new(items: Arc<Items>, runs: Vec<Run>) -> Column {
        Column { items, rows: runs.len(), runs: Runs::Listed(runs) }
    }

    /// All of `items` in each row.
    pub fn constant(items: Arc<Items>, rows: usize) -> Column {
        Column { runs: Runs::Same(Run { start: 0, end: items.count() }), items, rows }
    }

    /// One item in each row.
    pub fn one_each(items: Items) -> Column {
        Column { rows: items.count() as usize, items: Arc::new(items), runs: Runs::OneEach }
    }

    pub fn of_atomics(atomics: impl Iterator<Item = Atomic>) -> Column {
        Column::one_each(Items::of_atomics(atomics))
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn items(&self) -> &Arc<Items> {
        &self.items
    }

    /// Whether all rows are known to hold the same sequence.
    pub fn is_constant(&self) -> bool {
        self.rows == 1 || matches!(self.runs, Runs::Same(_))
    }

    #[inline(always)]
    pub fn run(&self, row: usize) -> Run {
        match &self.runs {
            Runs::OneEach => Run::at(row as u32),
            Runs::Same(run) => *run,
            Runs::Listed(runs) => runs[row],
        }
    }

    #[inline]
    pub fn row(&self, row: usize) -> impl ExactSizeIterator<Item = ItemRef<'_>> + DoubleEndedIterator + Clone {
        let run = self.run(row);
        (run.start..run.end).map(|index| self.items.get(index))
    }

    #[inline]
    pub fn first(&self, row: usize) -> Option<ItemRef<'_>> {
        self.row(row).next()
    }

    /// The row's item, if any; an error that names `role` if there are several.
    #[inline]
    pub fn optional(&self, row: usize, role: &str) -> Result<Option<ItemRef<'_>>> {
        let run = self.run(row);
        match run.count() {
            0 => Ok(None),
            1 => Ok(Some(self.items.get(run.start))),
            count => Err(Error::new("XPTY0004", format!("{role} must be at most one item, but is {count}"))),
        }
    }

    /// The row's item, if it is one number and nothing else.
    pub fn lone_number(&self, row: usize) -> Option<&Atomic> {
        self.first(row)?.atomic().filter(|value| value.is_numeric() && self.run(row).count() == 1)
    }

    /// The effective boolean value.
    pub fn truth(&self, row: usize) -> Result<bool> {
        match self.first(row) {
            None => Ok(false),
            Some(ItemRef::Node(_)) => Ok(true),
            Some(ItemRef::Atomic(atomic)) if self.run(row).count() == 1 => atomic.effective_boolean(),
            Some(ItemRef::Function(it)) => {
                Err(Error::new("FORG0006", format!("{} is neither true nor false", it.describe())))
            }
            Some(_) => Err(Error::new("FORG0006", "a sequence of several values is neither true nor false")),
        }
    }

    /// With the items of each array in its place, to any depth.
    pub fn flattened(self) -> Result<Column> {
        if !self.items.has_functions() {
            return Ok(self);
        }
        let (rows, is_constant) = (self.rows, self.is_constant() && self.rows > 0);
        let mut hollow = HashSet::default();
        let flat = ColumnBuilder::build(if is_constant { 1 } else { rows }, |row, out| {
            self.row(row).try_for_each(|item| out.push_flat(item, &mut hollow))
        })?;
        Ok(if is_constant { flat.repeat_first(rows) } else { flat })
    }

    /// With only items that have a typed value.
    #[inline]
    pub fn atomizable(self) -> Result<Column> {
        if self.items.has_functions() {
            self.without_functions("FOTY0013", "has no value to work with")
        } else {
            Ok(self)
        }
    }

    /// Flattened, and an error if a map or another function is left.
    pub fn without_functions(self, code: &str, why: &str) -> Result<Column> {
        let flat = self.flattened()?;
        match flat.items.has_functions().then(|| (0..flat.items.count()).find_map(|at| flat.items.get(at).function())) {
            Some(Some(function)) => Err(Error::new(code, format!("{} {why}", function.describe()))),
            _ => Ok(flat),
        }
    }

    /// The chosen rows, in the order given.
    pub fn gather(&self, rows: &[u32]) -> Column {
        match self.is_constant() && self.rows > 0 {
            true => self.repeat_first(rows.len()),
            false => Column::new(self.items.clone(), rows.iter().map(|&row| self.run(row as usize)).collect()),
        }
    }

    pub fn repeat_first(&self, rows: usize) -> Column {
        Column { items: self.items.clone(), runs: Runs::Same(self.run(0)), rows }
    }

    /// The rows of `parts`, one part after another. Neighbouring rows that share a sequence still do.
    pub fn concat(parts: Vec<Column>) -> Result<Column> {
        let (mut items, mut runs) = (Items::default(), Vec::with_capacity(parts.iter().map(Column::rows).sum()));
        let mut parts = parts.into_iter().peekable();
        while let Some(part) = parts.next() {
            let first = runs.len();
            runs.extend(part.runs());
            while let Some(next) = parts.next_if(|next| Arc::ptr_eq(&next.items, &part.items)) {
                runs.extend(next.runs());
            }
            if first == 0 && parts.peek().is_none() {
                return Ok(Column::new(part.items, runs));
            }
            let (runs, shift) = (&mut runs[first..], items.count());
            let used: usize = runs.chunk_by(|a, b| a == b).map(|same| same[0].count() as usize).sum();
            if used * 4 >= part.items.count() as usize {
                items.append(Arc::unwrap_or_clone(part.items))?;
                runs.iter_mut().for_each(|run| *run = Run { start: run.start + shift, end: run.end + shift });
                continue;
            }
            for same in runs.chunk_by_mut(|a, b| a == b) {
                let start = items.count();
                (same[0].start..same[0].end).for_each(|index| items.push(part.items.get(index)));
                same.fill(Run { start, end: items.count() });
            }
            items.account()?;
        }
        Ok(Column::new(Arc::new(items), runs))
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        (0..self.rows).map(|row| self.run(row))
    }
}

/// Builds a column row by row.
#[derive(Default)]
pub struct ColumnBuilder {
    items: Items,
    runs: Vec<Run>,
    row_start: u32,
}

impl ColumnBuilder {
    /// Calls `fill` for each row.
    #[inline]
    pub fn build(rows: usize, mut fill: impl FnMut(usize, &mut ColumnBuilder) -> Result<()>) -> Result<Column> {
        let mut out = ColumnBuilder { items: Items::with_capacity(rows), runs: Vec::with_capacity(rows), row_start: 0 };
        for row in 0..rows {
            fill(row, &mut out)?;
            out.end_row()?;
        }
        Ok(out.finish())
    }

    #[inline]
    pub fn push(&mut self, item: ItemRef) {
        self.items.push(item);
    }

    #[inline]
    pub fn push_atomic(&mut self, atomic: Atomic) {
        self.items.push_atomic(atomic);
    }

    #[inline]
    pub fn push_nodes(&mut self, segment: &Arc<Segment>, nodes: &[NodeId]) {
        self.items.push_nodes(segment, nodes);
    }

    pub fn extend<'a>(&mut self, items: impl IntoIterator<Item = ItemRef<'a>>) {
        items.into_iter().for_each(|item| self.push(item));
    }

    /// `hollow` has the arrays that gave no item. Since members are shared, there can be more ways to those than could
    /// ever be followed, and no limit on memory would end the walk.
    fn push_flat(&mut self, item: ItemRef, hollow: &mut HashSet<*const Array>) -> Result<()> {
        let Some(array) = item.function().and_then(|function| function.array()) else {
            return self.check_room(1).map(|()| self.push(item));
        };
        let (address, before) = (std::ptr::from_ref(array), self.items.count());
        if array.size() > 0 && !hollow.contains(&address) {
            check_stack()?;
            array.members().flat_map(Sequence::items).try_for_each(|item| self.push_flat(item, hollow))?;
            hollow.extend((self.items.count() == before).then_some(address));
        }
        Ok(())
    }

    /// Adds the items of one row of `column`.
    pub fn append(&mut self, column: &Column, row: usize) -> Result<()> {
        self.items.check_room(column.run(row).count() as usize)?;
        self.extend(column.row(row));
        self.items.account()
    }

    /// Adds all of the column's items, which are its rows in turn, to the row at hand. `false` if they are not just that.
    pub fn append_all(&mut self, column: &Column) -> Result<bool> {
        let ends_at = column.runs().try_fold(0, |next, run| (run.start == next).then_some(run.end));
        let is_whole = ends_at == Some(column.items.count());
        is_whole.then(|| self.items.append(Items::clone(&column.items))).transpose().map(|_| is_whole)
    }

    /// Fails if `more` items would pass the limit.
    #[inline]
    pub fn check_room(&mut self, more: usize) -> Result<()> {
        self.items.account()?;
        self.items.check_room(more)
    }

    #[inline(always)]
    pub fn end_row(&mut self) -> Result<()> {
        let end = self.items.count();
        self.runs.push(Run { start: std::mem::replace(&mut self.row_start, end), end });
        self.items.account()
    }

    /// Ends rows until there are `rows` of them.
    pub fn end_rows_up_to(&mut self, rows: usize) -> Result<()> {
        (self.runs.len()..rows).try_for_each(|_| self.end_row())
    }

    pub fn finish(self) -> Column {
        Column::new(Arc::new(self.items), self.runs)
    }
}

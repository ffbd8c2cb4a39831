//! A column holds one sequence for each tuple of a batch.
//!
//! Each sequence is a run in a shared list of items. Repeating or reordering rows copies no item, however long the
//! sequences are.

use std::sync::Arc;

use foldhash::HashSet;

use super::{Callable, ColumnBuilder, ItemRef, Items, Sequence};
use crate::atomic::Atomic;
use crate::{Error, Result};

/// From this length on, a sequence is shared where a shorter one would be copied.
pub(super) const LONG: u32 = 32;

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

    /// The same run of `items` in each row.
    pub fn of_run(items: Arc<Items>, run: Run, rows: usize) -> Column {
        Column { items, runs: Runs::Same(run), rows }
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

    pub fn has_one_each(&self) -> bool {
        match &self.runs {
            Runs::OneEach => true,
            Runs::Same(run) => run.count() == 1,
            Runs::Listed(runs) => runs.iter().all(|run| run.count() == 1),
        }
    }

    /// Whether it is cheaper to extend each row on its own than to copy them all together.
    pub fn has_long_rows(&self) -> bool {
        !self.is_constant()
            && self.runs().map(|run| run.count() as usize).sum::<usize>() > 4 * LONG as usize * self.rows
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

    #[inline(always)]
    pub fn first(&self, row: usize) -> Option<ItemRef<'_>> {
        let run = self.run(row);
        if run.count() > 0 { Some(self.items.get(run.start)) } else { None }
    }

    /// The row's value, if it is one `xs:integer` and nothing else. Counters and positions are most of all arithmetic.
    #[inline(always)]
    pub fn lone_integer(&self, row: usize) -> Option<i64> {
        match self.first(row)? {
            ItemRef::Atomic(&Atomic::Integer(number)) if self.run(row).count() == 1 => Some(number),
            _ => None,
        }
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

    /// Takes the entries out of its one map or array, if nothing else holds that. They can then be changed in place.
    pub fn take_unshared(&mut self) -> Option<Callable> {
        match &mut Arc::get_mut(&mut self.items)?.unshared_function()?.callable {
            Callable::Map(map) => Some(Callable::Map(std::mem::take(map))),
            Callable::Array(array) => Some(Callable::Array(std::mem::take(array))),
            _ => None,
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

    /// The column of which each part has some rows, with their numbers. Each row is in one part.
    pub fn merged(parts: Vec<(Vec<u32>, Column)>) -> Result<Column> {
        let mut places = vec![0; parts.iter().map(|(rows, _)| rows.len()).sum()];
        parts.iter().flat_map(|(rows, _)| rows).zip(0..).for_each(|(&row, place)| places[row as usize] = place);
        Ok(Column::concat(parts.into_iter().map(|(_, column)| column).collect())?.gather(&places))
    }

    /// In each of so many rows, the items of all the parts.
    pub fn concatenate(parts: &[Column], rows: usize) -> Result<Column> {
        let length = |part: &Column| part.run(0).count() as usize;
        let longest = (0..parts.len()).max_by_key(|&at| length(&parts[at]));
        if let (1, Some(longest)) = (rows, longest) {
            let (long, others) = (&parts[longest], parts.iter().map(length).sum::<usize>() - length(&parts[longest]));
            if others == 0 {
                return Ok(long.clone());
            } else if length(long) >= LONG as usize && others * 4 <= length(long) {
                let [before, after] = [&parts[..longest], &parts[longest + 1..]]
                    .map(|side| Vec::from_iter(side.iter().flat_map(|part| part.row(0))));
                let (items, run) = long.items.extended(long.run(0), &before, &after)?;
                return Ok(Column::of_run(Arc::new(items), run, 1));
            }
        }
        ColumnBuilder::build(rows, |row, out| parts.iter().try_for_each(|part| out.append(part, row)))
    }

    /// A row for each sequence. `None` if that would copy long ones.
    pub fn of_sequences(sequences: &[&Sequence]) -> Result<Option<Column>> {
        if let Some(Sequence::Shared(first, _)) = sequences.first() {
            let run_in_first = |sequence: &&Sequence| match sequence {
                Sequence::Shared(items, run) if Arc::ptr_eq(items, first) => Some(*run),
                _ => None,
            };
            if let Some(runs) = sequences.iter().map(run_in_first).collect() {
                return Ok(Some(Column::new(first.clone(), runs)));
            }
        }
        if sequences.iter().map(|sequence| sequence.items().len()).sum::<usize>() > LONG as usize * sequences.len() {
            return Ok(None);
        }
        let copy = |row: usize, out: &mut ColumnBuilder| {
            out.extend(sequences[row].items());
            Ok(())
        };
        ColumnBuilder::build(sequences.len(), copy).map(Some)
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        (0..self.rows).map(|row| self.run(row))
    }
}

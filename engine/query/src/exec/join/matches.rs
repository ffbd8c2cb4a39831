//! What a join has found for each tuple of a batch.

use std::ops::Range;
use std::sync::Arc;

use super::sort_keys::Bound;
use super::table::Table;

#[derive(Default)]
pub(in crate::exec) struct Matches {
    pub(super) tables: Vec<Arc<Table>>,
    pub(super) rows: Vec<Found>,
}

/// The candidates of one tuple. A `table` is a place in [`Matches::tables`].
#[derive(Clone)]
pub(super) enum Found {
    Nothing,
    /// Of so many items.
    All(u32),
    Entries {
        table: u32,
        entries: Range<u32>,
        is_exact: bool,
    },
    Scattered(Box<Scattered>),
    /// The items that pass, as a comparison with each has found them.
    Listed(Vec<u32>),
}

#[derive(Clone)]
pub(super) struct Scattered {
    pub table: u32,
    pub entries: Vec<Range<u32>>,
    pub second_bound: Option<Bound>,
    pub is_exact: bool,
}

/// Offsets into a row of a loop's input.
pub(in crate::exec) enum Picks<'a> {
    All(Range<u32>),
    Listed(std::slice::Iter<'a, u32>),
    Other(Box<dyn Iterator<Item = u32> + 'a>),
}

impl Iterator for Picks<'_> {
    type Item = u32;

    #[inline]
    fn next(&mut self) -> Option<u32> {
        match self {
            Picks::All(offsets) => offsets.next(),
            Picks::Listed(offsets) => offsets.next().copied(),
            Picks::Other(offsets) => offsets.next(),
        }
    }
}

impl Matches {
    /// Whether each of the row's candidates passes all tests.
    pub fn is_exact(&self, row: usize) -> bool {
        match &self.rows[row] {
            Found::Nothing | Found::Listed(_) => true,
            Found::All(count) => *count == 0,
            Found::Entries { is_exact, .. } => *is_exact,
            Found::Scattered(found) => found.is_exact,
        }
    }

    pub fn are_exact(&self) -> bool {
        (0..self.rows.len()).all(|row| self.is_exact(row))
    }

    /// Unless they are wanted `in_order`, they come one by one as they are found, and some perhaps twice.
    #[inline]
    pub fn picks(&self, row: usize, in_order: bool) -> Picks<'_> {
        let found = match &self.rows[row] {
            Found::Nothing => return Picks::All(0..0),
            Found::All(count) => return Picks::All(0..*count),
            Found::Listed(offsets) => return Picks::Listed(offsets.iter()),
            Found::Entries { table, entries, .. } => {
                let table = &self.tables[*table as usize];
                let listed = Picks::Listed(table.offsets[entries.start as usize..entries.end as usize].iter());
                if table.keeps_order() || entries.len() < 2 {
                    return listed;
                }
                listed
            }
            Found::Scattered(found) => {
                let table = &self.tables[found.table as usize];
                let passing = |entries: &Range<u32>| table.passing(entries.clone(), found.second_bound.as_ref());
                Picks::Other(Box::new(found.entries.iter().flat_map(passing)))
            }
        };
        if !in_order {
            return found;
        }
        let mut offsets: Vec<u32> = found.collect();
        offsets.sort_unstable();
        offsets.dedup();
        Picks::Other(Box::new(offsets.into_iter()))
    }
}

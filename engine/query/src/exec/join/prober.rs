//! Looks one tuple after another up in the tables of one input.

use std::ops::Range;
use std::sync::Arc;

use super::super::digest::Digest;
use super::keys::{Key, extreme, wants_greater};
use super::matches::{Found, Matches, Scattered};
use super::sort_keys::Bound;
use super::table::{self, Table};
use super::{Keyed, Types};
use crate::Result;
use crate::atomic::{AtomicType, Comparison};
use crate::exec::codes::FirstByCode;
use crate::value::Column;

pub(super) struct Prober<'a> {
    keyed: &'a Keyed,
    items: u32,
    probes: &'a [Option<Column>],
    /// Those of the last of the matches' tables, if that is of this input.
    last_types: Types,
    values: Vec<Key<'a>>,
    digests: Vec<Digest>,
    bounds: Vec<Bound>,
    /// The look-ups that are still to be made, each with its row and the number of its bounds. In a loop of their own,
    /// they wait for memory together.
    pending: Vec<(usize, Digest, usize)>,
    pending_bounds: Vec<Bound>,
}

impl<'a> Prober<'a> {
    /// For an input of so many `items`.
    pub fn new(keyed: &'a Keyed, items: u32, probes: &'a [Option<Column>]) -> Prober<'a> {
        Prober {
            keyed,
            items,
            probes,
            last_types: Types::new(),
            values: Vec::new(),
            digests: Vec::new(),
            bounds: Vec::new(),
            pending: Vec::new(),
            pending_bounds: Vec::new(),
        }
    }

    /// Adds what is found for `rows`, which must be the next ones of `matches`.
    pub fn probe(mut self, rows: Range<usize>, matches: &mut Matches) -> Result<()> {
        self.pending.reserve(rows.len());
        let mut by_code = FirstByCode::default();
        let mut repeats = Vec::new();
        for row in rows {
            let earlier = if let [Some(only)] = self.probes { by_code.earlier_row(only, row) } else { None };
            repeats.extend(earlier.map(|earlier| (row, earlier as usize)));
            matches.rows.push(if earlier.is_some() { Found::Nothing } else { self.find(row, &mut matches.tables)? });
        }
        self.finish(matches);
        repeats.into_iter().for_each(|(row, earlier)| matches.rows[row] = matches.rows[earlier].clone());
        Ok(())
    }

    #[inline]
    fn find(&mut self, row: usize, tables: &mut Vec<Arc<Table>>) -> Result<Found> {
        let (mut types, mut is_exact) = (Types::new(), true);
        self.digests.clear();
        self.digests.push(Digest::default());
        self.bounds.clear();
        for test in 0..self.probes.len() {
            let read = self.add_probe(test, row);
            is_exact &= read.is_some_and(|(_, is_exact)| is_exact);
            types.push(read.map(|(of, _)| of));
        }
        if self.digests.is_empty() {
            return Ok(Found::Nothing);
        } else if types.iter().all(Option::is_none) {
            return Ok(Found::All(self.items));
        } else if types != self.last_types {
            tables.push(self.keyed.table(&types, self.items)?);
            self.last_types = types;
        }
        let (table, found) = (tables.len() as u32 - 1, &tables[tables.len() - 1]);
        let (misfits, is_exact) = (found.misfits(), is_exact && found.misfits().is_empty());
        if let ([digest], true, false) = (self.digests.as_slice(), misfits.is_empty(), found.has_tree()) {
            self.pending.push((row, *digest, self.bounds.len()));
            self.pending_bounds.append(&mut self.bounds);
            return Ok(Found::Entries { table, entries: 0..0, is_exact });
        }
        let entries = self.digests.iter().map(|&digest| found.find(digest, &self.bounds)).chain([misfits]);
        let entries = entries.filter(|entries| !entries.is_empty()).collect();
        let second_bound = self.bounds.pop().filter(|_| found.has_tree());
        Ok(Found::Scattered(Box::new(Scattered { table, entries, second_bound, is_exact })))
    }

    fn finish(self, matches: &mut Matches) {
        let mut bounds = self.pending_bounds.as_slice();
        for (row, digest, count) in self.pending {
            if let (Found::Entries { table, entries, .. }, Some(own)) =
                (&mut matches.rows[row], bounds.split_off(..count))
            {
                let table = &matches.tables[*table as usize];
                *entries = table.find(digest, own);
                // Brings the first match into the processor's cache.
                std::hint::black_box(table.offsets.get(entries.start as usize).copied());
            }
        }
    }

    /// The type that the test reads, and whether it then decides. `None` if it rules nothing out for this row.
    #[inline]
    fn add_probe(&mut self, test: usize, row: usize) -> Option<(AtomicType, bool)> {
        let keys = self.keyed.keys[test].as_ref()?;
        let probes = self.probes[test].as_ref()?;
        let (of, is_exact) = keys.type_against(probes, row)?;
        keys.read(probes, row, of, &mut self.values).then_some(())?;
        let comparison = match keys.test.comparison {
            Comparison::Gt if !is_exact => Comparison::Ge,
            Comparison::Lt if !is_exact => Comparison::Le,
            same => same,
        };
        match comparison == Comparison::Eq || self.values.is_empty() {
            true => table::combine(&mut self.digests, &self.values).then_some(())?,
            false => self.bounds.push(Bound(comparison, extreme(&mut self.values, !wants_greater(comparison))?)),
        }
        // That no two values differ means that some are equal, and the reverse, if each side has just one.
        Some((of, is_exact && (!keys.test.is_negated || (keys.are_single && probes.run(row).count() == 1))))
    }
}

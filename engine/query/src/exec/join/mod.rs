//! Joins: for each tuple, the items whose keys may pass its probes.
//!
//! The plan still holds the comparisons, so a join only has to keep every item for which they could be true or raise an
//! error. When in doubt, an item is a candidate; odd types then cost time and never an answer. Where a join is sure of
//! its matches, it says so, and the comparisons need not run.

mod keys;
mod sort_keys;
mod table;
mod totals;

use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;

use keys::{Keys, extreme, wants_greater};
use sort_keys::Bound;
use table::Table;

use super::digest::Digest;
use super::frame::Frame;
use super::{CONTINUE, Emit, Evaluator};
use crate::Result;
use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::plan::{Expr, Join, JoinTest};
use crate::value::{Column, Items, Reader, Run};

/// A shorter input is not worth a table.
const MIN_ITEMS: u32 = 8;

/// The input that a join saw last, with its keys once a second tuple has had the same input.
#[derive(Clone)]
pub(super) struct LastInput {
    items: Arc<Items>,
    run: Run,
    /// A comparison changes them with the side that is long.
    tests: SmallVec<[JoinTest; 4]>,
    keyed: Option<Arc<Keyed>>,
}

struct Keyed {
    /// For each test. `None` where working the key out failed.
    keys: Vec<Option<Keys>>,
    tables: Mutex<Vec<(Types, Arc<Table>)>>,
}

/// For each test, the type as which it reads its keys. `None` if it takes no part.
type Types = SmallVec<[Option<AtomicType>; 4]>;

/// The two sides of each test of a join, worked out on demand.
pub(super) struct Sides<'a> {
    /// The tables are kept under its address.
    pub at: &'a Expr,
    pub tests: &'a [JoinTest],
    /// For each test, a row for each item of a run of the input.
    pub keys: &'a dyn Fn(Run) -> Result<Vec<Option<Column>>>,
    /// For each test, a row for each tuple.
    pub probes: &'a dyn Fn() -> Result<Vec<Option<Column>>>,
    /// Whether a row wants a table even if it is the only one with its input.
    pub is_eager: &'a dyn Fn(usize) -> bool,
}

#[derive(Default)]
pub(super) struct Matches {
    tables: Vec<Arc<Table>>,
    rows: Vec<Found>,
}

enum Found {
    Nothing,
    /// Of so many items.
    All(u32),
    Entries {
        table: u32,
        entries: Range<u32>,
        is_exact: bool,
    },
    Scattered(Box<Scattered>),
}

struct Scattered {
    table: u32,
    entries: Vec<Range<u32>>,
    second_bound: Option<Bound>,
    is_exact: bool,
}

/// Offsets into a row of a loop's input.
pub(super) enum Picks<'a> {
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
            Found::Nothing => true,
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

/// Looks one tuple after another up in the tables of one input.
struct Prober<'a> {
    keyed: &'a Keyed,
    items: u32,
    probes: &'a [Option<Column>],
    readers: Vec<Reader>,
    /// Those of the last of the matches' tables, if that is of this input.
    last_types: Types,
    values: Vec<keys::Key<'a>>,
    digests: Vec<Digest>,
    bounds: Vec<Bound>,
    /// The look-ups that are still to be made, each with its row and the number of its bounds. In a loop of their own,
    /// they wait for memory together.
    pending: Vec<(usize, Digest, usize)>,
    pending_bounds: Vec<Bound>,
}

impl Prober<'_> {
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
                std::hint::black_box(table.offsets.get(entries.start as usize).copied());
            }
        }
    }

    /// The type that the test reads, and whether it then decides. `None` if it rules nothing out for this row.
    #[inline]
    fn add_probe(&mut self, test: usize, row: usize) -> Option<(AtomicType, bool)> {
        let (keys, probes, reader) =
            (self.keyed.keys[test].as_ref()?, self.probes[test].as_ref()?, &self.readers[test]);
        let (of, is_exact) = keys.type_against(probes, row, reader)?;
        keys.read(probes, row, of, reader, &mut self.values).then_some(())?;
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

impl Keyed {
    fn table(&self, types: &Types, items: u32) -> Result<Arc<Table>> {
        // No lock is held while it is built, since this thread may meanwhile be given a task that wants it too.
        if let Some((_, table)) = self.tables.lock().iter().find(|known| known.0 == *types) {
            return Ok(table.clone());
        }
        let tests: Vec<_> = self.keys.iter().zip(types).filter_map(|(keys, of)| keys.as_ref().zip(*of)).collect();
        let table = Arc::new(Table::new(&tests, items as usize)?);
        self.tables.lock().push((types.clone(), table.clone()));
        Ok(table)
    }
}

impl Evaluator<'_> {
    /// `pairs` are key and probe expressions in turn.
    pub(super) fn join(
        &self,
        join: &Join,
        pairs: &[Expr],
        input: &Column,
        frame: &Frame,
        is_eager: &dyn Fn(usize) -> bool,
    ) -> Result<Matches> {
        let keys = |run| {
            pairs
                .chunks(2)
                .map(|pair| self.unless_it_fails(self.of_each_item(&pair[0], join, input.items(), run)))
                .collect()
        };
        let probes = || pairs.chunks(2).map(|pair| self.unless_it_fails(self.eval_values(&pair[1], frame))).collect();
        self.matches(input, Sides { at: &pairs[0], tests: &join.tests, keys: &keys, probes: &probes, is_eager })
    }

    /// An expression that fails ahead of its time may be one that the query guards, or never comes to.
    fn unless_it_fails<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        self.check_interrupt().map(|()| outcome.ok())
    }

    /// For each row, the items of `input` that the tests leave.
    pub(super) fn matches(&self, input: &Column, sides: Sides) -> Result<Matches> {
        let (slot, probes) = (std::ptr::from_ref(sides.at).addr(), LazyCell::new(sides.probes));
        let mut matches = Matches { rows: Vec::with_capacity(input.rows()), ..Matches::default() };
        let mut last = self.kept.join_inputs.borrow_mut().remove(&slot);
        while matches.rows.len() < input.rows() {
            let (first, run) = (matches.rows.len(), input.run(matches.rows.len()));
            let rows = first..(first..input.rows()).find(|&row| input.run(row) != run).unwrap_or(input.rows());
            if run.count() < MIN_ITEMS {
                matches.rows.extend(rows.map(|_| Found::All(run.count())));
                continue;
            }
            let seen = last.take_if(|last| {
                Arc::ptr_eq(&last.items, input.items()) && last.run == run && *last.tests == *sides.tests
            });
            let pays = seen.is_some() || rows.len() > 1 || (sides.is_eager)(first);
            let current = last.insert(seen.unwrap_or_else(|| LastInput {
                items: input.items().clone(),
                run,
                tests: sides.tests.into(),
                keyed: None,
            }));
            if pays && current.keyed.is_none() {
                let keys = (sides.keys)(run)?.into_iter().zip(sides.tests);
                let keys = keys.map(|(column, test)| column.map(|column| Keys::new(*test, column))).collect();
                current.keyed = Some(Arc::new(Keyed { keys, tables: Mutex::default() }));
            }
            let Some(keyed) = &current.keyed else {
                matches.rows.push(Found::All(run.count()));
                continue;
            };
            let (probes, (last_types, values, digests, bounds, pending_bounds)) =
                (probes.as_ref().map_err(Clone::clone)?, Default::default());
            let readers = probes.iter().map(|_| Reader::default()).collect();
            let (items, pending) = (run.count(), Vec::with_capacity(rows.len()));
            let mut prober =
                Prober { keyed, items, probes, readers, last_types, values, digests, bounds, pending, pending_bounds };
            for row in rows {
                matches.rows.push(prober.find(row, &mut matches.tables)?);
            }
            prober.finish(&mut matches);
        }
        self.kept.join_inputs.borrow_mut().extend(last.map(|last| (slot, last)));
        Ok(matches)
    }

    /// `expr`, which uses only the join's own variables, with a row for each item of the run.
    fn of_each_item(&self, expr: &Expr, join: &Join, items: &Arc<Items>, run: Run) -> Result<Column> {
        let (size, mut parts) = (super::BATCH as u32, Vec::new());
        let batch = |evaluator: &Evaluator, task: usize, emit: Emit| {
            evaluator.check_interrupt()?;
            let places = (run.start + task as u32 * size..run.end).take(size as usize);
            let column = Column::new(items.clone(), places.clone().map(Run::at).collect());
            let (rows, position) = (column.rows(), |at: u32| Atomic::Integer(i64::from(at - run.start) + 1));
            let positions = join.position.map(|var| (var, Column::of_atomics(places.map(position))));
            emit(
                &[evaluator.eval_values(expr, &Frame::new(rows).binding([(join.item, column)]).binding(positions))?],
                &[],
            )
        };
        let mut keep = |columns: &[Column], _: &[u32]| {
            parts.extend_from_slice(columns);
            Ok(CONTINUE)
        };
        self.share(run.count().div_ceil(size) as usize, true, &batch, &mut keep).map(drop)?;
        Column::concat(parts)
    }
}

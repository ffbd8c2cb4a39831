//! Joins: for each tuple, the items whose keys may pass its probes.
//!
//! The plan still holds the comparisons, so a join only has to keep every item for which they could be true or raise an
//! error. When in doubt, an item is a candidate; odd types then cost time and never an answer. Where a join is sure of
//! its matches, it says so, and the comparisons need not run.

mod direct;
mod keys;
mod matches;
mod prober;
mod sort_keys;
mod table;
mod totals;

use std::cell::LazyCell;
use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;

use keys::Keys;
pub(super) use matches::Picks;
use matches::{Found, Matches};
use prober::Prober;
use table::Table;

use super::frame::Frame;
use super::{CONTINUE, Emit, Evaluator, address};
use crate::Result;
use crate::atomic::{Atomic, AtomicType};
use crate::plan::{Expr, Join, JoinTest};
use crate::value::{Column, Items, Run};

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
        let (slot, probes) = (address(sides.at), LazyCell::new(sides.probes));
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
            let is_new = seen.is_none();
            let pays = !is_new || rows.len() > 1 || (sides.is_eager)(first);
            let current = last.insert(seen.unwrap_or_else(|| LastInput {
                items: input.items().clone(),
                run,
                tests: sides.tests.into(),
                keyed: None,
            }));
            if pays && is_new && direct::is_cheaper(sides.tests, rows.len()) {
                let probes = probes.as_ref().map_err(Clone::clone)?;
                if let Some(found) = direct::compare(sides.tests[0], &probes[0], rows.clone(), || (sides.keys)(run))? {
                    matches.rows.extend(found);
                    continue;
                }
            }
            if pays && current.keyed.is_none() {
                let keys = (sides.keys)(run)?.into_iter().zip(sides.tests);
                let keys = keys.map(|(column, test)| column.map(|column| Keys::new(*test, column))).collect();
                current.keyed = Some(Arc::new(Keyed { keys, tables: Mutex::default() }));
            }
            let Some(keyed) = &current.keyed else {
                matches.rows.push(Found::All(run.count()));
                continue;
            };
            Prober::new(keyed, run.count(), probes.as_ref().map_err(Clone::clone)?).probe(rows, &mut matches)?;
        }
        self.kept.join_inputs.borrow_mut().extend(last.map(|last| (slot, last)));
        Ok(matches)
    }

    /// `expr`, which uses only the join's own variables, with a row for each item of the run.
    fn of_each_item(&self, expr: &Expr, join: &Join, items: &Arc<Items>, run: Run) -> Result<Column> {
        if expr.as_variable() == Some(join.item) {
            return Column::new(items.clone(), (run.start..run.end).map(Run::at).collect()).atomizable();
        }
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

//! The hash join: for each tuple, the items whose keys may equal its probes.
//!
//! The plan still holds the comparison, so this only has to keep every item for which it could be true or raise an
//! error. When in doubt, an item is a candidate. Hash collisions and odd types then cost time and never an answer.

use std::cell::{LazyCell, RefCell};
use std::hash::BuildHasher;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use super::flwor::Picks;
use super::frame::Frame;
use super::{BATCH, Evaluator};
use crate::Result;
use crate::atomic::{Atomic, AtomicType};
use crate::plan::{Expr, For};
use crate::value::{Atom, Column, Items, Run};

/// A shorter input is not worth a table.
const MIN_ITEMS: u32 = 8;

/// The input that a join saw last, with its tables once a second tuple has had the same input.
pub(super) struct LastInput {
    items: Arc<Items>,
    run: Run,
    keys: Option<Vec<Option<Keys>>>,
}

/// The keys of each item of an input.
struct Keys {
    column: Column,
    /// The types that an untyped probe must be read as.
    types: Vec<AtomicType>,
    /// An untyped key equals 7 or "07" depending on what it meets, so there is a table for each type of probe.
    tables: RefCell<Vec<(AtomicType, Rc<Table>)>>,
}

struct Table {
    buckets: HashMap<u64, Range<u32>>,
    offsets: Rc<[u32]>,
    /// The items with a key that cannot be read as this table's type.
    misfits: Vec<u32>,
}

/// The hash of `atom` in a comparison with a value of type `of`, unless that comparison fails or rounds.
fn hash_as(atom: &Atom, of: AtomicType) -> Option<u64> {
    let hasher = foldhash::quality::FixedState::default();
    let hash = |value: &Atomic| match value.as_f64() {
        _ if value.type_of() == AtomicType::Float => None,
        // Adding zero turns -0 into 0.
        Some(number) => Some(hasher.hash_one((number + 0.0).to_bits())),
        None => Some(hasher.hash_one(value.key())),
    };
    match atom {
        Atom::Untyped(text) | Atom::String(text) if of == AtomicType::String => Some(hasher.hash_one(text)),
        Atom::Untyped(text) => hash(&Atomic::parse(text, of).ok()?),
        Atom::Other(value) if atom.comparison_type() == of => hash(value),
        _ => None,
    }
}

impl Keys {
    fn new(column: Column) -> Keys {
        let mut types = Vec::new();
        for item in (0..column.rows()).flat_map(|row| column.row(row)) {
            let of = item.atomic().map_or(AtomicType::String, |_| item.atom().comparison_type());
            if !types.contains(&of) {
                types.push(of);
            }
        }
        Keys { column, types, tables: RefCell::default() }
    }

    fn table(&self, of: AtomicType) -> Rc<Table> {
        if let Some((_, table)) = self.tables.borrow().iter().find(|known| known.0 == of) {
            return table.clone();
        }
        let (mut entries, mut misfits) = (Vec::with_capacity(self.column.rows()), Vec::new());
        for row in 0..self.column.rows() {
            for item in self.column.row(row) {
                match hash_as(&item.atom(), of) {
                    Some(hash) => entries.push((hash, row as u32)),
                    None => misfits.push(row as u32),
                }
            }
        }
        entries.sort_unstable();
        entries.dedup();
        let mut end = 0;
        let bucket = |same: &[(u64, u32)]| {
            end += same.len() as u32;
            (same[0].0, end - same.len() as u32..end)
        };
        let buckets = entries.chunk_by(|a, b| a.0 == b.0).map(bucket).collect();
        let table = Rc::new(Table { buckets, offsets: entries.iter().map(|entry| entry.1).collect(), misfits });
        self.tables.borrow_mut().push((of, table.clone()));
        table
    }

    /// `None` keeps every item.
    fn candidates(&self, probes: &Column, row: usize) -> Option<Picks> {
        let mut found: Vec<(Rc<Table>, Range<u32>)> = Vec::new();
        for atom in probes.row(row).map(|item| item.atom()) {
            let own = [atom.comparison_type()];
            for &of in if let Atom::Untyped(_) = atom { self.types.as_slice() } else { &own } {
                let table = self.table(of);
                let bucket = table.buckets.get(&hash_as(&atom, of)?).cloned().unwrap_or_default();
                found.push((table, bucket));
            }
        }
        if let [(table, bucket)] = found.as_slice()
            && table.misfits.is_empty()
        {
            return Some(Picks { range: bucket.clone(), offsets: Some(table.offsets.clone()) });
        }
        let mut offsets = Vec::new();
        for (table, bucket) in &found {
            offsets.extend_from_slice(&table.offsets[bucket.start as usize..bucket.end as usize]);
        }
        for (_, table) in
            self.tables.borrow().iter().filter(|known| found.iter().any(|used| Rc::ptr_eq(&used.0, &known.1)))
        {
            offsets.extend_from_slice(&table.misfits);
        }
        offsets.sort();
        offsets.dedup();
        Some(Picks { range: 0..offsets.len() as u32, offsets: Some(offsets.into()) })
    }
}

impl Evaluator<'_> {
    /// `pairs` are key and probe expressions in turn.
    pub(super) fn join_candidates(
        &self,
        binding: &For,
        pairs: &[Expr],
        input: &Column,
        frame: &Frame,
    ) -> Result<Vec<Picks>> {
        // An expression that fails here may be one that the query guards. Its pair then rules nothing out.
        let keys = |run| pairs.chunks(2).map(|pair| self.keys(&pair[0], binding, input.items(), run).ok()).collect();
        let probes = || pairs.chunks(2).map(|pair| self.eval(&pair[1], frame).ok()).collect();
        self.candidates(&pairs[0], input, keys, probes, |_| false)
    }

    /// For each row, the items of `input` left by the most selective of several keys. The tables are kept under `at`.
    /// An input gets them once a second row has it, or at once for a row that `has_many_probes`.
    pub(super) fn candidates(
        &self,
        at: &Expr,
        input: &Column,
        keys: impl Fn(Run) -> Vec<Option<Column>>,
        probes: impl FnOnce() -> Vec<Option<Column>>,
        has_many_probes: impl Fn(usize) -> bool,
    ) -> Result<Vec<Picks>> {
        let mut picks: Vec<Picks> = (0..input.rows()).map(|row| Picks::all(input.run(row).count())).collect();
        let (slot, probes) = (std::ptr::from_ref(at).addr(), LazyCell::new(probes));
        let mut last = self.join_tables.borrow_mut().remove(&slot);
        for rows in (0..input.rows()).collect::<Vec<_>>().chunk_by(|&a, &b| input.run(a) == input.run(b)) {
            let run = input.run(rows[0]);
            let seen = last.take_if(|last| Arc::ptr_eq(&last.items, input.items()) && last.run == run);
            let pays = seen.is_some() || rows.len() > 1 || has_many_probes(rows[0]);
            let current =
                last.insert(seen.unwrap_or_else(|| LastInput { items: input.items().clone(), run, keys: None }));
            if !pays || run.count() < MIN_ITEMS {
                continue;
            }
            let keys =
                current.keys.get_or_insert_with(|| keys(run).into_iter().map(|column| column.map(Keys::new)).collect());
            self.check_interrupt()?;
            for &row in rows {
                let usable =
                    keys.iter().zip(probes.iter()).filter_map(|(keys, probes)| keys.as_ref().zip(probes.as_ref()));
                let options = usable.filter_map(|(keys, probes)| keys.candidates(probes, row));
                if let Some(fewest) = options.min_by_key(|picks| picks.range.len()) {
                    picks[row] = fewest;
                }
            }
        }
        self.join_tables.borrow_mut().extend(last.map(|last| (slot, last)));
        Ok(picks)
    }

    fn keys(&self, key: &Expr, binding: &For, items: &Arc<Items>, run: Run) -> Result<Column> {
        let batch = |first: u32| {
            self.check_interrupt()?;
            let column = Column::new(items.clone(), (first..run.end).take(BATCH).map(Run::at).collect());
            let (rows, position) = (column.rows(), |at: u32| Atomic::Integer(i64::from(at - run.start) + 1));
            let positions =
                binding.position.map(|var| (var, Column::of_atomics((first..run.end).take(BATCH).map(position))));
            self.eval_values(key, &Frame::new(rows).binding([(binding.item, column)]).binding(positions))
        };
        let parts = (run.start..run.end).step_by(BATCH).map(batch).collect::<Result<Vec<_>>>()?;
        Column::concat(&parts)
    }
}

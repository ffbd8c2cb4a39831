//! A document's version, as the hashes of its key ranges.
//!
//! The instances of the outermost loops are cut into ranges of about a thousand rows, inner rows included. Where a range
//! ends depends only on the instance there, so a change moves no other range. A view keeps the ranges that still have
//! their hashes. With a change feed, only the ranges that a changed row was in or is in are hashed again.

mod pass;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::Result;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use pass::{Pass, member};

use super::Catalog;
use super::catalog::{Known, Seen};
use super::layout::Layout;
use crate::database::table::Table;
use crate::database::{Changed, Parameter, Snapshot, State};
use crate::source;

/// With more changed rows than this, looking for their ranges costs more than reading all.
const MOST_CHANGED_ROWS: usize = 4096;

pub struct Index {
    pub version: Bytes,
    /// The first begins at the empty key.
    pub ranges: Vec<Arc<KeyRange>>,
    /// For each range, a hash of its bounds and of all that decides its nodes.
    pub ids: Vec<u64>,
    /// Of the definition, the tables' columns and the dialect's revision.
    schema: u128,
    /// Of the tables that computed nodes read on their own.
    background: u128,
    /// Whether the ranges list their rows, so that a feed can name them.
    has_members: bool,
}

#[derive(Default)]
pub struct KeyRange {
    pub first_key: Vec<u8>,
    /// The value of the first key column there, if SQL can compare with it.
    pub bound: Option<Parameter>,
    /// Of the hashes of its rows.
    sum: u128,
    /// For a feed: a short hash of each row's table and key, sorted.
    members: Vec<u32>,
}

/// Some ranges of an index.
pub struct Chosen<'a> {
    pub index: &'a Index,
    pub is_chosen: Vec<bool>,
}

/// A document's latest index, and the state in which it holds.
type Latest = Option<(State, Arc<Index>)>;

pub struct Indexes(quick_cache::sync::Cache<v1::Scope, Arc<Mutex<Latest>>>);

impl Default for Indexes {
    fn default() -> Indexes {
        Indexes(quick_cache::sync::Cache::new(4096))
    }
}

impl Indexes {
    /// `None` also while a session works it out.
    pub fn latest(&self, scope: &v1::Scope) -> Latest {
        self.0.get(scope)?.try_lock()?.clone()
    }

    /// Sessions in one state wait for one of them to work it out.
    pub fn get(&self, catalog: &Catalog, scope: &v1::Scope) -> Result<Arc<Index>> {
        let Some(state) = catalog.snapshot.state() else { return Index::new(catalog, scope, None).map(Arc::new) };
        let slot = self.0.get_or_insert_with(scope, || Ok::<_, xweir_query::Error>(Arc::default()))?;
        let mut latest = loop {
            match slot.try_lock_for(Duration::from_millis(20)) {
                Some(latest) => break latest,
                None => catalog.stop.check()?,
            }
        };
        if let Some((_, index)) = latest.as_ref().filter(|(holds_in, _)| *holds_in == state) {
            return Ok(index.clone());
        }
        let layout = catalog.document(scope)?;
        if !layout.is_stored() {
            drop(latest);
            return Index::new(catalog, scope, None).map(Arc::new);
        }
        let tables: Vec<&Table> = layout.tables.iter().map(|table| &**table).collect();
        let changes = match latest.as_ref().filter(|(_, index)| index.has_members) {
            Some((earlier, index)) => Some((&**index, catalog.snapshot.changes_since(earlier, &tables)?)),
            None => None,
        };
        let index = Arc::new(Index::new(catalog, scope, changes.as_ref())?);
        let reads_the_same = |snapshot: &dyn Snapshot| {
            let (known, seen) = (Known::default(), Seen::default());
            let second = Catalog { snapshot, known: &known, seen: &seen, documents: Default::default(), ..*catalog };
            Ok(Index::new(&second, scope, changes.as_ref())?.version == index.version)
        };
        if catalog.snapshot.vouches(&tables, &reads_the_same)? {
            *latest = Some((state, index.clone()));
        }
        Ok(index)
    }
}

impl Index {
    /// `changes` is an index of another state, and what differs from it in each table.
    fn new(catalog: &Catalog, scope: &v1::Scope, changes: Option<&(&Index, Vec<Changed>)>) -> Result<Index> {
        let layout = catalog.document(scope)?;
        let (pass, schema) = (Pass::new(catalog, &layout), schema_of(catalog, scope, &layout));
        let name = if scope.path.is_empty() { "a virtual view".into() } else { format!("table {:?}", scope.path) };
        if let Some((earlier, changed)) = changes.filter(|changes| changes.0.schema == schema)
            && let Some(dirty) = earlier.ranges_with(&pass, &layout, changed)?
        {
            tracing::debug!(
                "reading {} ranges of {name}",
                dirty.is_chosen.iter().filter(|&&is_dirty| is_dirty).count()
            );
            return Ok(Index { has_members: true, ..Index::of(pass.hash(&dirty, true)?, schema, earlier.background) });
        }
        tracing::debug!("reading all of {name}");
        let blank = Index::of(vec![Arc::default()], 0, 0);
        let all = Chosen { index: &blank, is_chosen: vec![true] };
        let (has_members, mut background) = (catalog.snapshot.has_feed() && layout.is_stored(), 0u128);
        for table in layout.tables.iter().filter(|table| layout.computed_nodes_read(&table.name)) {
            let ranges = Pass::new(catalog, &catalog.table(&table.name)?).hash(&all, false)?;
            background = xxh3_128(&[background, total(&ranges)].map(u128::to_le_bytes).concat());
        }
        Ok(Index { has_members, ..Index::of(pass.hash(&all, has_members)?, schema, background) })
    }

    fn of(ranges: Vec<Arc<KeyRange>>, schema: u128, background: u128) -> Index {
        let with_all = |sum: u128| [schema, background, sum].map(u128::to_le_bytes).concat();
        let id = |(at, range): (usize, &Arc<KeyRange>)| {
            let end = ranges.get(at + 1).map_or(&[][..], |next| &next.first_key);
            xxh3_64(&[&with_all(range.sum), &range.first_key.len().to_le_bytes()[..], &range.first_key, end].concat())
        };
        // The version does not depend on where the ranges end.
        let version = source::version(xxh3_128(&with_all(total(&ranges))));
        let ids = ranges.iter().enumerate().map(id).collect();
        Index { version, ranges, ids, schema, background, has_members: false }
    }

    pub fn listed_as(&self, name: String) -> v1::DocumentVersion {
        v1::DocumentVersion { name, version: self.version.clone(), ranges: self.ids.clone() }
    }

    pub fn range_of(&self, key: &[u8]) -> usize {
        self.ranges.partition_point(|range| range.first_key.as_slice() <= key) - 1
    }

    /// The ranges that had or have one of the changed rows. `None` if any range could have changed.
    fn ranges_with(&self, pass: &Pass, layout: &Layout, changed: &[Changed]) -> Result<Option<Chosen<'_>>> {
        let mut is_chosen = vec![false; self.ranges.len()];
        for (at, (table, changed)) in layout.tables.iter().zip(changed).enumerate() {
            match changed {
                Changed::Rows(rows) if rows.is_empty() => {}
                Changed::Rows(rows) if rows.len() <= MOST_CHANGED_ROWS && layout.only_loops_read(&table.name) => {
                    let members: Vec<u32> = rows.iter().map(|row| member(at, row.iter().map(String::as_str))).collect();
                    let had_one =
                        |range: &KeyRange| members.iter().any(|member| range.members.binary_search(member).is_ok());
                    is_chosen.iter_mut().zip(&self.ranges).for_each(|(is_chosen, range)| *is_chosen |= had_one(range));
                    pass.find(table, rows, &mut |key| is_chosen[self.range_of(key)] = true)?;
                }
                _ => return Ok(None),
            }
        }
        Ok(Some(Chosen { index: self, is_chosen }))
    }
}

impl KeyRange {
    fn new(first_key: Vec<u8>, bound: Option<Parameter>) -> KeyRange {
        KeyRange { first_key, bound, ..KeyRange::default() }
    }

    fn finish(mut self) -> Arc<KeyRange> {
        self.members.sort_unstable();
        self.members.dedup();
        self.members.shrink_to_fit();
        Arc::new(self)
    }
}

impl Chosen<'_> {
    /// Each run of chosen ranges, by its first range and the one after its last.
    pub fn runs(&self) -> impl Iterator<Item = (&KeyRange, Option<&KeyRange>)> {
        let (ranges, mut end) = (&self.index.ranges, 0);
        self.is_chosen.chunk_by(|a, b| a == b).filter_map(move |run| {
            end += run.len();
            run[0].then(|| (&*ranges[end - run.len()], ranges.get(end).map(|after| &**after)))
        })
    }
}

fn total(ranges: &[Arc<KeyRange>]) -> u128 {
    ranges.iter().fold(0, |total, range| total.wrapping_add(range.sum))
}

fn schema_of(catalog: &Catalog, scope: &v1::Scope, layout: &Layout) -> u128 {
    let columns = |table: &Table| {
        table
            .columns
            .iter()
            .map(|column| format!("{:?}", (&column.name, &column.declared, column.class)))
            .collect::<Vec<_>>()
    };
    let tables: Vec<_> =
        layout.tables.iter().map(|table| (&table.sql, columns(table), &table.key, table.key_is_unique)).collect();
    let revision = catalog.snapshot.dialect().revision();
    xxh3_128(format!("{:?} {tables:?}{revision}", scope.definition).as_bytes())
}

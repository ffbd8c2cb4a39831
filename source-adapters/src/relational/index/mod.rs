//! A document's version, as the hashes of its key ranges.
//!
//! The instances of the outermost loops are cut into ranges of about a thousand rows, inner rows included. Where a range
//! ends depends only on the instance there, so a change moves no other range. A view keeps the ranges that still have
//! their hashes.
//!
//! The first index takes a [`pass`] over all rows. A later one takes the first of these ways that is open:
//!
//! 1. A change feed names the changed [`rows`] of a table, and only those are read.
//! 2. It names rows of a virtual view's tables, and the ranges that had or have one are read.
//! 3. The database tells by [`fingerprints`] which ranges have changed, and those are read.
//! 4. There is another pass.

mod concerns;
mod fingerprints;
mod history;
mod latest;
mod pass;
mod rows;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use xweir_proto::v1;
use xweir_query::Result;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use fingerprints::Fingerprints;
pub use latest::Indexes;
use pass::{Pass, member};
use rows::RowHashes;

use super::Catalog;
use super::layout::Layout;
use crate::database::table::Table;
use crate::database::{Changed, Parameter};
use crate::source;

/// With more changed rows than this, looking for their ranges costs more than reading all.
const MOST_ROWS_TO_FIND: usize = 4096;

#[derive(Clone, Default)]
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
    tracking: Tracking,
    fingerprints: Option<Arc<Fingerprints>>,
}

/// What the ranges keep of each row, so that a change feed can name it.
#[derive(Clone, Copy, Default, PartialEq)]
enum Tracking {
    #[default]
    Nothing,
    Members,
    RowHashes,
}

#[derive(Clone, Default)]
pub struct KeyRange {
    pub first_key: Vec<u8>,
    /// The value of the first key column there, if SQL can compare with it.
    pub bound: Option<Parameter>,
    /// Of the hashes of its rows.
    sum: u128,
    /// The low half of each row's [`member`], sorted.
    members: Vec<u32>,
    rows: RowHashes,
}

/// Some ranges of an index.
pub struct Chosen<'a> {
    pub index: &'a Index,
    pub is_chosen: Vec<bool>,
}

/// The index of another state.
struct Earlier<'a> {
    index: &'a Index,
    /// What a feed says differs from it in each table. `None` without a feed.
    changes: Option<Vec<Changed>>,
}

/// An index, and how it came about.
struct Update {
    index: Index,
    /// Whether the adapter or the database has gone through all rows for it.
    took_a_pass: bool,
    /// The rows in which it differs from the earlier index, if it was made from those.
    step: Option<v1::RowChanges>,
}

impl Update {
    fn new(catalog: &Catalog, scope: &v1::Scope, earlier: Option<&Earlier>) -> Result<Update> {
        let layout = catalog.document(scope)?;
        let pass = Pass::new(catalog, &layout);
        let schema = schema_of(catalog, scope, &layout);
        let name = if scope.path.is_empty() { "a virtual view".into() } else { format!("table {:?}", scope.path) };
        if let Some(earlier) = earlier.filter(|earlier| earlier.index.schema == schema)
            && let Some(update) = Update::of_changed_part(&pass, earlier, &name)?
        {
            return Ok(update);
        }
        tracing::debug!("reading all of {name}");
        let blank = Index { ranges: vec![Arc::default()], ..Index::default() };
        let all = Chosen { index: &blank, is_chosen: vec![true] };
        let mut background = 0u128;
        for table in layout.tables.iter().filter(|table| layout.computed_nodes_read(&table.name)) {
            let ranges = Pass::new(catalog, &catalog.table(&table.name)?).hash(&all, Tracking::Nothing)?;
            background = xxh3_128(&[background, total(&ranges)].map(u128::to_le_bytes).concat());
        }
        let tracking = Tracking::of(catalog, &layout);
        let mut index =
            Index { schema, background, tracking, ..Index::default() }.with_ranges(pass.hash(&all, tracking)?);
        index.fingerprints = Fingerprints::take(&pass, &index)?;
        Ok(Update { index, took_a_pass: true, step: None })
    }

    /// `None` if all rows have to be read.
    fn of_changed_part(pass: &Pass, Earlier { index, changes }: &Earlier, name: &str) -> Result<Option<Update>> {
        let read_again = |changed: &Chosen| {
            tracing::debug!("reading {} ranges of {name}", changed.is_chosen.iter().filter(|&&is| is).count());
            pass.hash(changed, index.tracking).map(|ranges| index.with_ranges(ranges))
        };
        match (index.tracking, changes.as_deref(), &index.fingerprints) {
            (Tracking::RowHashes, Some([Changed::Rows(rows)]), _) => {
                tracing::debug!("reading {} rows of {name}", rows.len());
                rows::replace(pass, index, rows)
            }
            (Tracking::Members, Some(changes), _) => {
                let Some(changed) = index.ranges_with(pass, changes)? else { return Ok(None) };
                Ok(Some(Update { index: read_again(&changed)?, took_a_pass: false, step: None }))
            }
            (Tracking::Nothing, _, Some(earlier)) => {
                let Some(now) = earlier.take_again(pass)? else { return Ok(None) };
                let mut next = read_again(&now.ranges_that_differ(earlier, index))?;
                next.fingerprints = now.fitted_to(&next, pass)?;
                Ok(Some(Update { index: next, took_a_pass: true, step: None }))
            }
            _ => Ok(None),
        }
    }
}

impl Tracking {
    fn of(catalog: &Catalog, layout: &Layout) -> Tracking {
        let is_named_whole = |table: &Table| table.key_is_unique && table.feed_columns() == table.key;
        if !catalog.snapshot.has_feed() || !layout.is_stored() {
            Tracking::Nothing
        } else if layout.as_table().is_some_and(is_named_whole) {
            Tracking::RowHashes
        } else {
            Tracking::Members
        }
    }
}

impl Index {
    /// An index of the same document, with these ranges.
    fn with_ranges(&self, ranges: Vec<Arc<KeyRange>>) -> Index {
        let Index { schema, background, tracking, .. } = *self;
        let mut index = Index { ranges, schema, background, tracking, ..Index::default() };
        index.ids = (0..index.ranges.len()).map(|range| index.id_of(range)).collect();
        index.version = index.version_of_ranges();
        index
    }

    fn with_context(&self, sum: u128) -> Vec<u8> {
        [self.schema, self.background, sum].map(u128::to_le_bytes).concat()
    }

    /// It does not depend on where the ranges end.
    fn version_of_ranges(&self) -> Bytes {
        source::version(xxh3_128(&self.with_context(total(&self.ranges))))
    }

    fn id_of(&self, range: usize) -> u64 {
        let KeyRange { first_key, sum, .. } = &*self.ranges[range];
        xxh3_64(&[&self.with_context(*sum), &first_key.len().to_le_bytes()[..], first_key, self.end_of(range)].concat())
    }

    /// Empty for the last range.
    fn end_of(&self, range: usize) -> &[u8] {
        self.ranges.get(range + 1).map_or(&[], |next| &next.first_key)
    }

    pub fn listed_as(&self, name: String) -> v1::DocumentVersion {
        v1::DocumentVersion { name, version: self.version.clone(), ranges: self.ids.clone() }
    }

    pub fn range_of(&self, key: &[u8]) -> usize {
        self.ranges.partition_point(|range| range.first_key.as_slice() <= key) - 1
    }

    /// The ranges that had or have one of the changed rows. `None` if any range could have changed.
    fn ranges_with(&self, pass: &Pass, changed: &[Changed]) -> Result<Option<Chosen<'_>>> {
        let layout = pass.layout;
        let mut is_chosen = vec![false; self.ranges.len()];
        for (at, (table, changed)) in layout.tables.iter().zip(changed).enumerate() {
            match changed {
                Changed::Rows(rows) if rows.is_empty() => {}
                Changed::Rows(rows) if rows.len() <= MOST_ROWS_TO_FIND && layout.only_loops_read(&table.name) => {
                    let members: Vec<u32> = rows.iter().map(|row| member(at, row) as u32).collect();
                    let had_one =
                        |range: &KeyRange| members.iter().any(|member| range.members.binary_search(member).is_ok());
                    is_chosen.iter_mut().zip(&self.ranges).for_each(|(is_chosen, range)| *is_chosen |= had_one(range));
                    pass.find(table, rows, &mut |found| is_chosen[self.range_of(found.key())] = true)?;
                }
                _ => return Ok(None),
            }
        }
        Ok(Some(Chosen { index: self, is_chosen }))
    }

    /// About what share of a whole pass it takes to catch up with so many changed rows.
    fn share_of_pass(&self, changed_rows: usize) -> f64 {
        let most_rows = if self.tracking == Tracking::RowHashes { rows::MOST_REPLACED } else { MOST_ROWS_TO_FIND };
        if changed_rows > most_rows { 1.0 } else { self.passes_for(changed_rows).min(1.0) }
    }

    /// Whether rows that change at this rate are fetched at least twice as fast as they come.
    fn keeps_up_with(&self, changed_rows: usize, period: Duration, pass_time: Duration) -> bool {
        2.0 * self.passes_for(changed_rows) * pass_time.as_secs_f64() < period.as_secs_f64()
    }

    /// How many passes take as long as it does to catch up with these rows a few at a time.
    fn passes_for(&self, changed_rows: usize) -> f64 {
        let rows_per_range =
            if self.tracking == Tracking::RowHashes { rows::REPLACED_IN_THE_TIME_OF_A_RANGE } else { 1 };
        changed_rows as f64 / (self.ranges.len() * rows_per_range) as f64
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
        self.rows.finish();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backlog_of_steady_writes_is_worth_fetching_and_a_burst_is_not_yet() {
        let index = |tracking| Index { ranges: vec![Arc::default(); 1000], tracking, ..Index::default() };
        let keeps_up = |tracking, rows, seconds| {
            index(tracking).keeps_up_with(rows, Duration::from_secs(seconds), Duration::from_secs(2))
        };
        assert!(keeps_up(Tracking::RowHashes, 2000, 10));
        assert!(keeps_up(Tracking::RowHashes, 200_000, 1000));
        assert!(!keeps_up(Tracking::RowHashes, 200_000, 2));
        // Here each row costs its whole range.
        assert!(keeps_up(Tracking::Members, 200, 10));
        assert!(!keeps_up(Tracking::Members, 20_000, 10));
    }
}

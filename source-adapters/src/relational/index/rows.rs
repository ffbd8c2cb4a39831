//! Brings the index of a table up to date by reading only the rows that a change feed has named.
//!
//! A range's hash is the sum of those of its rows. So each range keeps the hash of each row, and one is taken out and
//! another put in. The rows that are read for this also go to the mediator, which lays them over its views.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use xweir_proto::v1;
use xweir_query::Result;
use xweir_query::plan::SortKey;
use xweir_xml::{Fragment, Origin};

use super::pass::{Pass, member};
use super::{Chosen, Index, KeyRange, Update};
use crate::database::row::Value;
use crate::relational::key::{self, Encoding};
use crate::relational::layout::{DOCUMENT, Layout, ROOT, ROW};
use crate::relational::writer::Writer;

pub const MOST_REPLACED: usize = 32 << 10;
/// To fetch a row by its key takes several times as long as to meet it in a pass.
pub const REPLACED_IN_THE_TIME_OF_A_RANGE: usize = 128;
const ROWS_PER_STATEMENT: usize = 1024;
/// A row that has gone may have to be looked for in every range. So many looks take as long as a pass.
const MOST_LOOKS: usize = 4 << 20;
/// A range that has gained so many rows is read again, so that it is cut as a pass would cut it.
const MOST_GAINED_ROWS: u32 = 1024;
/// If the changed rows have more XML than this, the mediator is not sent them, and reads their ranges.
const MOST_SENT_BYTES: usize = 8 << 20;

/// The rows of one range.
#[derive(Clone, Default)]
pub struct RowHashes {
    /// In the order of their members.
    entries: Vec<Entry>,
    keys: Vec<u8>,
    /// Since the range was last read.
    gained_rows: u32,
}

#[derive(Clone)]
struct Entry {
    member: u64,
    /// As bytes, since a `u128` would pad the entry.
    hash: [u8; 16],
    /// Its place in the range's keys.
    key: std::ops::Range<u32>,
}

impl RowHashes {
    /// [`RowHashes::finish`] must follow.
    pub fn push(&mut self, member: u64, hash: u128, key: &[u8]) {
        let start = self.keys.len() as u32;
        self.keys.extend_from_slice(key);
        self.entries.push(Entry { member, hash: hash.to_le_bytes(), key: start..self.keys.len() as u32 });
    }

    pub fn finish(&mut self) {
        self.entries.sort_unstable_by_key(|entry| entry.member);
        self.entries.shrink_to_fit();
        self.keys.shrink_to_fit();
    }

    fn place_of(&self, member: u64) -> Result<usize, usize> {
        self.entries.binary_search_by_key(&member, |entry| entry.member)
    }

    fn hash_of(&self, member: u64) -> Option<u128> {
        self.place_of(member).ok().map(|place| u128::from_le_bytes(self.entries[place].hash))
    }
}

impl KeyRange {
    fn put_row(&mut self, member: u64, hash: u128, key: &[u8]) {
        self.sum = self.sum.wrapping_add(hash).wrapping_sub(self.rows.hash_of(member).unwrap_or(0));
        match self.rows.place_of(member) {
            Ok(place) => self.rows.entries[place].hash = hash.to_le_bytes(),
            Err(place) => {
                self.rows.push(member, hash, key);
                self.rows.entries[place..].rotate_right(1);
                self.rows.gained_rows += 1;
            }
        }
    }

    /// Gives the row's key.
    fn remove_row(&mut self, member: u64) -> Option<Bytes> {
        let Entry { hash, key, .. } = self.rows.entries.remove(self.rows.place_of(member).ok()?);
        self.sum = self.sum.wrapping_sub(u128::from_le_bytes(hash));
        Some(Bytes::copy_from_slice(&self.rows.keys[key.start as usize..key.end as usize]))
    }
}

/// An index while its rows are being replaced.
struct Replacement<'a> {
    pass: &'a Pass<'a>,
    index: Index,
    /// The keys of the rows that differ, each with the number of its range.
    changed: BTreeMap<Bytes, usize>,
    /// The changed rows that each statement has brought. `None` if they are too large, or one has a value that is no text.
    fragments: Option<Vec<Fragment>>,
    fragment_bytes: usize,
}

/// `named` has the keys of the rows as the feed spells them. `None` if a pass would be quicker.
pub fn replace(pass: &Pass, earlier: &Index, named: &[Vec<String>]) -> Result<Option<Update>> {
    if named.len() > MOST_REPLACED {
        return Ok(None);
    }
    let mut replacement = Replacement {
        pass,
        index: earlier.clone(),
        changed: BTreeMap::new(),
        fragments: Some(Vec::new()),
        fragment_bytes: 0,
    };
    let mut gone: HashMap<u64, &[String]> = named.iter().map(|row| (member(0, row), row.as_slice())).collect();
    for rows in named.chunks(ROWS_PER_STATEMENT) {
        replacement.read(rows, &mut gone)?;
    }
    // An integer key tells its range. Other rows are looked for in all ranges.
    gone.retain(|&member, row| {
        let likely_range = key_of_integer(row, pass.layout).map(|key| earlier.range_of(&key));
        !likely_range.is_some_and(|range| replacement.remove(member, range))
    });
    if gone.len() * earlier.ranges.len() > MOST_LOOKS {
        return Ok(None);
    }
    for &member in gone.keys() {
        (0..earlier.ranges.len()).any(|range| replacement.remove(member, range));
    }
    replacement.finish(earlier).map(Some)
}

fn key_of_integer(row: &[String], layout: &Layout) -> Option<Vec<u8>> {
    let [only] = row else { return None };
    let mut key = Vec::new();
    layout.extend_key(layout.nodes[ROW].parent, &mut key);
    let ascending = SortKey { descending: false, empty_greatest: false };
    key::append(Value::Integer(only.parse().ok()?), Encoding::Integer, ascending, &mut key);
    Some(key)
}

impl Replacement<'_> {
    /// Puts in those of the rows that are still there, and takes them out of `gone`.
    fn read(&mut self, rows: &[Vec<String>], gone: &mut HashMap<u64, &[String]>) -> Result<()> {
        let layout = self.pass.layout;
        let all_nodes = vec![true; layout.nodes.len()];
        let mut writer = Writer::new(layout);
        writer.move_into(&[(DOCUMENT, &[]), (ROOT, &[])]);
        self.pass.find(&layout.tables[0], rows, &mut |found| {
            let (member, hash) = (found.member(0, layout), found.hash());
            let range = self.index.range_of(found.key());
            // The statement may bring other rows, and a feed may name rows that are as they were.
            if gone.remove(&member).is_none() || self.index.ranges[range].rows.hash_of(member) == Some(hash) {
                return;
            }
            Arc::make_mut(&mut self.index.ranges[range]).put_row(member, hash, found.key());
            self.changed.insert(Bytes::copy_from_slice(found.key()), range);
            self.fragments.take_if(|_| {
                writer.flat(ROW, found.key(), &all_nodes, found.cells()).is_err()
                    || self.fragment_bytes + writer.builder.xml_len() > MOST_SENT_BYTES
            });
        })?;
        if let Some(fragments) = &mut self.fragments {
            self.fragment_bytes += writer.builder.xml_len();
            let segment = writer.cut(Origin::Document("".into()))?;
            fragments.push(Fragment { selected: segment.children(1).collect(), segment });
        }
        Ok(())
    }

    /// Says whether the range had the row.
    fn remove(&mut self, member: u64, range: usize) -> bool {
        let has_row = self.index.ranges[range].rows.hash_of(member).is_some();
        if has_row {
            self.changed
                .extend(Arc::make_mut(&mut self.index.ranges[range]).remove_row(member).map(|key| (key, range)));
        }
        has_row
    }

    fn finish(self, earlier: &Index) -> Result<Update> {
        let Replacement { pass, mut index, changed, fragments, .. } = self;
        let mut changed_ranges: Vec<usize> = changed.values().copied().collect();
        changed_ranges.dedup();
        let mut ranges = Vec::new();
        for &range in &changed_ranges {
            index.ids[range] = index.id_of(range);
            let first_key = Bytes::copy_from_slice(&index.ranges[range].first_key);
            let end_key = Bytes::copy_from_slice(index.end_of(range));
            let bounds = |id| v1::RangeBounds { id, first_key: first_key.clone(), end_key: end_key.clone() };
            ranges.extend([earlier.ids[range], index.ids[range]].map(bounds));
        }
        index.version = index.version_of_ranges();

        let has_grown = |range: &Arc<KeyRange>| range.rows.gained_rows >= MOST_GAINED_ROWS;
        if changed_ranges.iter().any(|&range| has_grown(&index.ranges[range])) {
            let grown = Chosen { index: &index, is_chosen: index.ranges.iter().map(has_grown).collect() };
            index = index.with_ranges(pass.hash(&grown, index.tracking)?);
        }

        let mut step = None;
        if let Some([first, others @ ..]) = fragments.as_deref().filter(|_| !changed.is_empty()) {
            step = Some(v1::RowChanges {
                document: pass.layout.tables[0].name.clone(),
                earlier_version: earlier.version.clone(),
                version: index.version.clone(),
                keys: changed.into_keys().collect(),
                fragment: Fragment::stitch(first, others)?.encode().into(),
                ranges,
                is_dead_end: false,
            });
        }
        Ok(Update { index, took_a_pass: false, step })
    }
}

//! The rows of a table that have changed since some earlier versions.
//!
//! With a change feed, an adapter sends the changed rows together with the listing. A view that has one of the earlier
//! versions then answers as it is: a scan passes over those rows in its chunks, and searches the overlay for them. Later
//! the maintainer folds the overlay into the chunks. Neither asks the source for anything more.
//!
//! The rows lie in batches. A new batch takes in the ones below it that are not much larger, so that there are few.

pub mod rows;

use std::sync::Arc;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use parking_lot::RwLock;
use xweir_query::Result;
use xweir_xml::{Fragment, Origin};

use rows::RowNodes;

/// A batch stays on its own while it has more than this many times the rows above it.
const GROWTH: usize = 4;
/// A merge holds up a check, and a view that has been folded should not have to search many rows again.
const MOST_MERGED_BYTES: usize = 1 << 20;
/// Past this, the oldest batches go. A view that needs those has its changed ranges read from the source.
const MOST_BYTES: usize = 32 << 20;
/// About what a key takes with its version and its ranges.
const BYTES_PER_KEY: usize = 256;
/// A smaller batch is soon merged, and has no key for most chunks.
const FEWEST_KEYS_TO_REMEMBER: usize = 128;

#[derive(Clone, Default)]
pub struct Overlay {
    /// The oldest first. Each ends at the version at which the next begins, and the last at the listed one.
    batches: Vec<Arc<Batch>>,
}

/// The rows in which one version of a table differs from the next.
pub struct RowChanges {
    /// The table's name.
    pub document: String,
    pub earlier_version: Bytes,
    pub version: Bytes,
    /// The keys of the rows that have changed, come or gone, in order.
    pub keys: Vec<Bytes>,
    /// Those of the rows that the table has now, encoded.
    pub fragment: Bytes,
    /// The bounds of the ranges that have the rows, under their ids at both versions.
    pub bounds: HashMap<u64, Bounds>,
}

struct Batch {
    /// A view at one of these needs this batch and the later ones.
    earlier_versions: HashSet<Bytes>,
    /// Of the rows that have changed, come or gone, in order.
    keys: Vec<Bytes>,
    /// Those that the table has at the end of the batch. They are selected.
    rows: Fragment,
    /// By the id of a range.
    bounds: HashMap<u64, Bounds>,
    /// By the id of a chunk, its rows that have those keys. A scan of a whole table would else search for them each time.
    in_chunks: RwLock<HashMap<u64, RowNodes>>,
}

/// The keys of one range.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Bounds {
    pub first: Bytes,
    /// `None` for the last range.
    pub end: Option<Bytes>,
}

impl Bounds {
    pub fn contains(&self, key: &[u8]) -> bool {
        *self.first <= *key && self.end.as_ref().is_none_or(|end| *key < **end)
    }
}

impl Batch {
    fn of(step: RowChanges, origin: Origin) -> Option<Batch> {
        let rows = Fragment::decode(&step.fragment, origin).ok()?;
        let is_row = |&node| rows.segment.depth(node) == rows::ROW_DEPTH;
        if !step.keys.is_sorted() || rows.segment.node_count() < 2 || !rows.selected.iter().all(is_row) {
            return None;
        }
        Some(Batch {
            earlier_versions: HashSet::from_iter([step.earlier_version]),
            keys: step.keys,
            rows,
            bounds: step.bounds,
            in_chunks: RwLock::default(),
        })
    }

    fn bytes(&self) -> usize {
        self.rows.segment.memory() + self.keys.len().max(self.earlier_versions.len()) * BYTES_PER_KEY
    }

    /// Adds the rows of `fragment` that have changed in this batch. `chunk` is its id, if it is a view's.
    fn add_outdated(&self, fragment: &Fragment, chunk: Option<u64>, outdated: &mut RowNodes) {
        let find = || rows::with_keys(&fragment.segment, &self.keys);
        let Some(chunk) = chunk.filter(|_| self.keys.len() >= FEWEST_KEYS_TO_REMEMBER) else {
            return outdated.extend(find());
        };
        if let Some(known) = self.in_chunks.read().get(&chunk) {
            return outdated.extend_from_slice(known);
        }
        let found = find();
        outdated.extend_from_slice(&found);
        self.in_chunks.write().insert(chunk, found);
    }

    fn take_in(&mut self, older: &Batch) -> Result<()> {
        let kept = rows::without(&older.rows, &rows::with_keys(&older.rows.segment, &self.keys))?;
        self.rows = Fragment::stitch(&self.rows, kept.as_slice())?;
        self.keys.extend(older.keys.iter().cloned());
        self.keys.sort();
        self.keys.dedup();
        self.earlier_versions.extend(older.earlier_versions.iter().cloned());
        self.bounds.extend(older.bounds.iter().map(|(id, bounds)| (*id, bounds.clone())));
        Ok(())
    }
}

impl Overlay {
    /// Adds a step that begins at the version at which the overlay ends. `None` if the step is damaged.
    pub fn extended(mut self, step: RowChanges, origin: Origin) -> Option<Overlay> {
        let mut batch = Batch::of(step, origin)?;
        while let Some(older) = self.batches.pop_if(|older| {
            older.earlier_versions.len() <= batch.earlier_versions.len() * GROWTH
                && older.bytes() + batch.bytes() <= MOST_MERGED_BYTES
        }) {
            batch.take_in(&older).ok()?;
        }
        self.batches.push(Arc::new(batch));
        while self.batches.len() > 1 && self.batches.iter().map(|batch| batch.bytes()).sum::<usize>() > MOST_BYTES {
            self.batches.remove(0);
        }
        Some(self)
    }

    /// The part that a view at this version needs. `None` unless the overlay reaches back so far.
    pub fn since(&self, version: &[u8]) -> Option<Overlay> {
        let first = self.batches.iter().rposition(|batch| batch.earlier_versions.contains(version))?;
        Some(Overlay { batches: self.batches[first..].to_vec() })
    }

    /// A row that has changed often may count several times.
    pub fn row_count(&self) -> usize {
        self.batches.iter().map(|batch| batch.keys.len()).sum()
    }

    /// The local name of the element around the rows.
    pub fn root_name(&self) -> String {
        self.batches.first().map(|batch| batch.rows.segment.name(1).local.to_string()).unwrap_or_default()
    }

    pub fn bounds_of(&self, range: u64) -> Option<&Bounds> {
        self.batches.iter().find_map(|batch| batch.bounds.get(&range))
    }

    /// The changed rows that a view's chunk has, given its id and its fragment.
    pub fn outdated_in(&self, chunk: u64, fragment: &Fragment) -> RowNodes {
        outdated_in(&self.batches, fragment, Some(chunk))
    }

    /// The rows of each batch, with those of them that have changed again since.
    pub fn batches(&self) -> impl Iterator<Item = (&Fragment, impl FnOnce() -> RowNodes)> {
        let later = |number: usize| &self.batches[number + 1..];
        self.batches
            .iter()
            .enumerate()
            .map(move |(number, batch)| (&batch.rows, move || outdated_in(later(number), &batch.rows, None)))
    }

    /// The changed rows as they are now, in a document of their own. `None` if all have gone.
    pub fn current_rows(&self) -> Result<Option<Fragment>> {
        let mut parts = Vec::new();
        for (rows, outdated) in self.batches() {
            parts.extend(rows::without(rows, &outdated())?);
        }
        Ok(parts.split_first().map(|(first, others)| Fragment::stitch(first, others)).transpose()?)
    }
}

fn outdated_in(batches: &[Arc<Batch>], fragment: &Fragment, chunk: Option<u64>) -> RowNodes {
    let mut outdated = Vec::new();
    batches.iter().for_each(|batch| batch.add_outdated(fragment, chunk, &mut outdated));
    outdated.sort_unstable_by_key(|row| row.start);
    outdated.dedup();
    outdated
}

#[cfg(test)]
pub mod tests {
    use std::collections::BTreeMap;

    use super::rows::tests::{table, texts};
    use super::*;

    /// From version `number` to the next. A row with no value has gone.
    pub fn step(number: u32, rows: &BTreeMap<u16, Option<u32>>) -> RowChanges {
        RowChanges {
            document: "t".into(),
            earlier_version: number.to_string().into(),
            version: (number + 1).to_string().into(),
            keys: rows.keys().map(|key| rows::tests::key(*key)).collect(),
            fragment: table(rows.iter().filter_map(|(key, value)| Some((*key, (*value)?)))).encode().into(),
            bounds: HashMap::default(),
        }
    }

    #[test]
    fn any_earlier_version_and_its_overlay_give_the_newest() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut versions = vec![BTreeMap::from_iter((0..200).map(|key| (key, 0)))];
        let mut overlay = Overlay::default();
        for number in 0..300 {
            let changes = (0..rng.u8(1..4)).map(|_| (rng.u16(..250), (rng.u8(..4) > 0).then_some(number))).collect();
            overlay = overlay.extended(step(number, &changes), Origin::Document("db/t".into())).unwrap();
            let mut newest = versions[number as usize].clone();
            for (key, value) in changes {
                newest.remove(&key);
                newest.extend(value.map(|value| (key, value)));
            }
            assert!(overlay.batches.len() <= 5);

            let earlier = rng.usize(..versions.len());
            let needed = overlay.since(earlier.to_string().as_bytes()).unwrap();
            let chunk = table(versions[earlier].clone());
            let kept = rows::without(&chunk, &needed.outdated_in(earlier as u64, &chunk)).unwrap().unwrap();
            let joined = Fragment::stitch(&kept, needed.current_rows().unwrap().as_slice()).unwrap();
            assert_eq!(texts(&joined), texts(&table(newest.clone())));
            versions.push(newest);
        }
        assert!(overlay.since(b"another").is_none());
    }
}

//! An input's items, arranged by all the keys of a join at once.
//!
//! The keys that are tested for equality name a bucket. Within it, the items are sorted by the first key that is tested
//! for order, so those that pass are a range. A tree over a second such key finds the ones in that range that pass too.

use std::ops::Range;
use std::sync::OnceLock;

use foldhash::HashMap;

use super::super::digest::Digest;
use super::super::group::sort_by_number;
use super::keys::{Key, Keys, extreme, wants_greater};
use super::sort_keys::{Bound, SortKeys};
use super::totals::Totals;
use crate::atomic::{AtomicType, Comparison};
use crate::memory::Charge;
use crate::{Result, parallel};

/// Several keys with many values each have too many combinations to list.
const MOST_COMBINATIONS: usize = 1024;

pub(super) struct Table {
    /// The entries of each.
    buckets: HashMap<Digest, Range<u32>>,
    first_misfit: u32,
    /// The item of each entry, and after those the misfits.
    pub offsets: Vec<u32>,
    /// For each test of order, each entry's key.
    sort_keys: [SortKeys; 2],
    /// Empty unless the second key differs from the first. `best[level][n]` is the entry that is likeliest to pass the
    /// second test, among the `2 << level` entries from `n * (2 << level)` on.
    best: Vec<Vec<u32>>,
    pub totals: OnceLock<Option<Totals>>,
    _charge: Charge,
}

/// Extends each digest by each value. `false` if that would give too many.
#[inline]
pub(super) fn combine(digests: &mut Vec<Digest>, values: &[Key]) -> bool {
    match (digests.as_mut_slice(), values) {
        ([only], [value]) => *only = only.and(value.digest()),
        (known @ [_, _, ..], [_, _, ..]) if known.len() * values.len() > MOST_COMBINATIONS => return false,
        _ => {
            *digests = digests.iter().flat_map(|known| values.iter().map(|value| known.and(value.digest()))).collect();
            digests.sort_unstable();
            digests.dedup();
        }
    }
    true
}

#[derive(Default)]
struct Entries {
    digests: Vec<Digest>,
    offsets: Vec<u32>,
    sort_keys: [SortKeys; 2],
    /// The items for which some test could fail, or hold for any probe.
    misfits: Vec<u32>,
}

impl Entries {
    fn of(tests: &[(&Keys, AtomicType)], items: Range<usize>) -> Result<Entries> {
        let (mut entries, mut values, mut digests) = (Entries::default(), Vec::new(), Vec::new());
        let mut charge = Charge::default();
        for item in items {
            let (mut fits, mut sort_keys, mut sorted) = (true, [None, None], 0);
            digests.clear();
            digests.push(Digest::default());
            for (keys, of) in tests {
                fits &= keys.read(&keys.column, item, *of, &mut values);
                if keys.test.comparison == Comparison::Eq || values.is_empty() {
                    fits &= combine(&mut digests, &values);
                } else {
                    sort_keys[sorted] = extreme(&mut values, wants_greater(keys.test.comparison));
                    sorted += 1;
                }
            }
            entries.misfits.extend((!fits).then_some(item as u32));
            for &digest in digests.iter().filter(|_| fits) {
                entries.digests.push(digest);
                entries.offsets.push(item as u32);
                entries
                    .sort_keys
                    .iter_mut()
                    .zip(sort_keys.iter().flatten())
                    .for_each(|(all, key)| all.push(key.clone()));
            }
            charge.follow(entries.digests.len() * size_of::<Digest>())?;
        }
        Ok(entries)
    }
}

impl Table {
    /// At most two of the tests may be of order.
    pub fn new(tests: &[(&Keys, AtomicType)], items: usize) -> Result<Table> {
        let parts = parallel::map_ranges(items, 1024, |items| Entries::of(tests, items))?;
        let count: usize = parts.iter().map(|part| part.digests.len()).sum();
        let sort_key_bytes: usize = parts.iter().flat_map(|part| &part.sort_keys).map(SortKeys::bytes).sum();
        let charge = Charge::of(count * 40 + 3 * sort_key_bytes)?;

        let (mut buckets, mut numbers, mut all) = (HashMap::default(), Vec::with_capacity(count), Entries::default());
        let has_equality = tests.iter().any(|test| test.0.test.comparison == Comparison::Eq);
        buckets.reserve(if has_equality { count.min(1 << 20) } else { 1 });
        for part in parts {
            for digest in part.digests {
                let next = buckets.len() as u32;
                // It holds the bucket's number until its entries are known.
                numbers.push(buckets.entry(digest).or_insert(next..next).start);
            }
            all.offsets.extend(part.offsets);
            all.misfits.extend(part.misfits);
            all.sort_keys.iter_mut().zip(part.sort_keys).for_each(|(column, keys)| column.append(keys));
        }
        let ((mut places, bounds), first) = (sort_by_number(&numbers, buckets.len()), &all.sort_keys[0]);
        for bucket in bounds.windows(2).filter(|bucket| first.count() > 0 && bucket[1] - bucket[0] > 1) {
            first.sort(&mut places[bucket[0] as usize..bucket[1] as usize]);
        }
        buckets.values_mut().for_each(|it| *it = bounds[it.start as usize]..bounds[it.start as usize + 1]);
        let offsets = places.iter().map(|&place| all.offsets[place as usize]).chain(all.misfits).collect();
        let sort_keys = all.sort_keys.map(|keys| keys.picked(&places));
        let second = tests.iter().map(|test| test.0.test.comparison).filter(|&by| by != Comparison::Eq).nth(1);
        let best = second.filter(|_| sort_keys[0] != sort_keys[1]).map(|by| best_of(&sort_keys[1], wants_greater(by)));
        Ok(Table {
            buckets,
            first_misfit: places.len() as u32,
            offsets,
            sort_keys,
            best: best.unwrap_or_default(),
            totals: OnceLock::new(),
            _charge: charge,
        })
    }

    /// The entries after those of the buckets. They are candidates for every probe.
    pub fn misfits(&self) -> Range<u32> {
        self.first_misfit..self.offsets.len() as u32
    }

    /// Whether the entries of a bucket are in the order of their items.
    pub fn keeps_order(&self) -> bool {
        self.sort_keys[0].count() == 0
    }

    /// Whether [`Table::find`] leaves the second bound to [`Table::passing`].
    pub fn has_tree(&self) -> bool {
        !self.best.is_empty()
    }

    #[inline]
    pub fn find(&self, digest: Digest, bounds: &[Bound]) -> Range<u32> {
        let Some(bucket) = self.buckets.get(&digest) else { return 0..0 };
        let bounds = bounds.iter().take(if self.has_tree() { 1 } else { 2 });
        bounds.fold(bucket.clone(), |found, bound| self.sort_keys[0].narrow(found, bound))
    }

    /// The items of those `entries` whose second key passes `bound`.
    pub fn passing(&self, entries: Range<u32>, bound: Option<&Bound>) -> impl Iterator<Item = u32> {
        let (mut at, bound) = (entries.start as usize, bound.filter(|_| entries != self.misfits()));
        std::iter::from_fn(move || {
            let mut level = 0_usize;
            while at < entries.end as usize {
                let best = level.checked_sub(1).map_or(at, |below| self.best[below][at >> level] as usize);
                if bound.is_some_and(|bound| !self.sort_keys[1].passes(best, bound)) {
                    at += 1 << level;
                    level = self.best.len().min(at.trailing_zeros() as usize);
                } else if level > 0 {
                    level -= 1;
                } else {
                    at += 1;
                    return Some(self.offsets[best]);
                }
            }
            None
        })
    }
}

fn best_of(keys: &SortKeys, is_greatest: bool) -> Vec<Vec<u32>> {
    let better = |pair: &[u32]| {
        let (a, b) = (pair[0], pair[pair.len() - 1]);
        if keys.order(a, b).is_gt() == is_greatest { a } else { b }
    };
    let above = |level: &[u32]| level.chunks(2).map(better).collect::<Vec<u32>>();
    let lowest = above(&(0..keys.count() as u32).collect::<Vec<_>>());
    std::iter::successors(Some(lowest), |level| (level.len() > 1).then(|| above(level))).collect()
}

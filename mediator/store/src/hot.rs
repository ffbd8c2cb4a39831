//! The hot tier: decoded chunks, under a budget of bytes.
//!
//! A chunk counts for as long as it lives, with the columns that queries have loaded since. One that a query still uses
//! is not evicted, since that would free nothing. If only such chunks are left, what a query loads beyond the budget
//! counts against its own limit.

use std::any::Any;
use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use foldhash::HashSet;
use parking_lot::Mutex;
use xweir_query::Result;
use xweir_query::memory::Charge;
use xweir_xml::{Account, Fragment, Segment};

/// To give memory back takes a walk over the allocator's pages, which is not worth doing for less than this.
const LEAST_BYTES_PER_SWEEP: u64 = 1 << 20;
/// The walk grows with the tier. So must the bytes between two walks, or a large fill would take quadratic time.
const SWEEPS_PER_TIER: u64 = 64;
/// A chunk that nobody has used for so long makes way even for a scan.
const STALE: Duration = Duration::from_secs(60);
/// After an eviction that could not free enough, the next waits for this many times as long as that took.
const PAUSE_PER_EVICTION: u32 = 8;
const QUICK_EVICTION_ENTRIES: usize = 2048;

pub type Hot = Arc<Fragment>;

/// What a chunk is in memory.
pub trait Decoded: Any + Send + Sync {
    fn memory(&self) -> usize;

    /// Queries keep a segment without its chunk, and load more of it.
    fn segment(&self) -> Option<&Arc<Segment>> {
        None
    }
}

impl Decoded for Fragment {
    fn memory(&self) -> usize {
        // The nodes of a renumbered segment count where they were loaded.
        let segment =
            if self.segment.has_account() { self.segment.footprint().positions } else { self.segment.memory() };
        segment + size_of_val(self.selected.as_slice())
    }

    fn segment(&self) -> Option<&Arc<Segment>> {
        Some(&self.segment)
    }
}

/// Why a chunk is wanted.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Ordinary,
    /// By a pass over more chunks than the tier can keep. They stay only while there is room to spare.
    Passing,
}

/// The bytes of one chunk, counted until it is dropped.
struct Lease {
    tier: Arc<HotTier>,
    bytes: AtomicU64,
    /// Those that did not fit, and that queries answer for.
    overdrafts: Mutex<Vec<Charge>>,
}

impl Lease {
    fn take(&self, bytes: u64) -> Result<()> {
        self.bytes.fetch_add(bytes, Relaxed);
        self.tier.bytes.fetch_add(bytes, Relaxed);
        self.tier.trim();
        // Making them took buffers of about their size.
        self.tier.sweep_after(bytes);
        let excess = self.tier.bytes().saturating_sub(self.tier.budget).min(bytes);
        if excess > 0 {
            self.overdrafts.lock().push(Charge::of(excess as usize)?);
        }
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.tier.bytes.fetch_sub(*self.bytes.get_mut(), Relaxed);
    }
}

struct SegmentLease(Arc<Lease>);

impl Account for SegmentLease {
    fn grow(&self, bytes: usize) {
        if bytes > 0 {
            self.0.take(bytes as u64).unwrap_or_else(|error| error.throw());
        }
    }
}

struct Entry {
    value: Arc<dyn Decoded>,
    lease: Arc<Lease>,
    last_used: AtomicU64,
    is_passing: AtomicBool,
}

impl Entry {
    fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.value) > 1 || self.value.segment().is_some_and(|it| Arc::strong_count(it) > 1)
    }
}

/// The order in which chunks are evicted, each with the time of its last use.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Overdrawn,
    Stale(u64),
    /// The newest goes first, so that the next pass finds the chunks with which it begins.
    Passing(Reverse<u64>),
    Ordinary(u64),
}

pub struct HotTier {
    pub budget: u64,
    entries: DashMap<u64, Entry, foldhash::fast::RandomState>,
    bytes: AtomicU64,
    /// Nanoseconds since `opened`. It moves only with an insertion, so that reading writes to nothing that all share.
    clock: AtomicU64,
    opened: Instant,
    /// When an eviction is worth trying again. It is held through one.
    next_eviction: Mutex<Instant>,
    give_back_memory: fn(),
    /// Of the chunks that were made or loaded since memory was last given back.
    bytes_since_sweep: AtomicU64,
}

impl HotTier {
    pub fn new(budget: u64, give_back_memory: fn()) -> Arc<HotTier> {
        Arc::new(HotTier {
            budget,
            entries: DashMap::default(),
            bytes: AtomicU64::new(0),
            clock: AtomicU64::new(0),
            opened: Instant::now(),
            next_eviction: Mutex::new(Instant::now()),
            give_back_memory,
            bytes_since_sweep: AtomicU64::new(0),
        })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn bytes_of(&self, id: u64) -> u64 {
        self.entries.get(&id).map_or(0, |entry| entry.lease.bytes.load(Relaxed))
    }

    /// With no `purpose`, the look does not count as a use.
    pub fn get<T: Decoded>(&self, id: u64, purpose: Option<Use>) -> Option<Arc<T>> {
        let entry = self.entries.get(&id)?;
        if purpose.is_some() {
            entry.last_used.store(self.clock.load(Relaxed), Relaxed);
        }
        if purpose == Some(Use::Ordinary) {
            entry.is_passing.store(false, Relaxed);
        }
        (entry.value.clone() as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    /// Fails if neither the budget nor the query at work has room for it.
    pub fn insert(self: &Arc<HotTier>, id: u64, value: Arc<impl Decoded>, purpose: Use) -> Result<()> {
        let lease = Arc::new(Lease { tier: self.clone(), bytes: AtomicU64::new(0), overdrafts: Mutex::default() });
        lease.take(value.memory() as u64)?;
        if let Some(segment) = value.segment() {
            segment.attach(SegmentLease(lease.clone()));
        }
        let now = self.opened.elapsed().as_nanos() as u64;
        self.clock.store(now + 1, Relaxed);
        let is_passing = AtomicBool::new(purpose == Use::Passing);
        self.entries.insert(id, Entry { value, lease, last_used: AtomicU64::new(now), is_passing });
        Ok(())
    }

    /// Counts bytes that this thread may have freed, and gives memory back once they have added up.
    pub fn sweep_after(&self, bytes: u64) {
        let bytes_per_sweep = LEAST_BYTES_PER_SWEEP.max(self.bytes() / SWEEPS_PER_TIER);
        if self.bytes_since_sweep.fetch_add(bytes, Relaxed) + bytes >= bytes_per_sweep {
            self.bytes_since_sweep.store(0, Relaxed);
            (self.give_back_memory)();
        }
    }

    pub fn remove(&self, id: u64) {
        self.entries.remove(&id);
    }

    /// Evicts if the budget is passed.
    #[inline]
    pub fn trim(&self) {
        if self.bytes() > self.budget {
            self.evict();
        }
    }

    /// It frees a sixteenth of the budget beyond need, so that one pass over the entries serves many insertions.
    fn evict(&self) {
        let mut next_eviction = self.next_eviction.lock();
        let began = Instant::now();
        if self.bytes() <= self.budget || (began < *next_eviction && self.entries.len() > QUICK_EVICTION_ENTRIES) {
            return;
        }
        let before = self.bytes();
        for id in self.in_order_of_eviction() {
            if self.bytes() <= self.budget - self.budget / 16 {
                break;
            }
            self.remove(id);
        }
        if self.bytes() > self.budget {
            *next_eviction = Instant::now() + began.elapsed() * PAUSE_PER_EVICTION;
        }
        drop(next_eviction);
        self.sweep_after(before.saturating_sub(self.bytes()));
    }

    /// To build an index again takes a pass over its view. So the latest used stay, up to half of the budget.
    fn spared_indexes(&self) -> HashSet<u64> {
        let indexes = self.entries.iter().filter(|entry| entry.value.segment().is_none());
        let mut by_use: Vec<_> = indexes
            .map(|entry| (Reverse(entry.last_used.load(Relaxed)), entry.lease.bytes.load(Relaxed), *entry.key()))
            .collect();
        by_use.sort_unstable();
        let mut room = self.budget / 2;
        let fits = |&(_, bytes, _): &(_, u64, u64)| room.checked_sub(bytes).inspect(|&left| room = left).is_some();
        by_use.into_iter().filter(fits).map(|(.., id)| id).collect()
    }

    fn in_order_of_eviction(&self) -> impl Iterator<Item = u64> {
        let stale_before = self.opened.elapsed().saturating_sub(STALE).as_nanos() as u64;
        let spared = self.spared_indexes();
        let rank = |entry: &Entry| {
            let last_used = entry.last_used.load(Relaxed);
            if !entry.lease.overdrafts.lock().is_empty() {
                Rank::Overdrawn
            } else if last_used < stale_before {
                Rank::Stale(last_used)
            } else if entry.is_passing.load(Relaxed) {
                Rank::Passing(Reverse(last_used))
            } else {
                Rank::Ordinary(last_used)
            }
        };
        let unused = self.entries.iter().filter(|entry| !entry.is_in_use() && !spared.contains(entry.key()));
        let mut ranked: Vec<(Rank, u64)> = unused.map(|entry| (rank(&entry), *entry.key())).collect();
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, id)| id)
    }
}

#[cfg(test)]
mod tests {
    use xweir_query::memory::{Meter, metered};
    use xweir_xml::Origin;

    use super::*;

    fn chunk() -> Hot {
        Arc::new(Fragment::whole(Arc::new(xweir_xml::read(b"<r/>", Origin::Constructed).unwrap())))
    }

    /// It has room for so many chunks.
    fn tier(chunks: u64) -> Arc<HotTier> {
        HotTier::new(chunk().memory() as u64 * (2 * chunks + 1) / 2, || {})
    }

    fn held(tier: &HotTier) -> Vec<u64> {
        (0..100).filter(|&id| tier.get::<Fragment>(id, None).is_some()).collect()
    }

    #[test]
    fn the_least_recently_used_goes_first() {
        let tier = tier(2);
        tier.insert(1, chunk(), Use::Ordinary).unwrap();
        tier.insert(2, chunk(), Use::Ordinary).unwrap();
        tier.get::<Fragment>(1, Some(Use::Ordinary)).unwrap();
        tier.insert(3, chunk(), Use::Ordinary).unwrap();
        assert_eq!(held(&tier), [1, 3]);
        assert_eq!(tier.bytes(), 2 * chunk().memory() as u64);
    }

    #[test]
    fn a_long_pass_keeps_its_start_and_pushes_nothing_else_out() {
        let tier = tier(5);
        (1..3).for_each(|id| tier.insert(id, chunk(), Use::Ordinary).unwrap());
        (10..50).for_each(|id| tier.insert(id, chunk(), Use::Passing).unwrap());
        assert_eq!(held(&tier), [1, 2, 10, 11, 49]);
    }

    #[test]
    fn what_a_query_keeps_beyond_the_budget_counts_against_it() {
        let tier = tier(2);
        let meter = Meter::new(3 * chunk().memory(), "the limit");
        let mut kept = Vec::new();
        let refused = metered(Some(meter.clone()), || {
            (0..10).find(|&id| {
                let chunk = chunk();
                kept.push(chunk.segment.clone());
                tier.insert(id, chunk, Use::Ordinary).is_err()
            })
        });
        assert_eq!((refused, held(&tier).len()), (Some(5), 5));
        drop(kept);
        tier.trim();
        assert_eq!((held(&tier), meter.used()), (vec![0, 1], 0));
    }
}

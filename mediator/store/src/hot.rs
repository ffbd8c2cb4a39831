//! The hot tier: decoded chunks, under a budget of bytes.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use xweir_xml::Fragment;

/// To give memory back takes a walk over the allocator's pages, which is not worth doing for less than this.
const LEAST_BYTES_PER_SWEEP: u64 = 1 << 20;
/// The walk grows with the tier. So must the bytes between two walks, or a large fill would take quadratic time.
const SWEEPS_PER_TIER: u64 = 64;

pub type Hot = Arc<Fragment>;

/// What a chunk is in memory.
pub trait Decoded: Any + Send + Sync {
    fn memory(&self) -> usize;
}

impl Decoded for Fragment {
    fn memory(&self) -> usize {
        self.segment.memory() + size_of_val(self.selected.as_slice())
    }
}

struct Entry {
    value: Arc<dyn Any + Send + Sync>,
    bytes: u64,
    last_used: AtomicU64,
}

pub struct HotTier {
    pub budget: u64,
    entries: DashMap<u64, Entry, foldhash::fast::RandomState>,
    bytes: AtomicU64,
    /// Ticks with each insertion, so that reading writes to no counter that all threads share.
    clock: AtomicU64,
    give_back_memory: fn(),
    /// Of the chunks that were made or loaded since memory was last given back.
    bytes_since_sweep: AtomicU64,
}

impl HotTier {
    pub fn new(budget: u64, give_back_memory: fn()) -> HotTier {
        HotTier {
            budget,
            entries: DashMap::default(),
            bytes: AtomicU64::new(0),
            clock: AtomicU64::new(0),
            give_back_memory,
            bytes_since_sweep: AtomicU64::new(0),
        }
    }

    /// With the columns of values that searches have added to the chunks.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed) + xweir_xml::column_bytes()
    }

    pub fn get<T: Decoded>(&self, id: u64) -> Option<Arc<T>> {
        self.make_room(0);
        let entry = self.entries.get(&id)?;
        entry.last_used.store(self.clock.load(Relaxed), Relaxed);
        entry.value.clone().downcast().ok()
    }

    pub fn insert(&self, id: u64, value: Arc<impl Decoded>) {
        let bytes = value.memory() as u64;
        if bytes > self.budget {
            return;
        }
        let last_used = AtomicU64::new(self.clock.fetch_add(1, Relaxed));
        self.bytes.fetch_add(bytes, Relaxed);
        self.bytes
            .fetch_sub(self.entries.insert(id, Entry { value, bytes, last_used }).map_or(0, |old| old.bytes), Relaxed);
        self.make_room(0);
        // Making the value took buffers of about its size.
        self.sweep_after(bytes);
    }

    /// Counts bytes that this thread may have freed, and gives memory back once they have added up.
    pub fn sweep_after(&self, bytes: u64) {
        let bytes_per_sweep = LEAST_BYTES_PER_SWEEP.max(self.bytes.load(Relaxed) / SWEEPS_PER_TIER);
        if self.bytes_since_sweep.fetch_add(bytes, Relaxed) + bytes >= bytes_per_sweep {
            self.bytes_since_sweep.store(0, Relaxed);
            (self.give_back_memory)();
        }
    }

    pub fn remove(&self, id: u64) {
        self.bytes.fetch_sub(self.entries.remove(&id).map_or(0, |(_, old)| old.bytes), Relaxed);
    }

    /// Evicts unless so many bytes more fit. It frees an eighth of the budget beyond that, so that one pass over the
    /// entries serves many insertions.
    pub fn make_room(&self, bytes: u64) {
        if self.bytes() + bytes <= self.budget {
            return;
        }
        let mut ages: Vec<(u64, u64)> =
            self.entries.iter().map(|entry| (entry.last_used.load(Relaxed), *entry.key())).collect();
        ages.sort_unstable();
        ages.into_iter()
            .take_while(|_| self.bytes() + bytes > self.budget - self.budget / 8)
            .for_each(|(_, id)| self.remove(id));
        (self.give_back_memory)();
    }
}

#[cfg(test)]
mod tests {
    use xweir_xml::Origin;

    use super::*;

    #[test]
    fn the_least_recently_used_goes_first() {
        static GIVEN_BACK: AtomicU64 = AtomicU64::new(0);
        let value = Arc::new(Fragment::whole(Arc::new(xweir_xml::read(b"<r/>", Origin::Constructed).unwrap())));
        let size = value.segment.memory() as u64 + 4;
        let tier = HotTier::new(size * 5 / 2, || _ = GIVEN_BACK.fetch_add(1, Relaxed));
        tier.insert(1, value.clone());
        tier.insert(2, value.clone());
        tier.get::<Fragment>(1).unwrap();
        tier.insert(3, value);
        assert_eq!([1, 2, 3].map(|id| tier.get::<Fragment>(id).is_some()), [true, false, true]);
        assert_eq!(tier.bytes(), 2 * size);
        assert_eq!(GIVEN_BACK.load(Relaxed), 1, "small chunks cause no sweep, and an eviction does");
    }
}

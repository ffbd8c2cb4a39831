//! The hot tier: decoded chunks, under a budget of bytes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use xweir_xml::Fragment;

pub type Hot = Arc<Fragment>;

struct Entry {
    value: Hot,
    bytes: u64,
    last_used: AtomicU64,
}

pub struct HotTier {
    pub budget: u64,
    entries: DashMap<u64, Entry, foldhash::fast::RandomState>,
    bytes: AtomicU64,
    /// Ticks with each insertion, so that reading writes to no counter that all threads share.
    clock: AtomicU64,
}

impl HotTier {
    pub fn new(budget: u64) -> HotTier {
        HotTier { budget, entries: DashMap::default(), bytes: AtomicU64::new(0), clock: AtomicU64::new(0) }
    }

    /// With the columns of values that searches have added to the chunks.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed) + xweir_xml::column_bytes()
    }

    pub fn get(&self, id: u64) -> Option<Hot> {
        if self.bytes() > self.budget {
            self.evict();
        }
        let entry = self.entries.get(&id)?;
        entry.last_used.store(self.clock.load(Relaxed), Relaxed);
        Some(entry.value.clone())
    }

    pub fn insert(&self, id: u64, value: Hot) {
        let bytes = (value.segment.memory() + size_of_val(value.selected.as_slice())) as u64;
        if bytes > self.budget {
            return;
        }
        let last_used = AtomicU64::new(self.clock.fetch_add(1, Relaxed));
        self.bytes.fetch_add(bytes, Relaxed);
        self.bytes
            .fetch_sub(self.entries.insert(id, Entry { value, bytes, last_used }).map_or(0, |old| old.bytes), Relaxed);
        if self.bytes() > self.budget {
            self.evict();
        }
    }

    pub fn remove(&self, id: u64) {
        self.bytes.fetch_sub(self.entries.remove(&id).map_or(0, |(_, old)| old.bytes), Relaxed);
    }

    /// Frees an eighth of the budget, so that one pass over the entries serves many insertions.
    fn evict(&self) {
        let mut ages: Vec<(u64, u64)> =
            self.entries.iter().map(|entry| (entry.last_used.load(Relaxed), *entry.key())).collect();
        ages.sort_unstable();
        ages.into_iter()
            .take_while(|_| self.bytes() > self.budget - self.budget / 8)
            .for_each(|(_, id)| self.remove(id));
    }
}

#[cfg(test)]
mod tests {
    use xweir_xml::Origin;

    use super::*;

    #[test]
    fn the_least_recently_used_goes_first() {
        let value = Arc::new(Fragment::whole(Arc::new(xweir_xml::read(b"<r/>", Origin::Constructed).unwrap())));
        let size = value.segment.memory() as u64 + 4;
        let tier = HotTier::new(size * 5 / 2);
        tier.insert(1, value.clone());
        tier.insert(2, value.clone());
        tier.get(1).unwrap();
        tier.insert(3, value);
        assert_eq!([1, 2, 3].map(|id| tier.get(id).is_some()), [true, false, true]);
        assert_eq!(tier.bytes(), 2 * size);
    }
}

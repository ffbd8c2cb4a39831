//! Maps. They keep the order in which keys came, and a changed one shares most with the one before.

use rpds::{HashTrieMapSync, RedBlackTreeMapSync};
use rust_decimal::Decimal;

use super::Sequence;
use crate::Result;
use crate::atomic::{Atomic, Key};
use crate::memory::Charge;

#[derive(Clone, Debug, Default)]
pub struct Map {
    places: HashTrieMapSync<SameKey, u64>,
    entries: RedBlackTreeMapSync<u64, (Atomic, Sequence, Charge)>,
    pub(super) depth: u32,
}

/// Unlike `eq`, a map tells a time with a zone from one without, and a decimal from the double next to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct SameKey(Key, bool);

impl SameKey {
    fn of(value: &Atomic) -> SameKey {
        let is_apart = match value {
            Atomic::Calendar(calendar) => calendar.timezone_minutes().is_some(),
            Atomic::Decimal(exact) if !exact.is_integer() => {
                value.as_f64().and_then(Decimal::from_f64_retain) != Some(*exact)
            }
            _ => false,
        };
        SameKey(value.key(), is_apart)
    }
}

impl Map {
    pub fn size(&self) -> usize {
        self.entries.size()
    }

    pub fn entries(&self) -> impl Iterator<Item = (&Atomic, &Sequence)> {
        self.entries.values().map(|(key, value, _)| (key, value))
    }

    pub fn get(&self, key: &Atomic) -> Option<&Sequence> {
        self.entries.get(self.places.get(&SameKey::of(key))?).map(|entry| &entry.1)
    }

    pub fn named(&self, key: &str) -> Option<&Sequence> {
        self.get(&Atomic::String(key.into()))
    }

    pub fn put(&mut self, key: Atomic, value: Sequence) -> Result<()> {
        const IN_BOTH_TREES: usize = 192;
        let (same, charge) = (SameKey::of(&key), value.charge(IN_BOTH_TREES + key.heap_bytes())?);
        let place = self.places.get(&same).copied().unwrap_or_else(|| {
            let next = self.entries.last().map_or(0, |last| last.0 + 1);
            self.places.insert_mut(same, next);
            next
        });
        self.depth = self.depth.max(value.depth());
        self.entries.insert_mut(place, (key, value, charge));
        Ok(())
    }

    pub fn remove(&mut self, key: &Atomic) {
        let same = SameKey::of(key);
        if let Some(&place) = self.places.get(&same) {
            self.entries.remove_mut(&place);
            self.places.remove_mut(&same);
        }
    }
}

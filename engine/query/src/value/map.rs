//! Maps. They keep the order in which keys came, and a changed one shares most with the one before.
//!
//! A map that is made in one go is a plain table. Once a large table is shared, later changes lie over it in a trie.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use rpds::HashTrieMapSync;
use rust_decimal::Decimal;
use smallvec::SmallVec;

use super::{Sequence, SequenceType};
use crate::Result;
use crate::atomic::{Atomic, AtomicType, Key};
use crate::memory::Charge;

/// So many entries are searched sooner than hashed, and copied sooner than shared.
const FEW: usize = 8;
/// A change copies one node of this width on each level of the trie.
const TRIE_DEGREE: u8 = 8;

type Entry = (Atomic, Sequence);

#[derive(Clone, Debug, Default)]
pub struct Map {
    table: Arc<Table>,
    changes: Option<Box<Changes>>,
    /// Types that all keys and values are known to have, so that a fold which puts need not check them again.
    pub(super) checked: OnceLock<Arc<(AtomicType, SequenceType)>>,
    pub(super) depth: u32,
}

#[derive(Clone, Debug, Default)]
struct Table {
    entries: SmallVec<[Entry; 1]>,
    /// Set once there are more than a few entries.
    places: Option<HashMap<SameKey, usize>>,
    bytes: usize,
    charge: Charge,
}

#[derive(Clone, Debug)]
struct Changes {
    /// `None` marks a key that has been removed.
    by_key: HashTrieMapSync<SameKey, Option<Changed>, RandomState>,
    /// Of the whole map.
    size: usize,
    next_place: usize,
}

#[derive(Debug)]
struct Changed {
    /// In the order of the map's entries.
    place: usize,
    entry: Entry,
    _charge: Charge,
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

fn bytes_of((key, value): &Entry) -> usize {
    size_of::<Entry>() + key.heap_bytes() + value.bytes()
}

impl Table {
    fn place_of(&self, key: &Atomic) -> Option<usize> {
        match (&self.places, key.as_str()) {
            (Some(places), _) => places.get(&SameKey::of(key)).copied(),
            (None, Some(text)) => self.entries.iter().position(|(known, _)| known.as_str() == Some(text)),
            (None, None) => {
                let wanted = SameKey::of(key);
                self.entries.iter().position(|(known, _)| SameKey::of(known) == wanted)
            }
        }
    }

    fn put(&mut self, entry: Entry) -> Result<()> {
        self.bytes += bytes_of(&entry);
        if let Some(place) = self.place_of(&entry.0) {
            self.bytes -= bytes_of(&std::mem::replace(&mut self.entries[place], entry));
        } else {
            if self.entries.len() >= FEW {
                let known = || self.entries.iter().map(|(key, _)| SameKey::of(key)).zip(0..).collect();
                self.places.get_or_insert_with(known).insert(SameKey::of(&entry.0), self.entries.len());
            }
            self.entries.push(entry);
        }
        self.charge.follow(self.bytes)
    }
}

impl Map {
    pub fn size(&self) -> usize {
        self.changes.as_ref().map_or(self.table.entries.len(), |changes| changes.size)
    }

    pub fn entries(&self) -> impl Iterator<Item = (&Atomic, &Sequence)> {
        let (plain, changed) = match &self.changes {
            None => (&self.table.entries[..], Vec::new()),
            Some(changes) => (&[][..], self.entries_after(changes)),
        };
        plain.iter().chain(changed.into_iter().map(|(_, entry)| entry)).map(|(key, value)| (key, value))
    }

    fn entries_after<'a>(&'a self, changes: &'a Changes) -> Vec<(usize, &'a Entry)> {
        let is_kept = |(_, (key, _)): &(usize, &Entry)| !changes.by_key.contains_key(&SameKey::of(key));
        let kept = self.table.entries.iter().enumerate().filter(is_kept);
        let changed = changes.by_key.values().flatten().map(|changed| (changed.place, &changed.entry));
        let mut entries: Vec<_> = kept.chain(changed).collect();
        entries.sort_by_key(|(place, _)| *place);
        entries
    }

    fn find(&self, key: &Atomic) -> Option<(usize, &Sequence)> {
        match self.changes.as_ref().and_then(|changes| changes.by_key.get(&SameKey::of(key))) {
            Some(change) => change.as_ref().map(|changed| (changed.place, &changed.entry.1)),
            None => self.table.place_of(key).map(|place| (place, &self.table.entries[place].1)),
        }
    }

    pub fn get(&self, key: &Atomic) -> Option<&Sequence> {
        self.find(key).map(|(_, value)| value)
    }

    pub fn named(&self, key: &str) -> Option<&Sequence> {
        self.get(&Atomic::String(key.into()))
    }

    pub fn put(&mut self, key: Atomic, value: Sequence) -> Result<()> {
        self.depth = self.depth.max(value.depth());
        if self.checked.get().is_some_and(|known| !(key.type_of().derives_from(known.0) && known.1.is_type_of(&value)))
        {
            self.checked.take();
        }
        if self.changes.is_none() && (self.table.entries.len() < FEW || Arc::strong_count(&self.table) == 1) {
            return Arc::make_mut(&mut self.table).put((key, value));
        }
        let known_place = self.find(&key).map(|(place, _)| place);
        let (changes, entry) = (self.changes(), (key, value));
        let charge = Charge::of(2 * size_of::<Changed>() + bytes_of(&entry))?;
        let place = known_place.unwrap_or_else(|| {
            changes.size += 1;
            changes.next_place += 1;
            changes.next_place
        });
        changes.by_key.insert_mut(SameKey::of(&entry.0), Some(Changed { place, entry, _charge: charge }));
        Ok(())
    }

    pub fn remove(&mut self, key: &Atomic) {
        if self.find(key).is_none() {
            return;
        }
        let is_in_table = self.table.place_of(key).is_some();
        let changes = self.changes();
        changes.size -= 1;
        if is_in_table {
            changes.by_key.insert_mut(SameKey::of(key), None);
        } else {
            changes.by_key.remove_mut(&SameKey::of(key));
        }
    }

    fn changes(&mut self) -> &mut Changes {
        let size = self.table.entries.len();
        self.changes.get_or_insert_with(|| {
            let by_key = HashTrieMapSync::new_with_hasher_and_degree_and_ptr_kind(RandomState::default(), TRIE_DEGREE);
            Box::new(Changes { by_key, size, next_place: size })
        })
    }

    pub(super) fn loose_bytes(&self) -> usize {
        size_of::<Table>() + self.table.charge.uncounted(self.table.bytes)
    }
}

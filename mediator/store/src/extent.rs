//! The bytes that the store has on disk under one id: those of one chunk, or of a pack of small ones.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use xweir_query::Result;

use crate::disk::{insert_all, let_go};
use crate::{Store, part_key};

/// Whatever its cache's capacity, sled keeps 256 pages of up to 16 values in memory. Large values also make its folder
/// grow without bound.
const VALUE_BYTES: u64 = 2 << 10;

/// It is deleted with the last of its chunks, unless a saved manifest names one of them.
pub struct Extent {
    pub id: u64,
    pub store: Arc<Store>,
    /// As far as its chunks tell.
    length: AtomicU64,
    /// How often saved manifests name its chunks.
    saved: AtomicUsize,
    /// Set once a column has turned out unreadable, so that the next query gives the view up.
    pub is_damaged: AtomicBool,
}

impl Extent {
    pub fn new(id: u64, store: &Arc<Store>) -> Arc<Extent> {
        Arc::new(Extent {
            id,
            store: store.clone(),
            length: AtomicU64::new(0),
            saved: AtomicUsize::new(0),
            is_damaged: AtomicBool::new(false),
        })
    }

    pub fn reach_to(&self, end: u64) {
        self.store.room.take(end.saturating_sub(self.length.fetch_max(end, Relaxed)));
    }

    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let values = (0..).map(|part| part_key(self.id, part)).zip(bytes.chunks(VALUE_BYTES as usize));
        self.store.disk.write(|database| insert_all(database, values))
    }

    /// It gives fewer bytes if some are missing.
    pub fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for part in range.start / VALUE_BYTES..range.end.div_ceil(VALUE_BYTES) {
            let key = part_key(self.id, part);
            let value = self.store.disk.read(|database| let_go(database, &key).and_then(|()| database.get(key)))?;
            let value = value.unwrap_or_default();
            let within = |offset: u64| (offset.saturating_sub(part * VALUE_BYTES) as usize).min(value.len());
            bytes.extend_from_slice(&value[within(range.start)..within(range.end)]);
        }
        Ok(bytes)
    }

    pub fn note_saved(&self) {
        self.saved.fetch_add(1, Relaxed);
    }

    pub fn note_unsaved(&self) {
        self.saved.fetch_sub(1, Relaxed);
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        let length = *self.length.get_mut();
        self.store.room.give_back(length);
        if *self.saved.get_mut() == 0 && length > 0 {
            self.store.disk.delete_extent(self.id);
        }
    }
}

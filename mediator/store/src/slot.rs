//! The place in the store of one view or index: its manifest, and the chunks that the manifest names.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use xweir_query::Result;

use crate::extent::Extent;
use crate::{Address, Chunk, Store, slot_key};

pub struct Slot {
    id: u64,
    /// The chunks that must outlast this process. `None` once the slot is discarded, after which nothing is saved.
    saved: Mutex<Option<Vec<Arc<Chunk>>>>,
}

impl Slot {
    pub fn new(id: u64) -> Slot {
        Slot { id, saved: Mutex::new(Some(Vec::new())) }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Reads what an earlier run of the server saved. `decode` takes the manifest, and a way to the chunks in it.
    pub fn restore<T>(
        &self,
        store: &Arc<Store>,
        decode: impl FnOnce(&[u8], &mut dyn FnMut(Address) -> Result<Arc<Chunk>>) -> Result<T>,
    ) -> Result<Option<T>> {
        let value = store.disk.read(|database| database.get(slot_key(self.id)))?;
        let Some(address) = value.and_then(|value| Address::decode(&*value).ok()) else { return Ok(None) };
        let manifest = store.chunk(address);
        let bytes = manifest.read()?;
        let mut chunks = vec![manifest];
        let mut extents = BTreeMap::new();
        let decoded = decode(&bytes, &mut |address| {
            let extent = extents.entry(address.extent_id()).or_insert_with_key(|&id| Extent::new(id, store));
            Ok(chunks.push_mut(Chunk::new(address, extent.clone())).clone())
        })?;
        replace(&mut self.saved.lock(), chunks);
        Ok(Some(decoded))
    }

    /// Replaces the manifest in one step. `chunks` are those that it names.
    pub fn save(&self, store: &Arc<Store>, manifest: &[u8], mut chunks: Vec<Arc<Chunk>>) -> Result<()> {
        let mut saved = self.saved.lock();
        if saved.is_some() {
            let address = chunks.push_mut(store.write(manifest, manifest.len())?).address;
            store.disk.write(|database| database.insert(slot_key(self.id), address.encode_to_vec()))?;
            replace(&mut saved, chunks);
        }
        Ok(())
    }

    /// Frees the saved chunks, as soon as nobody reads them.
    pub fn clear(&self, store: &Store) {
        self.clear_locked(&mut self.saved.lock(), store);
    }

    /// As [`Slot::clear`], and for good.
    pub fn discard(&self, store: &Store) {
        let mut saved = self.saved.lock();
        self.clear_locked(&mut saved, store);
        *saved = None;
    }

    fn clear_locked(&self, saved: &mut Option<Vec<Arc<Chunk>>>, store: &Store) {
        // If this fails, the next start finds that the manifest or its definition has gone, and deletes the entry then.
        store.disk.write(|database| database.remove(slot_key(self.id))).ok();
        replace(saved, Vec::new());
    }

    /// The ids under which the saved chunks lie on disk.
    pub fn chunk_ids(&self) -> Vec<u64> {
        self.saved.lock().iter().flatten().map(|chunk| chunk.extent.id).collect()
    }
}

fn replace(saved: &mut Option<Vec<Arc<Chunk>>>, chunks: Vec<Arc<Chunk>>) {
    if let Some(saved) = saved {
        saved.iter().for_each(|chunk| chunk.extent.note_unsaved());
        chunks.iter().for_each(|chunk| chunk.extent.note_saved());
        *saved = chunks;
    }
}

//! The view store: chunks of bytes in sled, with the decoded ones in a hot tier.
//!
//! ```text
//! 'c' id:u64 part:u32        a chunk or a pack of small ones, cut into values that suit sled
//! 'v' id:u64                 the chunk that holds the manifest of a view or an index
//! ```
//!
//! A chunk is written once. A fill writes its chunks and then one `v` entry, which saves them all ([`Slot`]). Everything here
//! can be rebuilt from the sources, so damage costs time and never an answer.
//!
//! This crate is a part of xweir's insides, and may change in any release.

mod chunk;
mod disk;
mod extent;
mod generations;
mod hot;
mod pack;
mod room;
mod slot;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prost::Message;
use xweir_query::Result;
use xweir_xml::Fragment;

pub use chunk::{Address, Chunk};
use disk::Disk;
use extent::Extent;
use hot::HotTier;
pub use hot::{Decoded, Hot, Use};
pub use pack::Packer;
use room::{Look, Room};
pub use slot::Slot;

pub struct Store {
    disk: Disk,
    hot: Arc<HotTier>,
    room: Room,
    next_id: AtomicU64,
}

fn part_key(id: u64, part: u64) -> [u8; 13] {
    let mut key = [b'c'; 13];
    key[1..9].copy_from_slice(&id.to_be_bytes());
    key[9..].copy_from_slice(&(part as u32).to_be_bytes());
    key
}

fn slot_key(slot: u64) -> Vec<u8> {
    [&b"v"[..], &slot.to_be_bytes()].concat()
}

fn id_in(key: &[u8]) -> u64 {
    key.get(1..).and_then(<[u8]>::first_chunk).map_or(0, |id| u64::from_be_bytes(*id))
}

impl Store {
    /// A folder that will not open is started afresh.
    pub fn open(folder: &Path, hot_bytes: u64, disk_bytes: u64, give_back_memory: fn()) -> Result<Arc<Store>> {
        let disk = Disk::open(folder)?;
        let last_key = disk.read(|database| database.scan_prefix(b"c").keys().next_back().transpose())?;
        Ok(Arc::new(Store {
            disk,
            hot: HotTier::new(hot_bytes, give_back_memory),
            room: Room::new(folder, disk_bytes),
            next_id: AtomicU64::new(last_key.map_or(0, |key| id_in(&key)) + 1),
        }))
    }

    /// Makes the store usable again after its disk has failed or was full. Chunks that were lost then read as damaged.
    pub fn heal(&self) -> Result<()> {
        self.disk.heal()
    }

    /// `plain_bytes` is the size of what `bytes` decode to.
    pub fn write(self: &Arc<Store>, bytes: &[u8], plain_bytes: usize) -> Result<Arc<Chunk>> {
        self.make_room(bytes.len() as u64)?;
        let chunk = self.chunk(Address::of(self.new_id(), bytes, plain_bytes));
        chunk.extent.write(bytes)?;
        Ok(chunk)
    }

    /// Writes the fragment, and offers it to the hot tier.
    pub fn write_fragment(self: &Arc<Store>, fragment: Fragment) -> Result<Arc<Chunk>> {
        let chunk = self.write(&fragment.encode(), fragment.segment.full_memory())?;
        // The tier could not follow nodes that count against a query or another chunk.
        if !fragment.segment.has_account() {
            chunk.offer(Arc::new(fragment));
        }
        Ok(chunk)
    }

    /// A chunk with nothing on disk, which only holds a place in the hot tier.
    pub fn memory_only_chunk(self: &Arc<Store>) -> Arc<Chunk> {
        let mut address = Address::default();
        address.id = self.new_id();
        self.chunk(address)
    }

    pub fn write_message(self: &Arc<Store>, message: &impl Message) -> Result<Arc<Chunk>> {
        self.write(&message.encode_to_vec(), message.encoded_len())
    }

    fn make_room(&self, bytes: u64) -> Result<()> {
        let is_overgrown = || self.room.is_overgrown(generations::bytes_in(&self.disk.folder()), bytes);
        if self.room.check(bytes)? == Look::Due && is_overgrown() {
            self.disk.compact(is_overgrown)?;
        }
        Ok(())
    }

    fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    /// One that is in no pack.
    fn chunk(self: &Arc<Store>, address: Address) -> Arc<Chunk> {
        Chunk::new(address, Extent::new(address.id, self))
    }

    /// Returns once all that was written is on disk.
    pub fn flush(&self) -> Result<()> {
        self.disk.read(|database| database.flush().map(drop))
    }

    /// Deletes what a crash left behind: all slots and chunks but these.
    pub fn keep_only(&self, slots: &BTreeSet<u64>, chunks: &BTreeSet<u64>) -> Result<()> {
        self.disk.write(|database| {
            let is_kept = |key: &sled::Result<sled::IVec>| key.as_ref().is_ok_and(|key| slots.contains(&id_in(key)));
            let stray_slots = database.scan_prefix(b"v").keys().filter(|key| !is_kept(key));
            // Looking only between the live chunks spares reading them.
            let starts = [0].into_iter().chain(chunks.iter().map(|id| id + 1));
            let ends = chunks.iter().copied().chain([u64::MAX]);
            let gaps = starts.zip(ends).filter(|(start, end)| start < end);
            let stray_parts = gaps.flat_map(|(start, end)| database.range(part_key(start, 0)..part_key(end, 0)).keys());
            stray_slots.chain(stray_parts).try_for_each(|key| database.remove(key?).map(drop))
        })
    }

    /// Brings the hot tier back under its budget, once a query has let go of its chunks.
    pub fn trim(&self) {
        self.hot.trim();
    }

    /// Notes that this thread has freed so many bytes, which go back to the system once they add up.
    pub fn note_freed(&self, bytes: u64) {
        self.hot.sweep_after(bytes);
    }

    pub fn hot_bytes(&self) -> u64 {
        self.hot.bytes()
    }

    pub fn hot_budget(&self) -> u64 {
        self.hot.budget
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_folder_stays_within_its_budget_under_steady_change() {
        const BUDGET: u64 = 16 << 20;
        let parent = tempfile::tempdir().unwrap();
        let open = || Store::open(&parent.path().join("store"), 0, BUDGET, || {}).unwrap();
        let bytes = |number: usize| {
            format!("{number:08}").repeat(if number.is_multiple_of(2) { 700 } else { 9000 }).into_bytes()
        };
        let store = open();
        let mut live = Vec::new();
        for number in 0..1500 {
            live.push((number, store.write(&bytes(number), 0).unwrap()));
            if live.len() > 100 {
                live.swap_remove(number * 7 % 100);
            }
            assert!(generations::bytes_in(parent.path()) <= BUDGET, "after {number} chunks");
        }
        assert_ne!(store.disk.folder(), parent.path().join("store"), "the test must need a copy");
        assert!(live.iter().all(|(number, chunk)| chunk.read().unwrap() == bytes(*number)));

        let (number, kept) = live.swap_remove(0);
        Slot::new(1).save(&store, &kept.address.encode_to_vec(), vec![kept]).and_then(|()| store.flush()).unwrap();
        drop((live, store));
        let restored = Slot::new(1).restore(&open(), |manifest, chunk| chunk(Address::decode(manifest).unwrap()));
        assert_eq!(restored.unwrap().unwrap().read().unwrap(), bytes(number));
    }
}

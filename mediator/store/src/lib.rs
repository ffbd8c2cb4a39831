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

mod disk;
mod extent;
mod hot;
mod pack;
mod room;
mod slot;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prost::Message;
use xweir_query::{Error, ErrorKind, Result};
use xxhash_rust::xxh3::xxh3_64;

use disk::Disk;
use extent::Extent;
use hot::HotTier;
pub use hot::{Decoded, Hot};
pub use pack::Packer;
use room::Room;
pub use slot::Slot;

pub struct Store {
    disk: Disk,
    hot: HotTier,
    room: Room,
    next_id: AtomicU64,
}

/// Where a chunk is, as manifests store it.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Address {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(uint64, tag = "2")]
    pub stored_bytes: u64,
    #[prost(uint64, tag = "3")]
    pub plain_bytes: u64,
    #[prost(fixed64, tag = "4")]
    checksum: u64,
    /// The id of the pack that has its bytes, or 0 if those are under its own id.
    #[prost(uint64, tag = "5")]
    pack: u64,
    #[prost(uint64, tag = "6")]
    offset: u64,
}

impl Address {
    fn of(id: u64, bytes: &[u8], plain_bytes: usize) -> Address {
        let (stored_bytes, plain_bytes) = (bytes.len() as u64, plain_bytes as u64);
        Address { id, stored_bytes, plain_bytes, checksum: xxh3_64(bytes), pack: 0, offset: 0 }
    }

    pub fn has_bytes_of(self, other: Address) -> bool {
        Address { id: other.id, pack: other.pack, offset: other.offset, ..self } == other
    }

    fn extent_id(self) -> u64 {
        if self.pack == 0 { self.id } else { self.pack }
    }
}

/// A chunk in use. One that no saved manifest names is deleted when its last reader lets go.
pub struct Chunk {
    pub address: Address,
    extent: Arc<Extent>,
}

fn part_key(id: u64, part: u64) -> Vec<u8> {
    [&b"c"[..], &id.to_be_bytes(), &(part as u32).to_be_bytes()].concat()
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
        let last_key = disk.with(|database| database.scan_prefix(b"c").keys().next_back().transpose())?;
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
        self.room.check(bytes.len() as u64)?;
        let chunk = self.chunk(Address::of(self.new_id(), bytes, plain_bytes));
        chunk.extent.write(bytes)?;
        Ok(chunk)
    }

    /// A chunk with nothing on disk, which only holds a place in the hot tier.
    pub fn memory_only_chunk(self: &Arc<Store>) -> Arc<Chunk> {
        self.chunk(Address { id: self.new_id(), ..Address::default() })
    }

    pub fn write_message(self: &Arc<Store>, message: &impl Message) -> Result<Arc<Chunk>> {
        self.write(&message.encode_to_vec(), message.encoded_len())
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
        self.disk.with(|database| database.flush().map(drop))
    }

    /// Deletes what a crash left behind: all slots and chunks but these.
    pub fn keep_only(&self, slots: &BTreeSet<u64>, chunks: &BTreeSet<u64>) -> Result<()> {
        self.disk.with(|database| {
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

    pub fn make_room_in_memory(&self, bytes: u64) {
        self.hot.make_room(bytes);
    }

    pub fn hot_bytes(&self) -> u64 {
        self.hot.bytes()
    }

    pub fn hot_budget(&self) -> u64 {
        self.hot.budget
    }
}

impl Chunk {
    fn new(address: Address, extent: Arc<Extent>) -> Arc<Chunk> {
        extent.store.next_id.fetch_max(address.id + 1, Relaxed);
        extent.reach_to(address.offset + address.stored_bytes);
        Arc::new(Chunk { address, extent })
    }

    pub fn read(&self) -> Result<Vec<u8>> {
        let Address { offset, stored_bytes, checksum, .. } = self.address;
        let bytes = self.extent.read(offset..offset + stored_bytes)?;
        if xxh3_64(&bytes) != checksum {
            return Err(Error::new(ErrorKind::Store, "a chunk in the view store is damaged"));
        }
        Ok(bytes)
    }

    /// The decoded chunk, from the hot tier if it is there.
    pub fn load<T: Decoded>(&self, decode: impl FnOnce(&[u8]) -> Result<Arc<T>>) -> Result<Arc<T>> {
        self.derived(|| {
            self.extent.store.make_room_in_memory(self.address.plain_bytes);
            // Another thread may have evicted what this one loaded, which only this one can give back.
            self.extent.store.hot.sweep_after(self.address.plain_bytes);
            decode(&self.read()?)
        })
    }

    pub fn hot<T: Decoded>(&self) -> Option<Arc<T>> {
        self.extent.store.hot.get(self.address.id)
    }

    /// Keeps what `make` gives in the hot tier, for as long as there is room and this chunk lives.
    pub fn derived<T: Decoded>(&self, make: impl FnOnce() -> Result<Arc<T>>) -> Result<Arc<T>> {
        self.hot().map_or_else(|| make().inspect(|hot| self.extent.store.hot.insert(self.address.id, hot.clone())), Ok)
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.extent.store.hot.remove(self.address.id);
    }
}

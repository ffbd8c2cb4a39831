//! The view store: chunks of bytes in sled, with the decoded ones in a hot tier.
//!
//! ```text
//! 'c' chunk:u64 part:u32     a chunk, cut into values that suit sled
//! 'v' id:u64                 the chunk that holds the manifest of a view or an index
//! ```
//!
//! A chunk is written once. A fill writes its chunks and then one `v` entry, which publishes them all. Everything here
//! can be rebuilt from the sources, so damage costs time and never an answer.

mod hot;
mod room;

use std::collections::BTreeSet;
use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use prost::Message;
use xweir_proto::code;
use xweir_query::{Error, Result};
use xxhash_rust::xxh3::xxh3_64;

use hot::HotTier;
pub use hot::{Decoded, Hot};
use room::Room;

/// Whatever its cache's capacity, sled keeps about a thousand pages of up to 16 values in memory. Large values also
/// make its folder grow without bound.
const VALUE_BYTES: usize = 2 << 10;
/// The hot tier is the cache. sled's own would only hold the same data again.
const SLED_CACHE_BYTES: u64 = 4 << 20;

/// A refresh does not wait for the disk. A crash takes the store back to some earlier moment, whole.
const FLUSH_EVERY_MS: u64 = 500;

pub struct Store {
    db: sled::Db,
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
}

impl Address {
    pub fn has_bytes_of(self, other: Address) -> bool {
        Address { id: other.id, ..self } == other
    }
}

/// A chunk in use. One that no published manifest names is deleted when its last reader lets go.
pub struct Chunk {
    pub address: Address,
    store: Arc<Store>,
    is_published: AtomicBool,
}

fn failure(error: sled::Error) -> Error {
    match &error {
        sled::Error::Io(cause) if matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge) => Error::new(
            code::STORE,
            format!("the disk of the data folder is full ({cause}); free some space, and restart the server"),
        ),
        _ => Error::new(code::STORE, format!("the view store failed: {error}")),
    }
}

fn part_key(chunk: u64, part: usize) -> Vec<u8> {
    [&b"c"[..], &chunk.to_be_bytes(), &(part as u32).to_be_bytes()].concat()
}

fn view_key(view: u64) -> Vec<u8> {
    [&b"v"[..], &view.to_be_bytes()].concat()
}

fn id_in(key: &[u8]) -> u64 {
    key.get(1..).and_then(<[u8]>::first_chunk).map_or(0, |id| u64::from_be_bytes(*id))
}

impl Store {
    /// A folder that will not open is started afresh.
    pub fn open(folder: &Path, hot_bytes: u64, disk_bytes: u64, give_back_memory: fn()) -> Result<Arc<Store>> {
        let config =
            sled::Config::new().path(folder).cache_capacity(SLED_CACHE_BYTES).flush_every_ms(Some(FLUSH_EVERY_MS));
        let open = || {
            let db = config.open()?;
            let last = db.scan_prefix(b"c").keys().next_back().transpose()?;
            Ok((db, last.map_or(0, |key| id_in(&key)) + 1))
        };
        // Some damage makes sled panic.
        let first = std::panic::catch_unwind(std::panic::AssertUnwindSafe(open))
            .unwrap_or(Err(sled::Error::Unsupported("it is damaged".into())));
        let opened = first.or_else(|error| {
            tracing::warn!(
                "the view store in {} will not open ({error}); its views will be filled again",
                folder.display()
            );
            std::fs::remove_dir_all(folder).or_else(|_| std::fs::remove_file(folder))?;
            open()
        });
        let (db, next_id) = opened.map_err(failure)?;
        Ok(Arc::new(Store {
            db,
            hot: HotTier::new(hot_bytes, give_back_memory),
            room: Room::new(folder, disk_bytes),
            next_id: AtomicU64::new(next_id),
        }))
    }

    /// `plain_bytes` is the size of what `bytes` decode to.
    pub fn write(self: &Arc<Store>, bytes: &[u8], plain_bytes: usize) -> Result<Arc<Chunk>> {
        self.room.check(bytes.len() as u64)?;
        let (id, checksum) = (self.next_id.fetch_add(1, Relaxed), xxh3_64(bytes));
        let chunk = self
            .chunk(Address { id, stored_bytes: bytes.len() as u64, plain_bytes: plain_bytes as u64, checksum }, false);
        for (part, value) in bytes.chunks(VALUE_BYTES).enumerate() {
            self.db.insert(part_key(id, part), value).map_err(failure)?;
        }
        Ok(chunk)
    }

    /// A chunk with nothing on disk, which only holds a place in the hot tier.
    pub fn hot_slot(self: &Arc<Store>) -> Arc<Chunk> {
        self.chunk(Address { id: self.next_id.fetch_add(1, Relaxed), ..Address::default() }, false)
    }

    pub fn write_message(self: &Arc<Store>, message: &impl Message) -> Result<Arc<Chunk>> {
        self.write(&message.encode_to_vec(), message.encoded_len())
    }

    pub fn chunk(self: &Arc<Store>, address: Address, is_published: bool) -> Arc<Chunk> {
        self.next_id.fetch_max(address.id + 1, Relaxed);
        self.room.take(address.stored_bytes);
        Arc::new(Chunk { address, store: self.clone(), is_published: AtomicBool::new(is_published) })
    }

    /// Makes `manifest` the view's, or takes the view out.
    pub fn publish(&self, view: u64, manifest: Option<&Chunk>) -> Result<()> {
        let value = manifest.map(|manifest| manifest.address.encode_to_vec());
        self.db.update_and_fetch(view_key(view), |_| value.clone()).map(drop).map_err(failure)
    }

    /// Returns once all that was written is on disk.
    pub fn flush(&self) -> Result<()> {
        self.db.flush().map(drop).map_err(failure)
    }

    pub fn manifest(self: &Arc<Store>, view: u64) -> Result<Option<Arc<Chunk>>> {
        let value = self.db.get(view_key(view)).map_err(failure)?;
        Ok(value.and_then(|value| Address::decode(&*value).ok()).map(|address| self.chunk(address, true)))
    }

    /// Deletes what a crash left behind: all views and chunks but these.
    pub fn keep_only(&self, views: &BTreeSet<u64>, chunks: &BTreeSet<u64>) -> Result<()> {
        let stray_views =
            self.db.scan_prefix(b"v").keys().filter(|key| !key.as_ref().is_ok_and(|key| views.contains(&id_in(key))));
        // Looking only between the live chunks spares reading them.
        let (starts, ends) =
            ([0].into_iter().chain(chunks.iter().map(|id| id + 1)), chunks.iter().copied().chain([u64::MAX]));
        let gaps = starts.zip(ends).filter(|(start, end)| start < end);
        let stray_parts = gaps.flat_map(|(start, end)| self.db.range(part_key(start, 0)..part_key(end, 0)).keys());
        stray_views.chain(stray_parts).try_for_each(|key| self.db.remove(key?).map(drop)).map_err(failure)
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
    fn parts(&self) -> impl Iterator<Item = Vec<u8>> {
        (0..(self.address.stored_bytes as usize).div_ceil(VALUE_BYTES)).map(|part| part_key(self.address.id, part))
    }

    pub fn read(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.address.stored_bytes as usize);
        for key in self.parts() {
            bytes.extend_from_slice(&self.store.db.get(key).map_err(failure)?.unwrap_or_default());
        }
        match xxh3_64(&bytes) == self.address.checksum {
            true => Ok(bytes),
            false => Err(Error::new(code::STORE, "a chunk in the view store is damaged")),
        }
    }

    /// The decoded chunk, from the hot tier if it is there.
    pub fn load<T: Decoded>(&self, decode: impl FnOnce(&[u8]) -> Result<Arc<T>>) -> Result<Arc<T>> {
        self.derived(|| {
            self.store.make_room_in_memory(self.address.plain_bytes);
            // Another thread may have evicted what this one loaded, which only this one can give back.
            (self.store.hot.give_back_memory)();
            decode(&self.read()?)
        })
    }

    pub fn hot<T: Decoded>(&self) -> Option<Arc<T>> {
        self.store.hot.get(self.address.id)
    }

    /// Keeps what `make` gives in the hot tier, for as long as there is room and this chunk lives.
    pub fn derived<T: Decoded>(&self, make: impl FnOnce() -> Result<Arc<T>>) -> Result<Arc<T>> {
        self.hot().map_or_else(|| make().inspect(|hot| self.store.hot.insert(self.address.id, hot.clone())), Ok)
    }

    pub fn set_published(&self, is_published: bool) {
        self.is_published.store(is_published, Relaxed);
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.store.hot.remove(self.address.id);
        self.store.room.give_back(self.address.stored_bytes);
        if !self.is_published.load(Relaxed)
            && let Err(error) = self.parts().try_for_each(|key| self.store.db.remove(key).map(drop))
        {
            tracing::warn!("cannot free a chunk of the view store: {error}");
        }
    }
}

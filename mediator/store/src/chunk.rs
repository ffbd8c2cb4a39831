//! A chunk in use: its bytes on disk, and what they decode to in the hot tier.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use prost::Message;
use xweir_query::{Error, ErrorKind, Result};
use xweir_xml::{Damaged, Fragment, Origin, Storage};
use xxhash_rust::xxh3::xxh3_64;

use crate::extent::Extent;
use crate::{Decoded, Store, Use};

/// A smaller fragment is read whole.
const LEAST_BYTES_TO_LOAD_BY_COLUMN: usize = 8 << 10;

/// Where a chunk is, as manifests store it.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Address {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(uint64, tag = "2")]
    pub stored_bytes: u64,
    /// In memory, with all its columns.
    #[prost(uint64, tag = "3")]
    pub plain_bytes: u64,
    #[prost(fixed64, tag = "4")]
    checksum: u64,
    /// The id of the pack that has its bytes, or 0 if those are under its own id.
    #[prost(uint64, tag = "5")]
    pub(crate) pack: u64,
    #[prost(uint64, tag = "6")]
    pub(crate) offset: u64,
    /// Of a fragment that is loaded column by column, the part that is read first. 0 for any other chunk.
    #[prost(uint64, tag = "7")]
    front_bytes: u64,
    #[prost(fixed64, tag = "8")]
    front_checksum: u64,
}

impl Address {
    pub(crate) fn of(id: u64, bytes: &[u8], plain_bytes: usize) -> Address {
        let front = Fragment::front_len(bytes).filter(|_| bytes.len() >= LEAST_BYTES_TO_LOAD_BY_COLUMN);
        Address {
            id,
            stored_bytes: bytes.len() as u64,
            plain_bytes: plain_bytes as u64,
            checksum: xxh3_64(bytes),
            pack: 0,
            offset: 0,
            front_bytes: front.unwrap_or(0) as u64,
            front_checksum: front.map_or(0, |front| xxh3_64(&bytes[..front])),
        }
    }

    pub fn has_bytes_of(self, other: Address) -> bool {
        (self.stored_bytes, self.checksum) == (other.stored_bytes, other.checksum)
    }

    pub fn loads_by_column(self) -> bool {
        self.front_bytes > 0
    }

    pub(crate) fn extent_id(self) -> u64 {
        if self.pack == 0 { self.id } else { self.pack }
    }
}

/// One that no saved manifest names is deleted when its last reader lets go.
pub struct Chunk {
    pub address: Address,
    pub(crate) extent: Arc<Extent>,
    /// Held while it is decoded, so that this is done once however many want it.
    decoding: Mutex<()>,
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Store, format!("a chunk in the view store is damaged: {cause}"))
}

impl Chunk {
    pub(crate) fn new(address: Address, extent: Arc<Extent>) -> Arc<Chunk> {
        extent.store.next_id.fetch_max(address.id + 1, Relaxed);
        extent.reach_to(address.offset + address.stored_bytes);
        Arc::new(Chunk { address, extent, decoding: Mutex::default() })
    }

    pub fn read(&self) -> Result<Vec<u8>> {
        self.read_start(self.address.stored_bytes, self.address.checksum)
    }

    fn read_start(&self, length: u64, checksum: u64) -> Result<Vec<u8>> {
        let bytes = self.extent.read(self.address.offset..self.address.offset + length)?;
        if xxh3_64(&bytes) == checksum { Ok(bytes) } else { Err(damaged("its checksum is wrong")) }
    }

    /// Fails if a column of it has turned out unreadable.
    pub fn check(&self) -> Result<()> {
        if self.extent.is_damaged.load(Relaxed) { Err(damaged("a column cannot be read")) } else { Ok(()) }
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.extent.store
    }

    /// Reads the fragment that the chunk stores. A large one comes without its columns, and loads them as needed.
    pub fn open_fragment(&self, origin: Origin) -> Result<Fragment> {
        let Address { offset, stored_bytes, front_bytes, front_checksum, .. } = self.address;
        if !self.address.loads_by_column() {
            return Fragment::decode(&self.read()?, origin).map_err(damaged);
        }
        let columns = StoredColumns { extent: self.extent.clone(), offset, stored_bytes };
        Fragment::open(&self.read_start(front_bytes, front_checksum)?, origin, Box::new(columns)).map_err(damaged)
    }

    /// What the hot tier has of it. The look does not count as a use.
    pub fn hot<T: Decoded>(&self) -> Option<Arc<T>> {
        self.extent.store.hot.get(self.address.id, None)
    }

    pub fn hot_bytes(&self) -> u64 {
        self.extent.store.hot.bytes_of(self.address.id)
    }

    /// What the hot tier has of it, or else what `make` gives, which it then keeps for as long as there is room.
    pub fn load<T: Decoded>(&self, purpose: Use, make: impl FnOnce() -> Result<Arc<T>>) -> Result<Arc<T>> {
        let (tier, id) = (&self.extent.store.hot, self.address.id);
        self.check()?;
        if let Some(hot) = tier.get(id, Some(purpose)) {
            return Ok(hot);
        }
        let _alone = self.decoding.lock();
        if let Some(made_meanwhile) = tier.get(id, Some(purpose)) {
            return Ok(made_meanwhile);
        }
        let made = make()?;
        tier.insert(id, made.clone(), purpose).map(|()| made)
    }

    /// Keeps what the chunk decodes to, if nothing has to be evicted for it.
    pub fn offer(&self, decoded: Arc<impl Decoded>) {
        let tier = &self.extent.store.hot;
        if tier.bytes() + decoded.memory() as u64 <= tier.budget {
            tier.insert(self.address.id, decoded, Use::Passing).ok();
        }
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.extent.store.hot.remove(self.address.id);
    }
}

/// It keeps the chunk's bytes on disk for as long as a query holds its nodes.
struct StoredColumns {
    extent: Arc<Extent>,
    offset: u64,
    stored_bytes: u64,
}

impl StoredColumns {
    fn fail(&self, error: Error) -> ! {
        self.extent.is_damaged.store(true, Relaxed);
        error.throw()
    }
}

impl Storage for StoredColumns {
    fn read(&self, range: Range<u64>) -> Vec<u8> {
        let on_disk = |at: u64| self.offset + at.min(self.stored_bytes);
        self.extent.read(on_disk(range.start)..on_disk(range.end)).unwrap_or_else(|error| self.fail(error))
    }

    fn refuse(&self, damage: Damaged) -> ! {
        self.fail(damaged(damage))
    }
}

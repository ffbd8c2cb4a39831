//! Whether the store may grow: under its budget, and on its disk.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytesize::ByteSize;
use xweir_query::{Error, ErrorKind, Result};

/// sled's log takes up to this many bytes for each that it holds.
const OVERHEAD: u64 = 2;
/// A write that fails leaves sled unusable until it is opened again, so the last of the disk is never touched.
const RESERVE: u64 = 4 << 20;
const BYTES_PER_LOOK_AT_THE_DISK: u64 = RESERVE / 16;

pub struct Room {
    folder: PathBuf,
    budget: u64,
    /// Of all chunks that live, those of a fill under way and those that only a reader still holds included.
    held: AtomicU64,
    /// How much may be written before the disk is asked again how much room it has.
    unchecked_bytes: AtomicU64,
}

impl Room {
    pub fn new(folder: &Path, budget: u64) -> Room {
        Room { folder: folder.into(), budget, held: AtomicU64::new(0), unchecked_bytes: AtomicU64::new(0) }
    }

    pub fn take(&self, bytes: u64) {
        self.held.fetch_add(bytes, Relaxed);
    }

    pub fn give_back(&self, bytes: u64) {
        self.held.fetch_sub(bytes, Relaxed);
    }

    pub fn check(&self, bytes: u64) -> Result<()> {
        let cause = if (self.held.load(Relaxed) + bytes) * OVERHEAD > self.budget {
            format!("the views would pass the budget of {}; drop one, or raise --disk", ByteSize(self.budget))
        } else if !self.disk_has_room_for(bytes) {
            format!("the disk of {} is full; free some space, or drop a view", self.folder.display())
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::StoreFull, cause))
    }

    fn disk_has_room_for(&self, bytes: u64) -> bool {
        if self.unchecked_bytes.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok() {
            return true;
        }
        let free =
            rustix::fs::statvfs(&self.folder).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        let has_room = free >= bytes * OVERHEAD + RESERVE;
        self.unchecked_bytes.store(if has_room { BYTES_PER_LOOK_AT_THE_DISK } else { 0 }, Relaxed);
        has_room
    }
}

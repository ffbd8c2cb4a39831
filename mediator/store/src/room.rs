//! Whether the store may grow: under its budget, and on its disk.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytesize::ByteSize;
use xweir_query::{Error, ErrorKind, Result};

/// The views may take this share of the budget. The rest is for sled's log, and for the copy that empties that.
const OVERHEAD: u64 = 2;
/// A write that fails leaves sled unusable until it is opened again, so the last of the disk is never touched.
const RESERVE: u64 = 4 << 20;
/// About what sled has taken and not yet written.
const BUFFERED_BYTES: u64 = 3 << 19;
const BYTES_PER_LOOK_AT_THE_DISK: u64 = RESERVE / 16;

/// Whether so much has been written that the folder should be measured.
#[derive(PartialEq)]
pub enum Look {
    Due,
    NotYet,
}

pub struct Room {
    /// The one that holds the store's own, which comes and goes.
    folder: PathBuf,
    budget: u64,
    /// Of all chunks that live, those of a fill under way and those that only a reader still holds included.
    held: AtomicU64,
    /// How much may be written before the disk is asked again how much room it has.
    unchecked_bytes: AtomicU64,
}

impl Room {
    pub fn new(folder: &Path, budget: u64) -> Room {
        Room {
            folder: folder.parent().unwrap_or(folder).into(),
            budget,
            held: AtomicU64::new(0),
            unchecked_bytes: AtomicU64::new(0),
        }
    }

    pub fn take(&self, bytes: u64) {
        self.held.fetch_add(bytes, Relaxed);
    }

    pub fn give_back(&self, bytes: u64) {
        self.held.fetch_sub(bytes, Relaxed);
    }

    pub fn check(&self, bytes: u64) -> Result<Look> {
        let cause = if (self.held.load(Relaxed) + bytes) * OVERHEAD > self.budget {
            format!("the views would pass the budget of {}; drop one, or raise --disk", ByteSize(self.budget))
        } else if self.unchecked_bytes.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok() {
            return Ok(Look::NotYet);
        } else if self.free_bytes() >= bytes * OVERHEAD + RESERVE {
            self.unchecked_bytes.store(BYTES_PER_LOOK_AT_THE_DISK, Relaxed);
            return Ok(Look::Due);
        } else {
            self.unchecked_bytes.store(0, Relaxed);
            format!("the disk of {} is full; free some space, or drop a view", self.folder.display())
        };
        Err(Error::new(ErrorKind::StoreFull, cause))
    }

    fn free_bytes(&self) -> u64 {
        rustix::fs::statvfs(&self.folder).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// Whether a folder of this size should be copied before `more` is written: a copy would soon not fit beside it.
    pub fn is_overgrown(&self, folder_bytes: u64, more: u64) -> bool {
        let live = self.held.load(Relaxed);
        let copy = live + live / 4 + BUFFERED_BYTES;
        let frees_much = folder_bytes > copy + copy / 4 + BUFFERED_BYTES;
        let is_tight = folder_bytes + BUFFERED_BYTES + more * (OVERHEAD + 1) + copy > self.budget;
        frees_much && is_tight && self.free_bytes() >= copy + RESERVE
    }
}

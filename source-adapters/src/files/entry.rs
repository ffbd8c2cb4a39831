//! One file of a source, as it was found.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use xweir_proto::listing::Listed;

use super::neighbours::Neighbours;

/// What `stat` says of a file. A write changes `changed` even where it restores the time of modification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub identity: (u64, u64),
    pub size: u64,
    modified: (i64, i64),
    pub changed: (i64, i64),
}

impl Stamp {
    pub fn of(file: &Metadata) -> Stamp {
        Stamp {
            identity: (file.dev(), file.ino()),
            size: file.size(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
        }
    }
}

pub struct Entry {
    /// The path inside the source, as [`super::names`] spells it.
    pub name: String,
    pub path: PathBuf,
    pub stamp: Stamp,
    pub neighbours: Arc<Neighbours>,
    /// No two entries have the same. A file that is examined again may have changed, even with the same stamp.
    serial: [u8; 8],
}

impl Entry {
    pub fn new(name: String, path: PathBuf, file: &Metadata, neighbours: &Arc<Neighbours>) -> Arc<Entry> {
        static EXAMINED: AtomicU64 = AtomicU64::new(0);
        let serial = EXAMINED.fetch_add(1, Relaxed).to_le_bytes();
        Arc::new(Entry { name, path, stamp: Stamp::of(file), neighbours: neighbours.clone(), serial })
    }
}

impl Listed for Entry {
    fn name(&self) -> &str {
        &self.name
    }

    fn version(&self) -> &[u8] {
        &self.serial
    }
}

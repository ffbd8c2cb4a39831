//! One file of a source, as it was found, in whichever container.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use xweir_proto::listing::Listed;
use xweir_query::Error;

use super::blob::Blob;
use super::neighbours::Neighbours;

/// A second write within one tick of a file system's clock may leave the stamp as it was. Two seconds cover FAT's.
const SETTLING_SECONDS: i64 = 3;

/// What tells, with no read, whether a file's bytes are still the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stamp {
    /// What `stat` says. A write changes `changed` even where it restores the time of modification.
    Local { identity: (u64, u64), size: u64, modified: (i64, i64), changed: (i64, i64) },
    /// A hash of the bytes, or of what their container calls their version.
    Tag(u128),
}

impl Stamp {
    pub fn of(file: &Metadata) -> Stamp {
        Stamp::Local {
            identity: (file.dev(), file.ino()),
            size: file.size(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
        }
    }

    /// Whether every write after `time` will change it.
    pub fn had_settled_by(self, time: SystemTime) -> bool {
        let Stamp::Local { changed: (seconds, _), .. } = self else { return true };
        time.duration_since(UNIX_EPOCH).is_ok_and(|since| seconds + SETTLING_SECONDS <= since.as_secs() as i64)
    }
}

/// The way to a file's bytes.
pub trait Body: Send + Sync {
    /// The error may hold an [`Error`], which then reaches the query as it is.
    fn open(&self) -> io::Result<Opened>;

    /// Of a file in a folder.
    fn path(&self) -> Option<&Path> {
        None
    }

    /// Set if the container names the version of the bytes, so that they need no hashing.
    fn declared_version(&self) -> Option<DeclaredVersion> {
        None
    }
}

pub struct DeclaredVersion {
    pub hash: u128,
    /// Whether no document of the source has named another of its files so far. The hash then passes for the
    /// document's version with no read. A read that finds such a name gives another version, and ends this for good.
    pub stands_alone: bool,
}

/// Only a local file can have changed since it was found. The others are the version that the entry stands for.
pub enum Opened {
    Local(File),
    Blob(Blob),
    Stream(Box<dyn Read>),
}

impl Opened {
    pub fn into_reader(self) -> Box<dyn Read> {
        match self {
            Opened::Local(file) => Box::new(file),
            Opened::Blob(blob) => Box::new(blob.reader()),
            Opened::Stream(stream) => stream,
        }
    }
}

impl Body for PathBuf {
    fn open(&self) -> io::Result<Opened> {
        File::open(self).map(Opened::Local)
    }

    fn path(&self) -> Option<&Path> {
        Some(self)
    }
}

impl Body for Blob {
    fn open(&self) -> io::Result<Opened> {
        Ok(Opened::Blob(self.clone()))
    }
}

/// An archive or a folder that cannot be read stands in its collection as one bad file.
impl Body for Error {
    fn open(&self) -> io::Result<Opened> {
        Err(io::Error::other(self.clone()))
    }
}

pub struct Entry {
    /// The path inside the source.
    pub name: String,
    pub size: u64,
    pub stamp: Stamp,
    pub body: Box<dyn Body>,
    pub neighbours: Arc<dyn Neighbours>,
    /// No two entries have the same. A file that is examined again may have changed, even with the same stamp.
    serial: [u8; 8],
}

impl Entry {
    pub fn new(
        name: String,
        size: u64,
        stamp: Stamp,
        body: impl Body + 'static,
        neighbours: Arc<dyn Neighbours>,
    ) -> Arc<Entry> {
        static EXAMINED: AtomicU64 = AtomicU64::new(0);
        let serial = EXAMINED.fetch_add(1, Relaxed).to_le_bytes();
        Arc::new(Entry { name, size, stamp, body: Box::new(body), neighbours, serial })
    }

    pub fn local(name: String, path: PathBuf, file: &Metadata, neighbours: Arc<dyn Neighbours>) -> Arc<Entry> {
        Entry::new(name, file.size(), Stamp::of(file), path, neighbours)
    }

    /// The file, and its size and stamp as of that moment.
    pub fn open(&self) -> io::Result<(Opened, u64, Stamp)> {
        let opened = self.body.open()?;
        let Opened::Local(file) = &opened else { return Ok((opened, self.size, self.stamp)) };
        let now = file.metadata()?;
        Ok((opened, now.size(), Stamp::of(&now)))
    }

    pub fn serial(&self) -> u64 {
        u64::from_le_bytes(self.serial)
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

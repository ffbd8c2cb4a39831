//! The sled database behind the store. One that has failed is opened again, and one that has grown too large is copied.

use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use sled::IVec;
use xweir_query::{Error, ErrorKind, Result};

use crate::{generations, part_key};

/// The hot tier is the cache. sled's own would only hold the same data again.
const SLED_CACHE_BYTES: u64 = 256 << 10;
/// A refresh does not wait for the disk. A crash takes the store back to some earlier moment, whole.
const FLUSH_EVERY_MS: u64 = 500;
/// How many values are copied at a time.
const VALUES_PER_BATCH: usize = 512;

pub struct Disk {
    base: PathBuf,
    generation: AtomicU64,
    /// Writers share it, and a copy holds it alone. Readers need not wait for a copy.
    writing: RwLock<()>,
    /// The extents that were let go while a copy was made.
    undeleted: Mutex<Vec<u64>>,
    /// `None` if it could not be opened again.
    database: RwLock<Option<sled::Db>>,
    /// After one failed write, sled refuses all others.
    has_failed: AtomicBool,
}

fn failure(error: sled::Error) -> Error {
    match &error {
        sled::Error::Io(cause) if matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge) => {
            Error::new(ErrorKind::Store, format!("the disk of the data folder is full ({cause}); free some space"))
        }
        _ => Error::new(ErrorKind::Store, format!("the view store failed: {error}")),
    }
}

/// A folder that will not open is started afresh.
fn open(folder: &Path) -> Result<sled::Db> {
    let config = sled::Config::new().path(folder).cache_capacity(SLED_CACHE_BYTES).flush_every_ms(Some(FLUSH_EVERY_MS));
    let open = || {
        let database = config.open()?;
        database.scan_prefix(b"c").keys().next_back().transpose()?;
        Ok(database)
    };
    // Some damage makes sled panic.
    let first = catch_unwind(AssertUnwindSafe(open)).unwrap_or(Err(sled::Error::Unsupported("it is damaged".into())));
    let opened = first.or_else(|error| {
        tracing::warn!(
            "the view store in {} will not open ({error}); its views will be filled again",
            folder.display()
        );
        generations::remove(folder)?;
        open()
    });
    opened.map_err(failure)
}

/// Inserts values whose keys rise. The keys go first, so that sled splits its pages while those are still small.
pub fn insert_all<K: AsRef<[u8]>, V: Into<IVec>>(
    database: &sled::Db,
    values: impl Iterator<Item = (K, V)> + Clone,
) -> sled::Result<()> {
    values.clone().try_for_each(|(key, _)| database.insert(key, &[]).map(drop))?;
    values.into_iter().try_for_each(|(key, value)| {
        database.insert(&key, value)?;
        let_go(database, key.as_ref())
    })
}

/// Lets sled drop the pages that were used before the one with `key`.
///
/// Each of the 256 shards of its cache evicts only after 64 uses of its pages. One use for each value would thus leave
/// up to 32 MB in memory, which the hot tier has too.
pub fn let_go(database: &sled::Db, key: &[u8]) -> sled::Result<()> {
    const EXTRA_USES: usize = 7;
    (0..EXTRA_USES).try_for_each(|_| database.contains_key(key).map(drop))
}

fn copy(from: &sled::Db, to: &sled::Db) -> sled::Result<()> {
    let mut values = from.iter();
    loop {
        let batch: Vec<(IVec, IVec)> = values.by_ref().take(VALUES_PER_BATCH).collect::<sled::Result<_>>()?;
        if batch.is_empty() {
            return to.flush().map(drop);
        }
        insert_all(to, batch.iter().map(|(key, value)| (key, value.clone())))?;
    }
}

impl Disk {
    pub fn open(folder: &Path) -> Result<Disk> {
        generations::settle(folder).map_err(|error| failure(error.into()))?;
        Ok(Disk {
            base: folder.into(),
            generation: AtomicU64::new(0),
            writing: RwLock::default(),
            undeleted: Mutex::default(),
            database: RwLock::new(Some(open(folder)?)),
            has_failed: AtomicBool::new(false),
        })
    }

    pub fn folder(&self) -> PathBuf {
        generations::folder_of(&self.base, self.generation.load(Relaxed))
    }

    pub fn write<T>(&self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        let _shared = self.writing.read();
        self.read(work)
    }

    /// It does not wait for a copy. What cannot be freed now is deleted at the next start.
    pub fn delete_extent(&self, id: u64) {
        self.undeleted.lock().push(id);
        self.delete_waiting();
    }

    fn delete_waiting(&self) {
        let Some(_shared) = self.writing.try_read() else { return };
        let waiting = std::mem::take(&mut *self.undeleted.lock());
        for id in waiting {
            let delete = |database: &sled::Db| {
                let mut keys = database.range(part_key(id, 0)..part_key(id + 1, 0)).keys();
                keys.try_for_each(|key| database.remove(key?).map(drop))
            };
            self.read(delete).ok();
        }
    }

    /// Moves what is live into a new database, if `is_needed` still holds once no write is under way.
    pub fn compact(&self, is_needed: impl FnOnce() -> bool) -> Result<()> {
        let alone = self.writing.write();
        if !is_needed() {
            return Ok(());
        }
        let generation = self.generation.load(Relaxed);
        let next_folder = generations::folder_of(&self.base, generation + 1);
        let replaced = open(&next_folder).and_then(|next| {
            self.read(|current| copy(current, &next))?;
            let mut database = self.database.write();
            // It must be closed before its folder moves.
            *database = None;
            let replaced = generations::retire(&self.base, generation).map_err(|error| failure(error.into()));
            let replaced = replaced.inspect_err(|_| self.has_failed.store(true, Relaxed))?;
            *database = Some(next);
            self.generation.store(generation + 1, Relaxed);
            Ok(replaced)
        });
        generations::remove(replaced.as_ref().unwrap_or(&next_folder)).ok();
        drop(alone);
        self.delete_waiting();
        replaced.map(drop)
    }

    pub fn read<T>(&self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        let database = self.database.read();
        let database = database.as_ref().ok_or_else(|| Error::new(ErrorKind::Store, "the view store is not open"))?;
        work(database).inspect_err(|_| self.has_failed.store(true, Relaxed)).map_err(failure)
    }

    /// Opens the database again if it has failed.
    pub fn heal(&self) -> Result<()> {
        if !self.has_failed.load(Relaxed) {
            return Ok(());
        }
        let mut database = self.database.write();
        if self.has_failed.load(Relaxed) {
            // It holds the folder's lock.
            *database = None;
            *database = Some(open(&self.folder())?);
            self.has_failed.store(false, Relaxed);
            tracing::info!("the view store is open again");
        }
        Ok(())
    }
}

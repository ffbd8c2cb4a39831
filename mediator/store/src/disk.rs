//! The sled database behind the store. One that has failed is opened again.

use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;
use xweir_query::{Error, ErrorKind, Result};

/// The hot tier is the cache. sled's own would only hold the same data again.
const SLED_CACHE_BYTES: u64 = 4 << 20;
/// A refresh does not wait for the disk. A crash takes the store back to some earlier moment, whole.
const FLUSH_EVERY_MS: u64 = 500;

pub struct Disk {
    folder: PathBuf,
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
        if folder.exists() {
            std::fs::remove_dir_all(folder).or_else(|_| std::fs::remove_file(folder))?;
        }
        open()
    });
    opened.map_err(failure)
}

impl Disk {
    pub fn open(folder: &Path) -> Result<Disk> {
        let database = RwLock::new(Some(open(folder)?));
        Ok(Disk { folder: folder.into(), database, has_failed: AtomicBool::new(false) })
    }

    pub fn with<T>(&self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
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
            *database = Some(open(&self.folder)?);
            self.has_failed.store(false, Relaxed);
            tracing::info!("the view store is open again");
        }
        Ok(())
    }
}

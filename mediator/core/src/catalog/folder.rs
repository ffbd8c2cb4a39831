//! The data folder.
//!
//! ```text
//! lock            held by the one server that uses the folder
//! catalog.json    the definitions, whose format is also the folder's; in a cluster, a copy of etcd's
//! store/          the views' contents, in sled; at times it is `store.N`
//! ```
//!
//! Contents can be rebuilt and definitions cannot, so definitions stay out of sled, in a file that is replaced whole.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use xweir_query::{Error, ErrorKind, Result};

use super::Definitions;

pub struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    pub fn open(path: &Path) -> Result<(DataFolder, Definitions)> {
        let refuse = |cause: String| {
            Error::new(ErrorKind::Store, format!("cannot use the data folder {}: {cause}", path.display()))
        };
        let unusable = |error: io::Error| refuse(format!("{error}; choose another with --data"));
        let lock =
            fs::create_dir_all(path).and_then(|()| File::options().append(true).create(true).open(path.join("lock")));
        let lock = lock.map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                refuse("it is locked by another xweir; stop that one, or choose another folder with --data".into())
            }
            TryLockError::Error(error) => unusable(error),
        })?;
        let folder = DataFolder { path: path.into(), _lock: lock };
        let text = match fs::read(path.join("catalog.json")) {
            // Whatever is in `store` may be deleted, so it must be ours.
            Err(error) if error.kind() == io::ErrorKind::NotFound && folder.store().exists() => {
                return Err(refuse("it has a `store` but no catalog.json; choose an empty folder with --data".into()));
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return folder.save(&Definitions::default()).map(|()| (folder, Definitions::default()));
            }
            text => text.map_err(unusable)?,
        };
        let definitions =
            Definitions::parse(&text).map_err(|error| refuse(format!("catalog.json {}", error.message())))?;
        Ok((folder, definitions))
    }

    pub fn store(&self) -> PathBuf {
        self.path.join("store")
    }

    /// Returns once the definitions are on disk. A crash leaves the old ones or the new ones.
    pub fn save(&self, definitions: &Definitions) -> Result<()> {
        let (draft, catalog) = (self.path.join("catalog.json.new"), self.path.join("catalog.json"));
        let write = || {
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(definitions.to_json().as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &catalog)?;
            File::open(&self.path)?.sync_all()
        };
        write().map_err(|error| Error::new(ErrorKind::Store, format!("cannot write {}: {error}", catalog.display())))
    }
}

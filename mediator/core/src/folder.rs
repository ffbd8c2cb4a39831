//! The data folder.
//!
//! ```text
//! lock            held by the one server that uses the folder
//! catalog.json    the definitions of sources, views and indexes, and the folder's format
//! store/          the views' contents, in sled
//! ```
//!
//! Contents can be rebuilt and definitions cannot, so definitions stay out of sled, in a file that is replaced whole.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xweir_proto::code;
use xweir_query::{Error, Language, Query, Result};

const FORMAT: u32 = 1;

#[derive(Default, Serialize, Deserialize)]
pub struct Definitions {
    pub sources: Vec<SourceDefinition>,
    /// Each after the views that it uses.
    pub views: Vec<ViewDefinition>,
    #[serde(default)]
    pub indexes: Vec<IndexDefinition>,
    #[serde(default)]
    pub sql_views: Vec<SqlView>,
}

/// A table that SQL has defined. It stores nothing, and only the SQL engine reads its statement.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SqlView {
    pub name: String,
    /// The `CREATE VIEW` or `CREATE XMLVIEW`, as it was written.
    pub statement: String,
    /// Of an XMLVIEW, what its alias was found to stand for: `document`, `root` or `either`.
    pub alias_stands_for: Option<String>,
    /// The sources and views that it names.
    pub needs: BTreeSet<String>,
}

#[derive(Serialize, Deserialize)]
pub struct IndexDefinition {
    /// The index's key in the store. No view has the same.
    pub id: u64,
    pub view: String,
    pub path: String,
}

#[derive(Serialize, Deserialize)]
pub struct SourceDefinition {
    pub name: String,
    pub url: String,
    /// The URL of an adapter that runs elsewhere does not tell.
    #[serde(default)]
    pub is_database: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ViewDefinition {
    /// The view's key in the store.
    pub id: u64,
    pub name: String,
    pub query: String,
    #[serde(with = "LanguageName")]
    pub language: Language,
    pub context: Option<String>,
    pub automatic: bool,
    #[serde(default, rename = "virtual")]
    pub is_virtual: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Language", rename_all = "lowercase")]
enum LanguageName {
    XQuery,
    Xql,
}

impl ViewDefinition {
    pub fn to_query(&self) -> Query {
        Query { language: self.language, context: self.context.clone(), ..Query::new(&self.query) }
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

pub struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    pub fn open(path: &Path) -> Result<(DataFolder, Definitions)> {
        let refuse =
            |cause: String| Error::new(code::STORE, format!("cannot use the data folder {}: {cause}", path.display()));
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
        let damaged =
            |error: serde_json::Error| refuse(format!("catalog.json is damaged ({error}); mend it or restore it"));
        match serde_json::from_slice::<Versioned<serde_json::Value>>(&text).map_err(damaged)? {
            Versioned { format: FORMAT, content } => Ok((folder, serde_json::from_value(content).map_err(damaged)?)),
            Versioned { format, .. } => {
                Err(refuse(format!("it has format {format}, and this xweir reads format {FORMAT}; upgrade xweir")))
            }
        }
    }

    pub fn store(&self) -> PathBuf {
        self.path.join("store")
    }

    /// Returns once the definitions are on disk. A crash leaves the old ones or the new ones.
    pub fn save(&self, definitions: &Definitions) -> Result<()> {
        let (draft, catalog) = (self.path.join("catalog.json.new"), self.path.join("catalog.json"));
        let write = || {
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(&serde_json::to_vec_pretty(&Versioned { format: FORMAT, content: definitions })?)?;
            file.sync_all()?;
            fs::rename(&draft, &catalog)?;
            File::open(&self.path)?.sync_all()
        };
        write().map_err(|error| Error::new(code::STORE, format!("cannot write {}: {error}", catalog.display())))
    }
}

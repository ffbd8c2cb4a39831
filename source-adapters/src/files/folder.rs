//! Which files a scope holds. What was found is kept for as long as the watcher has seen no change.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_proto::{code, v1};
use xweir_query::{Error, Result, nearest};

use super::errors::{changed, unreadable};
use super::names;
use super::neighbours::Neighbours;
use super::walk::{resolve, walk};
use super::watch::{Mounts, Watcher};

/// What `stat` says of a file. A write changes `changed` even where it restores the time of modification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    identity: (u64, u64),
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
    /// The path inside the source, as [`names`] spells it.
    pub name: String,
    pub path: PathBuf,
    pub stamp: Stamp,
    pub neighbours: Arc<Neighbours>,
}

pub struct Found {
    /// In code point order of their names.
    pub entries: Vec<Entry>,
    pub listing: OnceLock<Arc<v1::Listing>>,
}

pub struct Folder {
    root: PathBuf,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    watcher: Watcher,
    mounts: Mounts,
    /// By the scope's path. The stamp is its folder's, since a watch does not see a parent being renamed.
    folders: HashMap<String, (Stamp, Arc<Found>)>,
}

/// Where the path of a scope leads.
struct Place {
    /// The real path of the source.
    root: PathBuf,
    /// The real path of the file or folder.
    path: PathBuf,
    /// The name that a collection would give it.
    name: String,
    metadata: Metadata,
}

impl Folder {
    pub fn new(root: PathBuf) -> Folder {
        Folder { root, known: Mutex::default() }
    }

    /// What was last found for a watched folder, if nothing has changed and no search is under way.
    pub fn unchanged(&self, scope: &v1::Scope) -> Option<Arc<Found>> {
        self.still_valid(&mut *self.known.try_lock()?, scope)
    }

    /// One lock covers draining the events and using what they invalidate. That makes the drain a barrier.
    fn still_valid(&self, known: &mut Known, scope: &v1::Scope) -> Option<Arc<Found>> {
        // Both are asked each time, so that neither reports an old change later.
        let files_changed = known.watcher.saw_changes();
        let mounts_changed = known.mounts.saw_changes();
        if files_changed || mounts_changed {
            known.folders.clear();
        }
        let (stamp, found) = known.folders.get(&scope.path).filter(|_| scope.is_collection)?;
        // All entries share their neighbours.
        if found.entries.first().is_some_and(|entry| !entry.neighbours.are_watched()) {
            return None;
        }
        (Stamp::of(&fs::metadata(self.path_of(scope)).ok()?) == *stamp).then(|| found.clone())
    }

    /// The path of the scope's folder, with its links unresolved.
    fn path_of(&self, scope: &v1::Scope) -> PathBuf {
        self.root.join(names::path_of(&self.root, &scope.path))
    }

    pub fn find(&self, scope: &v1::Scope) -> Result<Arc<Found>> {
        let mut known = self.known.lock();
        if let Some(found) = self.still_valid(&mut known, scope) {
            return Ok(found);
        }
        let Place { root, path, name, metadata } = self.locate(&scope.path)?;
        let found = |entries| Arc::new(Found { entries, listing: OnceLock::new() });
        if !metadata.is_dir() {
            let neighbours = Arc::new(Neighbours::new(&root, Watcher::off()));
            return Ok(found(vec![Entry { name, path, stamp: Stamp::of(&metadata), neighbours }]));
        } else if !scope.is_collection {
            let what = if scope.path.is_empty() { "it" } else { &scope.path };
            return Err(Error::new("FODC0002", format!("{what} is a folder; use collection(..) for the files in it")));
        }
        let (entries, is_watched) = walk(&root, &path, &name, &mut known.watcher)?;
        let stamp = Stamp::of(&metadata);
        // Whoever swaps a link to the folder goes on to empty the old one, so the walk may have missed files.
        let is_same = |(real, now): (PathBuf, Metadata)| real == path && Stamp::of(&now).identity == stamp.identity;
        if !resolve(&self.path_of(scope)).is_ok_and(is_same) {
            return Err(changed(&format!("{name}/")));
        }
        let found = found(entries);
        if is_watched {
            known.folders.insert(scope.path.clone(), (stamp, found.clone()));
        }
        Ok(found)
    }

    /// `inside` may not lead out of the root.
    fn locate(&self, inside: &str) -> Result<Place> {
        let root = self.root.canonicalize().map_err(|error| {
            Error::new(
                code::SOURCE,
                format!("cannot open {}: {error}; create it, or give the source another path", self.root.display()),
            )
        })?;
        let outside = || Error::new("FODC0002", format!("{inside} lies outside the source"));
        if inside.starts_with('/') || inside.split('/').any(|step| step == "..") {
            return Err(outside());
        }
        let (wanted, name) = match self.root.file_name().filter(|_| root.is_file()) {
            // A source that is one file goes by that file's name too.
            Some(own) if inside.is_empty() || own == inside || names::spelled(own) == inside => {
                (root.clone(), names::spelled(own).into_owned())
            }
            _ => {
                let relative = names::path_of(&root, inside);
                (root.iter().chain(&relative).collect(), names::of_path(&root, &relative))
            }
        };
        let (path, metadata) = match resolve(&wanted) {
            Ok((path, metadata)) if path.starts_with(&root) => (path, metadata),
            Ok(_) => return Err(outside()),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Err(missing(&root, inside));
            }
            Err(error) => return Err(unreadable(inside, &error)),
        };
        if !metadata.is_dir() && !metadata.is_file() {
            return Err(Error::new("FODC0002", format!("`/{inside}` is neither a file nor a folder")));
        }
        Ok(Place { root, path, name, metadata })
    }
}

fn missing(root: &Path, inside: &str) -> Error {
    let files = walk(root, root, "", &mut Watcher::off()).map(|(entries, _)| entries).unwrap_or_default();
    let known = files
        .iter()
        .flat_map(|entry| [Some(entry.name.as_str()), entry.name.rsplit_once('/').map(|(folder, _)| folder)]);
    Error::new("FODC0002", format!("there is no file or folder `{inside}`{}", nearest(inside, known.flatten())))
}

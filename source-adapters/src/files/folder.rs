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

use super::errors::unreadable;
use super::neighbours::Neighbours;
use super::watch::Watcher;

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
    /// The path inside the source.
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
    /// By the scope's path. The stamp is its folder's, since a watch does not see a parent being renamed or mounted on.
    folders: HashMap<String, (Stamp, Arc<Found>)>,
}

fn is_xml(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name.ends_with(".xml") || name.ends_with(".xml.gz")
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
        if known.watcher.saw_changes() {
            known.folders.clear();
        }
        let (stamp, found) = known.folders.get(&scope.path).filter(|_| scope.is_collection)?;
        // All entries share their neighbours.
        if found.entries.first().is_some_and(|entry| !entry.neighbours.are_watched()) {
            return None;
        }
        (Stamp::of(&fs::metadata(self.root.join(&scope.path)).ok()?) == *stamp).then(|| found.clone())
    }

    pub fn find(&self, scope: &v1::Scope) -> Result<Arc<Found>> {
        let mut known = self.known.lock();
        if let Some(found) = self.still_valid(&mut known, scope) {
            return Ok(found);
        }
        let (root, path, metadata) = self.locate(&scope.path)?;
        let found = |entries| Arc::new(Found { entries, listing: OnceLock::new() });
        if !metadata.is_dir() {
            let name = if scope.path.is_empty() {
                self.root.file_name().unwrap_or_default().to_string_lossy()
            } else {
                scope.path.as_str().into()
            };
            let neighbours = Arc::new(Neighbours::new(&root, Watcher::off()));
            return Ok(found(vec![Entry { name: name.into_owned(), path, stamp: Stamp::of(&metadata), neighbours }]));
        } else if !scope.is_collection {
            let what = if scope.path.is_empty() { "it" } else { &scope.path };
            return Err(Error::new("FODC0002", format!("{what} is a folder; use collection(..) for the files in it")));
        }
        let (entries, is_watched) = walk(&root, &path, &scope.path, &mut known.watcher)?;
        let found = found(entries);
        if is_watched {
            known.folders.insert(scope.path.clone(), (Stamp::of(&metadata), found.clone()));
        }
        Ok(found)
    }

    /// The real paths of the root and of `inside`, which may not lead out of the root.
    fn locate(&self, inside: &str) -> Result<(PathBuf, PathBuf, Metadata)> {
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
        // A source that is one file goes by that file's name too.
        let is_root = inside.is_empty() || (root.is_file() && self.root.file_name().is_some_and(|name| name == inside));
        let path = match if is_root { Ok(root.clone()) } else { root.join(inside).canonicalize() } {
            Ok(path) if path.starts_with(&root) => path,
            Ok(_) => return Err(outside()),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Err(missing(&root, inside));
            }
            Err(error) => return Err(unreadable(inside, &error)),
        };
        let metadata = fs::metadata(&path).map_err(|error| unreadable(inside, &error))?;
        if !metadata.is_dir() && !metadata.is_file() {
            return Err(Error::new("FODC0002", format!("`/{inside}` is neither a file nor a folder")));
        }
        Ok((root, path, metadata))
    }
}

fn missing(root: &Path, inside: &str) -> Error {
    let files = walk(root, root, "", &mut Watcher::off()).map(|(entries, _)| entries).unwrap_or_default();
    let known = files
        .iter()
        .flat_map(|entry| [Some(entry.name.as_str()), entry.name.rsplit_once('/').map(|(folder, _)| folder)]);
    Error::new("FODC0002", format!("there is no file or folder `{inside}`{}", nearest(inside, known.flatten())))
}

/// The XML files below `top`, and whether the watcher will see every change to them.
///
/// A watch is set before its folder is listed or its file examined, so no change falls between the two. A link to a
/// file counts if it stays inside `root`; a link to a folder is not followed.
fn walk(root: &Path, top: &Path, top_name: &str, watcher: &mut Watcher) -> Result<(Vec<Entry>, bool)> {
    let (mut entries, mut is_watched) = (Vec::new(), true);
    let neighbours = Arc::new(Neighbours::new(root, watcher.clone()));
    let mut waiting = vec![(top.to_path_buf(), top_name.to_string())];
    while let Some((folder, folder_name)) = waiting.pop() {
        is_watched = is_watched && watcher.watch_folder(&folder);
        let failed = |error: io::Error| unreadable(&format!("{folder_name}/"), &error);
        let Some(children) = unless_vanished(fs::read_dir(&folder)).map_err(failed)? else { continue };
        let prefix = if folder_name.is_empty() { String::new() } else { format!("{folder_name}/") };
        for child in children {
            let child = child.map_err(failed)?;
            let name = format!("{prefix}{}", child.file_name().to_string_lossy());
            let Some(kind) = unless_vanished(child.file_type()).map_err(failed)? else { continue };
            if kind.is_dir() {
                waiting.push((child.path(), name));
            } else if is_xml(&name) {
                is_watched = is_watched && !kind.is_symlink() && watcher.watch_file(&child.path());
                let path = if kind.is_symlink() {
                    child.path().canonicalize().ok().filter(|real| real.starts_with(root))
                } else {
                    Some(child.path())
                };
                let Some(path) = path else { continue };
                let metadata = unless_vanished(fs::metadata(&path)).map_err(|error| unreadable(&name, &error))?;
                entries.extend(metadata.filter(Metadata::is_file).map(|file| Entry {
                    name,
                    path,
                    stamp: Stamp::of(&file),
                    neighbours: neighbours.clone(),
                }));
            }
        }
    }
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    Ok((entries, is_watched))
}

fn unless_vanished<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

//! Finds the files that documents name, inside the source, and has the watcher see every change to them.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_query::Result;

use super::names;
use super::walk::resolve;
use super::watch::Watcher;
use crate::files::entry::Entry;
use crate::files::neighbours::{self, Alone, BESIDE, MISSING, Neighbour, Neighbours, OUTSIDE, Refusal};

pub struct WatchedNeighbours {
    /// With no link in it.
    pub root: PathBuf,
    is_watched: AtomicBool,
    seen: Mutex<Seen>,
}

struct Seen {
    watcher: Watcher,
    files: HashMap<PathBuf, Neighbour>,
}

impl WatchedNeighbours {
    pub fn new(root: &Path, watcher: Watcher) -> WatchedNeighbours {
        let seen = Mutex::new(Seen { watcher, files: HashMap::default() });
        WatchedNeighbours { root: root.into(), is_watched: AtomicBool::new(true), seen }
    }

    /// Whether the watcher will see a change to any file asked for so far, or its coming to exist.
    pub fn are_watched(&self) -> bool {
        self.is_watched.load(Ordering::SeqCst)
    }

    /// Whether a change at `path` bears on a file that was asked for.
    pub fn include(&self, path: &Path) -> bool {
        let Ok(inside) = path.strip_prefix(&self.root) else { return false };
        self.seen.lock().files.keys().any(|named| named.starts_with(inside))
    }

    /// Watches each folder on the way, as far as they exist. A link can lead anywhere, so it is not watched.
    fn watch(&self, inside: &Path, watcher: &Watcher) -> bool {
        let mut path = self.root.clone();
        for step in inside {
            if !watcher.watch_folder(&path) {
                return false;
            }
            path.push(step);
            match fs::symlink_metadata(&path) {
                Ok(found) if found.is_dir() => {}
                Ok(found) => return found.is_file() && watcher.watch_shared_file(&path),
                Err(error) => return error.kind() == ErrorKind::NotFound,
            }
        }
        true
    }

    fn examine(&self, inside: &Path) -> Neighbour {
        if !self.root.is_dir() {
            return Err(BESIDE);
        }
        let (path, file) = resolve(&self.root.join(inside)).map_err(|_| MISSING)?;
        if !path.starts_with(&self.root) {
            return Err(OUTSIDE);
        } else if !file.is_file() {
            return Err("is not a file");
        }
        Ok(Entry::local(names::of_path(&self.root, inside), path, &file, Alone::of_neighbour()))
    }
}

impl Neighbours for WatchedNeighbours {
    fn path(&self, document: &str, reference: &str) -> Result<PathBuf, Refusal> {
        neighbours::resolve(names::path_of(&self.root, neighbours::folder_of(document)), reference, Some(&self.root))
    }

    fn find(&self, inside: &Path) -> Result<Neighbour> {
        let seen = &mut *self.seen.lock();
        if let Some(known) = seen.files.get(inside) {
            return Ok(known.clone());
        }
        // The watches come first, so no change falls between them and the stamp.
        if !self.watch(inside, &seen.watcher) {
            self.is_watched.store(false, Ordering::SeqCst);
        }
        Ok(seen.files.entry(inside.into()).or_insert(self.examine(inside)).clone())
    }

    fn were_asked(&self) -> bool {
        !self.seen.lock().files.is_empty()
    }
}

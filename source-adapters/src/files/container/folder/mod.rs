//! A folder or a file of this machine.
//!
//! The files of a collection are found by one [`walk`], and then its [`tree`] follows the events of the [`watch`].

mod names;
mod neighbours;
mod tree;
mod walk;
mod watch;

use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_query::{Error, ErrorKind, Result};

pub use names::spelled;
use neighbours::WatchedNeighbours;
use tree::Tree;
use walk::{Search, identity_of, resolve};
use watch::{Changes, Mounts, Watcher};

use super::{Container, Lookup, OnlyFile, Stored};
use crate::files::archive::Format;
use crate::files::entry::Entry;
use crate::files::errors::{self, changed, outside, unreadable};
use crate::files::selection::Selection;

/// Each event is shown to each tree.
const MOST_TREES: usize = 1024;
/// How often the events are read again in one search, to find the new names of files that have gone.
const LOOKS_FOR_RENAMED_FILES: usize = 3;

pub struct Folder {
    root: PathBuf,
    selection: Arc<Selection>,
    /// One lock covers draining the events and using what they invalidate. That makes the drain a barrier.
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    watcher: Watcher,
    mounts: Mounts,
    /// By the scope's path.
    trees: HashMap<String, Tree>,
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

impl Known {
    fn take_in_events(&mut self) {
        // Both are asked each time, so that neither reports an old change later.
        let changes = self.watcher.changes();
        let mounts_changed = self.mounts.saw_changes();
        match changes {
            Changes::At(paths) if !mounts_changed => {
                for path in paths {
                    self.trees.values_mut().for_each(|tree| tree.note_change(&path));
                }
            }
            _ => self.trees.values_mut().for_each(Tree::stop_trusting_events),
        }
    }
}

impl Folder {
    pub fn new(root: PathBuf, selection: Arc<Selection>) -> Folder {
        Folder { root, selection, known: Mutex::default() }
    }

    /// The tree of a folder's collection, if that knows of every change so far.
    fn watched_tree<'a>(&self, known: &'a mut Known, inside: &str) -> Option<&'a mut Tree> {
        known.take_in_events();
        let tree = known.trees.get_mut(inside)?;
        tree.keep_sweeping();
        let is_same_folder = || fs::metadata(self.path_of(inside)).is_ok_and(|now| identity_of(&now) == tree.identity);
        (tree.is_watched() && is_same_folder()).then_some(tree)
    }

    /// A collection's files with no walk, if its events tell enough.
    fn follow_events(&self, known: &mut Known, inside: &str) -> Result<Option<Arc<Stored>>> {
        let mut looks_left = LOOKS_FOR_RENAMED_FILES;
        while let Some(tree) = self.watched_tree(known, inside) {
            let has_lost_a_file = tree.has_changes() && tree.apply_changes()?;
            if !has_lost_a_file || looks_left == 0 {
                return Ok(tree.is_watched().then(|| tree.stored()));
            }
            looks_left -= 1;
        }
        Ok(None)
    }

    /// With its links unresolved.
    fn path_of(&self, inside: &str) -> PathBuf {
        self.root.join(names::path_of(&self.root, inside))
    }

    fn real_root(&self) -> Result<PathBuf> {
        self.root.canonicalize().map_err(|error| {
            let root = self.root.display().to_string();
            let remedy = if root.contains('?') && root.contains('=') {
                "to give it options, write file: before the path"
            } else {
                "create it, or give the source another path"
            };
            Error::new(ErrorKind::Source, format!("cannot open {root}: {error}; {remedy}"))
        })
    }

    /// `None` if nothing is there. A link may not lead out of the root.
    fn locate(&self, inside: &str) -> Result<Option<Place>> {
        let root = self.real_root()?;
        let relative = names::path_of(&root, inside);
        let (path, metadata) = match resolve(&root.iter().chain(&relative).collect::<PathBuf>()) {
            Ok((path, metadata)) if path.starts_with(&root) => (path, metadata),
            Ok(_) => return Err(outside(inside)),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            Err(error) => return Err(unreadable(inside, &error)),
        };
        if !metadata.is_dir() && !metadata.is_file() {
            return Err(Error::new("FODC0002", format!("`/{inside}` is neither a file nor a folder")));
        }
        Ok(Some(Place { name: names::of_path(&root, &relative), root, path, metadata }))
    }

    fn search(&self, root: &Path, folder: &str, watcher: Watcher) -> Search {
        let neighbours = Arc::new(WatchedNeighbours::new(root, watcher.clone()));
        Search { folder: folder.into(), selection: self.selection.clone(), neighbours, watcher }
    }

    fn walk_anew(&self, known: &mut Known, inside: &str, place: Place) -> Result<Arc<Stored>> {
        let Place { root, path, name, metadata } = place;
        let identity = identity_of(&metadata);
        let tree = Tree::walk(&path, identity, self.search(&root, &name, known.watcher.clone()))?;
        // Whoever swaps a link to the folder goes on to empty the old one, so the walk may have missed files.
        let is_same = |(real, now): (PathBuf, Metadata)| real == path && identity_of(&now) == identity;
        if !resolve(&self.path_of(inside)).is_ok_and(is_same) {
            return Err(changed(&format!("{name}/")));
        }
        if known.trees.len() >= MOST_TREES && !known.trees.contains_key(inside) {
            known.trees.clear();
        }
        let stored = tree.stored();
        known.trees.insert(inside.into(), tree);
        Ok(stored)
    }
}

impl Place {
    fn into_entry(self) -> Arc<Entry> {
        let neighbours = Arc::new(WatchedNeighbours::new(&self.root, Watcher::off()));
        Entry::local(self.name, self.path, &self.metadata, neighbours)
    }
}

impl Container for Folder {
    fn only_file(&self, _: Instant) -> Result<Option<OnlyFile>> {
        let Some(own_name) = self.root.file_name().filter(|_| self.root.is_file()) else { return Ok(None) };
        let name = names::spelled(own_name).into_owned();
        let place = self.locate("")?.ok_or_else(|| changed(&name))?;
        let is_archive = Format::of_name(&name).is_some();
        Ok(Some(OnlyFile { entry: Place { name, ..place }.into_entry(), is_archive, may_be_skipped: true }))
    }

    fn find(&self, inside: &str, lists_folder: bool, _: Instant) -> Result<Lookup> {
        let mut known = lists_folder.then(|| self.known.lock());
        if let Some(known) = &mut known
            && let Some(stored) = self.follow_events(known, inside)?
        {
            return Ok(Lookup::Folder(stored));
        }
        Ok(match (self.locate(inside)?, &mut known) {
            (None, _) => Lookup::Missing,
            (Some(place), _) if place.metadata.is_file() => Lookup::File(place.into_entry()),
            (Some(_), None) => Lookup::UnlistedFolder,
            (Some(place), Some(known)) => Lookup::Folder(self.walk_anew(known, inside, place)?),
        })
    }

    fn unchanged(&self, inside: &str) -> Option<Arc<Stored>> {
        let mut known = self.known.try_lock()?;
        self.watched_tree(&mut known, inside).filter(|tree| !tree.has_changes()).map(|tree| tree.stored())
    }

    fn missing(&self, inside: &str) -> Error {
        let walked = self.real_root().and_then(|root| self.search(&root, "", Watcher::off()).walk(&root, ""));
        errors::missing(inside, walked.unwrap_or_default().entries.iter().map(|entry| entry.name.as_str()))
    }
}

//! Which files a scope holds. What was found in a folder is kept, and follows the watcher's events.

use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_proto::listing::Listing;
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result, nearest};

use super::entry::{Entry, Stamp};
use super::errors::{changed, unreadable};
use super::names;
use super::neighbours::Neighbours;
use super::tree::{Found, Tree};
use super::walk::{resolve, walk};
use super::watch::{Changes, Mounts, Watcher};

/// Each event is shown to each tree.
const MOST_TREES: usize = 1024;
/// How often the events are read again in one search, to find the new names of files that have gone.
const LOOKS_FOR_RENAMED_FILES: usize = 3;

pub struct Folder {
    root: PathBuf,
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
    pub fn new(root: PathBuf) -> Folder {
        Folder { root, known: Mutex::default() }
    }

    /// What was last found for a watched folder, if nothing has changed and no search is under way.
    pub fn unchanged(&self, scope: &v1::Scope) -> Option<Arc<Found>> {
        let mut known = self.known.try_lock()?;
        self.watched_tree(&mut known, scope).filter(|tree| !tree.has_changes()).map(|tree| tree.found())
    }

    /// The scope's tree, if that knows of every change so far.
    fn watched_tree<'a>(&self, known: &'a mut Known, scope: &v1::Scope) -> Option<&'a mut Tree> {
        known.take_in_events();
        let tree = known.trees.get_mut(&scope.path).filter(|_| scope.is_collection)?;
        tree.keep_sweeping();
        let is_same_folder =
            || fs::metadata(self.path_of(scope)).is_ok_and(|now| Stamp::of(&now).identity == tree.identity);
        (tree.is_watched() && is_same_folder()).then_some(tree)
    }

    /// The scope's files with no walk, if its events tell enough.
    fn follow_events(&self, known: &mut Known, scope: &v1::Scope) -> Result<Option<Arc<Found>>> {
        let watcher = known.watcher.clone();
        let mut looks_left = LOOKS_FOR_RENAMED_FILES;
        while let Some(tree) = self.watched_tree(known, scope) {
            let has_lost_a_file = tree.has_changes() && tree.apply_changes(&watcher)?;
            if !has_lost_a_file || looks_left == 0 {
                return Ok(tree.is_watched().then(|| tree.found()));
            }
            looks_left -= 1;
        }
        Ok(None)
    }

    /// The path of the scope's folder, with its links unresolved.
    fn path_of(&self, scope: &v1::Scope) -> PathBuf {
        self.root.join(names::path_of(&self.root, &scope.path))
    }

    pub fn find(&self, scope: &v1::Scope) -> Result<Arc<Found>> {
        let mut known = self.known.lock();
        if let Some(found) = self.follow_events(&mut known, scope)? {
            return Ok(found);
        }
        let Place { root, path, name, metadata } = self.locate(&scope.path)?;
        if !metadata.is_dir() {
            let only = Entry::new(name, path, &metadata, &Arc::new(Neighbours::new(&root, Watcher::off())));
            return Ok(Arc::new(Found { entries: Listing::of_sorted([only]), ..Found::default() }));
        } else if !scope.is_collection {
            let what = if scope.path.is_empty() { "it" } else { &scope.path };
            return Err(Error::new("FODC0002", format!("{what} is a folder; use collection(..) for the files in it")));
        }
        let identity = Stamp::of(&metadata).identity;
        let tree = Tree::walk(&root, &path, &name, identity, known.trees.get(&scope.path), &known.watcher)?;
        // Whoever swaps a link to the folder goes on to empty the old one, so the walk may have missed files.
        let is_same = |(real, now): (PathBuf, Metadata)| real == path && Stamp::of(&now).identity == identity;
        if !resolve(&self.path_of(scope)).is_ok_and(is_same) {
            return Err(changed(&format!("{name}/")));
        }
        if known.trees.len() >= MOST_TREES && !known.trees.contains_key(&scope.path) {
            known.trees.clear();
        }
        let found = tree.found();
        known.trees.insert(scope.path.clone(), tree);
        Ok(found)
    }

    /// `inside` may not lead out of the root.
    fn locate(&self, inside: &str) -> Result<Place> {
        let root = self.root.canonicalize().map_err(|error| {
            Error::new(
                ErrorKind::Source,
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
    let neighbours = Arc::new(Neighbours::new(root, Watcher::off()));
    let files = walk(root, "", &neighbours, &Watcher::off()).unwrap_or_default().entries;
    let known = files
        .iter()
        .flat_map(|entry| [Some(entry.name.as_str()), entry.name.rsplit_once('/').map(|(folder, _)| folder)]);
    Error::new("FODC0002", format!("there is no file or folder `{inside}`{}", nearest(inside, known.flatten())))
}

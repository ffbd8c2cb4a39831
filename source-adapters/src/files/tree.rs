//! The files below one folder, kept up to date by the watcher's events. An event costs its own file or subfolder.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use xweir_proto::is_hidden;
use xweir_proto::listing::Listing;
use xweir_query::Result;

use super::entry::{Entry, Stamp};
use super::names;
use super::neighbours::Neighbours;
use super::walk::{self, Walked, is_xml, walk};
use super::watch::{Coverage, Watcher};

/// Past so many changed paths, and an eighth of the files, one walk costs less than looking at each.
const MANY_CHANGES: usize = 1024;
/// Where some files have no watch of their own, all are examined now and then. That takes one part in so many of the time.
const PAUSE_PER_SWEEP: u32 = 100;
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);

/// The files of a scope at one moment.
#[derive(Default)]
pub struct Found {
    pub entries: Listing<Entry>,
    /// With the version of each, once those have been worked out.
    pub listing: OnceLock<Arc<Listing>>,
    /// The last earlier entries whose versions were worked out, and those versions.
    pub earlier: Option<(Listing<Entry>, Arc<Listing>)>,
}

pub struct Tree {
    /// The real path of the folder, and the name that a collection would give it.
    top: PathBuf,
    top_name: String,
    /// The folder's device and inode. A watch does not see a parent being renamed, or a link to it being swapped.
    pub identity: (u64, u64),
    neighbours: Arc<Neighbours>,
    coverage: Coverage,
    has_escaped_names: bool,
    found: Arc<Found>,
    /// The paths to examine before `found` is current again.
    changed: BTreeSet<PathBuf>,
    sweep: Arc<Mutex<Sweep>>,
}

struct Sweep {
    /// `None` while one is under way.
    due: Option<Instant>,
    changed: Vec<PathBuf>,
}

impl Found {
    /// What follows this, with other entries.
    fn followed_by(&self, entries: Listing<Entry>) -> Arc<Found> {
        let own = self.listing.get().map(|listing| (self.entries.clone(), listing.clone()));
        Arc::new(Found { entries, listing: OnceLock::new(), earlier: own.or_else(|| self.earlier.clone()) })
    }
}

impl Tree {
    /// `root` is the real path of the source. `earlier` is the tree that this one replaces.
    pub fn walk(
        root: &Path,
        top: &Path,
        top_name: &str,
        identity: (u64, u64),
        earlier: Option<&Tree>,
        watcher: &Watcher,
    ) -> Result<Tree> {
        let started = Instant::now();
        let neighbours = Arc::new(Neighbours::new(root, watcher.clone()));
        let Walked { entries, coverage, has_escaped_names } = walk(top, top_name, &neighbours, watcher)?;
        let earlier = earlier.map(|tree| tree.found.clone()).unwrap_or_default();
        Ok(Tree {
            top: top.into(),
            top_name: top_name.into(),
            identity,
            neighbours,
            coverage,
            has_escaped_names,
            found: earlier.followed_by(Listing::of_sorted(entries)),
            changed: BTreeSet::new(),
            sweep: Arc::new(Mutex::new(Sweep { due: Some(next_sweep(started)), changed: Vec::new() })),
        })
    }

    /// As the last walk and the changes since have left it, whether or not it is current.
    pub fn found(&self) -> Arc<Found> {
        self.found.clone()
    }

    /// Whether events tell all that happens to it.
    pub fn is_watched(&self) -> bool {
        self.coverage != Coverage::Nothing && self.neighbours.are_watched()
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// From here on, only another walk will do.
    pub fn stop_trusting_events(&mut self) {
        self.coverage = Coverage::Nothing;
        self.changed.clear();
    }

    pub fn note_change(&mut self, path: &Path) {
        if self.coverage == Coverage::Nothing {
            return;
        } else if self.top.starts_with(path) || self.neighbours.include(path) {
            return self.stop_trusting_events();
        }
        let Ok(inside) = path.strip_prefix(&self.top) else { return };
        let Some(text) = names::as_string(inside.as_os_str()) else { return self.stop_trusting_events() };
        // A Kubernetes volume may have come to be, and what a name escapes to depends on the names beside it.
        if inside.ends_with(walk::VOLUME_LINK) || (self.has_escaped_names && text.contains('%')) {
            return self.stop_trusting_events();
        }
        if !text.split('/').any(is_hidden) {
            self.changed.insert(path.into());
        }
        if self.changed.len() > MANY_CHANGES.max(self.found.entries.len() / 8) {
            self.stop_trusting_events();
        }
    }

    /// Examines the changed paths. Says whether a file has gone, which may have been renamed meanwhile.
    pub fn apply_changes(&mut self, watcher: &Watcher) -> Result<bool> {
        let mut entries = self.found.entries.clone();
        let mut has_lost_a_file = false;
        let mut last_examined: Option<PathBuf> = None;
        for path in std::mem::take(&mut self.changed) {
            // A folder comes before what lies in it, and is walked whole.
            if last_examined.as_ref().is_some_and(|folder| path.starts_with(folder)) {
                continue;
            }
            let inside = path.strip_prefix(&self.top).unwrap_or(&path).to_string_lossy();
            let name = if self.top_name.is_empty() { inside.into() } else { format!("{}/{inside}", self.top_name) };
            entries.remove(&name);
            entries.below(&name).iter().for_each(|entry| entries.remove(&entry.name));
            match self.examine(&path, name, watcher) {
                Ok(Some(Walked { entries: found, coverage, has_escaped_names })) => {
                    self.coverage = self.coverage.min(coverage);
                    self.has_escaped_names |= has_escaped_names;
                    found.into_iter().for_each(|entry| entries.insert(entry));
                }
                Ok(None) => has_lost_a_file = true,
                Err(error) => {
                    self.stop_trusting_events();
                    return Err(error);
                }
            }
            last_examined = Some(path);
        }
        if !entries.is_same_as(&self.found.entries) {
            self.found = self.found.followed_by(entries);
        }
        Ok(has_lost_a_file)
    }

    /// The entries at and below `path`. `None` if nothing is there.
    fn examine(&self, path: &Path, name: String, watcher: &Watcher) -> Result<Option<Walked>> {
        let kind = match fs::symlink_metadata(path) {
            Ok(found) => found.file_type(),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            Err(error) => return Err(super::errors::unreadable(&name, &error)),
        };
        if kind.is_dir() {
            return walk(path, &name, &self.neighbours, watcher).map(Some);
        }
        let mut walked = Walked::default();
        if is_xml(&name) {
            walked.add_file(name, path.into(), kind, &self.neighbours, watcher)?;
        }
        Ok(Some(walked))
    }

    /// Takes what the last sweep has found, and starts the next if it is due.
    pub fn keep_sweeping(&mut self) {
        if self.coverage != Coverage::AllButNewLinks {
            return;
        }
        let mut sweep = self.sweep.lock();
        let changed = std::mem::take(&mut sweep.changed);
        let is_due = sweep.due.take_if(|due| *due <= Instant::now()).is_some();
        drop(sweep);
        changed.iter().for_each(|path| self.note_change(path));
        if !is_due {
            return;
        }
        let (found, sweep) = (self.found.clone(), self.sweep.clone());
        let examine_all = move || {
            let started = Instant::now();
            let has_changed =
                |entry: &&Arc<Entry>| !fs::metadata(&entry.path).is_ok_and(|now| Stamp::of(&now) == entry.stamp);
            let changed = found.entries.iter().filter(has_changed).map(|entry| entry.path.clone()).collect();
            *sweep.lock() = Sweep { due: Some(next_sweep(started)), changed };
        };
        if std::thread::Builder::new().name("sweep".into()).spawn(examine_all).is_err() {
            self.stop_trusting_events();
        }
    }
}

/// When to examine all files again, after that has taken from `started` until now.
fn next_sweep(started: Instant) -> Instant {
    Instant::now() + SHORTEST_PAUSE.max(started.elapsed() * PAUSE_PER_SWEEP)
}

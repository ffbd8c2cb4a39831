//! The files below one folder, kept up to date by the watcher's events. An event costs its own file or subfolder.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use xweir_proto::listing::Listing;
use xweir_query::Result;

use super::names;
use super::walk::{self, Search, Walked};
use super::watch::Coverage;
use crate::files::container::Stored;
use crate::files::entry::{Entry, Stamp};
use crate::files::errors::unreadable;
use crate::files::selection::Verdict;

/// Past so many changed paths, and an eighth of the files, one walk costs less than looking at each.
const MANY_CHANGES: usize = 1024;
/// Where some files have no watch of their own, all are examined now and then. That takes one part in so many of the time.
const PAUSE_PER_SWEEP: u32 = 100;
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);

pub struct Tree {
    /// The real path of the folder.
    top: PathBuf,
    search: Search,
    /// The folder's device and inode. A watch does not see a parent being renamed, or a link to it being swapped.
    pub identity: (u64, u64),
    coverage: Coverage,
    has_escaped_names: bool,
    stored: Arc<Stored>,
    /// The paths to examine before `stored` is current again.
    changed: BTreeSet<PathBuf>,
    sweep: Arc<Mutex<Sweep>>,
}

struct Sweep {
    /// `None` while one is under way.
    due: Option<Instant>,
    changed: Vec<PathBuf>,
}

impl Tree {
    pub fn walk(top: &Path, identity: (u64, u64), search: Search) -> Result<Tree> {
        let started = Instant::now();
        let Walked { entries, passed_over, coverage, has_escaped_names } = search.walk(top, &search.folder)?;
        Ok(Tree {
            top: top.into(),
            stored: Arc::new(Stored {
                folder: search.folder.clone(),
                entries: Listing::of_sorted(entries),
                passed_over,
            }),
            search,
            identity,
            coverage,
            has_escaped_names,
            changed: BTreeSet::new(),
            sweep: Arc::new(Mutex::new(Sweep { due: Some(next_sweep(started)), changed: Vec::new() })),
        })
    }

    /// As the last walk and the changes since have left it, whether or not it is current.
    pub fn stored(&self) -> Arc<Stored> {
        self.stored.clone()
    }

    /// What a collection calls the path `inside` this folder.
    fn name_of(&self, inside: &str) -> String {
        if self.search.folder.is_empty() { inside.into() } else { format!("{}/{inside}", self.search.folder) }
    }

    /// Whether events tell all that happens to it.
    pub fn is_watched(&self) -> bool {
        self.coverage != Coverage::Nothing && self.search.neighbours.are_watched()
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
        } else if self.top.starts_with(path) || self.search.neighbours.include(path) {
            return self.stop_trusting_events();
        }
        let Ok(inside) = path.strip_prefix(&self.top) else { return };
        let Some(text) = names::as_string(inside.as_os_str()) else { return self.stop_trusting_events() };
        // A Kubernetes volume may have come to be, and what a name escapes to depends on the names beside it.
        if inside.ends_with(walk::VOLUME_LINK) || (self.has_escaped_names && text.contains('%')) {
            return self.stop_trusting_events();
        }
        let (name, Search { selection, folder, .. }) = (self.name_of(text), &self.search);
        if selection.verdict(&name, folder) != Verdict::LeftOut || selection.enters(&name, folder) {
            self.changed.insert(path.into());
        }
        if self.changed.len() > MANY_CHANGES.max(self.stored.entries.len() / 8) {
            self.stop_trusting_events();
        }
    }

    /// Examines the changed paths. Says whether a file has gone, which may have been renamed meanwhile.
    pub fn apply_changes(&mut self) -> Result<bool> {
        let mut entries = self.stored.entries.clone();
        let mut passed_over = self.stored.passed_over.clone();
        let mut has_lost_a_file = false;
        let mut has_lost_packed_example = false;
        let mut last_examined: Option<PathBuf> = None;
        for path in std::mem::take(&mut self.changed) {
            // A folder comes before what lies in it, and is walked whole.
            if last_examined.as_ref().is_some_and(|folder| path.starts_with(folder)) {
                continue;
            }
            let name = self.name_of(&path.strip_prefix(&self.top).unwrap_or(&path).to_string_lossy());
            entries.remove(&name);
            entries.below(&name).iter().for_each(|entry| entries.remove(&entry.name));
            has_lost_packed_example |= passed_over.remove(&name);
            match self.examine(&path, name) {
                Ok(Some(walked)) => {
                    self.coverage = self.coverage.min(walked.coverage);
                    self.has_escaped_names |= walked.has_escaped_names;
                    passed_over.extend(&walked.passed_over);
                    walked.entries.into_iter().for_each(|entry| entries.insert(entry));
                }
                Ok(None) => has_lost_a_file = true,
                Err(error) => {
                    self.stop_trusting_events();
                    return Err(error);
                }
            }
            last_examined = Some(path);
        }
        if entries.is_same_as(&self.stored.entries) && passed_over == self.stored.passed_over {
            return Ok(has_lost_a_file);
        }
        // Only a few of the files that are passed over are remembered. Where a warning names them, a walk finds the others.
        if has_lost_a_file && (entries.is_empty() || has_lost_packed_example) {
            self.stop_trusting_events();
        }
        self.stored = Arc::new(Stored { folder: self.search.folder.clone(), entries, passed_over });
        Ok(has_lost_a_file)
    }

    /// The entries at and below `path`. `None` if nothing is there.
    fn examine(&self, path: &Path, name: String) -> Result<Option<Walked>> {
        let kind = match fs::symlink_metadata(path) {
            Ok(found) => found.file_type(),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            Err(error) => return Err(unreadable(&name, &error)),
        };
        let mut walked = Walked::default();
        if !kind.is_dir() {
            self.search.add_file(&mut walked, name, path.into(), kind)?;
        } else if self.search.selection.enters(&name, &self.search.folder) {
            walked = self.search.walk(path, &name)?;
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
        let (stored, sweep) = (self.stored.clone(), self.sweep.clone());
        let examine_all = move || {
            let started = Instant::now();
            let path_if_changed = |entry: &Arc<Entry>| {
                let path = entry.body.path()?;
                (!fs::metadata(path).is_ok_and(|now| Stamp::of(&now) == entry.stamp)).then(|| path.to_path_buf())
            };
            let changed = stored.entries.iter().filter_map(path_if_changed).collect();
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

//! Finds the files that documents name, inside the source, and has the watcher see every change to them.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::folder::Stamp;
use super::watch::Watcher;

/// Why a file is not read. It follows the file's name in a message.
pub type Refusal = &'static str;

const MISSING: Refusal = "is missing";
const OUTSIDE: Refusal = "lies outside the source";
const BESIDE: Refusal = "lies outside the source, which is one file; make its folder the source";

/// Shared by the entries of one search, and as current as their stamps are.
pub struct Neighbours {
    /// With no link in it.
    root: PathBuf,
    is_watched: AtomicBool,
    seen: Mutex<Seen>,
}

struct Seen {
    watcher: Watcher,
    files: HashMap<String, Result<(PathBuf, Stamp), Refusal>>,
}

impl Neighbours {
    pub fn new(root: &Path, watcher: Watcher) -> Neighbours {
        let seen = Mutex::new(Seen { watcher, files: HashMap::default() });
        Neighbours { root: root.into(), is_watched: AtomicBool::new(true), seen }
    }

    /// Whether the watcher will see a change to any file asked for so far, or its coming to exist.
    pub fn are_watched(&self) -> bool {
        self.is_watched.load(Ordering::SeqCst)
    }

    /// The path inside the source that a URI reference in `document` stands for. Only its text is looked at.
    pub fn name(&self, document: &str, reference: &str) -> Result<String, Refusal> {
        // Files from Windows name others with backslashes.
        let decoded = percent_encoding::percent_decode_str(reference).decode_utf8_lossy().replace('\\', "/");
        let local = ["file://localhost/", "file:/", "/"].iter().find_map(|prefix| decoded.strip_prefix(prefix));
        let (mut steps, relative) = match local {
            Some(absolute) => {
                let inside = Path::new("/").join(absolute).strip_prefix(&self.root).map_err(|_| OUTSIDE)?.to_owned();
                (Vec::new(), inside.to_string_lossy().into_owned())
            }
            None if decoded.split('/').next().is_some_and(|first| first.contains(':')) => return Err(OUTSIDE),
            None => (document.rsplit_once('/').map_or(Vec::new(), |(folder, _)| folder.split('/').collect()), decoded),
        };
        for step in relative.split('/') {
            match step {
                "" | "." => {}
                ".." => drop(steps.pop().ok_or(OUTSIDE)?),
                _ => steps.push(step),
            }
        }
        Ok(steps.join("/"))
    }

    /// The real path and the stamp of a file that [`Neighbours::name`] gave.
    pub fn find(&self, name: &str) -> Result<(PathBuf, Stamp), Refusal> {
        let seen = &mut *self.seen.lock();
        if let Some(known) = seen.files.get(name) {
            return known.clone();
        }
        // The watches come first, so no change falls between them and the stamp.
        if !self.watch(name, &mut seen.watcher) {
            self.is_watched.store(false, Ordering::SeqCst);
        }
        seen.files.entry(name.into()).or_insert(self.examine(name)).clone()
    }

    /// Watches each folder on the way, as far as they exist. A link can lead anywhere, so it is not watched.
    fn watch(&self, name: &str, watcher: &mut Watcher) -> bool {
        let mut path = self.root.clone();
        for step in name.split('/') {
            if !watcher.watch_folder(&path) {
                return false;
            }
            path.push(step);
            match fs::symlink_metadata(&path) {
                Ok(found) if found.is_dir() => {}
                Ok(found) => return found.is_file() && watcher.watch_file(&path),
                Err(error) => return error.kind() == ErrorKind::NotFound,
            }
        }
        true
    }

    fn examine(&self, name: &str) -> Result<(PathBuf, Stamp), Refusal> {
        if !self.root.is_dir() {
            return Err(BESIDE);
        }
        let path = self.root.join(name).canonicalize().map_err(|_| MISSING)?;
        if !path.starts_with(&self.root) {
            return Err(OUTSIDE);
        }
        match fs::metadata(&path).map_err(|_| MISSING)? {
            file if file.is_file() => Ok((path, Stamp::of(&file))),
            _ => Err("is not a file"),
        }
    }
}

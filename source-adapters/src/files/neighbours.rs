//! Finds the files that documents name, inside the source, and has the watcher see every change to them.

use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::entry::Stamp;
use super::names;
use super::walk::resolve;
use super::watch::Watcher;

/// Why a file is not read. It follows the file's name in a message.
pub type Refusal = &'static str;

const MISSING: Refusal = "is missing";
const OUTSIDE: Refusal = "lies outside the source";
const BESIDE: Refusal = "lies outside the source, which is one file; make its folder the source";

/// Shared by the entries of one tree, and as current as their stamps are.
pub struct Neighbours {
    /// With no link in it.
    pub root: PathBuf,
    is_watched: AtomicBool,
    seen: Mutex<Seen>,
}

struct Seen {
    watcher: Watcher,
    files: HashMap<PathBuf, Result<(PathBuf, Stamp), Refusal>>,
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

    /// Whether a change at `path` bears on a file that was asked for.
    pub fn include(&self, path: &Path) -> bool {
        let Ok(inside) = path.strip_prefix(&self.root) else { return false };
        self.seen.lock().files.keys().any(|named| named.starts_with(inside))
    }

    /// The path inside the source that a URI reference in `document` stands for. Its escapes are bytes, as names are.
    pub fn path(&self, document: &str, reference: &str) -> Result<PathBuf, Refusal> {
        // Files from Windows name others with backslashes.
        let with_slashes = |byte| if byte == b'\\' { b'/' } else { byte };
        let decoded: Vec<u8> = percent_encoding::percent_decode_str(reference).map(with_slashes).collect();
        let local = ["file://localhost/", "file:/", "/"].iter().find_map(|it| decoded.strip_prefix(it.as_bytes()));
        let has_scheme = decoded.iter().take_while(|&&byte| byte != b'/').any(|&byte| byte == b':');
        let (mut path, relative) = match local {
            Some(absolute) => {
                let absolute = Path::new("/").join(OsStr::from_bytes(absolute));
                (PathBuf::new(), absolute.strip_prefix(&self.root).map_err(|_| OUTSIDE)?.to_owned())
            }
            None if has_scheme => return Err(OUTSIDE),
            None => {
                let folder = document.rsplit_once('/').map_or("", |(folder, _)| folder);
                (names::path_of(&self.root, folder), OsStr::from_bytes(&decoded).into())
            }
        };
        for step in relative.iter().filter(|&step| step != ".") {
            if step != ".." {
                path.push(step);
            } else if !path.pop() {
                return Err(OUTSIDE);
            }
        }
        Ok(path)
    }

    /// What a message calls a file that [`Neighbours::path`] gave.
    pub fn name(&self, inside: &Path) -> String {
        names::of_path(&self.root, inside)
    }

    /// The real path and the stamp of a file that [`Neighbours::path`] gave.
    pub fn find(&self, inside: &Path) -> Result<(PathBuf, Stamp), Refusal> {
        let seen = &mut *self.seen.lock();
        if let Some(known) = seen.files.get(inside) {
            return known.clone();
        }
        // The watches come first, so no change falls between them and the stamp.
        if !self.watch(inside, &seen.watcher) {
            self.is_watched.store(false, Ordering::SeqCst);
        }
        seen.files.entry(inside.into()).or_insert(self.examine(inside)).clone()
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

    fn examine(&self, inside: &Path) -> Result<(PathBuf, Stamp), Refusal> {
        if !self.root.is_dir() {
            return Err(BESIDE);
        }
        let (path, file) = resolve(&self.root.join(inside)).map_err(|_| MISSING)?;
        if !path.starts_with(&self.root) {
            return Err(OUTSIDE);
        }
        if file.is_file() { Ok((path, Stamp::of(&file))) } else { Err("is not a file") }
    }
}

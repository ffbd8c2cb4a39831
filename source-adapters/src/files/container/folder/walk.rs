//! Searching a folder for the documents of its collection.

use std::ffi::OsStr;
use std::fs::{self, FileType, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use xweir_proto::is_hidden;
use xweir_query::Result;

use super::names;
use super::neighbours::WatchedNeighbours;
use super::watch::{Coverage, Watcher};
use crate::files::entry::{Entry, Stamp};
use crate::files::errors::{changed, unreadable};
use crate::files::selection::{PassedOver, Selection, Verdict};

/// In a Kubernetes volume, this link leads to a hidden folder with the current files. Each visible `NAME` beside it is
/// a link to `..data/NAME`, and an update replaces this link.
pub const VOLUME_LINK: &str = "..data";

pub struct Walked {
    /// In code point order of their names.
    pub entries: Vec<Arc<Entry>>,
    pub passed_over: PassedOver,
    pub coverage: Coverage,
    /// Whether a file or folder has a name that no string spells.
    pub has_escaped_names: bool,
}

impl Default for Walked {
    fn default() -> Walked {
        let passed_over = PassedOver::default();
        Walked { entries: Vec::new(), passed_over, coverage: Coverage::All, has_escaped_names: false }
    }
}

/// What the files of one collection are searched with.
pub struct Search {
    /// What a collection calls its folder.
    pub folder: String,
    pub selection: Arc<Selection>,
    pub neighbours: Arc<WatchedNeighbours>,
    pub watcher: Watcher,
}

impl Search {
    /// Adds what is at `path`, if that is a file of the collection or a link to one inside the source.
    pub fn add_file(&self, walked: &mut Walked, name: String, path: PathBuf, kind: FileType) -> Result<()> {
        match self.selection.verdict(&name, &self.folder) {
            Verdict::Document | Verdict::Archive => {}
            Verdict::PassedOver if kind.is_file() => {
                walked.passed_over.add(&name);
                return Ok(());
            }
            Verdict::PassedOver | Verdict::LeftOut => return Ok(()),
        }
        let found = if kind.is_symlink() {
            walked.coverage = Coverage::Nothing;
            resolve(&path).ok().filter(|(real, _)| real.starts_with(&self.neighbours.root))
        } else {
            if walked.coverage != Coverage::Nothing {
                walked.coverage = walked.coverage.min(self.watcher.watch_file(&path));
            }
            unless_vanished(fs::metadata(&path)).map_err(|error| unreadable(&name, &error))?.map(|file| (path, file))
        };
        if let Some((path, file)) = found.filter(|(_, file)| file.is_file()) {
            walked.entries.push(Entry::local(name, path, &file, self.neighbours.clone()));
        }
        Ok(())
    }

    /// The collection's files below `top`.
    ///
    /// A watch is set before its folder is listed or its file examined, so no change falls between the two. A link to a
    /// folder is followed only in a Kubernetes volume, where nothing else leads to its files.
    pub fn walk(&self, top: &Path, top_name: &str) -> Result<Walked> {
        let mut walked = Walked::default();
        let mut volumes = Vec::new();
        let mut waiting = vec![(top.to_path_buf(), top_name.to_string())];
        while let Some((folder, folder_name)) = waiting.pop() {
            if walked.coverage != Coverage::Nothing && !self.watcher.watch_folder(&folder) {
                walked.coverage = Coverage::Nothing;
            }
            let prefix = if folder_name.is_empty() { String::new() } else { format!("{folder_name}/") };
            let volume = Volume::at(&folder, &prefix);
            let failed = |error: io::Error| unreadable(&format!("{folder_name}/"), &error);
            let children = match unless_vanished(fs::read_dir(&folder)).map_err(failed) {
                Ok(Some(children)) => children,
                Ok(None) => continue,
                // Such as `lost+found`.
                Err(denied) if denied.is_bad_file() && folder_name != self.folder => {
                    walked.entries.push(Entry::new(folder_name, 0, Stamp::Tag(0), denied, self.neighbours.clone()));
                    continue;
                }
                Err(error) => return Err(error),
            };
            for child in children {
                let child = child.map_err(failed)?;
                let file_name = child.file_name();
                let own_name = names::of_child(&folder, &file_name);
                walked.has_escaped_names |= *own_name != *file_name;
                let name = format!("{prefix}{own_name}");
                let Some(kind) = unless_vanished(child.file_type()).map_err(failed)? else { continue };
                let in_volume = || volume.as_ref()?.subfolder(&file_name);
                match if kind.is_dir() { Some(child.path()) } else { in_volume() } {
                    Some(subfolder) if self.selection.enters(&name, &self.folder) => waiting.push((subfolder, name)),
                    Some(_) => {}
                    None => self.add_file(&mut walked, name, child.path(), kind)?,
                }
            }
            volumes.extend(volume);
        }
        volumes.iter().try_for_each(Volume::check_unchanged)?;
        walked.entries.sort_by(|a, b| a.name.cmp(&b.name));
        // A file that is renamed while its folder is read can come twice.
        walked.entries.dedup_by(|a, b| a.name == b.name);
        if !volumes.is_empty() {
            // No watch is set on a volume's hidden folder.
            walked.coverage = Coverage::Nothing;
        }
        Ok(walked)
    }
}

/// The device and the inode.
pub fn identity_of(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// The real path of `path`, and what is there.
pub fn resolve(path: &Path) -> io::Result<(PathBuf, Metadata)> {
    let follow = || {
        let real = path.canonicalize()?;
        fs::metadata(&real).map(|metadata| (real, metadata))
    };
    match follow() {
        // A link may have been replaced, and its old target removed, while it was being followed.
        Err(error) if error.kind() == io::ErrorKind::NotFound => follow(),
        outcome => outcome,
    }
}

/// A folder that has a [`VOLUME_LINK`].
struct Volume {
    folder: PathBuf,
    /// The link's name in the source.
    link_name: String,
    /// The name of the hidden folder that the link led to when the search came here.
    data: String,
}

impl Volume {
    fn at(folder: &Path, prefix: &str) -> Option<Volume> {
        let data = fs::read_link(folder.join(VOLUME_LINK)).ok()?.into_os_string().into_string().ok()?;
        let is_hidden_child = is_hidden(&data) && !data.contains('/') && data != "." && data != "..";
        is_hidden_child.then(|| Volume { folder: folder.into(), link_name: format!("{prefix}{VOLUME_LINK}"), data })
    }

    /// The real folder that `child` is the volume's link to. It lies below the volume, so no search goes in circles.
    fn subfolder(&self, child: &OsStr) -> Option<PathBuf> {
        if fs::read_link(self.folder.join(child)).ok()? != Path::new(VOLUME_LINK).join(child) {
            return None;
        }
        let is_real_folder = |path: &Path| fs::symlink_metadata(path).is_ok_and(|found| found.is_dir());
        let data = self.folder.join(&self.data);
        let subfolder = data.join(child);
        (is_real_folder(&data) && is_real_folder(&subfolder)).then_some(subfolder)
    }

    /// An update removes the old files, so a search that it overtook may have missed some that were always there.
    fn check_unchanged(&self) -> Result<()> {
        if fs::read_link(self.folder.join(VOLUME_LINK)).is_ok_and(|target| target == Path::new(&self.data)) {
            return Ok(());
        }
        Err(changed(&self.link_name))
    }
}

fn unless_vanished<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

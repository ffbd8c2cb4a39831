//! Which files a scope holds, once its archives are taken for folders.
//!
//! What was found for a collection is kept. The next answer is made from it and from what has changed in the container.

use std::sync::{Arc, OnceLock};
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use quick_cache::sync::Cache;
use rayon::ThreadPool;
use rayon::prelude::*;
use xweir_proto::listing::Listing;
use xweir_proto::v1;
use xweir_query::{Error, Result};

use super::archive::{Archive, Archives, Format};
use super::container::{Container, Lookup, OnlyFile, Stored};
use super::entry::Entry;
use super::errors;
use super::listing::Versions;
use super::members::{Gathered, Members};
use super::selection::{PassedOver, Selection};

const KEPT_COLLECTIONS: usize = 1024;

/// The files of a scope at one moment.
pub struct Found {
    pub entries: Listing<Entry>,
    /// The file or folder that the scope turned out to name.
    pub path: String,
    pub passed_over: PassedOver,
    /// The name of a file that is not skipped even if it is bad.
    pub indispensable: Option<String>,
    /// Set once they have been worked out.
    pub versions: OnceLock<Arc<Versions>>,
    /// The last earlier entries whose versions were worked out, and those versions.
    pub earlier: Option<(Listing<Entry>, Arc<Versions>)>,
    basis: Basis,
}

/// What the entries were made from.
enum Basis {
    OneFile,
    /// With what is passed over inside its archives.
    Folder(Arc<Stored>, PassedOver),
    /// With the time before it was read, and whether its stamp had settled by then.
    Archive {
        file: Arc<Entry>,
        read_at: Instant,
        had_settled: bool,
    },
}

pub struct Scopes {
    pub container: Box<dyn Container>,
    pub selection: Arc<Selection>,
    archives: Arc<Archives>,
    /// By the path. The lock is held while the next is made.
    collections: Cache<String, Arc<Mutex<Option<Arc<Found>>>>>,
}

/// One search for a scope's files.
struct Search<'a> {
    scopes: &'a Scopes,
    workers: &'a ThreadPool,
    path: &'a str,
    is_collection: bool,
    since: Instant,
}

impl Found {
    fn new(path: &str, entries: Listing<Entry>, basis: Basis, last: Option<&Found>) -> Found {
        let own_versions = |last: &Found| last.versions.get().map(|versions| (last.entries.clone(), versions.clone()));
        Found {
            entries,
            path: path.into(),
            passed_over: PassedOver::default(),
            indispensable: None,
            versions: OnceLock::new(),
            earlier: last.and_then(|last| own_versions(last).or_else(|| last.earlier.clone())),
            basis,
        }
    }

    fn of_file(entry: Arc<Entry>) -> Found {
        Found::new(&entry.name.clone(), Listing::of_sorted([entry]), Basis::OneFile, None)
    }
}

impl Scopes {
    pub fn new(container: Box<dyn Container>, selection: Arc<Selection>) -> Scopes {
        Scopes { container, selection, archives: Arc::default(), collections: Cache::new(KEPT_COLLECTIONS) }
    }

    /// What was last found for a collection, if nothing has changed and no search is under way.
    pub fn unchanged(&self, scope: &v1::Scope) -> Option<Arc<Found>> {
        let stored = self.container.unchanged(Some(&scope.path).filter(|_| scope.is_collection)?)?;
        let found = self.collections.get(&scope.path)?.try_lock()?.clone()?;
        matches!(&found.basis, Basis::Folder(own, _) if Arc::ptr_eq(own, &stored)).then_some(found)
    }

    /// As of some moment after `since`. A path stands for itself, and only where there is no such file for a URI.
    pub fn find(&self, scope: &v1::Scope, since: Instant, workers: &ThreadPool) -> Result<Arc<Found>> {
        let as_written = Search { scopes: self, workers, path: &scope.path, is_collection: scope.is_collection, since };
        if let Some(found) = as_written.run()? {
            return Ok(found);
        }
        let without_fragment = scope.path.rsplit_once('#').map_or(&*scope.path, |(path, _)| path);
        if let Ok(path) = percent_decode_str(without_fragment).decode_utf8()
            && path != scope.path
            && !path.contains('\0')
            && let Some(found) = (Search { path: &path, ..as_written }).run()?
        {
            return Ok(found);
        }
        Err(self.container.missing(&scope.path))
    }
}

impl Search<'_> {
    fn members(&self) -> Members<'_> {
        Members { archives: &self.scopes.archives, selection: &self.scopes.selection, folder: self.path }
    }

    /// `None` if nothing is there.
    fn run(&self) -> Result<Option<Arc<Found>>> {
        let container = &self.scopes.container;
        if self.path.starts_with('/') || self.path.split('/').any(|step| step == "..") {
            return Err(errors::outside(self.path));
        }
        if let Some(only) = container.only_file(self.since)? {
            return self.in_only_file(only);
        }
        for archive_name in archives_on(self.path) {
            if let Lookup::File(file) = container.find(archive_name, false, self.since)? {
                return self.in_archive(&file, archive_name, true);
            }
        }
        match container.find(self.path, self.is_collection, self.since)? {
            Lookup::Missing => Ok(None),
            Lookup::File(entry) => Ok(Some(Arc::new(Found::of_file(entry)))),
            Lookup::UnlistedFolder => Err(self.not_a_document("a folder")),
            Lookup::Folder(stored) => self.keeping(|last| self.in_folder(stored, last).map(Some)),
        }
    }

    fn not_a_document(&self, what: &str) -> Error {
        let subject = if self.path.is_empty() { "it" } else { self.path };
        Error::new("FODC0002", format!("{subject} is {what}; use collection(..) for the files in it"))
    }

    fn in_only_file(&self, OnlyFile { entry, is_archive, may_be_skipped }: OnlyFile) -> Result<Option<Arc<Found>>> {
        if is_archive {
            return self.in_archive(&entry, "", may_be_skipped);
        } else if !self.path.is_empty() && self.path != entry.name {
            return Ok(None);
        }
        let indispensable = (!may_be_skipped).then(|| entry.name.clone());
        Ok(Some(Arc::new(Found { indispensable, ..Found::of_file(entry) })))
    }

    /// Makes a collection's next state from its last, and keeps it.
    fn keeping(
        &self,
        next: impl FnOnce(Option<&Arc<Found>>) -> Result<Option<Arc<Found>>>,
    ) -> Result<Option<Arc<Found>>> {
        let place = self.scopes.collections.get_or_insert_with(self.path, || Ok::<_, Error>(Arc::default()))?;
        let mut kept = place.lock();
        *kept = next(kept.as_ref())?;
        Ok(kept.clone())
    }

    fn in_folder(&self, stored: Arc<Stored>, last: Option<&Arc<Found>>) -> Result<Arc<Found>> {
        let nothing = Listing::default();
        let (mut entries, stored_before, mut passed_in_archives) = match last.map(|last| (last, &last.basis)) {
            Some((last, Basis::Folder(before, _))) if Arc::ptr_eq(before, &stored) => return Ok(last.clone()),
            Some((last, Basis::Folder(before, passed))) => (last.entries.clone(), &before.entries, passed.clone()),
            _ => (Listing::default(), &nothing, PassedOver::default()),
        };
        if self.scopes.selection.may_include_archives() {
            let mut archives = Vec::new();
            for difference in stored_before.differences(&stored.entries) {
                entries.remove(difference.name);
                let is_archive = Format::of_name(difference.name).is_some();
                if is_archive {
                    entries.below(difference.name).iter().for_each(|member| entries.remove(&member.name));
                    passed_in_archives.remove(difference.name);
                }
                match difference.new {
                    Some(entry) if is_archive => archives.push(entry),
                    Some(entry) => entries.insert(entry.clone()),
                    None => {}
                }
            }
            for Gathered { entries: members, passed_over } in self.gather_all(&archives, &stored.folder)? {
                members.into_iter().for_each(|member| entries.insert(member));
                passed_in_archives.extend(&passed_over);
            }
        } else {
            entries = stored.entries.clone();
        }
        let mut passed_over = stored.passed_over.clone();
        passed_over.extend(&passed_in_archives);
        let basis = Basis::Folder(stored.clone(), passed_in_archives);
        Ok(Arc::new(Found { passed_over, ..Found::new(&stored.folder, entries, basis, last.map(Arc::as_ref)) }))
    }

    fn gather_all(&self, archives: &[&Arc<Entry>], folder: &str) -> Result<Vec<Gathered>> {
        let members = Members { folder, ..self.members() };
        let gather = |file: &&Arc<Entry>| members.of_file(file, &file.name);
        if archives.len() > 1 {
            self.workers.install(|| archives.par_iter().map(gather).collect())
        } else {
            archives.iter().map(gather).collect()
        }
    }

    /// The path leads into the archive in `file`, which queries call `folder`.
    fn in_archive(&self, file: &Arc<Entry>, folder: &str, may_be_skipped: bool) -> Result<Option<Arc<Found>>> {
        if !self.is_collection {
            return self.look_inside(file, folder, None).map(|found| found.map(Arc::new));
        }
        self.keeping(|last| {
            if let Some(Basis::Archive { file: before, read_at, had_settled }) = last.map(|last| &last.basis)
                && before.stamp == file.stamp
                && (*read_at >= self.since || (*had_settled && !before.neighbours.were_asked()))
            {
                return Ok(last.cloned());
            }
            let found = self.look_inside(file, folder, last.map(Arc::as_ref))?;
            let indispensable = (!may_be_skipped).then(|| file.name.clone());
            Ok(found.map(|found| Arc::new(Found { indispensable, ..found })))
        })
    }

    fn look_inside(&self, file: &Arc<Entry>, folder: &str, last: Option<&Found>) -> Result<Option<Found>> {
        let had_settled = file.stamp.had_settled_by(SystemTime::now());
        let basis = Basis::Archive { file: file.clone(), read_at: Instant::now(), had_settled };
        let gathered = if self.path == folder && self.is_collection {
            self.members().of_file(file, folder)?
        } else {
            let archive = self.innermost_archive(self.scopes.archives.open(file, folder)?)?;
            let inside = self.path[archive.folder.len()..].trim_start_matches('/');
            if let Some(member) = archive.member(inside) {
                return Ok(Some(Found::of_file(member)));
            } else if !inside.is_empty() && archive.names_below(inside).next().is_none() {
                return Ok(None);
            } else if !self.is_collection {
                return Err(self.not_a_document(if inside.is_empty() { "an archive" } else { "a folder" }));
            }
            self.members().below(&archive, inside)?
        };
        let Gathered { entries, passed_over } = gathered;
        Ok(Some(Found { passed_over, ..Found::new(self.path, Listing::of_sorted(entries), basis, last) }))
    }

    /// The last archive on the path, which is `archive` or lies in it.
    fn innermost_archive(&self, mut archive: Arc<Archive>) -> Result<Arc<Archive>> {
        for name in archives_on(self.path) {
            let inside = name.get(archive.folder.len()..).unwrap_or_default().trim_start_matches('/');
            if let Some(inner) = archive.member(inside) {
                archive = archive.open_inner(&inner)?;
            }
        }
        Ok(archive)
    }
}

/// The starts of the path that end in the name of an archive, the shortest first.
fn archives_on(path: &str) -> impl Iterator<Item = &str> {
    let ends = path.match_indices('/').map(|(slash, _)| slash).chain([path.len()]);
    ends.map(|end| &path[..end]).filter(|name| Format::of_name(name).is_some())
}

//! The objects below a prefix of an S3 bucket, or one object.
//!
//! The check of a collection is a listing, and that of a document a `HEAD`. An object's version comes from its ETag, so a
//! check downloads nothing, and a download is pinned to that ETag.

mod store;
mod url;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use xweir_proto::listing::Listing;
use xweir_query::Result;

use store::Store;
pub use url::BucketUrl;

use super::recent::Recent;
use super::{Container, Lookup, OnlyFile, Stored};
use crate::files::archive::Format;
use crate::files::entry::Entry;
use crate::files::neighbours::{Alone, BESIDE, MISSING, Neighbour, Neighbours};
use crate::files::selection::{Selection, Verdict};

/// A small object takes a round trip, and next to no work.
const PARALLEL_READS: usize = 16;
const KEPT_LISTINGS: usize = 256;
const KEPT_HEADS: usize = 4096;

pub struct Bucket {
    store: Arc<Store>,
    selection: Arc<Selection>,
    /// By the folder. `None` inside if no object at all lies below it.
    listings: Cache<String, Arc<Recent<Option<Arc<Stored>>>>>,
    /// By the name. The empty one is for the prefix itself.
    heads: Cache<String, Arc<Recent<Option<Arc<Entry>>>>>,
    /// Once objects have been seen below the prefix, it is not taken for a key any more.
    is_folder: AtomicBool,
}

fn recent<T>(all: &Cache<String, Arc<Recent<T>>>, name: &str) -> Result<Arc<Recent<T>>> {
    all.get_or_insert_with(name, || Ok(Arc::default()))
}

impl Bucket {
    pub fn new(url: BucketUrl, selection: Arc<Selection>) -> Bucket {
        Bucket {
            is_folder: AtomicBool::new(!url.may_name_an_object),
            store: Arc::new(Store::new(url)),
            selection,
            listings: Cache::new(KEPT_LISTINGS),
            heads: Cache::new(KEPT_HEADS),
        }
    }

    fn neighbours(&self) -> Arc<dyn Neighbours> {
        Arc::new(OtherObjects { store: self.store.clone(), seen: Mutex::default() })
    }

    fn object(&self, name: &str, since: Instant) -> Result<Option<Arc<Entry>>> {
        let ask = |_: Option<&_>| {
            let Some(object) = self.store.head(name)? else { return Ok(None) };
            if name.is_empty() {
                let own_name = object.location.filename().unwrap_or_default();
                return self.store.entry(own_name, &object, Arc::new(Alone(BESIDE))).map(Some);
            }
            self.store.entry(name, &object, self.neighbours()).map(Some)
        };
        recent(&self.heads, name)?.since(since, ask)
    }

    fn list(&self, folder: &str, last: Option<&Arc<Stored>>) -> Result<Option<Arc<Stored>>> {
        let neighbours = self.neighbours();
        let mut stored = Stored { folder: folder.into(), ..Stored::default() };
        let mut entries = Vec::new();
        let mut has_objects = false;
        self.store.list(folder, |name, object| {
            has_objects = true;
            // Consoles make an empty object for each folder. Its key's last `/` is lost on the way here.
            let marks_a_folder = object.size == 0 && !name.rsplit('/').next().is_some_and(|own| own.contains('.'));
            match self.selection.verdict(name, folder) {
                _ if marks_a_folder || name.len() <= folder.len() => {}
                Verdict::Document | Verdict::Archive => {
                    entries.push(self.store.entry(name, object, neighbours.clone())?)
                }
                Verdict::PassedOver => stored.passed_over.add(name),
                Verdict::LeftOut => {}
            }
            Ok(true)
        })?;
        self.is_folder.fetch_or(has_objects, SeqCst);
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        entries.dedup_by(|a, b| a.name == b.name);
        // An object whose DTD may have changed needs a new entry, so that its version is worked out again.
        let last = last.filter(|_| !self.store.has_named_files.load(SeqCst));
        let kept_if_same = |entry: Arc<Entry>| {
            let same = last.and_then(|last| last.entries.get(&entry.name)).filter(|known| known.stamp == entry.stamp);
            same.cloned().unwrap_or(entry)
        };
        stored.entries = Listing::of_sorted(entries.into_iter().map(kept_if_same));
        Ok((has_objects || folder.is_empty()).then(|| Arc::new(stored)))
    }

    fn has_objects_below(&self, folder: &str) -> Result<bool> {
        let mut has_objects = false;
        self.store.list(folder, |_, _| {
            has_objects = true;
            Ok(false)
        })?;
        Ok(has_objects)
    }
}

impl Container for Bucket {
    fn only_file(&self, since: Instant) -> Result<Option<OnlyFile>> {
        if self.is_folder.load(SeqCst) {
            return Ok(None);
        }
        let only = |entry: Arc<Entry>| OnlyFile {
            is_archive: Format::of_name(&entry.name).is_some(),
            entry,
            may_be_skipped: true,
        };
        Ok(self.object("", since)?.map(only))
    }

    fn find(&self, path: &str, lists_folder: bool, since: Instant) -> Result<Lookup> {
        if lists_folder {
            let list = |last: Option<&Option<Arc<Stored>>>| self.list(path, last.and_then(Option::as_ref));
            if let Some(stored) = recent(&self.listings, path)?.since(since, list)? {
                return Ok(Lookup::Folder(stored));
            }
        } else if path.is_empty() {
            return Ok(Lookup::UnlistedFolder);
        }
        Ok(match self.object(path, since)? {
            Some(entry) => Lookup::File(entry),
            None if !lists_folder && self.has_objects_below(path)? => Lookup::UnlistedFolder,
            None => Lookup::Missing,
        })
    }

    fn parallel_reads(&self) -> usize {
        PARALLEL_READS
    }
}

/// Asks for each object once.
struct OtherObjects {
    store: Arc<Store>,
    seen: Mutex<HashMap<PathBuf, Neighbour>>,
}

impl Neighbours for OtherObjects {
    fn find(&self, inside: &Path) -> Result<Neighbour> {
        self.store.has_named_files.store(true, SeqCst);
        let mut seen = self.seen.lock();
        if let Some(known) = seen.get(inside) {
            return Ok(known.clone());
        }
        let Some(name) = inside.to_str().filter(|name| !name.is_empty()) else { return Ok(Err(MISSING)) };
        let found = match self.store.head(name)? {
            Some(object) => Ok(self.store.entry(name, &object, Alone::of_neighbour())?),
            None => Err(MISSING),
        };
        Ok(seen.entry(inside.into()).or_insert(found).clone())
    }

    fn were_asked(&self) -> bool {
        !self.seen.lock().is_empty()
    }
}

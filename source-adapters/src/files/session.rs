//! One query's reading of a source of files, in which each file keeps the version that was seen first.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_proto::listing::Listing;
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use super::budget::Lease;
use super::content::{Caching, LargeFile, Parsed, Tree};
use super::entry::Entry;
use super::listing::skip_warning;
use super::scopes::Found;
use super::selection::Verdict;
use super::unsent::Unsent;
use super::{Files, errors};
use crate::read::{Read, bare_piece};
use crate::source::{self, Findings, Reply, Session, Stop};

pub struct FileSession<'a> {
    pub files: &'a Files,
    pub stop: Stop,
    /// It sees the source as that was at some moment after this.
    since: Instant,
    /// `None` unless it holds versions.
    held: Option<Mutex<Held>>,
}

/// The version of each document that the session has seen and, within a budget, its content.
#[derive(Default)]
struct Held {
    documents: HashMap<String, (Bytes, Option<Parsed>)>,
    leases: Vec<Lease>,
    /// It has further versions that were seen, if a listing was the first thing that the session saw.
    first_listing: Option<Arc<Listing>>,
    /// By the path of the scope, and whether it is a collection.
    scopes: HashMap<(String, bool), Arc<Found>>,
}

impl Held {
    fn version(&self, name: &str) -> Option<Bytes> {
        let listed = self.first_listing.as_ref().and_then(|listing| listing.get(name));
        listed.map(|document| &document.version).or_else(|| Some(&self.documents.get(name)?.0)).cloned()
    }

    /// The version that the session saw first, which is this one if it has seen no other.
    fn first_seen(&mut self, name: &str, version: &Bytes) -> Bytes {
        let first = self.version(name).unwrap_or_else(|| version.clone());
        self.documents.entry(name.into()).or_insert((first, None)).0.clone()
    }
}

enum Prepared {
    Piece(Box<Unsent>),
    /// It is read when its turn comes, by all workers.
    Large(v1::DocumentVersion, LargeFile),
}

impl<'a> FileSession<'a> {
    pub fn new(files: &'a Files, stop: Stop, hold_versions: bool, since: Instant) -> FileSession<'a> {
        FileSession { files, stop, since, held: hold_versions.then(Mutex::default) }
    }

    pub(super) fn find(&self, scope: &v1::Scope) -> Result<Arc<Found>> {
        let Some(held) = &self.held else { return self.files.find(scope, self.since) };
        let key = (scope.path.clone(), scope.is_collection);
        let known = held.lock().scopes.get(&key).cloned();
        let found = known.map_or_else(|| self.files.find(scope, self.since), Ok)?;
        Ok(held.lock().scopes.entry(key).or_insert(found).clone())
    }

    /// Whether the scope is to go without the file if that is bad.
    pub(super) fn may_skip(&self, found: &Found, entry: &Entry, is_collection: bool) -> bool {
        self.files.skips_bad_files && is_collection && found.indispensable.as_ref() != Some(&entry.name)
    }

    /// Takes note of a failure to read a file. It gives the failure back as the cause if the file is to be skipped, and
    /// otherwise fails with it.
    pub(super) fn unless_skipped(
        &self,
        found: &Found,
        entry: &Entry,
        is_collection: bool,
        error: Error,
    ) -> Result<Error> {
        if !error.is_bad_file() {
            return Err(error);
        }
        // A query may also try `doc` on a file that was never meant to be XML.
        if is_collection || self.files.scopes.selection.verdict(&entry.name, "") == Verdict::Document {
            self.files.bad_files.add(entry, &error);
        }
        if self.may_skip(found, entry, is_collection) {
            Ok(error)
        } else if is_collection && found.indispensable.as_ref() != Some(&entry.name) {
            let other_choice = "to leave such files out, give the source's URL the option bad_files=skip";
            Err(Error::new(error.code(), format!("{}; {other_choice}", error.message())).of_bad_file())
        } else {
            Err(error)
        }
    }

    fn held_version(&self, name: &str) -> Option<Bytes> {
        self.held.as_ref()?.lock().version(name)
    }

    /// The content of `entry`, at the version that the session saw first if it holds versions. `listed` is its
    /// version in the present state of the folder, if that is known. It spares reading a file that has just changed again.
    fn parsed(&self, entry: &Entry, listed: Option<Bytes>, caching: Caching) -> Result<Parsed> {
        let at = |version: Option<Bytes>| {
            let remembered = version.and_then(|version| self.files.contents.remembered(entry, version));
            remembered.unwrap_or_else(|| self.files.contents.parsed(entry, caching))
        };
        let Some(held) = &self.held else { return at(listed) };
        if let Some((_, Some(parsed))) = held.lock().documents.get(&entry.name) {
            return Ok(parsed.clone());
        }
        let parsed = at(self.held_version(&entry.name).or(listed))?;
        let held = &mut *held.lock();
        if held.first_seen(&entry.name, &parsed.version) != parsed.version {
            return Err(errors::changed(&entry.name));
        }
        if let Some(lease) = self.files.held.lease(parsed.tree.memory()) {
            held.leases.push(lease);
            held.documents.insert(entry.name.clone(), (parsed.version.clone(), Some(parsed.clone())));
        }
        Ok(parsed)
    }

    fn piece(&self, read: &Read, entry: &Entry, listed: Option<Bytes>, caching: Caching) -> Result<Prepared> {
        let unsent = |piece| Ok(Prepared::Piece(Box::new(Unsent::new(piece, &self.files.unsent)?)));
        let named = |version| source::document(&entry.name, version);
        // A document that the views cover need not be parsed.
        if read.covers(&entry.name) {
            let document = named(
                self.held_version(&entry.name)
                    .or(listed.clone())
                    .map_or_else(|| self.files.contents.version(entry), Ok)?,
            );
            if read.residual_for(&document).is_none() {
                return unsent(bare_piece(&document));
            }
        }
        let Parsed { version, tree } = self.parsed(entry, listed, caching)?;
        let document = named(version);
        match (read.residual_for(&document), tree) {
            (None, _) => unsent(bare_piece(&document)),
            (Some(residual), Tree::Whole(segment)) => read.whole_file(&document, residual, segment).and_then(unsent),
            (Some(_), Tree::Large(file)) => Ok(Prepared::Large(document, file)),
        }
    }
}

impl Session for FileSession<'_> {
    fn fetch(&mut self, request: &v1::FetchRequest) -> Result<Vec<u8>> {
        self.plain_bytes(request)
    }

    fn list(&mut self, scope: &v1::Scope) -> Result<Findings> {
        let found = self.find(scope)?;
        if scope.only_names {
            let listing =
                source::listing(found.entries.iter().map(|entry| source::document(&entry.name, Bytes::new())));
            return Ok(Findings { listing, warnings: self.files.warning_of_endings(&found).into_iter().collect() });
        }
        let findings = self.versions(&found, scope.is_collection)?.findings.clone();
        let Some(held) = self.held.as_mut().map(Mutex::get_mut) else { return Ok(findings) };
        let listing = &findings.listing;
        if held.documents.is_empty() && Arc::ptr_eq(held.first_listing.get_or_insert_with(|| listing.clone()), listing)
        {
            return Ok(findings);
        }
        let first_seen =
            |now: &Arc<v1::DocumentVersion>| source::document(&now.name, held.first_seen(&now.name, &now.version));
        Ok(Findings { listing: source::listing(listing.iter().map(first_seen)), ..findings })
    }

    fn read(&mut self, read: &Read, reply: &mut dyn Reply) -> Result<()> {
        if read.scope.definition.is_some() {
            return Err(Error::new(ErrorKind::Contract, "only a database has virtual views"));
        }
        let found = self.find(&read.scope)?;
        if reply.only_explains() {
            return Ok(());
        }
        let is_collection = read.scope.is_collection;
        let versions = if self.files.skips_bad_files && is_collection {
            Some(self.versions(&found, is_collection)?)
        } else {
            // Such a read follows a check, which has made the listing.
            found.versions.get().filter(|_| read.is_fill || read.only.is_some()).cloned()
        };
        match &versions {
            Some(versions) => versions.findings.warnings.iter().for_each(|warning| reply.warning(warning.clone())),
            None => self.files.warning_of_endings(&found).into_iter().for_each(|warning| reply.warning(warning)),
        }
        let listed = |entry: &Entry| Some(versions.as_ref()?.findings.listing.get(&entry.name)?.version.clone());
        let mut entries: Vec<&Entry> = match &read.only {
            Some(names) => {
                let named =
                    |name: &String| found.entries.get(name).map(Arc::as_ref).ok_or_else(|| errors::changed(name));
                names.iter().map(named).collect::<Result<_>>()?
            }
            None => found.entries.iter().map(Arc::as_ref).collect(),
        };
        entries.retain(|entry| versions.is_none() || listed(entry).is_some());
        let caching =
            if read.is_fill { Caching::for_fill(entries.iter().map(|entry| entry.size)) } else { Caching::Keep };
        let prepare = |entry| Ok((entry, self.piece(read, entry, listed(entry), caching)));
        self.in_order(&entries, prepare, &mut |(entry, prepared)| {
            let error = match prepared {
                Ok(Prepared::Piece(piece)) => return piece.send(reply).map(|()| self.files.bad_files.remove(entry)),
                Ok(Prepared::Large(version, file)) => match self.large(entry, &version.version, file) {
                    Ok(large) => return large.read(read, &version, reply).map(|()| self.files.bad_files.remove(entry)),
                    Err(error) => error,
                },
                Err(error) => error,
            };
            let cause = self.unless_skipped(&found, entry, is_collection, error)?;
            // It was sound when it was listed. A query that comes back to the source may have counted on it.
            if self.held.is_some() {
                return Err(errors::changed(&entry.name));
            }
            reply.warning(skip_warning(&cause));
            Ok(())
        })
    }
}

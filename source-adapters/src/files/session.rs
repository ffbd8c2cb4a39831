//! One query's reading of a folder, in which each file keeps the version that was seen first.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_proto::listing::Listing;
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use super::budget::Lease;
use super::content::{Caching, LargeFile, Parsed, Tree};
use super::entry::Entry;
use super::tree::Found;
use super::unsent::Unsent;
use super::{Files, errors, plain};
use crate::read::{Read, bare_piece};
use crate::source::{self, Reply, Session, Stop};

pub struct FileSession<'a> {
    pub files: &'a Files,
    pub stop: Stop,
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
    pub fn new(files: &'a Files, stop: Stop, hold_versions: bool) -> FileSession<'a> {
        FileSession { files, stop, held: hold_versions.then(Mutex::default) }
    }

    fn find(&self, scope: &v1::Scope) -> Result<Arc<Found>> {
        let Some(held) = &self.held else { return self.files.folder.find(scope) };
        let key = (scope.path.clone(), scope.is_collection);
        let known = held.lock().scopes.get(&key).cloned();
        let found = known.map_or_else(|| self.files.folder.find(scope), Ok)?;
        Ok(held.lock().scopes.entry(key).or_insert(found).clone())
    }

    /// It is worked out once for each state of the folder, and only for the files that were examined anew.
    fn listing(&self, found: &Found) -> Result<Arc<Listing>> {
        if let Some(listing) = found.listing.get() {
            return Ok(listing.clone());
        }
        let nothing = Default::default();
        let (earlier_entries, earlier_listing) = found.earlier.as_ref().unwrap_or(&nothing);
        let mut listing = Listing::clone(earlier_listing);
        let mut examined = Vec::new();
        for difference in earlier_entries.differences(&found.entries) {
            match difference.new {
                Some(entry) => examined.push(&**entry),
                None => listing.remove(difference.name),
            }
        }
        let version = |entry: &Entry| Ok(source::document(&entry.name, self.files.contents.version(entry)?));
        self.in_order(&examined, version, &mut |document| {
            if listing.get(&document.name).is_none_or(|known| known.version != document.version) {
                listing.insert(Arc::new(document));
            }
            Ok(())
        })?;
        Ok(found.listing.get_or_init(|| Arc::new(listing)).clone())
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
            (Some(residual), Tree::Whole(segment)) => read.piece(&document, residual, segment, 0).and_then(unsent),
            (Some(_), Tree::Large(file)) => Ok(Prepared::Large(document, file)),
        }
    }
}

impl Session for FileSession<'_> {
    fn fetch(&mut self, request: &v1::FetchRequest) -> Result<Vec<u8>> {
        plain::bytes(&self.files.folder, request)
    }

    fn list(&mut self, scope: &v1::Scope) -> Result<Arc<Listing>> {
        let listing = self.listing(&*self.find(scope)?)?;
        let Some(held) = self.held.as_mut().map(Mutex::get_mut) else { return Ok(listing) };
        if held.documents.is_empty() && Arc::ptr_eq(held.first_listing.get_or_insert_with(|| listing.clone()), &listing)
        {
            return Ok(listing);
        }
        let first_seen =
            |now: &Arc<v1::DocumentVersion>| source::document(&now.name, held.first_seen(&now.name, &now.version));
        Ok(source::listing(listing.iter().map(first_seen)))
    }

    fn read(&mut self, read: &Read, reply: &mut dyn Reply) -> Result<()> {
        if read.scope.definition.is_some() {
            return Err(Error::new(ErrorKind::Contract, "only a database has virtual views"));
        }
        let found = self.find(&read.scope)?;
        let entries: Vec<&Entry> = match &read.only {
            _ if reply.only_explains() => Vec::new(),
            Some(names) => {
                let named =
                    |name: &String| found.entries.get(name).map(Arc::as_ref).ok_or_else(|| errors::changed(name));
                names.iter().map(named).collect::<Result<_>>()?
            }
            None => found.entries.iter().map(Arc::as_ref).collect(),
        };
        let caching =
            if read.is_fill { Caching::for_fill(entries.iter().map(|entry| entry.stamp.size)) } else { Caching::Keep };
        // Such a read follows a check, which has made the listing.
        let listing = found.listing.get().filter(|_| read.is_fill || read.only.is_some());
        let listed = |entry: &Entry| Some(listing?.get(&entry.name)?.version.clone());
        let prepare = |entry| Ok((entry, self.piece(read, entry, listed(entry), caching)?));
        self.in_order(&entries, prepare, &mut |(entry, piece)| match piece {
            Prepared::Piece(piece) => piece.send(reply),
            Prepared::Large(large, file) => self.large(entry, &large.version, file)?.read(read, &large, reply),
        })
    }
}

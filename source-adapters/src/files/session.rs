//! One query's reading of a folder, in which each file keeps the version that was seen first.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_proto::{code, v1};
use xweir_query::{Error, Result};

use super::content::{Parsed, Tree};
use super::dtd::Externals;
use super::folder::{Entry, Found};
use super::{Files, errors, plain};
use crate::read::{Read, bare_piece};
use crate::source::{self, Reply, Session, Stop};

/// How much a session holds of the documents that it has read, in case they change before their next use.
const HELD_BYTES: usize = 256 << 20;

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
    bytes: usize,
    /// By the path of the scope, and whether it is a collection.
    scopes: HashMap<(String, bool), Arc<Found>>,
}

enum Prepared {
    Piece(v1::Piece),
    /// It is read when its turn comes, by all workers.
    Large(v1::DocumentVersion, Externals),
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

    /// It is worked out once for each search of the folder.
    fn listing(&self, found: &Found) -> Result<Arc<v1::Listing>> {
        if let Some(listing) = found.listing.get() {
            return Ok(listing.clone());
        }
        let mut documents = Vec::with_capacity(found.entries.len());
        let version = |entry: &Entry| Ok(source::document(&entry.name, self.files.contents.version(entry)?));
        self.in_order(&found.entries, version, &mut |document| {
            documents.push(document);
            Ok(())
        })?;
        Ok(found.listing.get_or_init(|| source::listing(documents)).clone())
    }

    fn held_version(&self, name: &str) -> Option<Bytes> {
        Some(self.held.as_ref()?.lock().documents.get(name)?.0.clone())
    }

    /// The content of `entry`, at the version that the session saw first if it holds versions.
    fn parsed(&self, entry: &Entry) -> Result<Parsed> {
        let Some(held) = &self.held else { return self.files.contents.parsed(entry) };
        if let Some((_, Some(parsed))) = held.lock().documents.get(&entry.name) {
            return Ok(parsed.clone());
        }
        let earlier = self.held_version(&entry.name).and_then(|version| self.files.contents.remembered(entry, version));
        let parsed = earlier.unwrap_or_else(|| self.files.contents.parsed(entry))?;
        let held = &mut *held.lock();
        let (version, content) = held.documents.entry(entry.name.clone()).or_insert((parsed.version.clone(), None));
        if *version != parsed.version {
            return Err(errors::changed(&entry.name));
        }
        held.bytes += parsed.tree.memory();
        *content = (held.bytes <= HELD_BYTES).then(|| parsed.clone());
        Ok(parsed)
    }

    fn piece(&self, read: &Read, entry: &Entry) -> Result<Prepared> {
        let named = |version| source::document(&entry.name, version);
        // A document that the views cover need not be parsed.
        if read.covers(&entry.name) {
            let document =
                named(self.held_version(&entry.name).map_or_else(|| self.files.contents.version(entry), Ok)?);
            if read.residual_for(&document).is_none() {
                return Ok(Prepared::Piece(bare_piece(&document)));
            }
        }
        let Parsed { version, tree } = self.parsed(entry)?;
        let document = named(version);
        match (read.residual_for(&document), tree) {
            (None, _) => Ok(Prepared::Piece(bare_piece(&document))),
            (Some(residual), Tree::Whole(segment)) => read.piece(&document, residual, segment, 0).map(Prepared::Piece),
            (Some(_), Tree::Large(externals)) => Ok(Prepared::Large(document, externals)),
        }
    }
}

impl Session for FileSession<'_> {
    fn fetch(&mut self, request: &v1::FetchRequest) -> Result<Vec<u8>> {
        plain::bytes(&self.files.folder, request)
    }

    fn list(&mut self, scope: &v1::Scope) -> Result<Arc<v1::Listing>> {
        let listing = self.listing(&*self.find(scope)?)?;
        let Some(held) = &mut self.held else { return Ok(listing) };
        let first_seen = |v1::DocumentVersion { name, version, .. }: &v1::DocumentVersion| {
            let (seen, _) = held.get_mut().documents.entry(name.clone()).or_insert((version.clone(), None));
            source::document(name, seen.clone())
        };
        Ok(source::listing(listing.documents.iter().map(first_seen).collect()))
    }

    fn read(&mut self, read: &Read, reply: &mut dyn Reply) -> Result<()> {
        if read.scope.definition.is_some() {
            return Err(Error::new(code::CONTRACT, "only a database has virtual views"));
        }
        let found = self.find(&read.scope)?;
        let entries = if reply.only_explains() { &[] } else { &found.entries[..] };
        self.in_order(entries, |entry| Ok((entry, self.piece(read, entry)?)), &mut |(entry, piece)| match piece {
            Prepared::Piece(piece) => reply.piece(piece),
            Prepared::Large(large, externals) => {
                self.large(entry, &large.version, externals)?.read(read, &large, reply)
            }
        })
    }
}

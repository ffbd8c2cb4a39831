//! A folder of XML files as a source.

mod content;
mod dtd;
mod folder;
mod gzip;
mod large;
mod neighbours;
mod ordered;
mod plain;
mod survey;
mod watch;

use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_proto::{code, v1};
use xweir_query::{Error, Result};

use content::{Contents, Parsed, Tree};
use dtd::Externals;
use folder::{Entry, Folder, Found};
use large::Large;
use survey::Survey;

use crate::read::{Read, bare_piece};
use crate::source::{self, Reply, Session, Source, Stop};

/// How many documents are worked on ahead of the one being sent, for each thread.
const LOOKAHEAD: usize = 8;
/// How much a session holds of the documents that it has read, in case they change before their next use.
const HELD_BYTES: usize = 256 << 20;

pub struct Files {
    folder: Folder,
    contents: Contents,
    large: Large,
    workers: rayon::ThreadPool,
}

impl Files {
    pub fn new(root: PathBuf) -> Result<Files> {
        let workers = rayon::ThreadPoolBuilder::new().thread_name(|n| format!("reader-{n}")).build();
        let workers = workers.map_err(|error| Error::new(code::SOURCE, format!("cannot start threads: {error}")))?;
        let large = Large::from_environment()?;
        Ok(Files { folder: Folder::new(root), contents: Contents::new(large.sizes.file), large, workers })
    }
}

impl Source for Files {
    fn describe(&self, scope: &v1::Scope, detail: v1::Detail) -> Result<v1::SourceDescription> {
        let found = self.folder.find(scope)?;
        if let [only] = found.entries.as_slice()
            && content::is_sqlite(only)
        {
            return Err(Error::new(
                code::SOURCE,
                format!("{} is a SQLite database; write sqlite: before its path", only.name),
            ));
        }
        let info = |entry: &Entry| v1::DocumentInfo {
            name: entry.name.clone(),
            bytes: entry.stamp.size,
            ..Default::default()
        };
        let (mut documents, mut survey): (Vec<_>, _) = (found.entries.iter().map(info).collect(), Survey::default());
        if detail == v1::Detail::Paths {
            let (session, mut described) =
                (FileSession { files: self, stop: Stop::default(), held: None }, documents.iter_mut());
            let parse = |entry| Ok((entry, self.contents.parsed(entry)));
            session.in_order(&found.entries, parse, &mut |(entry, parsed): (_, Result<Parsed>)| {
                let outcome = parsed.and_then(|Parsed { version, tree }| {
                    match tree {
                        Tree::Whole(segment) => survey.add(&segment, 0),
                        Tree::Large(externals) => session.large(entry, &version, externals)?.survey(&mut survey)?,
                    }
                    Ok(())
                });
                if let (Err(error), Some(document)) = (outcome, described.next()) {
                    document.error = error.message().into();
                }
                Ok(())
            })?;
        }
        let (paths, has_more_paths) = survey.finish();
        Ok(v1::SourceDescription { kind: "files".into(), documents, paths, has_more_paths })
    }

    fn listing_at_hand(&self, scope: &v1::Scope) -> Option<Arc<v1::Listing>> {
        self.folder.unchanged(scope)?.listing.get().cloned()
    }

    fn session(&self, stop: Stop, hold_versions: bool) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(FileSession { files: self, stop, held: hold_versions.then(Mutex::default) }))
    }
}

struct FileSession<'a> {
    files: &'a Files,
    stop: Stop,
    held: Option<Mutex<Held>>,
}

/// The version of each document that the session has seen and, within a budget, its content.
#[derive(Default)]
struct Held {
    documents: HashMap<String, (bytes::Bytes, Option<Parsed>)>,
    bytes: usize,
    /// By the path of the scope.
    scopes: HashMap<(String, bool), Arc<Found>>,
}

enum Prepared {
    Piece(v1::Piece),
    /// It is read when its turn comes, by all workers.
    Large(v1::DocumentVersion, Externals),
}

impl FileSession<'_> {
    /// Runs `work` on the entries in parallel, and hands on the results in order.
    fn in_order<'e, T: Send>(
        &self,
        entries: &'e [Entry],
        work: impl Fn(&'e Entry) -> Result<T> + Sync,
        emit: &mut dyn FnMut(T) -> Result<()>,
    ) -> Result<()> {
        if let [only] = entries {
            return emit(work(only)?);
        }
        let window = LOOKAHEAD * self.files.workers.current_num_threads();
        self.in_parallel(entries.iter().map(|entry| (entry, 1)), window, work, emit)
    }

    fn find(&self, scope: &v1::Scope) -> Result<Arc<Found>> {
        let Some(held) = &self.held else { return self.files.folder.find(scope) };
        let key = (scope.path.clone(), scope.is_collection);
        let known = held.lock().scopes.get(&key).cloned();
        let found = known.map_or_else(|| self.files.folder.find(scope), Ok)?;
        Ok(held.lock().scopes.entry(key).or_insert(found).clone())
    }

    fn held_version(&self, name: &str) -> Option<bytes::Bytes> {
        Some(self.held.as_ref()?.lock().documents.get(name)?.0.clone())
    }

    /// The content of `entry`, at the version that the session saw first if it holds versions.
    fn parsed(&self, entry: &Entry) -> Result<Parsed> {
        let Some(held) = &self.held else { return self.files.contents.parsed(entry) };
        if let Some((_, Some(parsed))) = held.lock().documents.get(&entry.name) {
            return Ok(parsed.clone());
        }
        let earlier = self.held_version(&entry.name).and_then(|version| self.files.contents.remembered(entry, version));
        let (parsed, held) = (earlier.unwrap_or_else(|| self.files.contents.parsed(entry))?, &mut *held.lock());
        let (version, content) = held.documents.entry(entry.name.clone()).or_insert((parsed.version.clone(), None));
        if *version != parsed.version {
            return Err(content::changed(entry));
        }
        held.bytes += parsed.tree.memory();
        *content = (held.bytes <= HELD_BYTES).then(|| parsed.clone());
        Ok(parsed)
    }

    fn piece(&self, read: &Read, entry: &Entry) -> Result<Prepared> {
        let named = |version| v1::DocumentVersion { name: entry.name.clone(), version, ranges: Vec::new() };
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
        let found = self.find(scope)?;
        let listing = match found.listing.get() {
            Some(listing) => listing.clone(),
            None => {
                let mut documents = Vec::with_capacity(found.entries.len());
                let version = |entry: &Entry| {
                    Ok(v1::DocumentVersion {
                        name: entry.name.clone(),
                        version: self.files.contents.version(entry)?,
                        ranges: Vec::new(),
                    })
                };
                self.in_order(&found.entries, version, &mut |document| {
                    documents.push(document);
                    Ok(())
                })?;
                found.listing.get_or_init(|| source::listing(documents)).clone()
            }
        };
        let Some(held) = &mut self.held else { return Ok(listing) };
        let mut first_seen = |document: &v1::DocumentVersion| {
            let seen =
                held.get_mut().documents.entry(document.name.clone()).or_insert((document.version.clone(), None));
            v1::DocumentVersion { name: document.name.clone(), version: seen.0.clone(), ranges: Vec::new() }
        };
        Ok(source::listing(listing.documents.iter().map(&mut first_seen).collect()))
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

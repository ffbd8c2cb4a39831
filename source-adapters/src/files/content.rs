//! The versions of files, and a bounded cache of parsed ones.

use std::io::{self, BufReader, Read};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use quick_cache::sync::Cache;
use xweir_query::{Error, Result};
use xweir_xml::{Malformed, Origin, Segment, Strictness};
use xxhash_rust::xxh3::{Xxh3, xxh3_64, xxh3_128, xxh3_128_with_seed};

use super::cache::{Bounded, Weighed, bounded};
use super::dtd::{Externals, Stamps};
use super::entry::{DeclaredVersion, Entry, Stamp};
use super::errors::{malformed, unopened, unreadable};
use super::large::Sizes;
use super::packing;
use crate::source;

const PARSED_BYTES: u64 = 512 << 20;
/// About what a file takes in the cache: so many times its size, which covers the bytes of a large one, and this much more.
const PARSED_PER_BYTE: u64 = 2;
const PARSED_PER_FILE: u64 = 4 << 10;
const RECENT_BYTES: u64 = 64 << 20;
const REMEMBERED_VERSIONS: usize = 2_000_000;

#[derive(Clone)]
pub struct Parsed {
    pub version: Bytes,
    pub tree: Tree,
}

#[derive(Clone)]
pub enum Tree {
    Whole(Arc<Segment>),
    Large(LargeFile),
}

/// A file that is read in runs.
#[derive(Clone)]
pub struct LargeFile {
    /// Its unpacked bytes, unless they are too many to hold.
    pub bytes: Option<Bytes>,
    /// The files that it names.
    pub externals: Externals,
}

impl Tree {
    pub fn memory(&self) -> usize {
        match self {
            Tree::Whole(segment) => segment.memory(),
            Tree::Large(file) => file.bytes.as_ref().map_or(0, Bytes::len) + file.externals.memory(),
        }
    }
}

/// Whether a file that has to be parsed goes into the cache.
#[derive(Clone, Copy)]
pub enum Caching {
    Keep,
    Skip,
}

impl Caching {
    /// A fill that is too large for the cache would only push out what queries use, for files that a view then has.
    pub fn for_fill(file_sizes: impl Iterator<Item = u64>) -> Caching {
        if file_sizes.map(|size| size * PARSED_PER_BYTE + PARSED_PER_FILE).sum::<u64>() > PARSED_BYTES {
            Caching::Skip
        } else {
            Caching::Keep
        }
    }
}

/// A file's bytes unless they are too many to hold, and those of the files that it names.
pub type Content = (Option<Bytes>, Externals);

/// A version, and the stamps that it holds for: of the file and of those that it names.
#[derive(Clone)]
struct Settled {
    version: Bytes,
    stamp: Stamp,
    named: Stamps,
}

impl Weighed for Tree {
    fn weight(&self) -> u64 {
        self.memory() as u64 + 1024
    }
}

impl Weighed for Content {
    fn weight(&self) -> u64 {
        let (bytes, externals) = self;
        (bytes.as_ref().map_or(0, Bytes::len) + externals.memory()) as u64 + 128
    }
}

pub struct Contents {
    /// By name, for files whose stamp had settled when they were read.
    versions: Cache<String, Settled>,
    /// By version. The runs of a large file go by their ids, which are shorter.
    parsed: Bounded<Bytes, Tree>,
    /// By version, for files that had just changed when they were read, and so may soon change again.
    recent: Bounded<Bytes, Content>,
    /// By a hash of the name and the version: `None` for a file that is well-formed, and otherwise why it is not.
    verdicts: Cache<u128, Option<Error>>,
    sizes: Sizes,
}

fn verdict_key(entry: &Entry, version: &[u8]) -> u128 {
    xxh3_128_with_seed(version, xxh3_64(entry.name.as_bytes()))
}

impl Contents {
    pub fn new(sizes: Sizes) -> Contents {
        Contents {
            sizes,
            versions: Cache::new(REMEMBERED_VERSIONS),
            parsed: bounded(PARSED_BYTES),
            recent: bounded(RECENT_BYTES),
            verdicts: Cache::new(REMEMBERED_VERSIONS),
        }
    }

    fn known_version(&self, entry: &Entry) -> Option<Bytes> {
        let Settled { version, stamp, named } = self.versions.get(&entry.name)?;
        (stamp == entry.stamp && named.still_hold(entry)).then_some(version)
    }

    pub fn version(&self, entry: &Entry) -> Result<Bytes> {
        match entry.body.declared_version() {
            Some(DeclaredVersion { hash, stands_alone: true }) => Ok(source::version(hash)),
            _ => self.version_to_parse(entry).map(|(version, _)| version),
        }
    }

    /// The version, and the content if that had to be read for it.
    pub fn version_to_parse(&self, entry: &Entry) -> Result<(Bytes, Option<Content>)> {
        match self.known_version(entry) {
            Some(version) => Ok((version, None)),
            None => self.load(entry).map(|(version, content)| (version, Some(content))),
        }
    }

    fn load(&self, entry: &Entry) -> Result<(Bytes, Content)> {
        let now = SystemTime::now();
        let failed = |error| unopened(entry, &error);
        let (opened, size, stamp) = entry.open().map_err(failed)?;
        let mut file = opened.into_reader();
        let gather = |file: &mut dyn Read| Externals::gather(entry, packing::unpacked(file, size).map_err(failed)?.0);
        let declared = entry.body.declared_version().map(|declared| declared.hash);
        let ((externals, stamps), hash, bytes) = if size < self.sizes.held {
            let mut bytes = Vec::with_capacity(size as usize + 1);
            file.read_to_end(&mut bytes).map_err(failed)?;
            (gather(&mut &bytes[..])?, declared.unwrap_or_else(|| xxh3_128(&bytes)), Some(Bytes::from(bytes)))
        } else {
            let mut hasher = Xxh3::new();
            let mut file = BufReader::with_capacity(256 << 10, Hashed(file, &mut hasher));
            let named = gather(&mut file)?;
            if declared.is_none() {
                io::copy(&mut file, &mut io::sink()).map_err(failed)?;
            }
            drop(file);
            (named, declared.unwrap_or_else(|| hasher.digest128()), None)
        };
        // This is the version that the listing has promised.
        let is_as_declared = declared.is_some() && stamps.is_empty();
        let version = source::version(if is_as_declared { hash } else { externals.hash_with(hash) });
        let content = (bytes, externals);
        if stamp.had_settled_by(now) && stamps.had_settled_by(now) {
            self.versions.insert(entry.name.clone(), Settled { version: version.clone(), stamp, named: stamps });
        } else {
            self.recent.insert(version.clone(), content.clone());
        }
        Ok((version, content))
    }

    pub fn parsed(&self, entry: &Entry, caching: Caching) -> Result<Parsed> {
        let (version, content) = self.version_to_parse(entry)?;
        self.parsed_from(entry, &version, content, caching)
    }

    /// Goes on from [`Contents::version_to_parse`]. A file that has to be read after all may turn out newer.
    pub fn parsed_from(
        &self,
        entry: &Entry,
        version: &Bytes,
        content: Option<Content>,
        caching: Caching,
    ) -> Result<Parsed> {
        if content.is_none()
            && let Some(parsed) = self.remembered(entry, version.clone())
        {
            return parsed;
        }
        let (version, content) = content.map_or_else(|| self.load(entry), |content| Ok((version.clone(), content)))?;
        self.parse(entry, version, content, caching)
    }

    /// Whether the file is well-formed at this version, if that is known.
    pub fn verdict(&self, entry: &Entry, version: &[u8]) -> Option<Result<()>> {
        self.verdicts.get(&verdict_key(entry, version)).map(|fault| fault.map_or(Ok(()), Err))
    }

    /// Remembers the outcome of reading all of the file, unless that may be another next time, and gives it back.
    pub fn note_verdict(&self, entry: &Entry, version: &[u8], outcome: Result<()>) -> Result<()> {
        if outcome.as_ref().err().is_none_or(Error::is_bad_file) {
            self.verdicts.insert(verdict_key(entry, version), outcome.clone().err());
        }
        outcome
    }

    /// The file as it was at this version, if that is still in memory.
    pub fn remembered(&self, entry: &Entry, version: Bytes) -> Option<Result<Parsed>> {
        match self.parsed.get(&version) {
            Some(tree) => Some(Ok(Parsed { version, tree })),
            None => self.recent.get(&version).map(|content| self.parse(entry, version, content, Caching::Keep)),
        }
    }

    fn parse(&self, entry: &Entry, version: Bytes, (bytes, externals): Content, caching: Caching) -> Result<Parsed> {
        let make_tree = || {
            let plain = bytes.map_or(Ok(None), |bytes| packing::unpack_below(self.sizes.held, bytes));
            match plain.map_err(|error| unreadable(&entry.name, &error))? {
                Some(plain) if (plain.len() as u64) < self.sizes.file => {
                    parse(&plain, &externals).map(Arc::new).map(Tree::Whole).map_err(|cause| malformed(entry, &cause))
                }
                bytes => Ok(Tree::Large(LargeFile { bytes, externals })),
            }
        };
        let tree = match caching {
            Caching::Keep => self.parsed.get_or_insert_with(&version, make_tree),
            Caching::Skip => self.parsed.get(&version).map_or_else(make_tree, Ok),
        };
        if let Err(error) = &tree {
            self.note_verdict(entry, &version, Err(error.clone()))?;
        }
        Ok(Parsed { version, tree: tree? })
    }

    /// What was kept of the runs with this id, in whichever file and version.
    pub fn kept(&self, runs: u64) -> Option<Arc<Segment>> {
        if let Tree::Whole(segment) = self.parsed.get(&runs.to_le_bytes()[..])? { Some(segment) } else { None }
    }

    pub fn keep(&self, runs: u64, segment: Arc<Segment>) {
        self.parsed.insert(Bytes::copy_from_slice(&runs.to_le_bytes()), Tree::Whole(segment));
    }
}

/// Hashes the bytes of a file as they pass.
pub struct Hashed<'a, R>(pub R, pub &'a mut Xxh3);

impl<R: Read> Read for Hashed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.update(&buffer[..read]))
    }
}

pub fn parse(bytes: &[u8], externals: &Externals) -> Result<Segment, Malformed> {
    // The mediator names the document when it loads a fragment, so files with equal content can share a segment.
    xweir_xml::read_with(bytes, Origin::Document("".into()), Strictness::Lenient, &mut |reference| {
        externals.get(reference)
    })
}

//! The versions of files, and a bounded cache of parsed ones.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use xweir_query::Result;
use xweir_xml::{Malformed, Origin, Segment};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::dtd::{Externals, Stamps};
use super::entry::{Entry, Stamp};
use super::errors::{malformed, unopened, unreadable};
use super::gzip;
use super::large::Sizes;
use crate::source;

const PARSED_BYTES: u64 = 512 << 20;
/// About what a file takes in the cache: so many times its size, which covers the bytes of a large one, and this much more.
const PARSED_PER_BYTE: u64 = 2;
const PARSED_PER_FILE: u64 = 4 << 10;
const RECENT_BYTES: u64 = 64 << 20;
const REMEMBERED_VERSIONS: usize = 2_000_000;
/// A second write within one tick of a file system's clock may leave the stamp as it was. Two seconds cover FAT's.
const SETTLING_SECONDS: i64 = 3;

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
type Content = (Option<Bytes>, Externals);

/// A version, and what `stat` must still say of the file and of those that it names.
#[derive(Clone)]
struct Settled {
    version: Bytes,
    stamp: Stamp,
    named: Stamps,
}

#[derive(Clone)]
struct ByMemory;

impl Weighter<Bytes, Tree> for ByMemory {
    fn weight(&self, _: &Bytes, tree: &Tree) -> u64 {
        tree.memory() as u64 + 1024
    }
}

impl Weighter<Bytes, Content> for ByMemory {
    fn weight(&self, _: &Bytes, (bytes, externals): &Content) -> u64 {
        (bytes.as_ref().map_or(0, Bytes::len) + externals.memory()) as u64 + 128
    }
}

pub struct Contents {
    /// By name, for files whose stamp had settled when they were read.
    versions: Cache<String, Settled>,
    /// By version. The runs of a large file go by their ids, which are shorter.
    parsed: Cache<Bytes, Tree, ByMemory>,
    /// By version, for files that had just changed when they were read, and so may soon change again.
    recent: Cache<Bytes, Content, ByMemory>,
    sizes: Sizes,
}

/// One shard, since a shard takes no entry above its share of the budget.
fn bounded<T: Clone>(bytes: u64) -> Cache<Bytes, T, ByMemory>
where
    ByMemory: Weighter<Bytes, T>,
{
    let options = OptionsBuilder::new().shards(1).estimated_items_capacity(10_000).weight_capacity(bytes).build();
    Cache::with_options(
        options.expect("both capacities are set"),
        ByMemory,
        DefaultHashBuilder::default(),
        DefaultLifecycle::default(),
    )
}

impl Contents {
    pub fn new(sizes: Sizes) -> Contents {
        Contents {
            sizes,
            versions: Cache::new(REMEMBERED_VERSIONS),
            parsed: bounded(PARSED_BYTES),
            recent: bounded(RECENT_BYTES),
        }
    }

    fn known_version(&self, entry: &Entry) -> Option<Bytes> {
        let Settled { version, stamp, named } = self.versions.get(&entry.name)?;
        (stamp == entry.stamp && named.still_hold(entry)).then_some(version)
    }

    pub fn version(&self, entry: &Entry) -> Result<Bytes> {
        self.known_version(entry).map_or_else(|| Ok(self.load(entry)?.0), Ok)
    }

    fn load(&self, entry: &Entry) -> Result<(Bytes, Content)> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64);
        let failed = |error| unopened(entry, &error);
        let (mut file, mut bytes, mut hasher) = (File::open(&entry.path).map_err(failed)?, Vec::new(), Xxh3::new());
        let stamp = Stamp::of(&file.metadata().map_err(failed)?);
        let gather =
            |file: &mut dyn Read| Externals::gather(entry, gzip::unpacked(file, stamp.size).map_err(failed)?.0);
        let ((externals, stamps), hash, bytes) = if stamp.size < self.sizes.held {
            file.read_to_end(&mut bytes).map_err(failed)?;
            (gather(&mut &bytes[..])?, xxh3_128(&bytes), Some(Bytes::from(bytes)))
        } else {
            let mut file = BufReader::with_capacity(256 << 10, Hashed(file, &mut hasher));
            let named = gather(&mut file)?;
            io::copy(&mut file, &mut io::sink()).map_err(failed)?;
            (named, hasher.digest128(), None)
        };
        let (version, content) = (source::version(externals.hash_with(hash)), (bytes, externals));
        if stamp.changed.0.max(stamps.last_change()) + SETTLING_SECONDS <= now {
            self.versions.insert(entry.name.clone(), Settled { version: version.clone(), stamp, named: stamps });
        } else {
            self.recent.insert(version.clone(), content.clone());
        }
        Ok((version, content))
    }

    pub fn parsed(&self, entry: &Entry, caching: Caching) -> Result<Parsed> {
        if let Some(parsed) = self.known_version(entry).and_then(|version| self.remembered(entry, version)) {
            return parsed;
        }
        let (version, content) = self.load(entry)?;
        self.parse(entry, version, content, caching)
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
            let plain = bytes.map_or(Ok(None), |bytes| gzip::unpack_below(self.sizes.held, bytes));
            match plain.map_err(|error| unreadable(&entry.name, &error))? {
                Some(plain) if (plain.len() as u64) < self.sizes.file => {
                    parse(&plain, &externals).map(Arc::new).map(Tree::Whole).map_err(|cause| malformed(entry, &cause))
                }
                bytes => Ok(Tree::Large(LargeFile { bytes, externals })),
            }
        };
        let tree = match caching {
            Caching::Keep => self.parsed.get_or_insert_with(&version, make_tree)?,
            Caching::Skip => self.parsed.get(&version).map_or_else(make_tree, Ok)?,
        };
        Ok(Parsed { version, tree })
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
pub struct Hashed<'a>(pub File, pub &'a mut Xxh3);

impl Read for Hashed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.update(&buffer[..read]))
    }
}

pub fn is_sqlite(entry: &Entry) -> bool {
    let mut header = [0; 16];
    File::open(&entry.path).and_then(|mut file| file.read_exact(&mut header)).is_ok() && header == *b"SQLite format 3\0"
}

pub fn parse(bytes: &[u8], externals: &Externals) -> Result<Segment, Malformed> {
    // The mediator names the document when it loads a fragment, so files with equal content can share a segment.
    xweir_xml::read_with(bytes, Origin::Document("".into()), &mut |reference| externals.get(reference))
}

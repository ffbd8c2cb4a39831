//! The versions of files, and a bounded cache of parsed ones.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use xweir_proto::code;
use xweir_query::{Error, Result};
use xweir_xml::{Origin, Segment};

use super::dtd::{Externals, Stamps};
use super::folder::{Entry, Stamp, unreadable};
use crate::source;

const PARSED_BYTES: u64 = 512 << 20;
const RECENT_BYTES: u64 = 64 << 20;
const REMEMBERED_VERSIONS: usize = 2_000_000;
/// A second write within one tick of a file system's clock may leave the stamp as it was. Two seconds cover FAT's.
const SETTLING_SECONDS: i64 = 3;
/// A gzip file may grow this many times over, or to the floor if that is more.
const MAX_GZIP_RATIO: u64 = 200;
const GZIP_FLOOR: u64 = 64 << 20;

#[derive(Clone)]
pub struct Parsed {
    pub version: Bytes,
    pub segment: Arc<Segment>,
}

/// A file's bytes, and those of the files that it names.
type Content = (Bytes, Externals);

#[derive(Clone)]
struct ByMemory;

impl Weighter<Bytes, Arc<Segment>> for ByMemory {
    fn weight(&self, _: &Bytes, segment: &Arc<Segment>) -> u64 {
        segment.memory() as u64 + 1024
    }
}

impl Weighter<Bytes, Content> for ByMemory {
    fn weight(&self, _: &Bytes, (bytes, externals): &Content) -> u64 {
        (bytes.len() + externals.memory()) as u64 + 128
    }
}

pub struct Contents {
    /// By name, for files whose stamp had settled when they were read.
    versions: Cache<String, (Stamp, Bytes, Stamps)>,
    /// By version.
    parsed: Cache<Bytes, Arc<Segment>, ByMemory>,
    /// By version, for files that had just changed when they were read, and so may soon change again.
    recent: Cache<Bytes, Content, ByMemory>,
}

impl Default for Contents {
    fn default() -> Contents {
        Contents {
            versions: Cache::new(REMEMBERED_VERSIONS),
            parsed: bounded(PARSED_BYTES),
            recent: bounded(RECENT_BYTES),
        }
    }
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
    fn known_version(&self, entry: &Entry) -> Option<Bytes> {
        self.versions
            .get(&entry.name)
            .filter(|known| known.0 == entry.stamp && known.2.still_hold(entry))
            .map(|known| known.1)
    }

    pub fn version(&self, entry: &Entry) -> Result<Bytes> {
        self.known_version(entry).map_or_else(|| Ok(self.load(entry)?.0), Ok)
    }

    fn load(&self, entry: &Entry) -> Result<(Bytes, Content)> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64);
        let mut bytes = Vec::new();
        let read = File::open(&entry.path).and_then(|mut file| {
            let stamp = Stamp::of(&file.metadata()?);
            file.read_to_end(&mut bytes).map(|_| stamp)
        });
        let stamp = read.map_err(|error| {
            if error.kind() == ErrorKind::NotFound { changed(entry) } else { unreadable(&entry.name, &error) }
        })?;
        let (externals, stamps) = Externals::gather(entry, unpacked(&bytes))?;
        let version = source::version(externals.hash_with(xxhash_rust::xxh3::xxh3_128(&bytes)));
        let content = (Bytes::from(bytes), externals);
        if stamp.changed.0.max(stamps.last_change()) + SETTLING_SECONDS <= now {
            self.versions.insert(entry.name.clone(), (stamp, version.clone(), stamps));
        } else {
            self.recent.insert(version.clone(), content.clone());
        }
        Ok((version, content))
    }

    pub fn parsed(&self, entry: &Entry) -> Result<Parsed> {
        if let Some(parsed) = self.known_version(entry).and_then(|version| self.remembered(entry, version)) {
            return parsed;
        }
        let (version, bytes) = self.load(entry)?;
        self.parse(entry, version, bytes)
    }

    /// The file as it was at this version, if that is still in memory.
    pub fn remembered(&self, entry: &Entry, version: Bytes) -> Option<Result<Parsed>> {
        match self.parsed.get(&version) {
            Some(segment) => Some(Ok(Parsed { version, segment })),
            None => self.recent.get(&version).map(|bytes| self.parse(entry, version, bytes)),
        }
    }

    fn parse(&self, entry: &Entry, version: Bytes, content: Content) -> Result<Parsed> {
        let segment = self.parsed.get_or_insert_with(&version, || parse(&entry.name, content).map(Arc::new))?;
        Ok(Parsed { version, segment })
    }
}

pub fn is_sqlite(entry: &Entry) -> bool {
    let mut header = [0; 16];
    File::open(&entry.path).and_then(|mut file| file.read_exact(&mut header)).is_ok() && header == *b"SQLite format 3\0"
}

pub fn changed(entry: &Entry) -> Error {
    Error::new(code::CHANGED, format!("{} changed while the query read it; ask again", entry.name))
}

fn gzip_limit(packed: &[u8]) -> u64 {
    GZIP_FLOOR.max(packed.len() as u64 * MAX_GZIP_RATIO)
}

/// A file's XML, up to one byte past the limit for a gzip file.
fn unpacked(bytes: &[u8]) -> Box<dyn Read + '_> {
    match bytes {
        [0x1F, 0x8B, ..] => Box::new(flate2::read::MultiGzDecoder::new(bytes).take(gzip_limit(bytes) + 1)),
        _ => Box::new(bytes),
    }
}

fn parse(name: &str, (mut bytes, externals): Content) -> Result<Segment> {
    if bytes.starts_with(&[0x1F, 0x8B]) {
        let (limit, mut plain) = (gzip_limit(&bytes), Vec::new());
        unpacked(&bytes).read_to_end(&mut plain).map_err(|error| unreadable(name, &error))?;
        if plain.len() as u64 > limit {
            return Err(Error::new(
                "FODC0002",
                format!("{name} unpacks to over {MAX_GZIP_RATIO} times its size, which is the limit"),
            ));
        }
        bytes = plain.into();
    }
    // The mediator names the document when it loads a fragment, so files with equal content can share a segment.
    xweir_xml::read_with(&bytes, Origin::Document("".into()), &mut |reference| externals.get(reference))
        .map_err(|malformed| Error::new("FODC0002", format!("{name} is not well-formed XML: {malformed}")))
}

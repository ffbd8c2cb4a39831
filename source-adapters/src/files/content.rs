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

use super::folder::{Entry, Stamp, unreadable};
use crate::source;

const PARSED_BYTES: u64 = 512 << 20;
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

#[derive(Clone)]
struct ByMemory;

impl Weighter<Bytes, Arc<Segment>> for ByMemory {
    fn weight(&self, _: &Bytes, segment: &Arc<Segment>) -> u64 {
        segment.memory() as u64 + 1024
    }
}

pub struct Contents {
    /// By name, for files whose stamp had settled when they were read.
    versions: Cache<String, (Stamp, Bytes)>,
    /// By version.
    parsed: Cache<Bytes, Arc<Segment>, ByMemory>,
}

impl Default for Contents {
    fn default() -> Contents {
        // One shard, since a shard takes no entry above its share of the budget.
        let options =
            OptionsBuilder::new().shards(1).estimated_items_capacity(10_000).weight_capacity(PARSED_BYTES).build();
        let options = options.expect("both capacities are set");
        let parsed = Cache::with_options(options, ByMemory, DefaultHashBuilder::default(), DefaultLifecycle::default());
        Contents { versions: Cache::new(REMEMBERED_VERSIONS), parsed }
    }
}

impl Contents {
    fn known_version(&self, entry: &Entry) -> Option<Bytes> {
        self.versions.get(&entry.name).filter(|known| known.0 == entry.stamp).map(|known| known.1)
    }

    pub fn version(&self, entry: &Entry) -> Result<Bytes> {
        self.known_version(entry).map_or_else(|| Ok(self.load(entry)?.0), Ok)
    }

    fn load(&self, entry: &Entry) -> Result<(Bytes, Vec<u8>)> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64);
        let mut bytes = Vec::new();
        let read = File::open(&entry.path).and_then(|mut file| {
            let stamp = Stamp::of(&file.metadata()?);
            file.read_to_end(&mut bytes).map(|_| stamp)
        });
        let stamp = read.map_err(|error| {
            if error.kind() == ErrorKind::NotFound { changed(entry) } else { unreadable(&entry.name, &error) }
        })?;
        let version = source::version(xxhash_rust::xxh3::xxh3_128(&bytes));
        if stamp.changed.0 + SETTLING_SECONDS <= now {
            self.versions.insert(entry.name.clone(), (stamp, version.clone()));
        }
        Ok((version, bytes))
    }

    pub fn parsed(&self, entry: &Entry) -> Result<Parsed> {
        let cached = |version: Bytes| Some(Parsed { segment: self.parsed.get(&version)?, version });
        if let Some(parsed) = self.known_version(entry).and_then(cached) {
            return Ok(parsed);
        }
        let (version, bytes) = self.load(entry)?;
        let segment = self.parsed.get_or_insert_with(&version, || parse(&entry.name, bytes).map(Arc::new))?;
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

fn parse(name: &str, mut bytes: Vec<u8>) -> Result<Segment> {
    if bytes.starts_with(&[0x1F, 0x8B]) {
        let (limit, mut plain) = (GZIP_FLOOR.max(bytes.len() as u64 * MAX_GZIP_RATIO), Vec::new());
        flate2::read::MultiGzDecoder::new(&bytes[..])
            .take(limit + 1)
            .read_to_end(&mut plain)
            .map_err(|error| unreadable(name, &error))?;
        if plain.len() as u64 > limit {
            return Err(Error::new(
                "FODC0002",
                format!("{name} unpacks to over {MAX_GZIP_RATIO} times its size, which is the limit"),
            ));
        }
        bytes = plain;
    }
    // The mediator names the document when it loads a fragment, so files with equal content can share a segment.
    xweir_xml::read(&bytes, Origin::Document("".into()))
        .map_err(|malformed| Error::new("FODC0002", format!("{name} is not well-formed XML: {malformed}")))
}

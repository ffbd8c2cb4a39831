//! The DTDs and entities that a document takes from other files.
//!
//! They are read when the document's version is worked out, and count towards it, also those that were not found. The
//! parser then gets those very bytes, so a version always stands for one tree.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use xweir_query::{Error, Result};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::entry::{Entry, Stamp};
use super::errors::{changed, unreadable};
use super::neighbours::Refusal;

/// How much the other files of one document may hold together.
const MAX_BYTES: u64 = 1 << 30;
/// How much of a document is searched for its XML declaration.
const START_BYTES: u64 = 4096;

#[derive(Clone)]
struct External {
    bytes: Bytes,
    hash: u128,
    stamp: Stamp,
}

#[derive(Clone, Default)]
pub struct Externals {
    /// By the reference that the reader asks for.
    files: BTreeMap<String, Result<External, Refusal>>,
    /// Whether the document or one of the files declares US-ASCII.
    has_ascii: bool,
}

/// What `stat` said of each file that a document named, by its path inside the source.
#[derive(Clone)]
pub struct Stamps(Arc<[(PathBuf, Result<Stamp, Refusal>)]>);

impl Externals {
    /// Reads the files that `entry` names. Of its XML, `document`, only the start is read.
    pub fn gather(entry: &Entry, mut document: impl Read) -> Result<(Externals, Stamps)> {
        let mut gathering =
            Gathering { entry, found: Externals::default(), stamps: Vec::new(), by_path: HashMap::default(), bytes: 0 };
        let mut failure = None;
        let mut start = Vec::new();
        // A damaged gzip file is reported when it is parsed.
        let _ = document.by_ref().take(START_BYTES).read_to_end(&mut start);
        gathering.found.has_ascii = xweir_xml::declares_ascii(&start);
        let _ = xweir_xml::resolve_all(start.as_slice().chain(document), &mut |reference| {
            if failure.is_none() && !gathering.found.files.contains_key(reference) {
                failure = gathering.add(reference).err();
            }
            gathering.found.get(reference)
        });
        failure.map_or_else(|| Ok((gathering.found, Stamps(gathering.stamps.into()))), Err)
    }

    /// Serves as the reader's resolver.
    pub fn get(&self, reference: &str) -> Result<Vec<u8>, String> {
        match self.files.get(reference) {
            Some(Ok(file)) => Ok(file.bytes.to_vec()),
            Some(Err(refusal)) => Err(refusal.to_string()),
            None => Err("was not read".into()),
        }
    }

    /// The hash of a document together with these files.
    pub fn hash_with(&self, document: u128) -> u128 {
        // Earlier releases read US-ASCII as windows-1252. What their views hold must not pass for this version.
        let document = if self.has_ascii { !document } else { document };
        if self.files.is_empty() {
            return document;
        }
        let mut hasher = Xxh3::new();
        hasher.update(&document.to_le_bytes());
        for (reference, file) in &self.files {
            let content = file.as_ref().map_or_else(|refusal| xxh3_128(refusal.as_bytes()), |file| !file.hash);
            [xxh3_128(reference.as_bytes()), content].iter().for_each(|hash| hasher.update(&hash.to_le_bytes()));
        }
        hasher.digest128()
    }

    pub fn memory(&self) -> usize {
        self.files
            .iter()
            .map(|(reference, file)| reference.len() + file.as_ref().map_or(0, |file| file.bytes.len()))
            .sum()
    }
}

impl Stamps {
    pub fn still_hold(&self, entry: &Entry) -> bool {
        self.0.iter().all(|(inside, stamp)| entry.neighbours.find(inside).map(|(_, now)| now) == *stamp)
    }

    /// The second in which the last of the files changed.
    pub fn last_change(&self) -> i64 {
        self.0.iter().filter_map(|(_, stamp)| Some(stamp.ok()?.changed.0)).max().unwrap_or(0)
    }
}

struct Gathering<'a> {
    entry: &'a Entry,
    found: Externals,
    stamps: Vec<(PathBuf, Result<Stamp, Refusal>)>,
    /// Many references can spell one path.
    by_path: HashMap<PathBuf, External>,
    bytes: u64,
}

impl Gathering<'_> {
    fn add(&mut self, reference: &str) -> Result<()> {
        let file = match self.entry.neighbours.path(&self.entry.name, reference) {
            Err(refusal) => Err(refusal),
            Ok(inside) => {
                let file = match self.entry.neighbours.find(&inside) {
                    Ok((path, stamp)) => Ok(self.read(&inside, path, stamp.size)?),
                    Err(refusal) => Err(refusal),
                };
                self.stamps.push((inside, file.as_ref().map(|file| file.stamp).map_err(|refusal| *refusal)));
                file
            }
        };
        self.found.has_ascii |= file.as_ref().is_ok_and(|file| xweir_xml::declares_ascii(&file.bytes));
        self.found.files.insert(reference.into(), file);
        Ok(())
    }

    /// A file that is there and cannot be read is an error. Going on without it would change answers unseen.
    fn read(&mut self, inside: &Path, path: PathBuf, size: u64) -> Result<External> {
        if let Some(known) = self.by_path.get(&path) {
            return Ok(known.clone());
        }
        self.bytes += size;
        if self.bytes > MAX_BYTES {
            let (name, limit) = (&self.entry.name, MAX_BYTES >> 30);
            let message = format!("the DTDs and entities of {name} hold over {limit} GiB, which is the limit");
            return Err(Error::new("FODC0002", message));
        }
        let file = load(&path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => changed(&self.entry.name),
            _ => unreadable(&self.entry.neighbours.name(inside), &error),
        })?;
        Ok(self.by_path.entry(path).or_insert(file).clone())
    }
}

fn load(path: &Path) -> io::Result<External> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    let stamp = Stamp::of(&file.metadata()?);
    file.read_to_end(&mut bytes)?;
    Ok(External { hash: xxh3_128(&bytes), bytes: bytes.into(), stamp })
}

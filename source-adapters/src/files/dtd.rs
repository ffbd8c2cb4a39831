//! The DTDs and entities that a document takes from other files.
//!
//! They are read when the document's version is worked out, and count towards it, also those that were not found. The
//! parser then gets those very bytes, so a version always stands for one tree.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use xweir_query::{Error, Result};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::errors::{changed, unreadable};
use super::folder::{Entry, Stamp};
use super::neighbours::Refusal;

/// How much the other files of one document may hold together.
const MAX_BYTES: u64 = 1 << 30;

#[derive(Clone)]
struct External {
    bytes: Bytes,
    hash: u128,
    stamp: Stamp,
}

/// By the reference that the reader asks for.
#[derive(Clone, Default)]
pub struct Externals(BTreeMap<String, Result<External, Refusal>>);

/// What `stat` said of each file that a document named, by its path inside the source.
#[derive(Clone)]
pub struct Stamps(Arc<[(String, Result<Stamp, Refusal>)]>);

impl Externals {
    /// Reads the files that `entry` names. Of its XML, `document`, only the start is read.
    pub fn gather(entry: &Entry, document: impl Read) -> Result<(Externals, Stamps)> {
        let mut gathering =
            Gathering { entry, found: Externals::default(), stamps: Vec::new(), by_path: HashMap::default(), bytes: 0 };
        let mut failure = None;
        // A damaged gzip file is reported when it is parsed.
        let _ = xweir_xml::resolve_all(document, &mut |reference| {
            if failure.is_none() && !gathering.found.0.contains_key(reference) {
                failure = gathering.add(reference).err();
            }
            gathering.found.get(reference)
        });
        failure.map_or_else(|| Ok((gathering.found, Stamps(gathering.stamps.into()))), Err)
    }

    /// Serves as the reader's resolver.
    pub fn get(&self, reference: &str) -> Result<Vec<u8>, String> {
        match self.0.get(reference) {
            Some(Ok(file)) => Ok(file.bytes.to_vec()),
            Some(Err(refusal)) => Err(refusal.to_string()),
            None => Err("was not read".into()),
        }
    }

    /// The hash of a document together with these files.
    pub fn hash_with(&self, document: u128) -> u128 {
        if self.0.is_empty() {
            return document;
        }
        let mut hasher = Xxh3::new();
        hasher.update(&document.to_le_bytes());
        for (reference, file) in &self.0 {
            let content = file.as_ref().map_or_else(|refusal| xxh3_128(refusal.as_bytes()), |file| !file.hash);
            [xxh3_128(reference.as_bytes()), content].iter().for_each(|hash| hasher.update(&hash.to_le_bytes()));
        }
        hasher.digest128()
    }

    pub fn memory(&self) -> usize {
        self.0.iter().map(|(reference, file)| reference.len() + file.as_ref().map_or(0, |file| file.bytes.len())).sum()
    }
}

impl Stamps {
    pub fn still_hold(&self, entry: &Entry) -> bool {
        self.0.iter().all(|(name, stamp)| entry.neighbours.find(name).map(|(_, now)| now) == *stamp)
    }

    /// The second in which the last of the files changed.
    pub fn last_change(&self) -> i64 {
        self.0.iter().filter_map(|(_, stamp)| Some(stamp.ok()?.changed.0)).max().unwrap_or(0)
    }
}

struct Gathering<'a> {
    entry: &'a Entry,
    found: Externals,
    stamps: Vec<(String, Result<Stamp, Refusal>)>,
    /// Many references can spell one path.
    by_path: HashMap<PathBuf, External>,
    bytes: u64,
}

impl Gathering<'_> {
    fn add(&mut self, reference: &str) -> Result<()> {
        let file = match self.entry.neighbours.name(&self.entry.name, reference) {
            Err(refusal) => Err(refusal),
            Ok(name) => {
                let file = match self.entry.neighbours.find(&name) {
                    Ok((path, stamp)) => Ok(self.read(&name, path, stamp.size)?),
                    Err(refusal) => Err(refusal),
                };
                self.stamps.push((name, file.as_ref().map(|file| file.stamp).map_err(|refusal| *refusal)));
                file
            }
        };
        self.found.0.insert(reference.into(), file);
        Ok(())
    }

    /// A file that is there and cannot be read is an error. Going on without it would change answers unseen.
    fn read(&mut self, name: &str, path: PathBuf, size: u64) -> Result<External> {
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
            ErrorKind::NotFound => changed(self.entry),
            _ => unreadable(name, &error),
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

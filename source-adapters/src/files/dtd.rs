//! The DTDs and entities that a document takes from other files.
//!
//! They are read when the document's version is worked out, and count towards it, also those that were not found. The
//! parser then gets those very bytes, so a version always stands for one tree.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use foldhash::HashMap;
use xweir_query::Result;
use xweir_xml::Strictness;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::entry::{Entry, Stamp};
use super::errors::{bad_file, changed, unreadable};
use super::foreign;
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
    /// Whether an earlier release made another tree of the document or of one of the files.
    was_read_otherwise: bool,
}

/// The stamp of each file that a document named, by its path inside the source.
#[derive(Clone)]
pub struct Stamps(Arc<[(PathBuf, Result<Stamp, Refusal>)]>);

impl Externals {
    /// Reads the files that `entry` names. Of its XML, `document`, only the start is read.
    pub fn gather(entry: &Entry, mut document: impl Read) -> Result<(Externals, Stamps)> {
        let mut gathering = Gathering {
            entry,
            found: Externals::default(),
            stamps: Vec::new(),
            by_stamp: HashMap::default(),
            bytes: 0,
        };
        let mut failure = None;
        let mut start = Vec::new();
        // A packed file that is damaged is reported when it is parsed.
        let _ = document.by_ref().take(START_BYTES).read_to_end(&mut start);
        foreign::refuse(&entry.name, &start)?;
        gathering.found.was_read_otherwise = xweir_xml::was_read_otherwise(&start);
        let _ = xweir_xml::resolve_all(start.as_slice().chain(document), Strictness::Lenient, &mut |reference| {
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
        // What the views of those releases hold must not pass for this version.
        let document = if self.was_read_otherwise { !document } else { document };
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
        let stamp_now = |inside| entry.neighbours.find(inside).map(|found| found.map(|file| file.stamp));
        self.0.iter().all(|(inside, stamp)| stamp_now(inside).is_ok_and(|now| now == *stamp))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn had_settled_by(&self, time: SystemTime) -> bool {
        self.0.iter().filter_map(|(_, stamp)| stamp.ok()).all(|stamp| stamp.had_settled_by(time))
    }
}

struct Gathering<'a> {
    entry: &'a Entry,
    found: Externals,
    stamps: Vec<(PathBuf, Result<Stamp, Refusal>)>,
    /// Many references and links can lead to one file.
    by_stamp: HashMap<Stamp, External>,
    bytes: u64,
}

impl Gathering<'_> {
    fn add(&mut self, reference: &str) -> Result<()> {
        let file = match self.entry.neighbours.path(&self.entry.name, reference) {
            Err(refusal) => Err(refusal),
            Ok(inside) => {
                let file = match self.entry.neighbours.find(&inside)? {
                    Ok(named) => Ok(self.read(&named)?),
                    Err(refusal) => Err(refusal),
                };
                self.stamps.push((inside, file.as_ref().map(|file| file.stamp).map_err(|refusal| *refusal)));
                file
            }
        };
        let start = |file: &External| file.bytes.slice(..file.bytes.len().min(START_BYTES as usize));
        self.found.was_read_otherwise |= file.as_ref().is_ok_and(|file| xweir_xml::was_read_otherwise(&start(file)));
        self.found.files.insert(reference.into(), file);
        Ok(())
    }

    /// A file that is there and cannot be read is an error. Going on without it would change answers unseen.
    fn read(&mut self, named: &Entry) -> Result<External> {
        if let Some(known) = self.by_stamp.get(&named.stamp) {
            return Ok(known.clone());
        }
        self.bytes += named.size;
        if self.bytes > MAX_BYTES {
            let (name, limit) = (&self.entry.name, MAX_BYTES >> 30);
            return Err(bad_file(format!("the DTDs and entities of {name} hold over {limit} GiB, which is the limit")));
        }
        let file = load(named).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => changed(&self.entry.name),
            _ => unreadable(&format!("{}, which {} names", named.name, self.entry.name), &error),
        })?;
        Ok(self.by_stamp.entry(named.stamp).or_insert(file).clone())
    }
}

fn load(named: &Entry) -> io::Result<External> {
    let (opened, _, stamp) = named.open()?;
    let mut bytes = Vec::new();
    opened.into_reader().read_to_end(&mut bytes)?;
    Ok(External { hash: xxh3_128(&bytes), bytes: bytes.into(), stamp })
}

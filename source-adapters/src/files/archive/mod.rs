//! Archives as folders, in whichever container they lie. Nothing is unpacked to disk.
//!
//! Opening an archive makes its [`index`], which has a hash of each member's stored bytes. That is the member's stamp, so
//! the members that a new version of the archive has in common with the last are neither parsed nor sent again.

mod checked;
mod index;
mod tar;
mod zip;

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use rawzip::RangeReader;
use xweir_query::Result;

use checked::Unchanged;
pub use index::Totals;
use index::{Index, Storage};

use super::blob::{self, Blob, IN_MEMORY_BYTES};
use super::cache::{Bounded, bounded};
use super::entry::{Body, Entry, Opened, Stamp};
use super::errors;
use super::neighbours::{MISSING, Neighbour, Neighbours, Refusal};
use super::selection::has_ending;

const INDEX_BYTES: u64 = 128 << 20;
/// An archive inside another has to be in memory.
const MOST_INNER_BYTES: u64 = 128 << 20;
const MOST_DEPTH: usize = 3;
const TAR_ENDINGS: [&str; 8] = [".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".tar.zst"];
const TAR_MAGIC_OFFSET: usize = 257;

#[derive(Clone, Copy)]
pub enum Format {
    Zip,
    Tar,
}

impl Format {
    pub fn of_name(name: &str) -> Option<Format> {
        if has_ending(name, ".zip") {
            return Some(Format::Zip);
        }
        TAR_ENDINGS.iter().any(|ending| has_ending(name, ending)).then_some(Format::Tar)
    }

    /// By the first bytes, once those are unpacked. No XML has the zero bytes that come before tar's mark.
    pub fn of_start(start: &[u8]) -> Option<Format> {
        if start.starts_with(zip::MEMBER_MAGIC) || start.starts_with(zip::EMPTY_MAGIC) {
            return Some(Format::Zip);
        }
        let (name_and_sizes, rest) = start.split_at_checked(TAR_MAGIC_OFFSET)?;
        (rest.starts_with(b"ustar") && name_and_sizes.contains(&0)).then_some(Format::Tar)
    }

    pub fn ending(self) -> &'static str {
        match self {
            Format::Zip => "zip",
            Format::Tar => "tar",
        }
    }
}

/// One version of an archive's file.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    name: String,
    stamp: Stamp,
    /// The entry's, while a write could still leave the stamp as it is.
    serial: Option<u64>,
}

/// What is kept of the archives of one source.
pub struct Archives {
    indexes: Bounded<Key, Arc<Index>>,
    blobs: Bounded<Key, Blob>,
    /// With the number of the batch.
    batches: Bounded<(Key, usize), Arc<tar::Batch>>,
}

impl Default for Archives {
    fn default() -> Archives {
        Archives { indexes: bounded(INDEX_BYTES), blobs: blob::cache(), batches: bounded(tar::BATCH_BYTES * 5 / 4) }
    }
}

pub struct Archive {
    /// What queries call it as a folder. It is empty if the archive is the source.
    pub folder: String,
    pub file: Arc<Entry>,
    /// 1 unless it lies in another.
    depth: usize,
    key: Key,
    index: Arc<Index>,
    kept: Arc<Archives>,
}

impl Archives {
    pub fn open(self: &Arc<Archives>, file: &Arc<Entry>, folder: &str) -> Result<Arc<Archive>> {
        self.open_at_depth(file, folder, 1)
    }

    fn open_at_depth(self: &Arc<Archives>, file: &Arc<Entry>, folder: &str, depth: usize) -> Result<Arc<Archive>> {
        let has_settled = file.stamp.had_settled_by(SystemTime::now());
        let key = Key { name: file.name.clone(), stamp: file.stamp, serial: (!has_settled).then(|| file.serial()) };
        let make_index = || {
            let blob = self.blob(file, &key)?;
            let mut start = Vec::new();
            blob.reader().take(512).read_to_end(&mut start)?;
            match Format::of_start(&start).or(Format::of_name(&file.name)) {
                Some(Format::Zip) => zip::index(&blob).map(Arc::new),
                Some(Format::Tar) | None => tar::index(&blob).map(Arc::new),
            }
        };
        let index =
            self.indexes.get_or_insert_with(&key, make_index).map_err(|error| errors::unopened(file, &error))?;
        Ok(Arc::new(Archive { folder: folder.into(), file: file.clone(), depth, key, index, kept: self.clone() }))
    }

    /// A small archive is held in memory, and a large one open, so that a query keeps it while it is replaced.
    fn blob(&self, file: &Entry, key: &Key) -> io::Result<Blob> {
        let in_memory = |opened: Opened| {
            let mut bytes = Vec::with_capacity(file.size.min(MOST_INNER_BYTES) as usize);
            if opened.into_reader().take(MOST_INNER_BYTES).read_to_end(&mut bytes)? as u64 == MOST_INNER_BYTES {
                let limit = MOST_INNER_BYTES >> 20;
                return Err(io::Error::other(format!("an archive inside another must be below {limit} MiB")));
            }
            Ok(Blob::Memory(bytes.into()))
        };
        self.blobs.get_or_insert_with(key, || match file.open()? {
            (Opened::Blob(blob), ..) => Ok(blob),
            (Opened::Local(local), size, _) if size >= IN_MEMORY_BYTES => Ok(Blob::File(Arc::new(local), size)),
            (opened, ..) => in_memory(opened),
        })
    }
}

impl Archive {
    /// `member` is an archive too.
    pub fn open_inner(&self, member: &Arc<Entry>) -> Result<Arc<Archive>> {
        if self.depth >= MOST_DEPTH {
            let name = &member.name;
            return Err(errors::bad_file(format!(
                "cannot read {name}: archives nest over {MOST_DEPTH} deep, which is the limit"
            )));
        }
        self.kept.open_at_depth(member, &member.name, self.depth + 1)
    }

    pub fn totals(&self) -> Totals {
        self.index.totals
    }

    fn name_at(&self, place: usize) -> String {
        let own_name = &self.index.members[place].0;
        if self.folder.is_empty() { own_name.clone() } else { format!("{}/{own_name}", self.folder) }
    }

    /// The places and the names of the members below a folder of the archive, in order.
    pub fn names_below(&self, inside: &str) -> impl Iterator<Item = (usize, String)> {
        self.index.below(inside).map(|place| (place, self.name_at(place)))
    }

    pub fn member(self: &Arc<Archive>, inside: &str) -> Option<Arc<Entry>> {
        self.index.place_of(inside).map(|place| self.entry_at(place))
    }

    pub fn entry_at(self: &Arc<Archive>, place: usize) -> Arc<Entry> {
        let member = &self.index.members[place].1;
        let body = MemberBody { archive: self.clone(), place };
        let neighbours = Arc::new(OtherMembers(self.clone()));
        Entry::new(self.name_at(place), member.plain_bytes, Stamp::Tag(member.hash), body, neighbours)
    }

    fn open_member(&self, place: usize) -> io::Result<Box<dyn Read>> {
        let Index { members, batch_starts, .. } = &*self.index;
        let member = &members[place].1;
        let blob = || self.kept.blob(&self.file, &self.key);
        let unchanged = |stored: Box<dyn Read>| Unchanged::new(stored, &self.file.name, member);
        let in_place = || blob().map(|blob| unchanged(Box::new(RangeReader::new(blob, member.offset..u64::MAX))));
        match member.storage {
            Storage::Unsupported(what) => Err(io::Error::other(format!("it is {what}, which xweir cannot unpack"))),
            Storage::Zip { method, checksum } => zip::unpacked(in_place()?, method, checksum, member.plain_bytes),
            Storage::Tar if batch_starts.is_empty() => Ok(Box::new(in_place()?)),
            Storage::Tar if !tar::is_batched(member) => {
                Ok(Box::new(unchanged(tar::unpacked_from(&blob()?, member.offset)?)))
            }
            Storage::Tar => {
                let number = batch_starts.partition_point(|&start| start <= place) - 1;
                let of_batch =
                    &members[batch_starts[number]..batch_starts.get(number + 1).copied().unwrap_or(members.len())];
                let take = || tar::Batch::take(&blob()?, &self.file.name, of_batch).map(Arc::new);
                self.kept.batches.get_or_insert_with(&(self.key.clone(), number), take)?.open(member)
            }
        }
    }
}

struct MemberBody {
    archive: Arc<Archive>,
    place: usize,
}

impl Body for MemberBody {
    fn open(&self) -> io::Result<Opened> {
        self.archive.open_member(self.place).map(Opened::Stream)
    }
}

/// A member can name the others, and what lies beside the archive.
struct OtherMembers(Arc<Archive>);

impl Neighbours for OtherMembers {
    fn path(&self, document: &str, reference: &str) -> Result<PathBuf, Refusal> {
        self.0.file.neighbours.path(document, reference)
    }

    fn find(&self, inside: &Path) -> Result<Neighbour> {
        let archive = &self.0;
        let own_path = self.path(&format!("{}/", archive.folder), ".").unwrap_or_default();
        match inside.strip_prefix(own_path) {
            Ok(name) => Ok(name.to_str().and_then(|name| archive.member(name)).ok_or(MISSING)),
            Err(_) => archive.file.neighbours.find(inside),
        }
    }

    fn were_asked(&self) -> bool {
        self.0.file.neighbours.were_asked()
    }
}

//! What a view holds at one version.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use prost::Message;
use xweir_proto::{code, v1};
use xweir_query::plan::Scope;
use xweir_query::{Error, Result};
use xweir_xml::{Fragment, Origin};

use super::Spine;
use super::outline::Outline;
use crate::source::Listing;
use crate::store::{Chunk, Hot, Store};

/// The digest of the listing of each scope that went into a result.
pub type Inputs = BTreeMap<Scope, Bytes>;

#[derive(Default)]
pub struct Contents {
    /// `None` until the first fill.
    pub inputs: Option<Inputs>,
    /// For a path view, every document of its scope, in order. For a computed view, those that its nodes lie in.
    pub documents: Vec<Document>,
    pub items: u64,
    /// Of a computed view, in the order of its items. Each has the next so many of the documents.
    pub(super) sequences: Vec<Sequence>,
    /// When the refresh that made these contents began, and the last query that found them current.
    pub refreshed: Option<SystemTime>,
    pub(super) verified_micros: AtomicU64,
    /// Set if a release that read sources by other rules made them. They may then hold what no query gives today, such
    /// as hidden files, however young they are.
    pub(super) has_other_rules: bool,
    pub(super) manifest: Option<Arc<Chunk>>,
    /// Whether the last query found them, or those before them, out of date.
    pub has_lagged: AtomicBool,
    pub(super) outline: OnceLock<Arc<Outline>>,
    pub(super) spines: OnceLock<Vec<usize>>,
    pub(super) plain_bytes: OnceLock<u64>,
    pub(super) listing: OnceLock<Arc<Listing>>,
}

/// The items of a computed view that come from one version of one document, or else all of them.
#[derive(Clone)]
pub struct Sequence {
    pub name: String,
    pub version: Bytes,
    /// The order of the items, and their atomic values.
    pub chunk: Arc<Chunk>,
    pub documents: usize,
    pub items: u64,
}

#[derive(Clone)]
pub struct Document {
    /// As the adapter names it.
    pub name: String,
    pub version: Bytes,
    pub origin: Origin,
    /// A fragment each, in document order.
    pub chunks: Vec<Arc<Chunk>>,
    /// One for each chunk.
    pub labels: Vec<Label>,
    /// The ids of the key ranges at this version, those with no chunk too. Empty if the document is not split.
    pub ranges: Vec<u64>,
    /// The nodes that have a part in many chunks, if a selected node is or holds one of them.
    pub spine: Option<Spine>,
    pub(super) stitches: Arc<Stitches>,
}

/// For the places of chunks that were needed as one, that one's slot in the hot tier.
type Stitches = Mutex<HashMap<Box<[usize]>, Arc<Chunk>>>;

#[derive(Clone, Copy, Message)]
pub struct Label {
    #[prost(fixed64, optional, tag = "1")]
    pub range: Option<u64>,
    #[prost(uint64, tag = "2")]
    pub items: u64,
    /// Among the paths of a file's spine, that of the innermost element that began before the chunk.
    #[prost(uint32, optional, tag = "3")]
    pub cut: Option<u32>,
}

impl Document {
    pub fn new(name: String, version: Bytes, origin: Origin) -> Document {
        let (chunks, labels, ranges) = Default::default();
        Document { name, version, origin, chunks, labels, ranges, spine: None, stitches: Arc::default() }
    }

    /// The places of the chunks that also hold for this version of the document.
    pub fn chunks_valid_for(&self, now: &v1::DocumentVersion) -> Vec<usize> {
        let ranges: HashSet<u64> = now.ranges.iter().copied().filter(|_| self.version != now.version).collect();
        let is_valid = |&place: &usize| {
            self.version == now.version || self.labels[place].range.is_some_and(|id| ranges.contains(&id))
        };
        (0..self.chunks.len()).filter(is_valid).collect()
    }

    pub fn load(&self, chunk: &Chunk) -> Result<Hot> {
        let damaged = |damage: xweir_xml::Damaged| Error::new(code::STORE, damage.to_string());
        chunk.load(|bytes| Fragment::decode(bytes, self.origin.clone()).map(Arc::new).map_err(damaged))
    }

    /// Stores `bytes`, the encoded `fragment`, as the next chunk.
    pub fn add(&mut self, store: &Arc<Store>, bytes: &[u8], fragment: Fragment, label: Label) -> Result<()> {
        let chunk = store.write(bytes, fragment.segment.memory())?;
        self.labels.push(label);
        chunk.derived(|| Ok(Arc::new(fragment)))?;
        self.chunks.push(chunk);
        Ok(())
    }
}

impl Contents {
    pub fn chunks(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.documents
            .iter()
            .flat_map(|document| &document.chunks)
            .chain(self.sequences.iter().map(|sequence| &sequence.chunk))
            .chain(&self.manifest)
    }

    /// The bytes on disk, which are also what a source would send for all of it.
    pub fn stored_bytes(&self) -> u64 {
        self.chunks().map(|chunk| chunk.address.stored_bytes).sum()
    }

    /// The bytes in memory.
    pub fn plain_bytes(&self) -> u64 {
        *self.plain_bytes.get_or_init(|| self.chunks().map(|chunk| chunk.address.plain_bytes).sum())
    }

    pub fn load(&self, document: usize, place: usize) -> Result<Hot> {
        self.documents[document].load(&self.documents[document].chunks[place])
    }

    /// Those of a path view's documents that a narrower scope names.
    pub fn documents_in(&self, scope: &Scope) -> Range<usize> {
        let (path, before) =
            (scope.split().1, |bound: &str| self.documents.partition_point(|held| held.name.as_str() < bound));
        match self.position_of(path) {
            Some(only) => only..only + 1,
            // `0` follows `/`.
            None if scope.is_collection => before(&format!("{path}/"))..before(&format!("{path}0")),
            None => 0..0,
        }
    }

    /// The digest of the one listing that a path view was filled from.
    pub fn digest(&self) -> &[u8] {
        self.inputs.iter().flat_map(Inputs::values).next().map_or(&[], |digest| digest)
    }

    /// A path view's documents as their source listed them.
    pub fn listing(&self) -> Arc<Listing> {
        let listed = |held: &Document| v1::DocumentVersion {
            name: held.name.clone(),
            version: held.version.clone(),
            ranges: held.ranges.clone(),
        };
        let make = || {
            Arc::new(Listing {
                digest: Bytes::copy_from_slice(self.digest()),
                documents: self.documents.iter().map(listed).collect(),
            })
        };
        self.listing.get_or_init(make).clone()
    }

    /// Records that they were current at some moment after `time`.
    pub fn verify(&self, time: SystemTime) {
        self.verified_micros.fetch_max(micros(time), Relaxed);
    }

    /// The most by which they can lag. `None` before the first fill, or if the clock has been set back.
    pub fn age(&self) -> Option<Duration> {
        self.refreshed?.max(UNIX_EPOCH + Duration::from_micros(self.verified_micros.load(Relaxed))).elapsed().ok()
    }

    /// Whether they were current not longer ago than `bound`, so that a query which allows that needs no check.
    pub fn is_within(&self, bound: Duration) -> bool {
        let awaits_first_check = self.has_other_rules && self.verified_micros.load(Relaxed) == 0;
        !awaits_first_check && self.age().is_some_and(|age| age <= bound)
    }
}

pub(super) fn micros(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

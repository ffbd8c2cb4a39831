//! What a view holds of one document.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use foldhash::HashSet;
use parking_lot::Mutex;
use prost::Message;
use xweir_proto::listing::Listed;
use xweir_query::Result;
use xweir_store::{Chunk, Hot, Use};
use xweir_xml::{Fragment, Origin};

use super::spine::Derived;
use crate::source::{DocumentVersion, Spine};

pub struct Document {
    /// As the adapter names it.
    pub name: String,
    pub version: Bytes,
    pub origin: Origin,
    /// A fragment each, in document order.
    pub chunks: Vec<Arc<Chunk>>,
    /// One for each chunk.
    pub labels: Vec<Label>,
    /// The ids of the ranges at this version, those with no chunk too. Empty if the document is not split.
    pub ranges: Vec<u64>,
    /// The nodes that have a part in many chunks, if a selected node is or holds one of them.
    pub spine: Option<Spine>,
    pub(super) derived: OnceLock<Box<Mutex<Derived>>>,
}

#[derive(Clone, Message)]
pub struct Label {
    #[prost(fixed64, optional, tag = "1")]
    pub range: Option<u64>,
    #[prost(uint64, tag = "2")]
    pub items: u64,
    /// Among the paths of a file's spine, that of the innermost element that began before the chunk.
    #[prost(uint32, optional, tag = "3")]
    pub cut: Option<u32>,
    /// Of a file's range: the ordinals that place it in this version, and those that its chunk was written with.
    #[prost(uint32, repeated, tag = "4")]
    pub ordinals: Vec<u32>,
    #[prost(uint32, repeated, tag = "5")]
    pub written_ordinals: Vec<u32>,
}

impl Label {
    fn has_moved(&self) -> bool {
        // `!=` would call `memcmp`, which is slow on empty lists.
        self.ordinals.iter().ne(&self.written_ordinals)
    }
}

impl Listed for Document {
    fn name(&self) -> &str {
        &self.name
    }

    fn version(&self) -> &[u8] {
        &self.version
    }
}

impl Document {
    pub fn new(name: String, version: Bytes, origin: Origin) -> Document {
        Document {
            name,
            version,
            origin,
            chunks: Vec::new(),
            labels: Vec::new(),
            ranges: Vec::new(),
            spine: None,
            derived: OnceLock::new(),
        }
    }

    pub fn as_listed(&self) -> DocumentVersion {
        DocumentVersion { name: self.name.clone(), version: self.version.clone(), ranges: self.ranges.clone() }
    }

    /// The places of the chunks that also hold for this version of the document.
    pub fn chunks_valid_for(&self, now: &DocumentVersion) -> Vec<usize> {
        let all = 0..self.chunks.len();
        if self.version == now.version {
            return all.collect();
        }
        let ranges: HashSet<u64> = now.ranges.iter().copied().collect();
        all.filter(|&place| self.labels[place].range.is_some_and(|id| ranges.contains(&id))).collect()
    }

    /// The ranges of another version that this one has too.
    pub fn common_ranges(&self, other: &[u64]) -> Vec<u64> {
        let own: HashSet<u64> = self.ranges.iter().copied().collect();
        other.iter().copied().filter(|range| own.contains(range)).collect()
    }

    pub fn load(&self, place: usize) -> Result<Hot> {
        self.load_for(Use::Ordinary, place)
    }

    pub fn load_for(&self, purpose: Use, place: usize) -> Result<Hot> {
        let chunk = &self.chunks[place];
        let as_written = || chunk.load(purpose, || chunk.open_fragment(self.origin.clone()).map(Arc::new));
        let Some(label) = self.labels.get(place).filter(|label| label.has_moved()) else {
            return as_written();
        };
        chunk.check()?;
        self.slot_for_moved(place).load(purpose, || {
            let written = as_written()?;
            let segment = Arc::new(written.segment.renumbered(&label.written_ordinals, &label.ordinals));
            Ok(Arc::new(Fragment { segment, selected: written.selected.clone() }))
        })
    }

    pub fn add(&mut self, chunk: Arc<Chunk>, label: Label) {
        self.chunks.push(chunk);
        self.labels.push(label);
    }

    /// The bytes on disk, which are also what a source would send.
    pub fn stored_bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.address.stored_bytes).sum()
    }

    /// The bytes in memory.
    pub fn plain_bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.address.plain_bytes).sum()
    }
}

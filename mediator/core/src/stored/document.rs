//! What a view holds of one document.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use prost::Message;
use xweir_proto::listing::Listed;
use xweir_query::{Error, ErrorKind, Result};
use xweir_store::{Chunk, Hot};
use xweir_xml::{Fragment, Origin};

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
    /// The ids of the key ranges at this version, those with no chunk too. Empty if the document is not split.
    pub ranges: Vec<u64>,
    /// The nodes that have a part in many chunks, if a selected node is or holds one of them.
    pub spine: Option<Spine>,
    /// For each list of chunks that a query has needed as one, the chunk in memory that joins them.
    pub(super) stitches: Mutex<HashMap<Box<[usize]>, Arc<Chunk>>>,
}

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
            stitches: Mutex::default(),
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

    /// The key ranges of another version that this one has too.
    pub fn common_ranges(&self, other: &[u64]) -> Vec<u64> {
        let own: HashSet<u64> = self.ranges.iter().copied().collect();
        other.iter().copied().filter(|range| own.contains(range)).collect()
    }

    pub fn load(&self, place: usize) -> Result<Hot> {
        let damaged = |damage: xweir_xml::Damaged| Error::new(ErrorKind::Store, damage.to_string());
        self.chunks[place].load(|bytes| Fragment::decode(bytes, self.origin.clone()).map(Arc::new).map_err(damaged))
    }

    /// Makes `chunk`, which stores `fragment`, the next one.
    pub fn add(&mut self, chunk: Arc<Chunk>, fragment: Fragment, label: Label) -> Result<()> {
        chunk.derived(|| Ok(Arc::new(fragment)))?;
        self.chunks.push(chunk);
        self.labels.push(label);
        Ok(())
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

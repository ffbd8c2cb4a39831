//! The units in which a view is searched: single chunks, and neighbours that a scan must see as one.

use xweir_query::plan::Scan;
use xweir_xml::{Fragment, NodeId};

use crate::stored::{ChunkPlace, Subtrees};

#[derive(Clone, Copy)]
pub struct Unit {
    pub first: ChunkPlace,
    pub chunks: usize,
    /// Whether its document has nodes that the scan sees in several chunks. Indexes know nothing of those.
    pub is_spanned: bool,
}

/// `chunks` are those that a search has left of the documents that `is_wanted` takes, in document order.
pub fn units(scan: &Scan, subtrees: &Subtrees, chunks: Vec<ChunkPlace>, is_wanted: impl Fn(&str) -> bool) -> Vec<Unit> {
    let mut units = Vec::with_capacity(chunks.len());
    let mut chunks = chunks.into_iter().peekable();
    let single = |first| Unit { first, chunks: 1, is_spanned: false };
    for (spanned, joins) in subtrees.spanned_by(scan).into_iter().filter(|(document, _)| is_wanted(&document.name)) {
        let name_of = |chunk: &ChunkPlace| &subtrees.document_at(*chunk).name;
        units.extend(std::iter::from_fn(|| chunks.next_if(|chunk| *name_of(chunk) < spanned.name)).map(single));
        while chunks.next_if(|chunk| *name_of(chunk) == spanned.name).is_some() {}
        let Some((layer, document)) = subtrees.locate(&spanned.name) else { continue };
        let mut place = 0;
        for joined in joins.chunk_by(|_, &is_joined| is_joined) {
            units.push(Unit { first: ChunkPlace { layer, document, place }, chunks: joined.len(), is_spanned: true });
            place += joined.len();
        }
    }
    units.extend(chunks.map(single));
    units
}

/// Each unit that has a part of a node finds it, and only the first counts.
#[derive(Clone, Default)]
pub struct Repeats {
    last_ordinal: Option<u32>,
}

impl Repeats {
    /// Takes what the units of one file have found, in order.
    pub fn drop_from(&mut self, mut found: Fragment) -> Option<Fragment> {
        let ordinal = |node: &NodeId| Some(found.segment.position(*node).ordinal);
        found.selected.drain(..found.selected.partition_point(|node| ordinal(node) <= self.last_ordinal));
        self.last_ordinal = ordinal(found.selected.last()?);
        Some(found)
    }
}

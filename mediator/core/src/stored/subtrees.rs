//! The documents of a path view, and the layers by which they are searched.
//!
//! An outline or an index costs as much as the documents that it covers. So each covers one [`Layer`], and a refresh puts
//! the changed documents into a small new layer on top. The older layers stay as they are, with a list of the documents
//! that have been replaced. A new layer takes in the layers below it that are not much larger. Thus there are few
//! layers, and a change costs about what it touched.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use xweir_proto::listing::Listing;
use xweir_query::Result;
use xweir_query::plan::{Scan, Scope};

use super::{Coverage, Document, Joins, Outline, ScanShape};
use crate::interrupt::Interrupt;
use crate::source::DocumentVersion;

/// A layer stays on its own while it weighs more than this many times the layers above it.
const GROWTH: u64 = 4;
/// A layer with so few documents is not worth a search of its own.
const FEW_DOCUMENTS: usize = 4;
/// What a document weighs beside the bytes of its chunks.
const BYTES_PER_DOCUMENT: u64 = 1024;

#[derive(Clone, Default)]
pub struct Subtrees {
    /// Every document of the view's scope, also those in which it selects nothing.
    pub documents: Listing<Document>,
    /// The oldest first.
    layers: Vec<LayerInUse>,
    with_spines: Vec<Arc<Document>>,
    /// `None` unless the source has reported it for every document.
    pub coverage: Option<Arc<Coverage>>,
    pub stored_bytes: u64,
    pub plain_bytes: u64,
    versions: OnceLock<Arc<Listing<DocumentVersion>>>,
}

pub struct Layer {
    /// In the order of their names.
    pub documents: Vec<Arc<Document>>,
    weight: u64,
    outline: OnceLock<Arc<Outline>>,
    /// Held while the outline is made.
    outlining: Mutex<()>,
}

#[derive(Clone)]
struct LayerInUse {
    layer: Arc<Layer>,
    /// The numbers of its documents that have changed or gone since, in order.
    replaced: Vec<u32>,
    replaced_weight: u64,
}

/// Where a chunk is among the layers.
#[derive(Clone, Copy)]
pub struct ChunkPlace {
    pub layer: usize,
    pub document: usize,
    /// Among the document's chunks.
    pub place: usize,
}

fn weight(document: &Document) -> u64 {
    document.plain_bytes() + BYTES_PER_DOCUMENT
}

impl Layer {
    fn new(documents: Vec<Arc<Document>>) -> Layer {
        let weight = documents.iter().map(|document| weight(document)).sum();
        Layer { documents, weight, outline: OnceLock::new(), outlining: Mutex::default() }
    }

    pub fn known_outline(&self) -> Option<&Arc<Outline>> {
        self.outline.get()
    }

    /// If it has to be made, only the chunks that the `earlier` outlines lack are read.
    pub fn outline(&self, earlier: &[Arc<Outline>], interrupt: &Interrupt) -> Result<&Arc<Outline>> {
        if let Some(outline) = self.outline.get() {
            return Ok(outline);
        }
        let _alone = interrupt.lock(|time| self.outlining.try_lock_for(time))?;
        if let Some(made_meanwhile) = self.outline.get() {
            return Ok(made_meanwhile);
        }
        let outline = Outline::new(&self.documents, earlier, interrupt)?;
        Ok(self.outline.get_or_init(|| Arc::new(outline)))
    }

    fn number_of(&self, name: &str) -> Option<usize> {
        self.documents.binary_search_by(|document| document.name.as_str().cmp(name)).ok()
    }
}

impl LayerInUse {
    fn is_live(&self, document: usize) -> bool {
        self.replaced.binary_search(&(document as u32)).is_err()
    }

    fn live_weight(&self) -> u64 {
        self.layer.weight - self.replaced_weight
    }

    /// Whether its replaced documents keep too much memory and disk from being freed.
    fn is_wasteful(&self) -> bool {
        self.replaced_weight * GROWTH > self.layer.weight
    }
}

impl Subtrees {
    /// The next version, which has these documents. The work is in proportion to those that differ.
    pub fn changed_to(&self, documents: Listing<Document>) -> Subtrees {
        let mut next = Subtrees {
            layers: self.layers.clone(),
            with_spines: self.with_spines.clone(),
            stored_bytes: self.stored_bytes,
            plain_bytes: self.plain_bytes,
            ..Subtrees::default()
        };
        let mut added = Vec::new();
        for difference in self.documents.differences(&documents) {
            if let Some(old) = difference.old
                && let Some((layer, number)) = self.locate(&old.name)
            {
                next.layers[layer].replaced.push(number as u32);
                next.layers[layer].replaced_weight += weight(old);
                next.stored_bytes -= old.stored_bytes();
                next.plain_bytes -= old.plain_bytes();
                next.with_spines.retain(|spined| !Arc::ptr_eq(spined, old));
            }
            if let Some(new) = difference.new {
                next.stored_bytes += new.stored_bytes();
                next.plain_bytes += new.plain_bytes();
                if new.spine.is_some() {
                    next.with_spines.push(new.clone());
                }
                added.push(new.clone());
            }
        }
        next.layers.iter_mut().for_each(|layer| layer.replaced.sort());
        next.add_layer(added);
        Subtrees { documents, ..next }
    }

    fn add_layer(&mut self, mut documents: Vec<Arc<Document>>) {
        let lowest_wasteful = self.layers.iter().position(LayerInUse::is_wasteful).unwrap_or(usize::MAX);
        let mut total: u64 = documents.iter().map(|document| weight(document)).sum();
        while let Some(top) = self.layers.last() {
            let is_small = top.live_weight() <= total * GROWTH || top.layer.documents.len() <= FEW_DOCUMENTS;
            if !is_small && self.layers.len() <= lowest_wasteful {
                break;
            }
            total += top.live_weight();
            let live = top.layer.documents.iter().enumerate().filter(|(number, _)| top.is_live(*number));
            documents.extend(live.map(|(_, document)| document.clone()));
            self.layers.pop();
        }
        if !documents.is_empty() {
            documents.sort_by(|a, b| a.name.cmp(&b.name));
            self.layers.push(LayerInUse {
                layer: Arc::new(Layer::new(documents)),
                replaced: Vec::new(),
                replaced_weight: 0,
            });
        }
    }

    /// The oldest first.
    pub fn layers(&self) -> impl ExactSizeIterator<Item = &Arc<Layer>> {
        self.layers.iter().map(|used| &used.layer)
    }

    /// The numbers of the layer's documents that no longer count, in order.
    pub fn replaced_in(&self, layer: usize) -> &[u32] {
        &self.layers[layer].replaced
    }

    pub fn is_live(&self, chunk: ChunkPlace) -> bool {
        self.layers[chunk.layer].is_live(chunk.document)
    }

    /// The layer that has the document of this name, and its number there.
    pub fn locate(&self, name: &str) -> Option<(usize, usize)> {
        self.layers.iter().enumerate().rev().find_map(|(layer, used)| {
            used.layer.number_of(name).filter(|&number| used.is_live(number)).map(|number| (layer, number))
        })
    }

    pub fn document_at(&self, chunk: ChunkPlace) -> &Document {
        &self.layers[chunk.layer].layer.documents[chunk.document]
    }

    /// The documents that a narrower scope names.
    pub fn documents_in(&self, scope: &Scope) -> Listing<Document> {
        let path = scope.split().1;
        match self.documents.get(path) {
            Some(only) => Listing::of_sorted([only.clone()]),
            None if scope.is_collection => self.documents.below(path),
            None => Listing::default(),
        }
    }

    /// The documents as their source listed them.
    pub fn versions(&self) -> &Arc<Listing<DocumentVersion>> {
        let listed = self.documents.iter().map(|document| Arc::new(document.as_listed()));
        self.versions.get_or_init(|| Arc::new(Listing::of_sorted(listed)))
    }

    /// The documents of which the scan cannot take each chunk on its own, in the order of their names.
    pub fn spanned_by(&self, scan: &Scan) -> Vec<(Arc<Document>, Joins)> {
        if self.with_spines.is_empty() {
            return Vec::new();
        }
        let shape = ScanShape::of(scan);
        let with_joins = |document: &Arc<Document>| document.joins(scan, &shape).map(|joins| (document.clone(), joins));
        let mut spanned: Vec<_> = self.with_spines.iter().filter_map(with_joins).collect();
        spanned.sort_by(|a, b| a.0.name.cmp(&b.0.name));
        spanned
    }
}

#[cfg(test)]
mod tests {
    use xweir_xml::Origin;

    use super::*;

    fn document(number: u32, version: u32) -> Arc<Document> {
        Arc::new(Document::new(format!("{number:05}"), version.to_le_bytes().to_vec().into(), Origin::Constructed))
    }

    #[test]
    fn layers_stay_few_and_have_each_document_once() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut subtrees =
            Subtrees::default().changed_to(Listing::of_sorted((0..2000).map(|number| document(number, 0))));
        let base = subtrees.layers().next().unwrap().clone();
        for version in 1..1500 {
            let mut documents = subtrees.documents.clone();
            let changed = document(rng.u32(..3000), version);
            if rng.u8(..4) == 0 {
                documents.remove(&changed.name);
            } else {
                documents.insert(changed);
            }
            subtrees = subtrees.changed_to(documents);
            assert!(subtrees.layers().len() <= 6);
            assert!(version > 300 || Arc::ptr_eq(subtrees.layers().next().unwrap(), &base));
            let live: usize = subtrees.layers.iter().map(|used| used.layer.documents.len() - used.replaced.len()).sum();
            assert_eq!(live, subtrees.documents.len());
        }
        assert!(!Arc::ptr_eq(subtrees.layers().next().unwrap(), &base));
        for document in subtrees.documents.iter() {
            let (layer, number) = subtrees.locate(&document.name).unwrap();
            assert!(Arc::ptr_eq(&subtrees.layers[layer].layer.documents[number], document));
        }
    }
}

//! A search of all the layers of a view.

use std::ops::RangeInclusive;
use std::sync::Arc;

use xweir_query::Result;
use xweir_query::pattern::Pattern;
use xweir_store::Store;

use super::search::{InChunk, Search};
use super::{AutomaticIndexes, Index};
use crate::interrupt::Interrupt;
use crate::stored::{ChunkPlace, Subtrees};

/// A view to search, and the terms of the search.
pub struct Searcher<'a> {
    pub view: &'a str,
    pub subtrees: &'a Subtrees,
    pub declared: &'a [Arc<Index>],
    pub automatic: &'a AutomaticIndexes,
    pub store: &'a Arc<Store>,
    pub interrupt: &'a Interrupt,
    /// Use every index that helps, whatever the cost.
    pub is_eager: bool,
    /// Count the search towards an automatic index.
    pub may_add_indexes: bool,
}

/// The chunks and the nodes that could match. By default it rules nothing out.
#[derive(Default)]
pub struct ViewSearch {
    /// One for each layer, or none if the view has no outlines.
    layers: Vec<Search>,
}

impl Searcher<'_> {
    pub fn search(&self, pattern: &Pattern) -> Result<ViewSearch> {
        let (search, mut wishes) = self.search_layers(pattern)?;
        let mut has_more_indexes = false;
        while let Some(wish) = wishes.pop() {
            // Several layers may have the same wish, which is still one search.
            wishes.retain(|other| *other != wish);
            has_more_indexes |= self.automatic.note_search(self.view, wish);
        }
        if has_more_indexes { Ok(self.search_layers(pattern)?.0) } else { Ok(search) }
    }

    fn search_layers(&self, pattern: &Pattern) -> Result<(ViewSearch, Vec<Pattern>)> {
        let (mut layers, mut all_wishes) = (Vec::new(), Vec::new());
        for layer in self.subtrees.layers() {
            let (search, wishes) = self.search_layer(layer, layer.outline(&[], self.interrupt)?, pattern);
            layers.push(search);
            all_wishes.extend(wishes);
        }
        self.interrupt.check()?;
        Ok((ViewSearch { layers }, all_wishes))
    }

    /// How many nodes the pattern selects in the whole view, if the outlines know.
    pub fn count(&self, pattern: &Pattern) -> Result<Option<u64>> {
        let mut total = 0;
        for (number, layer) in self.subtrees.layers().enumerate() {
            let outline = layer.outline(&[], self.interrupt)?;
            let Some(nodes) = outline.count(pattern, self.subtrees.replaced_in(number)) else { return Ok(None) };
            total += nodes;
        }
        Ok(Some(total))
    }
}

impl ViewSearch {
    /// The chunks to search in the documents with these names, or in all. They are in document order.
    pub fn chunks(&self, subtrees: &Subtrees, names: Option<&RangeInclusive<String>>) -> Vec<ChunkPlace> {
        let mut chunks = Vec::new();
        for (number, layer) in subtrees.layers().enumerate() {
            let all = &layer.documents;
            let documents = names.map_or(0..all.len(), |names| {
                all.partition_point(|held| held.name < *names.start())
                    ..all.partition_point(|held| held.name <= *names.end())
            });
            let placed = |(document, place)| ChunkPlace { layer: number, document, place };
            let places_of = |document: usize| (0..all[document].chunks.len()).map(move |place| (document, place));
            match self.layers.get(number) {
                Some(search) => chunks.extend(search.chunks_of(documents).map(placed)),
                None => chunks.extend(documents.flat_map(places_of).map(placed)),
            }
        }
        chunks.retain(|&chunk| subtrees.is_live(chunk));
        if subtrees.layers().len() > 1 {
            // The sort is stable, and merges the runs that it finds.
            chunks.sort_by_key(|&chunk| &subtrees.document_at(chunk).name);
        }
        chunks
    }

    pub fn wants(&self, chunk: ChunkPlace) -> bool {
        self.layers.get(chunk.layer).is_none_or(|search| search.wants(chunk.document, chunk.place))
    }

    /// What the indexes have found in the chunk.
    pub fn lookups(&self, chunk: ChunkPlace) -> Option<InChunk<'_>> {
        Some(self.layers.get(chunk.layer)?.in_chunk(chunk.document, chunk.place))
    }

    /// The indexes that were used, each with the number of candidates that it gave.
    pub fn indexes(&self) -> Vec<(Arc<Index>, u64)> {
        let mut used: Vec<(Arc<Index>, u64)> = Vec::new();
        for (index, candidates) in self.layers.iter().flat_map(|search| &search.indexes) {
            match used.iter_mut().find(|(known, _)| Arc::ptr_eq(known, index)) {
                Some((_, total)) => *total += candidates,
                None => used.push((index.clone(), *candidates)),
            }
        }
        used
    }
}

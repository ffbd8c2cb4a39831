//! Streams the documents for which one view answers alone. Its chunks are searched on all idle cores.

use std::sync::atomic::Ordering::Relaxed;

use xweir_query::plan::{Scan, Scope};
use xweir_query::{Error, Result, parallel};
use xweir_store::Hot;
use xweir_xml::Fragment;

use super::Surroundings;
use crate::index::ViewSearch;
use crate::matching::Answer;
use crate::overlay::{Overlay, rows};
use crate::planner::estimate::bytes_to_send;
use crate::planner::{LocalPart, ViewMatch};
use crate::stored::ChunkPlace;

/// The chunks that are searched together grow from this many, so that a query that wants one node does not wait.
const FIRST_WAVE: usize = 2;
const WAVE_GROWTH: usize = 7;
/// Of a view that is read from disk.
const WAVE_BYTES: u64 = 16 << 20;

/// A view that is being searched for the nodes of a scan.
pub(super) struct Selector<'a> {
    pub scope: &'a Scope,
    pub matched: &'a ViewMatch,
    pub answer: &'a Answer,
    pub search: &'a ViewSearch,
    /// The view's rows that this has are passed over.
    pub overlay: Option<&'a Overlay>,
}

impl Selector<'_> {
    /// The scan's nodes in `held`, which is the chunk at `place`.
    pub fn select(&self, held: &Hot, place: ChunkPlace) -> Result<Option<Fragment>> {
        let placed = |error: Error| {
            let document = &self.matched.contents.subtrees().document_at(place).name;
            error.within(format_args!("source `{}`: {document}", self.scope.split().0))
        };
        let lookups = self.search.lookups(place);
        let found = self.answer.select(held, lookups.as_ref().map(|lookups| lookups as _));
        let current = match self.overlay {
            Some(overlay) => {
                rows::select_current(held, found, || overlay.keys_in(held), |rest| self.answer.select(rest, None))
            }
            None => found
                .map(|selected| (!selected.is_empty()).then(|| Fragment { segment: held.segment.clone(), selected })),
        };
        let current = current.map_err(placed)?;
        let saved_bytes = current.as_ref().map_or(0, |found| bytes_to_send(found, &found.selected));
        self.matched.view.usage.saved_bytes.fetch_add(saved_bytes, Relaxed);
        Ok(current)
    }
}

/// The scan's nodes in the changed rows: a fragment for each batch that has some.
pub fn search_overlay(scan: &Scan, overlay: &Overlay) -> Result<Vec<Fragment>> {
    let select = |rows: &Fragment| scan.pattern.select(&rows.segment);
    let found = overlay.batches().map(|(rows, outdated)| rows::select_current(rows, select(rows), outdated, select));
    let (source, table) = scan.scope.split();
    found
        .filter_map(Result::transpose)
        .collect::<Result<_>>()
        .map_err(|error| error.within(format_args!("source `{source}`: {table}")))
}

pub struct Local<'a> {
    surroundings: &'a dyn Surroundings,
    scope: Scope,
    part: LocalPart,
    search: ViewSearch,
    /// The chunks to search, and how many of them have been.
    chunks: Vec<ChunkPlace>,
    searched: usize,
    found: std::vec::IntoIter<Result<Option<Fragment>>>,
}

impl<'a> Local<'a> {
    pub fn start(scan: &Scan, part: LocalPart, surroundings: &'a dyn Surroundings) -> Result<Local<'a>> {
        let search = surroundings.search(&part.matched, &part.answer.pattern)?;
        let subtrees = part.matched.contents.subtrees();
        let mut chunks = search.chunks(subtrees, part.names.as_ref());
        if !part.skipped.is_empty() {
            chunks.retain(|&chunk| part.skipped.binary_search(&subtrees.document_at(chunk).name).is_err());
        }
        let found = Vec::new().into_iter();
        Ok(Local { surroundings, scope: scan.scope.clone(), part, search, chunks, searched: 0, found })
    }

    fn next_wave(&self) -> &[ChunkPlace] {
        let subtrees = self.part.matched.contents.subtrees();
        let left = &self.chunks[self.searched..];
        let wave = &left[..left.len().min(FIRST_WAVE + WAVE_GROWTH * self.searched)];
        if subtrees.plain_bytes <= self.surroundings.store().hot_budget() / 2 {
            return wave;
        }
        let mut bytes = 0;
        let last = wave.iter().position(|&chunk| {
            bytes += subtrees.document_at(chunk).chunks[chunk.place].address.plain_bytes;
            bytes >= WAVE_BYTES
        });
        last.map_or(wave, |last| &wave[..=last])
    }

    fn search_more(&mut self) -> Result<()> {
        let LocalPart { matched, answer, overlay, .. } = &self.part;
        let selector =
            Selector { scope: &self.scope, matched, answer, search: &self.search, overlay: overlay.as_ref() };
        let store = self.surroundings.store();
        let interrupt = self.surroundings.interrupt();
        let select = |chunk: ChunkPlace| {
            let held = matched.contents.subtrees().document_at(chunk).load(chunk.place);
            selector
                .select(&held.inspect_err(|error| matched.view.stored.forget(&matched.contents, error, store))?, chunk)
        };
        let wave = self.next_wave();
        let found = parallel::map(wave.len(), |at| interrupt.check().map(|()| select(wave[at])))?;
        self.searched += found.len();
        self.found = found.into_iter();
        Ok(())
    }
}

impl Iterator for Local<'_> {
    type Item = Result<Fragment>;

    fn next(&mut self) -> Option<Result<Fragment>> {
        loop {
            if let Some(found) = self.found.find_map(Result::transpose) {
                return Some(found);
            } else if self.searched == self.chunks.len() {
                return None;
            } else if let Err(error) = self.search_more() {
                return Some(Err(error));
            }
        }
    }
}

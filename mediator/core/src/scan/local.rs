//! Streams the documents for which one view answers alone. Its chunks are searched on all idle cores.

use std::sync::atomic::Ordering::Relaxed;

use xweir_query::plan::Scan;
use xweir_query::{Error, Result, memory, parallel};
use xweir_store::{Hot, Use};
use xweir_xml::Fragment;

use super::Surroundings;
use super::units::{Repeats, Unit, units};
use crate::index::ViewSearch;
use crate::matching::Answer;
use crate::overlay::{Overlay, rows};
use crate::planner::estimate::bytes_to_send;
use crate::planner::{LocalPart, ViewMatch};

/// The chunks that are searched together grow from this many, so that a query that wants one node does not wait.
const FIRST_WAVE: usize = 2;
const WAVE_GROWTH: usize = 7;

/// A view that is being searched for the nodes of a scan.
pub(super) struct Selector<'a> {
    pub scan: &'a Scan,
    pub matched: &'a ViewMatch,
    pub answer: &'a Answer,
    pub search: &'a ViewSearch,
    /// The view's rows that this has are passed over.
    pub overlay: Option<&'a Overlay>,
}

impl Selector<'_> {
    fn load(&self, unit: Unit, places: impl Iterator<Item = usize>, purpose: Use) -> Result<Hot> {
        let ViewMatch { view, contents, .. } = self.matched;
        let document = contents.subtrees().document_at(unit.first);
        let place = unit.first.place;
        let loaded = match unit.chunks {
            1 => document.load_for(purpose, place),
            _ => document.joined(&Vec::from_iter(places), self.scan, &self.answer.pattern),
        };
        loaded.inspect_err(|error| view.stored.forget(contents, error, document.chunks[place].store()))
    }

    /// The scan's nodes in the unit, whose chunks have these places.
    pub fn select(&self, unit: Unit, places: impl Iterator<Item = usize>, purpose: Use) -> Result<Option<Fragment>> {
        let placed = |error: Error| {
            let document = &self.matched.contents.subtrees().document_at(unit.first).name;
            error.within(format_args!("source `{}`: {document}", self.scan.scope.split().0))
        };
        let held = &self.load(unit, places, purpose)?;
        let lookups = if unit.is_spanned { None } else { self.search.lookups(unit.first) };
        let found = self.answer.select(held, lookups.as_ref().map(|lookups| lookups as _));
        let current = match self.overlay {
            Some(overlay) => {
                let chunk = &self.matched.contents.subtrees().document_at(unit.first).chunks[unit.first.place];
                rows::select_current(
                    held,
                    found,
                    || overlay.outdated_in(chunk.address.id, held),
                    |rest| self.answer.select(rest, None),
                )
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
    scan: Scan,
    part: LocalPart,
    search: ViewSearch,
    /// The units to search, and how many of them have been.
    units: Vec<Unit>,
    searched: usize,
    purpose: Use,
    /// What the units from `given` on have found.
    found: std::vec::IntoIter<Result<Option<Fragment>>>,
    given: usize,
    repeats: Repeats,
}

impl<'a> Local<'a> {
    pub fn start(scan: &Scan, part: LocalPart, surroundings: &'a dyn Surroundings) -> Result<Local<'a>> {
        let search = surroundings.search(&part.matched, &part.answer.pattern)?;
        Ok(Local::after_search(scan, part, search, surroundings))
    }

    pub fn after_search(
        scan: &Scan,
        part: LocalPart,
        search: ViewSearch,
        surroundings: &'a dyn Surroundings,
    ) -> Local<'a> {
        let subtrees = part.matched.contents.subtrees();
        let mut chunks = search.chunks(subtrees, part.names.as_ref());
        let is_skipped = |name: &str| part.skipped.binary_search_by(|skipped| skipped.as_str().cmp(name)).is_ok();
        if !part.skipped.is_empty() {
            chunks.retain(|&chunk| !is_skipped(&subtrees.document_at(chunk).name));
        }
        let is_named = |name: &str| part.names.as_ref().is_none_or(|names| names.contains(&name.to_string()));
        let units = units(scan, subtrees, chunks, |name| is_named(name) && !is_skipped(name));
        let room = surroundings.store().hot_budget() / 2;
        let is_long = subtrees.plain_bytes > room && units.iter().map(|unit| bytes_of(&part, unit)).sum::<u64>() > room;
        Local {
            surroundings,
            scan: scan.clone(),
            part,
            search,
            units,
            searched: 0,
            purpose: if is_long { Use::Passing } else { Use::Ordinary },
            found: Vec::new().into_iter(),
            given: 0,
            repeats: Repeats::default(),
        }
    }

    fn next_wave(&self) -> &[Unit] {
        let left = &self.units[self.searched..];
        let wave = &left[..left.len().min(FIRST_WAVE + WAVE_GROWTH * self.searched)];
        if self.purpose == Use::Ordinary {
            return wave;
        }
        let most_bytes = memory::room_for_chunks() as u64;
        let mut bytes = 0;
        let last = wave.iter().position(|unit| {
            bytes += bytes_of(&self.part, unit);
            bytes >= most_bytes
        });
        last.map_or(wave, |last| &wave[..=last])
    }

    fn search_more(&mut self) -> Result<()> {
        let LocalPart { matched, answer, overlay, .. } = &self.part;
        let selector = Selector { scan: &self.scan, matched, answer, search: &self.search, overlay: overlay.as_ref() };
        let (interrupt, purpose) = (self.surroundings.interrupt(), self.purpose);
        let wave = self.next_wave();
        let select = |unit: Unit| selector.select(unit, (unit.first.place..).take(unit.chunks), purpose);
        let found = parallel::map(wave.len(), |at| interrupt.check().map(|()| select(wave[at])))?;
        self.searched += found.len();
        self.found = found.into_iter();
        Ok(())
    }

    fn next_fragment(&mut self) -> Result<Option<Fragment>> {
        while let Some(&unit) = self.units.get(self.given) {
            if self.given == self.searched {
                self.search_more()?;
            }
            self.given += 1;
            if unit.first.place == 0 {
                self.repeats = Repeats::default();
            }
            let mut found = self.found.next().transpose()?.flatten();
            if unit.is_spanned {
                found = found.and_then(|found| self.repeats.drop_from(found));
            }
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }
}

fn bytes_of(part: &LocalPart, unit: &Unit) -> u64 {
    let chunks = &part.matched.contents.subtrees().document_at(unit.first).chunks[unit.first.place..][..unit.chunks];
    chunks.iter().map(|chunk| chunk.address.plain_bytes).sum()
}

impl Iterator for Local<'_> {
    type Item = Result<Fragment>;

    fn next(&mut self) -> Option<Result<Fragment>> {
        self.next_fragment().transpose()
    }
}

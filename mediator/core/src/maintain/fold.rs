//! Folds an overlay into the chunks of a table, which takes nothing from the source.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use xweir_query::Result;
use xweir_query::pattern::Pattern;
use xweir_store::{Chunk, Store};
use xweir_xml::{Fragment, NodeId};

use crate::interrupt::Interrupt;
use crate::overlay::{Bounds, Overlay, rows};
use crate::source::DocumentVersion;
use crate::stored::{Document, Label};

pub struct Fold<'a> {
    /// What the view stores.
    pub pattern: &'a Pattern,
    pub held: &'a Document,
    /// From the version that is held to the listed one.
    pub overlay: &'a Overlay,
    pub store: &'a Arc<Store>,
    pub interrupt: &'a Interrupt,
}

type Labelled = (Arc<Chunk>, Label);

impl Fold<'_> {
    /// The table with those of the listed ranges that it has or can be given. It has the listed version only if that is all.
    pub fn run(&self, listed: &DocumentVersion) -> Result<Document> {
        let Fold { held, overlay, .. } = self;
        let mut places: HashMap<u64, Vec<usize>> = held.ranges.iter().map(|&range| (range, Vec::new())).collect();
        for (place, label) in held.labels.iter().enumerate() {
            label.range.and_then(|range| places.get_mut(&range)).into_iter().for_each(|places| places.push(place));
        }
        let by_bounds: HashMap<&Bounds, &[usize]> =
            places.iter().filter_map(|(&range, places)| Some((overlay.bounds_of(range)?, &places[..]))).collect();
        let changed_rows = overlay.current_rows()?;

        let mut folded = Document::new(held.name.clone(), Bytes::new(), held.origin.clone());
        folded.spine = held.spine.clone();
        for &range in &listed.ranges {
            self.interrupt.check()?;
            let chunks = if let Some(places) = places.get(&range) {
                Some(places.iter().map(|&place| (held.chunks[place].clone(), held.labels[place].clone())).collect())
            } else if let Some((bounds, places)) = overlay.bounds_of(range).and_then(|it| by_bounds.get_key_value(it)) {
                self.fold_range(bounds, places, changed_rows.as_ref())?
            } else {
                None
            };
            let Some(chunks) = chunks else { continue };
            folded.ranges.push(range);
            for (chunk, label) in chunks {
                folded.chunks.push(chunk);
                folded.labels.push(Label { range: Some(range), ..label });
            }
        }
        if folded.ranges == listed.ranges {
            folded.version = Bytes::copy_from_slice(&listed.version);
        }
        Ok(folded)
    }

    /// The next chunks of the range whose chunks are at `places`. `None` if the pattern fails on one of its new rows.
    /// The source then tells the error.
    fn fold_range(
        &self,
        bounds: &Bounds,
        places: &[usize],
        changed: Option<&Fragment>,
    ) -> Result<Option<Vec<Labelled>>> {
        let mut waiting: &[NodeId] = changed.map_or(&[], |changed| {
            let key_of = |row: &NodeId| changed.segment.position(*row).key;
            let from_first = &changed.selected[changed.selected.partition_point(|row| *key_of(row) < *bounds.first)..];
            &from_first[..from_first.partition_point(|row| bounds.contains(key_of(row)))]
        });
        let mut chunks = Vec::new();
        for number in 0..places.len().max(1) {
            let old = places.get(number).map(|&place| self.held.load(place)).transpose()?;
            // A chunk takes the rows up to its own last one, and the last chunk takes the rest.
            let last_key = old.as_ref().and_then(|old| old.segment.keys_from(rows::ROW_DEPTH)).map(|(_, last)| last);
            let is_own = |row: &NodeId| {
                number + 1 >= places.len()
                    || changed.is_some_and(|changed| Some(changed.segment.position(*row).key) <= last_key)
            };
            let own_rows;
            (own_rows, waiting) = waiting.split_at(waiting.partition_point(is_own));
            let outdated = old
                .as_ref()
                .map(|old| self.overlay.outdated_in(self.held.chunks[places[number]].address.id, old))
                .unwrap_or_default();
            if own_rows.is_empty() && outdated.is_empty() {
                chunks.extend(
                    places.get(number).map(|&place| (self.held.chunks[place].clone(), self.held.labels[place].clone())),
                );
                continue;
            }
            let mut parts = Vec::new();
            if let Some(old) = &old {
                parts.extend(rows::without(old, &outdated)?);
            }
            if let Some(changed) = changed.filter(|_| !own_rows.is_empty()) {
                let segment =
                    Fragment { segment: changed.segment.clone(), selected: own_rows.to_vec() }.project(0, &[])?.segment;
                let Ok(selected) = self.pattern.select(&segment) else { return Ok(None) };
                if !selected.is_empty() {
                    parts.push(Fragment { segment, selected }.project(0, &[])?);
                }
            }
            if let Some((first, others)) = parts.split_first() {
                chunks.push(self.write(Fragment::stitch(first, others)?)?);
            }
        }
        Ok(Some(chunks))
    }

    fn write(&self, fragment: Fragment) -> Result<Labelled> {
        let label = Label { items: fragment.selected.len() as u64, ..Label::default() };
        Ok((self.store.write_fragment(fragment)?, label))
    }
}

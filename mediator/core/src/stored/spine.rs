//! A table, virtual view or large file that is stored in many chunks, each with a part of the nodes at its top.

use std::sync::Arc;

use xweir_query::pattern::{Condition, Cuts, Parts, Step};
use xweir_query::plan::Scan;
use xweir_query::{Result, memory};
use xweir_store::{Hot, Store};
use xweir_xml::{Axis, Fragment, Kind};

use super::Document;
use crate::source::Spine;

impl Document {
    /// For each chunk, whether the scan must see it together with the one before. `None` unless the scan could select
    /// a node that several chunks have, or test one that no one chunk has whole.
    pub fn joins(&self, scan: &Scan) -> Option<Vec<bool>> {
        let paths = match self.spine.as_ref()? {
            Spine::Names(names) => return looks_at_top(scan, names).then(|| vec![true; self.chunks.len()]),
            Spine::Paths(paths) => paths,
        };
        let cuts = Cuts::new(paths, &scan.pattern, scan.rise, scan.parts != Parts::NAME);
        let places = || self.labels.iter().map(|label| label.cut);
        let is_spanned = places().flatten().any(|cut| !cuts.allows(cut) || cuts.repeats(cut));
        is_spanned.then(|| places().map(|cut| cut.is_some_and(|cut| !cuts.allows(cut))).collect())
    }

    /// Fails if the query may not take the memory for these chunks as one.
    pub fn check_room_for(&self, places: &[usize]) -> Result<()> {
        if self.stitches.lock().get(places).is_some_and(|slot| slot.hot::<Fragment>().is_some()) {
            return Ok(());
        }
        memory::check_room(places.iter().map(|&place| self.chunks[place].address.plain_bytes as usize).sum())
    }

    /// The chunks with these places as one, which the hot tier keeps.
    pub fn stitched(&self, places: &[usize], store: &Arc<Store>) -> Result<Option<Hot>> {
        let Some((&first, others)) = places.split_first() else { return Ok(None) };
        let stitch = || {
            let load = |place: usize| self.load(place).map(Arc::unwrap_or_clone);
            Ok(Arc::new(Fragment::stitch(
                &load(first)?,
                &others.iter().map(|&place| load(place)).collect::<Result<Vec<_>>>()?,
            )?))
        };
        let slot = self.stitches.lock().entry(places.into()).or_insert_with(|| store.memory_only_chunk()).clone();
        slot.derived(stitch).map(Some)
    }
}

/// Whether the scan could select or test the document, or one of the elements at its top that have these names.
pub fn looks_at_top(scan: &Scan, names: &[String]) -> bool {
    let (steps, mut least_depth) = (&scan.pattern.steps, 0);
    steps.iter().enumerate().any(|(at, step): (usize, &Step)| {
        least_depth += usize::from(!matches!(step.axis, Axis::Itself | Axis::DescendantOrSelf));
        let is_named_so = step.test.local().is_none_or(|local| names.iter().any(|name| name == local));
        let may_be_top = least_depth <= names.len() && is_named_so && step.test.kind().is_none_or(Kind::has_children);
        let is_last = at + 1 == steps.len();
        (may_be_top && (is_last || step.condition != Condition::TRUE))
            || (is_last && scan.rise > 0 && least_depth.saturating_sub(scan.rise as usize) <= names.len())
    })
}

#[cfg(test)]
mod tests {
    use xweir_xml::Origin;

    use super::*;
    use crate::stored::Label;

    #[test]
    fn each_run_of_chunks_is_stitched_once() {
        let (folder, origin) = (tempfile::tempdir().unwrap(), Origin::Document("d".into()));
        let store = Store::open(folder.path(), 1 << 20, u64::MAX, || {}).unwrap();
        let segment = Arc::new(xweir_xml::read(b"<r><a/><b/><c/><d/></r>", origin.clone()).unwrap());
        let mut document = Document::new("d".into(), Default::default(), origin);
        for child in 2..6 {
            let part = Fragment { segment: segment.clone(), selected: vec![child] }.project(0, &[]).unwrap();
            document.add(store.write(&part.encode(), 0).unwrap(), part, Label::default()).unwrap();
        }
        let stitch_both = || [[0, 1], [2, 3]].map(|places| document.stitched(&places, &store).unwrap().unwrap());
        let (first, again) = (stitch_both(), stitch_both());
        assert_eq!(first.each_ref().map(|run| run.segment.to_xml(0)), ["<r><a/><b/></r>", "<r><c/><d/></r>"]);
        assert!(first.iter().zip(&again).all(|(first, again)| Arc::ptr_eq(first, again)));
    }
}

//! A whole table or virtual view that is stored in many chunks, each with a part of the nodes at its top.

use std::sync::Arc;

use xweir_query::Result;
use xweir_query::pattern::{Condition, Step};
use xweir_query::plan::Scan;
use xweir_xml::{Axis, Fragment, Kind};

use super::{Contents, Document};
use crate::store::{Hot, Store};

impl Contents {
    pub fn is_spanned_by(&self, scan: &Scan) -> bool {
        let with_spines = || (0..self.documents.len()).filter(|&at| self.documents[at].spine.is_some()).collect();
        self.spines.get_or_init(with_spines).iter().any(|&at| self.documents[at].is_spanned_by(scan))
    }
}

impl Document {
    /// Whether the scan could select or test a node that no one chunk has whole.
    pub fn is_spanned_by(&self, scan: &Scan) -> bool {
        let Some(names) = &self.spine else { return false };
        let (steps, mut least_depth) = (&scan.pattern.steps, 0);
        let looks_at_top = |(at, step): (usize, &Step)| {
            least_depth += usize::from(!matches!(step.axis, Axis::Itself | Axis::DescendantOrSelf));
            let is_named_so = step.test.local().is_none_or(|local| names.iter().any(|name| name == local));
            let may_be_top =
                least_depth <= names.len() && is_named_so && step.test.kind().is_none_or(Kind::has_children);
            let is_last = at + 1 == steps.len();
            (may_be_top && (is_last || step.condition != Condition::TRUE))
                || (is_last && scan.rise > 0 && least_depth.saturating_sub(scan.rise as usize) <= names.len())
        };
        steps.iter().enumerate().any(looks_at_top)
    }

    /// The chunks with these places as one. All of them together are kept in the hot tier.
    pub fn stitched(&self, places: &[usize], store: &Arc<Store>) -> Result<Option<Hot>> {
        let Some((&first, others)) = places.split_first() else { return Ok(None) };
        let stitch = || {
            let load = |place: usize| self.load(&self.chunks[place]).map(Arc::unwrap_or_clone);
            Ok(Arc::new(Fragment::stitch(
                &load(first)?,
                &others.iter().map(|&place| load(place)).collect::<Result<Vec<_>>>()?,
            )?))
        };
        match places.len() == self.chunks.len() && !others.is_empty() {
            true => self.whole.get_or_init(|| store.hot_slot()).derived(stitch).map(Some),
            false => stitch().map(Some),
        }
    }
}

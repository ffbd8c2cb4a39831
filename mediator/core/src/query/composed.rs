//! A path view that is asked for by name, and is too large to build its document.
//!
//! With the view `collection("d")/r/a`, the scan `doc("view")/*[b]` becomes `collection("d")/r/a/self::*[b]`, which
//! the view answers chunk by chunk. It gives the source's nodes in place of their copies. They differ only in what lies
//! above them and in their identity, so the query must neither look up nor read anything else.

use xweir_query::Plan;
use xweir_query::pattern::{Condition, Step};
use xweir_query::plan::{Op, Scan};
use xweir_xml::{Axis, Kind};

use super::QueryContext;
use crate::catalog::Located;

impl QueryContext<'_> {
    /// Whether all scans of the plan are of one such view, and can be composed with it.
    pub(super) fn can_compose(&self, plan: &Plan) -> bool {
        let scans = plan.scans();
        let is_large = |scan: &&Scan| match self.catalog.entries.locate(&scan.scope) {
            Ok(Located::View(view)) => view.stored.contents().plain_bytes() > self.services.store.hot_budget(),
            _ => false,
        };
        scans.first().is_some_and(is_large)
            && scans.iter().all(|scan| scan.scope == scans[0].scope && self.compose(scan).is_some())
    }

    pub(super) fn composed(&self, scan: &Scan) -> Option<Scan> {
        // The nodes of a result that is kept may later meet those of the view's document.
        (self.composes && !self.snapshot.is_recording()).then(|| self.compose(scan)).flatten()
    }

    fn compose(&self, scan: &Scan) -> Option<Scan> {
        let Ok(Located::View(view)) = self.catalog.entries.locate(&scan.scope) else { return None };
        let (Op::Scan(items), [document, first, rest @ ..]) =
            (&view.plan.as_ref().ok()?.body.op, &scan.pattern.steps[..])
        else {
            return None;
        };
        let is_plain = scan.rise == 0 && document.condition == Condition::TRUE && scan.scope.split().1.is_empty();
        let axis = match (items.pattern.target().test.kind()?, first.axis) {
            _ if !is_plain || view.stored_scan().is_none() || !items.pattern.is_disjoint() => return None,
            (Kind::Document, Axis::Child | Axis::Descendant) => first.axis,
            (Kind::Element, Axis::Child) => Axis::Itself,
            (Kind::Element, Axis::Descendant) => Axis::DescendantOrSelf,
            _ => return None,
        };
        let mut composed = Scan { parts: scan.parts.clone(), ..items.clone() };
        composed.pattern.steps.extend([Step { axis, ..first.clone() }].into_iter().chain(rest.iter().cloned()));
        Some(composed)
    }
}

//! Skipping the check of a view that was current not longer ago than the query allows.

use std::sync::Arc;

use xweir_proto::v1;
use xweir_query::plan::Scope;

use super::Run;
use super::uses::Use;
use crate::matching::contains;
use crate::source::Listing;
use crate::view::Contents;

impl Run<'_> {
    /// A result that will be kept passes for current afterwards, and so takes nothing unchecked.
    pub(super) fn may_skip_check(&self, contents: &Contents) -> bool {
        self.max_staleness.is_some_and(|bound| contents.is_within(bound)) && self.recorders.borrow().is_empty()
    }

    pub(super) fn note_skipped_check(&self) {
        self.is_stale.set(true);
        self.note(|| {
            "  the source is not asked what has changed, since the view is within the allowed staleness".into()
        });
    }

    /// The scope's documents as the first of the views knows them, if none of the views needs a check.
    pub(super) fn unchecked_listing(&self, scope: &Scope, uses: &[Use]) -> Option<Arc<Listing>> {
        let first = uses.first().filter(|_| uses.iter().all(|used| self.may_skip_check(&used.contents)))?;
        let (all, path) = (first.contents.listing(), scope.split().1);
        if first.stored.scope == *scope {
            return Some(all);
        }
        let is_inside = |document: &&v1::DocumentVersion| {
            document.name == path || (scope.is_collection && contains(path, &document.name))
        };
        let documents: Vec<_> = all.documents.iter().filter(is_inside).cloned().collect();
        (contains(&first.stored.scope.uri, &scope.uri) && !documents.is_empty())
            .then(|| Arc::new(Listing { digest: "a part".into(), documents }))
    }
}

//! What a query has used, for its summary and for the counts of hits.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_proto::v1;

use crate::access::Caller;
use crate::catalog::View;
use crate::index::Index;
use crate::source::Sent;

#[derive(Default)]
pub struct Record {
    views: RefCell<BTreeMap<String, Arc<View>>>,
    indexes: RefCell<BTreeMap<String, Arc<Index>>>,
    /// Whether a check was skipped.
    pub is_stale: Cell<bool>,
    /// Whether the query needed a source beside its own requests: for a refresh that it waited for, or if it were run.
    pub needed_source: Cell<bool>,
    /// Whether the query has read a view whose sources the caller may not see.
    pub is_veiled: Cell<bool>,
}

impl Record {
    pub fn note_view(&self, view: &Arc<View>) {
        view.renew_loan();
        self.views.borrow_mut().insert(view.name().into(), view.clone());
    }

    pub fn note_index(&self, index: &Arc<Index>) {
        self.indexes.borrow_mut().insert(index.name(), index.clone());
    }

    /// To be called once, when a query has run.
    pub fn count_hits(&self) {
        self.views.borrow().values().for_each(|view| _ = view.usage.hits.fetch_add(1, Relaxed));
        self.indexes.borrow().values().for_each(|index| _ = index.hits.fetch_add(1, Relaxed));
    }

    pub(super) fn summary(&self, sent: Sent, caller: &Caller) -> v1::Summary {
        let views = self.views.borrow();
        let mode = if views.is_empty() {
            v1::Mode::SourceOnly
        } else if sent.requests > 0 || self.needed_source.get() {
            v1::Mode::ViewPlusSource
        } else {
            v1::Mode::ViewOnly
        };
        let mut summary = v1::Summary {
            mode: mode.into(),
            views: views.keys().filter(|name| caller.may_read(name)).cloned().collect(),
            stale: self.is_stale.get(),
            source_requests: sent.requests,
            ..Default::default()
        };
        // How much a source sent would tell of rows that the view leaves out.
        if !self.is_veiled.get() {
            let indexes = self.indexes.borrow();
            let readable = indexes.iter().filter(|(_, index)| caller.may_read(&index.view));
            summary.indexes = readable.map(|(name, _)| name.clone()).collect();
            summary.source_items = sent.items;
            summary.source_bytes = sent.bytes;
        }
        summary
    }
}

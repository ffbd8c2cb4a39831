//! What a query has used, for its summary and for the counts of hits.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::access::Caller;
use crate::catalog::View;
use crate::index::Index;
use crate::source::{Sent, Visitor, Warning};

#[derive(Default)]
pub struct Record {
    views: RefCell<BTreeMap<String, Arc<View>>>,
    indexes: RefCell<BTreeMap<String, Arc<Index>>>,
    /// What `fn:trace` has reported.
    traces: RefCell<Vec<String>>,
    /// Whether a check was skipped.
    pub is_stale: Cell<bool>,
    /// Whether the query needed a source beside its own requests: for a refresh that it waited for, or if it were run.
    pub needed_source: Cell<bool>,
    /// Whether the query has read a view whose sources the caller may not see.
    pub is_veiled: Cell<bool>,
    /// Whether its items could hold text from a database.
    pub has_read_tables: Cell<bool>,
}

/// Where a query's data came from.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    ViewOnly,
    ViewPlusSource,
    SourceOnly,
}

/// What the caller may know of a query's record.
pub struct Summary {
    pub mode: Mode,
    pub views: Vec<String>,
    pub indexes: Vec<String>,
    pub is_stale: bool,
    pub sent: Sent,
    pub warnings: Vec<String>,
    pub traces: Vec<String>,
    /// The name of this node. It is empty outside a cluster.
    pub node: String,
}

impl Record {
    pub fn note_view(&self, view: &Arc<View>) {
        view.renew_loan();
        self.views.borrow_mut().insert(view.name().into(), view.clone());
    }

    pub fn note_index(&self, index: &Arc<Index>) {
        self.indexes.borrow_mut().insert(index.name(), index.clone());
    }

    pub fn note_trace(&self, message: String) {
        const MOST_TRACES: usize = 1000;
        let mut traces = self.traces.borrow_mut();
        match traces.len() {
            ..MOST_TRACES => traces.push(message),
            MOST_TRACES => traces.push("the later messages are left out".into()),
            _ => {}
        }
    }

    /// Those that an error has room for.
    pub fn last_traces(&self) -> Vec<String> {
        const SHOWN: usize = 5;
        let traces = self.traces.borrow();
        traces[traces.len().saturating_sub(SHOWN)..].iter().map(|trace| trace.chars().take(200).collect()).collect()
    }

    /// To be called once, when a query has run.
    pub fn count_hits(&self) {
        self.views.borrow().values().for_each(|view| _ = view.usage.hits.fetch_add(1, Relaxed));
        self.indexes.borrow().values().for_each(|index| _ = index.hits.fetch_add(1, Relaxed));
    }

    pub(super) fn summary(&self, query: &Visitor, caller: &Caller) -> Summary {
        let sent = query.traffic.sent();
        let views = self.views.borrow();
        let mode = if views.is_empty() {
            Mode::SourceOnly
        } else if sent.requests > 0 || self.needed_source.get() {
            Mode::ViewPlusSource
        } else {
            Mode::ViewOnly
        };
        let mut summary = Summary {
            mode,
            views: views.keys().filter(|name| caller.may_read(name)).cloned().collect(),
            indexes: Vec::new(),
            is_stale: self.is_stale.get(),
            sent: Sent { requests: sent.requests, ..Sent::default() },
            warnings: shown(query.warnings.all(), caller),
            traces: self.traces.borrow().clone(),
            node: String::new(),
        };
        // How much a source sent would tell of rows that the view leaves out.
        if !self.is_veiled.get() {
            let indexes = self.indexes.borrow();
            let readable = indexes.iter().filter(|(_, index)| caller.may_read(&index.view));
            summary.indexes = readable.map(|(name, _)| name.clone()).collect();
            summary.sent = sent;
        }
        summary
    }
}

/// A grant on a view tells nothing of the files behind it, except that some are missing.
fn shown(warnings: Vec<Warning>, caller: &Caller) -> Vec<String> {
    let (readable, hidden): (Vec<_>, Vec<_>) = warnings.into_iter().partition(|it| caller.may_read(&it.source));
    let mut texts: Vec<_> =
        readable.iter().map(|Warning { source, text }| format!("source `{source}`: {text}")).collect();
    if !hidden.is_empty() {
        texts.push("a source behind a view leaves out some of its files; an administrator can see which".into());
    }
    texts
}

//! How far the fills that are under way have come.

use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use xweir_query::plan::Scope;

use crate::catalog::{Entries, Located, View};
use crate::interrupt::Interrupt;
use crate::source::{Sent, Traffic};

pub struct Fill {
    view: String,
    scopes: Vec<Scope>,
    pub traffic: Arc<Traffic>,
    /// Counted only if somebody asks.
    total: OnceLock<u64>,
}

#[derive(Default)]
pub struct Fills(Mutex<Vec<Weak<Fill>>>);

#[derive(Default)]
pub struct FillProgress {
    /// How many documents the fill will read, or 0 if that is not known.
    pub total_documents: u64,
    pub sent: Sent,
}

impl Fill {
    /// `None` unless all that it reads are files.
    fn count_documents(&self, entries: &Entries, interrupt: &Interrupt) -> Option<u64> {
        let count = |scope: &Scope| {
            let Ok(Located::Source(source, scope)) = entries.locate(scope) else { return None };
            if source.is_database() {
                return None;
            }
            source.count_documents(scope, interrupt).ok()
        };
        self.scopes.iter().map(count).sum()
    }
}

impl Fills {
    /// It is listed until it is dropped.
    pub fn begin(&self, view: &View) -> Arc<Fill> {
        let scopes = view.plan.iter().flat_map(|plan| plan.scans()).map(|scan| scan.scope.clone()).collect();
        let fill = Arc::new(Fill { view: view.name().into(), scopes, traffic: Arc::default(), total: OnceLock::new() });
        let mut all = self.0.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&fill));
        fill
    }

    pub fn progress(&self, view: &str, entries: &Entries, interrupt: &Interrupt) -> FillProgress {
        let found = self.0.lock().iter().filter_map(Weak::upgrade).find(|fill| fill.view == view);
        let Some(fill) = found else { return FillProgress::default() };
        let total_documents = *fill.total.get_or_init(|| fill.count_documents(entries, interrupt).unwrap_or(0));
        FillProgress { total_documents, sent: fill.traffic.sent() }
    }
}

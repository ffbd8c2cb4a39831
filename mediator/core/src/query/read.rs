//! How a query's scans get at data: by reads from sources, and by searches of views.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use xweir_query::pattern::Pattern;
use xweir_query::plan::{Foreseen, Op, Scan, Scope};
use xweir_query::value::{ItemRef, NodeRef};
use xweir_query::{Plan, Result};
use xweir_store::Store;
use xweir_xml::Fragment;

use super::{CacheMode, Event, Output, QueryContext};
use crate::catalog::{Located, View};
use crate::index::{Searcher, ViewSearch};
use crate::interrupt::Interrupt;
use crate::planner::estimate::SENT_BYTES_PER_NODE;
use crate::planner::{LocalPart, Part, ScanPlan, ViewMatch};
use crate::scan::{self, Surroundings};
use crate::source::{Incoming, ReadRequest, Reading, Received, Source, SourceRequest, SourceScope};
use crate::stored::Subtrees;

impl Surroundings for QueryContext<'_> {
    fn store(&self) -> &Arc<Store> {
        &self.services.store
    }

    fn interrupt(&self) -> &Interrupt {
        self.interrupt
    }

    fn read(&self, scope: &Scope, request: ReadRequest) -> Result<Incoming> {
        match self.catalog.entries.locate(scope)? {
            Located::Source(source, in_source) => {
                let request = SourceRequest::read(in_source, request);
                Ok(Incoming::Sent(self.snapshot.session(source).ask(request)?.of(scope)))
            }
            Located::Virtual(view) | Located::View(view) => {
                Ok(Incoming::Made(Some(Box::new(self.work_out(view, scope, &request)?))))
            }
        }
    }

    fn end_read(&self, scan: &Scan, incoming: &Incoming, is_whole_scan: bool) {
        let Incoming::Sent(reading) = incoming else { return };
        self.note_demand(scan, reading);
        if is_whole_scan
            && !reading.has_failed()
            && let Some((account, _)) = self.account_of(scan, &[])
        {
            account.note_source(Duration::from_secs_f64(reading.seconds));
        }
    }

    fn search(&self, matched: &ViewMatch, pattern: &Pattern) -> Result<ViewSearch> {
        self.unless_damaged(matched, self.search_view(&matched.view, matched.contents.subtrees(), pattern))
    }
}

impl QueryContext<'_> {
    pub fn searcher<'s>(&'s self, view: &'s View, subtrees: &'s Subtrees) -> Searcher<'s> {
        Searcher {
            view: view.name(),
            subtrees,
            declared: self.catalog.entries.indexes_of(view.name()),
            automatic: &view.automatic_indexes,
            store: &self.services.store,
            interrupt: self.interrupt,
            is_eager: self.cache == CacheMode::Prefer,
            may_add_indexes: self.services.adds_indexes,
        }
    }

    pub(super) fn search_view(&self, view: &View, subtrees: &Subtrees, pattern: &Pattern) -> Result<ViewSearch> {
        self.searcher(view, subtrees).search(pattern).inspect(|search| self.note_indexes(search))
    }

    pub fn note_indexes(&self, search: &ViewSearch) {
        for (index, candidates) in search.indexes() {
            self.trace(|| Event::Index(index.name(), candidates));
            self.record.note_index(&index);
        }
    }

    /// Gives the view up if the work has found its chunks damaged.
    fn unless_damaged<T>(&self, matched: &ViewMatch, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| {
            if self.interrupt.check().is_ok() {
                matched.view.stored.forget(&matched.contents, error, &self.services.store);
            }
        })
    }

    /// How many nodes the scan has, if that can be told with no search.
    pub(super) fn count_by_outlines(&self, scan: &Scan, local: &LocalPart) -> Result<Option<u64>> {
        let ViewMatch { view, contents, .. } = &local.matched;
        let is_partial = local.overlay.is_some() || local.documents != contents.subtrees().documents.len();
        if is_partial || !contents.subtrees().spanned_by(scan).is_empty() {
            return Ok(None);
        }
        let count =
            self.unless_damaged(&local.matched, self.searcher(view, contents.subtrees()).count(&scan.pattern))?;
        view.usage.saved_bytes.fetch_add(count.unwrap_or(0) * SENT_BYTES_PER_NODE, Relaxed);
        Ok(count)
    }

    /// Counts a read towards an automatic view.
    pub(super) fn note_demand(&self, scan: &Scan, reading: &Reading) {
        if self.cache != CacheMode::Off && !reading.has_failed() {
            self.services.agenda.note_read(
                scan,
                reading.bytes,
                reading.seconds,
                reading.source().speed().bytes_per_second,
            );
        }
    }

    /// Answers a read of a virtual view that no one database has, as an adapter would.
    fn work_out(&self, view: &Arc<View>, scope: &Scope, request: &ReadRequest) -> Result<Received> {
        let document = self.snapshot.listing(scope)?.iter().next().map(|only| (**only).clone()).unwrap_or_default();
        let exception = request
            .exceptions
            .iter()
            .find(|exception| exception.documents.iter().any(|held| held.version == document.version));
        let residual = exception.map_or(Some(&request.residual), |exception| exception.residual.as_ref());
        let mut received = Received { document, ..Received::default() };
        if let Some(residual) = residual {
            let segment = self.document_of(view)?;
            let found = Fragment { selected: residual.pattern.select(&segment)?, segment };
            received.fragment = (!found.selected.is_empty()).then(|| found.project(request.rise, &[])).transpose()?;
            received.bytes =
                received.fragment.iter().filter(|_| request.with_versions).flat_map(Fragment::encode).collect();
        }
        Ok(received)
    }

    /// Where the whole of `scan` is read from, if no view can have a part in it.
    fn sole_source(&self, scan: &Scan) -> Option<(&Arc<Source>, SourceScope)> {
        let Ok(Located::Source(source, scope)) = self.catalog.entries.locate(&scan.scope) else { return None };
        (self.cache != CacheMode::Only && self.choose(scan).is_empty()).then_some((source, scope))
    }

    /// Sends each source the first request that the plan will have for it, so that the sources work at the same time.
    pub fn ask_ahead(&self, plan: &Plan) {
        let mut firsts: Vec<(&Arc<Source>, Foreseen)> = Vec::new();
        for (scope, foreseen) in plan.foreseen() {
            if let Ok(Located::Source(source, _)) = self.catalog.entries.locate(scope)
                && !firsts.iter().any(|first| Arc::ptr_eq(first.0, source))
            {
                firsts.push((source, foreseen));
            }
        }
        for (source, foreseen) in firsts.iter().filter(|_| firsts.len() > 1) {
            let request = match foreseen {
                // Whether views do the work is known only after their check, which would hold up the other sources.
                Foreseen::Select(select) if select.scans().iter().any(|scan| !self.choose(scan).is_empty()) => None,
                Foreseen::Select(select) => self.select_request(select).map(|found| found.1),
                Foreseen::Narrowed(scan, suppliers)
                    if !self.choose(scan).is_empty() || self.keys_pay(scan, suppliers, 0) =>
                {
                    None
                }
                Foreseen::Scan(scan) | Foreseen::Narrowed(scan, _) => {
                    self.sole_source(scan).map(|(_, scope)| SourceRequest::read(scope, scan::whole_request(scan)))
                }
                Foreseen::Perhaps => None,
            };
            request.into_iter().for_each(|request| self.snapshot.session(source).ask_ahead(request));
        }
    }

    /// Answers a query for a whole table or virtual view without ever holding it. `false` for any other query.
    pub fn print_whole(&self, plan: &Plan, output: &mut dyn Output) -> Result<bool> {
        let Op::Scan(scan) = &plan.body.op else { return Ok(false) };
        let may_be_whole_table = scan.pattern.steps.len() <= 2 && scan.scope.may_be_relational();
        if !may_be_whole_table || !self.sole_source(scan).is_some_and(|(source, _)| source.is_database()) {
            return Ok(false);
        }
        let placed = |error: xweir_query::Error| error.at(plan.body.span);
        self.trace(|| Event::Scan(scan.clone(), Arc::new(ScanPlan::of_parts(vec![Part::Source(None)])), Vec::new()));
        let request = ReadRequest { takes_text: true, ..scan::whole_request(scan) };
        let mut incoming = self.read(&scan.scope, request).map_err(placed)?;
        let mut has_text = false;
        while let Some(Received { fragment, text, .. }) = incoming.receive().map_err(placed)? {
            has_text |= text.is_some();
            text.map_or(Ok(()), |text| output.part(&text))?;
            for Fragment { segment, selected } in fragment.iter() {
                for item in selected.iter().map(|&id| ItemRef::Node(NodeRef { segment, id })) {
                    item.check_characters()?;
                    output.item(item)?;
                }
            }
        }
        self.end_read(scan, &incoming, true);
        if has_text { output.end_item() } else { Ok(()) }.map(|()| true)
    }
}

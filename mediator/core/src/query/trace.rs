//! What a query has decided, in order, kept for `explain`.

use std::cell::RefCell;
use std::sync::Arc;

use xweir_query::plan::Scan;
use xweir_query::{ErrorKind, Result};

use super::{QueryContext, ResultPlan};
use crate::catalog::{Located, View};
use crate::planner::{Part, Rejection, ScanPlan};
use crate::scan;
use crate::source::{Explained, Source, SourceRequest};

/// A scan inside a loop could otherwise leave events without end.
const MOST_EVENTS: usize = 500;

pub enum Event {
    /// With the statements that a database runs for it.
    Scan(Scan, Arc<ScanPlan>, Vec<String>),
    /// A scan of a view by its name.
    Document(Scan),
    /// The whole result of a computed view is wanted.
    Result(Arc<View>, ResultPlan),
    /// Several scans are offered to the source of this name as one statement.
    Offer(Vec<Scan>, String, OfferOutcome),
    /// These views were not worth their price, so the database is offered the work.
    PassedOver(Vec<(Arc<View>, Rejection)>),
    /// The database has given up the last offer after all, for this reason.
    OfferGivenUp(String),
    /// The index of this name has given so many candidates for the last scan.
    Index(String, u64),
    /// The query has waited for a refresh of this view, before the next scan.
    Refreshed(String),
    /// The last scan gets the keys of a join when the query runs.
    TakesKeys,
    ComputesNames,
    /// The later events were left out.
    TooMany,
}

pub enum OfferOutcome {
    Taken(Explained),
    Declined(String),
}

impl QueryContext<'_> {
    /// Keeps events from now on. They tell of every view that was looked at, and so are only for administrators.
    pub fn start_trace(&mut self) {
        self.trace = self.caller.is_administrator().then(RefCell::default);
    }

    pub fn take_events(&self) -> Vec<Event> {
        self.trace.as_ref().map(RefCell::take).unwrap_or_default()
    }

    pub(super) fn is_tracing(&self) -> bool {
        self.trace.as_ref().is_some_and(|events| events.borrow().len() <= MOST_EVENTS)
    }

    pub fn trace(&self, event: impl FnOnce() -> Event) {
        if let Some(events) = self.trace.as_ref().filter(|_| self.is_tracing()) {
            let is_full = events.borrow().len() == MOST_EVENTS;
            events.borrow_mut().push(if is_full { Event::TooMany } else { event() });
        }
    }

    /// What a database would run for one part. It also fails where reading would fail at once.
    pub fn statements(&self, scan: &Scan, part: &Part) -> Result<Vec<String>> {
        let Located::Source(source, scope) = self.catalog.entries.locate(&scan.scope)? else { return Ok(Vec::new()) };
        let request = SourceRequest::read(scope, scan::request_for(scan, part));
        Ok(self.snapshot.session(source).explain(request)?.statements)
    }

    /// The statements of all the plan's parts.
    pub fn statements_of(&self, scan: &Scan, plan: &ScanPlan) -> Result<Vec<String>> {
        let of_parts = plan.parts.iter().filter(|part| part.needs_source()).map(|part| self.statements(scan, part));
        Ok(of_parts.collect::<Result<Vec<_>>>()?.concat())
    }

    /// Asks the database how it would run a select. Gives the places of the inexact tests, or `None` if it declines.
    pub fn trace_offer(
        &self,
        source: &Arc<Source>,
        scans: &[Scan],
        request: &SourceRequest,
    ) -> Result<Option<Vec<u32>>> {
        let (inexact_tests, outcome) = match self.snapshot.session(source).explain(request.clone()) {
            Ok(explained) => (Some(explained.inexact_tests.clone()), OfferOutcome::Taken(explained)),
            Err(error) if error.kind() == ErrorKind::Declined => (None, OfferOutcome::Declined(error.message().into())),
            Err(error) => return Err(error),
        };
        self.trace(|| Event::Offer(scans.to_vec(), source.name.clone(), outcome));
        Ok(inexact_tests)
    }
}

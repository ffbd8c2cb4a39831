//! Several queries as parts of one, such as the tables of a SQL statement. They see each source in one state, and have
//! one summary.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use xweir_proto::v1::{self, Cache};
use xweir_query::memory::{self, Meter};
use xweir_query::value::ItemRef;
use xweir_query::{Plan, Profile, Query, Result};

use super::{Mediator, Request};
use crate::catalog::Catalog;
use crate::run::Run;
use crate::{Caller, Interrupt};

/// How the parts are read.
#[derive(Clone)]
pub struct Reading {
    pub cache: Cache,
    pub max_staleness: Option<Duration>,
    /// With `Some(analyze)`, each part leaves a report. Without `analyze`, no data is read.
    pub explain: Option<bool>,
    /// The one part, if it is known that there is no other and that it runs once.
    pub only: Option<Query>,
    pub meter: Meter,
    pub caller: Caller,
}

pub struct Reader<'a> {
    mediator: &'a Mediator,
    catalog: &'a Catalog,
    reading: &'a Reading,
    run: Run<'a>,
    reports: RefCell<Vec<(Query, String)>>,
}

impl Mediator {
    pub fn read<T>(&self, reading: &Reading, interrupt: &Interrupt, work: impl FnOnce(&Reader) -> T) -> T {
        let (catalog, _query) = (self.catalog(), interrupt.span().entered());
        let mut run = Run::for_request(self, &catalog, &reading.request(&Query::default()), interrupt);
        // A part that does not compile says so when it is asked for.
        if let Some(Ok(only)) = reading.only.as_ref().map(|only| reading.plan(only, self, &catalog)) {
            run = run.for_plan(&only);
        }
        if let Some(analyze) = reading.explain {
            run = run.explaining(analyze);
        }
        let reader = Reader { mediator: self, catalog: &catalog, reading, run, reports: RefCell::default() };
        memory::metered(Some(reading.meter.clone()), || work(&reader))
    }
}

impl Reading {
    pub fn request(&self, query: &Query) -> Request {
        Request {
            query: query.clone(),
            cache: self.cache,
            max_staleness: self.max_staleness,
            caller: self.caller.clone(),
        }
    }

    fn plan(&self, query: &Query, mediator: &Mediator, catalog: &Catalog) -> Result<Arc<Plan>> {
        match self.explain {
            Some(_) => mediator.plans.to_show(&self.request(query), catalog),
            None => mediator.plans.get_or_compile(&self.request(query), catalog).map(|prepared| prepared.plan.clone()),
        }
    }
}

impl Reader<'_> {
    /// As [`Reader::answer`], with all rights: the query is the definition of a view that the caller has a grant on.
    pub fn answer_for_view(&self, query: &Query, emit: &mut dyn FnMut(ItemRef) -> Result<()>) -> Result<()> {
        self.run.hide_traffic();
        xweir_query::execute(&*self.reading.plan(query, self.mediator, self.catalog)?, &self.run, None, emit)
    }

    /// `emit` may ask for another part meanwhile.
    pub fn answer(&self, query: &Query, emit: &mut dyn FnMut(ItemRef) -> Result<()>) -> Result<()> {
        let plan = self.reading.plan(query, self.mediator, self.catalog)?;
        let host = self.run.host_for(&plan)?;
        let Some(analyze) = self.reading.explain else { return xweir_query::execute(&plan, &host, None, emit) };
        let profile = Profile::default();
        let outcome = match analyze {
            true => xweir_query::execute(&plan, &host, Some(&profile), emit),
            false => self.run.decide_plan(&plan),
        };
        self.reports.borrow_mut().push((query.clone(), self.run.report(&plan, &profile)));
        outcome
    }

    pub fn take_reports(&self) -> Vec<(Query, String)> {
        self.reports.take()
    }

    pub fn summary(&self) -> v1::Summary {
        self.run.summary()
    }
}

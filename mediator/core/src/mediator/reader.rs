//! Several queries as parts of one, such as the tables of a SQL statement. They see each source in one state, and have
//! one summary.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use xweir_proto::v1;
use xweir_query::memory::{self, Meter};
use xweir_query::value::Column;
use xweir_query::{Error, Plan, Profile, Query, Result, execute_tuples};

use super::Mediator;
use crate::access::Caller;
use crate::catalog::Catalog;
use crate::explain::{self, PlanTree, Reporting};
use crate::interrupt::Interrupt;
use crate::query::{CacheMode, QueryContext, Request};

/// How the parts are read.
#[derive(Clone)]
pub struct Reading {
    pub cache: CacheMode,
    pub max_staleness: Option<Duration>,
    /// If it is set, each part leaves a report.
    pub reporting: Option<Reporting>,
    /// The one part, if it is known that there is no other and that it runs once.
    pub only: Option<Query>,
    pub meter: Meter,
    pub caller: Caller,
}

pub struct Reader<'a> {
    mediator: &'a Mediator,
    catalog: &'a Catalog,
    reading: &'a Reading,
    context: QueryContext<'a>,
    reports: RefCell<Vec<(Query, PlanTree)>>,
}

impl Mediator {
    pub fn read<T>(&self, reading: &Reading, interrupt: &Interrupt, work: impl FnOnce(&Reader) -> T) -> T {
        let catalog = self.catalog();
        let _query = interrupt.span().entered();
        // A part that does not compile says so when it is asked for.
        let only_plan = reading.only.as_ref().and_then(|only| reading.plan(only, self, &catalog).ok());
        let request = reading.request(&Query::default());
        let mut context =
            QueryContext::new(&self.services, &catalog, &request, only_plan.as_deref(), request.arrived, interrupt);
        if reading.reporting.is_some() {
            context.start_trace();
        }
        let reader = Reader { mediator: self, catalog: &catalog, reading, context, reports: RefCell::default() };
        let outcome = memory::metered(Some(reading.meter.clone()), || work(&reader));
        self.services.store.trim();
        if reading.reporting != Some(Reporting::Preview) {
            reader.context.record.count_hits();
        }
        outcome
    }
}

impl Reading {
    pub fn request(&self, query: &Query) -> Request {
        Request {
            query: query.clone(),
            cache: self.cache,
            max_staleness: self.max_staleness,
            caller: self.caller.clone(),
            arrived: Instant::now(),
            with_plan: false,
        }
    }

    fn plan(&self, query: &Query, mediator: &Mediator, catalog: &Catalog) -> Result<Arc<Plan>> {
        match self.reporting {
            Some(_) => mediator.plans.to_show(&self.request(query), catalog),
            None => mediator.plans.get_or_compile(&self.request(query), catalog).map(|compiled| compiled.plan.clone()),
        }
    }
}

impl Reader<'_> {
    /// As [`Reader::answer`], with all rights: the query is the definition of a view that the caller has a grant on.
    pub fn answer_for_view(&self, query: &Query, emit: &mut dyn FnMut(&[Column]) -> Result<()>) -> Result<()> {
        self.context.record.is_veiled.set(true);
        let plan = self.reading.plan(query, self.mediator, self.catalog)?;
        Error::catch(|| execute_tuples(&plan, &self.context, None, emit))
    }

    /// The items of the query are arrays, and `emit` gets them as columns. It may ask for another part meanwhile.
    pub fn answer(&self, query: &Query, emit: &mut dyn FnMut(&[Column]) -> Result<()>) -> Result<()> {
        let plan = self.reading.plan(query, self.mediator, self.catalog)?;
        let host = self.context.host_for(&plan)?;
        let profile = Profile::default();
        let outcome = Error::catch(|| match self.reading.reporting {
            None | Some(Reporting::Plan) => execute_tuples(&plan, &host, None, emit),
            Some(Reporting::Preview) => explain::preview(&self.context, &plan),
            Some(Reporting::Analysis) => execute_tuples(&plan, &host, Some(&profile), emit),
        });
        if self.reading.reporting.is_some() {
            self.reports.borrow_mut().push((query.clone(), explain::report(&self.context, &plan, &profile)));
        }
        outcome
    }

    pub fn take_reports(&self) -> Vec<(Query, PlanTree)> {
        self.reports.take()
    }

    pub fn summary(&self) -> v1::Summary {
        self.context.summary().into()
    }
}

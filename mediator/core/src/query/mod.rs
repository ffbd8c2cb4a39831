//! One query at work. Its [`QueryContext`] is the engine's host: it has each scan planned, and runs that plan.

mod bills;
mod composed;
mod guard;
mod look_up;
mod named;
mod plans;
mod prepare;
mod pushdown;
mod read;
mod record;
mod results;
mod trace;
mod trial;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use xweir_query::pattern::{Condition, Parts};
use xweir_query::plan::{Op, Scan, Scope};
use xweir_query::relational::Select;
use xweir_query::value::{ItemRef, Items};
use xweir_query::{Error, ErrorKind, Fragments, Host, Plan, Query, Result, Selected};
use xweir_xml::Segment;

use bills::Bills;
use guard::Guard;
pub use plans::Plans;
use record::Record;
pub use record::{Mode, Summary};
pub use results::ResultPlan;
pub use trace::{Event, OfferOutcome};
pub use trial::Trial;

use crate::access::Caller;
use crate::catalog::{Catalog, Located};
use crate::interrupt::Interrupt;
use crate::planner::{Part, ScanPlan};
use crate::scan::Order;
use crate::services::Services;
use crate::snapshot::{Snapshot, Visits};
use crate::source::Traffic;

/// How often work starts again when a file changes under it, or a stored chunk turns out damaged.
pub const RETRIES: usize = 5;

/// How a query uses views.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum CacheMode {
    /// It uses them where they cost less than the source.
    #[default]
    Auto,
    /// It uses every view that helps.
    Prefer,
    /// It fails rather than read data from a source.
    Only,
    /// It reads no stored view.
    Off,
}

pub struct Request {
    pub query: Query,
    pub cache: CacheMode,
    /// How long ago a view may last have been found current, to be used with no check. `None` leaves it to the sources' URLs.
    pub max_staleness: Option<Duration>,
    /// The answer shows every change that was committed before this.
    pub arrived: Instant,
    pub caller: Caller,
    /// Whether the summary is to have the plan that the query ran.
    pub with_plan: bool,
}

/// Takes a query's answer.
pub trait Output {
    fn item(&mut self, item: ItemRef) -> Result<()>;

    /// Adds to an item that comes in parts.
    fn part(&mut self, text: &str) -> Result<()>;

    fn end_item(&mut self) -> Result<()>;

    /// Forgets the items so far, and says whether it could. It cannot once some have left.
    fn restart(&mut self) -> bool;
}

pub struct QueryContext<'a> {
    pub services: &'a Services,
    pub catalog: &'a Catalog,
    pub interrupt: &'a Interrupt,
    pub snapshot: Snapshot<'a>,
    pub began: SystemTime,
    /// Whose query it is. The definitions of views run with all rights.
    caller: Caller,
    cache: CacheMode,
    max_staleness: Option<Duration>,
    /// Whether the one view that the query reads is [`composed`] into its scans.
    composes: bool,
    /// The plans of all scans, if the query is a [`Trial`].
    planned_ahead: &'a [(Arc<Scan>, Arc<ScanPlan>)],
    /// For each scope whose database was offered more than a scan, whether views are to do that work instead.
    left_to_views: RefCell<HashMap<Scope, bool>>,
    /// The views that were asked for by name, as documents. One that is being built is `None`.
    documents: RefCell<HashMap<String, Option<Arc<Segment>>>>,
    pub record: Record,
    pub bills: Bills,
    /// What was decided, if the query is to be explained.
    trace: Option<RefCell<Vec<Event>>>,
}

pub fn uses_computed_views(plan: &Plan) -> bool {
    plan.roots().any(|root| root.contains(&|expr| matches!(expr.op, Op::Stored { .. })))
}

/// Whether the plan reaches data only by the scans that it lists.
fn has_only_plain_scans(plan: &Plan) -> bool {
    let reads_more =
        plan.roots().any(|root| root.contains(&|expr| matches!(expr.op, Op::Stored { .. } | Op::Narrowed(_))));
    !reads_more && !plan.has_computed_names()
}

/// It errs towards the earlier.
fn wall_time_of(instant: Instant) -> SystemTime {
    let now = SystemTime::now();
    now - instant.elapsed()
}

impl<'a> QueryContext<'a> {
    /// For the maintainer. It has all rights, and uses every view that helps.
    pub fn for_refresh(
        services: &'a Services,
        catalog: &'a Catalog,
        visits: Visits,
        since: Instant,
        traffic: Arc<Traffic>,
        interrupt: &'a Interrupt,
    ) -> QueryContext<'a> {
        QueryContext {
            services,
            catalog,
            interrupt,
            snapshot: Snapshot::new(&catalog.entries, visits, since, traffic, services.limits.stall, interrupt),
            began: wall_time_of(since),
            caller: Caller::default(),
            cache: CacheMode::Prefer,
            max_staleness: Some(Duration::ZERO),
            composes: false,
            planned_ahead: &[],
            left_to_views: RefCell::default(),
            documents: RefCell::default(),
            record: Record::default(),
            bills: Bills::default(),
            trace: None,
        }
    }

    /// `only_plan` is the one plan that will run in the context, if that is known.
    pub fn new(
        services: &'a Services,
        catalog: &'a Catalog,
        request: &Request,
        only_plan: Option<&Plan>,
        since: Instant,
        interrupt: &'a Interrupt,
    ) -> QueryContext<'a> {
        let plain_plan = only_plan.filter(|plan| has_only_plain_scans(plan));
        let is_of_source = |scan: &Scan| matches!(catalog.entries.locate(&scan.scope), Ok(Located::Source(..)));
        let has_one_scan = plain_plan.is_some_and(|plan| matches!(plan.scans()[..], [only] if is_of_source(only)));
        let visits = if has_one_scan { Visits::One } else { Visits::Several };
        let mut context = QueryContext {
            caller: request.caller.clone(),
            cache: request.cache,
            max_staleness: request.max_staleness,
            ..QueryContext::for_refresh(services, catalog, visits, since, Arc::default(), interrupt)
        };
        context.composes = plain_plan.is_some_and(|plan| context.can_compose(plan));
        context
    }

    pub fn answer(&self, plan: &Plan, output: &mut dyn Output) -> Result<()> {
        let host = self.host_for(plan)?;
        if self.planned_ahead.is_empty() {
            if let Op::Scan(scan) = &plan.body.op
                && host.veil(scan, self.print_whole(plan, output))?
            {
                return Ok(());
            }
            self.ask_ahead(plan);
        }
        xweir_query::print(plan, &host, None, &mut |item| self.bills.on_clients_time(|| self.send(item, output)))?;
        self.bills.settle();
        Ok(())
    }

    /// A control character is an error in a database's text. In a file it is XML 1.1, and is written as that writes it.
    fn send(&self, item: ItemRef, output: &mut dyn Output) -> Result<()> {
        if self.record.has_read_tables.get() {
            item.check_characters()?;
        } else if let Some(node) = item.node().filter(|node| node.kind().has_children())
            && node.segment.find_illegal(node.id).is_some()
        {
            output.part(&xweir_xml::escape::controls(&node.segment.to_xml(node.id)))?;
            return output.end_item();
        }
        output.item(item)
    }

    /// To be called before data of this source or view is read.
    fn note_read_of(&self, name: &str) {
        self.record.has_read_tables.update(|has| has || self.catalog.entries.may_hold_tables(name));
    }

    /// The host for a plan of the caller's. It fails if the plan names what the caller may not read.
    pub fn host_for(&self, plan: &Plan) -> Result<Guard<'_>> {
        Guard::new(self, plan)
    }

    pub fn summary(&self) -> Summary {
        let node = self.services.cluster().map(|cluster| cluster.name().into()).unwrap_or_default();
        Summary { node, ..self.record.summary(&self.snapshot.query, &self.caller) }
    }
}

impl QueryContext<'_> {
    fn scan_in<'a>(&'a self, order: Order, scan: &Scan) -> Result<Fragments<'a>> {
        self.note_read_of(scan.scope.split().0);
        if let Some(composed) = self.composed(scan) {
            return self.scan_in(order, &composed);
        } else if let Some(view) = self.view_to_build(scan)? {
            return self.scan_view(view, scan);
        }
        self.prepare(scan)?.run(scan, order, self)
    }
}

impl Host for QueryContext<'_> {
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        self.scan_in(Order::Document, scan)
    }

    fn scan_in_any_order<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        self.scan_in(Order::Any, scan)
    }

    fn count(&self, scan: &Scan) -> Result<u64> {
        if let Some(composed) = self.composed(scan) {
            return self.count(&composed);
        } else if self.view_to_build(scan)?.is_some() {
            return xweir_query::count_nodes(self, &mut self.scan(scan)?);
        }
        let prepared = self.prepare(scan)?;
        if let [Part::Local(local)] = &prepared.plan.parts[..]
            && let Some(count) = self.count_by_outlines(scan, local)?
        {
            prepared.bill_answer(Duration::ZERO, 0);
            return Ok(count);
        }
        // So the root of a large file is counted without being held.
        let names = Scan { parts: Parts::NAME, ..scan.clone() };
        xweir_query::count_nodes(self, &mut prepared.run(&names, Order::Any, self)?)
    }

    fn select<'a>(&'a self, select: &Select) -> Result<Option<Selected<'a>>> {
        self.run_select(select).inspect(|selected| self.record.has_read_tables.update(|has| has || selected.is_some()))
    }

    fn takes_keys(&self, scan: &Scan, suppliers: &[&Scan], keys: usize) -> bool {
        self.keys_pay(scan, suppliers, keys)
    }

    fn stored(&self, view: &str, rise: u32) -> Result<Option<Items>> {
        self.note_read_of(view);
        let view = self.catalog.entries.view(view)?;
        if let Some(scan) = self.scan_of_items(view) {
            return self.copies(&scan).map(Some);
        }
        self.stored_result(view, rise)
    }

    fn totals(&self, view: &str) -> Result<Option<Items>> {
        self.note_read_of(view);
        self.stored_totals(self.catalog.entries.view(view)?)
    }

    fn look_up<'a>(&'a self, scan: &Scan, condition: &Condition, keys: usize) -> Result<Option<Fragments<'a>>> {
        self.look_up_keys(scan, condition, keys)
    }

    fn document_names(&self, scope: &Scope) -> Result<Vec<Arc<str>>> {
        let (name, path) = scope.split();
        let Some(source) = self.catalog.entries.sources.get(name).filter(|source| !source.is_database()) else {
            return xweir_query::scan_names(self, scope);
        };
        Ok(self.snapshot.names(source, path)?.iter().map(|file| format!("{name}/{}", file.name).into()).collect())
    }

    fn resource(&self, uri: &str) -> Result<Vec<u8>> {
        let scope = Scope::new(uri, false);
        let (name, path) = scope.split();
        let source = self.catalog.entries.source(name).map_err(|error| Error::new("FOUT1170", error.message()))?;
        if self.cache == CacheMode::Only {
            let message = format!("no view holds the file {uri}, and cache `only` forbids asking source `{name}`");
            return Err(Error::new(ErrorKind::NotCached, message));
        }
        self.snapshot.session(source).fetch(path, self.services.limits.query_bytes)
    }

    fn check_interrupt(&self) -> Result<()> {
        self.interrupt.check()
    }
}

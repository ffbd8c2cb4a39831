//! One query's run: the engine's host, and the keeper of what the query has seen and used.

mod alone;
mod choice;
mod composed;
mod cost;
mod explain;
mod guard;
mod merge;
mod named;
mod pushdown;
mod read;
mod recompute;
mod refresh;
mod route;
mod search;
mod staleness;
mod trial;
mod uses;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use xweir_proto::v1::{self, Cache};
use xweir_query::pattern::Parts;
use xweir_query::plan::{Op, Scan, Scope};
use xweir_query::relational::Select;
use xweir_query::value::Items;
use xweir_query::{Error, Fragments, Host, Plan, Result, Selected};
use xweir_xml::Segment;

use alone::{Alone, Holding};
pub use explain::heading;
use guard::Guard;
use merge::Merge;
use route::Route;
pub use trial::{Cover, Trial};

use crate::catalog::{Catalog, Located};
use crate::source::{Listing, Reading, Session, Source, Traffic};
use crate::view::{Inputs, View};
use crate::{Caller, Interrupt, Mediator, Output, Request};

pub struct Run<'a> {
    mediator: &'a Mediator,
    catalog: &'a Catalog,
    /// Whose query it is. The definitions of views run with all rights.
    caller: Caller,
    /// Whether the query has read a view whose sources the caller may not see.
    is_veiled: Cell<bool>,
    cache: Cache,
    max_staleness: Option<Duration>,
    interrupt: &'a Interrupt,
    began: SystemTime,
    /// Whether a check was skipped.
    is_stale: Cell<bool>,
    /// Whether the query may come back to a source, and must then find it as it was.
    revisits: bool,
    /// Whether the one view that the query reads is [`composed`] into its scans.
    composes: bool,
    sessions: RefCell<HashMap<String, Rc<Session>>>,
    listings: RefCell<HashMap<Scope, Arc<Listing>>>,
    /// One for each result being worked out that will be kept, innermost last.
    recorders: RefCell<Vec<Inputs>>,
    /// The views that were asked for by name, as documents; `None` while one is being built.
    documents: RefCell<HashMap<String, Option<Arc<Segment>>>>,
    traffic: Rc<Traffic>,
    /// Whether the query waited for data that another query was fetching.
    waited: Cell<bool>,
    used_views: RefCell<BTreeSet<String>>,
    used_indexes: RefCell<BTreeSet<String>>,
    /// With one, it has the answer to each scan.
    trial: Option<&'a Trial>,
    /// What `explain` says of each scan.
    notes: Option<RefCell<Vec<String>>>,
    /// Only decide, and neither read nor refresh.
    is_dry: bool,
}

impl<'a> Run<'a> {
    pub fn new(mediator: &'a Mediator, catalog: &'a Catalog, cache: Cache, interrupt: &'a Interrupt) -> Run<'a> {
        Run {
            mediator,
            catalog,
            caller: Caller::default(),
            is_veiled: Cell::new(false),
            cache,
            max_staleness: None,
            interrupt,
            began: SystemTime::now(),
            is_stale: Cell::new(false),
            revisits: true,
            composes: false,
            sessions: RefCell::default(),
            listings: RefCell::default(),
            recorders: RefCell::default(),
            documents: RefCell::default(),
            traffic: Rc::default(),
            waited: Cell::new(false),
            used_views: RefCell::default(),
            used_indexes: RefCell::default(),
            trial: None,
            notes: None,
            is_dry: false,
        }
    }

    pub fn for_request(
        mediator: &'a Mediator,
        catalog: &'a Catalog,
        request: &Request,
        interrupt: &'a Interrupt,
    ) -> Run<'a> {
        let (max_staleness, caller) = (request.max_staleness, request.caller.clone());
        Run { max_staleness, caller, ..Run::new(mediator, catalog, request.cache, interrupt) }
    }

    /// Spares the adapters holding versions for a plan that reads a source once.
    pub fn for_plan(self, plan: &Plan) -> Run<'a> {
        let reads_more =
            plan.roots().any(|root| root.contains(&|expr| matches!(expr.op, Op::Stored { .. } | Op::Narrowed(_))));
        let is_source = |scan: &Scan| matches!(self.catalog.entries.locate(&scan.scope), Ok(Located::Source(..)));
        let reads_once =
            matches!(plan.scans()[..], [only] if is_source(only)) && !reads_more && !plan.has_computed_names();
        let composes = self.can_compose(plan) && !reads_more && !plan.has_computed_names();
        Run { revisits: !reads_once, composes, ..self }
    }

    pub fn on_trial(self, trial: &'a Trial) -> Run<'a> {
        Run { trial: Some(trial), is_stale: Cell::new(trial.skips_check), ..self }
    }

    pub fn answer(&self, plan: &Plan, output: &mut dyn Output) -> Result<()> {
        let host = self.host_for(plan)?;
        if self.trial.is_none() {
            if let Op::Scan(scan) = &plan.body.op
                && host.veil(scan, self.print_whole(plan, output))?
            {
                return Ok(());
            }
            self.ask_ahead(plan);
        }
        xweir_query::print(plan, &host, None, &mut |item| output.item(item))
    }

    /// The host for a plan of the caller's. It fails if the plan names what the caller may not read.
    pub fn host_for(&self, plan: &Plan) -> Result<Guard<'_>> {
        Guard::new(self, plan)
    }

    pub fn hide_traffic(&self) {
        self.is_veiled.set(true);
    }

    /// Whether the view can be used here. A node copies one that it lacks, and fills only those that it owns.
    fn is_at_hand(&self, view: &View) -> bool {
        let Some(cluster) = self.mediator.cluster().filter(|_| view.is_placed()) else { return true };
        if view.is_filled() {
            view.borrowed.lock().iter_mut().for_each(|used| *used = Instant::now());
            return true;
        }
        let is_own = cluster.owns(view.name());
        *view.borrowed.lock() = (!is_own).then(Instant::now);
        let copied = view.copy(cluster, &self.mediator.store, self.interrupt);
        copied.inspect_err(|error| tracing::debug!("no copy of `{}`: {}", view.name(), error.message())).is_ok()
            || is_own
    }

    /// The one view that answers the scan, or else the route to its parts.
    fn way_to(&self, scan: &Scan) -> Result<Result<Holding, Route>> {
        if let Some(holding) = self.trial.and_then(|trial| trial.holding(scan)) {
            self.note_use(&holding.view);
            return Ok(Ok(holding));
        }
        let route = self.route(scan)?;
        if let (false, false, Located::Source(source, _)) =
            (route.needs_source(), self.revisits, self.catalog.entries.locate(&scan.scope)?)
        {
            // A slow client must not keep a database's writers waiting.
            self.sessions.borrow().get(&source.name).into_iter().for_each(|session| session.close());
        }
        Ok(route.alone(scan).ok_or(route))
    }

    fn session(&self, source: &Arc<Source>) -> Rc<Session> {
        let open = || Session::new(source.clone(), self.interrupt.clone(), self.traffic.clone(), self.revisits);
        self.sessions.borrow_mut().entry(source.name.clone()).or_insert_with(open).clone()
    }

    /// The documents of a scope, as of some moment after the query began.
    fn listing(&self, scope: &Scope) -> Result<Arc<Listing>> {
        let known = self.listings.borrow().get(scope).cloned();
        let listing = match known {
            Some(listing) => listing,
            None => match self.catalog.entries.locate(scope)? {
                // A lone read tells the adapter which versions it counts on, and so needs no snapshot in common.
                Located::Source(source, wire)
                    if !self.revisits && !self.sessions.borrow().contains_key(&source.name) =>
                {
                    source.shared_listing(wire, self.interrupt)?
                }
                Located::Source(source, wire) => self.session(source).list(&wire)?,
                Located::Virtual(view) => Arc::new(self.listing_of_virtual(view)?),
                // What a view reads is listed on its own. This stands for its definition.
                Located::View(view) => {
                    Arc::new(Listing { digest: view.meaning().to_le_bytes().to_vec().into(), documents: Vec::new() })
                }
            },
        };
        self.listings.borrow_mut().insert(scope.clone(), listing.clone());
        for inputs in self.recorders.borrow_mut().iter_mut() {
            inputs.insert(scope.clone(), listing.digest.clone());
        }
        Ok(listing)
    }

    /// Runs `work`, and also returns the state of each scope that it read.
    fn recording<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Inputs)> {
        self.recorders.borrow_mut().push(Inputs::new());
        let outcome = work();
        let inputs = self.recorders.borrow_mut().pop().unwrap_or_default();
        outcome.map(|value| (value, inputs))
    }

    /// A scope that cannot be listed counts as changed. Whatever then reads it reports why.
    fn are_current(&self, inputs: &Inputs) -> bool {
        inputs.iter().all(|(scope, digest)| self.listing(scope).is_ok_and(|now| now.digest == digest))
    }

    fn note_use(&self, view: &View) {
        if self.used_views.borrow_mut().insert(view.name().into()) && !self.is_dry && self.trial.is_none() {
            view.usage.hits.fetch_add(1, Relaxed);
        }
    }

    fn note_read(&self, scan: &Scan, reading: &Reading) {
        if self.cache != Cache::Off && !reading.has_failed() {
            self.mediator.automatic.observe(
                scan,
                reading.bytes,
                reading.seconds,
                reading.source().speed().bytes_per_second,
            );
        }
    }

    fn note(&self, line: impl FnOnce() -> String) {
        // Notes tell of every view that was looked at, with its conditions.
        if let Some(notes) = self.notes.as_ref().filter(|_| self.caller.is_administrator()) {
            notes.borrow_mut().push(line());
        }
    }

    pub fn summary(&self) -> v1::Summary {
        let views: Vec<String> = self.used_views.borrow().iter().cloned().collect();
        let mode = match (views.is_empty(), self.traffic.requests.get() > 0 || self.waited.get()) {
            (true, _) => v1::Mode::SourceOnly,
            (false, true) => v1::Mode::ViewPlusSource,
            (false, false) => v1::Mode::ViewOnly,
        };
        let may_name = |name: &&String| self.caller.may_read(name.split(':').next().unwrap_or_default());
        // How much a source sent would tell of rows that the view leaves out.
        let shown = |count: &Cell<u64>| if self.is_veiled.get() { 0 } else { count.get() };
        v1::Summary {
            mode: mode.into(),
            views: views.iter().filter(may_name).cloned().collect(),
            indexes: self
                .used_indexes
                .borrow()
                .iter()
                .filter(|name| may_name(name) && !self.is_veiled.get())
                .cloned()
                .collect(),
            node: self.mediator.cluster().map(|cluster| cluster.name().into()).unwrap_or_default(),
            stale: self.is_stale.get(),
            source_requests: self.traffic.requests.get(),
            source_items: shown(&self.traffic.items),
            source_bytes: shown(&self.traffic.bytes),
        }
    }
}

impl Host for Run<'_> {
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        if let Some(composed) = self.composed(scan) {
            return self.scan(&composed);
        } else if let Some(view) = self.view_to_build(scan)? {
            return self.scan_view(view, scan);
        }
        Ok(match self.way_to(scan)? {
            Ok(holding) => Box::new(Alone::start(self, scan, holding)?),
            Err(route) => Box::new(Merge::start(self, scan, route)?),
        })
    }

    fn count(&self, scan: &Scan) -> Result<u64> {
        if let Some(composed) = self.composed(scan) {
            return self.count(&composed);
        } else if self.view_to_build(scan)?.is_some() {
            return xweir_query::count_nodes(self, &mut self.scan(scan)?);
        }
        match self.way_to(scan)? {
            Ok(holding) => Alone::count(self, scan, holding),
            Err(route) => {
                // So the root of a large file is counted without being held.
                let names = Scan { parts: Parts::NAME, ..scan.clone() };
                xweir_query::count_nodes(self, &mut Merge::start(self, &names, route)?)
            }
        }
    }

    fn select<'a>(&'a self, select: &Select) -> Result<Option<Selected<'a>>> {
        self.run_select(select)
    }

    fn takes_keys(&self, scan: &Scan, suppliers: &[&Scan], keys: usize) -> bool {
        self.keys_pay(scan, suppliers, keys)
    }

    fn stored(&self, view: &str, rise: u32) -> Result<Option<Items>> {
        let view = self.catalog.entries.view(view)?;
        if let Some(scan) = self.scan_of_items(view) {
            return self.copies(&scan).map(Some);
        }
        self.usable_contents(view, rise)?.map(|contents| self.stored_items(view, &contents)).transpose()
    }

    fn resource(&self, uri: &str) -> Result<Vec<u8>> {
        let scope = Scope::new(uri, false);
        let (name, path) = scope.split();
        let source = self.catalog.entries.source(name).map_err(|error| Error::new("FOUT1170", error.message()))?;
        if self.cache == Cache::Only {
            let message = format!("no view holds the file {uri}, and cache `only` forbids asking source `{name}`");
            return Err(Error::new(xweir_proto::code::NOT_CACHED, message));
        }
        let most_bytes = self.mediator.admission.limits.query_bytes;
        self.session(source).fetch(v1::FetchRequest { path: path.into(), most_bytes })
    }

    fn check_interrupt(&self) -> Result<()> {
        self.interrupt.check()
    }
}

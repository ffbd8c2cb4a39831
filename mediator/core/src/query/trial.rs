//! Answering from views while the sources are still being asked whether those are current.
//!
//! Most checks find no change. So a query that views have answered alone before starts on them at once, with the matches of
//! last time. Its answer must not leave before [`Trial::check`] has agreed. If that does not, the query runs the usual way.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use xweir_query::Plan;
use xweir_query::plan::Scan;

use super::{CacheMode, QueryContext, Request, uses_computed_views, wall_time_of};
use crate::catalog::{Catalog, Located};
use crate::interrupt::Interrupt;
use crate::matching::Answer;
use crate::planner::{self, Account, Part, ScanPlan, Shape, Verdict, ViewMatch};
use crate::services::Services;
use crate::source::{Checked, Inventory, Terms, Warning};

const QUICK: Duration = Duration::from_micros(200);

/// For each scan of a plan, the view that contains it. It holds for one catalog.
pub struct Cover {
    scans: Vec<CoveredScan>,
    /// Of the work that databases were offered, and that views do instead.
    offers: Vec<Arc<Account>>,
    /// Whether the last trial took less time than handing it to a thread and back would.
    was_quick: AtomicBool,
}

struct CoveredScan {
    scan: Arc<Scan>,
    view: String,
    answer: Arc<Answer>,
    /// Only the scan of a database has one.
    account: Option<Arc<Account>>,
}

pub struct Trial {
    catalog: Arc<Catalog>,
    pub(crate) plan: Arc<Plan>,
    cover: Arc<Cover>,
    /// For each scan of the cover. Each plan has one part, which is local.
    scans: Vec<(Arc<Scan>, Arc<ScanPlan>)>,
    /// `None` if the checks may take any time, and are not billed.
    patience: Option<Duration>,
    /// For each scan, those that the answer gives. The check must find the same.
    warnings: Vec<Vec<Warning>>,
    since: Instant,
}

impl QueryContext<'_> {
    pub fn cover(&self, plan: &Plan) -> Option<Cover> {
        let scans = plan.scans();
        if uses_computed_views(plan) || plan.has_computed_names() || scans.is_empty() {
            return None;
        }
        let covered = |scan: &&Scan| {
            let source = self.source_of(scan)?;
            // Two checks of one source would not be of one moment.
            if scans.iter().any(|other| {
                other.scope != scan.scope && self.source_of(other).is_some_and(|it| Arc::ptr_eq(it, source))
            }) {
                return None;
            }
            let matched = self.choose(scan).matches.pop().filter(|matched| matched.contains(scan))?;
            let estimate = || source.speed().time_for(0);
            let account = source.is_database().then(|| self.services.prices.account(Shape::of(scan), estimate));
            Some(CoveredScan {
                scan: Arc::new(Scan::clone(scan)),
                view: matched.view.name().into(),
                answer: matched.answer?,
                account,
            })
        };
        Some(Cover {
            scans: scans.iter().map(covered).collect::<Option<_>>()?,
            offers: self.bills.accounts(),
            was_quick: AtomicBool::new(false),
        })
    }
}

impl Cover {
    /// Whether each view still has the coverage by which it was found to contain its scan.
    pub fn still_holds(&self, catalog: &Catalog) -> bool {
        self.scans.iter().all(|CoveredScan { view, answer, .. }| {
            let contents = catalog.entries.views.get(view).map(|view| view.stored.contents());
            contents.is_some_and(|contents| answer.holds_with(contents.subtrees().coverage.as_ref()))
        })
    }
}

impl Trial {
    /// `None` where a view is not likely to be current, or might not be worth its price.
    pub(crate) fn new(
        services: &Services,
        catalog: Arc<Catalog>,
        plan: Arc<Plan>,
        cover: Arc<Cover>,
        request: &Request,
    ) -> Option<Trial> {
        let is_auto = request.cache == CacheMode::Auto;
        let mut plans = Vec::new();
        let mut warnings = Vec::new();
        let mut skips_check = true;
        for CoveredScan { scan, view, answer, .. } in &cover.scans {
            let view = catalog.entries.views.get(view)?;
            let contents = view.stored.contents();
            answer.holds_with(contents.subtrees().coverage.as_ref()).then_some(())?;
            warnings.push(contents.warnings_for(&scan.scope));
            let bound = catalog.entries.staleness_allowed(view, request.max_staleness);
            if bound.is_some_and(|bound| view.upkeep.allow_staleness(bound)) {
                services.agenda.attend(view);
            }
            let is_young = bound.is_some_and(|bound| contents.is_within(bound));
            skips_check &= is_young;
            let is_on_disk = contents.plain_bytes() > services.store.hot_budget();
            if (is_auto && is_on_disk) || (!is_young && contents.has_lagged.load(Relaxed)) {
                return None;
            }
            let stored = view.stored_scan()?.clone();
            let matched =
                ViewMatch { view: view.clone(), stored, contents, answer: Some(answer.clone()), fills: false };
            plans.push(planner::local(scan, &matched)?);
        }
        let mut patience = None::<Duration>;
        let accounts = cover.scans.iter().filter_map(|covered| covered.account.as_ref()).chain(&cover.offers);
        for account in accounts.filter(|_| is_auto && !skips_check) {
            let Verdict::TryViews { patience: own } = account.verdict(Instant::now()) else { return None };
            patience = Some(patience.map_or(own, |others| others.min(own)));
        }
        let planned =
            |(covered, plan): (&CoveredScan, _)| (covered.scan.clone(), Arc::new(ScanPlan { skips_check, ..plan }));
        let scans = cover.scans.iter().zip(plans).map(planned).collect();
        Some(Trial { catalog, plan, cover, scans, patience, warnings, since: request.arrived })
    }

    pub(crate) fn context<'a>(
        &'a self,
        services: &'a Services,
        request: &Request,
        interrupt: &'a Interrupt,
    ) -> QueryContext<'a> {
        let context = QueryContext {
            planned_ahead: &self.scans,
            ..QueryContext::new(services, &self.catalog, request, None, self.since, interrupt)
        };
        self.warnings.iter().for_each(|warnings| context.snapshot.query.warnings.add(warnings));
        if self.patience.is_some() {
            self.cover.offers.iter().for_each(|account| context.bills.open_for_views(account.clone(), Duration::ZERO));
        }
        context
    }

    pub fn is_quick(&self) -> bool {
        self.cover.was_quick.load(Relaxed)
    }

    pub(crate) fn note_time(&self, time: Duration) {
        self.cover.was_quick.store(time <= QUICK, Relaxed);
    }

    /// Asks the sources at once. The result says whether the views held what those had at some moment after the query came.
    pub fn check(self: &Arc<Trial>) -> impl Future<Output = bool> + use<> {
        let started = Instant::now();
        let mut checks = Vec::new();
        for (number, (scan, plan)) in self.scans.iter().enumerate() {
            let is_first_of_scope = self.scans[..number].iter().all(|(earlier, _)| earlier.scope != scan.scope);
            if is_first_of_scope
                && !plan.skips_check
                && let Ok(Located::Source(source, scope)) = self.catalog.entries.locate(&scan.scope)
            {
                let patience = self.patience.filter(|_| source.is_database());
                checks.push((scan.clone(), source.begin_check(scope, Terms::within(patience), self.since)));
            }
        }
        let trial = self.clone();
        async move {
            for (scan, check) in checks {
                let listing = if let Ok(Checked::Listed(listing)) = check.await { Some(listing) } else { None };
                if !trial.agrees_with(&scan, listing.as_deref(), started.elapsed()) {
                    return false;
                }
            }
            true
        }
    }

    /// `listing` is what the check of the scope of `checked` has given, which took this `time`.
    fn agrees_with(&self, checked: &Scan, listing: Option<&Inventory>, time: Duration) -> bool {
        let of_scope = self.scans.iter().zip(&self.cover.scans).zip(&self.warnings);
        of_scope.filter(|(((scan, _), _), _)| scan.scope == checked.scope).all(|(((scan, plan), covered), warnings)| {
            let [Part::Local(local)] = &plan.parts[..] else { return false };
            let ViewMatch { stored, contents, .. } = &local.matched;
            let is_whole_view = stored.scope == scan.scope;
            let agrees = listing.filter(|listing| listing.warnings == *warnings).is_some_and(|listing| {
                let held = contents.subtrees();
                if is_whole_view {
                    held.documents.is_same_as(listing)
                } else {
                    held.documents_in(&scan.scope).is_same_as(listing)
                }
            });
            if !agrees {
                contents.has_lagged.store(true, Relaxed);
            } else if is_whole_view {
                contents.verify(wall_time_of(self.since), warnings);
            }
            match covered.account.as_ref().filter(|_| self.patience.is_some()) {
                Some(account) if agrees => account.note_answer(time, Duration::ZERO, Instant::now()),
                Some(account) => account.note_vain_try(time),
                None => {}
            }
            agrees
        })
    }
}

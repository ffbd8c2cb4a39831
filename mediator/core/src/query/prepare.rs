//! Gets the plan of one scan: it gathers what the planner needs, and lets the maintainer know what was found.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use xweir_query::pattern::{Condition, Pattern};
use xweir_query::plan::Scan;
use xweir_query::{Error, ErrorKind, Fragments, Result};
use xweir_xml::Fragment;

use super::{CacheMode, Event, QueryContext};
use crate::catalog::{Located, View};
use crate::matching::Answer;
use crate::planner::estimate::{Rates, bytes_to_send};
use crate::planner::{self, Account, Choice, Evidence, Part, Rejection, ScanPlan, Shape, Verdict, ViewMatch};
use crate::scan;
use crate::snapshot::Visits;
use crate::source::{Checked, Inventory, Source, Speed, Terms};
use crate::stored::{Contents, Subtrees};

/// How long a query that prefers views waits for a refresh, before it takes the changed part from the source.
const PREFERRED_WAIT: Duration = Duration::from_secs(10);
/// A query spends at most one part in so many of the time that it has left on a wait.
const SHARE_OF_TIME_LEFT: u32 = 4;

/// How much time a query may spend on views before it asks the source instead.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    /// `None` for however long the check takes.
    pub check: Option<Duration>,
    /// For the check and a wait for a refresh together.
    pub in_all: Duration,
}

/// A scan that is ready to run.
pub struct Prepared {
    pub plan: Arc<ScanPlan>,
    /// Only the scans of a database have one.
    account: Option<(Arc<Account>, Speed)>,
    /// What the check and any wait have taken.
    overhead: Duration,
}

impl Evidence for QueryContext<'_> {
    fn is_held_elsewhere(&self, view: &View) -> bool {
        view.is_placed() && self.services.cluster().is_some_and(|cluster| cluster.is_held_elsewhere(view.name()))
    }

    fn may_fill(&self, view: &View) -> bool {
        !view.is_placed() || self.services.cluster().is_none_or(|cluster| cluster.owns(view.name()))
    }

    fn selects_any(&self, answer: &Answer, held: &Subtrees) -> bool {
        scan::selects_any(answer, held)
    }

    fn has_filling(&self, scan: &Scan, held: &Subtrees) -> bool {
        scan::has_filling(scan, held)
    }

    fn sent_per_byte(&self, answer: &Answer, held: &Subtrees) -> f64 {
        scan::sent_per_byte(answer, held)
    }
}

pub(super) fn is_filtered(scan: &Scan) -> bool {
    scan.pattern.steps.iter().any(|step| step.condition != Condition::TRUE)
}

impl QueryContext<'_> {
    pub(super) fn source_of(&self, scan: &Scan) -> Option<&Arc<Source>> {
        if let Ok(Located::Source(source, _)) = self.catalog.entries.locate(&scan.scope) { Some(source) } else { None }
    }

    pub(super) fn speed_of(&self, scan: &Scan) -> Speed {
        self.source_of(scan).map_or(Speed::AT_FIRST, |source| source.speed())
    }

    pub fn choose(&self, scan: &Scan) -> Choice {
        let memory_bytes = self.services.store.hot_budget();
        match self.cache {
            CacheMode::Off => Choice::default(),
            CacheMode::Auto => {
                planner::choose(scan, self.catalog, Some(Rates { source: self.speed_of(scan), memory_bytes }), self)
            }
            CacheMode::Prefer | CacheMode::Only => planner::choose(scan, self.catalog, None, self),
        }
    }

    /// A read of files includes all the work of their check. So only the views of a database can cost more than the source.
    pub(super) fn account_of(&self, scan: &Scan, matches: &[ViewMatch]) -> Option<(Arc<Account>, Speed)> {
        let speed =
            self.source_of(scan).filter(|source| source.is_database() && self.cache == CacheMode::Auto)?.speed();
        let held_bytes = || matches.iter().map(|matched| matched.contents.stored_bytes()).sum();
        let estimate = || speed.time_for(if is_filtered(scan) { 0 } else { held_bytes() });
        Some((self.services.prices.account(Shape::of(scan), estimate), speed))
    }

    /// The error says why views are not worth a try.
    pub(super) fn patience(&self, account: Option<&Account>) -> Result<Patience, Rejection> {
        match (self.cache, account.map(|account| account.verdict(Instant::now()))) {
            (CacheMode::Prefer, _) => Ok(Patience { check: None, in_all: PREFERRED_WAIT }),
            (CacheMode::Only | CacheMode::Off, _) => Ok(Patience { check: None, in_all: Duration::ZERO }),
            (CacheMode::Auto, None) => Ok(Patience { check: None, in_all: Account::BRIEF }),
            (CacheMode::Auto, Some(Verdict::TryViews { patience })) => {
                Ok(Patience { check: Some(patience), in_all: patience })
            }
            (CacheMode::Auto, Some(Verdict::AskSource { view, source })) => {
                Err(Rejection::LatelyDearer { view, source })
            }
        }
    }

    /// A result that will be kept passes for current afterwards, and so takes nothing unchecked.
    pub(super) fn may_skip_check(&self, view: &Arc<View>, contents: &Contents) -> bool {
        let Some(bound) =
            self.catalog.entries.staleness_allowed(view, self.max_staleness).filter(|_| !self.snapshot.is_recording())
        else {
            return false;
        };
        if view.upkeep.allow_staleness(bound) {
            self.services.agenda.attend(view);
        }
        contents.is_within(bound)
    }

    /// The plan with no check, if the query allows all the views' ages.
    pub(super) fn plan_unchecked(&self, scan: &Scan, matches: &[ViewMatch]) -> Option<ScanPlan> {
        // Each view is asked, so that the maintainer hears of the bound for all of them.
        let too_old = matches.iter().filter(|matched| !self.may_skip_check(&matched.view, &matched.contents)).count();
        if too_old > 0 {
            return None;
        }
        let plan = planner::unchecked(scan, matches)?;
        matches
            .iter()
            .for_each(|matched| self.snapshot.query.warnings.add(&matched.contents.warnings_for(&scan.scope)));
        Some(ScanPlan { skips_check: true, ..plan })
    }

    /// Checks the chosen views, and plans by what that shows. It moves no data, and waits for no refresh.
    pub(super) fn plan(
        &self,
        scan: &Scan,
        mut choice: Choice,
        patience: Result<Patience, Rejection>,
    ) -> Result<ScanPlan> {
        let mut plan = self.plan_unchecked(scan, &choice.matches);
        if plan.is_none() && !choice.matches.is_empty() {
            // A check that the query has made already is paid for, whatever its price.
            let patience = if self.snapshot.has_checked(&scan.scope) { Ok(None) } else { patience.map(|it| it.check) };
            match patience
                .map(|patience| self.snapshot.check(&scan.scope, Terms { patience, concern: self.concern(scan) }))
            {
                Ok(checked) => match checked? {
                    Checked::Listed(listing) => plan = Some(self.divide(scan, choice.matches.clone(), &listing)),
                    Checked::Deferred { expected, .. } => choice.reject_all(&Rejection::CheckTooSlow { expected }),
                },
                Err(rejection) => choice.reject_all(&rejection),
            }
        }
        let mut plan = plan.unwrap_or_else(|| {
            ScanPlan::of_parts(if choice.is_contained { Vec::new() } else { vec![Part::Source(None)] })
        });
        plan.parts.extend(choice.elsewhere.into_iter().map(Part::Peer));
        plan.rejected = choice.rejected;
        Ok(plan)
    }

    /// A scan that picks rows of a table need not wait for changes to other rows, unless the query keeps the view young.
    fn concern<'s>(&self, scan: &'s Scan) -> Option<&'s Pattern> {
        let is_of_database = self.source_of(scan).is_some_and(|source| source.is_database());
        (is_of_database
            && self.snapshot.visits == Visits::One
            && scan.rise == 0
            && is_filtered(scan)
            && self.max_staleness.is_none_or(|bound| bound.is_zero()))
        .then_some(&scan.pattern)
    }

    fn divide(&self, scan: &Scan, matches: Vec<ViewMatch>, listing: &Inventory) -> ScanPlan {
        for ViewMatch { stored, contents, .. } in &matches {
            let is_current = !listing.holds_only_for_concerns && contents.subtrees().documents.is_same_as(listing);
            if stored.scope == scan.scope && is_current {
                contents.verify(self.began, &listing.warnings);
            }
        }
        let all_contents: Vec<_> =
            matches.iter().map(|matched| (matched.view.clone(), matched.contents.clone())).collect();
        let reads_by_name = self.source_of(scan).is_some_and(|source| source.reads_files_by_name());
        let overlaid = if let [only] = &matches[..] { planner::overlaid(scan, only, listing) } else { None };
        let plan = overlaid.unwrap_or_else(|| planner::divide(scan, matches, listing, reads_by_name));
        for (view, contents) in all_contents {
            let is_behind = plan.behind.iter().any(|behind| Arc::ptr_eq(&behind.view, &view));
            contents.has_lagged.store(is_behind || listing.holds_only_for_concerns, Relaxed);
        }
        ScanPlan { fetched_rows: listing.fetched_rows, ..plan }
    }

    /// The plan that the scan would have now, for `explain`.
    pub fn preview(&self, scan: &Scan) -> Result<ScanPlan> {
        let choice = self.choose(scan);
        let account = self.account_of(scan, &choice.matches);
        let plan = self.plan(scan, choice, self.patience(account.as_ref().map(|(account, _)| &**account)))?;
        self.accept(scan, &plan).map(|()| plan)
    }

    pub(super) fn prepare(&self, scan: &Scan) -> Result<Prepared> {
        if let Some((_, plan)) = self.planned_ahead.iter().find(|(planned, _)| **planned == *scan) {
            self.accept(scan, plan)?;
            return Ok(Prepared { plan: plan.clone(), account: None, overhead: Duration::ZERO });
        }
        let choice = self.choose_with_copies(scan)?;
        let started = Instant::now();
        let matches = choice.matches.clone();
        let account = self.account_of(scan, &matches);
        let patience = self.patience(account.as_ref().map(|(account, _)| &**account));
        let mut plan = self.plan(scan, choice, patience.clone())?;
        self.report_slow_checks(&plan);
        if let Ok(patience) = patience
            && !plan.behind.is_empty()
        {
            plan = self.catch_up(scan, plan, matches, started + patience.in_all)?;
        }
        let overhead = plan.price_of_check(started.elapsed());
        self.snapshot.record(&scan.scope)?;
        let plan = Arc::new(plan);
        if self.is_tracing() {
            let statements = self.statements_of(scan, &plan)?;
            self.trace(|| Event::Scan(scan.clone(), plan.clone(), statements));
        }
        self.accept(scan, &plan)?;
        if !plan.needs_source() {
            // A slow client must not keep a database's writers waiting.
            self.snapshot.end_only_visit();
        }
        Ok(Prepared { plan, account, overhead })
    }

    /// Chooses among the views that this node has, once it has copied those that it lacks.
    fn choose_with_copies(&self, scan: &Scan) -> Result<Choice> {
        let choice = self.choose(scan);
        if choice.elsewhere.is_empty() {
            return Ok(choice);
        }
        choice.elsewhere.iter().try_for_each(|view| self.copy_here(view))?;
        let mut choice = self.choose(scan);
        choice.is_contained &= choice.elsewhere.is_empty();
        choice.rejected.extend(choice.elsewhere.drain(..).map(|view| (view, Rejection::NotAtHand)));
        Ok(choice)
    }

    /// A copy that fails only leaves the view unfilled.
    pub(super) fn copy_here(&self, view: &Arc<View>) -> Result<()> {
        if let Ok(Err(error)) = self.interrupt.wait(&self.services.runtime, self.services.agenda.copy(view))? {
            tracing::debug!("no copy of `{}`: {}", view.name(), error.message());
        }
        Ok(())
    }

    /// Leaves the checks that no query would wait for to the maintainer.
    pub(super) fn report_slow_checks(&self, plan: &ScanPlan) {
        for (view, rejection) in &plan.rejected {
            if matches!(rejection, Rejection::CheckTooSlow { .. }) {
                view.stored.contents().has_lagged.store(true, Relaxed);
                self.wish(view, Bytes::new());
            }
        }
    }

    pub(super) fn wish(&self, view: &Arc<View>, seen: Bytes) {
        view.upkeep.wish(seen, self.snapshot.query.since);
        self.services.agenda.attend(view);
    }

    /// Has the views refreshed that are behind. If that is likely to be over by `deadline`, it waits and plans again.
    fn catch_up(
        &self,
        scan: &Scan,
        plan: ScanPlan,
        mut matches: Vec<ViewMatch>,
        deadline: Instant,
    ) -> Result<ScanPlan> {
        let listing = self.snapshot.listing_for(&scan.scope, self.concern(scan))?;
        let mut current_views = 0;
        for behind in &plan.behind {
            let Some(bytes) = behind.bytes_to_read() else {
                if behind.is_worth_a_refresh() {
                    self.wish(&behind.view, behind.seen.clone());
                }
                continue;
            };
            let has_caught_up = || behind.view.stored.contents().subtrees().documents.is_same_as(&listing);
            let expected = self.speed_of(scan).time_for(bytes);
            current_views += usize::from(self.await_refresh(
                &behind.view,
                behind.seen.clone(),
                expected,
                deadline,
                has_caught_up,
            )?);
        }
        let mut has_news = false;
        for matched in &mut matches {
            has_news |= matched.take_newest(scan);
        }
        if !has_news || !plan.needs_source() {
            return Ok(plan);
        }
        // The view may now be newer than the listing. If nothing else has to agree with it, its own state will do.
        let needs_no_listing = self.snapshot.visits == Visits::One && matches.len() == 1 && current_views == 1;
        let as_it_is = if needs_no_listing { planner::unchecked(scan, &matches) } else { None };
        if as_it_is.is_some() {
            self.snapshot.query.warnings.add(&matches[0].contents.warnings_for(&scan.scope));
        }
        Ok(ScanPlan { rejected: plan.rejected, ..as_it_is.unwrap_or_else(|| self.divide(scan, matches, &listing)) })
    }

    /// Asks for a refresh, and waits until `deadline` if it is `expected` to be over by then. Says whether the view is now
    /// current as of a moment after this call.
    pub(super) fn await_refresh(
        &self,
        view: &Arc<View>,
        seen: Bytes,
        expected: Duration,
        deadline: Instant,
        has_caught_up: impl Fn() -> bool,
    ) -> Result<bool> {
        let longest =
            deadline.saturating_duration_since(Instant::now()).min(self.interrupt.time_left() / SHARE_OF_TIME_LEFT);
        let pays = match self.cache {
            CacheMode::Prefer => true,
            CacheMode::Auto => expected.max(view.upkeep.running_for()) < longest,
            CacheMode::Only | CacheMode::Off => false,
        };
        let Some(mut waiting) =
            pays.then(|| view.upkeep.wish_and_wait(seen.clone(), self.snapshot.query.since)).flatten()
        else {
            self.wish(view, seen);
            return Ok(false);
        };
        self.services.agenda.attend(view);
        let refreshed = async { tokio::time::timeout(longest, waiting.until_refreshed(has_caught_up)).await };
        let outcome = self.interrupt.wait(&self.services.runtime, refreshed)?;
        if outcome.is_ok() {
            self.snapshot.query.traffic.add(waiting.claim_traffic());
            self.record.needed_source.set(true);
            self.trace(|| Event::Refreshed(view.name().into()));
        }
        Ok(outcome == Ok(true))
    }

    /// Takes note of the plan's views. It fails if the cache mode forbids the plan.
    fn accept(&self, scan: &Scan, plan: &ScanPlan) -> Result<()> {
        plan.views().into_iter().for_each(|view| self.record.note_view(view));
        self.record.is_stale.update(|is_stale| is_stale || plan.skips_check);
        // A virtual view that is worked out here may still get all it needs from views.
        if self.cache == CacheMode::Only
            && plan.needs_source()
            && let Located::Source(source, _) = self.catalog.entries.locate(&scan.scope)?
        {
            return Err(not_covered(source, scan, plan));
        }
        Ok(())
    }
}

fn not_covered(source: &Source, scan: &Scan, plan: &ScanPlan) -> Error {
    let remainder = plan.parts.iter().find_map(|part| match part {
        Part::Divided(divided) => divided.groups.iter().find_map(|group| group.remainder.clone()),
        _ => None,
    });
    let missing = Scan { pattern: remainder.unwrap_or_else(|| scan.pattern.clone()), ..scan.clone() };
    let mut message = format!("no view covers {missing}, and cache `only` forbids asking source `{}`", source.name);
    if let Some(behind) = plan.behind.iter().find(|behind| behind.bytes_to_read().is_some()) {
        message += &format!("; the view `{}` is out of date", behind.view.name());
    }
    Error::new(ErrorKind::NotCached, message)
}

impl Prepared {
    pub(super) fn run<'a>(
        self,
        scan: &Scan,
        order: scan::Order,
        context: &'a QueryContext<'a>,
    ) -> Result<Fragments<'a>> {
        // Outlines and indexes are built here, once, and so do not count as the search.
        let fragments = scan::run(scan, &self.plan, order, context)?;
        let Some((account, _)) = &self.account else { return Ok(fragments) };
        if !self.plan.views().is_empty() {
            return Ok(Box::new(Billed { fragments, prepared: self, time: Duration::ZERO, bytes: 0 }));
        }
        if self.plan.rejected.iter().any(|(_, reason)| matches!(reason, Rejection::CheckTooSlow { .. }))
            || !self.plan.behind.is_empty()
        {
            account.note_vain_try(self.overhead);
        }
        Ok(fragments)
    }

    /// Views have given an answer for which the source would have sent so many bytes.
    pub(super) fn bill_answer(&self, search: Duration, bytes: u64) {
        if let Some((account, speed)) = &self.account {
            account.estimate_source(speed.time_for(bytes));
            account.note_answer(self.overhead, search, Instant::now());
        }
    }
}

/// Measures an answer in which views have a part, for its account.
struct Billed<'a> {
    fragments: Fragments<'a>,
    prepared: Prepared,
    time: Duration,
    bytes: u64,
}

impl Iterator for Billed<'_> {
    type Item = Result<Fragment>;

    fn next(&mut self) -> Option<Result<Fragment>> {
        let started = Instant::now();
        let next = self.fragments.next();
        self.time += started.elapsed();
        if let Some(Ok(fragment)) = &next {
            self.bytes += bytes_to_send(fragment, &fragment.selected);
        }
        next
    }
}

impl Drop for Billed<'_> {
    fn drop(&mut self) {
        self.prepared.bill_answer(self.time, self.bytes);
    }
}

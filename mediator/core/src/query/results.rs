//! The stored result of a computed view. It is used whole or not at all.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use xweir_query::value::Items;
use xweir_query::{Error, Result};

use super::{CacheMode, Event, QueryContext};
use crate::catalog::{Located, Split, View, ViewKind};
use crate::matching::Miss;
use crate::planner::{Account, Evidence, Rejection, Shape};
use crate::source::{Checked, Speed, Terms};
use crate::stored::{Contents, Inputs, Share};

#[derive(Clone)]
pub enum ResultPlan {
    Stored {
        contents: Arc<Contents>,
        skips_check: bool,
    },
    /// Another node holds it.
    Elsewhere,
    /// The definition runs instead.
    Rejected(Rejection),
}

impl QueryContext<'_> {
    /// Runs the view's definition.
    pub fn evaluate(&self, view: &View) -> Result<Items> {
        let mut items = Items::default();
        let plan = view.plan.as_ref().map_err(Error::clone)?;
        xweir_query::execute(plan, self, None, &mut |item| {
            items.push(item);
            items.account()
        })?;
        Ok(items)
    }

    /// Whether the view holds what its sources have now.
    pub fn is_current(&self, contents: &Contents) -> bool {
        let inputs = contents.inputs();
        let is_current = contents.is_filled() && self.snapshot.are_current(&inputs);
        if is_current {
            contents.verify(self.began, &self.snapshot.warnings_of(&inputs));
        }
        is_current
    }

    /// About what it takes to work the view out.
    fn time_to_evaluate(&self, view: &View) -> Duration {
        view.upkeep.longest_round().max(Speed::AT_FIRST.time_for(view.stored.contents().stored_bytes()))
    }

    fn account_of_result(&self, view: &View, inputs: &Inputs) -> Option<Arc<Account>> {
        let is_of_database = |scope| matches!(self.catalog.entries.locate(scope), Ok(Located::Source(source, _)) if source.is_database());
        let has_account = self.cache == CacheMode::Auto && inputs.keys().any(is_of_database);
        has_account
            .then(|| self.services.prices.account(Shape::View(view.definition.id), || self.time_to_evaluate(view)))
    }

    /// Checks the inputs of a result of the view. The error says why that is not worth its time.
    pub(super) fn check_inputs(&self, view: &Arc<View>, inputs: &Inputs) -> Result<(), Rejection> {
        let started = Instant::now();
        let account = self.account_of_result(view, inputs);
        let patience = self.patience(account.as_deref())?;
        let Some(account) = account else { return Ok(()) };
        for scope in inputs.keys().filter(|scope| matches!(self.catalog.entries.locate(scope), Ok(Located::Source(..))))
        {
            // A scope that cannot be listed will count as changed.
            if let Ok(Checked::Deferred { expected, .. }) = self.snapshot.check(scope, Terms::within(patience.check)) {
                account.note_vain_try(started.elapsed());
                self.wish(view, Bytes::new());
                return Err(Rejection::CheckTooSlow { expected });
            }
        }
        account.note_answer(started.elapsed(), Duration::ZERO, Instant::now());
        Ok(())
    }

    /// `None` for a view whose result is never stored as one. It moves no data, and waits for no refresh.
    pub fn plan_result(&self, view: &Arc<View>, rise: u32) -> Option<ResultPlan> {
        match view.kind {
            ViewKind::Unstored(reason) => return Some(ResultPlan::Rejected(Rejection::Unstored(reason))),
            ViewKind::Computed { split: Split::Whole | Split::ByDocument { .. } | Split::Aggregate(_), .. }
                if self.cache != CacheMode::Off => {}
            _ => return None,
        }
        let contents = view.stored.contents();
        let rejection = if !contents.is_filled() && self.is_held_elsewhere(view) {
            return Some(ResultPlan::Elsewhere);
        } else if !contents.is_filled() && !self.may_fill(view) {
            Rejection::NotAtHand
        } else if rise > 0 && contents.has_source_nodes() {
            Rejection::Miss(Miss::LooksAbove)
        } else if self.may_skip_check(view, &contents) {
            return Some(ResultPlan::Stored { contents, skips_check: true });
        } else if let Err(rejection) = self.check_inputs(view, &contents.inputs()) {
            rejection
        } else if self.is_current(&contents) {
            return Some(ResultPlan::Stored { contents, skips_check: false });
        } else {
            Rejection::OutOfDate
        };
        Some(ResultPlan::Rejected(rejection))
    }

    /// Takes note of the plan's view.
    pub fn accept_result(&self, view: &Arc<View>, plan: &ResultPlan) {
        self.trace(|| Event::Result(view.clone(), plan.clone()));
        if !matches!(plan, ResultPlan::Rejected(_)) {
            self.record.note_view(view);
        }
        if let ResultPlan::Stored { skips_check: true, contents } = plan {
            self.snapshot.query.warnings.add(&contents.warnings());
            self.record.is_stale.set(true);
        }
    }

    /// The items of a computed view, after a copy or a refresh if need be. `None` if its definition must run instead.
    pub(super) fn stored_result(&self, view: &Arc<View>, rise: u32) -> Result<Option<Items>> {
        let Some(plan) = self.awaited_plan(view, rise)? else { return Ok(None) };
        self.read_result(view, plan, Contents::to_items)
    }

    /// The same for the totals of an aggregate view.
    pub(super) fn stored_totals(&self, view: &Arc<View>) -> Result<Option<Items>> {
        let Some((aggregate, plan)) = view.aggregate().zip(self.awaited_plan(view, 0)?) else { return Ok(None) };
        let totals = match &plan {
            ResultPlan::Stored { contents, .. } => contents.totals().cloned(),
            _ => return self.read_result(view, plan, Contents::to_items),
        };
        let Some(totals) = totals else { return Ok(None) };
        self.read_result(view, plan, |contents| {
            aggregate.aggregation.arrays(&totals.values(Share::are_few(contents.shares()))?)
        })
    }

    fn awaited_plan(&self, view: &Arc<View>, rise: u32) -> Result<Option<ResultPlan>> {
        let mut plan = self.plan_result(view, rise);
        if let Some(ResultPlan::Elsewhere) = plan {
            self.copy_here(view)?;
            plan = if view.is_filled() {
                self.plan_result(view, rise)
            } else {
                Some(ResultPlan::Rejected(Rejection::NotAtHand))
            };
        }
        if let Some(ResultPlan::Rejected(Rejection::OutOfDate)) = plan {
            self.await_result(view)?;
            plan = self.plan_result(view, rise);
        }
        Ok(plan)
    }

    fn read_result(
        &self,
        view: &Arc<View>,
        plan: ResultPlan,
        read: impl FnOnce(&Contents) -> Result<Items>,
    ) -> Result<Option<Items>> {
        self.accept_result(view, &plan);
        let ResultPlan::Stored { contents, .. } = plan else { return Ok(None) };
        view.usage.saved_bytes.fetch_add(contents.stored_bytes(), Relaxed);
        read(&contents).inspect_err(|error| view.stored.forget(&contents, error, &self.services.store)).map(Some)
    }

    /// A refresh takes no longer than the query would take to run the definition itself, and later queries share it.
    fn await_result(&self, view: &Arc<View>) -> Result<()> {
        let started = Instant::now();
        let inputs = view.stored.contents().inputs();
        let digests: Result<Vec<Bytes>> = inputs.keys().map(|scope| self.snapshot.digest(scope)).collect();
        let seen = digests.unwrap_or_default().concat().into();
        let usual_wait = self.patience(None).map_or(Duration::ZERO, |patience| patience.in_all);
        let deadline = started + usual_wait + self.time_to_evaluate(view) * 2;
        self.await_refresh(view, seen, Duration::ZERO, deadline, || false)?;
        // Under steady writes the view is newer than the query's snapshot by now, and the wait was for nothing.
        if !self.is_current(&view.stored.contents())
            && let Some(account) = self.account_of_result(view, &inputs)
        {
            account.note_vain_try(started.elapsed() + self.time_to_evaluate(view));
        }
        Ok(())
    }
}

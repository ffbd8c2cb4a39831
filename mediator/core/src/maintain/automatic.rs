//! Makes automatic views for the reads that recur, and keeps each only while it pays.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_query::aggregation::AggregateView;
use xweir_query::plan::{Op, Scan, Scope};
use xweir_query::{Query, Result};

use super::share::Share;
use super::{CatalogOwner, activity};
use crate::agenda::Demand;
use crate::catalog::{Catalog, Located, View};
use crate::interrupt::Interrupt;
use crate::planner;
use crate::services::Services;
use crate::source::{Source, Speed};

/// A view may spend so many seconds, or the time of its fill, more on its upkeep than it has saved.
const LEAST_CREDIT: f64 = 1.0;
/// A view that queries have wanted for this long, and none could use, goes.
const LONGEST_USELESS: Duration = Duration::from_secs(60);

pub struct AutomaticViews {
    /// How large they may be together.
    pub budget: u64,
    /// By the id of the view.
    ledgers: Mutex<HashMap<u64, Ledger>>,
}

/// What one view has saved and cost.
struct Ledger {
    /// What a read took before the view was there.
    seconds_per_read: f64,
    /// The seconds that it has saved beyond its upkeep. Old savings do not add up past its credit.
    balance: f64,
    credit: f64,
    counted_hits: u64,
    /// When the first and the last of the rounds since its last hit ended.
    rounds_without_hit: Option<(Instant, Instant)>,
    /// The bytes that it has spared its source, with older ones counting for less.
    benefit: f64,
    counted_bytes: u64,
}

pub fn source_of<'a>(scope: &Scope, catalog: &'a Catalog) -> Option<&'a Arc<Source>> {
    if let Ok(Located::Source(source, _)) = catalog.entries.locate(scope) { Some(source) } else { None }
}

impl Ledger {
    fn new(seconds_per_read: f64, fill: Duration, benefit: f64) -> Ledger {
        let credit = fill.as_secs_f64().max(LEAST_CREDIT);
        Ledger {
            seconds_per_read,
            balance: credit,
            credit,
            counted_hits: 0,
            rounds_without_hit: None,
            benefit,
            counted_bytes: 0,
        }
    }

    /// For a view that an earlier run of the server made. A hit is taken to spare the reading of all that it holds.
    fn of_restored(view: &View) -> Ledger {
        let read = Speed::AT_FIRST.time_for(view.stored.contents().stored_bytes());
        Ledger::new(read.as_secs_f64(), read, 0.0)
    }

    /// Counts a round of upkeep, and says whether the view still pays. `hits` are all that it has had.
    fn pays_after(&mut self, round: Duration, hits: u64, now: Instant) -> bool {
        let new_hits = hits - std::mem::replace(&mut self.counted_hits, hits);
        self.balance = (self.balance + new_hits as f64 * self.seconds_per_read).min(self.credit) - round.as_secs_f64();
        let first = match self.rounds_without_hit {
            Some((first, last)) if new_hits == 0 && now - last < LONGEST_USELESS => first,
            _ => now,
        };
        self.rounds_without_hit = Some((first, now));
        self.balance >= -self.credit && now - first < LONGEST_USELESS
    }
}

impl AutomaticViews {
    pub fn new(budget: u64) -> AutomaticViews {
        AutomaticViews { budget, ledgers: Mutex::default() }
    }

    pub fn consider(
        &self,
        shape: &Scan,
        services: &Services,
        owner: &dyn CatalogOwner,
        share: &Share,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let Some(demands) = &services.agenda.demands else { return Ok(()) };
        let Some(mut demand) = demands.get(shape) else { return Ok(()) };
        let catalog = owner.catalog();
        let outcome = match pays(shape, &mut demand, &catalog, interrupt) {
            Ok(false) => {
                demands.count_on(shape, demand.scope_bytes);
                return Ok(());
            }
            Ok(true) => self.make(shape, &demand, owner, share, interrupt),
            Err(error) => Err(error),
        };
        demands.start_again(shape);
        outcome
    }

    fn make(
        &self,
        shape: &Scan,
        demand: &Demand,
        owner: &dyn CatalogOwner,
        share: &Share,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let catalog = owner.catalog();
        // The reads went past such a view for its price or its lag, which a second one would have too.
        if planner::contains_scan(&demand.common, &catalog) || activity::is_too_busy(&shape.scope, &catalog, interrupt)?
        {
            return Ok(());
        }
        // A view is stored as its text, so its pattern must come back from that text.
        let common = &demand.common;
        let round_trips =
            Query::new(&common.to_string()).compile(None).is_ok_and(|plan| plan.body.op == Op::Scan(common.clone()));
        let text = if round_trips { common } else { shape }.to_string();
        let seconds_per_read = demand.seconds / f64::from(demand.reads.max(1));
        self.add(Query::new(&text), (seconds_per_read, demand.bytes as f64), owner, share, interrupt)
    }

    /// Makes a view of a query that has recurred, if it can be an aggregate view. Each run has taken so many `seconds`.
    pub fn make_aggregate(
        &self,
        query: Query,
        seconds: f64,
        owner: &dyn CatalogOwner,
        share: &Share,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let mut plan = query.plain_plan()?;
        xweir_query::rules::bring_to_normal_form(&mut plan, None);
        if !plan.depends_only_on_documents() || plan.has_computed_names() || AggregateView::of("", &plan).is_none() {
            return Ok(());
        }
        self.add(query, (seconds, seconds * Speed::AT_FIRST.bytes_per_second), owner, share, interrupt)
    }

    fn add(
        &self,
        query: Query,
        (seconds_per_read, benefit): (f64, f64),
        owner: &dyn CatalogOwner,
        share: &Share,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let text = query.text.clone();
        let named = format!("{}{text}", query.context.as_deref().unwrap_or_default());
        let name = format!("auto-{:08x}", xxhash_rust::xxh3::xxh3_64(named.as_bytes()) as u32);
        let started = Instant::now();
        let added = owner.add_automatic_view(&name, query, interrupt);
        share.charge(started);
        self.ledgers.lock().insert(added?.definition.id, Ledger::new(seconds_per_read, started.elapsed(), benefit));
        tracing::info!("made the automatic view `{name}`: {}", text.escape_debug());
        self.evict(owner, true)
    }

    /// Drops the view if its last round of upkeep has failed, or has shown that it no longer pays.
    pub fn judge(&self, view: &View, round: Duration, has_failed: bool, owner: &dyn CatalogOwner) {
        let mut ledgers = self.ledgers.lock();
        let ledger = ledgers.entry(view.definition.id).or_insert_with(|| Ledger::of_restored(view));
        let pays = ledger.pays_after(round, view.usage.hits.load(Relaxed), Instant::now());
        drop(ledgers);
        let outcome = if pays && !has_failed {
            self.evict(owner, false)
        } else {
            tracing::info!("dropping the automatic view `{}`, whose upkeep costs more than it saves", view.name());
            owner.drop_view(view.name())
        };
        if let Err(error) = outcome {
            tracing::debug!("an automatic view stays: {}", error.message().escape_debug());
        }
    }

    /// Drops the automatic views that save the least for each byte, until the rest fit the budget.
    fn evict(&self, owner: &dyn CatalogOwner, is_one_new: bool) -> Result<()> {
        let catalog = owner.catalog();
        let views: Vec<&Arc<View>> = catalog.entries.views.values().filter(|view| view.definition.automatic).collect();
        let size = |view: &View| view.stored.contents().plain_bytes();
        if !is_one_new && views.iter().map(|view| size(view)).sum::<u64>() <= self.budget {
            return Ok(());
        }
        let mut ledgers = self.ledgers.lock();
        ledgers.retain(|id, _| views.iter().any(|view| view.definition.id == *id));
        let mut ranked = Vec::new();
        for view in views {
            let ledger = ledgers.entry(view.definition.id).or_insert_with(|| Ledger::of_restored(view));
            let saved = view.usage.saved_bytes.load(Relaxed);
            let benefit = ledger.benefit + (saved - ledger.counted_bytes) as f64;
            ledger.benefit = benefit / 2.0;
            ledger.counted_bytes = saved;
            ranked.push((benefit / size(view).max(1) as f64, view));
        }
        drop(ledgers);
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut room = self.budget;
        for (_, view) in ranked {
            match room.checked_sub(size(view)) {
                Some(left) => room = left,
                None => owner.drop_view(view.name())?,
            }
        }
        Ok(())
    }
}

/// Whether the reads have cost enough to be worth a fill. It asks the source for the scope's size if it must.
fn pays(shape: &Scan, demand: &mut Demand, catalog: &Catalog, interrupt: &Interrupt) -> Result<bool> {
    let Located::Source(source, scope) = catalog.entries.locate(&shape.scope)? else { return Ok(false) };
    let bytes_per_second = source.speed().bytes_per_second;
    if demand.pays(bytes_per_second).is_none() {
        demand.scope_bytes = Some(source.bytes(scope, interrupt)?);
    }
    Ok(demand.pays(bytes_per_second) == Some(true))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND: Duration = Duration::from_millis(300);

    #[test]
    fn a_view_stays_while_its_hits_save_more_than_its_rounds_cost() {
        let (mut ledger, now) = (Ledger::new(0.01, Duration::ZERO, 0.0), Instant::now());
        assert!((1..100).all(|round| ledger.pays_after(ROUND, 40 * round, now)));
        assert!(!(1..100).all(|round| ledger.pays_after(ROUND, 4000 + 20 * round, now)));
    }

    #[test]
    fn a_view_that_no_query_can_use_goes_however_cheap_its_rounds_are() {
        let (mut ledger, start) = (Ledger::new(0.01, Duration::ZERO, 0.0), Instant::now());
        let mut pays_at = |seconds| ledger.pays_after(Duration::ZERO, 0, start + Duration::from_secs(seconds));
        assert_eq!([0, 3600, 3630, 3661].map(&mut pays_at), [true, true, true, false]);
    }
}

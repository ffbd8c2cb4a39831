//! The maintainer, which does every fill, refresh and copy, and chooses the automatic views.
//!
//! Take a view of a table that has just been written.
//!
//! 1. A query finds the view behind, or finds its check too slow. It notes that in the view's upkeep, and goes on.
//! 2. A task attends to the view for as long as its upkeep asks for anything. Unless a query waits, the task first waits
//!    for the source's [`share`] of time, and for the writes to pause if the check is slow ([`activity`]).
//! 3. [`refresh`] reads what has changed on a thread of the maintainer's, and publishes the view's next version.
//! 4. The manifest is saved later, when that takes little of the time.

mod activity;
mod aggregate;
mod automatic;
mod copy;
mod fold;
mod progress;
mod recompute;
mod refresh;
mod share;
mod subtrees;

use std::sync::{Arc, Weak};
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::mpsc;
use xweir_query::plan::Scope;
use xweir_query::{Error, ErrorKind, Query, Result};

use automatic::AutomaticViews;
pub use copy::send_copy;
pub use progress::FillProgress;
use progress::Fills;
pub use refresh::build_index;
use share::Shares;

use crate::agenda::Task;
use crate::catalog::{Catalog, View};
use crate::interrupt::Interrupt;
use crate::panics::contained;
use crate::services::Services;
use crate::upkeep::{Outcome, Reason, Situation, Step};

/// What the maintainer needs of the mediator, which owns the catalog.
pub trait CatalogOwner: Send + Sync {
    fn catalog(&self) -> Arc<Catalog>;

    /// Fills the view, and adds it to the catalog.
    fn add_automatic_view(&self, name: &str, query: Query, interrupt: &Interrupt) -> Result<Arc<View>>;

    fn drop_view(&self, name: &str) -> Result<()>;
}

pub struct Settings {
    /// The share of a source's time for work that no query waits for. It is above 0, and at most 1.
    pub share: f64,
    /// How large the automatic views may be together.
    pub automatic_bytes: u64,
}

pub struct Maintainer {
    services: Arc<Services>,
    owner: Weak<dyn CatalogOwner>,
    shares: Shares,
    automatic: AutomaticViews,
    fills: Fills,
    /// Raised when the server stops.
    interrupt: Interrupt,
}

impl Maintainer {
    pub fn start(
        services: Arc<Services>,
        owner: Weak<dyn CatalogOwner>,
        settings: &Settings,
        mut tasks: mpsc::UnboundedReceiver<Task>,
    ) -> Arc<Maintainer> {
        let maintainer = Arc::new(Maintainer {
            services,
            owner,
            shares: Shares::new(settings.share),
            automatic: AutomaticViews::new(settings.automatic_bytes),
            fills: Fills::default(),
            interrupt: Interrupt::default(),
        });
        let weak = Arc::downgrade(&maintainer);
        maintainer.services.runtime.spawn(async move {
            while let Some(task) = tasks.recv().await
                && let Some(maintainer) = weak.upgrade()
            {
                tokio::spawn(async move { maintainer.interrupt.unless_raised(maintainer.carry_out(task)).await });
            }
        });
        maintainer
    }

    pub fn stop(&self) {
        self.interrupt.raise(stopping());
    }

    fn owner(&self) -> Result<Arc<dyn CatalogOwner>> {
        self.owner.upgrade().ok_or_else(stopping)
    }

    async fn carry_out(self: &Arc<Maintainer>, task: Task) -> Result<()> {
        match task {
            Task::Attend(view) => self.attend(view).await,
            Task::Consider(shape) => {
                let scope = shape.scope.clone();
                self.consider(&scope, move |Maintainer { automatic, services, interrupt, .. }, owner, share| {
                    automatic.consider(&shape, services, owner, share, interrupt)
                })
                .await
            }
            Task::ConsiderAggregate { query, scope, seconds } => {
                self.consider(&scope, move |maintainer, owner, share| {
                    maintainer.automatic.make_aggregate(*query, seconds, owner, share, &maintainer.interrupt)
                })
                .await
            }
            Task::Copy(view, reply) => {
                let copied =
                    self.on_thread(move |maintainer| copy::borrow(&maintainer.services, &view, &maintainer.interrupt));
                reply.send(copied.await).ok();
                Ok(())
            }
        }
    }

    fn on_thread<T: Send + 'static, Work: FnOnce(&Maintainer) -> Result<T> + Send + 'static>(
        self: &Arc<Maintainer>,
        work: Work,
    ) -> impl Future<Output = Result<T>> + use<T, Work> {
        let maintainer = self.clone();
        let thread = tokio::task::spawn_blocking(move || contained(|| work(&maintainer)));
        async { thread.await.map_err(|_| stopping())? }
    }

    async fn attend(self: &Arc<Maintainer>, view: Arc<View>) -> Result<()> {
        let share = self.shares.of(&self.owner()?.catalog().entries.sources_behind(&view));
        let situation = || Situation {
            now: Instant::now(),
            age: view.stored.contents().age(),
            save_is_due: view.stored.save_is_due(),
            sources_are_free: share.is_free_from(),
        };
        let mut last_activity = Bytes::new();
        let mut granted_turn = None;
        loop {
            let turn = granted_turn.take();
            let reason = match view.upkeep.next_step(situation) {
                Step::Leave => return Ok(()),
                Step::Refresh(reason) => reason,
                Step::Save => {
                    self.save_meanwhile(view.clone());
                    continue;
                }
                Step::SleepUntil(time) => {
                    drop(turn);
                    tokio::time::timeout_at(time.into(), view.upkeep.news.notified()).await.ok();
                    continue;
                }
            };
            if reason != Reason::Awaited && turn.is_none() {
                tokio::select! {
                    turn = share.turn() => granted_turn = Some(turn),
                    () = view.upkeep.news.notified() => {}
                }
                continue;
            }
            let (view, share) = (view.clone(), share.clone());
            let round = move |maintainer: &Maintainer| {
                maintainer.run_round(&view, reason, &share, &mut last_activity);
                Ok(last_activity)
            };
            last_activity = self.on_thread(round).await.unwrap_or_default();
        }
    }

    /// A save takes long for a large view, and must not hold up the next round.
    fn save_meanwhile(self: &Arc<Maintainer>, view: Arc<View>) {
        view.stored.put_off_next_save();
        drop(self.on_thread(move |maintainer| {
            if let Err(error) = maintainer.save(&view, &maintainer.owner()?.catalog()) {
                tracing::warn!("the view `{}` cannot be saved: {}", view.name(), error.message());
            }
            maintainer.services.agenda.attend(&view);
            Ok(())
        }));
    }

    /// Writes the manifests of the view and of its indexes.
    pub fn save(&self, view: &View, catalog: &Catalog) -> Result<()> {
        let store = &self.services.store;
        if view.stored.save(store)? {
            catalog.entries.indexes_of(view.name()).iter().try_for_each(|index| index.save(store))?;
            view.automatic_indexes.all().iter().for_each(|index| index.free_unused_parts());
        }
        Ok(())
    }

    fn run_round(&self, view: &Arc<View>, reason: Reason, share: &share::Share, last_activity: &mut Bytes) {
        let started = Instant::now();
        let round = view.upkeep.begin_round();
        let outcome = contained(|| {
            let catalog = self.owner()?.catalog();
            if reason == Reason::Wished
                && let Some(pause) = activity::pause_for(view, &catalog, last_activity, &self.interrupt)?
            {
                return Ok(Outcome::Futile(pause));
            }
            self.refresh(view, &catalog, round.since(reason), &self.interrupt)
        });
        let outcome = outcome.unwrap_or_else(Outcome::Failed);
        // A query that waits would otherwise have read the same from the source.
        if !view.upkeep.is_awaited() {
            share.charge(started);
        }
        if let Outcome::Failed(error) = &outcome
            && self.interrupt.check().is_ok()
        {
            tracing::warn!("the view `{}` cannot be refreshed: {}", view.name(), error.message().escape_debug());
            if error.kind() == ErrorKind::StoreFull && view.is_filled() {
                // The old contents and the new may not fit together.
                view.stored.forget(&view.stored.contents(), error, &self.services.store);
            }
        }
        let has_failed = matches!(outcome, Outcome::Failed(_));
        view.upkeep.end_round(round, outcome);
        if view.definition.automatic
            && let Ok(owner) = self.owner()
        {
            self.automatic.judge(view, started.elapsed(), has_failed, &*owner);
        }
    }

    fn refresh(&self, view: &View, catalog: &Catalog, since: Instant, interrupt: &Interrupt) -> Result<Outcome> {
        let most_bytes = if view.definition.automatic { self.automatic.budget } else { u64::MAX };
        let fill = self.fills.begin(view);
        refresh::refresh(&self.services, catalog, view, since, most_bytes, &fill.traffic, interrupt)?;
        Ok(Outcome::Current(fill.traffic.sent()))
    }

    /// Brings the view up to date for a command, and returns once it is on disk.
    pub fn fill(&self, view: &View, catalog: &Catalog, interrupt: &Interrupt) -> Result<()> {
        let round = view.upkeep.begin_round();
        let outcome = self.refresh(view, catalog, Instant::now(), interrupt);
        let error = outcome.as_ref().err().cloned();
        view.upkeep.end_round(round, outcome.unwrap_or_else(Outcome::Failed));
        error.map_or(Ok(()), Err)?;
        self.save(view, catalog)?;
        self.services.store.flush()
    }

    /// Takes the view from another node, for a node that owns it.
    pub fn copy(&self, view: &Arc<View>, interrupt: &Interrupt) -> Result<()> {
        copy::copy(&self.services, view, interrupt)
    }

    pub fn progress(&self, view: &str, catalog: &Catalog, interrupt: &Interrupt) -> FillProgress {
        self.fills.progress(view, &catalog.entries, interrupt)
    }

    /// Runs `work`, which may make an automatic view, once the source of the scope has time for it.
    async fn consider(
        self: &Arc<Maintainer>,
        scope: &Scope,
        work: impl FnOnce(&Maintainer, &dyn CatalogOwner, &share::Share) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let catalog = self.owner()?.catalog();
        let source = automatic::source_of(scope, &catalog);
        let share = self.shares.of(source.as_slice());
        drop(catalog);
        tokio::time::sleep_until(share.is_free_from().into()).await;
        let _turn = share.turn().await;
        let considered = self.on_thread(move |maintainer| work(maintainer, &*maintainer.owner()?, &share));
        considered.await.inspect_err(|error| tracing::debug!("no automatic view: {}", error.message().escape_debug()))
    }
}

fn stopping() -> Error {
    Error::new(ErrorKind::Cancelled, "the server is stopping")
}

//! The mediator's public face. Queries are here, and the catalog's entries have a file each.

mod changes;
mod declared;
mod export;
mod indexes;
mod messages;
mod placement;
mod reader;
mod sources;
mod sql_views;
mod trials;
mod users;
mod views;

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use xweir_proto::v1;
use xweir_query::memory::Meter;
use xweir_query::{ErrorKind, Plan, Profile, Query, Result};
use xweir_store::Store;

use changes::Keeper;
pub use reader::{Reader, Reading};
use views::Made;

use crate::admission::{Admission, Limits, Observer, Turn};
use crate::agenda::Agenda;
use crate::catalog::{Catalog, DataFolder, User, View};
use crate::cluster::Cluster;
use crate::explain::{self, Reporting};
use crate::interrupt::Interrupt;
use crate::maintain::{self, CatalogOwner, Maintainer};
use crate::modules::ModulePath;
use crate::planner::Prices;
use crate::query::{CacheMode, Output, Plans, QueryContext, RETRIES, Request, uses_computed_views};
use crate::services::Services;
use crate::source::Launcher;

pub struct Config {
    pub data: PathBuf,
    /// The folder of library modules.
    pub module_path: Option<PathBuf>,
    pub launcher: Launcher,
    /// How much of the views may be held in memory.
    pub hot_bytes: u64,
    /// Has the allocator return what this thread has freed. It is called as chunks are evicted and loaded again.
    pub give_back_memory: fn(),
    /// How much the view store may take on disk.
    pub disk_bytes: u64,
    /// How large the automatic views may be together. 0 turns them off.
    pub automatic_bytes: u64,
    /// Whether paths that are searched often get indexes.
    pub adds_indexes: bool,
    /// The share of a source's time for the upkeep of views that no query waits for. It is above 0, and at most 1.
    pub upkeep_share: f64,
    pub limits: Limits,
    /// Is told of each query that ends.
    pub observer: Observer,
    /// That of a user who is not in the catalog, and so cannot be locked out.
    pub administrator_token: Option<String>,
    /// Whether, while there are no users, other machines need no token either.
    pub trusts_everyone: bool,
}

pub struct Mediator {
    pub admission: Admission,
    services: Arc<Services>,
    maintainer: Arc<Maintainer>,
    launcher: Launcher,
    catalog: RwLock<Arc<Catalog>>,
    plans: Plans,
    modules: Option<ModulePath>,
    /// Of the last view or index.
    last_id: AtomicU64,
    /// Held through a change to the catalog.
    keeper: Mutex<Keeper>,
    built_in_user: Option<Arc<User>>,
    trusts_everyone: bool,
}

impl Mediator {
    pub fn open(config: Config, runtime: Handle) -> Result<Arc<Mediator>> {
        let modules = config.module_path.as_deref().map(ModulePath::open).transpose()?;
        let (folder, definitions) = DataFolder::open(&config.data)?;
        let store = Store::open(&folder.store(), config.hot_bytes, config.disk_bytes, config.give_back_memory)?;
        let memory = bytesize::ByteSize(config.limits.query_bytes);
        let built_in = |token: String| Arc::new(User::new(User::BUILT_IN, true, Default::default(), &token));
        let (agenda, tasks) = Agenda::new(config.automatic_bytes > 0);
        let services = Arc::new(Services {
            store,
            agenda,
            prices: Prices::default(),
            runtime,
            cluster: OnceLock::new(),
            adds_indexes: config.adds_indexes,
            limits: config.limits,
            memory_limit_name: format!("its limit of {memory}; narrow it, or raise --query-memory"),
        });
        let upkeep = maintain::Settings { share: config.upkeep_share, automatic_bytes: config.automatic_bytes };
        let mediator = Arc::new_cyclic(|mediator: &Weak<Mediator>| Mediator {
            admission: Admission::new(config.limits, config.observer),
            maintainer: Maintainer::start(services.clone(), mediator.clone(), &upkeep, tasks),
            services,
            launcher: config.launcher,
            catalog: RwLock::default(),
            plans: Plans::default(),
            modules,
            last_id: AtomicU64::new(0),
            keeper: Mutex::new(Keeper { folder, revision: 0 }),
            built_in_user: config.administrator_token.map(built_in),
            trusts_everyone: config.trusts_everyone,
        });
        mediator.restore(if config.automatic_bytes > 0 { definitions } else { definitions.declared() })?;
        Ok(mediator)
    }

    /// Stops the maintainer and the adapters, and saves the views.
    pub async fn close(&self) {
        self.maintainer.stop();
        let catalog = self.catalog();
        for source in catalog.entries.sources.values() {
            source.stop().await;
        }
        // A view that cannot be saved is only older at the next start.
        catalog.entries.views.values().for_each(|view| _ = self.maintainer.save(view, &catalog));
        self.services.store.flush().ok();
    }

    pub fn cluster(&self) -> Option<&dyn Cluster> {
        self.services.cluster()
    }

    pub fn runtime(&self) -> &Handle {
        &self.services.runtime
    }

    /// Waits until the query may run.
    pub fn turn(&self, interrupt: &Interrupt) -> Result<Turn> {
        self.admission.turn(interrupt, self.runtime())
    }

    /// The memory of one query.
    pub fn meter(&self) -> Meter {
        self.services.meter()
    }

    /// With the modules that it imports, as they are now. This blocks if it [may import](Query::may_import) some.
    pub fn with_modules(&self, mut query: Query) -> Result<Query> {
        if let Some(modules) = self.modules.as_ref().filter(|_| query.may_import()) {
            query.load_modules(modules)?;
        }
        Ok(query)
    }

    pub fn query(&self, request: &Request, interrupt: &Interrupt, output: &mut dyn Output) -> Result<v1::Summary> {
        let catalog = self.catalog();
        let known = self.plans.get(request, &catalog);
        let has_recurred = known.is_some();
        let compiled = known.map_or_else(|| self.plans.compile(request, &catalog), Ok)?;
        let mut plan = if request.with_plan { self.plans.to_show(request, &catalog)? } else { compiled.plan.clone() };
        let context = match self.answer(request, &catalog, &plan, interrupt, output) {
            // The query's conditions cannot move into a computed view's definition, which may therefore fail on a row
            // that they rule out. The plan with no computed view skips such a row.
            Err(error) if error.kind() == ErrorKind::Query && uses_computed_views(&plan) && output.restart() => {
                plan = Arc::new(request.query.compile(None)?);
                self.answer(request, &catalog, &plan, interrupt, output).map_err(|_| error)?
            }
            outcome => outcome?,
        };
        let mut summary = v1::Summary::from(context.summary());
        let lacks_cover =
            || compiled.cover.get(&catalog).is_none_or(|known| known.is_some_and(|it| !it.still_holds(&catalog)));
        if has_recurred && summary.mode() == v1::Mode::ViewOnly && lacks_cover() {
            compiled.cover.set(&catalog, context.cover(&compiled.plan).map(Arc::new));
        }
        if request.with_plan {
            summary.plan = explain::report(&context, &plan, &Profile::default()).into_nodes();
        }
        Ok(summary)
    }

    /// Runs the plan, and again if a source has changed under it. Gives the context of the last run.
    fn answer<'a>(
        &'a self,
        request: &Request,
        catalog: &'a Catalog,
        plan: &Plan,
        interrupt: &'a Interrupt,
        output: &mut dyn Output,
    ) -> Result<QueryContext<'a>> {
        let mut retries = 0..RETRIES;
        let mut since = request.arrived;
        loop {
            let mut context = QueryContext::new(&self.services, catalog, request, Some(plan), since, interrupt);
            if request.with_plan {
                context.start_trace();
            }
            let outcome = self.run(&context, request, plan, output);
            context.record.count_hits();
            match outcome {
                Err(error) if error.kind().is_transient() && retries.next().is_some() && output.restart() => {
                    since = Instant::now()
                }
                outcome => return outcome.map(|()| context),
            }
        }
    }

    fn run(&self, context: &QueryContext, request: &Request, plan: &Plan, output: &mut dyn Output) -> Result<()> {
        let started = Instant::now();
        self.services
            .metered(|| context.answer(plan, output))
            .map_err(|error| error.with_traces(context.record.last_traces()))?;
        if request.cache != CacheMode::Off {
            self.services.agenda.note_answer(&request.query, plan, started.elapsed());
        }
        Ok(())
    }

    pub fn explain(&self, request: &Request, analyze: bool, interrupt: &Interrupt) -> Result<v1::ExplainResponse> {
        let catalog = self.catalog();
        let plan = self.plans.to_show(request, &catalog)?;
        let mut context = QueryContext::new(&self.services, &catalog, request, Some(&plan), request.arrived, interrupt);
        context.start_trace();
        let profile = Profile::default();
        let reporting = if analyze {
            self.services
                .metered(|| xweir_query::print(&plan, &context.host_for(&plan)?, Some(&profile), &mut |_| Ok(())))?;
            context.record.count_hits();
            Reporting::Analysis
        } else {
            self.services.metered(|| explain::preview(&context, &plan))?;
            Reporting::Preview
        };
        Ok(explain::explanation(context.summary().into(), explain::report(&context, &plan, &profile), reporting))
    }

    pub fn hot_bytes(&self) -> u64 {
        self.services.store.hot_bytes()
    }

    fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }
}

impl CatalogOwner for Mediator {
    fn catalog(&self) -> Arc<Catalog> {
        Mediator::catalog(self)
    }

    fn add_automatic_view(&self, name: &str, query: Query, interrupt: &Interrupt) -> Result<Arc<View>> {
        self.add_view(name, query, Made::Automatic, interrupt)
    }

    fn drop_view(&self, name: &str) -> Result<()> {
        Mediator::drop_view(self, name)
    }
}

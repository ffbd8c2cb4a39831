//! The mediator's public face. Queries are here, and the catalog's entries have a file each.

mod changes;
mod declared;
mod export;
mod indexes;
mod placement;
mod reader;
mod sources;
mod sql_views;
mod trials;
mod users;
mod views;

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use xweir_proto::code;
use xweir_proto::v1::{self, Cache};
use xweir_query::memory::{self, Meter};
use xweir_query::value::ItemRef;
use xweir_query::{Query, Result};

use changes::Keeper;
pub use reader::{Reader, Reading};
pub(crate) use views::Made;

use crate::automatic::Automatic;
use crate::catalog::Catalog;
use crate::folder::DataFolder;
use crate::modules::ModulePath;
use crate::plans::Plans;
use crate::progress::Fills;
use crate::run::Run;
use crate::store::Store;
use crate::{Admission, Caller, Cluster, Interrupt, Launcher, Limits, Observer, Turn, User};

/// How often a query starts again when a file changes under it, or a stored chunk turns out damaged.
pub const RETRIES: usize = 5;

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
    pub limits: Limits,
    /// Is told of each query that ends.
    pub observer: Observer,
    /// That of a user who is not in the catalog, and so cannot be locked out.
    pub administrator_token: Option<String>,
    /// Whether, while there are no users, other machines need no token either.
    pub trusts_everyone: bool,
}

pub struct Request {
    pub query: Query,
    pub cache: Cache,
    /// How long ago a view may last have been found current, to be used with no check.
    pub max_staleness: Option<Duration>,
    pub caller: Caller,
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

pub struct Mediator {
    pub admission: Admission,
    pub(crate) store: Arc<Store>,
    pub(crate) automatic: Automatic,
    launcher: Launcher,
    runtime: Handle,
    catalog: RwLock<Arc<Catalog>>,
    pub(crate) adds_indexes: bool,
    /// How the error of a query that needs too much memory names the limit.
    memory_limit_name: String,
    plans: Plans,
    fills: Fills,
    modules: Option<ModulePath>,
    /// Of the last view or index.
    last_id: AtomicU64,
    /// Held through a change to the catalog.
    keeper: Mutex<Keeper>,
    cluster: OnceLock<Arc<dyn Cluster>>,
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
        let mediator = Arc::new_cyclic(|mediator| Mediator {
            admission: Admission::new(config.limits, config.observer),
            store,
            automatic: Automatic::new(mediator.clone(), config.automatic_bytes),
            launcher: config.launcher,
            runtime,
            catalog: RwLock::default(),
            adds_indexes: config.adds_indexes,
            memory_limit_name: format!("its limit of {memory}; narrow it, or raise --query-memory"),
            plans: Plans::default(),
            fills: Fills::default(),
            modules,
            last_id: AtomicU64::new(0),
            keeper: Mutex::new(Keeper { folder, revision: 0 }),
            cluster: OnceLock::new(),
            built_in_user: config.administrator_token.map(built_in),
            trusts_everyone: config.trusts_everyone,
        });
        mediator.restore(if config.automatic_bytes > 0 { definitions } else { definitions.declared() })?;
        Ok(mediator)
    }

    /// Stops the background work and the adapters.
    pub async fn close(&self) {
        self.automatic.stop();
        for source in self.catalog().entries.sources.values() {
            source.stop().await;
        }
        self.store.flush().ok();
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }

    pub fn cluster(&self) -> Option<&dyn Cluster> {
        self.cluster.get().map(Arc::as_ref)
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    /// Waits until the query may run.
    pub fn turn(&self, interrupt: &Interrupt) -> Result<Turn> {
        self.admission.turn(interrupt, &self.runtime)
    }

    /// The memory of one query.
    pub fn meter(&self) -> Meter {
        Meter::new(self.admission.limits.query_bytes as usize, &self.memory_limit_name)
    }

    fn metered<T>(&self, work: impl FnOnce() -> T) -> T {
        memory::metered(Some(self.meter()), work)
    }

    /// With the modules that it imports, as they are now. This blocks if it [may import](Query::may_import) some.
    pub fn with_modules(&self, mut query: Query) -> Result<Query> {
        if let Some(modules) = self.modules.as_ref().filter(|_| query.may_import()) {
            query.load_modules(modules)?;
        }
        Ok(query)
    }

    pub fn query(&self, request: &Request, interrupt: &Interrupt, output: &mut dyn Output) -> Result<v1::Summary> {
        let (catalog, mut retries) = (self.catalog(), 0..RETRIES);
        let known = self.plans.get(request, &catalog);
        let (has_recurred, prepared) =
            (known.is_some(), known.map_or_else(|| self.plans.compile(request, &catalog), Ok)?);
        let run = loop {
            let run = Run::for_request(self, &catalog, request, interrupt).for_plan(&prepared.plan);
            match self.metered(|| run.answer(&prepared.plan, output)) {
                Err(error) if code::may_pass(error.code()) && retries.next().is_some() && output.restart() => {}
                outcome => break outcome.map(|()| run)?,
            }
        };
        let summary = run.summary();
        if has_recurred && summary.mode() == v1::Mode::ViewOnly && prepared.cover.get(&catalog).is_none() {
            prepared.cover.set(&catalog, run.cover(&prepared.plan).map(Arc::new));
        }
        Ok(summary)
    }

    pub fn explain(&self, request: &Request, analyze: bool, interrupt: &Interrupt) -> Result<v1::ExplainResponse> {
        let catalog = self.catalog();
        let plan = &self.plans.to_show(request, &catalog)?;
        self.metered(|| Run::for_request(self, &catalog, request, interrupt).for_plan(plan).explain(plan, analyze))
    }

    pub fn hot_bytes(&self) -> u64 {
        self.store.hot_bytes()
    }
}

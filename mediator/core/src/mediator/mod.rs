//! The mediator's public face: queries, and changes to the catalog.

mod indexes;
mod reader;
mod sql_views;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use xweir_proto::code;
use xweir_proto::v1::{self, Cache};
use xweir_query::memory::{self, Meter};
use xweir_query::value::ItemRef;
use xweir_query::{Error, Query, Result};

pub use reader::{Reader, Reading};

use crate::Interrupt;
use crate::automatic::Automatic;
use crate::catalog::{Catalog, Entries};
use crate::folder::{DataFolder, ViewDefinition};
use crate::index::Index;
use crate::plans::Plans;
use crate::run::{Run, Trial};
use crate::source::Source;
use crate::store::Store;
use crate::view::{Kind, View};

/// How often a query starts again when a file changes under it, or a stored chunk turns out damaged.
pub const RETRIES: usize = 5;
const LONGEST_AT_ONCE: Duration = Duration::from_millis(1);

pub struct Config {
    pub data: PathBuf,
    /// The `xweir` binary, which is started as each adapter.
    pub program: PathBuf,
    /// How much of the views may be held in memory.
    pub hot_bytes: u64,
    /// How much the view store may take on disk.
    pub disk_bytes: u64,
    /// How large the automatic views may be together. 0 turns them off.
    pub automatic_bytes: u64,
    /// Whether paths that are searched often get indexes.
    pub adds_indexes: bool,
    /// How much memory one query may hold.
    pub query_bytes: u64,
}

pub struct Request {
    pub query: Query,
    pub cache: Cache,
    /// How long ago a view may last have been found current, to be used with no check.
    pub max_staleness: Option<Duration>,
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

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Made {
    Stored,
    Virtual,
    /// With the most bytes that it may take.
    Automatic(u64),
}

pub struct Mediator {
    pub(crate) store: Arc<Store>,
    pub(crate) automatic: Automatic,
    program: PathBuf,
    runtime: Handle,
    catalog: RwLock<Arc<Catalog>>,
    pub(crate) adds_indexes: bool,
    /// The memory that one query may hold, and how its error names that.
    query_limit: (usize, String),
    plans: Plans,
    /// For views and indexes.
    next_id: AtomicU64,
    /// Held through a change to the catalog.
    folder: Mutex<DataFolder>,
}

impl Mediator {
    pub fn open(config: Config, runtime: Handle) -> Result<Arc<Mediator>> {
        let (folder, definitions) = DataFolder::open(&config.data)?;
        let (store, mut entries) =
            (Store::open(&folder.store(), config.hot_bytes, config.disk_bytes)?, Entries::default());
        for source in &definitions.sources {
            let connected = Source::connect(&source.name, &source.url, &config.program, &runtime)?;
            connected.learn_kind(source.is_database);
            entries.sources.insert(source.name.clone(), Arc::new(connected));
        }
        for definition in definitions.views.into_iter().filter(|view| !view.automatic || config.automatic_bytes > 0) {
            let view = View::define(definition, &entries);
            view.restore(&store);
            entries.views.insert(view.name().into(), Arc::new(view));
        }
        for definition in &definitions.indexes {
            let index = Index::restore(definition, &store).map_err(|error| error.within("an index in catalog.json"))?;
            entries.indexes.entry(definition.view.clone()).or_default().push(Arc::new(index));
        }
        entries.sql_views = definitions.sql_views.into_iter().map(|view| (view.name.clone(), Arc::new(view))).collect();
        let ids = entries.views.values().map(|view| view.definition.id);
        let ids: BTreeSet<u64> = ids.chain(definitions.indexes.iter().map(|index| index.id)).collect();
        let chunks = entries
            .views
            .values()
            .flat_map(|view| view.contents().chunks().map(|chunk| chunk.address.id).collect::<Vec<_>>());
        if let Err(error) =
            store.keep_only(&ids, &chunks.chain(entries.all_indexes().flat_map(|index| index.chunk_ids())).collect())
        {
            tracing::warn!("{}", error.message());
        }
        Ok(Arc::new_cyclic(|mediator| Mediator {
            store,
            automatic: Automatic::new(mediator.clone(), config.automatic_bytes),
            program: config.program,
            runtime,
            catalog: RwLock::new(Arc::new(Catalog::default().successor(entries))),
            adds_indexes: config.adds_indexes,
            query_limit: (
                config.query_bytes as usize,
                format!("its limit of {}; narrow it, or raise --query-memory", bytesize::ByteSize(config.query_bytes)),
            ),
            plans: Plans::default(),
            next_id: AtomicU64::new(ids.last().map_or(1, |last| last + 1)),
            folder: Mutex::new(folder),
        }))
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

    fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    /// The memory of one query.
    pub fn meter(&self) -> Meter {
        Meter::new(self.query_limit.0, &self.query_limit.1)
    }

    fn metered<T>(&self, work: impl FnOnce() -> T) -> T {
        memory::metered(Some(self.meter()), work)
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
        let has_cover = || prepared.cover.lock().as_ref().is_some_and(|cover| cover.0 == catalog.serial);
        if has_recurred && summary.mode() == v1::Mode::ViewOnly && !has_cover() {
            let cover = run.cover(&prepared.plan).map(Arc::new);
            *prepared.cover.lock() = Some((catalog.serial, cover));
        }
        Ok(summary)
    }

    /// A way to start on the request before its sources have been checked. This does not block.
    pub fn trial(&self, request: &Request) -> Option<Trial> {
        let catalog = Some(self.catalog()).filter(|_| request.cache != Cache::Off)?;
        let prepared = self.plans.get(request, &catalog)?;
        let cover = prepared.cover.lock().clone().filter(|cover| cover.0 == catalog.serial)?.1?;
        Trial::new(self, catalog, prepared.plan.clone(), cover, request)
    }

    /// The output and the outcome count only if [`Trial::check`] agrees.
    pub fn query_on_trial(
        &self,
        trial: &Trial,
        request: &Request,
        interrupt: &Interrupt,
        output: &mut dyn Output,
    ) -> Result<v1::Summary> {
        match self.run_trial(trial, request, interrupt, output) {
            Err(error) if code::may_pass(error.code()) && output.restart() => self.query(request, interrupt, output),
            outcome => outcome,
        }
    }

    /// As [`Mediator::query_on_trial`], for a thread that must not be held up. `None` if it fails or is not quick after all.
    pub fn query_at_once(&self, trial: &Trial, request: &Request, output: &mut dyn Output) -> Option<v1::Summary> {
        self.run_trial(trial, request, &Interrupt::at(Instant::now() + LONGEST_AT_ONCE), output).ok()
    }

    fn run_trial(
        &self,
        trial: &Trial,
        request: &Request,
        interrupt: &Interrupt,
        output: &mut dyn Output,
    ) -> Result<v1::Summary> {
        let (started, run) =
            (Instant::now(), Run::for_request(self, &trial.catalog, request, interrupt).on_trial(trial));
        let outcome = self.metered(|| run.answer(&trial.plan, output));
        trial.note_time(if outcome.is_ok() { started.elapsed() } else { Duration::MAX });
        outcome.map(|()| run.summary())
    }

    pub fn explain(&self, request: &Request, analyze: bool, interrupt: &Interrupt) -> Result<v1::ExplainResponse> {
        let catalog = self.catalog();
        let plan = &self.plans.get_or_compile(request, &catalog)?.plan;
        self.metered(|| Run::for_request(self, &catalog, request, interrupt).for_plan(plan).explain(plan, analyze))
    }

    /// Applies `change` to the latest catalog, stores the result, and only then lets queries see it.
    fn change_catalog(&self, change: impl FnOnce(&mut Entries) -> Result<()>) -> Result<()> {
        let folder = self.folder.lock();
        let before = self.catalog();
        let mut entries = before.entries.clone();
        change(&mut entries)?;
        folder.save(&entries.definitions())?;
        let after = Arc::new(before.successor(entries));
        *self.catalog.write() = after.clone();
        before
            .entries
            .views
            .iter()
            .filter(|(name, _)| !after.entries.views.contains_key(*name))
            .for_each(|(_, view)| view.discard(&self.store));
        let is_gone =
            |index: &&Arc<Index>| !after.entries.indexes_of(&index.view).iter().any(|kept| Arc::ptr_eq(kept, index));
        before.entries.all_indexes().filter(is_gone).for_each(|index| index.discard(&self.store));
        Ok(())
    }

    /// With `replace`, a source of that name takes the new URL. Its views stay sound, since versions are hashes.
    /// That is how a server starts, so a database that is away or refuses is kept too, lest it hold up the others.
    pub fn add_source(&self, name: &str, url: &str, replace: bool, interrupt: &Interrupt) -> Result<v1::SourceInfo> {
        let check = |entries: &Entries| {
            if replace && entries.sources.contains_key(name) { Ok(()) } else { entries.check_free(name) }
        };
        let catalog = self.catalog();
        check(&catalog.entries)?;
        if let Some(same) = catalog.entries.sources.get(name).filter(|source| source.url == url) {
            return Ok(same.info());
        }
        let source = Arc::new(Source::connect(name, url, &self.program, &self.runtime)?);
        match source.describe(&v1::DescribeRequest { scope: None, detail: v1::Detail::Kind.into() }, interrupt) {
            Err(error) if replace && error.code() == code::SOURCE && xweir_proto::url::is_database_server(url) => {
                tracing::warn!("{}; until then, queries on this source fail", error.message())
            }
            described => drop(described?),
        }
        self.change_catalog(|entries| {
            check(entries).map(|()| drop(entries.sources.insert(name.into(), source.clone())))
        })?;
        Ok(source.info())
    }

    pub fn remove_source(&self, name: &str) -> Result<()> {
        self.change_catalog(|entries| {
            entries.source(name)?;
            entries.sources.remove(name);
            entries.release(name)
        })
    }

    pub fn sources(&self) -> Vec<v1::SourceInfo> {
        self.catalog().entries.sources.values().map(|source| source.info()).collect()
    }

    pub fn describe_source(
        &self,
        name: &str,
        request: &v1::DescribeRequest,
        interrupt: &Interrupt,
    ) -> Result<v1::SourceDescription> {
        self.catalog().entries.source(name)?.describe(request, interrupt)
    }

    /// The names of the sources that have tables.
    pub fn databases(&self) -> Vec<String> {
        let catalog = self.catalog();
        catalog
            .entries
            .sources
            .values()
            .filter(|source| source.is_database())
            .map(|source| source.name.clone())
            .collect()
    }

    /// Returns once the view is filled and on disk. If that fails, nothing of it is left.
    pub fn create_view(
        &self,
        name: &str,
        query: Query,
        is_virtual: bool,
        interrupt: &Interrupt,
    ) -> Result<v1::ViewInfo> {
        self.add_view(name, query, if is_virtual { Made::Virtual } else { Made::Stored }, interrupt)
            .map(|view| view.info())
    }

    pub(crate) fn add_view(&self, name: &str, query: Query, made: Made, interrupt: &Interrupt) -> Result<Arc<View>> {
        let id = self.next_id();
        let Query { text, language, context, .. } = query;
        let automatic = if let Made::Automatic(most_bytes) = made { Some(most_bytes) } else { None };
        let definition = ViewDefinition {
            id,
            name: name.into(),
            query: text,
            language,
            context,
            automatic: automatic.is_some(),
            is_virtual: made == Made::Virtual,
        };
        let view = Arc::new(View::define(definition, &self.catalog().entries));
        view.plan.as_ref().map_err(Error::clone)?;
        let check = |entries: &Entries| {
            entries.check_free(name)?;
            if view.uses(name) {
                return Err(Error::new(
                    code::BAD_DEFINITION,
                    format!("the view `{name}` would need itself, which is a cycle"),
                ));
            }
            view.needs().try_for_each(|needed| entries.check_lasting(needed))
        };
        check(&self.catalog().entries)?;
        let fill = || {
            // A view that is stored as a document is read under its own name.
            let mut entries = self.catalog().entries.clone();
            if matches!(view.kind, Kind::Computed { .. }) && view.stored_scan().is_some() {
                entries.views.insert(name.into(), view.clone());
            }
            self.fill(&view, &Catalog::default().successor(entries), automatic.unwrap_or(u64::MAX), interrupt)
        };
        let filled = fill().or_else(|error| match error.code() == code::STORE_FULL && automatic.is_none() {
            true => self.drop_automatic_views().and_then(|had_any| if had_any { fill() } else { Err(error) }),
            false => Err(error),
        });
        let added = filled.and_then(|()| {
            self.change_catalog(|entries| {
                check(entries).map(|()| drop(entries.views.insert(name.into(), view.clone())))
            })
        });
        added.inspect_err(|_| view.discard(&self.store)).map(|()| view)
    }

    /// Says whether there were any.
    fn drop_automatic_views(&self) -> Result<bool> {
        let had_any = self.catalog().entries.views.values().any(|view| view.definition.automatic);
        self.change_catalog(|entries| {
            entries.views.retain(|_, view| !view.definition.automatic);
            Ok(())
        })
        .map(|()| had_any)
    }

    pub(crate) fn fill(&self, view: &View, catalog: &Catalog, most_bytes: u64, interrupt: &Interrupt) -> Result<()> {
        let refresh = || {
            let run = Run::new(self, catalog, Cache::Prefer, interrupt);
            match (&view.kind, &view.plan) {
                (Kind::Path(_), Ok(plan)) if plan.body.clauses().is_empty() => {
                    run.for_plan(plan).refresh(view, most_bytes)
                }
                _ => run.refresh(view, most_bytes),
            }
        };
        let attempt = || self.metered(refresh);
        let is_final = |outcome: &Result<()>| !outcome.as_ref().is_err_and(|error| error.code() == code::CHANGED);
        (0..RETRIES).map(|_| attempt()).find(is_final).unwrap_or_else(attempt)?;
        self.store.flush()
    }

    pub fn refresh_view(&self, name: &str, interrupt: &Interrupt) -> Result<v1::ViewInfo> {
        let catalog = self.catalog();
        let view = catalog.entries.view(name)?;
        self.fill(view, &catalog, u64::MAX, interrupt)
            .inspect_err(|error| view.note_failure(Default::default(), error.clone()))
            .map_err(|error| error.within(format_args!("in the view `{name}`")))?;
        Ok(view.info())
    }

    pub fn drop_view(&self, name: &str) -> Result<()> {
        self.change_catalog(|entries| {
            if entries.sql_views.remove(name).is_none() {
                entries.view(name)?;
                entries.views.remove(name);
            }
            entries.release(name)
        })
    }

    pub fn view(&self, name: &str) -> Result<v1::ViewInfo> {
        self.sql_view(name).map_or_else(|| Ok(self.catalog().entries.view(name)?.info()), |view| Ok(view.info()))
    }

    pub fn views(&self) -> Vec<v1::ViewInfo> {
        let entries = &self.catalog().entries;
        let for_sql = entries.sql_views.values().map(|view| view.info());
        let mut views: Vec<_> = entries.views.values().map(|view| view.info()).chain(for_sql).collect();
        views.sort_by(|a, b| a.name.cmp(&b.name));
        views
    }

    pub fn view_count(&self) -> usize {
        let entries = &self.catalog().entries;
        entries.views.len() + entries.sql_views.len()
    }

    pub fn hot_bytes(&self) -> u64 {
        self.store.hot_bytes()
    }
}

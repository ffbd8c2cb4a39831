//! Compiled queries, by their text.

use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::{Equivalent, Weighter};
use xweir_query::aggregation::Aggregation;
use xweir_query::atomic::Text;
use xweir_query::rules::Views;
use xweir_query::{Plan, Query, Result, Template};

use super::trial::Cover;
use super::{CacheMode, Request};
use crate::access::Caller;
use crate::catalog::Catalog;

const CACHED_PLANS: usize = 4096;
/// The plans of longer queries are not kept.
const CACHED_QUERY_BYTES: usize = 16 << 10;

pub struct Compiled {
    pub plan: Arc<Plan>,
    /// `None` inside if views do not contain the plan's scans.
    pub cover: PerCatalog<Option<Arc<Cover>>>,
    /// The placed views that it would read.
    pub wanted: PerCatalog<Arc<[String]>>,
}

/// What has been worked out about a plan, and holds until the catalog changes.
#[derive(Default)]
pub struct PerCatalog<T>(Mutex<Option<(u64, T)>>);

impl<T: Clone> PerCatalog<T> {
    pub fn get(&self, catalog: &Catalog) -> Option<T> {
        self.0.lock().as_ref().filter(|(serial, _)| *serial == catalog.serial).map(|(_, value)| value.clone())
    }

    pub fn set(&self, catalog: &Catalog, value: T) {
        *self.0.lock() = Some((catalog.serial, value));
    }
}

/// By query and by the catalog's plan generation; `None` for a plan that uses no computed view.
type ByQuery<T> = quick_cache::sync::Cache<(Query, Option<u64>), T, ByModules>;

pub struct Plans {
    compiled: ByQuery<Arc<Compiled>>,
    /// The queries here have empty values. `None` if the plan depends on its values.
    templates: ByQuery<Option<Arc<Template>>>,
}

#[derive(Hash)]
struct Key<'a>(&'a Query, Option<u64>);

impl Equivalent<(Query, Option<u64>)> for Key<'_> {
    fn equivalent(&self, other: &(Query, Option<u64>)) -> bool {
        (self.0, self.1) == (&other.0, other.1)
    }
}

impl<'a> Key<'a> {
    fn new(request: &'a Request, catalog: &Catalog) -> Key<'a> {
        let with_views = request.cache != CacheMode::Off && !catalog.computed_views.is_empty();
        Key(&request.query, with_views.then_some(catalog.plan_generation))
    }
}

impl Default for Plans {
    fn default() -> Plans {
        Plans { compiled: new_cache(), templates: new_cache() }
    }
}

impl Plans {
    pub fn get(&self, request: &Request, catalog: &Catalog) -> Option<Arc<Compiled>> {
        self.compiled.get(&Key::new(request, catalog))
    }

    pub fn get_or_compile(&self, request: &Request, catalog: &Catalog) -> Result<Arc<Compiled>> {
        self.get(request, catalog).map_or_else(|| self.compile(request, catalog), Ok)
    }

    /// A plan that names no view which the caller may not read.
    pub fn to_show(&self, request: &Request, catalog: &Catalog) -> Result<Arc<Plan>> {
        if request.caller.is_administrator() {
            return Ok(self.get_or_compile(request, catalog)?.plan.clone());
        }
        let find = ViewsInReach { catalog, caller: &request.caller };
        request.query.compile(Key::new(request, catalog).1.map(|_| &find as _)).map(Arc::new)
    }

    pub fn compile(&self, request: &Request, catalog: &Catalog) -> Result<Arc<Compiled>> {
        let Key(query, generation) = Key::new(request, catalog);
        let plan = Arc::new(self.bind_or_compile(query, generation, catalog)?);
        let compiled = Arc::new(Compiled { plan, cover: PerCatalog::default(), wanted: PerCatalog::default() });
        if is_short(query) {
            self.compiled.insert((query.clone(), generation), compiled.clone());
        }
        Ok(compiled)
    }

    fn bind_or_compile(&self, query: &Query, generation: Option<u64>, catalog: &Catalog) -> Result<Plan> {
        let find = ViewsInReach { catalog, caller: &Caller::default() };
        let views = generation.map(|_| &find as _);
        if query.bindings.is_empty() {
            return query.compile(views);
        }
        let mut unbound = query.clone();
        unbound.bindings.values_mut().for_each(|value| *value = String::new());
        if let Some(known) = self.templates.get(&Key(&unbound, generation)) {
            return known.and_then(|template| template.bind(query)).map_or_else(|| query.compile(views), Ok);
        }
        let plan = query.compile(views)?;
        if is_short(&unbound) {
            self.templates.insert((unbound, generation), Template::new(query, views, &plan).map(Arc::new));
        }
        Ok(plan)
    }
}

/// The texts of modules do not count, since plans share them.
fn is_short(query: &Query) -> bool {
    query.bindings.values().chain([&query.text]).map(String::len).sum::<usize>() <= CACHED_QUERY_BYTES
}

/// A plan keeps a name for each function and variable of its modules, so it counts for more with large ones.
#[derive(Clone)]
struct ByModules;

impl<T> Weighter<(Query, Option<u64>), T> for ByModules {
    fn weight(&self, (query, _): &(Query, Option<u64>), _: &T) -> u64 {
        1 + query.libraries.iter().map(|library| library.text().len() / CACHED_QUERY_BYTES).sum::<usize>() as u64
    }
}

fn new_cache<T: Clone>() -> ByQuery<T> {
    ByQuery::with_weighter(CACHED_PLANS, CACHED_PLANS as u64, ByModules)
}

/// The views that a caller's plan may name.
struct ViewsInReach<'a> {
    catalog: &'a Catalog,
    caller: &'a Caller,
}

impl Views for ViewsInReach<'_> {
    fn computed(&self, key: &str) -> Option<Text> {
        self.catalog.computed_views.get(key).filter(|view| self.caller.may_read(view)).map(Into::into)
    }

    fn aggregating(&self, input: &str) -> Vec<(Text, &Aggregation)> {
        let views = self.catalog.aggregate_views.get(input).into_iter().flatten();
        let readable = views.filter(|view| self.caller.may_read(view.name()));
        readable.filter_map(|view| Some((view.name().into(), &*view.aggregate()?.aggregation))).collect()
    }
}

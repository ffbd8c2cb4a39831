//! Compiled queries, by their text.

use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::Equivalent;
use xweir_proto::v1::Cache;
use xweir_query::{Plan, Query, Result};

use crate::Request;
use crate::catalog::Catalog;
use crate::run::Cover;

const CACHED_PLANS: usize = 4096;
/// The plans of longer queries are not kept.
const CACHED_QUERY_BYTES: usize = 16 << 10;

pub struct Prepared {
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
pub struct Plans(quick_cache::sync::Cache<(Query, Option<u64>), Arc<Prepared>>);

#[derive(Hash)]
struct Key<'a>(&'a Query, Option<u64>);

impl Equivalent<(Query, Option<u64>)> for Key<'_> {
    fn equivalent(&self, other: &(Query, Option<u64>)) -> bool {
        (self.0, self.1) == (&other.0, other.1)
    }
}

impl<'a> Key<'a> {
    fn new(request: &'a Request, catalog: &Catalog) -> Key<'a> {
        let with_views = request.cache != Cache::Off && !catalog.computed_views.is_empty();
        Key(&request.query, with_views.then_some(catalog.plan_generation))
    }
}

impl Default for Plans {
    fn default() -> Plans {
        Plans(quick_cache::sync::Cache::new(CACHED_PLANS))
    }
}

impl Plans {
    pub fn get(&self, request: &Request, catalog: &Catalog) -> Option<Arc<Prepared>> {
        self.0.get(&Key::new(request, catalog))
    }

    pub fn get_or_compile(&self, request: &Request, catalog: &Catalog) -> Result<Arc<Prepared>> {
        self.get(request, catalog).map_or_else(|| self.compile(request, catalog), Ok)
    }

    /// A plan that names no view which the caller may not read.
    pub fn to_show(&self, request: &Request, catalog: &Catalog) -> Result<Arc<Plan>> {
        if request.caller.is_administrator() {
            return Ok(self.get_or_compile(request, catalog)?.plan.clone());
        }
        let find =
            |key: &str| catalog.computed_views.get(key).filter(|view| request.caller.may_read(view)).map(Into::into);
        request.query.compile(Key::new(request, catalog).1.map(|_| &find as _)).map(Arc::new)
    }

    pub fn compile(&self, request: &Request, catalog: &Catalog) -> Result<Arc<Prepared>> {
        let (Key(query, generation), find) =
            (Key::new(request, catalog), |key: &str| catalog.computed_views.get(key).map(Into::into));
        let prepared = Arc::new(Prepared {
            plan: Arc::new(query.compile(generation.map(|_| &find as _))?),
            cover: PerCatalog::default(),
            wanted: PerCatalog::default(),
        });
        let modules = query.libraries.iter().map(|library| &library.text);
        if query.bindings.values().chain(modules).chain([&query.text]).map(String::len).sum::<usize>()
            <= CACHED_QUERY_BYTES
        {
            self.0.insert((query.clone(), generation), prepared.clone());
        }
        Ok(prepared)
    }
}

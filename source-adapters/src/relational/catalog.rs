//! The layouts and versions of a snapshot's documents. They are worked out again only after a commit.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::plan::Scope;
use xweir_query::{Error, Result, nearest};

use super::index::{Index, Indexes};
use super::layout::{self, Layout};
use crate::database::{Snapshot, State};
use crate::source::Stop;

/// The layouts of one state.
#[derive(Default)]
pub struct Known {
    pub state: Option<State>,
    tables: Mutex<HashMap<String, Arc<Layout>>>,
    views: Mutex<HashMap<v1::Definition, Arc<Layout>>>,
}

impl Known {
    pub fn new(state: Option<State>) -> Known {
        Known { state, ..Known::default() }
    }
}

/// The indexes that one snapshot has used. They hold for it even where nothing vouches for its state.
pub type Seen = Mutex<HashMap<v1::Scope, Arc<Index>>>;

pub struct Catalog<'a> {
    pub snapshot: &'a dyn Snapshot,
    /// Shared with all snapshots of the same state.
    pub known: &'a Known,
    pub seen: &'a Seen,
    pub indexes: &'a Indexes,
    pub stop: &'a Stop,
    /// What the URIs of a select stand for.
    pub documents: HashMap<String, v1::Scope>,
}

/// The lock is not held during `make`, which may take long and may need it.
fn remembered<K: std::hash::Hash + Eq, V: Clone>(
    map: &Mutex<HashMap<K, V>>,
    key: K,
    make: impl FnOnce() -> Result<V>,
) -> Result<V> {
    let known = map.lock().get(&key).cloned();
    known.map_or_else(|| make().inspect(|made| drop(map.lock().insert(key, made.clone()))), Ok)
}

impl Catalog<'_> {
    pub fn documents_in(&self, scope: &v1::Scope) -> Result<Vec<v1::Scope>> {
        let table = |path| v1::Scope { path, ..Default::default() };
        match scope.path.as_str() {
            _ if scope.definition.is_some() => Ok(vec![scope.clone()]),
            "" if scope.is_collection => Ok(self.snapshot.table_names(false)?.into_iter().map(table).collect()),
            "" => Err(Error::new("FODC0002", "it is a database; name a table after a slash, or use collection(..)")),
            path => Ok(vec![table(path.into())]),
        }
    }

    pub fn table(&self, name: &str) -> Result<Arc<Layout>> {
        remembered(&self.known.tables, name.into(), || match self.snapshot.table(name)? {
            Some(table) => Ok(Arc::new(Layout::of_table(table))),
            None => Err(Error::new(
                "FODC0002",
                format!("there is no table `{name}`{}", nearest(name, self.snapshot.table_names(true)?)),
            )),
        })
    }

    pub fn document(&self, scope: &v1::Scope) -> Result<Arc<Layout>> {
        let Some(definition) = &scope.definition else { return self.table(&scope.path) };
        remembered(&self.known.views, definition.clone(), || {
            Layout::of_plan(layout::compile(definition)?, self).map(Arc::new)
        })
    }

    /// A document as a select or a definition names it.
    pub fn named(&self, scope: &Scope) -> Result<Arc<Layout>> {
        self.documents.get(scope.uri.as_str()).map_or_else(|| self.table(scope.split().1), |scope| self.document(scope))
    }

    pub fn index(&self, scope: &v1::Scope) -> Result<Arc<Index>> {
        remembered(self.seen, scope.clone(), || self.indexes.get(self, scope))
    }
}

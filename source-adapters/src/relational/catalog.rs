//! The layouts and versions of a snapshot's documents. They are worked out again only after a commit.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::plan::Scope;
use xweir_query::{Error, Result, nearest};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::layout::{self, Layout};
use crate::database::dialect::Field;
use crate::database::row::Row;
use crate::database::table::Table;
use crate::database::{Snapshot, State, Statement};
use crate::source::{self, Stop};

#[derive(Default)]
pub struct Known {
    pub state: Option<State>,
    tables: Mutex<HashMap<String, Arc<Layout>>>,
    views: Mutex<HashMap<v1::Definition, Arc<Layout>>>,
    versions: Mutex<HashMap<String, Bytes>>,
}

impl Known {
    pub fn new(state: Option<State>) -> Known {
        Known { state, ..Known::default() }
    }
}

pub struct Catalog<'a> {
    pub snapshot: &'a dyn Snapshot,
    /// Shared with all snapshots of the same state.
    pub known: &'a Known,
    pub seen: &'a Known,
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
            _ => Ok(vec![scope.clone()]),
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

    pub fn version(&self, scope: &v1::Scope) -> Result<Bytes> {
        let layout = self.document(scope)?;
        let Some(definition) = &scope.definition else { return self.table_version(&layout.ranges[0].table) };
        let mut hasher = Xxh3::new();
        hasher.update(format!("{definition:?}").as_bytes());
        for name in &layout.tables {
            hasher.update(&self.table_version(&self.table(name)?.ranges[0].table)?);
        }
        Ok(source::version(hasher.digest128()))
    }

    fn table_version(&self, table: &Table) -> Result<Bytes> {
        remembered(&if table.is_stored { self.known } else { self.seen }.versions, table.name.clone(), || {
            self.hash(table)
        })
    }

    /// Of all that decides the table's document: its columns, its key and its rows.
    fn hash(&self, table: &Table) -> Result<Bytes> {
        let (dialect, mut fetched) = (self.snapshot.dialect(), Vec::new());
        let mut hasher = Xxh3::new();
        for (index, column) in table.columns.iter().enumerate() {
            let field = Field { sql: &format!("t.{}", dialect.quote(&column.name)), column };
            fetched.push(dialect.fetch(field));
            hasher.update(
                format!(
                    "{:?}",
                    (&column.name, &column.declared, column.class, table.key.iter().position(|key| *key == index))
                )
                .as_bytes(),
            );
        }
        hasher.update(&[u8::from(table.key_is_unique)]);
        let columns = if fetched.is_empty() { "1".into() } else { fetched.join(", ") };
        let statement = Statement { text: format!("SELECT {columns} FROM {} t", table.sql), parameters: Vec::new() };
        let (mut row, mut bytes, mut sum) = (Row::default(), Vec::new(), 0u128);
        // A sum does not depend on the order of the rows, so the database need not sort them.
        self.snapshot.query(&[statement], &mut |mut cursors| {
            while cursors[0].next(&mut row)? {
                self.stop.check()?;
                bytes.clear();
                row.values().for_each(|value| value.write_exact(&mut bytes));
                sum = sum.wrapping_add(xxh3_128(&bytes));
            }
            Ok(())
        })?;
        hasher.update(&sum.to_le_bytes());
        Ok(source::version(hasher.digest128()))
    }
}

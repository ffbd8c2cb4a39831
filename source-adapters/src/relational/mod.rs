//! A database as a source. Tables and virtual views are documents, each with a [`layout`].
//!
//! Take `doc("customers")/customers/customer[@country = "C7"]/order`, where each customer has a loop over its orders.
//!
//! 1. [`read`] follows the pattern through the layout. The condition becomes a `WHERE` of the customers' loop ([`sql`]),
//!    and only the orders' nodes are marked as needed ([`needs`]).
//! 2. Each loop with needed nodes gets one statement, which joins the loops around it and sorts by their keys.
//! 3. The statements' rows are merged by [`key`] and written into segments ([`writer`]).
//! 4. Conditions that SQL could not decide exactly are tested on those segments.
//!
//! [`select`] answers joins, groups and sorted loops with one statement, and [`index`] tells what has changed.

mod catalog;
mod cells;
mod document;
mod index;
mod key;
mod layout;
mod needs;
mod read;
mod select;
mod sql;
mod writer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::relational::Select;
use xweir_query::{Error, ErrorKind, Result};

use catalog::{Catalog, Known, Seen};
use index::Indexes;

use crate::database::{Database, Snapshot};
use crate::read::Read;
use crate::source::{self, AtHand, Deferral, Findings, Purpose, Reply, Session, Source, Stop};

pub struct Tables {
    database: Box<dyn Database>,
    /// What was learned in the latest state that a session has seen.
    known: Mutex<Arc<Known>>,
    indexes: Indexes,
}

impl Tables {
    pub fn new(database: Box<dyn Database>) -> Tables {
        Tables { database, known: Mutex::default(), indexes: Indexes::default() }
    }

    fn open(&self, stop: Stop, purpose: Purpose) -> Result<TableSession<'_>> {
        let snapshot = self.database.snapshot(stop.clone(), purpose)?;
        let (state, mut latest) = (snapshot.state().filter(|_| snapshot.state_covers_catalog()), self.known.lock());
        if state.is_none() || latest.state != state {
            *latest = Arc::new(Known::new(state));
        }
        Ok(TableSession { snapshot, known: latest.clone(), seen: Seen::default(), indexes: &self.indexes, stop })
    }
}

#[tonic::async_trait]
impl Source for Tables {
    fn describe(&self, scope: &v1::Scope, detail: v1::Detail) -> Result<v1::SourceDescription> {
        let session = self.open(Stop::default(), Purpose::OneRead)?;
        let catalog = session.catalog();
        let with_sizes = detail == v1::Detail::Sizes;
        let names = match &scope.definition {
            _ if detail == v1::Detail::Kind => Vec::new(),
            Some(_) => catalog.document(scope)?.tables.iter().map(|table| table.name.clone()).collect(),
            None if scope.path.is_empty() => catalog.snapshot.table_names(!with_sizes)?,
            None => vec![scope.path.clone()],
        };
        let describe = |name: String| {
            // A table that cannot be opened, such as a view of a dropped table, is still named.
            let layout = match catalog.table(&name) {
                Ok(layout) => layout,
                Err(error) => {
                    return Ok(v1::DocumentInfo { name, error: error.message().into(), ..Default::default() });
                }
            };
            let table = &layout.ranges[0].table;
            let rows = if with_sizes { catalog.snapshot.estimate_rows(table)? } else { 0 };
            // As XML, for values of eight bytes.
            let row_bytes: u64 = table.columns.iter().map(|column| 2 * column.element.local.len() as u64 + 13).sum();
            Ok(v1::DocumentInfo { rows, bytes: rows.saturating_mul(row_bytes), ..table.describe() })
        };
        Ok(v1::SourceDescription {
            kind: self.database.kind().into(),
            capabilities: Some(v1::Capabilities { has_tables: true }),
            documents: names.into_iter().map(describe).collect::<Result<_>>()?,
            ..Default::default()
        })
    }

    /// Only for one table or virtual view, whose scope is also that of its index.
    async fn listing_at_hand(&self, scope: &v1::Scope, concerns: &[v1::Pattern]) -> Option<AtHand> {
        let (index, holds_only_for_concerns) = self.indexes.at_hand(scope, concerns, &*self.database).await?;
        Some(AtHand {
            findings: source::listing([index.listed_as(scope.path.clone())]).into(),
            holds_only_for_concerns,
        })
    }

    fn row_changes(&self, document: &str, from: &[u8], to: &[u8]) -> Vec<v1::RowChanges> {
        self.indexes.row_changes(&v1::Scope { path: document.into(), ..Default::default() }, from, to)
    }

    fn session(&self, stop: Stop, purpose: Purpose, _: Instant) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self.open(stop, purpose)?))
    }
}

struct TableSession<'a> {
    snapshot: Box<dyn Snapshot + 'a>,
    known: Arc<Known>,
    seen: Seen,
    indexes: &'a Indexes,
    stop: Stop,
}

impl TableSession<'_> {
    fn catalog(&self) -> Catalog<'_> {
        Catalog {
            snapshot: &*self.snapshot,
            known: &self.known,
            seen: &self.seen,
            indexes: self.indexes,
            stop: &self.stop,
            documents: Default::default(),
        }
    }
}

impl Session for TableSession<'_> {
    fn list(&mut self, scope: &v1::Scope) -> Result<Findings> {
        let catalog = self.catalog();
        let listed = |scope: v1::Scope| Ok(catalog.index(&scope)?.listed_as(scope.path));
        Ok(source::listing(catalog.documents_in(scope)?.into_iter().map(listed).collect::<Result<Vec<_>>>()?).into())
    }

    fn deferral(&mut self, scope: &v1::Scope, patience: Duration) -> Result<Option<Deferral>> {
        let catalog = self.catalog();
        for document in catalog.documents_in(scope)? {
            if let Some(deferral) = self.indexes.deferral(&catalog, &document, patience)? {
                return Ok(Some(deferral));
            }
        }
        Ok(None)
    }

    fn read(&mut self, read: &Read, reply: &mut dyn Reply) -> Result<()> {
        let catalog = self.catalog();
        let mut documents = catalog.documents_in(&read.scope)?;
        if let Some(names) = &read.only {
            documents.retain(|document| names.contains(&document.path));
            if documents.len() < names.len() {
                return Err(Error::new(ErrorKind::Changed, "a table was dropped during the query; ask again"));
            }
        }
        documents.iter().try_for_each(|scope| document::read_document(&catalog, scope, read, reply))
    }

    fn select(&mut self, request: &v1::SelectRequest, reply: &mut dyn Reply) -> Result<()> {
        let catalog = Catalog { documents: request.documents.clone(), ..self.catalog() };
        select::answer(&catalog, &Select::try_from(request)?, reply)
    }
}

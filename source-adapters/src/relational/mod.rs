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
//! [`select`] answers joins, groups and sorted loops with one statement.

mod catalog;
mod key;
mod layout;
mod needs;
mod read;
mod select;
mod sql;
mod writer;

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::Result;
use xweir_query::relational::Select;
use xweir_xml::Origin;

use catalog::{Catalog, Known};
use read::{Found, Wanted};

use crate::database::{Database, Snapshot};
use crate::read::{Read, bare_piece};
use crate::source::{self, Reply, Session, Source, Stop};

pub struct Tables {
    database: Box<dyn Database>,
    /// What was learned in the latest state that a session has seen.
    known: Mutex<Arc<Known>>,
}

impl Tables {
    pub fn new(database: Box<dyn Database>) -> Tables {
        Tables { database, known: Mutex::default() }
    }

    fn open(&self, stop: Stop) -> Result<TableSession<'_>> {
        let snapshot = self.database.snapshot(stop.clone())?;
        let (state, mut latest) = (snapshot.state(), self.known.lock());
        if state.is_none() || latest.state != state {
            *latest = Arc::new(Known::new(state));
        }
        Ok(TableSession { snapshot, known: latest.clone(), seen: Known::default(), stop })
    }
}

impl Source for Tables {
    fn describe(&self, scope: &v1::Scope, with_sizes: bool) -> Result<v1::SourceDescription> {
        let session = self.open(Stop::default())?;
        let catalog = session.catalog();
        let names = match &scope.definition {
            Some(_) => catalog.document(scope)?.tables.clone(),
            None if scope.path.is_empty() => catalog.snapshot.table_names(!with_sizes)?,
            None => vec![scope.path.clone()],
        };
        let describe = |name: String| {
            // A table that cannot be opened, such as a view of a dropped table, is still named.
            let Ok(layout) = catalog.table(&name) else { return Ok(v1::DocumentInfo { name, ..Default::default() }) };
            let table = &layout.ranges[0].table;
            let rows = if with_sizes { catalog.snapshot.estimate_rows(table)? } else { 0 };
            // As XML, for values of eight bytes.
            let row_bytes: u64 = table.columns.iter().map(|column| 2 * column.element.local.len() as u64 + 13).sum();
            Ok(v1::DocumentInfo { rows, bytes: rows.saturating_mul(row_bytes), ..table.describe() })
        };
        Ok(v1::SourceDescription {
            kind: self.database.kind().into(),
            documents: names.into_iter().map(describe).collect::<Result<_>>()?,
        })
    }

    fn session(&self, stop: Stop, _: bool) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self.open(stop)?))
    }
}

struct TableSession<'a> {
    snapshot: Box<dyn Snapshot + 'a>,
    known: Arc<Known>,
    /// What holds in this snapshot alone.
    seen: Known,
    stop: Stop,
}

impl TableSession<'_> {
    fn catalog(&self) -> Catalog<'_> {
        Catalog {
            snapshot: &*self.snapshot,
            known: &self.known,
            seen: &self.seen,
            stop: &self.stop,
            documents: Default::default(),
        }
    }
}

impl Session for TableSession<'_> {
    fn list(&mut self, scope: &v1::Scope) -> Result<Arc<v1::Listing>> {
        let catalog = self.catalog();
        let listed = |scope: v1::Scope| Ok(v1::DocumentVersion { version: catalog.version(&scope)?, name: scope.path });
        Ok(source::listing(catalog.documents_in(scope)?.into_iter().map(listed).collect::<Result<_>>()?))
    }

    fn read(&mut self, read: &Read, reply: &mut dyn Reply) -> Result<()> {
        let catalog = self.catalog();
        for scope in catalog.documents_in(&read.scope)? {
            let layout = catalog.document(&scope)?;
            let version = if read.with_versions { catalog.version(&scope)? } else { Bytes::new() };
            let document = v1::DocumentVersion { name: scope.path, version };
            reply.piece(bare_piece(&document))?;
            let Some(residual) = read.residual_for(&document) else { continue };
            let wanted = Wanted {
                pattern: &residual.pattern,
                holes: &residual.holes,
                rise: read.rise,
                parts: &read.parts,
                takes_text: read.takes_text && !read.scope.is_collection,
                rows: &[],
                origin: Origin::Document("".into()),
            };
            let mut send = |found: Found, reply: &mut dyn Reply| {
                let piece = match found {
                    Found::Nodes { fragment, items } => {
                        v1::Piece { fragment: fragment.encode().into(), items, ..bare_piece(&document) }
                    }
                    Found::Text { text, items } => v1::Piece { text: Some(text), items, ..bare_piece(&document) },
                };
                reply.piece(piece)
            };
            read::read(&catalog, &layout, &wanted, reply, &mut send)?;
        }
        Ok(())
    }

    fn select(&mut self, request: &v1::SelectRequest, reply: &mut dyn Reply) -> Result<()> {
        let catalog = Catalog { documents: request.documents.clone(), ..self.catalog() };
        select::answer(&catalog, &Select::try_from(request)?, reply)
    }
}

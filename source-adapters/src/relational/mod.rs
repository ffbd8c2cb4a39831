//! A database as a source: each table is a document, mapped as SQL/XML maps it.
//!
//! The database filters rows by a superset of the pattern ([`filter`]). The rows that come back are built into segments
//! ([`rows`]), and the pattern itself runs on those. A kind of database supplies a [`Database`].

pub mod filter;
mod key;
mod rows;
pub mod table;

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::{Error, Result, nearest};
use xweir_xml::Segment;
use xxhash_rust::xxh3::Xxh3;

use filter::{Dialect, Sql};
use table::{Table, Value};

use crate::read::{Read, bare_piece};
use crate::source::{self, Session, Source, Stop};

pub trait Database: Send + Sync {
    const KIND: &'static str;

    /// A read-only view of the last committed state.
    fn snapshot(&self, stop: Stop) -> Result<Box<dyn Snapshot + '_>>;
}

pub trait Snapshot {
    /// Equal for two snapshots only if nothing was committed between them. `None` where that cannot be told.
    fn state(&self) -> Option<State>;

    fn dialect(&self) -> &dyn Dialect;

    /// In code point order.
    fn table_names(&self) -> Result<Vec<String>>;

    fn table(&self, name: &str) -> Result<Option<Table>>;

    fn query(&self, sql: &Sql, each_row: &mut dyn FnMut(&[Value]) -> Result<()>) -> Result<()>;
}

pub type State = (u64, i64);

pub struct Tables<D> {
    database: D,
    /// The version of each table, and the state in which it was worked out.
    versions: Mutex<HashMap<String, (State, Bytes)>>,
}

impl<D> Tables<D> {
    pub fn new(database: D) -> Tables<D> {
        Tables { database, versions: Mutex::default() }
    }
}

impl<D: Database> Source for Tables<D> {
    fn describe(&self, scope: &v1::Scope, with_sizes: bool) -> Result<v1::SourceDescription> {
        let snapshot = self.database.snapshot(Stop::default())?;
        let describe = |name: String| match snapshot.table(&name) {
            Ok(Some(table)) if with_sizes => {
                Ok(v1::DocumentInfo { bytes: estimate_bytes(&*snapshot, &table)?, ..table.describe() })
            }
            Ok(Some(table)) => Ok(table.describe()),
            // A table that cannot be opened, such as a view of a dropped table, is still named.
            _ => Ok(v1::DocumentInfo { name, ..Default::default() }),
        };
        let documents = names_in(&*snapshot, scope)?.into_iter().map(describe).collect::<Result<_>>()?;
        Ok(v1::SourceDescription { kind: D::KIND.into(), documents })
    }

    fn session(&self, stop: Stop, _: bool) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(TableSession {
            snapshot: self.database.snapshot(stop)?,
            versions: &self.versions,
            seen: HashMap::default(),
        }))
    }
}

fn names_in(snapshot: &dyn Snapshot, scope: &v1::Scope) -> Result<Vec<String>> {
    match scope.path.as_str() {
        "" if scope.is_collection => snapshot.table_names(),
        "" => Err(Error::new("FODC0002", "it is a database; name a table after a slash, or use collection(..)")),
        table => Ok(vec![table.into()]),
    }
}

/// The size of the table as XML, for values of eight bytes.
fn estimate_bytes(snapshot: &dyn Snapshot, table: &Table) -> Result<u64> {
    let mut rows = 0;
    snapshot.query(
        &Sql::new(format!("SELECT count(*) FROM {}", snapshot.dialect().quote(&table.name)), []),
        &mut |row| {
            rows = if let [Value::Integer(count)] = row { count.unsigned_abs() } else { 0 };
            Ok(())
        },
    )?;
    Ok(rows * table.columns.iter().map(|column| 2 * column.element.local.len() as u64 + 13).sum::<u64>())
}

struct TableSession<'a> {
    snapshot: Box<dyn Snapshot + 'a>,
    versions: &'a Mutex<HashMap<String, (State, Bytes)>>,
    /// The versions worked out in this snapshot.
    seen: HashMap<String, Bytes>,
}

impl TableSession<'_> {
    fn tables(&self, scope: &v1::Scope) -> Result<Vec<Table>> {
        let names = names_in(&*self.snapshot, scope)?;
        let open = |name: &String| match self.snapshot.table(name)? {
            Some(table) => Ok(table),
            None => Err(Error::new(
                "FODC0002",
                format!("there is no table `{name}`{}", nearest(name, self.snapshot.table_names()?)),
            )),
        };
        names.iter().map(open).collect()
    }

    /// A hash of the table's columns and rows. It is worked out again only after a commit.
    fn version(&mut self, table: &Table) -> Result<v1::DocumentVersion> {
        let state = self.snapshot.state().filter(|_| table.is_stored);
        let remembered = || {
            self.versions.lock().get(&table.name).filter(|known| Some(known.0) == state).map(|known| known.1.clone())
        };
        let version = match self.seen.get(&table.name).cloned().or_else(remembered) {
            Some(version) => version,
            None => self.hash(table)?,
        };
        self.versions.lock().extend(state.map(|state| (table.name.clone(), (state, version.clone()))));
        self.seen.insert(table.name.clone(), version.clone());
        Ok(v1::DocumentVersion { name: table.name.clone(), version })
    }

    fn hash(&self, table: &Table) -> Result<Bytes> {
        let (mut row_bytes, mut sum) = (Vec::new(), 0u128);
        // A sum does not depend on the order of the rows, so the database need not sort them.
        self.snapshot.query(&filter::select_all(table, self.snapshot.dialect()), &mut |row| {
            row_bytes.clear();
            row.iter().for_each(|value| value.write_exact(&mut row_bytes));
            sum = sum.wrapping_add(xxhash_rust::xxh3::xxh3_128(&row_bytes));
            Ok(())
        })?;
        let mut hasher = Xxh3::new();
        hasher.update(
            format!(
                "{:?}",
                (table.columns.iter().map(|column| (&column.name, &column.declared)).collect::<Vec<_>>(), &table.key)
            )
            .as_bytes(),
        );
        hasher.update(&sum.to_le_bytes());
        Ok(source::version(hasher.digest128()))
    }
}

impl Session for TableSession<'_> {
    fn list(&mut self, scope: &v1::Scope) -> Result<Arc<v1::Listing>> {
        Ok(source::listing(self.tables(scope)?.iter().map(|table| self.version(table)).collect::<Result<_>>()?))
    }

    fn read(&mut self, read: &Read, emit: &mut dyn FnMut(v1::Piece) -> Result<()>) -> Result<()> {
        for table in self.tables(&read.scope)? {
            let document = match read.with_versions {
                true => self.version(&table)?,
                false => v1::DocumentVersion { name: table.name.clone(), version: Bytes::new() },
            };
            emit(bare_piece(&document))?;
            let Some(residual) = read.residual_for(&document) else { continue };
            let by_row = filter::row_condition(&table, &residual.pattern, read.rise)
                .filter(|_| residual.holes.iter().all(|hole| filter::row_condition(&table, hole, 0).is_some()));
            let sql = filter::select(&table, by_row.as_ref(), self.snapshot.dialect());
            tracing::debug!(sql = sql.text, "reading");
            let mut chunks = rows::Chunks::new(&table, by_row.is_some());
            let mut send = |(segment, rows): (Segment, u64)| {
                let piece = read.piece(&document, residual, Arc::new(segment))?;
                // A table that is sent as one subtree still counts by its rows.
                let items = if by_row.is_some() { piece.items } else { rows };
                if piece.fragment.is_empty() { Ok(()) } else { emit(v1::Piece { items, ..piece }) }
            };
            self.snapshot.query(&sql, &mut |row| chunks.add(row)?.map_or(Ok(()), &mut send))?;
            send(chunks.finish()?)?;
        }
        Ok(())
    }
}

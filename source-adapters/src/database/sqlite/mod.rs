//! SQLite files.

mod catalog;
mod dialect;
mod functions;

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::types::{ToSql, ValueRef};
use rusqlite::{Connection, ErrorCode, OpenFlags};
use xweir_proto::code;
use xweir_query::{Error, Result};

use dialect::SqliteDialect;

use super::dialect::Dialect;
use super::row::{Row, Value};
use super::table::Table;
use super::{Cursor, Database, Parameter, ReadCursors, Snapshot, State, Statement};
use crate::source::Stop;

/// How long to wait for a writer that has locked the file.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_CONNECTIONS: usize = 8;

pub struct Sqlite {
    path: PathBuf,
    connections: Mutex<Connections>,
}

#[derive(Default)]
struct Connections {
    /// Device, inode and time of change. SQLite does not notice a file that is replaced or copied over.
    file: (u64, u64, i64, i64),
    /// Counts the times that all connections were opened anew, since `data_version` then starts again.
    generation: u64,
    /// Stays outside any transaction, so that its `data_version` moves with each commit of others.
    monitor: Option<Connection>,
    idle: Vec<Connection>,
}

fn failure(error: rusqlite::Error) -> Error {
    match error.sqlite_error_code() {
        Some(ErrorCode::OperationInterrupted) => Error::new(code::CANCELLED, "the statement was stopped"),
        _ => Error::new(code::SOURCE, format!("SQLite says: {error}")),
    }
}

fn data_version(monitor: &Connection) -> rusqlite::Result<i64> {
    monitor.prepare_cached("PRAGMA data_version")?.query_one([], |row| row.get(0))
}

impl Sqlite {
    pub fn new(path: PathBuf) -> Sqlite {
        Sqlite { path, connections: Mutex::default() }
    }

    fn connect(&self) -> Result<Connection> {
        let connection =
            Connection::open_with_flags(&self.path, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX);
        let connection = connection.map_err(failure)?;
        connection.busy_timeout(BUSY_TIMEOUT).map_err(failure)?;
        functions::register(&connection).map_err(failure)?;
        Ok(connection)
    }

    /// The generation and the data version.
    fn current_state(&self) -> Result<(u64, i64)> {
        // Only `stat`: closing a descriptor of our own for this file would drop SQLite's locks.
        let file = std::fs::metadata(&self.path).map_err(|error| {
            Error::new(
                code::SOURCE,
                format!("cannot open {}: {error}; give the source the path of a SQLite file", self.path.display()),
            )
        })?;
        let file = (file.dev(), file.ino(), file.ctime(), file.ctime_nsec());
        let mut connections = self.connections.lock();
        if connections.file != file || connections.monitor.is_none() {
            *connections = Connections { file, generation: connections.generation + 1, ..Connections::default() };
        }
        let monitor = connections.monitor.take().map_or_else(|| self.connect(), Ok)?;
        let state = (connections.generation, data_version(&monitor).map_err(failure)?);
        connections.monitor = Some(monitor);
        Ok(state)
    }

    /// Whether nothing was committed since `state`. It does not wait for a writer, who may be waiting for our caller.
    fn is_still(&self, state: (u64, i64)) -> bool {
        let connections = self.connections.try_lock_for(Duration::from_millis(2));
        let Some(monitor) =
            connections.as_ref().filter(|now| now.generation == state.0).and_then(|now| now.monitor.as_ref())
        else {
            return false;
        };
        let version = monitor.busy_timeout(Duration::ZERO).and_then(|()| data_version(monitor));
        monitor.busy_timeout(BUSY_TIMEOUT).is_ok() && version == Ok(state.1)
    }
}

impl Database for Sqlite {
    fn kind(&self) -> &'static str {
        "sqlite"
    }

    fn snapshot(&self, stop: Stop) -> Result<Box<dyn Snapshot + '_>> {
        let before = self.current_state()?;
        let idle = self.connections.lock().idle.pop();
        let mut connection = idle.map_or_else(|| self.connect(), Ok)?;
        connection.progress_handler(10_000, Some(move || stop.is_set())).map_err(failure)?;
        connection.execute_batch("BEGIN").map_err(failure)?;
        // The transaction takes its snapshot at its first read.
        connection.query_one("SELECT count(*) FROM sqlite_schema", [], |_| Ok(())).map_err(failure)?;
        let encoding = connection.pragma_query_value(None, "encoding", |row| row.get::<_, String>(0));
        let dialect = SqliteDialect { is_utf8: encoding.map_err(failure)? == "UTF-8" };
        let state = self.is_still(before).then(|| State { generation: before.0, token: before.1.to_string() });
        Ok(Box::new(Transaction { database: self, generation: before.0, connection: Some(connection), state, dialect }))
    }
}

struct Transaction<'a> {
    database: &'a Sqlite,
    generation: u64,
    /// `None` only while it is dropped.
    connection: Option<Connection>,
    state: Option<State>,
    dialect: SqliteDialect,
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        let reset = |mut connection: Connection| {
            connection.progress_handler(0, None::<fn() -> bool>).ok()?;
            connection.execute_batch("ROLLBACK").ok().map(|()| connection)
        };
        let connection = self.connection.take().and_then(reset);
        let mut connections = self.database.connections.lock();
        if connections.generation == self.generation && connections.idle.len() < IDLE_CONNECTIONS {
            connections.idle.extend(connection);
        }
    }
}

impl Transaction<'_> {
    fn prepare(&self, sql: &str) -> rusqlite::Result<rusqlite::CachedStatement<'_>> {
        self.connection.as_ref().ok_or(rusqlite::Error::InvalidQuery)?.prepare_cached(sql)
    }
}

impl Snapshot for Transaction<'_> {
    fn state(&self) -> Option<State> {
        self.state.clone()
    }

    fn dialect(&self) -> &dyn Dialect {
        &self.dialect
    }

    fn table_names(&self, _: bool) -> Result<Vec<String>> {
        let sql = "SELECT name FROM sqlite_schema WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'";
        let names = self.prepare(sql).and_then(|mut list| list.query_map([], |row| row.get(0))?.collect());
        let mut names: Vec<String> = names.map_err(failure)?;
        names.sort();
        Ok(names)
    }

    fn table(&self, name: &str) -> Result<Option<Table>> {
        let qualified = || name.strip_prefix("main.").map_or(Ok(None), |name| self.read_table(name));
        let found = self.read_table(name).and_then(|found| found.map_or_else(qualified, |table| Ok(Some(table))));
        Ok(found.map_err(failure)?.map(|table| Table { name: name.into(), ..table }))
    }

    /// Counting reads only the pages of the smallest index. A database view is not worth running for a guess.
    fn estimate_rows(&self, table: &Table) -> Result<u64> {
        let count =
            || self.prepare(&format!("SELECT count(*) FROM {}", table.sql))?.query_one([], |row| row.get::<_, i64>(0));
        if table.is_stored { count().map(i64::unsigned_abs).map_err(failure) } else { Ok(10_000) }
    }

    fn query(&self, statements: &[Statement], read: ReadCursors) -> Result<()> {
        let prepared = statements.iter().map(|statement| self.prepare(&statement.text));
        let mut prepared = prepared.collect::<Result<Vec<_>, _>>().map_err(failure)?;
        let rows = prepared.iter_mut().zip(statements).map(|(prepared, statement)| {
            let parameters = statement.parameters.iter().map(|parameter| match parameter {
                Parameter::Integer(number) => number as &dyn ToSql,
                Parameter::Real(number) => number,
                Parameter::Text(text) => text,
            });
            prepared.query(rusqlite::params_from_iter(parameters))
        });
        let mut rows = rows.collect::<Result<Vec<_>, _>>().map_err(failure)?;
        read(rows.iter_mut().map(|rows| rows as &mut dyn Cursor).collect())
    }
}

fn value_of(value: ValueRef<'_>) -> Value<'_> {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Real(number) => Value::Real(number),
        ValueRef::Text(bytes) => Value::Text(bytes),
        ValueRef::Blob(bytes) => Value::Blob(bytes),
    }
}

impl Cursor for rusqlite::Rows<'_> {
    fn next(&mut self, row: &mut Row) -> Result<bool> {
        let Some(found) = rusqlite::Rows::next(self).map_err(failure)? else { return Ok(false) };
        row.clear();
        (0..found.as_ref().column_count())
            .for_each(|column| row.push(found.get_ref(column).map_or(Value::Null, value_of)));
        Ok(true)
    }
}

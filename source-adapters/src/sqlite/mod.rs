//! SQLite files.

mod dialect;

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::types::{ToSql, ValueRef};
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension};
use xweir_proto::code;
use xweir_query::{Error, Result};

use dialect::SqliteDialect;

use crate::relational::filter::{Dialect, Parameter, Sql};
use crate::relational::table::{Column, Table, Value, element_name};
use crate::relational::{Database, Snapshot, State};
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
        connection.create_collation(dialect::CODE_POINT, |a: &str, b: &str| a.cmp(b)).map_err(failure)?;
        Ok(connection)
    }

    fn current_state(&self) -> Result<State> {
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
    fn is_still(&self, state: State) -> bool {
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
    const KIND: &'static str = "sqlite";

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
        let state = self.is_still(before).then_some(before);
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

    fn read_table(&self, name: &str) -> rusqlite::Result<Option<Table>> {
        let mut find = self.prepare(
            "SELECT type = 'table' AND rootpage > 0 FROM sqlite_schema WHERE name = ? AND type IN ('table', 'view')",
        )?;
        let Some(is_stored) = find.query_one([name], |row| row.get(0)).optional()? else { return Ok(None) };
        let mut list =
            self.prepare("SELECT name, type, \"notnull\", pk FROM pragma_table_xinfo(?) WHERE hidden <> 1")?;
        let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?));
        let found: Vec<(String, String, bool, u32)> = list.query_map([name], read)?.collect::<Result<_, _>>()?;
        let mut key: Vec<usize> = (0..found.len()).filter(|&column| found[column].3 > 0).collect();
        key.sort_by_key(|&column| found[column].3);
        // A key that stands for the row id has no index of its own, and is never NULL.
        let is_row_id = !self.prepare("SELECT 1 FROM pragma_index_list(?) WHERE origin = 'pk'")?.exists([name])?;
        let key_is_unique = !key.is_empty() && (is_row_id || key.iter().all(|&column| found[column].2));
        let column = |(name, declared, ..): (String, String, bool, u32)| Column {
            element: element_name(&name),
            spelling: dialect::spelling(&declared),
            name,
            declared,
        };
        let columns = found.into_iter().map(column).collect();
        Ok(Some(Table { name: name.into(), element: element_name(name), columns, key, key_is_unique, is_stored }))
    }
}

impl Snapshot for Transaction<'_> {
    fn state(&self) -> Option<State> {
        self.state
    }

    fn dialect(&self) -> &dyn Dialect {
        &self.dialect
    }

    fn table_names(&self) -> Result<Vec<String>> {
        let sql = "SELECT name FROM sqlite_schema WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'";
        let names = self.prepare(sql).and_then(|mut list| list.query_map([], |row| row.get(0))?.collect());
        let mut names: Vec<String> = names.map_err(failure)?;
        names.sort();
        Ok(names)
    }

    fn table(&self, name: &str) -> Result<Option<Table>> {
        let qualified = || name.strip_prefix("main.").map_or(Ok(None), |name| self.read_table(name));
        self.read_table(name).and_then(|found| found.map_or_else(qualified, |table| Ok(Some(table)))).map_err(failure)
    }

    fn query(&self, sql: &Sql, each_row: &mut dyn FnMut(&[Value]) -> Result<()>) -> Result<()> {
        let mut statement = self.prepare(&sql.text).map_err(failure)?;
        let width = statement.column_count();
        let parameters = sql.parameters.iter().map(|parameter| match parameter {
            Parameter::Integer(number) => number as &dyn ToSql,
            Parameter::Real(number) => number,
            Parameter::Text(text) => text,
        });
        let mut rows = statement.query(rusqlite::params_from_iter(parameters)).map_err(failure)?;
        while let Some(row) = rows.next().map_err(failure)? {
            let value = |column| match row.get_ref(column) {
                Ok(ValueRef::Null) | Err(_) => Value::Null,
                Ok(ValueRef::Integer(number)) => Value::Integer(number),
                Ok(ValueRef::Real(number)) => Value::Real(number),
                Ok(ValueRef::Text(bytes)) => Value::Text(bytes),
                Ok(ValueRef::Blob(bytes)) => Value::Blob(bytes),
            };
            each_row(&(0..width).map(value).collect::<Vec<_>>())?;
        }
        Ok(())
    }
}

//! SQLite files.

mod catalog;
mod collations;
mod dialect;
mod functions;
mod math;
mod pool;
mod stamp;

use std::path::PathBuf;

use rusqlite::types::{ToSql, ValueRef};
use rusqlite::{ErrorCode, ffi};
use xweir_query::{Error, ErrorKind, Result};

use dialect::SqliteDialect;
use pool::{Loan, Pool};

use super::dialect::Dialect;
use super::row::{Row, Value};
use super::table::Table;
use super::{Cursor, Database, Parameter, ReadCursors, Snapshot, State, Statement};
use crate::source::{Purpose, Stop};

/// How SQLite begins to say that the schema needs something of the application's own.
const NOT_DEFINED: [&str; 3] = ["no such function", "no such module", "unknown function"];

pub struct Sqlite {
    pool: Pool,
}

fn failure(error: rusqlite::Error) -> Error {
    if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) {
        return Error::new(ErrorKind::Cancelled, "the statement was stopped");
    }
    let said = error.to_string();
    let message = match error.sqlite_error().map(|error| error.extended_code.get()) {
        Some(ffi::SQLITE_READONLY_ROLLBACK) => {
            "a writer crashed and left a journal, which xweir does not roll back because it only reads; \
             open the database once with its application or with sqlite3"
                .into()
        }
        Some(ffi::SQLITE_READONLY_DIRECTORY | ffi::SQLITE_READONLY_CANTINIT | ffi::SQLITE_READONLY_RECOVERY) => {
            "the database is in WAL mode, and a reader must be able to make its -wal and -shm files; \
             let xweir's user write to the folder, or keep the database open in its application"
                .into()
        }
        _ if NOT_DEFINED.iter().any(|words| said.contains(words)) => {
            format!("SQLite says: {said}; only the application that made this table or view defines it")
        }
        _ => format!("SQLite says: {said}"),
    };
    Error::new(ErrorKind::Source, message)
}

/// A token names the files, and so needs no generation.
fn state_of(token: String) -> State {
    State { generation: 0, token }
}

impl Sqlite {
    pub fn new(path: PathBuf) -> Sqlite {
        Sqlite { pool: Pool::new(path) }
    }
}

#[tonic::async_trait]
impl Database for Sqlite {
    fn kind(&self) -> &'static str {
        "sqlite"
    }

    fn snapshot(&self, stop: Stop, _: Purpose) -> Result<Box<dyn Snapshot + '_>> {
        let before = self.pool.stamp()?;
        let mut connection = self.pool.lend(before.main_file)?;
        connection.progress_handler(10_000, Some(move || stop.is_set())).map_err(failure)?;
        connection.execute_batch("BEGIN").map_err(failure)?;
        // The transaction takes its snapshot at its first read.
        connection.query_one("SELECT count(*) FROM sqlite_schema", [], |_| Ok(())).map_err(failure)?;
        let encoding = connection.pragma_query_value(None, "encoding", |row| row.get::<_, String>(0));
        let dialect = SqliteDialect { is_utf8: encoding.map_err(failure)? == "UTF-8" };
        let after = self.pool.stamp()?;
        let state = if after.token == before.token { after.token.map(state_of) } else { None };
        Ok(Box::new(Transaction { connection, state, dialect }))
    }

    async fn state(&self) -> Option<State> {
        self.pool.stamp().ok()?.token.map(state_of)
    }
}

struct Transaction<'a> {
    connection: Loan<'a>,
    state: Option<State>,
    dialect: SqliteDialect,
}

impl Transaction<'_> {
    fn prepare(&self, sql: &str) -> rusqlite::Result<rusqlite::CachedStatement<'_>> {
        self.connection.prepare_cached(sql)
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
        let stepped = rusqlite::Rows::next(self);
        collations::refuse_stand_ins()?;
        let Some(found) = stepped.map_err(failure)? else { return Ok(false) };
        row.clear();
        (0..found.as_ref().column_count())
            .for_each(|column| row.push(found.get_ref(column).map_or(Value::Null, value_of)));
        Ok(true)
    }
}

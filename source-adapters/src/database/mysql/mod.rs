//! MySQL, from version 8, and MariaDB.
//!
//! A connection carries one result at a time. So of several statements that are read side by side, all but the last are
//! first copied to temporary files.

mod batch;
mod catalog;
mod connection;
mod cursor;
mod dialect;
mod login;

use std::cell::Cell;

use tokio::runtime::Handle;
use xweir_proto::code;
use xweir_query::{Error, Result};

use connection::{Connection, Request};
use cursor::Rows;
use dialect::MysqlDialect;

use super::dialect::Dialect;
use super::network::pool::{Place, Pool};
use super::network::url::ServerUrl;
use super::network::{self, Waiter};
use super::table::Table;
use super::{Cursor, Database, ReadCursors, Snapshot, State, Statement};
use crate::source::Stop;

pub struct Mysql {
    url: ServerUrl,
    runtime: Handle,
    pool: Pool<Connection>,
}

impl Mysql {
    pub fn new(url: ServerUrl) -> Result<Mysql> {
        Ok(Mysql { runtime: network::runtime()?, pool: Pool::new(&url), url })
    }
}

impl Database for Mysql {
    fn kind(&self) -> &'static str {
        "mysql"
    }

    fn snapshot(&self, stop: Stop) -> Result<Box<dyn Snapshot + '_>> {
        let waiter = Waiter { runtime: self.runtime.clone(), stop };
        let begin = async |connection: &Connection| {
            let begun =
                connection.perform(Request::Command("START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY")).await;
            begun.map_err(connection::statement_failure)
        };
        let (place, connection, ()) =
            waiter.wait(self.pool.take(async || Connection::open(&self.url).await, begin))??;
        let schema = self.url.database.as_deref().unwrap_or_default();
        Ok(Box::new(Transaction { place: Some(place), connection, schema, waiter, is_streaming: Cell::new(false) }))
    }
}

struct Transaction<'a> {
    /// `None` only while it is dropped.
    place: Option<Place<Connection>>,
    connection: Connection,
    /// The URL's database.
    schema: &'a str,
    waiter: Waiter,
    is_streaming: Cell<bool>,
}

impl Transaction<'_> {
    /// A request would wait for ever behind a result that its own caller has yet to read.
    fn free_connection(&self) -> Result<&Connection> {
        match self.is_streaming.get() {
            true => Err(Error::new(code::INTERNAL, "a statement was sent to MySQL while another was being read")),
            false => Ok(&self.connection),
        }
    }

    fn start(&self, statement: &Statement) -> Result<Rows<'_>> {
        Ok(Rows::new(&self.waiter, self.free_connection()?.send(Request::Query(statement.clone()))))
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        let (place, connection) = (self.place.take(), self.connection.clone());
        self.waiter.runtime.spawn(async move {
            if let (Ok(()), Some(place)) =
                (connection.perform(Request::Command("ROLLBACK AND NO CHAIN NO RELEASE")).await, place)
            {
                place.give_back(connection);
            }
        });
    }
}

impl Snapshot for Transaction<'_> {
    /// The server has no counter that moves just when a commit becomes visible.
    fn state(&self) -> Option<State> {
        None
    }

    fn dialect(&self) -> &dyn Dialect {
        &MysqlDialect
    }

    fn table_names(&self, with_other_schemas: bool) -> Result<Vec<String>> {
        catalog::table_names(self, with_other_schemas)
    }

    fn table(&self, name: &str) -> Result<Option<Table>> {
        catalog::table(self, name)
    }

    fn estimate_rows(&self, table: &Table) -> Result<u64> {
        catalog::estimate_rows(self, table)
    }

    fn query(&self, statements: &[Statement], read: ReadCursors) -> Result<()> {
        // All are queued at once, so that the server goes on to the next while the last rows of one are copied.
        let mut cursors = statements.iter().map(|statement| self.start(statement)).collect::<Result<Vec<_>>>()?;
        cursors.iter_mut().take(statements.len().saturating_sub(1)).try_for_each(Rows::spool)?;
        self.is_streaming.set(true);
        let outcome = read(cursors.iter_mut().map(|cursor| cursor as &mut dyn Cursor).collect());
        self.is_streaming.set(false);
        outcome
    }
}

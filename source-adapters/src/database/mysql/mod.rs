//! MySQL, from version 8, and MariaDB.
//!
//! A connection carries one result at a time. So of several statements that are read side by side, all but the last are
//! first copied to temporary files.
//!
//! The server has no counter that moves just when a commit shows. [`lsn`] and [`feed`] each make states from one that
//! moves earlier.

mod batch;
mod catalog;
mod connection;
mod cursor;
mod dialect;
mod feed;
mod lineage;
mod login;
mod lsn;
mod second;

use std::cell::Cell;
use std::sync::Arc;

use mysql_async::Error as Fault;
use tokio::runtime::Handle;
use tokio::time::timeout;
use xweir_query::{Error, ErrorKind, Result};
use xxhash_rust::xxh3::xxh3_64;

use connection::{Connection, Request, statement_failure};
use cursor::Rows;
use dialect::MysqlDialect;
use feed::{Feed, Followed, Follower};
use lineage::Lineage;
use lsn::{Quiet, Register};
use second::Spare;

use super::dialect::Dialect;
use super::network::pool::{Place, Pool};
use super::network::url::ServerUrl;
use super::network::{self, Waiter};
use super::table::Table;
use super::{Changed, Cursor, Database, ReadCursors, Snapshot, State, Statement};
use crate::source::{Purpose, Stop};

const BEGIN: &str = "START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY";
const END: &str = "ROLLBACK AND NO CHAIN NO RELEASE";
/// Part of each state, since MariaDB keeps privileges outside InnoDB.
const GRANTS: &str = "SHOW GRANTS";

/// A hash of the rows of [`GRANTS`], which alone in their script have one column.
fn grants(rows: &[Vec<String>]) -> u64 {
    let grants = rows.iter().filter(|row| row.len() == 1);
    grants.fold(0, |sum, row| sum.wrapping_add(xxh3_64(row[0].as_bytes())))
}

pub struct Mysql {
    url: ServerUrl,
    runtime: Handle,
    pool: Pool<Connection>,
    spare: Spare,
    lineage: Lineage,
    register: Register,
    follower: Follower,
}

/// What a snapshot's state rests on.
enum Basis<'a> {
    None,
    Lsn(Quiet<'a>),
    Feed(Followed),
}

impl Mysql {
    pub fn new(url: ServerUrl) -> Result<Mysql> {
        let (runtime, pool, spare) = (network::runtime()?, Pool::new(&url), Spare::new(&url));
        let (lineage, register, follower) = Default::default();
        Ok(Mysql { url, runtime, pool, spare, lineage, register, follower })
    }

    async fn open(&self) -> Result<Connection> {
        Connection::open(&self.url, &self.lineage).await
    }

    /// Begins a snapshot, on the best basis to be had.
    async fn begin(&self, connection: &Connection, feed: Option<Arc<Feed>>) -> Result<Basis<'_>, Fault> {
        if let Some(feed) = feed
            && let Some(followed) = feed.begin(connection).await?
        {
            return Ok(Basis::Feed(followed));
        }
        if connection.is_mariadb {
            match self.register.begin(connection).await {
                Err(Fault::Server(refusal)) => tracing::debug!("the server tells no state: {}", refusal.message),
                outcome => return Ok(outcome?.map_or(Basis::None, Basis::Lsn)),
            }
        }
        connection.perform(Request::Command(BEGIN)).await.map(|()| Basis::None)
    }
}

#[tonic::async_trait]
impl Database for Mysql {
    fn kind(&self) -> &'static str {
        "mysql"
    }

    fn snapshot(&self, stop: Stop, purpose: Purpose) -> Result<Box<dyn Snapshot + '_>> {
        let waiter = Waiter { runtime: self.runtime.clone(), stop };
        let begin = async |connection: &Connection| {
            self.begin(connection, self.follower.running()).await.map_err(statement_failure)
        };
        let (place, connection, mut basis) =
            waiter.wait(self.pool.take(purpose, async || self.open().await, begin))??;
        // Only now is the server known to answer, so that a failure is the feed's own.
        if self.url.has_feed
            && !matches!(basis, Basis::Feed(_))
            && let Some(feed) = waiter.wait(self.follower.start(&self.url, &self.lineage))?
        {
            basis = waiter.wait(self.begin(&connection, Some(feed)))?.map_err(statement_failure)?;
        }
        Ok(Box::new(Transaction::new(self, place, connection, waiter, basis)))
    }

    /// The tables' definitions need no look, since any statement in the binlog makes all changes unknown.
    async fn changes_at_hand(&self, earlier: &State, tables: &[&Table]) -> Option<(State, Vec<Changed>)> {
        let feed = self.follower.running()?;
        let (place, connection) = self.pool.idle_connection()?;
        let present = timeout(self.url.connect_timeout, feed.present_place(&connection)).await.ok()?.ok()?;
        place.give_back(connection);
        let present = present.filter(|present| present.has_grants_of(earlier))?;
        Some((present.state(), present.changes_since(earlier, tables)))
    }
}

struct Transaction<'a> {
    database: &'a Mysql,
    /// `None` if the connection is not to be used again.
    place: Option<Place<Connection>>,
    connection: Connection,
    /// The URL's database.
    schema: &'a str,
    waiter: Waiter,
    basis: Basis<'a>,
    is_streaming: Cell<bool>,
}

impl<'a> Transaction<'a> {
    fn new(
        database: &'a Mysql,
        place: Place<Connection>,
        connection: Connection,
        waiter: Waiter,
        basis: Basis<'a>,
    ) -> Self {
        let schema = database.url.database.as_deref().unwrap_or_default();
        Transaction { database, place: Some(place), connection, schema, waiter, basis, is_streaming: Cell::new(false) }
    }

    /// A request would wait for ever behind a result that its own caller has yet to read.
    fn free_connection(&self) -> Result<&Connection> {
        match self.is_streaming.get() {
            true => Err(Error::new(ErrorKind::Internal, "a statement was sent to MySQL while another was being read")),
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
            if let (Ok(()), Some(place)) = (connection.perform(Request::Command(END)).await, place) {
                place.give_back(connection);
            }
        });
    }
}

impl Snapshot for Transaction<'_> {
    fn state(&self) -> Option<State> {
        match &self.basis {
            Basis::None => None,
            Basis::Lsn(quiet) => quiet.state(),
            Basis::Feed(followed) => Some(followed.state()),
        }
    }

    /// Views and the tables of other engines are defined outside InnoDB.
    fn state_covers_catalog(&self) -> bool {
        false
    }

    fn vouches(&self, tables: &[&Table], reads_the_same: &dyn Fn(&dyn Snapshot) -> Result<bool>) -> Result<bool> {
        match &self.basis {
            _ if tables.iter().any(|table| !table.is_stored) => Ok(false),
            Basis::None => Ok(false),
            Basis::Lsn(quiet) => quiet.vouches(self, reads_the_same),
            Basis::Feed(followed) => followed.vouches(self, tables),
        }
    }

    fn has_feed(&self) -> bool {
        matches!(self.basis, Basis::Feed(_))
    }

    fn changes_since(&self, other: &State, tables: &[&Table]) -> Result<Vec<Changed>> {
        Ok(match &self.basis {
            Basis::Feed(followed) => followed.changes_since(other, tables),
            _ => vec![Changed::Unknown; tables.len()],
        })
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

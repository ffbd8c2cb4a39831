//! PostgreSQL, from version 14.
//!
//! A snapshot is a read-only transaction, begun in one round trip that also fetches its state. Statements run as
//! cursors inside a savepoint, so that several can be read at once and a failure spoils nothing.

mod catalog;
mod connection;
mod connector;
mod cursor;
mod dialect;
mod feed;
mod fingerprints;
mod state;
mod value;

use std::cell::Cell;
use std::sync::Arc;

use futures_util::future::{try_join, try_join_all};
use tokio::runtime::Handle;
use tokio::time::timeout;
use tokio_postgres::Row;
use xweir_query::Result;

use connection::{Connection, Parameters, statement_failure};
use connector::Connector;
use dialect::PostgresDialect;
pub(super) use dialect::class_of;
use feed::{Feed, Shape};
use state::{Begun, Lsn, begin_and};

use super::dialect::Dialect;
use super::network::pool::Place;
use super::network::url::ServerUrl;
use super::network::{self, Waiter};
use super::table::Table;
use super::{Changed, Database, Parameter, ReadCursors, Snapshot, State, Statement};
use crate::source::{Purpose, Stop};

/// These fix how the other values are spelled, and plan for all rows rather than the first few.
const PREPARE_TO_READ: &str = "SET LOCAL IntervalStyle = iso_8601;
    SET LOCAL extra_float_digits = 3; SET LOCAL xmlbinary = base64; SET LOCAL bytea_output = hex;
    SET LOCAL jit = off; SET LOCAL cursor_tuple_fraction = 1;
    SAVEPOINT clean";

pub struct Postgres {
    runtime: Handle,
    connector: Arc<Connector>,
    feed: Option<Arc<Feed>>,
}

impl Postgres {
    pub fn new(url: ServerUrl) -> Result<Postgres> {
        let (runtime, connector) = (network::runtime()?, Arc::new(Connector::new(url)));
        let feed = connector.url.has_feed.then(|| Arc::new(Feed::start(&runtime, connector.clone())));
        Ok(Postgres { runtime, connector, feed })
    }
}

async fn begin_and_end(connection: &Arc<Connection>) -> Result<Option<State>> {
    Ok(begin_and("ROLLBACK", connection, false).await?.state)
}

async fn end_and_give_back(connection: Arc<Connection>, place: Option<Place<Arc<Connection>>>, may_be_busy: bool) {
    if connection.end_transaction(may_be_busy).await
        && let Some(place) = place
    {
        place.give_back(connection);
    }
}

/// Begins a snapshot and reads the shapes of the tables with these ids, all in one round trip.
async fn begin_and_look(connection: &Connection, tables: &[(u32, &Table)]) -> Result<(Begun, Vec<Option<Shape>>)> {
    let shapes = try_join_all(tables.iter().map(|(oid, table)| Shape::read(connection, *oid, table)));
    // The driver sends requests in the order in which they are first polled.
    try_join(begin_and("", connection, true), shapes).await
}

#[tonic::async_trait]
impl Database for Postgres {
    fn kind(&self) -> &'static str {
        "postgres"
    }

    fn snapshot(&self, stop: Stop, purpose: Purpose) -> Result<Box<dyn Snapshot + '_>> {
        let waiter = Waiter { runtime: self.runtime.clone(), stop };
        if let Some(feed) = &self.feed {
            feed.await_start(&waiter)?;
        }
        let connect = async || self.connector.connect().await;
        let begin =
            async |connection: &Arc<Connection>| begin_and(PREPARE_TO_READ, connection, self.feed.is_some()).await;
        let (place, connection, Begun { state, wal_end }) =
            waiter.wait(self.connector.pool.take(purpose, connect, begin))??;
        let dialect = PostgresDialect { is_utf8: connection.is_utf8 };
        Ok(Box::new(Transaction {
            place: Some(place),
            connection,
            state,
            wal_end,
            feed: self.feed.clone(),
            dialect,
            waiter,
            left_work: Cell::new(false),
        }))
    }

    async fn state(&self) -> Option<State> {
        let (place, connection, state) = self.connector.pool.take_idle(begin_and_end).await?;
        place.give_back(connection);
        state
    }

    async fn changes_at_hand(&self, earlier: &State, tables: &[&Table]) -> Option<(State, Vec<Changed>)> {
        let feed = self.feed.as_ref()?;
        let known: Vec<(u32, &Table)> =
            tables.iter().map(|table| Some((feed.oid_of(table)?, *table))).collect::<Option<_>>()?;
        let (place, connection) = self.connector.pool.idle_connection()?;
        let looked = timeout(self.connector.url.connect_timeout, begin_and_look(&connection, &known)).await;
        self.runtime.spawn(end_and_give_back(connection, Some(place), looked.is_err()));
        let (Begun { state, wal_end }, shapes) = looked.ok()?.ok()?;
        let state = state?;
        tables.iter().zip(shapes).for_each(|(table, shape)| feed.observe(table, &state, shape));
        let changes = feed.changes_between(&state, wal_end, earlier, tables).await;
        Some((state, changes))
    }

    fn has_surely_left(&self, state: &State) -> bool {
        self.feed.as_ref().is_some_and(|feed| feed.has_commit_after(state))
    }
}

struct Transaction {
    /// `None` only while it is dropped.
    place: Option<Place<Arc<Connection>>>,
    connection: Arc<Connection>,
    state: Option<State>,
    wal_end: Option<Lsn>,
    feed: Option<Arc<Feed>>,
    dialect: PostgresDialect,
    waiter: Waiter,
    /// Whether a statement was left before its end. It runs on until the transaction is dropped: a request to cancel
    /// takes another way to the server, and could arrive in time for the next statement.
    left_work: Cell<bool>,
}

impl Transaction {
    fn wait<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        self.waiter.wait(work).inspect_err(|_| self.left_work.set(true))
    }

    /// Closes the cursors, frees their locks and forgets a failure. Whatever is sent next queues behind it.
    fn clean_up(&self) {
        let connection = self.connection.clone();
        drop(connection::send(&self.waiter.runtime, async move {
            connection.client.batch_execute("ROLLBACK TO clean").await
        }));
    }

    /// Runs statements whose failure must not spoil the transaction.
    fn in_savepoint<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.wait(work).flatten().inspect_err(|_| self.clean_up())
    }

    /// Asks the catalog.
    fn look_up(&self, sql: &'static str, parameters: Parameters) -> Result<Vec<Row>> {
        self.try_look_up(sql, parameters)?.map_err(statement_failure)
    }

    fn try_look_up(
        &self,
        sql: &'static str,
        parameters: Parameters,
    ) -> Result<Result<Vec<Row>, tokio_postgres::Error>> {
        let rows = self.wait(self.connection.rows(sql, parameters));
        if !matches!(rows, Ok(Ok(_))) {
            self.clean_up();
        }
        rows
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.waiter.runtime.spawn(end_and_give_back(self.connection.clone(), self.place.take(), self.left_work.get()));
    }
}

impl Snapshot for Transaction {
    fn state(&self) -> Option<State> {
        self.state.clone()
    }

    fn has_feed(&self) -> bool {
        self.feed.is_some()
    }

    fn changes_since(&self, other: &State, tables: &[&Table]) -> Result<Vec<Changed>> {
        match (&self.feed, &self.state) {
            (Some(feed), Some(own)) => self.waiter.wait(feed.changes_between(own, self.wal_end, other, tables)),
            _ => Ok(vec![Changed::Unknown; tables.len()]),
        }
    }

    fn fingerprints(&self, table: &Table, bounds: &[Parameter]) -> Result<Option<Vec<u128>>> {
        fingerprints::fingerprints(self, table, bounds)
    }

    fn dialect(&self) -> &dyn Dialect {
        &self.dialect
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
        let outcome = cursor::query(self, statements, read);
        self.clean_up();
        outcome
    }
}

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
mod state;
mod value;

use std::cell::Cell;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio_postgres::Row;
use xweir_query::Result;

use connection::{Connection, Parameters, statement_failure};
use connector::Connector;
use dialect::PostgresDialect;
pub(super) use dialect::class_of;
use feed::Feed;
use state::begin_and;

use super::dialect::Dialect;
use super::network::pool::Place;
use super::network::url::ServerUrl;
use super::network::{self, Waiter};
use super::table::Table;
use super::{Changed, Database, ReadCursors, Snapshot, State, Statement};
use crate::source::Stop;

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

async fn begin_to_read(connection: &Arc<Connection>) -> Result<Option<State>> {
    begin_and(PREPARE_TO_READ, connection).await
}

async fn begin_and_end(connection: &Arc<Connection>) -> Result<Option<State>> {
    begin_and("ROLLBACK", connection).await
}

#[tonic::async_trait]
impl Database for Postgres {
    fn kind(&self) -> &'static str {
        "postgres"
    }

    fn snapshot(&self, stop: Stop) -> Result<Box<dyn Snapshot + '_>> {
        let waiter = Waiter { runtime: self.runtime.clone(), stop };
        if let Some(feed) = &self.feed {
            feed.await_start(&waiter)?;
        }
        let connect = async || self.connector.connect().await;
        let (place, connection, state) = waiter.wait(self.connector.pool.take(connect, begin_to_read))??;
        let dialect = PostgresDialect { is_utf8: connection.is_utf8 };
        Ok(Box::new(Transaction {
            place: Some(place),
            connection,
            state,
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
}

struct Transaction {
    /// `None` only while it is dropped.
    place: Option<Place<Arc<Connection>>>,
    connection: Arc<Connection>,
    state: Option<State>,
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
        let (place, connection, left_work) = (self.place.take(), self.connection.clone(), self.left_work.get());
        self.waiter.runtime.spawn(async move {
            if let (true, Some(place)) = (connection.end_transaction(left_work).await, place) {
                place.give_back(connection);
            }
        });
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
            (Some(feed), Some(own)) => feed.changes_between(own, other, tables, &self.waiter),
            _ => Ok(vec![Changed::Unknown; tables.len()]),
        }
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

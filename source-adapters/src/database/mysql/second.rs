//! The second reader, which sees what is not yet committed.
//!
//! It has one connection beside the pool, since its callers may be holding all of those.

use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::timeout;
use xweir_query::Result;

use super::connection::{Connection, statement_failure};
use super::{Basis, END, Transaction};
use crate::database::network::pool::Pool;
use crate::database::network::url::ServerUrl;
use crate::source::Purpose;

/// The reader only saves later work, so no query waits long for it.
const LONGEST_WAIT: Duration = Duration::from_millis(200);
/// DDL that waits for the first reader would in turn hold up this one. MySQL's shortest wait is a second.
const BEGIN: &str = "SET lock_wait_timeout = 1 /*M! - 1 */;
    SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED; START TRANSACTION READ ONLY";

pub struct Spare {
    turn: Mutex<()>,
    pool: Pool<Connection>,
}

impl Spare {
    pub fn new(url: &ServerUrl) -> Spare {
        let mut url = url.clone();
        url.max_connections = 1;
        Spare { turn: Mutex::new(()), pool: Pool::new(&url) }
    }
}

impl Transaction<'_> {
    /// `None` if the reader is busy, reaches another server, or fails, as it may on rows that are never committed.
    pub(super) fn with_uncommitted<T>(&self, read: impl FnOnce(&Transaction) -> Result<T>) -> Result<Option<T>> {
        let database = self.database;
        let attempt = || -> Result<Option<T>> {
            let turn = async { timeout(LONGEST_WAIT, database.spare.turn.lock()).await };
            let Ok(_turn) = self.waiter.wait(turn)? else { return Ok(None) };
            let begin =
                async |connection: &Connection| connection.script(BEGIN.into()).await.map_err(statement_failure);
            let (place, connection, _) = self.waiter.wait(database.spare.pool.take(
                Purpose::OneRead,
                async || database.open().await,
                begin,
            ))??;
            let second = Transaction::new(database, place, connection, self.waiter.clone(), Basis::None);
            if second.connection.generation() != self.connection.generation() {
                // The next one may reach the right server.
                second.discard();
                return Ok(None);
            }
            read(&second).map(Some)
        };
        attempt().or_else(|error| {
            tracing::debug!("the second reader failed: {}", error.message());
            self.waiter.stop.check().map(|()| None)
        })
    }

    /// Turns the second reader into a snapshot that begins now.
    pub(super) fn begin_anew(&self) -> Result<()> {
        let script = self.free_connection()?.script(format!("{END}; {}", super::BEGIN));
        self.waiter.wait(script)?.map(drop).map_err(statement_failure)
    }

    fn discard(mut self) {
        self.place = None;
    }
}

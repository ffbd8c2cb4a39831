//! A temporary logical slot, read through SQL. It needs no publication, so it cannot make anyone's write fail, and it
//! ends with its backend or at the first error there.
//!
//! A pooler lends an idle backend to others, and keeps it after the client has gone. One that is inside a transaction it
//! neither lends nor keeps. So behind a pooler, the slot's connection is always inside one, which holds no snapshot.

use std::pin::pin;
use std::sync::Arc;

use futures_util::TryStreamExt;
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use xweir_query::{Error, Result};

use super::Shared;
use super::log::{Commit, Log};
use super::moment::{Moment, Xid};
use crate::database::network::url::ServerUrl;
use crate::database::network::{failure, random};
use crate::database::postgres::connection::{Connection, Parameters, get, statement_failure};

/// The timeouts free the slot if the adapter freezes, or if an open writer keeps it from being made. A barrier must be
/// flushed, but need not wait for a standby. Times are spelled as in a snapshot's token.
const SETTINGS: &str = "SET idle_session_timeout = '60s'; SET tcp_user_timeout = '60s'; SET statement_timeout = '60s';
    SET idle_in_transaction_session_timeout = '60s';
    SET lock_timeout = 0; SET synchronous_commit = local; SET default_transaction_isolation = 'read committed';
    SET TimeZone = 'UTC'; SET DateStyle = 'ISO, YMD'; SET jit = off";

const CREATE: &str = "SELECT pg_create_logical_replication_slot($1, 'test_decoding', true)
    WHERE NOT pg_is_in_recovery()";

/// Only flushed WAL is decoded. If there is no other, the next reading has all that shows in this snapshot.
const PROBE: &str = "SELECT concat_ws(' ', pg_current_snapshot(), pg_postmaster_start_time()),
        pg_current_wal_flush_lsn() >= pg_current_wal_insert_lsn(), (pg_current_wal_lsn() - restart_lsn)::int8
    FROM pg_replication_slots WHERE slot_name = $1";

/// Its commit flushes all that shows in its snapshot. It is decoded too, so it never calls for another barrier.
const BARRIER: &str = "SELECT concat_ws(' ', pg_current_snapshot(), pg_postmaster_start_time()),
    pg_current_xact_id()::text::int8, pg_logical_emit_message(true, 'xweir', '')";

/// Messages can hold any bytes, and are left out. Of a very long line only the start is sent.
const CHANGES: &str = "SELECT xid::text::int8, length(data) <= 1000000,
        left(convert_from(data, getdatabaseencoding()), 1000000)
    FROM pg_logical_slot_get_binary_changes($1, NULL, NULL)
    WHERE substr(data, 1, 8) <> 'message:'";

/// A slot holds all WAL since the oldest open writer began, which could be without end.
const MOST_HELD_BYTES: i64 = 1 << 30;

pub struct Slot<'a> {
    name: String,
    connection: Arc<Connection>,
    shared: &'a Shared,
}

/// Random, so that no two adapters can ever read the same slot.
fn new_name() -> String {
    format!("xweir_{:016x}", random())
}

fn refusal(error: tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else { return statement_failure(error) };
    let advice = match *refusal.code() {
        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE => "set wal_level = logical and max_replication_slots, and restart",
        SqlState::INSUFFICIENT_PRIVILEGE => "it needs ALTER ROLE .. REPLICATION, and the plugin test_decoding",
        SqlState::UNDEFINED_FILE => "install the plugin test_decoding, from PostgreSQL's contrib",
        SqlState::CONFIGURATION_LIMIT_EXCEEDED => "raise max_replication_slots",
        SqlState::QUERY_CANCELED => "a slot can be made only once the open transactions that write have ended",
        _ => return statement_failure(error),
    };
    failure(format!("PostgreSQL says: {}; {advice}", refusal.message()))
}

/// Each reading decodes all over again from the last record of running transactions, which the server writes only
/// every 15 s. This adds one. It has its own connection, as it waits for open writers and may fail.
pub async fn mark_restart_point(url: &ServerUrl) -> Result<()> {
    // Making a slot logs which transactions are running. No plainer way to do so is open to a `REPLICATION` role.
    let create = format!("pg_create_logical_replication_slot('{}', 'test_decoding', true)", new_name());
    let mark = format!("SET LOCAL statement_timeout = '15s'; SELECT pg_drop_replication_slot(slot_name) FROM {create}");
    Connection::open(url).await?.client.batch_execute(&mark).await.map_err(refusal)
}

impl<'a> Slot<'a> {
    /// Waits for open writers. The log is there from now until the slot is dropped.
    pub async fn create(connection: Arc<Connection>, shared: &'a Shared) -> Result<Slot<'a>> {
        let begin = if connection.is_pooled { "BEGIN ISOLATION LEVEL READ COMMITTED;" } else { "" };
        connection.script(&format!("{begin}{SETTINGS}")).await?;
        let name = new_name();
        if connection.client.execute_typed(CREATE, &[(&name, Type::NAME)]).await.map_err(refusal)? == 0 {
            return Err(failure("the server is a standby; name the primary in the URL"));
        }
        let slot = Slot { name, connection, shared };
        // An older transaction may have committed before the slot began, and yet show only later.
        let (moment, row) = slot.ask(BARRIER, &[]).await?;
        *shared.log.lock() = Some(Log::new(moment, get::<i64>(&row, 1)? as Xid));
        Ok(slot)
    }

    pub fn generation(&self) -> u64 {
        self.connection.generation
    }

    /// Decodes what has been flushed, and writes nothing. `on_held` first hears how many bytes of WAL the slot holds.
    pub async fn drain(&self, on_held: impl FnOnce(i64)) -> Result<()> {
        let (moment, row) = self.ask(PROBE, &[(&self.name, Type::NAME)]).await?;
        let held = get::<Option<i64>>(&row, 2)?.unwrap_or(0);
        if held > MOST_HELD_BYTES {
            return Err(failure("its slot held over 1 GB of WAL, and was given up"));
        }
        on_held(held);
        self.read(&moment, get(&row, 1)?).await
    }

    /// Decodes all that shows by now, at the price of a commit.
    pub async fn pass_barrier(&self) -> Result<()> {
        self.read(&self.ask(BARRIER, &[]).await?.0, true).await
    }

    /// Returns once the statement has committed.
    async fn ask(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<(Moment, Row)> {
        let row = self.connection.rows(sql, parameters).await.map_err(statement_failure)?.pop();
        let row = row.ok_or_else(|| failure("its slot is gone"))?;
        self.commit().await?;
        let moment = Moment::parse(self.generation(), get(&row, 0)?);
        Ok((moment.ok_or_else(|| failure("PostgreSQL sent a snapshot that xweir cannot read"))?, row))
    }

    async fn read(&self, moment: &Moment, is_flushed: bool) -> Result<()> {
        let rows = self.connection.stream(CHANGES, &[(&self.name, Type::NAME)]).await.map_err(statement_failure)?;
        let (mut rows, mut commit) = (pin!(rows), Commit::default());
        while let Some(row) = rows.try_next().await.map_err(statement_failure)? {
            let text: &str = get(&row, 2)?;
            if text.starts_with("COMMIT") {
                let xid = moment.widen(get::<i64>(&row, 0)? as u32);
                self.write_log(|log| log.push(xid, std::mem::take(&mut commit)));
            } else if !text.starts_with("BEGIN") {
                commit.add(text, get(&row, 1)?, |relation| self.shared.shapes.lock().key(relation));
            }
        }
        if is_flushed {
            self.write_log(|log| log.complete_to(moment));
        }
        self.commit().await
    }

    /// With no pooler, each statement has committed by itself.
    async fn commit(&self) -> Result<()> {
        if self.connection.is_pooled {
            self.connection.script("COMMIT AND CHAIN").await?;
        }
        Ok(())
    }

    fn write_log(&self, write: impl FnOnce(&mut Log)) {
        self.shared.log.lock().as_mut().map(write);
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        *self.shared.log.lock() = None;
    }
}

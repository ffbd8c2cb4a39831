//! A temporary logical slot. It needs no publication, so it cannot make anyone's write fail, and it ends with its backend
//! or at the first error there.
//!
//! It is read as a stream where that can be done. Otherwise it is read through SQL, and each reading decodes the WAL again
//! from where the oldest open writer began.
//!
//! A pooler lends an idle backend to others, and keeps it after the client has gone. One that is inside a transaction it
//! neither lends nor keeps. So behind a pooler, the slot's connection is always inside one, which holds no snapshot.

use std::pin::pin;
use std::sync::Arc;

use futures_util::TryStreamExt;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Row};
use xweir_query::{Error, Result};

use super::Shared;
use super::decoder::{Decoder, LONGEST_LINE};
use super::log::Log;
use super::login::{self, Socket};
use super::moment::{Moment, Xid};
use crate::database::network::url::ServerUrl;
use crate::database::network::{failure, random};
use crate::database::postgres::connection::{Connection, Parameters, get, statement_failure};
use crate::database::postgres::state::Lsn;

/// The timeouts free the slot if the adapter freezes, or if an open writer keeps it from being made. A barrier must be
/// flushed, but need not wait for a standby. Times are spelled as in a snapshot's token.
const SETTINGS: &str = "SET idle_session_timeout = '60s'; SET tcp_user_timeout = '60s'; SET statement_timeout = '60s';
    SET idle_in_transaction_session_timeout = '60s';
    SET lock_timeout = 0; SET synchronous_commit = local; SET default_transaction_isolation = 'read committed';
    SET TimeZone = 'UTC'; SET DateStyle = 'ISO, YMD'; SET jit = off";

/// The server would take a stream for a synchronous standby if any name will do, and its commits would wait for xweir.
const MAY_STREAM: &str =
    "SELECT NOT pg_is_in_recovery() AND strpos(current_setting('synchronous_standby_names'), '*') = 0";

/// Each of these two gives a snapshot, and a position in the WAL before which all its commits lie.
///
/// Only flushed WAL is decoded. If there is no other, the next reading has all that shows in this snapshot.
const PROBE: &str = "SELECT concat_ws(' ', pg_current_snapshot(), pg_postmaster_start_time()), (wal_end - '0/0')::int8,
        pg_current_wal_flush_lsn() >= wal_end, (pg_current_wal_lsn() - restart_lsn)::int8
    FROM pg_replication_slots, pg_current_wal_insert_lsn() wal_end WHERE slot_name = $1";

/// Its commit flushes all that shows in its snapshot. It is decoded too, so it never calls for another barrier.
const BARRIER: &str = "SELECT concat_ws(' ', pg_current_snapshot(), pg_postmaster_start_time()),
    (pg_logical_emit_message(true, 'xweir', '') - '0/0')::int8, pg_current_xact_id()::text::int8";

/// Messages can hold any bytes, and are left out. Of a very long line only the start is sent.
const CHANGES: &str = "SELECT left(convert_from(data, getdatabaseencoding()), $2), length(data) <= $2
    FROM pg_logical_slot_get_binary_changes($1, NULL, NULL)
    WHERE substr(data, 1, 8) <> 'message:'";

/// A slot holds all WAL since the oldest open writer began, which could be without end.
const MOST_HELD_BYTES: i64 = 1 << 30;

pub struct Slot<'a> {
    pub name: String,
    pub is_streamed: bool,
    /// It asks about the slot. It also owns and reads the slot, unless a stream does.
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

/// Each reading through SQL decodes all over again from the last record of running transactions, which the server writes only
/// every 15 s. This adds one. It has its own connection, as it waits for open writers and may fail.
pub async fn mark_restart_point(url: &ServerUrl) -> Result<()> {
    // Making a slot logs which transactions are running. No plainer way to do so is open to a `REPLICATION` role.
    let create = format!("pg_create_logical_replication_slot('{}', 'test_decoding', true)", new_name());
    let mark = format!("SET LOCAL statement_timeout = '15s'; SELECT pg_drop_replication_slot(slot_name) FROM {create}");
    Connection::open(url).await?.client.batch_execute(&mark).await.map_err(refusal)
}

async fn create_on(client: &Client, name: &str) -> Result<()> {
    let create = format!("SELECT pg_create_logical_replication_slot('{name}', 'test_decoding', true)");
    client.batch_execute(&create).await.map_err(refusal)
}

async fn may_stream(connection: &Connection) -> Result<bool> {
    // Few poolers carry a stream, and its lines come in the database's own encoding.
    if connection.is_pooled || !connection.is_utf8 {
        return Ok(false);
    }
    Ok(connection.script(MAY_STREAM).await?.first().is_some_and(|row| row.get(0) == Some("t")))
}

/// A replication connection that owns the slot. `None` if the slot has to be read through SQL.
async fn create_for_stream(model: &Connection, url: &ServerUrl, name: &str) -> Result<Option<Socket>> {
    if !may_stream(model).await? {
        return Ok(None);
    }
    let mut has_logged_in = false;
    let create = async |client: &Client| {
        has_logged_in = true;
        let settings = format!("{SETTINGS}; SET wal_sender_timeout = '60s'");
        client.batch_execute(&settings).await.map_err(statement_failure)?;
        create_on(client, name).await?;
        client.batch_execute("SET statement_timeout = 0").await.map_err(statement_failure)
    };
    match login::open(url, model, create).await {
        Err(error) if !has_logged_in => {
            tracing::debug!("the change feed has no replication connection: {}", error.message());
            Ok(None)
        }
        opened => opened.map(Some),
    }
}

impl<'a> Slot<'a> {
    /// Waits for open writers. The log is there from now until the slot is dropped. The socket is for its stream.
    pub async fn create(
        connection: Arc<Connection>,
        url: &ServerUrl,
        shared: &'a Shared,
    ) -> Result<(Slot<'a>, Option<Socket>)> {
        if connection.is_standby {
            return Err(failure("the server is a standby; name the primary in the URL"));
        }
        let name = new_name();
        let stream = create_for_stream(&connection, url, &name).await?;
        let begin = if connection.is_pooled { "BEGIN ISOLATION LEVEL READ COMMITTED;" } else { "" };
        connection.script(&format!("{begin}{SETTINGS}")).await?;
        if stream.is_none() {
            create_on(&connection.client, &name).await?;
        }
        let slot = Slot { name, is_streamed: stream.is_some(), connection, shared };
        // An older transaction may have committed before the slot began, and yet show only later.
        let (moment, row) = slot.ask(BARRIER, &[]).await?;
        *shared.log.lock() = Some(Log::new(moment, get::<i64>(&row, 2)? as Xid));
        Ok((slot, stream))
    }

    pub fn generation(&self) -> u64 {
        self.connection.generation
    }

    /// Decodes what has been flushed, and writes nothing. `on_held` first hears how many bytes of WAL the slot holds.
    pub async fn drain(&self, on_held: impl FnOnce(i64)) -> Result<()> {
        let (moment, row) = self.ask(PROBE, &[(&self.name, Type::NAME)]).await?;
        let held = get::<Option<i64>>(&row, 3)?.unwrap_or(0);
        if held > MOST_HELD_BYTES {
            return Err(failure("its slot held over 1 GB of WAL, and was given up"));
        } else if self.is_streamed && !may_stream(&self.connection).await? {
            return Err(failure("the server would now take its stream for a synchronous standby"));
        }
        on_held(held);
        self.read(&moment, get::<i64>(&row, 1)? as Lsn, get(&row, 2)?).await
    }

    /// Decodes all that shows by now, at the price of a commit.
    pub async fn pass_barrier(&self) -> Result<()> {
        let (moment, row) = self.ask(BARRIER, &[]).await?;
        self.read(&moment, get::<i64>(&row, 1)? as Lsn, true).await
    }

    /// Returns once the statement has committed.
    async fn ask(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<(Moment, Row)> {
        let row = self.connection.rows(sql, parameters).await.map_err(statement_failure)?.pop();
        let row = row.ok_or_else(|| failure("its slot is gone"))?;
        self.commit().await?;
        let moment = Moment::parse(self.generation(), get(&row, 0)?);
        Ok((moment.ok_or_else(|| failure("PostgreSQL sent a snapshot that xweir cannot read"))?, row))
    }

    /// Every commit that shows in the `moment` lies before `wal_end`, which may not be flushed yet.
    async fn read(&self, moment: &Moment, wal_end: Lsn, is_flushed: bool) -> Result<()> {
        self.shared.write_log(|log| log.note_recent(moment));
        if !self.is_streamed {
            self.read_through_sql().await?;
        } else if is_flushed {
            self.shared.wait_for_log(|log| log.decoded_to >= wal_end).await;
        }
        if is_flushed {
            self.shared.write_log(|log| log.complete_to(moment));
        }
        Ok(())
    }

    async fn read_through_sql(&self) -> Result<()> {
        let parameters: Parameters = &[(&self.name, Type::NAME), (&(LONGEST_LINE as i32), Type::INT4)];
        let mut lines = pin!(self.connection.stream(CHANGES, parameters).await.map_err(statement_failure)?);
        let mut decoder = Decoder::new(self.shared);
        while let Some(line) = lines.try_next().await.map_err(statement_failure)? {
            decoder.take(get(&line, 0)?, get(&line, 1)?)?;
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
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        *self.shared.log.lock() = None;
        self.shared.log_has_changed.send_replace(());
    }
}

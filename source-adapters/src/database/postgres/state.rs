//! Begins a snapshot, and names its state in the same round trip.
//!
//! A state's token is the text of the snapshot, and then a context. A standby leaves the running transactions out of that
//! text. So there the text serves only if none is running, and otherwise the position up to which the WAL is replayed.

use xweir_query::Result;

use super::connection::Connection;
use crate::database::State;

/// The settings fix how times are spelled.
const BEGIN: &str =
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO, YMD'";

const SNAPSHOT: &str = "CASE WHEN NOT pg_is_in_recovery()
        OR pg_snapshot_xmin(pg_current_snapshot()) = pg_snapshot_xmax(pg_current_snapshot())
    THEN pg_current_snapshot() END";

/// The start time tells apart servers behind one name.
const CONTEXT: &str = "pg_postmaster_start_time(), current_schemas(false), pg_is_in_recovery()";
/// After a crash, a snapshot's text can recur with other data. A pooler hides the crash, but it resets the statistics.
const LAST_CRASH: &str = "pg_stat_get_bgwriter_stat_reset_time()";

/// A commit shows before the position moves past it. So the position names a snapshot only if it was the same before
/// that began, and nothing is left to replay.
const POSITION_BEFORE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_last_wal_replay_lsn(); COMMIT;";
const POSITION_AFTER: &str =
    "CASE WHEN pg_last_wal_receive_lsn() = pg_last_wal_replay_lsn() THEN pg_last_wal_replay_lsn() END";

const WAL_END: &str = "CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_insert_lsn() - '0/0' END";

/// A position in the WAL.
pub type Lsn = u64;

pub struct Begun {
    pub state: Option<State>,
    /// Every commit that shows in the snapshot lies before this.
    pub wal_end: Option<Lsn>,
}

/// Runs `statements` after it has begun.
pub async fn begin_and(statements: &str, connection: &Connection, with_wal_end: bool) -> Result<Begun> {
    let wal_end = if with_wal_end { WAL_END } else { "NULL" };
    let (before, after) = if connection.is_standby { (POSITION_BEFORE, POSITION_AFTER) } else { ("", "NULL") };
    let last_crash = if connection.is_pooled { LAST_CRASH } else { "NULL" };
    let select = format!("SELECT {SNAPSHOT}, concat_ws(' ', {CONTEXT}, {last_crash}), {after}, {wal_end}");
    let rows = connection.script(&format!("{before}{BEGIN}; {select}; {statements}")).await?;
    let value = |column: usize| rows.last()?.try_get(column).ok()?;
    let token = || {
        let context = value(1)?;
        if let Some(snapshot) = value(0) {
            return Some(format!("{snapshot} {context}"));
        }
        let position = value(2)?;
        let position_before = rows.first()?.try_get(0).ok()??;
        (position == position_before).then(|| format!("{position} {context}"))
    };
    let state = token().map(|token| State { generation: connection.generation, token });
    Ok(Begun { state, wal_end: value(3).and_then(|position| position.parse().ok()) })
}

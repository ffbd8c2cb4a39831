//! Starts a feed where the server can have one, and reads the binlog as a replica would.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use mysql_async::binlog::events::Event;
use mysql_async::prelude::Queryable;
use mysql_async::{BinlogStream, BinlogStreamRequest, Conn, Error as Fault};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;
use xweir_net::transport::root_cause;
use xweir_query::{Error, Result};

use super::Feed;
use super::events::{Position, Reader};
use crate::database::mysql::connection::run_script;
use crate::database::mysql::lineage::Lineage;
use crate::database::mysql::login;
use crate::database::network::url::ServerUrl;
use crate::database::network::{failure, random};

/// Its first value is 0 on a replica or a cluster's node that keeps the changes of others out of its binlog.
pub const LOGS_ALL: &str =
    "SELECT @@log_slave_updates /*M! OR (@@gtid_slave_pos = '' AND NOT @@global.wsrep_on) */, @@global.binlog_format";
/// MySQL 8.4 knows only the second.
const STATUS: [&str; 2] = ["SHOW MASTER STATUS", "SHOW BINARY LOG STATUS"];
/// Asks MariaDB for its own events in place of stand-ins, and both for a heartbeat every two seconds.
const SETTINGS: &str = "SET @mariadb_slave_capability = 4, @master_heartbeat_period = 2000000000,
    @source_heartbeat_period = 2000000000, @source_binlog_checksum = @@global.binlog_checksum";
const LONGEST_SILENCE: Duration = Duration::from_secs(20);
const RETRY_AFTER: Duration = Duration::from_secs(10);
const SYNTAX_ERROR: u16 = 1064;

#[derive(Default)]
pub struct Follower {
    feed: Mutex<Option<Arc<Feed>>>,
    /// When the last attempt failed, and why. It is locked during an attempt.
    failed: tokio::sync::Mutex<Option<(Instant, String)>>,
}

impl Follower {
    pub fn running(&self) -> Option<Arc<Feed>> {
        self.feed.lock().clone().filter(|feed| feed.is_running())
    }

    /// The running feed, or a new one if it is time to try.
    pub async fn start(&self, url: &ServerUrl, lineage: &Lineage) -> Option<Arc<Feed>> {
        let mut failed = self.failed.lock().await;
        if self.running().is_none() && failed.as_ref().is_none_or(|(time, _)| time.elapsed() >= RETRY_AFTER) {
            match url.in_time(open(url, lineage)).await {
                Ok(feed) => (*self.feed.lock(), *failed) = (Some(feed), None),
                Err(error) => {
                    let cause = error.message();
                    if failed.as_ref().is_none_or(|(_, told)| told != cause) {
                        tracing::warn!("changes=feed is not in use, so changed tables are read in full: {cause}");
                    }
                    *failed = Some((Instant::now(), cause.into()));
                }
            }
        }
        self.running()
    }
}

/// From rows that end with those of [`LOGS_ALL`] and the status.
pub fn end_of_binlog(rows: &[Vec<String>]) -> Result<Position> {
    let mut last = rows.iter().rev().map(Vec::as_slice);
    let (Some([file, offset, only, ignored, ..]), Some([logs_all, format])) = (last.next(), last.next()) else {
        return Err(failure("the server has no binlog; start it with log_bin and binlog_format=ROW"));
    };
    if format != "ROW" {
        Err(failure("the binlog has statements in place of rows; set binlog_format=ROW"))
    } else if logs_all != "1" {
        Err(failure("the binlog leaves out replicated changes; start the server with log_slave_updates"))
    } else if !only.is_empty() || !ignored.is_empty() {
        Err(failure("the binlog is filtered; start the server without binlog_do_db and binlog_ignore_db"))
    } else {
        let end = offset.parse().ok().and_then(|offset| Position::new(file, offset));
        end.ok_or_else(|| failure("the binlog's file has no number"))
    }
}

fn refusal(fault: Fault) -> Error {
    match fault {
        Fault::Server(refusal) if matches!(refusal.code, 1045 | 1227) => {
            failure("the user may not read the binlog; GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* to the user")
        }
        Fault::Server(refusal) => failure(format!("MySQL says: {}", refusal.message)),
        _ => failure(format!("the connection failed: {}", root_cause(&fault))),
    }
}

async fn status(conn: &mut Conn) -> Result<(&'static str, Vec<Vec<String>>), Fault> {
    let [old, new] = STATUS;
    match run_script(conn, format!("{LOGS_ALL}; {old}")).await {
        Err(Fault::Server(refusal)) if refusal.code == SYNTAX_ERROR => {
            Ok((new, run_script(conn, format!("{LOGS_ALL}; {new}")).await?))
        }
        outcome => Ok((old, outcome?)),
    }
}

async fn open(url: &ServerUrl, lineage: &Lineage) -> Result<Arc<Feed>> {
    let mut conn = login::connect(url).await?;
    conn.query_drop(SETTINGS).await.map_err(refusal)?;
    let member = lineage.join(&mut conn).await.map_err(refusal)?;
    let (status, rows) = status(&mut conn).await.map_err(refusal)?;
    let start = end_of_binlog(&rows)?;
    let file = rows.last().and_then(|row| row.first()).map_or(&[][..], String::as_bytes);
    // The server drops a reader when another comes with its id. Those that people choose are small.
    let request = BinlogStreamRequest::new(random() as u32 | 1 << 31).with_filename(file).with_pos(start.offset);
    let mut stream = conn.get_binlog_stream(request).await.map_err(refusal)?;
    // A refusal comes in place of the first event, which only repeats the file's name.
    next(&mut stream).await?;
    let progress = watch::Sender::new(Some(start));
    let feed = Arc::new(Feed { id: random(), member, status, progress, log: Mutex::default() });
    let (reading, feed_of_task) = (tokio::spawn(read(stream, start, Arc::downgrade(&feed))), Arc::downgrade(&feed));
    // Apart from the reading, since the driver panics at some damaged events.
    tokio::spawn(async move {
        let outcome = reading.await.unwrap_or_else(|error| Err(failure(error)));
        if let (Err(error), Some(feed)) = (outcome, feed_of_task.upgrade()) {
            feed.end(error.message());
        }
    });
    Ok(feed)
}

async fn next(stream: &mut BinlogStream) -> Result<Event> {
    let event = timeout(LONGEST_SILENCE, stream.next()).await.map_err(|_| failure("the server is silent"))?;
    event.ok_or_else(|| failure("the server has closed it"))?.map_err(refusal)
}

async fn read(mut stream: BinlogStream, start: Position, feed: Weak<Feed>) -> Result<()> {
    let mut reader = Reader::new(start);
    loop {
        let event = next(&mut stream).await?;
        let Some(feed) = feed.upgrade().filter(|feed| feed.is_running()) else { return Ok(()) };
        let position = reader.read(&event, &feed.log).ok_or_else(|| failure("its events are out of order"))?;
        feed.progress.send_modify(|progress| *progress = progress.and(Some(position)));
    }
}

//! Tells which rows differ between two snapshots, by logical decoding.
//!
//! Take a table that was read in one snapshot, and is asked for in another after an `UPDATE`.
//!
//! 1. The two snapshots say which transactions show in only one of them ([`moment`]). Positions in the WAL could not,
//!    since a commit can be decoded before it shows.
//! 2. Decoding hides DDL, so the catalog must have said the same of the table both times ([`shape`]).
//! 3. Unless those transactions are known already, the query waits for the [`stream`] of the [`slot`]. The [`decoder`]
//!    takes the keys from each [`line`] and keeps them in the [`log`]. Where the stream cannot tell, or there is none,
//!    the query asks the slot's [`reader`].
//! 4. The keys under those transactions are the answer. In any doubt it is [`Changed::Unknown`].

mod decoder;
mod line;
mod log;
mod login;
mod moment;
mod reader;
mod shape;
mod slot;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout, timeout_at};
use xweir_query::Result;

use log::Log;
pub use moment::Moment;
use moment::Span;
pub use shape::Shape;
use shape::Shapes;

use super::connector::Connector;
use super::state::Lsn;
use crate::database::network::Waiter;
use crate::database::table::Table;
use crate::database::{Changed, State};

/// How long after the start snapshots wait for the slot. One from before it costs a full read at the next change.
const START_WAIT: Duration = Duration::from_secs(1);
/// How long a reading may have taken before queries go on without it.
const DECODING_WAIT: Duration = Duration::from_secs(5);
/// A stream that has not caught up in this time may be waiting for WAL that nobody flushes.
const STREAM_WAIT: Duration = Duration::from_millis(5);
/// Beyond the server's own limit for a statement, so only for a network that has gone silent.
const SILENCE: Duration = Duration::from_secs(90);
const WAITING_QUERIES: usize = 1024;

pub struct Feed {
    shared: Arc<Shared>,
    requests: mpsc::Sender<Request>,
    start_deadline: Instant,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct Shared {
    /// `None` while there is no slot.
    log: Mutex<Option<Log>>,
    log_has_changed: watch::Sender<()>,
    shapes: Mutex<Shapes>,
    reading_since: Mutex<Option<Instant>>,
    /// Whether the first attempt to make a slot is over.
    has_tried: watch::Sender<bool>,
}

/// Asks that the transactions of a span be decoded. It is answered by being dropped.
struct Request {
    span: Arc<Span>,
    _waiting: oneshot::Sender<()>,
}

impl Shared {
    fn write_log(&self, write: impl FnOnce(&mut Log)) {
        self.log.lock().as_mut().map(write);
        self.log_has_changed.send_replace(());
    }

    /// Also ends if there is no log.
    async fn wait_for_log(&self, mut is_enough: impl FnMut(&mut Log) -> bool) {
        self.log_has_changed.subscribe().wait_for(|()| self.log.lock().as_mut().is_none_or(&mut is_enough)).await.ok();
    }

    /// Whether reading on, or a new slot, would tell more of the span.
    fn lags(&self, span: &Span) -> bool {
        self.log.lock().as_ref().is_some_and(|log| log.lags(span))
    }
}

impl Feed {
    pub fn start(runtime: &Handle, connector: Arc<Connector>) -> Feed {
        let (shared, (requests, inbox)) = (Arc::<Shared>::default(), mpsc::channel(WAITING_QUERIES));
        let task = runtime.spawn(reader::run(connector, shared.clone(), inbox));
        Feed { shared, requests, start_deadline: Instant::now() + START_WAIT, task }
    }

    pub fn await_start(&self, waiter: &Waiter) -> Result<()> {
        if Instant::now() >= self.start_deadline {
            return Ok(());
        }
        let mut has_tried = self.shared.has_tried.subscribe();
        waiter.wait(async { drop(timeout_at(self.start_deadline, has_tried.wait_for(|has| *has)).await) })
    }

    /// Must be called whenever a table is looked up in some state, even while there is no slot.
    pub fn observe(&self, table: &Table, state: &State, shape: Option<Shape>) {
        if let Some(moment) = Moment::of(state) {
            self.shared.shapes.lock().observe(&table.name, &moment, shape);
        }
    }

    pub fn has_commit_after(&self, state: &State) -> bool {
        Moment::of(state)
            .is_some_and(|moment| self.shared.log.lock().as_ref().is_some_and(|log| log.has_commit_after(&moment)))
    }

    /// Of the table that had this name when it was last looked up. `None` if the feed cannot tell its changes.
    pub fn oid_of(&self, table: &Table) -> Option<u32> {
        self.shared.log.lock().as_ref()?;
        self.shared.shapes.lock().oid(&table.name)
    }

    /// Every commit that shows in the `own` state lies before `wal_end`.
    pub async fn changes_between(
        &self,
        own: &State,
        wal_end: Option<Lsn>,
        other: &State,
        tables: &[&Table],
    ) -> Vec<Changed> {
        let Some(span) = Span::between(own, other).map(Arc::new) else {
            return vec![Changed::Unknown; tables.len()];
        };
        let shapes: Vec<_> =
            tables.iter().map(|table| self.shared.shapes.lock().throughout(&table.name, &span)).collect();
        if shapes.iter().any(Option::is_some) && self.shared.lags(&span) {
            self.catch_up(&span, Moment::of(own).zip(wal_end)).await;
        }
        let log = self.shared.log.lock();
        let log = log.as_ref().filter(|log| log.covers(&span));
        let rows = |shape: &Option<Arc<Shape>>| log?.rows(&span, shape.as_ref()?);
        shapes.iter().map(|shape| rows(shape).map_or(Changed::Unknown, Changed::Rows)).collect()
    }

    async fn catch_up(&self, span: &Arc<Span>, own_end: Option<(Moment, Lsn)>) {
        if let Some((moment, wal_end)) = own_end {
            let needs_no_wait = |log: &mut Log| {
                log.complete_if_decoded(span, &moment, wal_end);
                let has_no_stream = log.decoded_to == 0;
                has_no_stream || !log.lags(span)
            };
            timeout(STREAM_WAIT, self.shared.wait_for_log(needs_no_wait)).await.ok();
        }
        let (_waiting, answer) = oneshot::channel();
        if self.shared.lags(span) && self.requests.try_send(Request { span: span.clone(), _waiting }).is_ok() {
            let since = self.shared.reading_since.lock().unwrap_or_else(Instant::now);
            timeout_at(since + DECODING_WAIT, answer).await.ok();
        }
    }
}

/// The slot ends with the task's connection.
impl Drop for Feed {
    fn drop(&mut self) {
        self.task.abort();
    }
}

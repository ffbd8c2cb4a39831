//! Tells which rows differ between two snapshots, by logical decoding.
//!
//! Take a table that was read in one snapshot, and is asked for in another after an `UPDATE`.
//!
//! 1. The two snapshots say which transactions show in only one of them ([`moment`]). Positions in the WAL could not,
//!    since a commit can be decoded before it shows.
//! 2. Decoding hides DDL, so the catalog must have said the same of the table both times ([`shape`]).
//! 3. Unless those transactions are known already, the query waits for the [`reader`] of the [`slot`], which
//!    takes the keys from each [`line`] and keeps them in the [`log`].
//! 4. The keys under those transactions are the answer. In any doubt it is [`Changed::Unknown`].

mod line;
mod log;
mod moment;
mod reader;
mod shape;
mod slot;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};
use xweir_query::Result;

use log::Log;
use moment::{Moment, Span};
use shape::{Shape, Shapes};

use super::Transaction;
use super::connector::Connector;
use crate::database::network::Waiter;
use crate::database::table::Table;
use crate::database::{Changed, State};

/// How long after the start snapshots wait for the slot. One from before it costs a full read at the next change.
const START_WAIT: Duration = Duration::from_secs(1);
/// How long a reading may have taken before queries go on without it.
const DECODING_WAIT: Duration = Duration::from_secs(5);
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

    /// Must be called whenever a table is looked up, even while there is no slot.
    pub fn observe(&self, transaction: &Transaction, oid: u32, table: &Table) -> Result<()> {
        let Some(moment) = transaction.state.as_ref().and_then(Moment::of) else { return Ok(()) };
        let shape = Shape::read(transaction, &moment, oid, table)?;
        self.shared.shapes.lock().observe(&table.name, &moment, shape);
        Ok(())
    }

    pub fn changes_between(
        &self,
        one: &State,
        other: &State,
        tables: &[&Table],
        waiter: &Waiter,
    ) -> Result<Vec<Changed>> {
        let Some(span) = Span::between(one, other).map(Arc::new) else {
            return Ok(vec![Changed::Unknown; tables.len()]);
        };
        let shapes: Vec<_> =
            tables.iter().map(|table| self.shared.shapes.lock().throughout(&table.name, &span)).collect();
        if shapes.iter().any(Option::is_some) && self.shared.lags(&span) {
            let (_waiting, answer) = oneshot::channel();
            if self.requests.try_send(Request { span: span.clone(), _waiting }).is_ok() {
                let since = self.shared.reading_since.lock().unwrap_or_else(Instant::now);
                waiter.wait(async { drop(timeout_at(since + DECODING_WAIT, answer).await) })?;
            }
        }
        let log = self.shared.log.lock();
        let log = log.as_ref().filter(|log| log.covers(&span));
        let rows = |shape: &Option<Arc<Shape>>| log?.rows(&span, shape.as_ref()?);
        Ok(shapes.iter().map(|shape| rows(shape).map_or(Changed::Unknown, Changed::Rows)).collect())
    }
}

/// The slot ends with the task's connection.
impl Drop for Feed {
    fn drop(&mut self) {
        self.task.abort();
    }
}

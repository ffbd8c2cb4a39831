//! Feeds a statement's scans from the mediator.
//!
//! One thread answers them all, one at a time, since they must see each source in one state. A scan that has run ahead of
//! its reader waits. If another scan is wanted meanwhile and the reader takes nothing, it runs on into memory instead.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use futures_util::Stream;
use parking_lot::{Condvar, Mutex};
use tokio::sync::mpsc;
use xweir_core::{Interrupt, Mediator, PlanTree, Reader, Reading, lost};
use xweir_proto::v1;
use xweir_query::memory::{Charge, Meter};
use xweir_query::{Error, ErrorKind, Query, Result};

use crate::xml::{Batches, Scan};

/// How many batches a scan may be ahead of its reader.
const AHEAD: usize = 2;
/// How long a reader may take nothing before it counts as waiting for another scan.
const PATIENCE: Duration = Duration::from_millis(20);

pub struct Feeder {
    pub meter: Meter,
    queue: Mutex<Queue>,
    changed: Condvar,
    /// A scan of each `XMLTABLE` that will be passed values.
    passing: Mutex<Vec<Arc<Scan>>>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Job>,
    is_closed: bool,
}

struct Job {
    scan: Arc<Scan>,
    reply: Reply,
}

enum Reply {
    /// Each batch holds a share of the token, which so counts the batches that are not yet taken. `None` ends them.
    Stream(mpsc::UnboundedSender<Result<Option<Fed>>>, Arc<()>),
    Whole(std::sync::mpsc::Sender<Result<Vec<RecordBatch>>>),
}

type Fed = (RecordBatch, Charge, Arc<()>);

/// How the scans were answered, and what `explain` says of each.
pub type Account = (v1::Summary, Vec<(Query, PlanTree)>);

/// The thread at work. It stops when this is dropped.
pub struct Feeding {
    feeder: Arc<Feeder>,
    interrupt: Interrupt,
    thread: Option<JoinHandle<Account>>,
}

fn unwanted() -> Error {
    Error::new(ErrorKind::Cancelled, "no more rows are wanted")
}

impl fmt::Debug for Feeder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Feeder")
    }
}

impl Feeder {
    pub fn new(meter: Meter) -> Arc<Feeder> {
        Arc::new(Feeder { meter, queue: Mutex::default(), changed: Condvar::new(), passing: Mutex::default() })
    }

    pub fn expect_passing(&self, scan: Scan) {
        self.passing.lock().push(Arc::new(scan));
    }

    pub fn passing(&self) -> Vec<Arc<Scan>> {
        self.passing.lock().clone()
    }

    pub fn start(
        self: &Arc<Feeder>,
        mediator: Arc<Mediator>,
        reading: Reading,
        interrupt: &Interrupt,
    ) -> Result<Feeding> {
        let (feeder, interrupt) = (self.clone(), interrupt.child());
        let stop = interrupt.clone();
        let work = move || {
            // Also after a panic, so that no reader waits for ever.
            let _closing = Closing(&feeder);
            mediator.read(&reading, &stop, |reader| {
                while let Some(job) = feeder.next_job() {
                    feeder.serve(job, reader, &stop);
                }
                (reader.summary(), reader.take_reports())
            })
        };
        let thread =
            std::thread::Builder::new().name("sql-scans".into()).stack_size(xweir_query::STACK_BYTES).spawn(work);
        let thread = thread.map_err(|error| Error::new(Error::LIMIT, format!("cannot start a thread: {error}")))?;
        Ok(Feeding { feeder: self.clone(), interrupt, thread: Some(thread) })
    }

    fn submit(&self, job: Job) {
        let mut queue = self.queue.lock();
        if !queue.is_closed {
            queue.waiting.push_back(job);
            self.changed.notify_all();
        }
    }

    /// The scan begins when its first batch is asked for.
    pub fn stream(self: Arc<Feeder>, scan: Arc<Scan>) -> impl Stream<Item = Result<RecordBatch>> {
        let (sender, batches) = mpsc::unbounded_channel();
        let job = Job { scan, reply: Reply::Stream(sender, Arc::default()) };
        futures_util::stream::try_unfold((self, Some(job), batches), async |(feeder, job, mut batches)| {
            job.into_iter().for_each(|job| feeder.submit(job));
            let batch = batches.recv().await.ok_or_else(lost)??.map(|(batch, ..)| batch);
            drop(feeder.queue.lock());
            feeder.changed.notify_all();
            Ok(batch.map(|batch| (batch, (feeder, None, batches))))
        })
    }

    /// Blocks. It is served even in the middle of another scan.
    pub fn whole(&self, scan: Arc<Scan>) -> Result<Vec<RecordBatch>> {
        let (sender, batches) = std::sync::mpsc::channel();
        self.submit(Job { scan, reply: Reply::Whole(sender) });
        batches.recv().map_err(|_| lost())?
    }

    fn next_job(&self) -> Option<Job> {
        let mut queue = self.queue.lock();
        self.changed.wait_while(&mut queue, |queue| queue.waiting.is_empty() && !queue.is_closed);
        queue.waiting.pop_front()
    }

    fn serve(&self, Job { scan, reply }: Job, reader: &Reader, interrupt: &Interrupt) {
        let run = |send: &mut dyn FnMut(RecordBatch) -> Result<()>| {
            let mut batches = Batches::new(&scan, send);
            let answer = if scan.table.has_all_rights { Reader::answer_for_view } else { Reader::answer };
            let outcome =
                answer(reader, &scan.query, &mut |columns| batches.take(columns)).and_then(|()| batches.flush());
            // The place in our XQuery would mean nothing in the SQL.
            outcome.map_err(|error| interrupt.check().err().unwrap_or_else(|| error.within(&scan.table.label)))
        };
        let charge = |batch: &RecordBatch| Charge::of(batch.get_array_memory_size());
        match reply {
            Reply::Whole(sender) => {
                let mut held = Vec::new();
                let outcome = run(&mut |batch| charge(&batch).map(|charge| held.push((batch, charge))));
                sender.send(outcome.map(|()| held.into_iter().map(|(batch, _)| batch).collect())).ok();
            }
            Reply::Stream(sender, token) => {
                let mut stuck_at = None;
                let outcome = run(&mut |batch| {
                    sender.send(Ok(Some((batch.clone(), charge(&batch)?, token.clone())))).map_err(|_| unwanted())?;
                    self.wait_for_reader(&token, &mut stuck_at, reader, interrupt)
                });
                sender.send(outcome.map(|()| None)).ok();
            }
        }
    }

    /// `stuck_at` is how many batches were untaken after the last one was sent without waiting.
    fn wait_for_reader(
        &self,
        token: &Arc<()>,
        stuck_at: &mut Option<usize>,
        reader: &Reader,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let untaken = || Arc::strong_count(token) - 1;
        let (mut queue, mut is_stuck) = (self.queue.lock(), stuck_at.take().is_some_and(|count| untaken() > count));
        while untaken() > AHEAD {
            interrupt.check()?;
            let whole = queue.waiting.iter().position(|job| matches!(job.reply, Reply::Whole(_)));
            if let Some(job) = whole.and_then(|at| queue.waiting.remove(at)) {
                parking_lot::MutexGuard::unlocked(&mut queue, || self.serve(job, reader, interrupt));
            } else if is_stuck && !queue.waiting.is_empty() {
                *stuck_at = Some(untaken());
                break;
            } else {
                is_stuck = self.changed.wait_for(&mut queue, PATIENCE).timed_out();
            }
        }
        Ok(())
    }
}

struct Closing<'a>(&'a Feeder);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        *self.0.queue.lock() = Queue { waiting: VecDeque::new(), is_closed: true };
        self.0.changed.notify_all();
    }
}

impl Feeding {
    fn stop(&self) {
        self.interrupt.raise(unwanted());
        drop(Closing(&self.feeder));
    }

    /// Ends the scans that a limit has cut short.
    pub fn finish(mut self) -> Result<Account> {
        self.stop();
        self.thread.take().and_then(|thread| thread.join().ok()).ok_or_else(lost)
    }
}

impl Drop for Feeding {
    fn drop(&mut self) {
        self.stop();
    }
}

//! Stopping a query from outside its thread.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use xweir_query::{Error, ErrorKind, Result};

#[derive(Clone, Default)]
pub struct Interrupt {
    /// Of the query that it stops. It rides along, since every part of a query's work has its interrupt.
    pub query_id: u64,
    reason: Arc<OnceLock<Error>>,
    raised: CancellationToken,
    /// For work that never waits, and so needs no timer.
    deadline: Option<Instant>,
    /// When the timer will raise it, if one was set.
    timer_ends: Arc<OnceLock<Instant>>,
    /// Since when the query has waited for its client to read, if it does. Children share it.
    stalled_since: Arc<Mutex<Option<Instant>>>,
    parent: Option<Arc<Interrupt>>,
}

impl Interrupt {
    pub(crate) fn at(deadline: Instant) -> Interrupt {
        Interrupt { deadline: Some(deadline), ..Interrupt::default() }
    }

    pub fn for_query(self, query_id: u64) -> Interrupt {
        Interrupt { query_id, ..self }
    }

    /// What puts the query's id on log lines.
    pub fn span(&self) -> tracing::Span {
        tracing::info_span!("query", id = %format_args!("{:016x}", self.query_id))
    }

    /// One that is raised with this one, and can also be raised alone.
    pub fn child(&self) -> Interrupt {
        let (raised, parent) = (self.raised.child_token(), Some(Arc::new(self.clone())));
        Interrupt {
            query_id: self.query_id,
            stalled_since: self.stalled_since.clone(),
            raised,
            parent,
            ..Interrupt::default()
        }
    }

    /// Raises it `timeout` after `began`, unless the timer is dropped first.
    pub fn set_timer(&self, timeout: Duration, began: Instant, runtime: &Handle) -> AbortOnDropHandle<()> {
        if let Some(end) = began.checked_add(timeout) {
            self.timer_ends.get_or_init(|| end);
        }
        let interrupt = self.clone();
        AbortOnDropHandle::new(runtime.spawn(async move {
            tokio::time::sleep(timeout.saturating_sub(began.elapsed())).await;
            let message = format!("the query passed its timeout of {timeout:.1?}");
            interrupt.raise(Error::new(ErrorKind::Timeout, message));
        }))
    }

    /// Notes that the query cannot go on until its client reads.
    pub fn begin_stall(&self) {
        self.stalled_since.lock().get_or_insert_with(Instant::now);
    }

    pub fn end_stall(&self) {
        *self.stalled_since.lock() = None;
    }

    pub(crate) fn stalled_for(&self) -> Duration {
        self.stalled_since.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// How long the work may still take before its timer ends it.
    pub(crate) fn time_left(&self) -> Duration {
        let own = self.timer_ends.get().map_or(Duration::MAX, |end| end.saturating_duration_since(Instant::now()));
        self.parent.as_ref().map_or(own, |parent| own.min(parent.time_left()))
    }

    /// The first reason stays.
    pub fn raise(&self, reason: Error) {
        self.reason.get_or_init(|| reason);
        self.raised.cancel();
    }

    pub fn check(&self) -> Result<()> {
        if self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
            return Err(Error::new(ErrorKind::Timeout, "it takes too long"));
        }
        self.parent.iter().try_for_each(|parent| parent.check())?;
        self.reason.get().map_or(Ok(()), |reason| Err(reason.clone()))
    }

    /// Blocks this thread on `work`, unless the query is stopped first.
    pub fn wait<T>(&self, runtime: &Handle, work: impl Future<Output = T>) -> Result<T> {
        runtime.block_on(self.unless_raised(work))
    }

    /// Takes a lock by attempts of the given length, unless the query is stopped first.
    pub(crate) fn lock<Guard>(&self, try_lock_for: impl Fn(Duration) -> Option<Guard>) -> Result<Guard> {
        loop {
            match try_lock_for(Duration::from_millis(20)) {
                Some(guard) => return Ok(guard),
                None => self.check()?,
            }
        }
    }

    pub async fn unless_raised<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let outcome = self.raised.run_until_cancelled(work).await;
        outcome.ok_or_else(|| self.check().err().unwrap_or_else(|| Error::new(ErrorKind::Cancelled, "stopped")))
    }
}

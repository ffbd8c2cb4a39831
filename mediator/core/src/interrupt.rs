//! Stopping a query from outside its thread.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use xweir_query::{Error, Result};

#[derive(Clone, Default)]
pub struct Interrupt {
    reason: Arc<OnceLock<Error>>,
    raised: CancellationToken,
    /// For work that never waits, and so needs no timer.
    deadline: Option<Instant>,
    parent: Option<Arc<Interrupt>>,
}

impl Interrupt {
    pub(crate) fn at(deadline: Instant) -> Interrupt {
        Interrupt { deadline: Some(deadline), ..Interrupt::default() }
    }

    /// One that is raised with this one, and can also be raised alone.
    pub fn child(&self) -> Interrupt {
        Interrupt { raised: self.raised.child_token(), parent: Some(Arc::new(self.clone())), ..Interrupt::default() }
    }

    /// Raises it `timeout` after `began`, unless the timer is dropped first.
    pub fn set_timer(&self, timeout: Duration, began: Instant, runtime: &Handle) -> AbortOnDropHandle<()> {
        let interrupt = self.clone();
        AbortOnDropHandle::new(runtime.spawn(async move {
            tokio::time::sleep(timeout.saturating_sub(began.elapsed())).await;
            let message = format!("the query passed its timeout of {timeout:.1?}");
            interrupt.raise(Error::new(xweir_proto::code::TIMEOUT, message));
        }))
    }

    /// The first reason stays.
    pub fn raise(&self, reason: Error) {
        self.reason.get_or_init(|| reason);
        self.raised.cancel();
    }

    pub fn check(&self) -> Result<()> {
        if self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
            return Err(Error::new(xweir_proto::code::TIMEOUT, "it takes too long"));
        }
        self.parent.iter().try_for_each(|parent| parent.check())?;
        self.reason.get().map_or(Ok(()), |reason| Err(reason.clone()))
    }

    /// Blocks this thread on `work`, unless the query is stopped first.
    pub fn wait<T>(&self, runtime: &Handle, work: impl Future<Output = T>) -> Result<T> {
        runtime.block_on(self.unless_raised(work))
    }

    pub async fn unless_raised<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let outcome = self.raised.run_until_cancelled(work).await;
        outcome.ok_or_else(|| self.check().err().unwrap_or_else(|| Error::new(xweir_proto::code::CANCELLED, "stopped")))
    }
}

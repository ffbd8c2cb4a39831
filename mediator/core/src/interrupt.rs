//! Stopping a query from outside its thread.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use xweir_query::{Error, Result};

#[derive(Clone, Default)]
pub struct Interrupt {
    reason: Arc<OnceLock<Error>>,
    raised: CancellationToken,
    /// For work that never waits, and so needs no timer.
    deadline: Option<Instant>,
}

impl Interrupt {
    pub(crate) fn at(deadline: Instant) -> Interrupt {
        Interrupt { deadline: Some(deadline), ..Interrupt::default() }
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
        self.reason.get().map_or(Ok(()), |reason| Err(reason.clone()))
    }

    /// Blocks this thread on `work`, unless the query is stopped first.
    pub fn wait<T>(&self, runtime: &Handle, work: impl Future<Output = T>) -> Result<T> {
        let outcome = runtime.block_on(self.raised.run_until_cancelled(work));
        outcome.ok_or_else(|| self.check().err().unwrap_or_else(|| Error::new(xweir_proto::code::CANCELLED, "stopped")))
    }
}

//! Stopping a query from outside its thread.

use std::sync::{Arc, OnceLock};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use xweir_query::{Error, Result};

#[derive(Clone, Default)]
pub struct Interrupt {
    reason: Arc<OnceLock<Error>>,
    raised: CancellationToken,
}

impl Interrupt {
    /// The first reason stays.
    pub fn raise(&self, reason: Error) {
        self.reason.get_or_init(|| reason);
        self.raised.cancel();
    }

    pub fn check(&self) -> Result<()> {
        self.reason.get().map_or(Ok(()), |reason| Err(reason.clone()))
    }

    /// Blocks this thread on `work`, unless the query is stopped first.
    pub fn wait<T>(&self, runtime: &Handle, work: impl Future<Output = T>) -> Result<T> {
        let outcome = runtime.block_on(self.raised.run_until_cancelled(work));
        outcome.ok_or_else(|| self.check().err().unwrap_or_else(|| Error::new(xweir_proto::code::CANCELLED, "stopped")))
    }
}

//! What all queries and the maintainer share.

use std::sync::{Arc, OnceLock};

use tokio::runtime::Handle;
use xweir_query::memory::{self, Meter};
use xweir_query::{Error, Result};
use xweir_store::Store;

use crate::admission::Limits;
use crate::agenda::Agenda;
use crate::cluster::Cluster;
use crate::planner::Prices;

pub struct Services {
    pub store: Arc<Store>,
    pub agenda: Agenda,
    pub prices: Prices,
    pub runtime: Handle,
    /// Set once the node has joined one.
    pub cluster: OnceLock<Arc<dyn Cluster>>,
    /// Whether paths that are searched often get indexes.
    pub adds_indexes: bool,
    pub limits: Limits,
    /// How the error of a query that needs too much memory names the limit.
    pub memory_limit_name: String,
}

impl Services {
    pub fn cluster(&self) -> Option<&dyn Cluster> {
        self.cluster.get().map(Arc::as_ref)
    }

    /// The memory of one query or one refresh.
    pub fn meter(&self) -> Meter {
        Meter::new(self.limits.query_bytes as usize, &self.memory_limit_name)
    }

    /// Runs one query or one refresh.
    pub fn metered<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = memory::metered(Some(self.meter()), || Error::catch(work));
        self.store.trim();
        outcome
    }
}

//! A bounded number of connections, each lent to one snapshot at a time.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use xweir_query::Result;

use super::failure;
use super::url::ServerUrl;

/// Queries that each hold a connection to one source and want one to another could otherwise wait for ever.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const IDLE_CONNECTIONS: usize = 8;

pub struct Pool<C> {
    idle: Arc<Mutex<Vec<C>>>,
    places: Arc<Semaphore>,
    size: usize,
    patience: Duration,
}

/// The right to have one connection open.
pub struct Place<C> {
    idle: Arc<Mutex<Vec<C>>>,
    _permit: OwnedSemaphorePermit,
}

impl<C> Pool<C> {
    pub fn new(url: &ServerUrl) -> Pool<C> {
        let (size, patience) = (url.max_connections, url.connect_timeout);
        Pool { idle: Arc::default(), places: Arc::new(Semaphore::new(size)), size, patience }
    }

    /// A connection on which `begin` has succeeded. One that has died while idle shows it there, and is replaced.
    pub async fn take<T>(
        &self,
        connect: impl AsyncFnOnce() -> Result<C>,
        begin: impl AsyncFn(&C) -> Result<T>,
    ) -> Result<(Place<C>, C, T)> {
        let Ok(Ok(permit)) = timeout(LONGEST_WAIT, self.places.clone().acquire_owned()).await else {
            let size = self.size;
            return Err(failure(format!(
                "all {size} connections stay busy; ask again, or raise max_connections in the URL"
            )));
        };
        let place = Place { idle: self.idle.clone(), _permit: permit };
        if let Some((connection, begun)) = self.first_that_answers(&begin).await {
            return Ok((place, connection, begun));
        }
        let connection = connect().await?;
        let begun = begin(&connection).await?;
        Ok((place, connection, begun))
    }

    /// As [`Pool::take`], but it neither waits for a place nor connects.
    pub async fn take_idle<T>(&self, begin: impl AsyncFn(&C) -> Result<T>) -> Option<(Place<C>, C, T)> {
        let place = Place { idle: self.idle.clone(), _permit: self.places.clone().try_acquire_owned().ok()? };
        self.first_that_answers(&begin).await.map(|(connection, begun)| (place, connection, begun))
    }

    async fn first_that_answers<T>(&self, begin: &impl AsyncFn(&C) -> Result<T>) -> Option<(C, T)> {
        while let Some(connection) = self.pop() {
            match timeout(self.patience, begin(&connection)).await {
                Ok(Ok(begun)) => return Some((connection, begun)),
                Ok(Err(error)) => tracing::debug!("replacing a connection: {}", error.message()),
                // The network has dropped it without a word, and the others would each take as long to tell.
                Err(_) => self.close_idle(),
            }
        }
        None
    }

    fn pop(&self) -> Option<C> {
        self.idle.lock().pop()
    }

    pub fn close_idle(&self) {
        self.idle.lock().clear();
    }
}

impl<C> Place<C> {
    /// The connection must be outside any transaction.
    pub fn give_back(self, connection: C) {
        let mut idle = self.idle.lock();
        if idle.len() < IDLE_CONNECTIONS {
            idle.push(connection);
        }
    }
}

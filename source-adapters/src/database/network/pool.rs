//! A bounded number of connections, each lent to one snapshot at a time. One more is only for checks.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use xweir_query::Result;

use super::failure;
use super::url::ServerUrl;
use crate::source::Purpose;

/// Queries that each hold a connection to one source and want one to another could otherwise wait for ever.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const IDLE_CONNECTIONS: usize = 8;

pub struct Pool<C> {
    idle: Arc<Mutex<Vec<C>>>,
    places: Arc<Semaphore>,
    place_for_checks: Arc<Semaphore>,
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
        Pool {
            idle: Arc::default(),
            places: Arc::new(Semaphore::new(size)),
            place_for_checks: Arc::new(Semaphore::new(1)),
            size,
            patience,
        }
    }

    /// A connection on which `begin` has succeeded. One that has died while idle shows it there, and is replaced.
    pub async fn take<T>(
        &self,
        purpose: Purpose,
        connect: impl AsyncFnOnce() -> Result<C>,
        begin: impl AsyncFn(&C) -> Result<T>,
    ) -> Result<(Place<C>, C, T)> {
        let permit = async {
            tokio::select! {
                biased;
                permit = self.place_for_checks.clone().acquire_owned(), if purpose == Purpose::Check => permit,
                permit = self.places.clone().acquire_owned() => permit,
            }
        };
        let Ok(Ok(permit)) = timeout(LONGEST_WAIT, permit).await else {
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

    /// As [`Pool::take`] for a check, but it neither waits for a place nor connects.
    pub async fn take_idle<T>(&self, begin: impl AsyncFn(&C) -> Result<T>) -> Option<(Place<C>, C, T)> {
        let place = self.free_place_for_check()?;
        self.first_that_answers(&begin).await.map(|(connection, begun)| (place, connection, begun))
    }

    /// For a check. It may have died while idle.
    pub fn idle_connection(&self) -> Option<(Place<C>, C)> {
        Some((self.free_place_for_check()?, self.pop()?))
    }

    fn free_place_for_check(&self) -> Option<Place<C>> {
        let permit =
            [&self.place_for_checks, &self.places].into_iter().find_map(|it| it.clone().try_acquire_owned().ok())?;
        Some(Place { idle: self.idle.clone(), _permit: permit })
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

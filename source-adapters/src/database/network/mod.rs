//! What the drivers for PostgreSQL and MySQL share: URLs, TLS, a pool, and waiting on asynchronous work.

pub mod pool;
pub mod tls;
pub mod url;

use std::fmt::Display;
use std::hash::{BuildHasher, RandomState};
use std::pin::pin;
use std::time::Duration;

use tokio::runtime::Handle;
use xweir_query::{Error, ErrorKind, Result};

use crate::source::Stop;

/// How soon a wait notices that nobody wants the answer.
const STOP_POLL: Duration = Duration::from_millis(10);
/// How long a connection is silent before TCP asks whether the server is still there.
pub const KEEPALIVE: Duration = Duration::from_secs(30);
/// How long an unwanted statement gets to end by itself. Most do, and stopping one costs a new connection.
pub const GRACE: Duration = Duration::from_millis(50);

pub fn failure(message: impl Display) -> Error {
    Error::new(ErrorKind::Source, message.to_string())
}

pub fn random() -> u64 {
    RandomState::new().hash_one(())
}

pub fn runtime() -> Result<Handle> {
    Handle::try_current().map_err(|error| Error::new(ErrorKind::Internal, error.to_string()))
}

/// Lets a session's thread wait for the drivers, which are asynchronous.
#[derive(Clone)]
pub struct Waiter {
    pub runtime: Handle,
    pub stop: Stop,
}

impl Waiter {
    /// Gives up when the request is abandoned.
    pub fn wait<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        self.runtime.block_on(async {
            let mut work = pin!(work);
            loop {
                self.stop.check()?;
                if let Ok(done) = tokio::time::timeout(STOP_POLL, &mut work).await {
                    return Ok(done);
                }
            }
        })
    }
}

/// The ways to read `name` as `schema.table`, since either part may hold dots.
pub fn qualified(name: &str) -> impl Iterator<Item = (&str, &str)> {
    name.match_indices('.').map(|(at, _)| (&name[..at], &name[at + 1..]))
}

/// `HH:MM:SS`, and a fraction with no trailing zeros.
pub fn spell_time(seconds: u64, micros: u32) -> String {
    let whole = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    if micros == 0 { whole } else { format!("{whole}.{micros:06}").trim_end_matches('0').into() }
}

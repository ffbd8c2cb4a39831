//! Lets the requests of a query, and the refresh that it causes, share one answer of an origin.
//!
//! See `SessionRequest.moment` in `adapter.proto`.

use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use parking_lot::Mutex;

/// The last moment, and when it was drawn.
#[derive(Default)]
pub struct Moments(Mutex<Option<(u64, Instant)>>);

impl Moments {
    /// One that was drawn at or after `since`.
    pub fn since(&self, since: Instant) -> u64 {
        let mut last = self.0.lock();
        if let Some((moment, _)) = last.filter(|(_, drawn)| *drawn >= since) {
            return moment;
        }
        let now = Instant::now();
        // Several mediators may share an adapter, so a count would not do.
        last.insert((RandomState::new().hash_one(now), now)).0
    }
}

//! The share of each source's time that goes to work which no query waits for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::source::Source;

/// The time that was not used in so long can be used at once. A few small refreshes in a row thus wait for nothing.
const SAVED_UP_FOR: Duration = Duration::from_secs(10);

pub struct Shares {
    share: f64,
    by_source: Mutex<HashMap<String, Arc<SourceTime>>>,
}

#[derive(Default)]
struct SourceTime {
    /// When the work so far will have been paid for.
    paid_off: Mutex<Option<Instant>>,
    /// Held through one piece of work, so that its cost is known before the next begins.
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// The shares of the sources that one view reads, in the order of their names.
#[derive(Clone)]
pub struct Share {
    share: f64,
    sources: Vec<Arc<SourceTime>>,
}

impl Shares {
    pub fn new(share: f64) -> Shares {
        Shares { share, by_source: Mutex::default() }
    }

    pub fn of(&self, sources: &[&Arc<Source>]) -> Share {
        let mut by_source = self.by_source.lock();
        let sources = sources.iter().map(|source| by_source.entry(source.name.clone()).or_default().clone());
        Share { share: self.share, sources: sources.collect() }
    }
}

impl Share {
    pub fn is_free_from(&self) -> Instant {
        let paid_off = self.sources.iter().filter_map(|source| *source.paid_off.lock()).max();
        paid_off.and_then(|time| time.checked_sub(SAVED_UP_FOR)).unwrap_or_else(long_ago)
    }

    pub async fn turn(&self) -> Vec<OwnedMutexGuard<()>> {
        let mut turns = Vec::new();
        for source in &self.sources {
            turns.push(source.turn.clone().lock_owned().await);
        }
        turns
    }

    /// Counts work that has gone on from `started` until now.
    pub fn charge(&self, started: Instant) {
        let to_pay = started.elapsed().div_f64(self.share);
        for source in &self.sources {
            let mut paid_off = source.paid_off.lock();
            *paid_off = Some(paid_off.map_or(started, |earlier| earlier.max(started)) + to_pay);
        }
    }
}

/// A time before any that the caller has taken for now.
fn long_ago() -> Instant {
    let now = Instant::now();
    now.checked_sub(SAVED_UP_FOR).unwrap_or(now)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_past_what_was_saved_up_is_followed_by_a_rest() {
        let share = Share { share: 0.1, sources: vec![Arc::default()] };
        let ago = |seconds| Instant::now() - Duration::from_secs_f64(seconds);
        assert!(share.is_free_from() < Instant::now());
        share.charge(ago(3.0));
        // Three seconds are a tenth of thirty, of which three have passed and ten were saved up.
        assert!(share.is_free_from() >= ago(1.0) + Duration::from_secs(17));
    }
}

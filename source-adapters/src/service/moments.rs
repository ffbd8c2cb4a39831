//! The times that the mediator's moments stand for. See `SessionRequest.moment` in `adapter.proto`.

use std::time::Instant;

use quick_cache::sync::Cache;

const KEPT_MOMENTS: usize = 1024;

pub struct Moments(Cache<u64, Instant>);

impl Default for Moments {
    fn default() -> Moments {
        Moments(Cache::new(KEPT_MOMENTS))
    }
}

impl Moments {
    /// When the adapter first heard of the moment. One that it has forgotten counts as now, which only costs a request.
    pub fn time_of(&self, moment: u64) -> Instant {
        let now = Instant::now();
        if moment == 0 { now } else { self.0.get_or_insert_with(&moment, || Ok::<_, ()>(now)).unwrap_or(now) }
    }
}

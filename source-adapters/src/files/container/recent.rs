//! Shares an answer from the network among all who asked for one before it was begun.

use std::time::Instant;

use parking_lot::Mutex;
use xweir_query::Result;

pub struct Recent<T>(Mutex<State<T>>);

struct State<T> {
    /// The last outcome, and when the work for it began.
    outcome: Option<(Instant, Result<T>)>,
    last_success: Option<T>,
}

impl<T> Default for Recent<T> {
    fn default() -> Recent<T> {
        Recent(Mutex::new(State { outcome: None, last_success: None }))
    }
}

impl<T: Clone> Recent<T> {
    /// An outcome of work that began at or after `since`. `work` gets the last success, to build on.
    pub fn since(&self, since: Instant, work: impl FnOnce(Option<&T>) -> Result<T>) -> Result<T> {
        let state = &mut *self.0.lock();
        if let Some((_, outcome)) = state.outcome.as_ref().filter(|(began, _)| *began >= since) {
            return outcome.clone();
        }
        let began = Instant::now();
        let outcome = work(state.last_success.as_ref());
        if let Ok(value) = &outcome {
            state.last_success = Some(value.clone());
        }
        state.outcome = Some((began, outcome.clone()));
        outcome
    }
}

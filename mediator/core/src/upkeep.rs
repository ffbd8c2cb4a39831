//! What queries ask of the maintainer for one view, and what the maintainer does next for it.
//!
//! The maintainer works in rounds, one at a time for each view. A round that succeeds leaves the view current as of some
//! moment after the queries that asked for it began. Nothing here does any work itself.

use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use xweir_query::{Error, ErrorKind};

use crate::source::Sent;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// A wish that could not be met is kept for this long, and a bound on staleness at least this long.
const WISHES_LAST: Duration = Duration::from_secs(60);
const FRESH_WISH: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Upkeep {
    state: Mutex<State>,
    progress: watch::Sender<Progress>,
    /// Tells the maintainer to think again about its next step.
    pub news: Notify,
}

/// The numbers of the last rounds that have ended, and that have succeeded.
#[derive(Clone, Copy, Default)]
struct Progress {
    ended: u64,
    succeeded: u64,
}

#[derive(Default)]
struct State {
    is_attended: bool,
    is_retired: bool,
    begun_rounds: u64,
    running_since: Option<Instant>,
    /// When a query last found the view behind, unless a round has begun since.
    wished: Option<Instant>,
    /// How the inputs were when that query looked. It is empty if the query could not tell.
    seen: Bytes,
    /// When the latest began of the queries that have ever found it behind.
    wisher_began: Option<Instant>,
    waiting_queries: usize,
    /// The tightest bound on staleness that queries use, and when one last used it.
    staleness: Option<(Duration, Instant)>,
    /// No round that nobody waits for begins before this.
    paused_until: Option<Instant>,
    failure: Option<Failure>,
    last_round: Duration,
    longest_round: Duration,
    /// What the last round read, until a query that waited for it has counted that as its own.
    unclaimed: Sent,
}

struct Failure {
    error: Error,
    seen: Bytes,
    pause: Duration,
}

/// Why a round begins.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    /// A query waits for it.
    Awaited,
    /// A query has found the view behind, or the last round failed.
    Wished,
    /// The view is about to be older than queries allow.
    Ageing,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    Refresh(Reason),
    Save,
    SleepUntil(Instant),
    /// Nothing is left to do. The view is no longer attended.
    Leave,
}

/// What the maintainer knows beside the wishes.
#[derive(Clone, Copy)]
pub struct Situation {
    pub now: Instant,
    pub age: Option<Duration>,
    pub save_is_due: Option<Instant>,
    /// When the view's sources have time again for work that nobody waits for.
    pub sources_are_free: Instant,
}

pub struct Round {
    number: u64,
    began: Instant,
    wished: Option<Instant>,
    seen: Bytes,
    wisher_began: Option<Instant>,
}

impl Round {
    /// The round must see every change before this time. Right after a query's check, that check's answer will do.
    pub fn since(&self, reason: Reason) -> Instant {
        let follows_a_check =
            reason != Reason::Ageing && self.wished.is_some_and(|wished| self.began - wished < FRESH_WISH);
        self.wisher_began.filter(|_| follows_a_check).unwrap_or(self.began)
    }
}

pub enum Outcome {
    Current(Sent),
    /// The source is being written, so that a refresh would be out of date at once. It is worth a look after this time.
    Futile(Duration),
    Failed(Error),
}

/// A query's wait for the first round that begins after it.
pub struct Waiting<'a> {
    upkeep: &'a Upkeep,
    round: u64,
    progress: watch::Receiver<Progress>,
}

impl Upkeep {
    /// Notes that a query which `began` then has found the view behind. `seen` tells apart the states of its inputs.
    pub fn wish(&self, seen: Bytes, began: Instant) {
        self.state.lock().wish(seen, began);
    }

    /// As [`Upkeep::wish`], for a query that will wait. `None` if the refresh is bound to fail as the last one did.
    pub fn wish_and_wait(&self, seen: Bytes, began: Instant) -> Option<Waiting<'_>> {
        let mut state = self.state.lock();
        if state.is_retired || state.is_bound_to_fail(&seen) {
            return None;
        }
        state.wish(seen, began);
        state.waiting_queries += 1;
        Some(Waiting { upkeep: self, round: state.begun_rounds + 1, progress: self.progress.subscribe() })
    }

    /// Notes that a query allows the view to be this old. Says whether the maintainer has to hear of it.
    pub fn allow_staleness(&self, bound: Duration) -> bool {
        let now = Instant::now();
        let mut state = self.state.lock();
        let known = state.bound_in_use(now);
        if known.is_none_or(|known| bound <= known) {
            state.staleness = Some((bound, now));
        }
        known.is_none_or(|known| bound < known)
    }

    /// Wakes the task that attends the view. `true` if there is none, and the caller has to start one.
    pub fn call_attendant(&self) -> bool {
        let was_attended = std::mem::replace(&mut self.state.lock().is_attended, true);
        if was_attended {
            self.news.notify_one();
        }
        !was_attended
    }

    pub fn retire(&self) {
        self.state.lock().is_retired = true;
        self.news.notify_one();
        self.progress.send_modify(|progress| progress.ended = u64::MAX);
    }

    /// How long the round under way has taken so far.
    pub fn running_for(&self) -> Duration {
        self.state.lock().running_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// About what it takes to work the whole view out, if that has been done since the server started.
    pub fn longest_round(&self) -> Duration {
        self.state.lock().longest_round
    }

    pub fn is_awaited(&self) -> bool {
        self.state.lock().waiting_queries > 0
    }

    /// The error of the last round, if that failed.
    pub fn failure(&self) -> Option<Error> {
        self.state.lock().failure.as_ref().map(|failure| failure.error.clone())
    }

    /// `situation` is called under the lock, so that no news is missed by leaving.
    pub fn next_step(&self, situation: impl FnOnce() -> Situation) -> Step {
        let mut state = self.state.lock();
        let step = state.next_step(situation());
        state.is_attended = step != Step::Leave;
        step
    }

    pub fn begin_round(&self) -> Round {
        let began = Instant::now();
        let mut state = self.state.lock();
        state.begun_rounds += 1;
        state.running_since = Some(began);
        Round {
            number: state.begun_rounds,
            began,
            wished: state.wished.take(),
            seen: state.seen.clone(),
            wisher_began: state.wisher_began,
        }
    }

    pub fn end_round(&self, round: Round, outcome: Outcome) {
        let now = Instant::now();
        let has_succeeded = matches!(outcome, Outcome::Current(_));
        let mut state = self.state.lock();
        state.running_since = None;
        match outcome {
            Outcome::Current(sent) => {
                state.last_round = now - round.began;
                state.longest_round = state.longest_round.max(state.last_round);
                state.failure = None;
                state.paused_until = None;
                state.unclaimed = sent;
            }
            Outcome::Futile(pause) => {
                state.wished = state.wished.or(round.wished).filter(|wished| now - *wished < WISHES_LAST);
                state.paused_until = Some(now + pause);
            }
            Outcome::Failed(error) => {
                let pause = state.failure.as_ref().map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(last.pause * 2));
                state.failure = Some(Failure { error, seen: round.seen, pause });
                state.paused_until = Some(now + pause);
            }
        }
        self.progress.send_modify(|progress| {
            progress.ended = progress.ended.max(round.number);
            if has_succeeded {
                progress.succeeded = progress.succeeded.max(round.number);
            }
        });
    }
}

impl State {
    fn wish(&mut self, seen: Bytes, began: Instant) {
        self.wished = Some(Instant::now());
        self.seen = seen;
        self.wisher_began = self.wisher_began.max(Some(began));
    }

    fn is_bound_to_fail(&self, seen: &[u8]) -> bool {
        let Some(failure) = &self.failure else { return false };
        let is_paused = self.paused_until.is_some_and(|until| Instant::now() < until);
        match failure.error.kind() {
            ErrorKind::StoreFull | ErrorKind::Store => is_paused,
            // A fault in the data stays until the data changes.
            ErrorKind::Query => !seen.is_empty() && failure.seen == seen,
            // The query's own check has just shown that the source is back.
            _ => false,
        }
    }

    fn bound_in_use(&self, now: Instant) -> Option<Duration> {
        let (bound, last_used) = self.staleness?;
        (now.saturating_duration_since(last_used) < WISHES_LAST.max(bound)).then_some(bound)
    }

    /// When a round has to begin, so that the view stays within the bound on staleness.
    fn ageing_is_due(&self, Situation { now, age, .. }: Situation) -> Option<Instant> {
        // A round that takes longer than the bound could never help.
        let bound = self.bound_in_use(now).filter(|bound| age.is_some() && self.last_round < *bound)?;
        let lead = (bound / 2).max(self.last_round * 2);
        now.checked_add(bound.saturating_sub(lead).saturating_sub(age?))
    }

    fn next_step(&self, situation: Situation) -> Step {
        let Situation { now, save_is_due, sources_are_free, .. } = situation;
        if self.is_retired {
            return Step::Leave;
        } else if self.waiting_queries > 0 && self.wished.is_some() {
            return Step::Refresh(Reason::Awaited);
        }
        let allowed = sources_are_free.max(self.paused_until.unwrap_or(now));
        let wished = (self.wished.is_some() || self.failure.is_some()).then_some(allowed);
        // A pause for a busy source does not hold here, since a view that is a little behind is still of use.
        let allowed_for_ageing = if self.failure.is_some() { allowed } else { sources_are_free };
        let ageing = self.ageing_is_due(situation).map(|due| due.max(allowed_for_ageing));
        let steps = [
            (save_is_due, Step::Save),
            (ageing, Step::Refresh(Reason::Ageing)),
            (wished, Step::Refresh(Reason::Wished)),
        ];
        let mut earliest = None::<Instant>;
        for (due, step) in steps {
            match due {
                Some(due) if due <= now => return step,
                Some(due) => earliest = Some(earliest.map_or(due, |earliest| earliest.min(due))),
                None => {}
            }
        }
        earliest.map_or(Step::Leave, Step::SleepUntil)
    }
}

impl Waiting<'_> {
    /// Ends when the round has, or when an earlier round has left the view such that it `is_enough`. Says whether the
    /// view is now current as of a moment after the wait began.
    pub async fn until_refreshed(&mut self, is_enough: impl Fn() -> bool) -> bool {
        loop {
            let progress = *self.progress.borrow_and_update();
            if progress.ended >= self.round || is_enough() || self.progress.changed().await.is_err() {
                return progress.succeeded >= self.round;
            }
        }
    }

    /// What the refresh read, for the first query that asks.
    pub fn claim_traffic(&self) -> Sent {
        std::mem::take(&mut self.upkeep.state.lock().unclaimed)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.upkeep.state.lock().waiting_queries -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn situation(now: Instant) -> Situation {
        Situation { now, age: Some(Duration::ZERO), save_is_due: None, sources_are_free: now }
    }

    fn fail(upkeep: &Upkeep, code: impl AsRef<str>) {
        upkeep.end_round(upkeep.begin_round(), Outcome::Failed(Error::new(code, "it failed")));
    }

    #[test]
    fn a_wish_waits_for_the_sources_share_unless_a_query_waits() {
        let (upkeep, now) = (Upkeep::default(), Instant::now());
        let busy = Situation { sources_are_free: now + SECOND, ..situation(now) };
        assert_eq!(upkeep.next_step(|| busy), Step::Leave);
        upkeep.wish(Bytes::new(), Instant::now());
        assert_eq!(upkeep.next_step(|| situation(now)), Step::Refresh(Reason::Wished));
        assert_eq!(upkeep.next_step(|| busy), Step::SleepUntil(now + SECOND));
        let _waiting = upkeep.wish_and_wait(Bytes::new(), Instant::now()).unwrap();
        assert_eq!(upkeep.next_step(|| busy), Step::Refresh(Reason::Awaited));
    }

    #[test]
    fn a_failed_round_is_tried_again_after_a_growing_pause() {
        let upkeep = Upkeep::default();
        for seconds in [1, 2, 4] {
            let before = Instant::now();
            fail(&upkeep, ErrorKind::Source);
            let Step::SleepUntil(due) = upkeep.next_step(|| situation(before)) else { panic!("it does not pause") };
            assert!((before + seconds * SECOND..=Instant::now() + seconds * SECOND).contains(&due));
            assert_eq!(upkeep.next_step(|| situation(due)), Step::Refresh(Reason::Wished));
        }
        upkeep.end_round(upkeep.begin_round(), Outcome::Current(Sent::default()));
        assert_eq!(upkeep.next_step(|| situation(Instant::now())), Step::Leave);
    }

    #[test]
    fn no_query_waits_for_a_refresh_of_data_that_has_just_failed_one() {
        let upkeep = Upkeep::default();
        upkeep.wish("broken".into(), Instant::now());
        fail(&upkeep, "FODC0002");
        assert!(upkeep.wish_and_wait("broken".into(), Instant::now()).is_none());
        assert!(upkeep.wish_and_wait("mended".into(), Instant::now()).is_some());
    }

    #[test]
    fn a_view_is_refreshed_before_it_passes_the_tightest_bound_in_use() {
        let upkeep = Upkeep::default();
        assert_eq!([10, 4, 6].map(|seconds| upkeep.allow_staleness(seconds * SECOND)), [true, true, false]);
        let now = Instant::now();
        let aged = |age| upkeep.next_step(|| Situation { age: Some(age), ..situation(now) });
        assert_eq!(aged(SECOND), Step::SleepUntil(now + SECOND));
        assert_eq!(aged(2 * SECOND), Step::Refresh(Reason::Ageing));
        assert_eq!(upkeep.next_step(|| situation(now + 2 * WISHES_LAST)), Step::Leave);
    }
}

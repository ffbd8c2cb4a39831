//! Sharing a list of tasks with idle cores, while the results keep their order.
//!
//! The calling thread works from the front. Once it sees that the rest will take a while, helpers join in from the back.
//! Work that is short, or that finds all cores busy, thus never waits for another thread.

use std::cmp::Ordering;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock, Weak};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::memory::{self, Meter};
use crate::{Result, STACK_BYTES};

/// A few times what it takes to wake a thread.
const WORTH_SHARING: Duration = Duration::from_micros(200);
const POLL: Duration = Duration::from_millis(20);
/// The allocator holds freed memory for the thread that took it, until that thread runs again or ends. So that evicted
/// chunks make room, a thread with no work ends within this time.
pub const THREAD_IDLE: Duration = Duration::from_millis(250);

static HELPERS: LazyLock<usize> = LazyLock::new(|| thread::available_parallelism().map_or(0, |cores| cores.get() - 1));
static IDLE_HELPERS: LazyLock<AtomicUsize> = LazyLock::new(|| AtomicUsize::new(*HELPERS));

/// The helpers' threads. They last for [`THREAD_IDLE`], and beyond that while they are in use.
fn pool() -> Option<Arc<ThreadPool>> {
    static LATEST: Mutex<Weak<ThreadPool>> = Mutex::new(Weak::new());
    let mut latest = LATEST.lock();
    latest.upgrade().or_else(|| {
        let builder = ThreadPoolBuilder::new().num_threads(*HELPERS).stack_size(STACK_BYTES);
        let pool = Arc::new(builder.thread_name(|n| format!("helper-{n}")).build().ok()?);
        let kept = pool.clone();
        let keep = move || {
            thread::sleep(THREAD_IDLE);
            drop(kept);
        };
        thread::Builder::new().spawn(keep).ok()?;
        *latest = Arc::downgrade(&pool);
        Some(pool)
    })
}

/// Runs its closure when it is dropped, in a panic too.
struct Finally<F: Fn()>(F);

impl<F: Fn()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// A helper's part in a list of tasks.
pub struct Shift<'a, R> {
    unclaimed: &'a Mutex<Range<usize>>,
    results: mpsc::Sender<(usize, R)>,
    /// Set once no result is wanted any more.
    pub is_over: &'a AtomicBool,
}

impl<R> Shift<'_, R> {
    /// Takes tasks until none is left. One that gives `None` goes back to the caller, and ends the shift.
    pub fn work(&self, mut prepare: impl FnMut(usize) -> Option<R>) {
        let claim = || self.unclaimed.lock().next_back().filter(|_| !self.is_over.load(Relaxed));
        while claim().and_then(|task| self.results.send((task, prepare(task)?)).ok()).is_some() {}
    }
}

/// Calls `finish` on this thread for each task in turn, with what a helper has made of it, if any did.
///
/// `recruit` gives the work of one more helper. `check` is polled while this thread waits.
pub fn in_order<R: Send, H: FnOnce(Shift<R>) + Send>(
    tasks: usize,
    recruit: impl Fn() -> H,
    check: impl Fn() -> Result<()>,
    mut finish: impl FnMut(usize, Option<R>) -> Result<ControlFlow<()>>,
) -> Result<ControlFlow<()>> {
    let (started, mut done) = (Instant::now(), 0);
    let pool = loop {
        let is_long = || started.elapsed().mul_f64((tasks - done) as f64 / done as f64) >= WORTH_SHARING;
        if done == tasks {
            return Ok(ControlFlow::Continue(()));
        } else if done > 0
            && done + 1 < tasks
            && is_long()
            && IDLE_HELPERS.load(Relaxed) > 0
            && let Some(pool) = pool()
        {
            break pool;
        } else if finish(done, None)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
        done += 1;
    };

    let (unclaimed, is_over, (results, arrivals)) = (Mutex::new(done..tasks), AtomicBool::new(false), mpsc::channel());
    pool.in_place_scope(|scope| {
        let _dismiss = Finally(|| is_over.store(true, Relaxed));
        let hire = |_: &usize| IDLE_HELPERS.fetch_update(Relaxed, Relaxed, |idle| idle.checked_sub(1)).is_ok();
        for _ in (done + 1..tasks).take_while(hire) {
            let release = Finally(|| _ = IDLE_HELPERS.fetch_add(1, Relaxed));
            let shift = Shift { unclaimed: &unclaimed, results: results.clone(), is_over: &is_over };
            let (work, meter) = (recruit(), Meter::current());
            scope.spawn(move |_| {
                let _release = release;
                memory::metered(meter, || work(shift));
            });
        }
        drop(results);
        let mut ready: Vec<Option<R>> = (0..tasks).map(|_| None).collect();
        for task in done..tasks {
            let is_own = unclaimed.lock().next().is_some();
            while !is_own && ready[task].is_none() {
                match arrivals.recv_timeout(POLL) {
                    Ok((task, result)) => ready[task] = Some(result),
                    Err(RecvTimeoutError::Timeout) => check()?,
                    Err(RecvTimeoutError::Disconnected) => break,
                }
            }
            if finish(task, ready[task].take())?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    })
}

/// The results of `work` for the tasks `0..tasks`, or the error of the first that fails.
pub fn map<R: Send>(tasks: usize, work: impl Fn(usize) -> Result<R> + Sync) -> Result<Vec<R>> {
    let mut results = Vec::with_capacity(tasks);
    let keep = |task, made: Option<R>| {
        results.push(made.map_or_else(|| work(task), Ok)?);
        Ok(ControlFlow::Continue(()))
    };
    in_order(tasks, || |shift: Shift<R>| shift.work(|task| work(task).ok()), || Ok(()), keep).map(|_| results)
}

/// `0..count` in pieces of `size`.
pub fn map_ranges<R: Send>(
    count: usize,
    size: usize,
    work: impl Fn(Range<usize>) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    map(count.div_ceil(size), |task| work(task * size..count.min((task + 1) * size)))
}

/// A stable sort.
pub fn sort<T: Send>(items: &mut [T], order: impl Fn(&T, &T) -> Ordering + Sync) {
    const RUNS: usize = 16;
    const SHORTEST_RUN: usize = 2048;
    if items.len() > 2 * SHORTEST_RUN {
        let runs: Vec<_> = items.chunks_mut(SHORTEST_RUN.max(items.len().div_ceil(RUNS))).map(Mutex::new).collect();
        let sort_run = |run: usize| {
            runs[run].lock().sort_by(&order);
            Ok(())
        };
        map(runs.len(), sort_run).ok();
    }
    // It finds the sorted runs, and merges them.
    items.sort_by(order);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    #[test]
    fn results_keep_their_order_and_the_first_error_wins() {
        let slowly = |task: usize| {
            thread::sleep(Duration::from_micros(300));
            if task < 40 { Ok(task) } else { Err(Error::new("FOER0000", task.to_string())) }
        };
        assert_eq!(map(40, slowly), Ok((0..40).collect()));
        assert_eq!(map(80, slowly).unwrap_err().message(), "40");
    }

    #[test]
    fn the_sort_is_stable() {
        let mut pairs: Vec<(u32, u32)> = (0..50_000).map(|at| (at * 7919 % 13, at)).collect();
        sort(&mut pairs, |a, b| a.0.cmp(&b.0));
        assert!(pairs.is_sorted());
    }
}

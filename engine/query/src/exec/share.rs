//! Gives batches of tuples to idle cores.
//!
//! A helper works with a copy of what the evaluator has kept so far, and with no host. If its batch needs the host or
//! the order of new trees, fails or gives too much, the query's own thread does that batch again in its turn. So the
//! items, their order and the first error are those of a run on one thread.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{CONTINUE, Emit, Evaluator, Flow, Fragments, Host, Selected, proceed};
use crate::parallel::{self, Shift};
use crate::plan::Scan;
use crate::relational::Select;
use crate::value::{Column, Items};
use crate::{Error, Result, memory};

/// Bounds the results that wait for their turn.
const TASKS_AT_A_TIME: usize = 64;
const ROWS_PER_SHIFT: usize = 1 << 17;

pub(super) type Task<'a> = &'a (dyn Fn(&Evaluator, usize, Emit) -> Result<Flow> + Sync);

/// What a task emitted.
type Held = Vec<(Vec<Column>, Vec<u32>)>;

struct NoHost<'a> {
    is_over: &'a AtomicBool,
    /// Operators may pass over an error, so the refusal is remembered.
    was_asked: Cell<bool>,
}

fn left_to_main_thread() -> Error {
    Error::new(Error::LIMIT, "this is left to the query's own thread")
}

impl NoHost<'_> {
    fn refuse<T>(&self) -> Result<T> {
        self.was_asked.set(true);
        Err(left_to_main_thread())
    }
}

impl Host for NoHost<'_> {
    fn scan<'a>(&'a self, _: &Scan) -> Result<Fragments<'a>> {
        self.refuse()
    }

    fn stored(&self, _: &str, _: u32) -> Result<Option<Items>> {
        self.refuse()
    }

    fn select<'a>(&'a self, _: &Select) -> Result<Option<Selected<'a>>> {
        self.refuse()
    }

    fn totals(&self, _: &str) -> Result<Option<Items>> {
        self.refuse()
    }

    fn trace(&self, _: String) -> Result<()> {
        self.refuse()
    }

    fn resource(&self, _: &str) -> Result<Vec<u8>> {
        self.refuse()
    }

    fn may_define_variables(&self) -> Result<()> {
        self.refuse()
    }

    fn check_interrupt(&self) -> Result<()> {
        if self.was_asked.get() || xweir_xml::has_needed_rank() || self.is_over.load(Relaxed) {
            Err(left_to_main_thread())
        } else {
            Ok(())
        }
    }
}

impl Evaluator<'_> {
    /// Runs the tasks `0..tasks`, with what they emit in that order. `are_independent` allows other threads.
    pub(super) fn share(&self, tasks: usize, are_independent: bool, task: Task, emit: Emit) -> Result<Flow> {
        let at_a_time = if are_independent && self.profile.is_none() { TASKS_AT_A_TIME } else { 1 };
        for first in (0..tasks).step_by(at_a_time) {
            match at_a_time.min(tasks - first) {
                1 => proceed!(task(self, first, emit)),
                count => {
                    proceed!(self.share_some(count, &|evaluator, at, emit| task(evaluator, first + at, emit), emit))
                }
            }
        }
        Ok(CONTINUE)
    }

    fn share_some(&self, tasks: usize, task: Task, emit: Emit) -> Result<Flow> {
        let recruit = || {
            let Evaluator { plan, started, batch, .. } = *self;
            let (printed, kept) = (self.printed.clone(), self.kept.clone());
            move |shift: Shift<Held>| {
                let host = NoHost { is_over: shift.is_over, was_asked: Cell::new(false) };
                let (helper, mut rows) =
                    (Evaluator { plan, host: &host, profile: None, started, batch, printed, kept }, 0);
                shift.work(|at| {
                    let mut held = Held::new();
                    let mut hold = |columns: &[Column], owners: &[u32]| {
                        rows += owners.len()
                            + columns.iter().flat_map(Column::runs).map(|run| run.count() as usize).sum::<usize>() / 8;
                        held.push((columns.to_vec(), owners.to_vec()));
                        if rows > ROWS_PER_SHIFT || memory::is_tight() {
                            Err(left_to_main_thread())
                        } else {
                            Ok(CONTINUE)
                        }
                    };
                    xweir_xml::without_ranking(|| task(&helper, at, &mut hold).and_then(|_| host.check_interrupt()))
                        .ok()
                        .map(|()| held)
                });
            }
        };
        let finish = |at: usize, held: Option<Held>| {
            let Some(held) = held else { return task(self, at, emit) };
            self.check_interrupt()?;
            for (columns, owners) in held {
                proceed!(emit(&columns, &owners));
            }
            Ok(CONTINUE)
        };
        parallel::in_order(tasks, recruit, || self.check_interrupt(), finish)
    }
}

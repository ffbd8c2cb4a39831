//! The clauses of a FLWOR, as a pipeline of tuple batches.

use std::cell::RefCell;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use super::blocking::Table;
use super::frame::{Frame, compose, rows_where};
use super::loops::{Loop, is_large};
use super::pushed::Supply;
use super::{CONTINUE, Emit, Evaluator, Flow, Sink};
use crate::Result;
use crate::plan::{Clause, ClauseKind, Expr, Var};
use crate::value::Column;

const LARGE_GROUP: u32 = 32;

/// Works on a batch of finished tuples, given for each the row of the FLWOR's own frame that it comes from. It may run
/// on any thread, and only what it emits is taken in order.
pub(super) type End<'a> = &'a (dyn Fn(&Evaluator, &Frame, &[u32], Emit) -> Result<Flow> + Sync);

/// What is still to be done with a batch of tuples.
#[derive(Clone, Copy)]
pub(super) struct Rest<'a> {
    /// The clause that made the batch.
    made_by: Option<&'a Clause>,
    clauses: &'a [&'a Clause],
    end: End<'a>,
    /// Marks the rows of the FLWOR's frame that need no more tuples. Where there is one, order does not matter.
    pub settled: Option<&'a [AtomicBool]>,
}

impl<'a> Rest<'a> {
    pub fn new(clauses: &'a [&'a Clause], end: End<'a>) -> Rest<'a> {
        Rest { made_by: None, clauses, end, settled: None }
    }
}

impl Evaluator<'_> {
    pub(super) fn results(&self, clauses: &[Clause], result: &Expr, frame: &Frame, sink: Sink) -> Result<Flow> {
        let end = |evaluator: &Evaluator, tuples: &Frame, owners: &[u32], emit: Emit| {
            evaluator
                .stream(result, tuples, &mut |chunk, rows| emit(std::slice::from_ref(chunk), &compose(owners, rows)))
        };
        self.tuples(clauses, frame, None, &end, &mut |chunks, owners| sink(&chunks[0], owners))
    }

    pub(super) fn tuples(
        &self,
        clauses: &[Clause],
        frame: &Frame,
        settled: Option<&[AtomicBool]>,
        end: End,
        emit: Emit,
    ) -> Result<Flow> {
        let (clauses, selected) = self.offer(clauses, frame)?;
        self.run_clauses(selected.map(RefCell::new).as_ref(), frame, Rest { settled, ..Rest::new(&clauses, end) }, emit)
    }

    pub(super) fn run_clauses(&self, supply: Supply, frame: &Frame, all: Rest, emit: Emit) -> Result<Flow> {
        let Some(blocking) = all.clauses.iter().rposition(|clause| clause.is_blocking()) else {
            return self.pipeline(supply, frame, &frame.identity(), all, emit);
        };
        let (clause, rest) = (all.clauses[blocking], Rest { clauses: &all.clauses[blocking + 1..], ..all });
        let top =
            rest.clauses.first().and_then(|next| if let ClauseKind::Top(top) = next.kind { Some(top) } else { None });
        let top = top.filter(|_| matches!(clause.kind, ClauseKind::OrderBy(_)));
        let Table { owners, carried, charge: _held, .. } =
            self.table(&all.clauses[..blocking], supply, clause, top, frame)?;
        let is_heavy = |(_, column): &(Var, Column)| {
            let middle = column.rows() / 2;
            column.run(middle).count() >= LARGE_GROUP || column.first(middle).is_some_and(is_large)
        };
        let size = self.batch_size(owners.len(), || rest.settled.is_none() && carried.iter().any(is_heavy));
        let batch = |evaluator: &Evaluator, task: usize, emit: Emit| {
            let places = task * size..owners.len().min((task + 1) * size);
            let (owners, rows): (_, Vec<u32>) = (&owners[places.clone()], places.map(|row| row as u32).collect());
            let tuples = frame.pick(owners).binding(carried.iter().map(|(var, column)| (*var, column.gather(&rows))));
            evaluator.check_interrupt()?;
            evaluator.hand_on(&tuples, owners, rest, emit)
        };
        self.share(owners.len().div_ceil(size), rest.settled.is_none(), &batch, emit)
    }

    /// Takes a batch from the clause that made it through the rest.
    pub(super) fn hand_on(&self, tuples: &Frame, owners: &[u32], rest: Rest, emit: Emit) -> Result<Flow> {
        let Some((profile, clause)) = self.profile.zip(rest.made_by) else {
            return self.pipeline(None, tuples, owners, rest, emit);
        };
        let (started, flow) = (Instant::now(), self.pipeline(None, tuples, owners, rest, emit));
        profile.add_tuples(clause, tuples.rows(), started.elapsed());
        flow
    }

    fn pipeline(&self, supply: Supply, frame: &Frame, owners: &[u32], all: Rest, emit: Emit) -> Result<Flow> {
        let Some((&clause, clauses)) = all.clauses.split_first() else { return (all.end)(self, frame, owners, emit) };
        let (rest, started) = (Rest { made_by: Some(clause), clauses, ..all }, self.profile.map(|_| Instant::now()));
        let flow = self.run_clause(clause, supply, frame, owners, rest, emit);
        self.profile.iter().zip(started).for_each(|(profile, started)| profile.add_time(clause, started.elapsed()));
        flow
    }

    /// For a clause that does not block.
    fn run_clause(
        &self,
        clause: &Clause,
        supply: Supply,
        frame: &Frame,
        owners: &[u32],
        rest: Rest,
        emit: Emit,
    ) -> Result<Flow> {
        match &clause.kind {
            ClauseKind::Pushed(pushed) => self.supplied(pushed, supply, frame, rest, emit),
            ClauseKind::Top(_) => self.hand_on(frame, owners, rest, emit),
            ClauseKind::Let(var) => {
                let tuples = frame.extended().binding([(*var, self.eval(&clause.args[0], frame)?)]);
                self.hand_on(&tuples, owners, rest, emit)
            }
            ClauseKind::For(binding) => self.each_item(Loop { binding, frame, owners, rest }, &clause.args[0], emit),
            ClauseKind::Join(join) => self.each_match(join, &clause.args, frame, owners, rest, emit),
            _ => match rows_where(&self.test(&clause.args[0], frame)?, true) {
                kept if kept.is_empty() => Ok(CONTINUE),
                kept if kept.len() == frame.rows() => self.hand_on(frame, owners, rest, emit),
                kept => self.hand_on(&frame.pick(&kept), &compose(owners, &kept), rest, emit),
            },
        }
    }
}

//! Takes a FLWOR's first tuples from a database, in place of the clauses that would make them.

use std::cell::RefCell;

use super::flwor::Rest;
use super::frame::Frame;
use super::{CONTINUE, Emit, Evaluator, Flow, address, proceed};
use crate::Result;
use crate::atomic::Atomic;
use crate::plan::{Clause, ClauseKind, Pushed};
use crate::value::Column;

/// A host's answer to a [`Select`](crate::relational::Select).
pub struct Selected<'a> {
    /// The places of the tests that may have let more tuples through than they should.
    pub inexact_tests: Vec<usize>,
    /// Whether the order was applied.
    pub is_sorted: bool,
    /// A column for each range, or for each key and aggregate.
    pub batches: Box<dyn Iterator<Item = Result<Vec<Column>>> + 'a>,
}

/// The tuples for the `Pushed` clause at the head of some clauses, if there is one.
pub(super) type Supply<'a, 'h> = Option<&'a RefCell<Selected<'h>>>;

impl<'h> Evaluator<'h> {
    /// The clauses that must run here, and the tuples for the first if that is `Pushed`.
    pub(super) fn offer<'c>(
        &self,
        clauses: &'c [Clause],
        frame: &Frame,
    ) -> Result<(Vec<&'c Clause>, Option<Selected<'h>>)> {
        let Some((head @ Clause { kind: ClauseKind::Pushed(pushed), .. }, rest)) = clauses.split_first() else {
            return Ok((clauses.iter().collect(), None));
        };
        // In a loop, scans that are read once cost less than a statement for each round.
        let is_first_time = frame.rows() == 1 && self.kept.offered.borrow_mut().insert(address(head));
        Ok(match if is_first_time { self.host.select(&pushed.select)? } else { None } {
            Some(selected) => {
                (std::iter::once(head).chain(left_over(pushed, &selected, rest)).collect(), Some(selected))
            }
            None => (rest.iter().collect(), None),
        })
    }

    pub(super) fn supplied(
        &self,
        pushed: &Pushed,
        supply: Supply,
        frame: &Frame,
        rest: Rest,
        emit: Emit,
    ) -> Result<Flow> {
        while let Some(columns) = supply.and_then(|supply| supply.borrow_mut().batches.next()).transpose()? {
            self.check_interrupt()?;
            let owners = vec![0; columns.first().map_or(0, Column::rows)];
            // What a grouping gathers is never read, but must differ from group to group.
            let stand_in = std::iter::repeat_with(|| Column::of_atomics(owners.iter().map(|_| Atomic::Integer(0))));
            let bound = pushed.binds.iter().copied().zip(columns.into_iter().chain(stand_in));
            proceed!(self.hand_on(&frame.pick(&owners).binding(bound), &owners, rest, emit));
        }
        Ok(CONTINUE)
    }
}

fn left_over<'c>(pushed: &Pushed, selected: &Selected, clauses: &'c [Clause]) -> Vec<&'c Clause> {
    let grouping = clauses.iter().position(Clause::is_blocking).filter(|_| pushed.select.grouping.is_some());
    let (mut loops, mut filters) =
        if grouping.is_some() { (0..0, 0..0) } else { (0..pushed.select.ranges.len(), 0..pushed.filters) };
    let mut sorts = selected.is_sorted && !pushed.select.order.is_empty();
    let mut is_done = |clause: &Clause| match clause.kind {
        ClauseKind::For(_) | ClauseKind::Join(_) => loops.next().is_some(),
        ClauseKind::Where => filters.next().is_some_and(|test| !selected.inexact_tests.contains(&test)),
        ClauseKind::OrderBy(_) => std::mem::take(&mut sorts),
        _ => false,
    };
    clauses[grouping.map_or(0, |at| at + 1)..].iter().filter(|clause| !is_done(clause)).collect()
}

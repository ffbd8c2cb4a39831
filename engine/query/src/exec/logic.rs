//! Truth values and branches. An operand is worked out only for the tuples that still depend on it.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::frame::{Frame, compose, rows_where};
use super::{CONTINUE, Emit, Evaluator};
use crate::Result;
use crate::atomic::Comparison;
use crate::memory::check_stack;
use crate::plan::{Expr, Op, Var};
use crate::value::Column;

/// Whether `test_op` works the operator out, with no column of booleans in between.
pub(super) fn is_test(expr: &Expr) -> bool {
    matches!(expr.op, Op::And | Op::Or | Op::Not | Op::Exists | Op::Selects | Op::GeneralCompare(_) | Op::Decided(_))
}

/// Whether the join that binds `var` is sure of every tuple, so that its test need not run.
fn is_decided(var: Var, frame: &Frame) -> bool {
    let Ok(is_exact) = frame.get(var) else { return false };
    let distinct = if is_exact.is_constant() { 1 } else { usize::MAX };
    (0..frame.rows()).take(distinct).all(|row| is_exact.truth(row) == Ok(true))
}

impl Evaluator<'_> {
    /// The effective boolean value for each tuple.
    pub(super) fn test(&self, expr: &Expr, frame: &Frame) -> Result<Vec<bool>> {
        let work = || self.test_op(expr, frame).map_err(|error| error.at(expr.span));
        match self.profile {
            Some(profile) if is_test(expr) => profile.measure_test(expr, work),
            _ => work(),
        }
    }

    fn test_op(&self, expr: &Expr, frame: &Frame) -> Result<Vec<bool>> {
        check_stack()?;
        let (args, rows) = (expr.args.as_slice(), 0..frame.rows());
        match &expr.op {
            Op::And | Op::Or => {
                let undecided = expr.op == Op::And;
                let mut truths = self.test(&args[0], frame)?;
                for operand in &args[1..] {
                    let open = rows_where(&truths, undecided);
                    if open.is_empty() {
                        break;
                    }
                    let found = self.test(operand, &frame.pick(&open))?;
                    open.iter().zip(found).for_each(|(&row, truth)| truths[row as usize] = truth);
                }
                Ok(truths)
            }
            Op::Not => Ok(self.test(&args[0], frame)?.into_iter().map(|truth| !truth).collect()),
            Op::Decided(var) if is_decided(*var, frame) => Ok(vec![true; frame.rows()]),
            Op::Decided(_) => self.test(&args[0], frame),
            Op::Exists => self.exists(&args[0], frame),
            Op::GeneralCompare(comparison) => self.compare(expr, *comparison, frame),
            Op::ValueCompare(comparison) | Op::NodeCompare(comparison) if self.profile.is_none() => {
                Ok(self.compare_pairs(expr, *comparison, frame)?.into_iter().map(|holds| holds == Some(true)).collect())
            }
            Op::InstanceOf(expected) if self.profile.is_none() => {
                Ok(expected.matching_rows(&self.eval(&args[0], frame)?))
            }
            Op::Selects => {
                let (values, positions) = (self.eval(&args[0], frame)?, self.eval(&args[1], frame)?);
                let selects = |row| match (values.lone_number(row), positions.lone_number(row)) {
                    (Some(number), Some(position)) => Comparison::Eq.values(number, position),
                    _ => values.truth(row),
                };
                rows.map(selects).collect()
            }
            _ => {
                let values = self.eval(expr, frame)?;
                rows.map(|row| values.truth(row)).collect()
            }
        }
    }

    /// Stops looking for a tuple as soon as it has an item.
    fn exists(&self, input: &Expr, frame: &Frame) -> Result<Vec<bool>> {
        let (found, mut open) = ((0..frame.rows()).map(|_| AtomicBool::new(false)).collect::<Vec<_>>(), frame.rows());
        let mut note = |owners: &mut dyn Iterator<Item = u32>| {
            for is_found in owners.map(|owner| &found[owner as usize]) {
                open -= usize::from(!is_found.load(Relaxed));
                is_found.store(true, Relaxed);
            }
            Ok(if open == 0 { ControlFlow::Break(()) } else { CONTINUE })
        };
        let flow = match &input.op {
            Op::Flwor(clauses) => {
                let with_items = |evaluator: &Evaluator, tuples: &Frame, owners: &[u32], emit: Emit| {
                    emit(&[], &compose(owners, &rows_where(&evaluator.exists(&input.args[0], tuples)?, true)))
                };
                self.tuples(clauses, frame, Some(&found), &with_items, &mut |_, owners| {
                    note(&mut owners.iter().copied())
                })
            }
            _ => self.stream(input, frame, &mut |chunk, owners| {
                note(&mut (0..chunk.rows()).filter(|&row| chunk.run(row).count() > 0).map(|row| owners[row]))
            }),
        };
        flow.map(|_| found.into_iter().map(AtomicBool::into_inner).collect())
    }

    /// `truths` are those of the test in `args`. A chain of `else if` is taken as one, so that each result is copied once.
    pub(super) fn choose(&self, mut truths: Vec<bool>, mut args: &[Expr], frame: &Frame) -> Result<Column> {
        if truths.iter().all(|&truth| truth == truths[0]) {
            return self.eval(&args[if truths[0] { 1 } else { 2 }], frame);
        }
        let (mut open, mut parts) = (frame.identity(), Vec::new());
        loop {
            let chosen = compose(&open, &rows_where(&truths, true));
            if !chosen.is_empty() {
                let values = self.eval(&args[1], &frame.pick(&chosen))?;
                parts.push((chosen, values));
                open = compose(&open, &rows_where(&truths, false));
            }
            if open.is_empty() {
                return Column::merged(parts);
            } else if args[2].op != Op::If || self.profile.is_some() {
                let values = self.eval(&args[2], &frame.pick(&open))?;
                parts.push((open, values));
                return Column::merged(parts);
            }
            args = &args[2].args;
            truths = self.test(&args[0], &frame.pick(&open))?;
        }
    }
}

//! Calls of a plan's functions. A call that ends a function's body takes that function's place, and so needs no stack.
//!
//! The tuples of a batch go on together for as long as they take the same branches.

use super::frame::{Frame, rows_where};
use super::{Evaluator, apply, scalar};
use crate::functions::Function;
use crate::memory::{Charge, check_stack};
use crate::plan::{Clause, ClauseKind, Expr, Op};
use crate::value::{Column, Items};
use crate::{Error, Result, Span};

/// After so many tail calls in a row, tuples with long arguments go on one by one.
const ROUNDS_TOGETHER: usize = 8;

enum Outcome {
    Value(Column),
    /// The value is that of a function which changes a map or an array. Once the caller's variables are gone, nothing else
    /// may hold that, and it need not be copied.
    Change {
        function: &'static Function,
        args: Vec<Column>,
        site: Span,
    },
    /// The value is that of this call. A call of a function item has no `site`.
    TailCall {
        function: usize,
        args: Vec<Column>,
        site: Option<Span>,
    },
}

pub(super) fn only_binds_and_tests(clauses: &[Clause]) -> bool {
    clauses.iter().all(|clause| matches!(clause.kind, ClauseKind::Let(_) | ClauseKind::Where))
}

fn is_same_check(a: &Expr, b: &Expr) -> bool {
    matches!((&a.op, &b.op), (Op::Check { expected: a, mode: a_mode, .. }, Op::Check { expected: b, mode: b_mode, .. }) if (a, a_mode) == (b, b_mode))
}

impl Evaluator<'_> {
    pub(super) fn call_function(&self, mut function: usize, mut args: Vec<Column>, rows: usize) -> Result<Column> {
        // The result types that the value has yet to pass, the outermost first.
        let mut checks = Vec::new();
        let mut charge = Charge::default();
        let mut last_site = None;
        let mut rounds = 0;
        let value = loop {
            self.check_interrupt()?;
            if rounds >= ROUNDS_TOGETHER && args.iter().any(Column::has_long_rows) {
                let of_row = |row| self.call_function(function, args.iter().map(|arg| arg.gather(&[row])).collect(), 1);
                break Column::concat((0..rows as u32).map(of_row).collect::<Result<_>>()?)?;
            }
            let definition = &self.plan.functions[function];
            let frame = Frame::new(rows).binding(definition.parameters.iter().copied().zip(args));
            let outcome = self.until_tail_call(&definition.body, &frame, &mut checks);
            drop(frame);
            let failed =
                |error: Error| last_site.into_iter().fold(error, |it, site| it.leaving(&definition.name, site));
            match outcome.map_err(failed)? {
                Outcome::Value(value) => break value,
                Outcome::Change { function, args, site } => {
                    break function.call(args, rows, self).map_err(|error| failed(error.at(site)))?;
                }
                Outcome::TailCall { function: next, args: next_args, site } => {
                    (function, args, last_site) = (next, next_args, site);
                }
            }
            charge.follow(size_of_val(&*checks))?;
            rounds += 1;
        };
        checks.into_iter().rev().try_fold(value, |value, check: &Expr| match &check.op {
            Op::Check { expected, mode, role } => {
                scalar::check(value, expected, *mode, role).map_err(|error| error.at(check.span))
            }
            _ => Ok(value),
        })
    }

    fn until_tail_call<'e>(&self, expr: &'e Expr, frame: &Frame, checks: &mut Vec<&'e Expr>) -> Result<Outcome> {
        let args = expr.args.as_slice();
        let mut work = || match &expr.op {
            Op::CallDeclared(function) => {
                Ok(Outcome::TailCall { function: *function, args: self.eval_all(args, frame)?, site: Some(expr.span) })
            }
            Op::Apply => {
                let (functions, args) = (self.eval(&args[0], frame)?, self.eval_all(&args[1..], frame)?);
                let callees = apply::Callees::new(functions)?;
                Ok(match callees.common_function() {
                    Some(function) => Outcome::TailCall { function, args: callees.with_captured(args)?, site: None },
                    None => Outcome::Value(self.call_each(&callees, args)?),
                })
            }
            // A profile has figures only for the operators that `eval` sees.
            _ if self.profile.is_some() && !ends_in_a_call(expr) => self.eval(expr, frame).map(Outcome::Value),
            Op::Call(function) if function.changes_first => {
                Ok(Outcome::Change { function, args: self.eval_all(args, frame)?, site: expr.span })
            }
            Op::Check { .. } => {
                if !checks.last().is_some_and(|last| is_same_check(last, expr)) {
                    checks.push(expr);
                }
                self.until_tail_call(&args[0], frame, checks)
            }
            Op::If => match self.test(&args[0], frame)? {
                truths if truths.iter().all(|&truth| truth == truths[0]) => {
                    self.until_tail_call(&args[if truths[0] { 1 } else { 2 }], frame, checks)
                }
                truths => self.choose(truths, args, frame).map(Outcome::Value),
            },
            Op::Flwor(clauses) if only_binds_and_tests(clauses) => {
                self.bind_and_test(clauses, &args[0], frame, &mut |frame| self.until_tail_call(&args[0], frame, checks))
            }
            _ => self.eval(expr, frame).map(Outcome::Value),
        };
        check_stack().and_then(|()| work()).map_err(|error| error.at(expr.span))
    }

    /// A FLWOR that makes at most one tuple of each, and so has no results to gather.
    pub(super) fn without_loop(&self, clauses: &[Clause], result: &Expr, frame: &Frame) -> Result<Column> {
        match self.bind_and_test(clauses, result, frame, &mut |frame| self.eval(result, frame).map(Outcome::Value))? {
            Outcome::Value(value) => Ok(value),
            Outcome::Change { function, args, .. } => function.call(args, frame.rows(), self),
            Outcome::TailCall { function, args, .. } => self.call_function(function, args, frame.rows()),
        }
    }

    /// `finish` works the result out if all tuples pass.
    fn bind_and_test(
        &self,
        clauses: &[Clause],
        result: &Expr,
        frame: &Frame,
        finish: &mut dyn FnMut(&Frame) -> Result<Outcome>,
    ) -> Result<Outcome> {
        let Some((clause, rest)) = clauses.split_first() else { return finish(frame) };
        if let ClauseKind::Let(var) = clause.kind {
            let bound = frame.extended().binding([(var, self.eval(&clause.args[0], frame)?)]);
            return self.bind_and_test(rest, result, &bound, finish);
        }
        let passed = rows_where(&self.test(&clause.args[0], frame)?, true);
        if passed.len() == frame.rows() {
            return self.bind_and_test(rest, result, frame, finish);
        }
        let values = if passed.is_empty() {
            Column::one_each(Items::default())
        } else {
            self.without_loop(rest, result, &frame.pick(&passed))?
        };
        Ok(Outcome::Value(scalar::spread(&values, &passed, frame.rows())))
    }
}

fn ends_in_a_call(expr: &Expr) -> bool {
    match &expr.op {
        Op::CallDeclared(_) | Op::Apply => true,
        Op::If => expr.args[1..].iter().any(ends_in_a_call),
        Op::Check { .. } => ends_in_a_call(&expr.args[0]),
        Op::Flwor(clauses) => only_binds_and_tests(clauses) && ends_in_a_call(&expr.args[0]),
        _ => false,
    }
}

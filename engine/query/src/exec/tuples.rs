//! Answers as tuples of columns, for a caller that makes a table of them.

use super::frame::{Frame, compose};
use super::{CONTINUE, Emit, Evaluator, Flow, Host, Profile};
use crate::plan::{Expr, Op, Plan};
use crate::value::{Column, ItemRef};
use crate::{Error, Result};

/// Runs a plan whose items are arrays, such as `for $r in .. return [$r/a, $r/b]`. Each batch of them goes to `emit` as
/// one column for each member. Where the query ends in such a constructor, no array is ever built.
pub fn execute_tuples(
    plan: &Plan,
    host: &dyn Host,
    profile: Option<&Profile>,
    emit: &mut dyn FnMut(&[Column]) -> Result<()>,
) -> Result<()> {
    let evaluator = Evaluator::new(plan, host, profile);
    let outcome =
        evaluator.stream_tuples(&plan.body, &Frame::new(1), &mut |columns, _| emit(columns).map(|()| CONTINUE));
    outcome.map(drop).map_err(|error| plan.placed(error))
}

impl Evaluator<'_> {
    fn stream_tuples(&self, expr: &Expr, frame: &Frame, emit: Emit) -> Result<Flow> {
        match &expr.op {
            // A profile has figures for each operator of the plan, so none may be passed over.
            _ if self.profile.is_some() => self.take_arrays_apart(expr, frame, emit),
            Op::Call(function) if function.name == "xweir:array" => {
                emit(&self.eval_all(&expr.args, frame)?, &frame.identity())
            }
            Op::Flwor(clauses) => {
                let end = |evaluator: &Evaluator, tuples: &Frame, owners: &[u32], emit: Emit| {
                    evaluator.stream_tuples(&expr.args[0], tuples, &mut |columns, rows| {
                        emit(columns, &compose(owners, rows))
                    })
                };
                self.tuples(clauses, frame, None, &end, emit).map_err(|error| error.at(expr.span))
            }
            _ => self.take_arrays_apart(expr, frame, emit),
        }
    }

    fn take_arrays_apart(&self, expr: &Expr, frame: &Frame, emit: Emit) -> Result<Flow> {
        let mut emit_one = |item: ItemRef, owner: u32| {
            let array = item.function().and_then(|function| function.array());
            let array = array.ok_or_else(|| Error::new("XPTY0004", format!("{} is no tuple", item.describe())))?;
            emit(&Vec::from_iter(array.members().map(|member| member.to_column(1))), &[owner])
        };
        self.stream(expr, frame, &mut |chunk, owners| {
            for (row, &owner) in owners.iter().enumerate() {
                for item in chunk.row(row) {
                    super::proceed!(emit_one(item, owner));
                }
            }
            Ok(CONTINUE)
        })
    }
}

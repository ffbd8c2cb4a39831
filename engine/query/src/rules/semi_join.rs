//! Turns a comparison with a correlated block into a search for one match.
//!
//! Before: `$e/name = (for $m in $staff where $m/dept = $e/dept return $m/deputy)`
//! After:  `exists(for $m in $staff where $m/dept = $e/dept where $m/deputy = $e/name return true())`
//!
//! A general comparison asks whether some pair passes, so order and duplicates do not count, and a join can then use both
//! keys at once. The pairs come in another order, so both sides must be text, which never fails to compare. A block that
//! is the same for all tuples is left alone: it is worked out once, and the comparison looks values up in it.

use super::steps::{below_steps, move_steps_inside};
use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::plan::{Clause, Expr, Op, Plan};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let Op::GeneralCompare(comparison) = expr.op else { return false };
    let is_text = |side: &Expr| {
        let shape = side.shape(&plan.variables);
        shape.is_nodes() || shape.is_atomic(AtomicType::String) || shape.is_atomic(AtomicType::Untyped)
    };
    let is_short = |side: &Expr| {
        let free = side.free_variables();
        let is_local =
            !side.contains(&|inner| matches!(inner.op, Op::Scan(_) | Op::Flwor(_) | Op::Global(_) | Op::Root));
        is_local
            && side.is_repeatable()
            && !free.is_empty()
            && free.iter().all(|&var| plan.variables.shape(var).at_most_one())
    };
    let is_correlated = |side: &Expr| {
        let block = below_steps(side).0;
        let (clauses, outer) = (block.clauses(), block.free_variables());
        let Some((_, input)) = clauses.first().and_then(Clause::as_plain_for) else { return false };
        let outer = &outer - &input.free_variables();
        let ties = |clause: &Clause| clause.as_where().is_some_and(|test| !test.free_variables().is_disjoint(&outer));
        clauses.iter().any(ties) && !clauses.iter().any(Clause::is_blocking)
    };
    let block = [0, 1].into_iter().find(|&block| is_correlated(&expr.args[block]) && is_short(&expr.args[1 - block]));
    let Some(block) = block.filter(|_| comparison != Comparison::Ne && expr.args.iter().all(is_text)) else {
        return false;
    };

    let (mut flwor, span) = (expr.args[block].take(), expr.span);
    move_steps_inside(&mut flwor);
    expr.args[block] = std::mem::replace(&mut flwor.args[0], Expr::literal(Atomic::Boolean(true), span));
    if let Op::Flwor(clauses) = &mut flwor.op {
        clauses.push(Clause::filter(expr.take()));
    }
    *expr = flwor.under(Op::Exists);
    true
}

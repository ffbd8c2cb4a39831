//! Finds the first or the last match of a join by order from the positions of its matches.
//!
//! Before: `last-item(sort join $b in $all (key $b/day < probe $a/day) where .. return $b)`
//! After:  `item-at($all, max(sort join $b at $p in $all (key $b/day < probe $a/day) where .. return $p))`
//!
//! The extreme can then come from the join's totals. With no match there is none, and no item. The input stands twice, so
//! it must be one that costs nothing to repeat.

use crate::atomic::Comparison;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, Shape};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let extreme = match (&expr.op, expr.as_call()) {
        (Op::Limit(1), _) | (_, Some(("fn:head", _))) => "fn:min",
        (Op::Last, _) => "fn:max",
        _ => return false,
    };
    let (span, Expr { op: Op::Flwor(clauses), args: result, .. }) = (expr.span, &mut expr.args[0]) else {
        return false;
    };
    let Some((Clause { kind: ClauseKind::Join(join), args }, tests)) = clauses.split_first_mut() else { return false };
    let is_decided = |test: &Clause| test.kind == ClauseKind::Where && matches!(test.args[0].op, Op::Decided(_));
    let is_by_order = join.tests.iter().any(|test| test.comparison != Comparison::Eq);
    let only_picks = tests.iter().all(is_decided) && result[0].as_variable() == Some(join.item);
    if !is_by_order || !only_picks || !matches!(args[0].op, Op::Scan(_) | Op::Variable(_) | Op::Global(_)) {
        return false;
    }
    let (input, position) =
        (args[0].clone(), *join.position.get_or_insert_with(|| plan.variables.add(".position", Shape::UNKNOWN)));
    result[0] = Expr::variable(position, span);
    *expr = Expr::new(Op::ItemAt, [input, Expr::call(extreme, [expr.args[0].take()], span)], span);
    true
}

//! Drops the checks and conversions that an expression's shape makes needless.
//!
//! Before: `document-order($b/author)`, `selects(2, $position)`, `count($b/author) > 0`
//! After:  `$b/author`, `$position = 2`, `exists($b/author)`
//!
//! Each holds for every value of the shape, the empty one too.

use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::plan::{Expr, Op, Order, Plan};
use crate::value::Occurrence;

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let first = |expr: &Expr| expr.args[0].shape(&plan.variables);
    match &expr.op {
        Op::Check { expected, .. } if first(expr).satisfies(expected) => expr.replace_by_arg(0),
        Op::PathResult if first(expr).order >= Order::Sorted || first(expr).is_atomic(AtomicType::AnyAtomic) => {
            expr.replace_by_arg(0);
        }
        Op::Selects if !first(expr).may_be_numeric() => *expr = expr.args[0].take().under(Op::And),
        Op::Selects if first(expr).is_atomic(AtomicType::Numeric) && first(expr).at_most_one() => {
            expr.op = Op::GeneralCompare(Comparison::Eq);
            expr.args.reverse();
        }
        Op::And | Op::Or
            if expr.args.len() == 1
                && first(expr).is_atomic(AtomicType::Boolean)
                && first(expr).count == Occurrence::One =>
        {
            expr.replace_by_arg(0);
        }
        Op::Not if expr.args[0].op == Op::Not => *expr = expr.args[0].args[0].take().under(Op::And),
        Op::GeneralCompare(comparison) | Op::ValueCompare(comparison) if expr.args[0].op == Op::Count => {
            let wants_any = match (comparison, expr.args[1].as_atomic().and_then(Atomic::as_i64)) {
                (Comparison::Gt | Comparison::Ne, Some(0)) | (Comparison::Ge, Some(1)) => true,
                (Comparison::Eq | Comparison::Le, Some(0)) | (Comparison::Lt, Some(1)) => false,
                _ => return false,
            };
            let exists = expr.args[0].args[0].take().under(Op::Exists);
            *expr = if wants_any { exists } else { exists.under(Op::Not) };
        }
        _ => return false,
    }
    true
}

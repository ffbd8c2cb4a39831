//! How many items are wanted of a sequence. The rules that cut one short share it.

use crate::atomic::{Atomic, Comparison};
use crate::plan::{Expr, Op, Plan, Var};
use crate::value::Occurrence;

/// A constant past which `position` cannot pass `test`.
pub fn upper_bound(test: &Expr, position: Var) -> Option<u32> {
    let (Op::GeneralCompare(Comparison::Eq | Comparison::Le | Comparison::Lt)
    | Op::ValueCompare(Comparison::Eq | Comparison::Le | Comparison::Lt)) = test.op
    else {
        return None;
    };
    let bound = test.args[1].as_atomic()?.as_f64().filter(|_| test.args[0].as_variable() == Some(position))?;
    Some(bound as u32)
}

/// How many items of its first argument `expr` looks at, if that has a bound.
pub fn items_wanted(expr: &Expr) -> Option<u32> {
    let number = |arg: &Expr| arg.as_atomic().and_then(Atomic::as_f64).map(f64::ceil);
    match (&expr.op, expr.as_call()) {
        (Op::Limit(count), _) => Some(*count),
        (Op::Exists, _) | (_, Some(("fn:head", _))) => Some(1),
        (_, Some(("fn:subsequence", [_, start, length]))) => {
            number(start).zip(number(length)).map(|(a, b)| (a + b - 1.0) as u32)
        }
        _ => None,
    }
}

/// Whether it is sure to have one, so that each tuple counts toward a bound.
pub fn has_an_item(result: &Expr, plan: &Plan) -> bool {
    matches!(result.shape(&plan.variables).count, Occurrence::One | Occurrence::AtLeastOne)
        || (result.op == Op::Sequence && result.args.iter().any(|part| has_an_item(part, plan)))
}

//! Makes one scan of a set operation on two that differ only in the conditions of one step.
//!
//! Before: `scan ../book[price > 20]/title intersect scan ../book[author]/title`
//! After:  `scan ../book[price > 20][author]/title`
//!
//! With no `//` after that step, a node has one ancestor there, so it is in both scans exactly when that ancestor
//! meets both conditions.

use crate::pattern::{Condition, Step};
use crate::plan::{Expr, Op, Plan, SetOperator};

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    let (Op::Combine(operator), [Expr { op: Op::Scan(left), .. }, Expr { op: Op::Scan(right), .. }]) =
        (&expr.op, expr.args.as_mut_slice())
    else {
        return false;
    };
    let (steps, others) = (&mut left.pattern.steps, &right.pattern.steps);
    let same_path =
        steps.len() == others.len() && steps.iter().zip(others).all(|(a, b)| a.axis == b.axis && a.test == b.test);
    let mut differing = (0..steps.len()).filter(|&at| same_path && steps[at] != others[at]);
    let (at, has_more) = (differing.next().unwrap_or(steps.len() - 1), differing.next().is_some());
    if left.scope != right.scope || !same_path || has_more || !steps[at + 1..].iter().all(Step::is_one_level) {
        return false;
    }
    let (own, other) = (steps[at].condition.clone(), others[at].condition.clone());
    let merged = match operator {
        SetOperator::Union => Condition::any([own, other]),
        SetOperator::Intersect => Condition::all([own, other]),
        SetOperator::Except => Condition::all([own, other.negated()]),
    };
    if !merged.is_shallow() {
        return false;
    }
    steps[at].condition = merged;
    expr.op = expr.args.remove(0).op;
    expr.args.clear();
    true
}

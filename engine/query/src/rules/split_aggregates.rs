//! Gives each aggregate of a `let` its own copy of a block that joins by order.
//!
//! Before: `let $earlier := $orders[day < $o/day] return (count($earlier), sum($earlier/amount))`
//! After:  `(count($orders[day < $o/day]), sum($orders[day < $o/day]/amount))`
//!
//! Each can then come from its join's totals, where the variable would list half of all pairs. The block makes no nodes,
//! so each copy gives the same items. Any use that is no aggregate needs the list anyway, and blocks the match.

use super::push_aggregate::aggregated;
use super::steps::below_steps;
use crate::atomic::Comparison;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, Var};
use crate::relational::Function;

const MAX_COPIES: usize = 6;

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let splits = |(index, clause): (usize, &Clause)| {
        let ClauseKind::Let(var) = clause.kind else { return None };
        let fits = joins_by_order(&clause.args[0]) && clause.args[0].is_repeatable();
        (fits && expr.uses(var) <= MAX_COPIES && expr.uses(var) == aggregates_of(expr, var)).then_some((index, var))
    };
    let Some((index, var)) = expr.clauses().iter().enumerate().find_map(splits) else { return false };
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    let value = clauses.remove(index).args[0].take();
    expr.walk_mut(&mut |inner| {
        if inner.as_variable() == Some(var) {
            *inner = value.fresh_copy(&mut plan.variables);
        }
    });
    true
}

fn joins_by_order(value: &Expr) -> bool {
    let block = below_steps(value).0;
    let orders = |test: &Expr| {
        let (Op::GeneralCompare(by) | Op::ValueCompare(by)) = test.op else { return false };
        !matches!(by, Comparison::Eq | Comparison::Ne) && !test.free_variables().is_disjoint(&block.free_variables())
    };
    block.clauses().iter().filter_map(Clause::as_where).any(orders)
}

/// How many uses of `var` are all that an aggregate or `exists` takes, perhaps through steps or a loop.
fn aggregates_of(expr: &Expr, var: Var) -> usize {
    let mut count = 0;
    expr.walk(&mut |inner| {
        let input = aggregated(inner).filter(|found| found.0 != Function::CountDistinct).map(|found| found.1);
        let input = input.or(inner.args.first().filter(|_| inner.op == Op::Exists)).map(|input| below_steps(input).0);
        let looped =
            input.and_then(|input| input.clauses().first()?.as_plain_for()).map(|(_, input)| below_steps(input).0);
        count += usize::from(looped.or(input).and_then(Expr::as_variable) == Some(var));
    });
    count
}

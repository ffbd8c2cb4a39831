//! Takes the aggregate of a join from its table, with no tuple for each match.
//!
//! Before: `sum((sort join $b in $right (key $b/day < probe $a/day) where .. return $b)/amount)`
//! After:  `from totals: sum(sort join $b in $right (key $b/day < probe $a/day) where .. return $b/amount)`
//!
//! What each match adds must depend on its item alone, and the join must decide every test that does not. A tuple with
//! no match gets the aggregate of nothing, such as a count of 0. Steps move inside where they cannot reach a node twice.

use xweir_xml::Axis;

use super::push_aggregate::aggregated;
use super::steps::{below_steps, move_steps_inside};
use crate::atomic::Comparison;
use crate::plan::{Clause, ClauseKind, Expr, Op, Order, Plan};
use crate::relational::Function;

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let Some((function, input)) = aggregated(expr).filter(|found| found.0 != Function::CountDistinct) else {
        return false;
    };
    let (flwor, axes) = below_steps(input);
    let last_loop = flwor.clauses().iter().rposition(Clause::is_loop).filter(|_| !flwor.is_offered());
    let Some((at, join)) = last_loop.and_then(|at| Some((at, flwor.clauses()[at].as_join()?))) else { return false };
    let joined = &flwor.clauses()[at].args[0];
    let is_own =
        |expr: &Expr| expr.free_variables().into_iter().all(|var| var == join.item || Some(var) == join.position);
    let is_decided = |clause: &&Clause| {
        clause.args.first().is_some_and(|test| join.is_exact.is_some_and(|var| test.op == Op::Decided(var)))
    };
    let decided = at + 1 + flwor.clauses()[at + 1..].iter().take_while(is_decided).count();
    let only_filters =
        flwor.clauses()[decided..].iter().all(|clause| clause.kind == ClauseKind::Where && is_own(&clause.args[0]));

    let least_order = |axis: &Axis| match axis {
        Axis::Child | Axis::Attribute => Some(Order::Sorted),
        _ => axis.is_downward().then_some(Order::Disjoint),
    };
    let order = if at == 0 { joined.shape(&plan.variables).order } else { Order::Unknown };
    let steps_move = axes.iter().all(|axis| {
        flwor.args[0].as_variable() == Some(join.item) && least_order(axis).is_some_and(|least| order >= least)
    });
    // A bucket of equal keys is cheap to add up in its order, once. And what is narrowed has another table for each batch.
    let is_by_order = join.tests.iter().any(|test| test.comparison != Comparison::Eq);
    let pays = function == Function::Count || (is_by_order && !matches!(joined.op, Op::Narrowed(_)));
    if !(pays && decided == at + 1 + join.tests.len() && only_filters && steps_move && is_own(&flwor.args[0])) {
        return false;
    }

    move_steps_inside(&mut expr.args[0]);
    let Expr { op: Op::Flwor(clauses), args, span } = &mut expr.args[0] else { return false };
    if clauses.len() > decided {
        args[0] = Expr::flwor(clauses.split_off(decided), args[0].take(), *span);
    }
    *expr = expr.take().under(Op::Total(function));
    true
}

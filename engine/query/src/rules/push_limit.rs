//! Tells a database that only the first tuples are needed.
//!
//! Before: `first-3(for $t in doc("db/t")/t/row order by $t/n return $t/name)`
//! After:  `first-3(pushed($t, with a name, at most 3), for $t in doc("db/t")/t/row order by $t/n return $t/name)`
//!
//! Three tuples give three items only if each gives one. So the result must be sure to have an item, or the database
//! must be able to leave out the tuples that have none. Any clause that it does not see blocks the match.

use std::sync::Arc;

use super::bounds::{has_an_item, items_wanted, upper_bound};
use super::push_loops::{install, offer};
use crate::plan::{Clause, ClauseKind, Expr, For, Op, Plan, Pushed, Shape};
use crate::relational::{Lifter, Limit};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    if let Some(count) = items_wanted(expr) {
        return limit(&mut expr.args[0], Limit { count, among_siblings: false }, plan);
    }
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    let [each, Clause { kind: ClauseKind::Where, args: test }, ..] = clauses.as_mut_slice() else { return false };
    let ClauseKind::For(For { position: Some(position), size: None, among_siblings: true, .. }) = each.kind else {
        return false;
    };
    let count = upper_bound(&test[0], position).filter(|_| matches!(each.args[0].op, Op::Scan(_)));
    count.is_some_and(|count| limit(&mut each.args[0], Limit { count, among_siblings: true }, plan))
}

fn limit(input: &mut Expr, limit: Limit, plan: &mut Plan) -> bool {
    let mut flwor = match &input.op {
        _ if input.may_scan_a_table() => {
            let item = plan.variables.add(".", Shape::UNKNOWN);
            Expr::flwor([Clause::each(item, input.clone())], Expr::variable(item, input.span), input.span)
        }
        Op::Flwor(_) if input.free_variables().is_empty() => input.clone(),
        _ => return false,
    };
    let Op::Flwor(clauses) = &mut flwor.op else { return false };
    let offered = match clauses.first().map(|first| first.kind.clone()) {
        Some(ClauseKind::Pushed(pushed)) => {
            clauses.remove(0);
            Some((pushed, flwor))
        }
        _ => offer(&flwor, plan),
    };
    let Some((mut pushed, mut flwor)) =
        offered.filter(|(pushed, flwor)| pushed.select.limit.is_none() && sees_all(pushed, flwor))
    else {
        return false;
    };
    let (result, select) = (&flwor.args[0], Arc::make_mut(&mut pushed.select));
    if !has_an_item(result, plan) {
        let mut lifter = Lifter::new(&plan.variables);
        for clause in flwor.clauses().iter().filter(|_| select.grouping.is_none()) {
            match (&clause.kind, clause.as_plain_for()) {
                (ClauseKind::Let(var), _) => lifter.bind(*var, &clause.args[0]),
                (_, Some((var, input))) => drop(lifter.range(var, input)),
                _ => {}
            }
        }
        let Some(test) = lifter.exists(result).filter(|_| select.grouping.is_none()) else { return false };
        select.tests.push(test);
    }
    select.limit = Some(limit);
    install(&mut flwor, pushed);
    *input = flwor;
    true
}

/// Whether all the clauses that make, drop or move tuples are part of the offer.
fn sees_all(Pushed { select, filters, .. }: &Pushed, flwor: &Expr) -> bool {
    let offered =
        select.ranges.len() + filters + usize::from(select.grouping.is_some()) + usize::from(!select.order.is_empty());
    flwor.clauses().iter().filter(|clause| !matches!(clause.kind, ClauseKind::Let(_))).count() == offered
}

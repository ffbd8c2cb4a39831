//! Offers a database an aggregate over its tables.
//!
//! Before: `sum(doc("db/line")/line/row[price > 5]/quantity)`
//! After:  `pushed($sum) return supplied $sum, or else sum(doc("db/line")/line/row[price > 5]/quantity)`
//!
//! `distinct-values` is a grouping with no aggregate. The argument must stand on its own: one that uses a variable from
//! outside would need a statement for each value.

use std::sync::Arc;

use super::push_loops::install;
use crate::pattern::Condition;
use crate::plan::{Expr, Op, Plan, Pushed, Shape};
use crate::relational::{Aggregate, Function, Gathered, Grouping, Lifter, Reading, Select, Test};

/// The function and the argument, if `expr` is an aggregate.
pub fn aggregated(expr: &Expr) -> Option<(Function, &Expr)> {
    match (&expr.op, expr.as_call()) {
        (Op::Count, _) => Some(match distinct(&expr.args[0]) {
            Some(input) => (Function::CountDistinct, input),
            None => (Function::Count, &expr.args[0]),
        }),
        (_, Some((name, [input]))) => {
            let is_named = |function: &Function| name.strip_prefix("fn:") == Some(function.name());
            Some((Function::ALL.into_iter().find(is_named)?, input))
        }
        _ => None,
    }
}

/// The argument of `distinct-values`, which this rule may have met already.
fn distinct(expr: &Expr) -> Option<&Expr> {
    match (expr.as_call(), expr.args.first()) {
        (Some(("fn:distinct-values", [input])), _) => Some(input),
        (_, Some(result)) if expr.clauses().len() == 1 && matches!(result.op, Op::Supplied(_)) => {
            distinct(&result.args[0])
        }
        _ => None,
    }
}

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let (function, input) = match (aggregated(expr), expr.as_call()) {
        (Some((function, input)), _) => (Some(function), input),
        (_, Some(("fn:distinct-values", [input]))) => (None, input),
        _ => return false,
    };
    let reads_tables = input.contains(&Expr::may_scan_a_table);
    let gathered = reads_tables.then(|| Lifter::new(&plan.variables).gather(input, function == Some(Function::Count)));
    let Some(Gathered { ranges, mut tests, term, is_loose }) = gathered.flatten() else { return false };
    let minds_repeats = !matches!(function, Some(Function::Min | Function::Max | Function::CountDistinct));
    if (is_loose && minds_repeats) || tests.contains(&Test::Unknown) || !input.free_variables().is_empty() {
        return false;
    }
    if let (None, Reading::Cast(_)) = (function, term.reading) {
        tests.push(Test::Meets(term.var, Condition::along(&term.path, Condition::TRUE)));
    }
    let grouping = match function {
        Some(function) => {
            Grouping { keys: Vec::new(), aggregates: vec![Aggregate { function, term, is_of_nodes: false }] }
        }
        None => Grouping { keys: vec![term], aggregates: Vec::new() },
    };
    let select = Arc::new(Select { ranges, tests, grouping: Some(grouping), ..Select::default() });
    let (var, span) = (plan.variables.add(".aggregate", Shape::UNKNOWN), expr.span);
    *expr = Expr::flwor([], expr.take().under(Op::Supplied(var)), span);
    install(expr, Pushed { select, binds: vec![var], filters: 0 });
    true
}

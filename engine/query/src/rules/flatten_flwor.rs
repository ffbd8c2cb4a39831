//! Brings nested FLWORs, predicates and conditions into one list of clauses.
//!
//! Before: `for $b in $books[price > 20 and @lent] return if ($b/title) then $b else ()`
//! After:  `for $b in $books where $b/price > 20 where $b/@lent where $b/title return $b`
//!
//! The tuples and their order stay the same. An inner `order by`, `group by` or `count` blocks the match, since it
//! would then span the outer tuples too.

use crate::atomic::Atomic;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan};

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    // `$b[price > 20]/title` has one tuple or none, so the step can go inside.
    if matches!(expr.op, Op::Step(..)) && only_tests(&expr.args[0]) {
        let mut inner = expr.args.remove(0);
        inner.args[0] = Expr::new(expr.op.clone(), [inner.args[0].take()], expr.span);
        *expr = inner;
        return true;
    }
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    let result = &mut expr.args[0];
    match (clauses.as_mut_slice(), &mut result.op) {
        ([], _) => expr.replace_by_arg(0),
        ([only], Op::Variable(var)) if only.as_plain_for().is_some_and(|(item, _)| item == *var) => {
            *expr = only.args[0].take()
        }
        (_, Op::Flwor(inner)) if !inner.iter().any(Clause::is_blocking) => {
            clauses.append(inner);
            result.replace_by_arg(0);
        }
        (_, Op::If) if result.args[2].is_empty_literal() => {
            clauses.push(Clause::filter(result.args[0].take()));
            result.replace_by_arg(1);
        }
        (_, Op::If) if result.args[1].is_empty_literal() => {
            clauses.push(Clause::filter(result.args[0].take().under(Op::Not)));
            result.replace_by_arg(2);
        }
        _ => return (0..clauses.len()).any(|index| flatten_clause(clauses, index)),
    }
    true
}

fn only_tests(expr: &Expr) -> bool {
    matches!(&expr.op, Op::Flwor(clauses) if clauses.iter().all(|clause| clause.kind == ClauseKind::Where))
}

fn flatten_clause(clauses: &mut Vec<Clause>, index: usize) -> bool {
    let clause = &mut clauses[index];
    let item = clause.as_plain_for().filter(|(_, input)| input.as_filter().is_some()).map(|(item, _)| item);
    let replacement: Vec<Clause> = match (&clause.kind, clause.args.first_mut(), item) {
        (ClauseKind::Where, Some(test), _) if test.op == Op::And => test.args.drain(..).map(Clause::filter).collect(),
        (ClauseKind::Where, Some(test), _) if test.as_atomic() == Some(&Atomic::Boolean(true)) => Vec::new(),
        (ClauseKind::Where, Some(test), _) if only_tests(test) => {
            test.children_mut().map(|inner| Clause::filter(inner.take())).collect()
        }
        (_, Some(Expr { op: Op::Flwor(inner), args, .. }), Some(item)) => {
            inner.drain(..).chain([Clause::bind(item, args[0].take())]).collect()
        }
        _ => return false,
    };
    clauses.splice(index..=index, replacement);
    true
}

//! Moves the tests that concern only an inner loop's own items into its input.
//!
//! Before: `for $a in $left, $b in $right where local:ok($b) where $a/k < $b/k return ..`
//! After:  `for $a in $left, $b in (for $b in $right where local:ok($b) return $b) where $a/k < $b/k return ..`
//!
//! The input then depends on no outer tuple, so it is filtered once, and a join builds its table from what is left.
//! Only the tests right after the loop move, so each still sees the same items.

use crate::plan::{Clause, ClauseKind, Expr, Op, Plan};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    // An offer to a database counts on the tests staying where they are.
    if expr.clauses().len() < 2 || expr.is_offered() {
        return false;
    }
    let outer = expr.free_variables();
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    for index in 0..clauses.len() {
        let Some((var, input)) = clauses[index].as_plain_for() else { continue };
        let (mut own, span) = (input.free_variables(), input.span);
        let earlier = clauses[..index].iter().filter(|clause| clause.is_loop()).flat_map(Clause::bound);
        let repeats = earlier.chain(outer.iter().copied()).any(|other| !own.contains(&other));
        own.insert(var);
        let is_own_test =
            |clause: &&Clause| clause.kind == ClauseKind::Where && clause.args[0].free_variables().is_subset(&own);
        let tests = clauses[index + 1..].iter().take_while(is_own_test).count();
        if repeats && tests > 0 && input.is_repeatable() {
            let moved: Vec<Clause> = clauses.drain(index..=index + tests).collect();
            let filtered = Expr::flwor(moved, Expr::variable(var, span), span).fresh_copy(&mut plan.variables);
            clauses.insert(index, Clause::each(var, filtered));
            return true;
        }
    }
    false
}

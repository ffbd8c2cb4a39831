//! Turns a loop that only follows a path into that path.
//!
//! Before: `for $b in $store/book, $a in $b/author return $a/name`
//! After:  `$store/book/author/name`
//!
//! A path sorts its result and drops duplicates, and a loop does neither. They agree in three cases: there is at most
//! one item; the items are in document order, none inside another, and the path goes down; or whatever takes the
//! result cares for neither order nor duplicates.

use crate::plan::{Clause, ClauseKind, Expr, For, Op, Order, Plan, Var};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let takes_a_set = match expr.op {
        Op::Exists => true,
        Op::PathResult => expr.args[0].shape(&plan.variables).is_nodes() && expr.is_repeatable(),
        _ => false,
    };
    fuse(if takes_a_set { &mut expr.args[0] } else { expr }, takes_a_set, plan)
}

fn fuse(flwor: &mut Expr, as_set: bool, plan: &Plan) -> bool {
    let as_set = as_set && !flwor.clauses().iter().any(Clause::is_blocking);
    let fuses = |(index, clause): (usize, &Clause)| {
        let (var, input) = clause.as_plain_for()?;
        let shape = input.shape(&plan.variables);
        let freedom = Freedom { any_axis: as_set || shape.at_most_one(), any_position: shape.at_most_one() };
        let follows = match flwor.clauses().get(index + 1) {
            Some(next @ Clause { kind: ClauseKind::For(binding), .. }) => {
                freedom.allows_loop(binding, &next.args[0], var)
            }
            Some(_) => false,
            None => freedom.allows_path(&flwor.args[0], var),
        };
        let agrees = shape.is_nodes() && (freedom.any_axis || shape.order == Order::Disjoint);
        (follows && agrees && flwor.uses(var) == 1).then_some((index, var))
    };
    let Some((index, var)) = flwor.clauses().iter().enumerate().find_map(fuses) else { return false };
    if let Op::Flwor(clauses) = &mut flwor.op {
        let input = clauses.remove(index).args[0].take();
        flwor.substitute(var, &input);
    }
    true
}

#[derive(Clone, Copy)]
struct Freedom {
    any_axis: bool,
    any_position: bool,
}

impl Freedom {
    /// Whether `expr` is steps and filters that begin at `var`.
    fn allows_path(self, expr: &Expr, var: Var) -> bool {
        match (&expr.op, expr.as_filter(), expr.as_call()) {
            (Op::Step(axis, _), ..) if self.any_axis || axis.is_downward() => {
                expr.args[0].as_variable() == Some(var) || self.allows_path(&expr.args[0], var)
            }
            (_, Some((binding, clauses)), _) => self.allows_loop(binding, &clauses[0].args[0], var),
            (.., Some(("fn:reverse", [input]))) => self.any_axis && self.allows_path(input, var),
            _ => false,
        }
    }

    /// A position among siblings does not depend on which item led to them.
    fn allows_loop(self, binding: &For, input: &Expr, var: Var) -> bool {
        let keeps_positions = binding.is_plain() || binding.among_siblings || self.any_position;
        keeps_positions && !binding.allowing_empty && self.allows_path(input, var)
    }
}

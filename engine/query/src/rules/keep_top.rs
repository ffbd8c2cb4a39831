//! Tells a sort that only its first tuples are needed.
//!
//! Before: `first-3(for $b in $books order by $b/price return $b/title)`
//! After:  `first-3(for $b in $books where exists($b/title) order by $b/price keep the top 3 return $b/title)`
//!
//! Three tuples give three items only if each gives one. So the result must be sure to have an item, or be a path that is
//! cheap to test before the sort. A `where` or a loop after the sort blocks the match.

use super::pick_by_position::upper_bound;
use super::push_limit::{has_an_item, items_wanted};
use super::total_in_join::below_steps;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let top = |count| Clause { kind: ClauseKind::Top(count), args: Vec::new() };
    let is_sort = |clause: &Clause| matches!(clause.kind, ClauseKind::OrderBy(_));
    if let Op::Flwor(clauses) = &mut expr.op {
        let numbers_and_cuts = |(at, three): (usize, &[Clause])| match (&three[1].kind, &three[2].kind) {
            (ClauseKind::Count(rank), ClauseKind::Where) if is_sort(&three[0]) => {
                Some((at, upper_bound(&three[2].args[0], *rank)?))
            }
            _ => None,
        };
        let found = clauses.windows(3).enumerate().find_map(numbers_and_cuts);
        return found.map(|(sort, count)| clauses.insert(sort + 1, top(count))).is_some();
    }

    let Some(count) = items_wanted(expr) else { return false };
    let Expr { op: Op::Flwor(clauses), args, .. } = &mut expr.args[0] else { return false };
    let last = clauses.iter().rposition(|clause| !matches!(clause.kind, ClauseKind::Let(_)));
    let Some(sort) = last.filter(|&last| is_sort(&clauses[last])) else { return false };
    let (start, axes) = below_steps(&args[0]);
    let is_cheap = start.as_variable().is_some_and(|var| {
        (axes.is_empty() || plan.variables.shape(var).is_nodes())
            && !clauses[sort..].iter().any(|later| later.bound().contains(&var))
    });
    let filter = (!has_an_item(&args[0], plan)).then(|| Clause::filter(args[0].clone().under(Op::Exists)));
    if filter.is_some() && !is_cheap {
        return false;
    }
    clauses.insert(sort + 1, top(count));
    clauses.splice(sort..sort, filter);
    true
}

//! Tells a sort that only its first tuples are needed.
//!
//! Before: `first-3(for $b in $books order by $b/price return $b/title)`
//! After:  `first-3(for $b in $books where exists($b/title) order by $b/price keep the top 3 return $b/title)`
//!
//! Three tuples give three items only if each gives one. So the result must be sure to have an item, or be a path that is
//! cheap to test before the sort. A `where` or a loop after the sort blocks the match.

use super::bounds::{has_an_item, items_wanted, upper_bound};
use super::steps::below_steps;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    if let Op::Flwor(clauses) = &mut expr.op { cut_by_count(clauses) } else { cut_from_outside(expr, plan) }
}

fn top(count: u32) -> Clause {
    Clause { kind: ClauseKind::Top(count), args: Vec::new() }
}

fn is_sort(clause: &Clause) -> bool {
    matches!(clause.kind, ClauseKind::OrderBy(_))
}

/// `order by .. count $rank where $rank <= 3`
fn cut_by_count(clauses: &mut Vec<Clause>) -> bool {
    let numbers_and_cuts = |(at, three): (usize, &[Clause])| match three[1].kind {
        ClauseKind::Count(rank) if is_sort(&three[0]) => Some((at, upper_bound(three[2].as_where()?, rank)?)),
        _ => None,
    };
    let Some((sort, count)) = clauses.windows(3).enumerate().find_map(numbers_and_cuts) else { return false };
    clauses.insert(sort + 1, top(count));
    true
}

/// `expr` takes only the first items of a FLWOR.
fn cut_from_outside(expr: &mut Expr, plan: &Plan) -> bool {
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

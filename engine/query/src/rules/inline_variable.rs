//! Puts a variable's value in the places that use it.
//!
//! Before: `let $shop := collection("shop") return ($shop//book, $shop//magazine)`
//! After:  `(collection("shop")//book, collection("shop")//magazine)`
//!
//! Constants, scans and short paths give the same items wherever they stand, so each use gets a copy, and each copy
//! of a scan can be matched with views on its own. Any other value moves only to a single use outside all further
//! loops, so it is worked out no more often than before, and constructs no more nodes. What can fail stays outside a `try`.

use xweir_xml::Axis;

use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, Var};
use crate::value::Occurrence;

/// With more uses than this, a path is cheaper to follow once.
const MAX_PATH_COPIES: usize = 6;

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    if let Op::Global(index) = expr.op {
        let value = &plan.globals[index].body;
        let is_leaf = matches!(value.op, Op::Literal(_) | Op::Parameter(_) | Op::Scan(_));
        if is_leaf {
            expr.op = value.op.clone();
        }
        return is_leaf;
    }
    let movable = |(index, clause): (usize, &Clause)| {
        let (var, value) = match clause.kind {
            ClauseKind::Let(var) => (var, &clause.args[0]),
            _ => clause.as_plain_for().filter(|(_, input)| input.shape(&plan.variables).count == Occurrence::One)?,
        };
        let (uses, later) = (expr.uses(var), &expr.clauses()[index + 1..]);
        let is_tried =
            || expr.children().any(|it| it.contains(&|inner| matches!(inner.op, Op::Try(_)) && inner.uses(var) > 0));
        let is_cheap = matches!(value.op, Op::Scan(_)) || (is_short_path(value) && uses <= MAX_PATH_COPIES);
        let moves = matches!(value.op, Op::Literal(_) | Op::Parameter(_) | Op::Variable(_) | Op::Global(_))
            || (is_cheap && !is_tried())
            || (uses == 1 && !is_used_in_loop(later, &expr.args, var));
        moves.then_some((index, var))
    };
    let Some((index, var)) = expr.clauses().iter().enumerate().find_map(movable) else { return false };
    if let Op::Flwor(clauses) = &mut expr.op {
        let value = clauses.remove(index).args[0].take();
        expr.substitute(var, &value);
    }
    true
}

fn is_short_path(expr: &Expr) -> bool {
    let step = |expr: &'_ Expr| matches!(expr.op, Op::Step(Axis::Child | Axis::Attribute, _));
    let mut chain = std::iter::successors(Some(expr), |expr| step(expr).then(|| &expr.args[0])).take(8);
    chain.any(|link| link.as_variable().is_some())
}

fn is_used_in_loop(clauses: &[Clause], result: &[Expr], var: Var) -> bool {
    let (once, repeated) =
        clauses.split_at(clauses.iter().position(Clause::is_loop).map_or(clauses.len(), |at| at + 1));
    // A `try` would catch the errors of a value that moved into it.
    let inside = |expr: &Expr| match expr.op {
        Op::Try(_) => expr.uses(var) > 0,
        _ => is_used_in_loop(expr.clauses(), &expr.args, var),
    };
    let has_loop = once.last().is_some_and(Clause::is_loop);
    once.iter().flat_map(|clause| &clause.args).any(inside)
        || repeated.iter().any(|clause| clause.uses(var) > 0)
        || result.iter().any(|expr| if has_loop { expr.uses(var) > 0 } else { inside(expr) })
}

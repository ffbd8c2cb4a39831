//! Reaches items by position without passing over all the others.
//!
//! Before: `$books[position() <= 3]`, `$books[$i]`, `$b/author[last()]`
//! After:  `first-3($books)[position() <= 3]`, `item-at($books, $i)`, `last-item($b/author)`
//!
//! Items past a constant bound would all be dropped, so the input may stop there. `last()` needs them all, and a
//! position among siblings starts again with each parent; both block the match.
//! The children of one node are all siblings.

use xweir_xml::Axis;

use super::bounds::upper_bound;
use crate::atomic::{Arithmetic, AtomicType, Comparison};
use crate::plan::{ClauseKind, Expr, Op, Plan, Var};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let is_lone_filter = expr.as_filter().is_some_and(|(_, clauses)| clauses.len() == 2);
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    for index in 1..clauses.len() {
        let [.., each, next] = &mut clauses[..=index] else { continue };
        let (ClauseKind::For(binding), [input]) = (&mut each.kind, each.args.as_mut_slice()) else { continue };
        if binding.among_siblings && has_one_parent(input, plan) {
            binding.among_siblings = false;
            return true;
        }
        let (ClauseKind::Where, [test]) = (&next.kind, next.args.as_mut_slice()) else { continue };
        let Some(position) = binding.position.filter(|_| !binding.among_siblings) else { continue };
        if is_lone_filter && binding.size.is_some_and(|size| equates(test, position, size)) {
            *expr = input.take().under(Op::Last);
            return true;
        }
        if binding.size.is_some() || binding.allowing_empty {
            continue;
        }
        if let Some(count) = upper_bound(test, position).filter(|_| !matches!(input.op, Op::Limit(_))) {
            *input = input.take().under(Op::Limit(count));
            return true;
        }
        let Some(wanted) = wanted_side(test, position, plan).map(|side| &mut test.args[side]) else { continue };
        if is_lone_filter && wanted.uses(binding.item) + wanted.uses(position) == 0 {
            *expr = Expr::new(Op::ItemAt, [input.take(), wanted.take()], expr.span);
            return true;
        }
    }
    false
}

fn has_one_parent(nodes: &Expr, plan: &Plan) -> bool {
    matches!(nodes.op, Op::Step(Axis::Child | Axis::Attribute, _)) && nodes.args[0].shape(&plan.variables).at_most_one()
}

fn equates(test: &Expr, left: Var, right: Var) -> bool {
    test.op == Op::GeneralCompare(Comparison::Eq)
        && test.args[0].as_variable() == Some(left)
        && test.args[1].as_variable() == Some(right)
}

/// Which side of the test is the `$i` of `[$i]` or `[position() = $i]`.
fn wanted_side(test: &Expr, position: Var, plan: &Plan) -> Option<usize> {
    let is_position = |side: &Expr| side.as_variable() == Some(position);
    match (&test.op, test.args.as_slice()) {
        (Op::Selects, [wanted, at]) if is_position(at) && wanted.as_variable().is_some() => Some(0),
        (Op::GeneralCompare(Comparison::Eq), [at, wanted]) if is_position(at) && is_plain_number(wanted, plan) => {
            Some(1)
        }
        _ => None,
    }
}

/// A number that is safe to work out even where there is no item to pick.
fn is_plain_number(expr: &Expr, plan: &Plan) -> bool {
    let shape = expr.shape(&plan.variables);
    match expr.op {
        Op::Arithmetic(Arithmetic::Add | Arithmetic::Subtract) => {
            expr.args.iter().all(|arg| is_plain_number(arg, plan))
        }
        Op::Variable(_) | Op::Literal(_) => shape.is_atomic(AtomicType::Numeric) && shape.at_most_one(),
        _ => false,
    }
}

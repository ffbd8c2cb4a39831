//! Reaches items by position without passing over all the others.
//!
//! Before: `$books[position() <= 3]`, `$books[$i + 1]`, `$b/author[last()]`, `$books[position() > 1]`
//! After:  `first-3($books)[position() <= 3]`, `item-at($books, $i + 1)`, `last-item($b/author)`, `subsequence($books, 2)`
//!
//! Items past a constant bound would all be dropped, so the input may stop there. An index that does not depend on the
//! item is the same for all of them. A position among siblings starts again with each parent, and blocks the match.
//! The children of one node are all siblings.

use xweir_xml::Axis;

use super::bounds::upper_bound;
use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::plan::{Clause, ClauseKind, Expr, For, Op, Plan, Var};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    for index in 1..expr.clauses().len() {
        let ClauseKind::For(binding) = expr.clauses()[index - 1].kind.clone() else { continue };
        let numbers = || binding.position.into_iter().chain(binding.size);
        let only_the_test_counts = numbers().all(|var| expr.uses(var) == expr.clauses()[index].uses(var));
        let Op::Flwor(clauses) = &mut expr.op else { return false };
        let [.., each, next] = &mut clauses[..=index] else { continue };
        let input = &mut each.args[0];
        if binding.among_siblings && has_one_parent(input, plan) {
            each.kind = ClauseKind::For(For { among_siblings: false, ..binding });
            return true;
        }
        let (ClauseKind::Where, [test], Some(position)) = (&next.kind, &next.args[..], binding.position) else {
            continue;
        };
        if binding.among_siblings || binding.allowing_empty {
            continue;
        }
        let bound = upper_bound(test, position).filter(|_| binding.size.is_none() && !matches!(input.op, Op::Limit(_)));
        if let Some(count) = bound {
            *input = input.take().under(Op::Limit(count));
            return true;
        }
        let Some(picked) = picked(input, test, &binding, plan).filter(|_| only_the_test_counts) else { continue };
        *each = Clause::each(binding.item, picked);
        clauses.remove(index);
        if clauses.len() == 1 && expr.args[0].as_variable() == Some(binding.item) {
            *expr = clauses[0].args[0].take();
        }
        return true;
    }
    false
}

/// The items of `input` that pass `test`, if they can be found with no loop.
fn picked(input: &Expr, test: &Expr, binding: &For, plan: &Plan) -> Option<Expr> {
    let (position, span) = (binding.position?, input.span);
    if binding.size.is_some_and(|size| equates(test, position, size)) {
        return Some(input.clone().under(Op::Last));
    }
    let (comparison, mut operand) = compared_with_position(test, position, plan)?;
    if operand.uses(binding.item) + operand.uses(position) > 0 {
        return None;
    } else if let Some(size) = binding.size {
        // The input then stands twice.
        input.as_variable()?;
        operand.substitute(size, &input.clone().under(Op::Count));
    }
    let constant = || operand.as_atomic()?.as_i64();
    let start = match comparison {
        Comparison::Eq => return Some(Expr::new(Op::ItemAt, [input.clone(), operand], span)),
        Comparison::Ge => constant()?,
        Comparison::Gt => constant()?.checked_add(1)?,
        _ => return None,
    };
    Some(Expr::call("fn:subsequence", [input.clone(), Expr::literal(Atomic::Integer(start), span)], span))
}

fn has_one_parent(nodes: &Expr, plan: &Plan) -> bool {
    matches!(nodes.op, Op::Step(Axis::Child | Axis::Attribute, _)) && nodes.args[0].shape(&plan.variables).at_most_one()
}

fn equates(test: &Expr, left: Var, right: Var) -> bool {
    test.op == Op::GeneralCompare(Comparison::Eq)
        && test.args[0].as_variable() == Some(left)
        && test.args[1].as_variable() == Some(right)
}

/// The comparison and the `$i` of `[$i]`, `[position() = $i]` or `[position() > $i]`.
fn compared_with_position(test: &Expr, position: Var, plan: &Plan) -> Option<(Comparison, Expr)> {
    let is_position = |side: &Expr| side.as_variable() == Some(position);
    let is_one_number = |side: &Expr| {
        let shape = side.shape(&plan.variables);
        shape.is_atomic(AtomicType::Numeric) && shape.at_most_one()
    };
    match (&test.op, test.args.as_slice()) {
        (Op::Selects, [wanted, at]) if is_position(at) => Some((Comparison::Eq, wanted.clone())),
        (Op::GeneralCompare(comparison), [at, operand]) if is_position(at) && is_one_number(operand) => {
            Some((*comparison, operand.clone()))
        }
        _ => None,
    }
}

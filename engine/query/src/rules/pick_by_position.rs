//! Reaches items by position without passing over all the others.
//!
//! Before: `$books[position() <= 3]`, `$books[$i]`, `$b/author[last()]`
//! After:  `first-3($books)[position() <= 3]`, `item-at($books, $i)`, `last-item($b/author)`
//!
//! Items past a constant bound would all be dropped, so the input may stop there. `last()` needs them all, and a
//! position among siblings starts again with each parent; both block the match.
//! The children of one node are all siblings.

use xweir_xml::Axis;

use crate::atomic::{Arithmetic, AtomicType, Comparison};
use crate::plan::{ClauseKind, Expr, For, Op, Plan, Var};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let is_lone_filter = expr.as_filter().is_some_and(|(_, clauses)| clauses.len() == 2);
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    for index in 1..clauses.len() {
        let [.., each, filter] = &mut clauses[..=index] else { continue };
        if let (ClauseKind::For(binding), Some(input)) = (&mut each.kind, each.args.first_mut()) {
            let is_one_level = matches!(input.op, Op::Step(Axis::Child | Axis::Attribute, _));
            if binding.among_siblings && is_one_level && input.args[0].shape(&plan.variables).at_most_one() {
                binding.among_siblings = false;
                return true;
            }
            let is_last = |test: &Expr| {
                let [at, size] = [0, 1].map(|side| test.args.get(side).and_then(Expr::as_variable));
                test.op == Op::GeneralCompare(Comparison::Eq)
                    && at.and(size).is_some()
                    && [at, size] == [binding.position, binding.size]
            };
            if is_lone_filter && !binding.among_siblings && filter.kind == ClauseKind::Where && is_last(&filter.args[0])
            {
                *expr = input.take().under(Op::Last);
                return true;
            }
        }
        let (
            ClauseKind::For(For {
                item,
                position: Some(position),
                size: None,
                among_siblings: false,
                allowing_empty: false,
            }),
            ClauseKind::Where,
        ) = (&each.kind, &filter.kind)
        else {
            continue;
        };
        let (input, test) = (&mut each.args[0], &mut filter.args[0]);
        if let Some(count) = upper_bound(test, *position).filter(|_| !matches!(input.op, Op::Limit(_))) {
            *input = input.take().under(Op::Limit(count));
            return true;
        }
        let index = match (&test.op, test.args.as_mut_slice()) {
            (Op::Selects, [index, at]) if at.as_variable() == Some(*position) && index.as_variable().is_some() => index,
            (Op::GeneralCompare(Comparison::Eq), [at, index])
                if at.as_variable() == Some(*position) && is_plain_number(index, plan) =>
            {
                index
            }
            _ => continue,
        };
        if is_lone_filter && index.uses(*item) + index.uses(*position) == 0 {
            *expr = Expr::new(Op::ItemAt, [input.take(), index.take()], expr.span);
            return true;
        }
    }
    false
}

pub fn upper_bound(test: &Expr, position: Var) -> Option<u32> {
    let (Op::GeneralCompare(Comparison::Eq | Comparison::Le | Comparison::Lt)
    | Op::ValueCompare(Comparison::Eq | Comparison::Le | Comparison::Lt)) = test.op
    else {
        return None;
    };
    let bound = test.args[1].as_atomic()?.as_f64().filter(|_| test.args[0].as_variable() == Some(position))?;
    Some(bound as u32)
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

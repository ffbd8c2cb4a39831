//! Makes a join of a search for an earlier or a later node with the same value.
//!
//! Before: `$p/@g = $p/preceding-sibling::p/@g`
//! After:  `exists(for $other in $p/../p where $other << $p where $other/@g = $p/@g return true())`
//!
//! Each node has other siblings before it, but all have the same parent, so one table serves them all. The axes
//! `preceding` and `following` start from the root in the same way. The pairs come in another order, so both sides of
//! a comparison must be nodes, which never fail to compare. An attribute has a parent but no siblings, and blocks the match.

use xweir_xml::{Axis, Kind, NodeTest};

use crate::atomic::{Atomic, Comparison};
use crate::plan::{Clause, Expr, ItemKind, Op, Plan, SetOperator, Shape, Var};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    if expr.op == Op::GeneralCompare(Comparison::Eq) {
        return make_loop(expr, plan);
    }
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    for index in 1..clauses.len() {
        let Some((other, input)) = clauses[index - 1].as_plain_for() else { continue };
        let is_reversed = matches!(input.as_call(), Some(("fn:reverse", _)));
        let Some((axis, test, node)) = sideways(if is_reversed { &input.args[0] } else { input }, plan) else {
            continue;
        };
        let is_join =
            |test: &Expr| test.is_equality() && test.args.iter().filter(|side| side.uses(other) > 0).count() == 1;
        if clauses[index].as_where().is_some_and(|test| is_join(test) && test.free_variables().len() > 1) {
            let (all, is_on_axis) = over_all(axis, test, node, other);
            clauses[index - 1].args[0] = all;
            if is_reversed {
                reverse(&mut clauses[index - 1].args[0]);
            }
            clauses.splice(index..index, is_on_axis.into_iter().map(Clause::filter));
            return true;
        }
    }
    false
}

fn make_loop(comparison: &mut Expr, plan: &mut Plan) -> bool {
    let is_path = |side: &Expr| {
        side.shape(&plan.variables).is_nodes() && !side.contains(&|it| !matches!(it.op, Op::Step(..) | Op::Variable(_)))
    };
    if !comparison.args.iter().all(is_path) {
        return false;
    }
    let Some(side) = comparison.args.iter().position(|side| side.contains(&|it| sideways(it, plan).is_some())) else {
        return false;
    };
    let mut step = &mut comparison.args[side];
    while sideways(step, plan).is_none() {
        step = &mut step.args[0];
    }
    let (span, other) = (step.span, plan.variables.add(".", Shape::UNKNOWN));
    let written = std::mem::replace(step, Expr::variable(other, span));
    let Some((axis, test, node)) = sideways(&written, plan) else { unreachable!("it has just been found") };
    let (mut all, is_on_axis) = over_all(axis, test, node, other);
    // The first match decides, and the one that is furthest away is the likeliest to lie on the axis.
    if !axis.is_reverse() {
        reverse(&mut all);
    }
    let tests = is_on_axis.into_iter().chain([comparison.take()]).map(Clause::filter);
    let clauses = Vec::from_iter([Clause::each(other, all)].into_iter().chain(tests));
    *comparison = Expr::flwor(clauses, Expr::literal(Atomic::Boolean(true), span), span).under(Op::Exists);
    true
}

fn reverse(nodes: &mut Expr) {
    *nodes = Expr::call("fn:reverse", [nodes.take()], nodes.span);
}

/// The axis, the test and the start of a step that goes sideways from one element.
fn sideways<'a>(step: &'a Expr, plan: &Plan) -> Option<(Axis, &'a NodeTest, &'a Expr)> {
    let Op::Step(axis, test) = &step.op else { return None };
    let is_sideways =
        matches!(axis, Axis::PrecedingSibling | Axis::FollowingSibling | Axis::Preceding | Axis::Following);
    let start = plan.variables.shape(step.args[0].as_variable()?);
    let is_one_element = start.at_most_one() && matches!(start.kind, ItemKind::Node(Some(Kind::Element), _));
    (is_sideways && is_one_element).then_some((*axis, test, &step.args[0]))
}

/// The nodes among which the step finds its own, and the tests that `other` passes if it is one of those.
fn over_all(axis: Axis, test: &NodeTest, node: &Expr, other: Var) -> (Expr, Vec<Expr>) {
    let (span, other) = (node.span, Expr::variable(other, node.span));
    let (earlier, later) = if axis.is_reverse() { (other, node.clone()) } else { (node.clone(), other) };
    let is_in_order = Expr::new(Op::NodeCompare(Comparison::Lt), [earlier.clone(), later.clone()], span);
    if matches!(axis, Axis::PrecedingSibling | Axis::FollowingSibling) {
        let parent = node.clone().under(Op::Step(Axis::Parent, NodeTest::ANY));
        return (parent.under(Op::Step(Axis::Child, test.clone())), vec![is_in_order]);
    }
    let ancestors = later.under(Op::Step(Axis::Ancestor, NodeTest::ANY));
    let is_not_above = Expr::new(Op::Combine(SetOperator::Intersect), [earlier, ancestors], span).under(Op::Not);
    let all = Expr::call("fn:root", [node.clone()], span).under(Op::Step(Axis::Descendant, test.clone()));
    (all, vec![is_in_order, is_not_above])
}

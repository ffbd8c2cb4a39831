//! Makes a path of each alternative after `//`.
//!
//! Before: `collection("d")//(note | sup)[@n = 1]`
//! After:  `collection("d")//note[@n = 1] | collection("d")//sup[@n = 1]`
//!
//! The path as written visits every node, where each alternative is a list that a view or an index has. A path's result is a
//! set, so it may be found in parts. A position among the alternatives would notice that, and blocks the match.

use xweir_xml::{Axis, NodeTest};

use super::steps::below_steps;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, SetOperator};

const MOST_ALTERNATIVES: usize = 16;

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    if expr.op != Op::PathResult {
        return false;
    }
    let flwor = &expr.args[0];
    let Some((first, rest)) = flwor.clauses().split_first() else { return false };
    if !first.as_plain_for().is_some_and(|(_, input)| is_every_node(input)) {
        return false;
    }
    let united = match rest {
        [] => &flwor.args[0],
        [each, tests @ ..] if each.as_plain_for().is_some() && tests.iter().all(is_test) => &each.args[0],
        _ => return false,
    };
    let alternatives = alternatives(united);
    let are_nodes = alternatives.iter().chain([&flwor]).all(|it| it.shape(&plan.variables).is_nodes());
    if !(2..=MOST_ALTERNATIVES).contains(&alternatives.len()) || !are_nodes || !flwor.is_repeatable() {
        return false;
    }
    let path_for = |alternative: &Expr| {
        let mut path = flwor.clone();
        // The second child is the input of the second loop, or else the result.
        path.children_mut().skip(1).take(1).for_each(|united| *united = alternative.clone());
        path.fresh_copy(&mut plan.variables).under(Op::PathResult)
    };
    let unite = |left, right| Expr::new(Op::Combine(SetOperator::Union), [left, right], expr.span);
    alternatives.into_iter().map(path_for).reduce(unite).map(|united| *expr = united).is_some()
}

fn is_test(clause: &Clause) -> bool {
    matches!(clause.kind, ClauseKind::Where | ClauseKind::Let(_))
}

/// Whether it ends in `//`, and costs little to repeat once a step has followed that.
fn is_every_node(input: &Expr) -> bool {
    match &input.op {
        Op::Scan(scan) => scan.pattern.target().is_double_slash(),
        Op::Step(Axis::DescendantOrSelf, test) => {
            *test == NodeTest::ANY && matches!(below_steps(input).0.op, Op::Variable(_) | Op::Global(_) | Op::Root)
        }
        _ => false,
    }
}

fn alternatives(united: &Expr) -> Vec<&Expr> {
    match united.op {
        Op::Combine(SetOperator::Union) | Op::Sequence => united.args.iter().flat_map(alternatives).collect(),
        _ => vec![united],
    }
}

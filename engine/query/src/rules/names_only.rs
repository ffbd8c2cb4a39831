//! Finds the expressions that read only the names of one node and of its ancestors, such as
//! `name($e/..) || "/" || name($e)`. They have the same value for all nodes of a path.

use xweir_xml::Axis;

use crate::plan::{Expr, Op, Var, Variables};

/// A smaller expression takes less time than finding a result that has been kept.
const LEAST_SIZE: usize = 5;

/// The variable that holds the node.
pub fn node_of(expr: &Expr, variables: &Variables) -> Option<Var> {
    let is_call = matches!(expr.op, Op::Call(_) | Op::Flwor(_));
    let [node] = is_call.then(|| Vec::from_iter(expr.free_variables()))?[..] else { return None };
    let holds_a_node = variables.shape(node).is_nodes() && variables.shape(node).at_most_one();
    let climbs = || expr.contains(&|inner| matches!(inner.op, Op::Step(..)));
    (holds_a_node && reads_only_names(expr, &[node]) && expr.size() >= LEAST_SIZE && climbs()).then_some(node)
}

fn reads_only_names(expr: &Expr, nodes: &[Var]) -> bool {
    let all_args_do = || expr.args.iter().all(|arg| reads_only_names(arg, nodes));
    match (&expr.op, expr.as_call()) {
        (_, Some(("fn:name" | "fn:local-name" | "fn:namespace-uri" | "fn:node-name", [node]))) => {
            is_lineage(node, nodes)
        }
        (Op::Count | Op::Exists, _) if is_lineage(&expr.args[0], nodes) => true,
        (Op::Call(function), _) => {
            function.takes_only_values() && !function.volatile && !function.makes_nodes && all_args_do()
        }
        (Op::Literal(_) | Op::Sequence | Op::Arithmetic(_) | Op::GeneralCompare(_) | Op::ValueCompare(_), _) => {
            all_args_do()
        }
        (Op::Flwor(clauses), _) if let [only] = &clauses[..] => only.as_plain_for().is_some_and(|(item, input)| {
            is_lineage(input, nodes) && reads_only_names(&expr.args[0], &[nodes, &[item]].concat())
        }),
        _ => false,
    }
}

/// Whether it gives only some of the `nodes` and of their ancestors, chosen by name.
fn is_lineage(expr: &Expr, nodes: &[Var]) -> bool {
    match expr.op {
        Op::Variable(var) => nodes.contains(&var),
        Op::Step(Axis::Itself | Axis::Parent | Axis::Ancestor | Axis::AncestorOrSelf, _) => {
            is_lineage(&expr.args[0], nodes)
        }
        _ => false,
    }
}

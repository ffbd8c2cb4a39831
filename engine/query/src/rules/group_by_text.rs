//! Groups by the text of nodes where it lies, with no string for each tuple.
//!
//! Before: `for $b in $books group by $k := string($b/author) return $k`
//! After:  `for $b in $books group by $k := text-of($b/author) return string($k)`
//!
//! The key is bound to the node of its group's first tuple, and each use makes the string. As with `string`, no node
//! counts as the empty text, and several are an error.

use crate::plan::{ClauseKind, Expr, Op, Plan};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    let is_text_of_nodes =
        |key: &Expr| matches!(key.as_call(), Some(("fn:string", [nodes])) if nodes.shape(&plan.variables).is_nodes());
    let found = clauses.iter_mut().find_map(|clause| match &clause.kind {
        ClauseKind::GroupBy { keys, .. } => {
            keys.iter().copied().zip(&mut clause.args).find(|(_, key)| is_text_of_nodes(key))
        }
        _ => None,
    });
    let Some((var, key)) = found else { return false };
    key.op = Op::TextOf;
    let string = Expr::call("fn:string", [Expr::variable(var, key.span)], key.span);
    expr.substitute(var, &string);
    true
}

//! Works an aggregate over a join out once for each value of its probes.
//!
//! Before: `for $e in $staff where $e/pay > avg($staff[dept = $e/dept]/pay) return ..`
//! After:  `for $e in $staff where $e/pay > per-value(avg($staff[dept = $e/dept]/pay), $e/dept) return ..`
//!
//! With few departments, each tuple would otherwise pass over a good part of all. The aggregate may see the outer
//! variable only through the values of short paths, so tuples that agree on those get the same result, an empty group's
//! too. Those paths cannot fail, and nothing else is worked out before a tuple needs it.

use std::collections::BTreeSet;

use xweir_xml::Axis;

use super::steps::below_steps;
use crate::atomic::AtomicType;
use crate::plan::{Expr, Op, Plan, Var, Variables};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let reduces = matches!(expr.op, Op::Count | Op::Limit(1) | Op::Last)
        || (expr.op == Op::ItemAt && expr.shape(&plan.variables).at_most_one())
        || matches!(
            expr.as_call(),
            Some(("fn:sum" | "fn:avg" | "fn:min" | "fn:max" | "fn:string-join" | "fn:head", _))
        );
    if !reduces || !(expr.is_repeatable() || expr.shape(&plan.variables).is_atomic(AtomicType::AnyAtomic)) {
        return false;
    }
    let (free, mut probed) = (expr.free_variables(), BTreeSet::new());
    find_probed(expr, &mut probed);
    let mut uses = Uses { variables: &plan.variables, by_value: &probed & &free, values: Vec::new() };
    uses.visit(expr, false);
    let Uses { by_value, mut values, .. } = uses;
    values.retain(|value| value.free_variables().is_subset(&by_value));
    if values.is_empty() {
        return false;
    }
    let others: Vec<Expr> = free.difference(&by_value).map(|&var| Expr::variable(var, expr.span)).collect();
    *expr = expr.take().under(Op::PerValue(values.len()));
    expr.args.extend(values.into_iter().chain(others));
    true
}

/// The variables in the probes of joins that no aggregate further in has taken.
fn find_probed(expr: &Expr, found: &mut BTreeSet<Var>) {
    let joins = expr.clauses().iter().filter(|clause| clause.as_join().is_some());
    found.extend(joins.flat_map(|join| join.args[2..].iter().step_by(2)).flat_map(Expr::free_variables));
    let open = expr.children().filter(|child| !matches!(child.op, Op::Total(_) | Op::PerValue(_) | Op::Exists));
    open.for_each(|child| find_probed(child, found));
}

struct Uses<'a> {
    variables: &'a Variables,
    /// Those of which only the `values` have been seen to matter.
    by_value: BTreeSet<Var>,
    values: Vec<Expr>,
}

impl Uses<'_> {
    fn visit(&mut self, expr: &Expr, is_atomized: bool) {
        let (start, axes) = below_steps(expr);
        if let Some(var) = start.as_variable().filter(|var| self.by_value.contains(var)) {
            let shape = self.variables.shape(var);
            let is_short =
                |axis: &Axis| shape.is_nodes() && matches!(axis, Axis::Child | Axis::Attribute | Axis::Parent);
            if !(shape.at_most_one()
                && axes.iter().all(is_short)
                && (is_atomized || shape.is_atomic(AtomicType::AnyAtomic)))
            {
                self.by_value.remove(&var);
            } else if !self.values.contains(expr) {
                self.values.push(expr.clone());
            }
            return;
        }
        for clause in expr.clauses() {
            clause.args.iter().enumerate().for_each(|(at, arg)| self.visit(arg, at > 0 && clause.as_join().is_some()));
        }
        let atomizes = match expr.op {
            Op::GeneralCompare(_) | Op::ValueCompare(_) | Op::Arithmetic(_) | Op::Negate | Op::Cast(_) => true,
            Op::Call(function) => {
                function.name == "fn:string" || function.name == "fn:data" || function.takes_only_values()
            }
            _ => is_atomized && expr.op == Op::Sequence,
        };
        expr.args.iter().for_each(|arg| self.visit(arg, atomizes));
    }
}

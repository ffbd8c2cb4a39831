//! Chains of steps, for the rules that look through them.

use xweir_xml::Axis;

use crate::plan::{Expr, Op, Scan, SetOperator};

/// What a chain of steps starts from, and their axes.
pub fn below_steps(mut expr: &Expr) -> (&Expr, Vec<Axis>) {
    let mut axes = Vec::new();
    while let Op::Step(axis, _) = expr.op {
        axes.push(axis);
        expr = &expr.args[0];
    }
    (expr, axes)
}

/// Makes `(for .. return $b)/title` into `for .. return $b/title`.
pub fn move_steps_inside(path: &mut Expr) {
    if let Op::Step(..) = path.op {
        let mut flwor = path.args.remove(0);
        move_steps_inside(&mut flwor);
        path.args.push(flwor.args[0].take());
        flwor.args[0] = path.take();
        *path = flwor;
    }
}

/// The scans of a scan, or of a union of nothing but scans. It is empty for any other expression.
pub fn united_scans(expr: &mut Expr) -> Vec<&mut Scan> {
    match (&mut expr.op, expr.args.as_mut_slice()) {
        (Op::Scan(scan), _) => vec![scan],
        (Op::Combine(SetOperator::Union), [left, right]) => match (united_scans(left), united_scans(right)) {
            (left, right) if left.is_empty() || right.is_empty() => Vec::new(),
            (left, right) => left.into_iter().chain(right).collect(),
        },
        _ => Vec::new(),
    }
}

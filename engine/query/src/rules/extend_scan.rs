//! Moves steps into the scan that they start from, so that views and sources see them.
//!
//! Before: `step title (step book (collection("shop")))`
//! After:  `scan collection("shop")/book/title`
//!
//! A pattern selects what its steps would, in document order. Only steps that go down fit in one.

use crate::atomic::Atomic;
use crate::pattern::Step;
use crate::plan::{Expr, Op, Plan, Scan, Scope};

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    if let Some((name @ ("fn:doc" | "fn:collection"), [uri])) = expr.as_call()
        && let Some(uri) = uri.as_atomic().and_then(Atomic::as_str)
    {
        *expr = Expr::new(Op::Scan(Scan::documents(Scope::new(uri, name == "fn:collection"))), [], expr.span);
        return true;
    }
    match (&expr.op, expr.args.first_mut().map(|input| &mut input.op)) {
        (Op::Step(axis, test), Some(Op::Scan(scan))) if axis.is_downward() => {
            scan.pattern.push(Step::new(*axis, test.clone()));
            expr.op = expr.args.remove(0).op;
            true
        }
        _ => false,
    }
}

//! Moves steps into the scan that they start from, so that views and sources see them.
//!
//! Before: `step title (step book (collection("shop")))`
//! After:  `scan collection("shop")/book/title`
//!
//! A pattern selects what its steps would, in document order. Only steps that go down fit in one.

use super::steps::united_scans;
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
    let Op::Step(axis, test) = &expr.op else { return false };
    let scans = united_scans(&mut expr.args[0]);
    if !axis.is_downward() || scans.is_empty() {
        return false;
    }
    scans.into_iter().for_each(|scan| scan.pattern.push(Step::new(*axis, test.clone())));
    *expr = Expr { span: expr.span, ..expr.args.remove(0) };
    true
}

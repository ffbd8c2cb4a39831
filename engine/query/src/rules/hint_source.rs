//! Tells a scan what the rest of its loop will need of a node, and keeps the tests where they are.
//!
//! Before: `for $b in scan ../book, $a in $b/author where $a/name = "Jane" return ($b/title, $a)`
//! After:  `for $b in scan ../book[author/name = "Jane"], $a in $b/author where $a/name = "Jane" return ..`
//!
//! A node that fails the hint would have made no tuple. Where the hint is in error the node is let through, and the
//! test that stays decides, behind whatever guards it.

use super::filter_at_source::scan_loop;
use super::lift;
use crate::plan::{Expr, Op, Plan};

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    (0..clauses.len()).any(|index| {
        let Some((var, scan, later)) = scan_loop(clauses, index) else { return false };
        let Some(needed) = lift::needed_by(later, var) else { return false };
        let target = scan.pattern.target_mut();
        let before = target.condition.clone();
        target.require(needed.as_hint());
        target.condition != before
    })
}

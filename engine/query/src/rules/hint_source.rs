//! Tells a scan what the rest of its loop will need of a node, and keeps the tests where they are.
//!
//! Before: `for $b in scan ../book, $a in $b/author where $a/name = "Jane" return ($b/title, $a)`
//! After:  `for $b in scan ../book[author/name = "Jane"], $a in $b/author where $a/name = "Jane" return ..`
//!
//! A node that fails the hint would have made no tuple. Where the hint is in error the node is let through, and the
//! test that stays decides, behind whatever guards it.

use super::filter_at_source::scan_loop;
use super::lift;
use crate::pattern::Condition;
use crate::plan::{Expr, Op, Plan, Scan};

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    (0..clauses.len()).any(|index| {
        let Some((var, scans, later)) = scan_loop(clauses, index) else { return false };
        lift::needed_by(later, var).is_some_and(|needed| add_hint(scans, &needed))
    })
}

/// Says whether any scan lacked it.
pub fn add_hint(scans: Vec<&mut Scan>, needed: &Condition) -> bool {
    let mut has_changed = false;
    for target in scans.into_iter().map(|scan| scan.pattern.target_mut()) {
        let before = target.condition.clone();
        target.require(needed.as_hint());
        has_changed |= target.condition != before;
    }
    has_changed
}

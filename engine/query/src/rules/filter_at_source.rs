//! Moves a `where` into the scan whose nodes it tests.
//!
//! Before: `for $b in scan collection("shop")/book where $b/price > 20 return ..`
//! After:  `for $b in scan collection("shop")/book[price > 20] return ..`
//!
//! The same tuples survive, in the same order. A position, a `count` or a `group by` would notice the missing ones,
//! and blocks the match. A test that can fail moves only if nothing stands before it, since an earlier clause may be
//! there to keep the failing nodes away.

use xweir_xml::{Axis, NodeTest};

use super::lift;
use super::steps::united_scans;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, Scan, Var};

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    for index in 0..clauses.len() {
        let Some((var, scans, later)) = scan_loop(clauses, index) else { continue };
        let movable = |(offset, clause): (usize, &Clause)| {
            let test = clause.as_where()?;
            let on_parent = || {
                Some((1, lift::condition(&seen_from_parent(test, var)?, var)?))
                    .filter(|_| scans.iter().all(|scan| scan.pattern.target().is_one_level()))
            };
            let (up, condition) = lift::condition(test, var).map(|condition| (0, condition)).or_else(on_parent)?;
            (offset == 0 || !condition.can_fail()).then_some((offset, up, condition))
        };
        if let Some((offset, up, condition)) = later.iter().enumerate().find_map(movable) {
            for steps in scans.into_iter().map(|scan| &mut scan.pattern.steps) {
                steps.iter_mut().rev().skip(up).take(1).for_each(|step| step.require(condition.clone()));
            }
            clauses.remove(index + 1 + offset);
            return true;
        }
    }
    false
}

/// `test` with `var` for `var/..`, if it looks at nothing but that parent.
fn seen_from_parent(test: &Expr, var: Var) -> Option<Expr> {
    let (mut seen, mut parents) = (test.clone(), 0);
    seen.walk_mut(&mut |expr| {
        if expr.op == Op::Step(Axis::Parent, NodeTest::ANY) && expr.args[0].as_variable() == Some(var) {
            parents += 1;
            expr.replace_by_arg(0);
        }
    });
    // `../..` has become `..` on the way, and must not pass for a parent.
    let climbs_twice =
        test.contains(&|expr| matches!(expr.op, Op::Step(Axis::Parent, _)) && expr.args[0].as_variable().is_none());
    (parents == test.uses(var) && !climbs_twice).then_some(seen)
}

/// If clause `index` is a plain loop over scans: its variable, the scans, and the clauses that see its tuples singly.
pub fn scan_loop(clauses: &mut [Clause], index: usize) -> Option<(Var, Vec<&mut Scan>, &[Clause])> {
    let (clause, later) = clauses[index..].split_first_mut()?;
    let (var, _) = clause.as_plain_for()?;
    let scans = Some(united_scans(&mut clause.args[0])).filter(|scans| !scans.is_empty())?;
    let end = later.iter().position(|clause| matches!(clause.kind, ClauseKind::GroupBy { .. } | ClauseKind::Count(_)));
    Some((var, scans, &later[..end.unwrap_or(later.len())]))
}

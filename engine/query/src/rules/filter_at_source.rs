//! Moves a `where` into the scan whose nodes it tests.
//!
//! Before: `for $b in scan collection("shop")/book where $b/price > 20 return ..`
//! After:  `for $b in scan collection("shop")/book[price > 20] return ..`
//!
//! The same tuples survive, in the same order. A position, a `count` or a `group by` would notice the missing ones,
//! and blocks the match. A test that can fail moves only if nothing stands before it, since an earlier clause may be
//! there to keep the failing nodes away.

use super::lift;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, Scan, Var};

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    for index in 0..clauses.len() {
        let Some((var, scan, later)) = scan_loop(clauses, index) else { continue };
        let movable = |(offset, clause): (usize, &Clause)| {
            let test = clause.args.first().filter(|_| clause.kind == ClauseKind::Where)?;
            Some((offset, lift::condition(test, var).filter(|condition| offset == 0 || !condition.can_fail())?))
        };
        if let Some((offset, condition)) = later.iter().enumerate().find_map(movable) {
            scan.pattern.target_mut().require(condition);
            clauses.remove(index + 1 + offset);
            return true;
        }
    }
    false
}

/// If clause `index` is a plain loop over a scan: its variable, the scan, and the clauses that see its tuples singly.
pub fn scan_loop(clauses: &mut [Clause], index: usize) -> Option<(Var, &mut Scan, &[Clause])> {
    let (clause, later) = clauses[index..].split_first_mut()?;
    let (var, _) = clause.as_plain_for()?;
    let Op::Scan(scan) = &mut clause.args[0].op else { return None };
    let end = later.iter().position(|clause| matches!(clause.kind, ClauseKind::GroupBy { .. } | ClauseKind::Count(_)));
    Some((var, scan, &later[..end.unwrap_or(later.len())]))
}

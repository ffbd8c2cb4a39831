//! Spares the comparisons that a join has made already.
//!
//! Before: `hash join $b in $right (key $b/k = probe $a/k) where $a/k = $b/k`
//! After:  `hash join $b in $right (key $b/k = probe $a/k) where unless-decided($a/k = $b/k)`
//!
//! Only a test whose two sides are the key and the probe, as they stand, is marked. It still runs for each batch in
//! which the join has kept an item out of doubt.

use crate::plan::{Clause, ClauseKind, Expr, JoinTest, Op, Plan, Shape};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    for index in 0..clauses.len() {
        let Some((Clause { kind: ClauseKind::Join(join), args }, later)) = clauses[index..].split_first_mut() else {
            continue;
        };
        let is_made = |clause: &&mut Clause| {
            let mut tests = join.tests.iter().zip(args[1..].chunks(2));
            clause.kind == ClauseKind::Where && tests.any(|(test, pair)| is_test_of(&clause.args[0], test, pair))
        };
        let mut in_scope = later.iter_mut().take_while(|clause| !matches!(clause.kind, ClauseKind::GroupBy { .. }));
        if let Some(filter) = in_scope.find(is_made) {
            let is_exact = *join.is_exact.get_or_insert_with(|| plan.variables.add(".exact", Shape::UNKNOWN));
            filter.args[0] = filter.args[0].take().under(Op::Decided(is_exact));
            return true;
        }
    }
    false
}

fn is_test_of(written: &Expr, test: &JoinTest, pair: &[Expr]) -> bool {
    let (written, comparison) = match test.is_negated {
        false => (written, test.comparison),
        true if written.op == Op::Not => (&written.args[0], test.comparison.opposite()),
        true => return false,
    };
    let op = if test.takes_one { Op::ValueCompare } else { Op::GeneralCompare };
    let has_key_at = |key: usize, comparison| {
        written.op == op(comparison)
            && written.args[key].is_copy_of(&pair[0])
            && written.args[1 - key].is_copy_of(&pair[1])
    };
    has_key_at(0, comparison) || has_key_at(1, comparison.flipped())
}

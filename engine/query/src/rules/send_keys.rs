//! Lets a loop over a table ask only for the rows whose keys the other side of a join has.
//!
//! Before: `for $w in $wishes, $t in doc("db/t")/t/row where $t/id = $w/@id return ..`
//! After:  `for $w in $wishes, $t in narrowed(doc("db/t")/t/row, id, $w/@id) where $t/id = $w/@id return ..`
//!
//! The test stays, so the narrowed scan only has to keep every row that could pass it. The keys may also come from a
//! later loop, or from no loop at all. A position would notice the missing rows, and blocks the match.

use super::join_search::{Pair, Search};
use super::lift;
use crate::atomic::{AtomicType, Comparison};
use crate::pattern::Condition;
use crate::plan::{ClauseKind, Expr, KeyPath, Op, Plan, Var};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    for index in 0..clauses.len() {
        let item = match &clauses[index].kind {
            ClauseKind::For(binding) if binding.is_plain() => binding.item,
            ClauseKind::Join(join) if join.position.is_none() => join.item,
            _ => continue,
        };
        let input = &clauses[index].args[0];
        if !input.may_scan_a_table() {
            continue;
        }
        let fits = |_: &Search, Pair { key, probe, test }: &Pair| {
            let is_equality = test.comparison == Comparison::Eq && !test.is_negated;
            is_equality
                && key_path(key, item).is_some()
                && probe.uses(item) == 0
                && !matches!(probe.op, Op::Literal(_) | Op::Parameter(_))
        };
        let search = Search { item, position: None, input, variables: &plan.variables, fits: &fits };
        // Keys that are at hand come before those that must first be read.
        let pairs = search.in_clauses(&clauses[index + 1..], &[]).into_iter();
        let Some(Pair { key, probe, .. }) = pairs.min_by_key(|pair| pair.probe.free_variables().is_empty()) else {
            continue;
        };
        let Some(path) = key_path(&key, item) else { continue };
        let input = &mut clauses[index].args[0];
        *input = input.take().under(Op::Narrowed(path));
        input.args.push(probe.fresh_copy(&mut plan.variables));
        return true;
    }
    false
}

pub fn key_path(key: &Expr, item: Var) -> Option<KeyPath> {
    let (path, is_number) = match (&key.op, key.as_call()) {
        (Op::Cast(to), _) if *to == AtomicType::Double || to.derives_from(AtomicType::Decimal) => (&key.args[0], true),
        (_, Some(("fn:number", [path]))) => (path, true),
        (_, Some(("fn:data", [path]))) => (path, false),
        _ => (key, false),
    };
    let steps = lift::path(path, item).filter(|steps| Condition::along(steps, Condition::TRUE).is_shallow())?;
    Some(KeyPath { steps, is_number })
}

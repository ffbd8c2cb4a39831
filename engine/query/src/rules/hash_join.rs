//! Gives a loop a hash table when a later test equates something of its item with something from outside.
//!
//! Before: `for $a in $left, $b in $right where $a/k = $b/k return ..`
//! After:  `for $a in $left, hash join $b in $right (key $b/k, probe $a/k) where $a/k = $b/k return ..`
//!
//! Predicates and quantifiers are FLWORs by now, so one rule serves every spelling. The test stays, and the join only
//! skips items for which it must be false, so types, order and duplicates are the nested loop's.

use super::join_search::add_tests;
use crate::plan::{Expr, Plan};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    add_tests(expr, plan, false)
}

//! Gives a loop a sorted table when a later test orders something of its item against something from outside.
//!
//! Before: `for $a in $left, $b in $right where $b/from <= $a/day where $a/day < $b/to return ..`
//! After:  `for $a in $left, sort join $b in $right (key $b/from <= probe $a/day, key $b/to > probe $a/day) where ..`
//!
//! As with a hash join, whose keys it joins, the tests stay, and matches come in the order of the input. Some value of
//! one side is greater than some of the other exactly when the greatest is greater than the least. `not(a > b)`, as in
//! `every`, counts as `a <= b`, or a side that is empty or NaN.

use super::join_search::add_tests;
use crate::plan::{Expr, Plan};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    add_tests(expr, plan, true)
}

//! Tells a scan which values a loop over constants will compare its nodes with.
//!
//! Before: `for $y in (2013, 2014), $b in scan ../book where $b/year = $y return ..`
//! After:  `for $y in (2013, 2014), $b in scan ../book[year = (2013, 2014)] where $b/year = $y return ..`
//!
//! A node that passes the test for some value of the variable passes it for one of the constants. The test stays. A view of
//! a range that has all the constants can then answer.

use super::filter_at_source::scan_loop;
use super::hint_source::add_hint;
use super::lift;
use crate::atomic::Atomic;
use crate::plan::{Clause, Expr, Op, Plan, Var};

const MOST_CONSTANTS: usize = 128;
/// A scan tests a list of values at once, and any other alternatives one after another.
const MOST_ALTERNATIVES: usize = 8;

pub fn apply(expr: &mut Expr, _: &mut Plan) -> bool {
    let over_constants = |clause: &Clause| match clause.as_plain_for()? {
        (var, Expr { op: Op::Literal(literal), .. }) => Some((var, Vec::from_iter(literal.atomics().cloned()))),
        _ => None,
    };
    let mut loops: Vec<_> = expr.clauses().iter().filter_map(over_constants).collect();
    loops.retain(|(_, constants)| (1..=MOST_CONSTANTS).contains(&constants.len()));
    let mut has_changed = false;
    for (var, constants) in loops {
        expr.walk_mut(&mut |inner| has_changed |= hint_loops(inner, var, &constants));
    }
    has_changed
}

fn hint_loops(flwor: &mut Expr, var: Var, constants: &[Atomic]) -> bool {
    let Op::Flwor(clauses) = &mut flwor.op else { return false };
    (0..clauses.len()).any(|index| {
        let Some((item, scans, later)) = scan_loop(clauses, index) else { return false };
        let is_of_use =
            |test: &&Expr| test.uses(var) > 0 && (test.is_equality() || constants.len() <= MOST_ALTERNATIVES);
        let for_any_constant = |test: &Expr| {
            let for_constant = |constant: &Atomic| {
                let mut test = test.clone();
                test.substitute(var, &Expr::literal(constant.clone(), test.span));
                test
            };
            Clause::filter(Expr::new(Op::Or, Vec::from_iter(constants.iter().map(for_constant)), test.span))
        };
        let tests: Vec<Clause> =
            later.iter().filter_map(Clause::as_where).filter(is_of_use).map(for_any_constant).collect();
        lift::needed_by(&tests, item).is_some_and(|needed| add_hint(scans, &needed))
    })
}

//! Finds the comparisons between a loop's item and what lies outside the loop. The rules for joins share it.
//!
//! Where a side of a test uses later variables, it takes their clauses along, and so holds every value that it could have.

use std::collections::BTreeSet;

use xweir_xml::Kind;

use crate::atomic::Comparison;
use crate::plan::{Clause, ClauseKind, Expr, For, ItemKind, Join, JoinTest, Op, Plan, Var, Variables};

const MOST_FURTHER_LOOPS: usize = 4;

/// The item makes no tuple unless its key passes the test with the probe.
pub struct Pair {
    pub key: Expr,
    pub probe: Expr,
    pub test: JoinTest,
}

/// Makes a join of the first loop that lacks its tests for equality or, `by_order`, those of order.
pub fn add_tests(expr: &mut Expr, plan: &mut Plan, by_order: bool) -> bool {
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    let is_wanted = |test: &JoinTest| (test.comparison != Comparison::Eq) == by_order;
    for index in 0..clauses.len() {
        let mut join = match &clauses[index].kind {
            &ClauseKind::For(For { item, position, size: None, allowing_empty: false, among_siblings: false }) => {
                Join { item, position, tests: Vec::new(), is_exact: None }
            }
            ClauseKind::Join(join) if !join.tests.iter().any(is_wanted) => join.clone(),
            _ => continue,
        };
        let search = Search {
            item: join.item,
            position: join.position,
            input: &clauses[index].args[0],
            variables: &plan.variables,
            fits: &|search, pair| is_wanted(&pair.test) && search.makes_a_table(pair),
        };
        let mut pairs = search.in_clauses(&clauses[index + 1..], &[]);
        pairs.truncate(if by_order { 2 } else { usize::MAX });
        if !pairs.is_empty() {
            join.tests.extend(pairs.iter().map(|pair| pair.test));
            clauses[index].kind = ClauseKind::Join(join);
            let sides = pairs.iter().flat_map(|pair| [&pair.key, &pair.probe]);
            clauses[index].args.extend(sides.map(|side| side.fresh_copy(&mut plan.variables)));
            return true;
        }
    }
    false
}

/// Looks for the comparisons that a loop's item must meet.
pub struct Search<'a> {
    pub item: Var,
    pub position: Option<Var>,
    pub input: &'a Expr,
    pub variables: &'a Variables,
    /// Which pairs are of use.
    pub fits: &'a dyn Fn(&Search, &Pair) -> bool,
}

impl<'a> Search<'a> {
    /// The pairs that must all meet for `clauses` to make a tuple. `between` binds what they may use.
    pub fn in_clauses(&self, clauses: &'a [Clause], between: &[&'a Clause]) -> Vec<Pair> {
        // Sorting changes no binding, so a test after it counts too.
        let in_reach = clauses
            .iter()
            .take_while(|clause| !matches!(clause.kind, ClauseKind::GroupBy { .. } | ClauseKind::Count(_)));
        let between: Vec<&Clause> = between.iter().copied().chain(in_reach.clone()).collect();
        // Sides are worked out ahead of the tests before them, which may be there to keep a recursion short.
        let recurses = |side: &Expr| side.contains(&|inner| matches!(inner.op, Op::CallDeclared(_)));
        let tests = in_reach.filter_map(Clause::as_where).enumerate();
        let pairs = tests.flat_map(|(at, test)| self.in_test(test, &between).into_iter().map(move |pair| (at, pair)));
        pairs
            .filter(|(at, pair)| *at == 0 || !(recurses(&pair.key) || recurses(&pair.probe)))
            .map(|(_, pair)| pair)
            .collect()
    }

    fn in_test(&self, test: &'a Expr, between: &[&'a Clause]) -> Vec<Pair> {
        let operands = || test.args.iter().map(|operand| self.in_test(operand, between));
        match &test.op {
            Op::GeneralCompare(_) | Op::ValueCompare(_) => self.in_comparison(test, false, between),
            Op::Not => self.in_comparison(&test.args[0], true, between),
            Op::And => operands().flatten().collect(),
            // An item that passes one alternative has one of all the keys equal to one of all the probes.
            Op::Or => {
                let test_of_all = JoinTest { comparison: Comparison::Eq, takes_one: false, is_negated: false };
                let is_equality = |pair: &Pair| JoinTest { takes_one: false, ..pair.test } == test_of_all;
                let pairs: Option<Vec<_>> = operands().map(|pairs| pairs.into_iter().find(is_equality)).collect();
                let of_all = |pairs: Vec<Pair>| {
                    let (keys, probes): (Vec<_>, Vec<_>) = pairs.into_iter().map(|pair| (pair.key, pair.probe)).unzip();
                    let [key, probe] = [keys, probes].map(|sides| Expr::new(Op::Sequence, sides, test.span));
                    Pair { key, probe, test: test_of_all }
                };
                pairs.map(of_all).into_iter().collect()
            }
            Op::Exists | Op::Step(..) => self.in_items(&test.args[0], between),
            _ => self.in_items(test, between),
        }
    }

    fn in_comparison(&self, test: &Expr, is_negated: bool, between: &[&'a Clause]) -> Vec<Pair> {
        let (Op::GeneralCompare(written) | Op::ValueCompare(written)) = test.op else { return Vec::new() };
        let pair = |key: usize| {
            let comparison = if key == 0 { written } else { written.flipped() };
            let comparison =
                Some(if is_negated { comparison.opposite() } else { comparison }).filter(|&by| by != Comparison::Ne)?;
            let sides = [&test.args[key], &test.args[1 - key]];
            let (key, probe) = (all_values(sides[0], between, None), all_values(sides[1], between, Some(self.item)));
            // Among the values of many tuples, it does not show that one had none, or several.
            let is_as_written = [&key, &probe] == sides;
            let takes_one = is_as_written && matches!(test.op, Op::ValueCompare(_));
            (is_as_written || !is_negated).then_some(Pair {
                key,
                probe,
                test: JoinTest { comparison, takes_one, is_negated },
            })
        };
        [0, 1].into_iter().filter_map(pair).filter(|pair| (self.fits)(self, pair)).collect()
    }

    /// The pairs that must meet for `items` not to be empty.
    fn in_items(&self, items: &'a Expr, between: &[&'a Clause]) -> Vec<Pair> {
        match &items.op {
            Op::Step(..) => self.in_items(&items.args[0], between),
            _ => self.in_clauses(items.clauses().split_at(usize::from(items.is_offered())).1, between),
        }
    }

    /// The key must depend on the item alone, and the probe on something that varies while the input does not.
    fn makes_a_table(&self, Pair { key, probe, test }: &Pair) -> bool {
        let (inside, outside) = (key.free_variables(), probe.free_variables());
        let is_own = |var: &Var| *var == self.item || Some(*var) == self.position;
        let is_narrowed =
            test.comparison == Comparison::Eq && probe.clauses().iter().any(|clause| clause.kind == ClauseKind::Where);
        !inside.is_empty()
            && inside.iter().all(is_own)
            && !outside.iter().any(is_own)
            && outside.iter().any(|&var| !changes_with(self.input, var))
            && (is_narrowed
                || probe.clauses().iter().all(|clause| !clause.is_loop() || self.stays_near_one_item(&clause.args[0])))
    }

    /// A probe that loops over anything else is the other side of the join, and gets a table of its own.
    fn stays_near_one_item(&self, input: &Expr) -> bool {
        let is_one_item = |var| {
            let shape = self.variables.shape(var);
            shape.at_most_one() && shape.kind != ItemKind::Node(Some(Kind::Document), None)
        };
        let free = input.free_variables();
        !free.is_empty() && free.into_iter().all(is_one_item)
    }
}

/// Many nodes share a parent or a root, so `$a/../b` stays the same while `$a` changes.
fn changes_with(input: &Expr, var: Var) -> bool {
    !input.climbs() && (input.as_variable() == Some(var) || input.children().any(|child| changes_with(child, var)))
}

/// `side` under those of the clauses that it depends on.
///
/// A probe for `item` also takes the equalities that tie those clauses to earlier variables. In
/// `for $a in A, $c in C, $b in B where $a/k = $b/k and $b/j = $c/j`, the probe for `$c` is thus the `j` of only the
/// `$b` that match `$a`, and the order of the loops costs no product.
fn all_values(side: &Expr, between: &[&Clause], item: Option<Var>) -> Expr {
    let mut needed = side.free_variables();
    let direct = Taken::of(&needed, between, item);
    let mut taken = direct.clone();
    // The tie may lead through further loops, as from `$d` to `$a` in `$a/k = $c/k and $c/j = $d/j`.
    for _ in 0..MOST_FURTHER_LOOPS {
        let Some(further) = taken.further_variables(between, item) else { break };
        needed.extend(further);
        taken = Taken::of(&needed, between, item);
    }
    let Taken { clauses, tests, .. } = if taken.is_tied { taken } else { Taken { tests: Vec::new(), ..direct } };
    if clauses.is_empty() { side.clone() } else { Expr::flwor([clauses, tests].concat(), side.clone(), side.span) }
}

/// The clauses that a side of a test takes along.
#[derive(Clone)]
struct Taken {
    clauses: Vec<Clause>,
    bound: Vec<Var>,
    /// The equalities of their variables with each other and with earlier ones.
    tests: Vec<Clause>,
    /// Whether a test has an earlier variable.
    is_tied: bool,
}

/// The variables of a clause that is an equality.
fn equated(clause: &Clause) -> Option<BTreeSet<Var>> {
    clause.as_where().filter(|test| test.is_equality()).map(Expr::free_variables)
}

impl Taken {
    fn of(variables: &BTreeSet<Var>, between: &[&Clause], item: Option<Var>) -> Taken {
        let (mut needed, mut clauses) = (variables.clone(), Vec::new());
        for &clause in between.iter().rev() {
            if clause.bound().iter().any(|var| needed.contains(var)) {
                needed.extend(clause.args[0].free_variables());
                let kind = match clause.kind {
                    ClauseKind::Join(Join { item, position, .. }) => {
                        ClauseKind::For(For { position, ..For::new(item) })
                    }
                    _ => clause.kind.clone(),
                };
                clauses.insert(0, Clause { kind, args: vec![clause.args[0].clone()] });
            }
        }
        let bound: Vec<Var> = clauses.iter().flat_map(Clause::bound).collect();
        let left_out: Vec<Var> =
            between.iter().flat_map(|clause| clause.bound()).filter(|var| !bound.contains(var)).chain(item).collect();
        let mut taken = Taken { clauses, bound, tests: Vec::new(), is_tied: false };
        for &clause in between.iter().filter(|_| item.is_some()) {
            let used = equated(clause).filter(|used| used.len() > 1).unwrap_or_default();
            if used.iter().any(|var| taken.bound.contains(var)) && !used.iter().any(|var| left_out.contains(var)) {
                taken.is_tied |= used.iter().any(|var| !taken.bound.contains(var));
                taken.tests.push(clause.clone());
            }
        }
        taken
    }

    /// Those of an equality that leads from these clauses to another later one. `None` once they are tied.
    fn further_variables(&self, between: &[&Clause], item: Option<Var>) -> Option<BTreeSet<Var>> {
        let item = item.filter(|_| !self.is_tied)?;
        let leads_on = |used: &BTreeSet<Var>| {
            let is_taken = |var: &Var| self.bound.contains(var);
            !used.contains(&item) && used.iter().any(is_taken) && !used.iter().all(is_taken)
        };
        between.iter().filter_map(|clause| equated(clause)).find(leads_on)
    }
}

//! Gives a loop a hash table when a later test equates something of its item with something from outside.
//!
//! Before: `for $a in $left, $b in $right where $a/k = $b/k return ..`
//! After:  `for $a in $left, hash join $b in $right (key $b/k, probe $a/k) where $a/k = $b/k return ..`
//!
//! Predicates and quantifiers are FLWORs by now, so one rule serves every spelling. The test stays, and the join only
//! skips items for which it must be false, so types, order and duplicates are the nested loop's. Where a side of the
//! test uses later variables, the key takes their clauses along and so holds every value that the side could have.

use xweir_xml::{Axis, Kind};

use crate::atomic::Comparison;
use crate::plan::{Clause, ClauseKind, Expr, For, ItemKind, Op, Plan, Var, Variables};

pub fn apply(expr: &mut Expr, plan: &mut Plan) -> bool {
    let Op::Flwor(clauses) = &mut expr.op else { return false };
    for index in 0..clauses.len() {
        let ClauseKind::For(For { item, position, size: None, allowing_empty: false, among_siblings: false }) =
            clauses[index].kind
        else {
            continue;
        };
        let search = Search {
            item,
            position,
            input: &clauses[index].args[0],
            variables: &plan.variables,
            fits: &|search, pair| search.makes_a_table(pair),
        };
        let pairs = search.in_clauses(&clauses[index + 1..], &[]);
        if !pairs.is_empty() {
            clauses[index].kind = ClauseKind::Join { item, position };
            clauses[index].args.extend(pairs.iter().flatten().map(|side| side.fresh_copy(&mut plan.variables)));
            return true;
        }
    }
    false
}

/// Looks for the equalities that a loop's item must meet.
pub struct Search<'a> {
    pub item: Var,
    pub position: Option<Var>,
    pub input: &'a Expr,
    pub variables: &'a Variables,
    /// Which `[key, probe]` pairs are of use.
    pub fits: &'a dyn Fn(&Search, &[Expr; 2]) -> bool,
}

impl<'a> Search<'a> {
    /// The `[key, probe]` pairs that must all meet for `clauses` to make a tuple. `between` binds what they may use.
    pub fn in_clauses(&self, clauses: &'a [Clause], between: &[&'a Clause]) -> Vec<[Expr; 2]> {
        // Sorting changes no binding, so a test after it counts too.
        let in_reach = clauses
            .iter()
            .take_while(|clause| !matches!(clause.kind, ClauseKind::GroupBy { .. } | ClauseKind::Count(_)));
        let between: Vec<&Clause> = between.iter().copied().chain(in_reach.clone()).collect();
        in_reach
            .filter(|clause| clause.kind == ClauseKind::Where)
            .flat_map(|clause| self.in_test(&clause.args[0], &between))
            .collect()
    }

    fn in_test(&self, test: &'a Expr, between: &[&'a Clause]) -> Vec<[Expr; 2]> {
        let operands = || test.args.iter().map(|operand| self.in_test(operand, between));
        match &test.op {
            Op::GeneralCompare(Comparison::Eq) | Op::ValueCompare(Comparison::Eq) => {
                let pair = |key: usize| {
                    [
                        all_values(&test.args[key], between, None),
                        all_values(&test.args[1 - key], between, Some(self.item)),
                    ]
                };
                [0, 1].into_iter().map(pair).filter(|pair| (self.fits)(self, pair)).collect()
            }
            Op::And => operands().flatten().collect(),
            // An item that passes one alternative has one of all the keys equal to one of all the probes.
            Op::Or => {
                let Some(pairs) = operands().map(|pairs| pairs.into_iter().next()).collect::<Option<Vec<_>>>() else {
                    return Vec::new();
                };
                vec![[0, 1].map(|side| {
                    Expr::new(Op::Sequence, pairs.iter().map(|pair| pair[side].clone()).collect::<Vec<_>>(), test.span)
                })]
            }
            Op::Exists | Op::Step(..) => self.in_items(&test.args[0], between),
            _ => self.in_items(test, between),
        }
    }

    /// The pairs that must meet for `items` not to be empty.
    fn in_items(&self, items: &'a Expr, between: &[&'a Clause]) -> Vec<[Expr; 2]> {
        match &items.op {
            Op::Step(..) => self.in_items(&items.args[0], between),
            _ => self.in_clauses(items.clauses().split_at(usize::from(items.is_offered())).1, between),
        }
    }

    /// The key must depend on the item alone, and the probe on something that varies while the input does not.
    fn makes_a_table(&self, [key, probe]: &[Expr; 2]) -> bool {
        let (inside, outside) = (key.free_variables(), probe.free_variables());
        let is_own = |var: &Var| *var == self.item || Some(*var) == self.position;
        let is_narrowed = probe.clauses().iter().any(|clause| clause.kind == ClauseKind::Where);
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
    let climbs =
        matches!(input.op, Op::Root | Op::Step(Axis::Parent, _)) || matches!(input.as_call(), Some(("fn:root", _)));
    !climbs && (input.as_variable() == Some(var) || input.children().any(|child| changes_with(child, var)))
}

/// `side` under those of the clauses that it depends on.
///
/// A probe for `item` also takes the equalities that tie those clauses to earlier variables. In
/// `for $a in A, $c in C, $b in B where $a/k = $b/k and $b/j = $c/j`, the probe for `$c` is thus the `j` of only the
/// `$b` that match `$a`, and the order of the loops costs no product.
fn all_values(side: &Expr, between: &[&Clause], item: Option<Var>) -> Expr {
    let (mut needed, mut clauses) = (side.free_variables(), Vec::new());
    for &clause in between.iter().rev() {
        if clause.bound().iter().any(|var| needed.contains(var)) {
            needed.extend(clause.args[0].free_variables());
            let kind = match clause.kind {
                ClauseKind::Join { item, position } => ClauseKind::For(For { position, ..For::new(item) }),
                _ => clause.kind.clone(),
            };
            clauses.insert(0, Clause { kind, args: vec![clause.args[0].clone()] });
        }
    }
    let taken: Vec<Var> = clauses.iter().flat_map(Clause::bound).collect();
    let left_out: Vec<Var> =
        between.iter().flat_map(|clause| clause.bound()).filter(|var| !taken.contains(var)).chain(item).collect();
    let ties = |clause: &&&Clause| {
        let test = clause.args.first().filter(|_| clause.kind == ClauseKind::Where && item.is_some());
        let equality = test
            .filter(|test| matches!(test.op, Op::GeneralCompare(Comparison::Eq) | Op::ValueCompare(Comparison::Eq)));
        let used = equality.map(Expr::free_variables).unwrap_or_default();
        used.iter().any(|var| taken.contains(var))
            && used.iter().any(|var| !taken.contains(var))
            && !used.iter().any(|var| left_out.contains(var))
    };
    let tests: Vec<Clause> = between.iter().filter(ties).map(|&clause| clause.clone()).collect();
    if clauses.is_empty() { side.clone() } else { Expr::flwor([clauses, tests].concat(), side.clone(), side.span) }
}

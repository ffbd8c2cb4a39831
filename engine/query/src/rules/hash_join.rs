//! Gives a loop a hash table when a later test equates something of its item with something from outside.
//!
//! Before: `for $a in $left, $b in $right where $a/k = $b/k return ..`
//! After:  `for $a in $left, hash join $b in $right (key $b/k, probe $a/k) where $a/k = $b/k return ..`
//!
//! Predicates and quantifiers are FLWORs by now, so one rule serves every spelling. The test stays, and the join only
//! skips items for which it must be false, so types, order and duplicates are the nested loop's. Where a side of the
//! test uses later variables, the key takes their clauses along and so holds every value that the side could have.

use xweir_xml::Kind;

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
        let search = Search { item, position, input: &clauses[index].args[0], variables: &plan.variables };
        let pairs = search.in_clauses(&clauses[index + 1..], &[]);
        if !pairs.is_empty() {
            clauses[index].kind = ClauseKind::Join { item, position };
            clauses[index].args.extend(pairs.iter().flatten().map(|side| side.fresh_copy(&mut plan.variables)));
            return true;
        }
    }
    false
}

struct Search<'a> {
    item: Var,
    position: Option<Var>,
    input: &'a Expr,
    variables: &'a Variables,
}

impl<'a> Search<'a> {
    /// The `[key, probe]` pairs that must all meet for `clauses` to make a tuple. `between` binds what they may use.
    fn in_clauses(&self, clauses: &'a [Clause], between: &[&'a Clause]) -> Vec<[Expr; 2]> {
        let (mut between, mut pairs) = (between.to_vec(), Vec::new());
        for clause in clauses.iter().take_while(|clause| !clause.is_blocking()) {
            match clause.kind {
                ClauseKind::Where => pairs.extend(self.in_test(&clause.args[0], &between)),
                _ => between.push(clause),
            }
        }
        pairs
    }

    fn in_test(&self, test: &'a Expr, between: &[&'a Clause]) -> Vec<[Expr; 2]> {
        let operands = || test.args.iter().map(|operand| self.in_test(operand, between));
        match &test.op {
            Op::GeneralCompare(Comparison::Eq) | Op::ValueCompare(Comparison::Eq) => {
                let [left, right] = [0, 1].map(|side| all_values(&test.args[side], between));
                [[left.clone(), right.clone()], [right, left]].into_iter().filter(|pair| self.fits(pair)).collect()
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
            _ => self.in_clauses(items.clauses(), between),
        }
    }

    /// The key must depend on the item alone, and the probe on something that varies while the input does not.
    fn fits(&self, [key, probe]: &[Expr; 2]) -> bool {
        let outside = probe.free_variables();
        key.free_variables().into_iter().eq([self.item])
            && !outside.iter().any(|&var| var == self.item || Some(var) == self.position)
            && !outside.is_subset(&self.input.free_variables())
            && probe.clauses().iter().all(|clause| !clause.is_loop() || self.stays_near_one_item(&clause.args[0]))
    }

    /// A probe that loops over anything else is the other side of the join, and gets a table of its own.
    fn stays_near_one_item(&self, input: &Expr) -> bool {
        let is_one_item = |var| {
            let shape = self.variables.shape(var);
            shape.at_most_one() && shape.kind != ItemKind::Node(Some(Kind::Document))
        };
        let free = input.free_variables();
        !free.is_empty() && free.into_iter().all(is_one_item)
    }
}

/// `side` under those of the clauses that it depends on.
fn all_values(side: &Expr, between: &[&Clause]) -> Expr {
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
    if clauses.is_empty() { side.clone() } else { Expr::flwor(clauses, side.clone(), side.span) }
}

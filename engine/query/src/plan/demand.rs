//! What the query reads of each scan's nodes, so that a database need not send the other columns, and a view need not
//! join the rest of a large file.
//!
//! It follows the plan backwards, from what takes a value to what gives it, and sets [`Scan::parts`].

use std::sync::Arc;

use foldhash::HashMap;

use super::{Clause, ClauseKind, Expr, Op, Plan, Scan, Var};
use crate::pattern::Parts;

#[derive(Default)]
struct Demands {
    variables: HashMap<Var, Parts>,
    /// Scans that stand twice share one result, so they share their parts too.
    scans: HashMap<Scan, Parts>,
}

impl Expr {
    /// Whether it can get from a node to one outside that node's subtree.
    pub fn looks_around(&self) -> bool {
        self.contains(&|expr| match expr.op {
            Op::Step(axis, _) => !axis.is_downward(),
            Op::Call(function) => function.reads_whole_tree,
            _ => expr.op == Op::Root,
        })
    }

    /// What this expression, which does not look around, reads of each variable.
    pub fn parts_read(&self) -> HashMap<Var, Parts> {
        let mut demands = Demands::default();
        demands.visit(self, &Parts::Whole);
        demands.variables
    }
}

pub fn mark_parts(plan: &mut Plan) {
    if plan.roots().any(Expr::looks_around) {
        return;
    }
    let mut demands = Demands::default();
    plan.roots().for_each(|root| demands.visit(root, &Parts::Whole));
    let mut mark = |expr: &mut Expr| match &mut expr.op {
        Op::Scan(scan) => scan.parts = demands.scans.get(scan).cloned().unwrap_or(Parts::Whole),
        Op::Flwor(clauses) => {
            if let Some(Clause { kind: ClauseKind::Pushed(pushed), .. }) = clauses.first_mut() {
                let ranges = Arc::make_mut(&mut pushed.select).ranges.iter_mut();
                ranges.zip(&pushed.binds).for_each(|(range, var)| range.parts = demands.of(*var));
            }
        }
        _ => {}
    };
    plan.roots_mut().for_each(|root| root.walk_mut(&mut mark));
}

impl Demands {
    fn of(&self, var: Var) -> Parts {
        self.variables.get(&var).cloned().unwrap_or(Parts::NAME)
    }

    fn visit(&mut self, expr: &Expr, wanted: &Parts) {
        let (whole, name) = (&Parts::Whole, &Parts::NAME);
        let (first, others) = match &expr.op {
            Op::Variable(var) => return self.variables.entry(*var).or_insert(Parts::NAME).add(wanted),
            Op::Scan(scan) => return self.scans.entry(scan.clone()).or_insert(Parts::NAME).add(wanted),
            Op::Step(axis, test) => return self.visit(&expr.args[0], &wanted.clone().behind(*axis, test)),
            Op::Sequence | Op::Limit(_) | Op::PathResult | Op::Combine(_) | Op::Flwor(_) => (wanted, wanted),
            Op::Stored { .. } | Op::Supplied(_) | Op::Narrowed(_) => (wanted, whole),
            Op::Call(function) if function.picks_from_first && !function.volatile && function.name != "fn:sort" => {
                (wanted, whole)
            }
            Op::ItemAt | Op::Last | Op::PerValue(_) => (wanted, name),
            Op::If => (name, wanted),
            Op::Decided(_) | Op::Hint => (name, name),
            Op::Call(function) if function.ignores_content => (name, name),
            Op::And | Op::Or | Op::Not | Op::Exists | Op::Count | Op::Selects | Op::NodeCompare(_) => (name, name),
            _ => (whole, whole),
        };
        for (index, arg) in expr.args.iter().enumerate() {
            self.visit(arg, if index == 0 { first } else { others });
        }
        // All uses of a variable come after its clause, or in the keys of its join.
        for clause in expr.clauses().iter().rev() {
            let bound = clause.bound();
            for (index, arg) in clause.args.iter().enumerate().rev() {
                let wanted = match &clause.kind {
                    ClauseKind::Where => Parts::NAME,
                    ClauseKind::For(_) | ClauseKind::Let(_) | ClauseKind::Join(_) if index == 0 => self.of(bound[0]),
                    ClauseKind::GroupBy { keys, .. } if index >= keys.len() => self.of(bound[index]),
                    _ => Parts::Whole,
                };
                self.visit(arg, &wanted);
            }
        }
    }
}

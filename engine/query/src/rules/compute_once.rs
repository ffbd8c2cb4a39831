//! Marks the work that does not depend on the innermost loop around it.
//!
//! Before: `for $b in $books return $b/price div sum($books/price)`
//! After:  `for $b in $books return $b/price div once(sum($books/price))`
//!
//! The marked expression is worked out when the first tuple needs it, and again only for other inputs, so an empty
//! loop raises no error. One that gives new nodes is left alone, unless nothing can tell them apart. Scans that stand
//! twice in a plan share one result in the same way, and what reads [only names](names_only) is worked out once for each path.

use super::names_only;
use crate::atomic::AtomicType;
use crate::plan::{Clause, ClauseKind, Expr, Op, Plan, Scan, Var, Variables};

pub const NAME: &str = "compute_once";

/// How often a value changes. Each loop adds two; a node's ancestors change less often, and are one less.
type Level = u32;
const LOOP: Level = 2;

/// What becomes of an expression's nodes.
#[derive(Clone, Copy, PartialEq)]
enum Taken {
    AsNodes,
    /// They are counted, copied or printed, so their identity does not show.
    AsContent,
    /// By a join whose tuples never meet, so nothing can tell new nodes from those of an earlier round.
    OneByOne,
}

pub fn apply(plan: &mut Plan) -> bool {
    let scans = plan.scans();
    let shared: Vec<Scan> = scans
        .iter()
        .enumerate()
        .filter(|(at, scan)| scans[..*at].contains(scan))
        .map(|(_, &scan)| scan.clone())
        .collect();
    let levels = vec![LOOP; plan.variables.count()];
    let mut marker = Marker { variables: &plan.variables, levels, slots: shared.len(), shared, changed: false };
    plan.functions.iter_mut().for_each(|function| marker.visit(&mut function.body, LOOP, Taken::AsNodes));
    plan.globals.iter_mut().for_each(|global| marker.visit(&mut global.body, 0, Taken::AsNodes));
    marker.visit(&mut plan.body, 0, Taken::AsContent);
    marker.changed
}

struct Marker<'a> {
    variables: &'a Variables,
    levels: Vec<Level>,
    /// These scans own the first slots.
    shared: Vec<Scan>,
    slots: usize,
    changed: bool,
}

impl Marker<'_> {
    fn visit(&mut self, expr: &mut Expr, here: Level, taken: Taken) {
        if let Op::Scan(scan) = &expr.op
            && let Some(slot) = self.shared.iter().position(|shared| shared == scan)
        {
            return self.mark(expr, slot, Vec::new());
        }
        if here > 0 && self.is_worth_keeping(expr, taken) {
            let (inputs, level) = self.inputs(expr);
            if level < here {
                self.visit(expr, level, Taken::AsNodes);
                self.slots += 1;
                return self.mark(expr, self.slots - 1, inputs);
            }
        }
        if here > 0
            && let Some(node) = names_only::node_of(expr, self.variables)
        {
            let path = Expr::call("xweir:path-of", [Expr::variable(node, expr.span)], expr.span);
            self.slots += 1;
            return self.mark(expr, self.slots - 1, vec![path]);
        }
        let args_taken = match expr.op {
            Op::Count | Op::Exists | Op::Construct(..) => Taken::AsContent,
            Op::Flwor(_) | Op::Sequence | Op::If if taken != Taken::AsNodes => Taken::AsContent,
            _ => Taken::AsNodes,
        };
        // Within one tuple, a loop's item is one node either way. Only a result or a group brings several together.
        let is_inert = |result: &Expr| {
            matches!(result.op, Op::Construct(..)) || result.shape(self.variables).is_atomic(AtomicType::AnyAtomic)
        };
        let groups = expr.clauses().iter().any(|clause| matches!(clause.kind, ClauseKind::GroupBy { .. }));
        let items_stay_apart =
            !expr.clauses().is_empty() && !groups && (args_taken == Taken::AsContent || is_inert(&expr.args[0]));
        let mut here = here;
        if let Op::Flwor(clauses) = &mut expr.op {
            for clause in clauses {
                here = self.visit_clause(clause, here, items_stay_apart);
            }
        }
        expr.args.iter_mut().for_each(|arg| self.visit(arg, here, args_taken));
    }

    /// Gives the level of what follows the clause.
    fn visit_clause(&mut self, clause: &mut Clause, here: Level, items_stay_apart: bool) -> Level {
        let level = match clause.kind {
            ClauseKind::For(_) | ClauseKind::Join(_) => here + LOOP,
            ClauseKind::Let(_) if clause.args[0].is_repeatable() => self.inputs(&clause.args[0]).1.min(here),
            _ => here,
        };
        clause.bound().into_iter().for_each(|var| self.levels[var.0 as usize] = level);
        if let (ClauseKind::Join(_), [input, pairs @ ..]) = (&clause.kind, clause.args.as_mut_slice()) {
            // A join knows its input again by identity, also across the calls of a function.
            let taken = if items_stay_apart { Taken::OneByOne } else { Taken::AsNodes };
            self.visit(input, here + Level::from(here > 0), taken);
            for pair in pairs.chunks_mut(2) {
                // The key is worked out for each item, and the probe for each tuple.
                self.visit(&mut pair[0], here + LOOP, Taken::AsNodes);
                self.visit(&mut pair[1], here, Taken::AsNodes);
            }
        } else {
            clause.args.iter_mut().for_each(|arg| self.visit(arg, here, Taken::AsNodes));
        }
        here.max(level)
    }

    fn mark(&mut self, expr: &mut Expr, slot: usize, inputs: Vec<Expr>) {
        *expr = expr.take().under(Op::Once(slot));
        expr.args.extend(inputs);
        self.changed = true;
    }

    fn is_worth_keeping(&self, expr: &Expr, taken: Taken) -> bool {
        !matches!(
            expr.op,
            Op::Literal(_) | Op::Parameter(_) | Op::Variable(_) | Op::Global(_) | Op::Fail(_) | Op::TextOf
        ) && self.ancestor_of(name_of(expr).unwrap_or(expr)).is_none()
            && (taken == Taken::OneByOne
                || expr.is_repeatable()
                || expr.shape(self.variables).is_atomic(AtomicType::AnyAtomic))
    }

    /// The variable, if `expr` only climbs from the one node that it holds.
    fn ancestor_of(&self, expr: &Expr) -> Option<Var> {
        let from = expr.args.first().filter(|_| expr.climbs())?;
        let holds_a_node = |&var: &Var| self.variables.shape(var).is_nodes() && self.variables.shape(var).at_most_one();
        from.as_variable().filter(holds_a_node).or_else(|| self.ancestor_of(from))
    }

    /// What `expr` depends on, and the highest level among those.
    fn inputs(&self, expr: &Expr) -> (Vec<Expr>, Level) {
        let (mut found, mut level) = (Vec::new(), 0);
        let (free, mut waiting) = (expr.free_variables(), vec![expr]);
        while let Some(next) = waiting.pop() {
            let Some(var) = next.as_variable().or_else(|| self.ancestor_of(next)).filter(|var| free.contains(var))
            else {
                waiting.extend(next.children());
                continue;
            };
            level = level.max(self.levels[var.0 as usize].saturating_sub(next.args.len() as Level));
            // Inputs are worked out even for a branch that is not taken, and `/` can fail where `root` cannot.
            let mut input = next.clone();
            input.walk_mut(&mut |link| {
                if link.op == Op::Root {
                    *link = Expr::call("fn:root", [link.args[0].take()], link.span);
                }
            });
            if !found.contains(&input) {
                found.push(input);
            }
        }
        (found, level)
    }
}

/// The node, if `expr` only reads its name. That takes less time than finding a result that has been kept.
fn name_of(expr: &Expr) -> Option<&Expr> {
    if let Some(("fn:name" | "fn:local-name", [node])) = expr.as_call() { Some(node) } else { None }
}

//! Rewrite rules, one to a file. `bounds`, `join_search`, `lift` and `steps` are what several of them share.
//!
//! A rule keeps the answer, and never raises an error that the plain plan would not raise. It may spare the query an
//! error, as XQuery 3.1 allows (section 2.3.4). The plan is right after every step, so rewriting may stop at any time.

mod bounds;
mod compare_siblings;
mod compute_once;
mod decide_in_join;
mod drop_proven_checks;
mod drop_unused;
mod extend_scan;
mod filter_at_source;
mod filter_before_loop;
mod flatten_flwor;
mod fold_constants;
mod fuse_descendant;
mod fuse_loop;
mod group_by_text;
mod group_join;
mod hash_join;
mod hint_constants;
mod hint_source;
mod inline_function;
mod inline_variable;
mod join_search;
mod keep_top;
pub(crate) mod lift;
mod merge_scans;
mod names_only;
mod pick_by_position;
mod pick_in_join;
mod push_aggregate;
mod push_limit;
mod push_loops;
mod semi_join;
mod send_keys;
mod sort_join;
mod split_aggregates;
mod split_union;
mod steps;
mod total_in_join;

use smol_str::SmolStr;

pub(crate) use push_aggregate::aggregated;
pub(crate) use send_keys::key_path;
pub(crate) use steps::below_steps;

use crate::aggregation::Aggregation;
use crate::plan::{Expr, Op, Plan, mark_parts, mark_reach};

/// Changes the expression, and says whether it did. The rest of the plan is there to look at and to add variables to.
type Rule = (&'static str, fn(&mut Expr, &mut Plan) -> bool);

macro_rules! rules {
    ($($name:ident),*) => { &[$((stringify!($name), $name::apply)),*] };
}

/// Each phase runs until nothing changes. The first brings every spelling of a query to one form. The later ones
/// choose how to run it, and would hide that form from the first.
const PHASES: [&[Rule]; 9] = [
    rules![
        fold_constants,
        drop_proven_checks,
        drop_unused,
        inline_function,
        inline_variable,
        split_aggregates,
        flatten_flwor,
        fuse_descendant,
        fuse_loop,
        split_union,
        extend_scan,
        filter_at_source,
        merge_scans
    ],
    rules![hint_source, hint_constants, pick_by_position],
    rules![push_loops, push_aggregate, push_limit],
    rules![semi_join, compare_siblings],
    rules![filter_before_loop],
    rules![hash_join, sort_join],
    rules![send_keys],
    rules![decide_in_join],
    rules![pick_in_join, total_in_join, group_join, keep_top, group_by_text],
];

/// Bounds the work on a huge query, in expressions visited.
const FUEL: usize = 5_000_000;

pub fn names() -> impl Iterator<Item = &'static str> {
    PHASES.into_iter().flatten().map(|rule| rule.0).chain([compute_once::NAME])
}

/// The views that can stand for parts of a plan.
pub trait Views {
    /// The computed view whose definition has this [`Plan::key_of`].
    fn computed(&self, key: &str) -> Option<SmolStr>;

    /// The aggregate views that have this [`Aggregation::input`], the smallest first.
    fn aggregating(&self, input: &str) -> Vec<(SmolStr, &Aggregation)>;
}

pub type FindView<'a> = &'a dyn Views;

/// Brings the plan to the form in which definitions of views are compared.
pub fn bring_to_normal_form(plan: &mut Plan, views: Option<FindView>) {
    // A query uses few of the functions of a library.
    clear_unreachable(plan);
    run_phase(plan, PHASES[0], views);
}

/// Chooses how to run a plan that is in normal form.
pub fn choose_operators(plan: &mut Plan) {
    PHASES[1..].iter().for_each(|rules| run_phase(plan, rules, None));
    clear_unreachable(plan);
    mark_reach(plan);
    mark_parts(plan);
    if compute_once::apply(plan) {
        plan.rewrites.push(compute_once::NAME);
    }
}

fn run_phase(plan: &mut Plan, rules: &[Rule], views: Option<FindView>) {
    let mut phase = Phase { rules, views, fuel: FUEL, changed: true };
    while std::mem::take(&mut phase.changed) {
        let definitions = plan.globals.len() + plan.functions.len();
        for index in 0..=definitions {
            if plan.root_mut(index).is_empty_literal() {
                continue;
            }
            // A rule may look at any definition, this one too, so each stays whole while its copy changes.
            let mut root = plan.root_mut(index).clone();
            phase.rewrite(&mut root, plan);
            *plan.root_mut(index) = root;
        }
        // Only a change to a definition can open new ground elsewhere.
        phase.changed &= definitions > 0;
    }
}

struct Phase<'a> {
    rules: &'a [Rule],
    views: Option<FindView<'a>>,
    fuel: usize,
    changed: bool,
}

impl Phase<'_> {
    /// Each expression reaches its final form before the one around it sees it. A view's definition therefore has the
    /// same form inside a query as on its own, at least for a moment.
    fn rewrite(&mut self, expr: &mut Expr, plan: &mut Plan) {
        while self.fuel > 0 && !(self.views.is_some() && matches!(expr.op, Op::Stored { .. })) {
            if let Op::Flwor(clauses) = &mut expr.op {
                for clause in clauses {
                    clause.args.iter_mut().for_each(|arg| self.rewrite(arg, plan));
                    plan.variables.learn(clause);
                }
            }
            // A rule has put these around their first arguments, and must not do so again.
            match expr.op {
                Op::Supplied(_) | Op::Total(_) | Op::PerValue(_) => {
                    expr.args[0].args.iter_mut().for_each(|arg| self.rewrite(arg, plan))
                }
                _ => expr.args.iter_mut().for_each(|arg| self.rewrite(arg, plan)),
            }
            // Rules on a FLWOR may look through all of it for each clause.
            let cost = if expr.clauses().is_empty() { 1 } else { expr.size() * expr.clauses().len() };
            self.fuel = self.fuel.saturating_sub(cost);
            let fired = self.rules.iter().find(|(_, apply)| apply(expr, plan)).map(|rule| rule.0);
            let Some(name) = fired.or_else(|| self.use_view(expr, plan)) else { return };
            self.changed = true;
            if !plan.rewrites.contains(&name) {
                plan.rewrites.push(name);
            }
        }
    }

    fn use_view(&mut self, expr: &mut Expr, plan: &mut Plan) -> Option<&'static str> {
        let views = self.views.filter(|_| !expr.args.is_empty())?;
        self.fuel = self.fuel.saturating_sub(expr.size() * 10);
        if expr.free_variables().is_empty()
            && let Some(view) = views.computed(&plan.key_of(expr))
        {
            *expr = expr.take().under(Op::Stored { view, rise: 0 });
            return Some("use_computed_view");
        }
        crate::aggregation::use_view(expr, plan, views).then_some("use_aggregate_view")
    }
}

/// Empties the definitions that nothing uses any more, so that their scans count for nothing.
fn clear_unreachable(plan: &mut Plan) {
    let mut reached = vec![false; plan.globals.len() + plan.functions.len()];
    let definitions: Vec<&Expr> = plan.roots().collect();
    let mut waiting = vec![&plan.body];
    while let Some(root) = waiting.pop() {
        root.walk(&mut |expr| {
            let index = match expr.op {
                Op::Global(index) => index,
                Op::CallDeclared(index) | Op::Closure(index, _) => plan.globals.len() + index,
                _ => return,
            };
            if !std::mem::replace(&mut reached[index], true) {
                waiting.push(definitions[index]);
            }
        });
    }
    plan.roots_mut().zip(reached).filter(|(_, reached)| !reached).for_each(|(root, _)| *root = Expr::empty(root.span));
}

//! Counts the runs of queries that group a collection, to find the automatic aggregate views that would pay.

use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_query::plan::{ClauseKind, Expr, Op, Scope};
use xweir_query::{Plan, Query};

/// A faster query has little to gain.
const LEAST_SECONDS: f64 = 0.002;
const LEAST_RUNS: u32 = 3;
/// What the runs must have taken together. It doubles with each attempt, so a view that keeps going is tried less and less.
const FIRST_THRESHOLD_SECONDS: f64 = 0.05;
const MOST_QUERIES: usize = 1000;
const MOST_QUERY_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct RecurringAggregates(Mutex<HashMap<Query, Runs>>);

struct Runs {
    count: u32,
    seconds: f64,
    threshold: f64,
}

/// The collection, if the plan groups the nodes of its one scan with no help from a computed view.
fn grouped_collection(plan: &Plan) -> Option<&Scope> {
    let [scan] = plan.scans()[..] else { return None };
    let groups = |expr: &Expr| expr.clauses().iter().any(|clause| matches!(clause.kind, ClauseKind::GroupBy { .. }));
    let uses_a_view = plan.body.contains(&|expr| matches!(expr.op, Op::Stored { .. }));
    (scan.scope.is_collection && plan.body.contains(&groups) && !uses_a_view).then_some(&scan.scope)
}

impl RecurringAggregates {
    /// Counts one run. If a view should now be considered, it gives the query's scope and its usual time.
    pub(super) fn add(&self, query: &Query, plan: &Plan, seconds: f64) -> Option<(Scope, f64)> {
        // A view's definition has no bound values, and would not follow its modules.
        let can_define_a_view = query.bindings.is_empty() && query.libraries.is_empty() && query.prelude.is_empty();
        if seconds < LEAST_SECONDS || !can_define_a_view || query.text.len() > MOST_QUERY_BYTES {
            return None;
        }
        let scope = grouped_collection(plan)?;
        let mut all = self.0.lock();
        if all.len() >= MOST_QUERIES {
            all.clear();
        }
        let runs =
            all.entry(query.clone()).or_insert(Runs { count: 0, seconds: 0.0, threshold: FIRST_THRESHOLD_SECONDS });
        runs.count += 1;
        runs.seconds += seconds;
        if runs.count < LEAST_RUNS || runs.seconds < runs.threshold {
            return None;
        }
        let usual_seconds = runs.seconds / f64::from(runs.count);
        *runs = Runs { count: 0, seconds: 0.0, threshold: 2.0 * runs.seconds };
        Some((scope.clone(), usual_seconds))
    }
}

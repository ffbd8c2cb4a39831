//! Aggregate views: what one keeps, and how it answers other queries over the same tuples.
//!
//! Take the view `for $b in /book group by $kind := $b/@kind, $year := $b/year return count($b)`.
//!
//! 1. Its [`Aggregation`] says that it has a column for each key and for each aggregate. An [`AggregateView`] has the
//!    plan that makes such rows. The rows of each document or range are kept, and merged into the view's totals ([`rows`]).
//! 2. The query `for $b in /book group by $kind := $b/@kind where count($b) > 1 return $kind` has the same [`tuples`].
//!    [`use_view`] makes it a loop over the totals, which groups them by `$kind` and adds their counts up ([`roll_up`]).

mod roll_up;
mod rows;
mod tuples;

use std::sync::Arc;

use roll_up::RollUp;

use tuples::Tuples;

use crate::Span;
use crate::atomic::Atomic;
use crate::plan::{Expr, Op, Plan, Scan};
use crate::relational::Function;
use crate::rules::{self, Views};

/// The columns of an aggregate view. The first counts the tuples.
#[derive(Debug)]
pub struct Aggregation {
    /// Equal for the plans that make the same tuples.
    pub input: String,
    columns: Vec<ColumnOfView>,
}

#[derive(Clone, Debug, PartialEq)]
struct ColumnOfView {
    /// `None` for a key. An average is kept as a sum and a count.
    function: Option<Function>,
    /// The [`Plan::key_of`] what each tuple adds.
    term: String,
}

impl ColumnOfView {
    const TUPLES: ColumnOfView = ColumnOfView { function: Some(Function::Count), term: String::new() };
}

impl Aggregation {
    pub fn key_count(&self) -> usize {
        self.columns.iter().filter(|column| column.function.is_none()).count()
    }
}

/// A view whose definition groups the nodes of one scan, and only aggregates what it gathers.
pub struct AggregateView {
    pub aggregation: Arc<Aggregation>,
    /// The one scan of `row_for_each_tuple`.
    pub scan: Scan,
    /// Gives an array for each tuple, with what it adds to each column.
    pub row_for_each_tuple: Plan,
    /// Gives the view's own items from its totals.
    pub result: Plan,
}

impl AggregateView {
    /// `plan` is the definition in normal form.
    pub fn of(name: &str, plan: &Plan) -> Option<AggregateView> {
        (plan.scans().len() == 1).then_some(())?;
        let mut result = plan.clone();
        let mut body = result.body.take();
        let mut found = None;
        body.walk_mut(&mut |expr| {
            let Some(tuples) = Tuples::before_grouping(expr).filter(|_| found.is_none()) else { return };
            let mut columns = vec![(ColumnOfView::TUPLES, tuples.first_item())];
            let mut add = |column: ColumnOfView, term: &Expr| {
                columns.iter().position(|(known, _)| *known == column).or_else(|| {
                    columns.push((column, term.clone()));
                    Some(columns.len() - 1)
                })
            };
            if let Some(rolled_up) = RollUp::new(name, &tuples, &mut add).groups(expr, &mut result) {
                *expr = Expr::new(Op::Stored { view: name.into(), rise: 0 }, [expr.take(), rolled_up], expr.span);
                found = Some((tuples, columns));
            }
        });
        let (tuples, mut columns) = found?;
        // With its count, a sum also answers for the average.
        for (sum, term) in columns.clone().into_iter().filter(|(column, _)| column.function == Some(Function::Sum)) {
            let count = ColumnOfView { function: Some(Function::Count), ..sum };
            if columns.iter().all(|(known, _)| *known != count) {
                columns.push((count, term));
            }
        }
        result.body = body;
        let row_for_each_tuple = with_body(plan, row_for_each_tuple(&tuples, &columns));
        let [scan] = row_for_each_tuple.scans()[..] else { return None };
        rules::choose_operators(&mut result);
        let aggregation =
            Aggregation { input: tuples.key(plan), columns: columns.into_iter().map(|it| it.0).collect() };
        Some(AggregateView { aggregation: Arc::new(aggregation), scan: scan.clone(), row_for_each_tuple, result })
    }
}

/// Terms may bind the same variables, so each gets a copy of its own.
fn with_body(plan: &Plan, mut body: Expr) -> Plan {
    let mut plan = plan.clone();
    body.children_mut().for_each(|child| {
        child.children_mut().for_each(|term| *term = term.fresh_copy(&mut plan.variables));
        *child = child.fresh_copy(&mut plan.variables);
    });
    plan.body = body;
    rules::bring_to_normal_form(&mut plan, None);
    rules::choose_operators(&mut plan);
    plan
}

fn row_for_each_tuple(tuples: &Tuples, columns: &[(ColumnOfView, Expr)]) -> Expr {
    let span = Span::default();
    let cell = |(column, term): &(ColumnOfView, Expr)| match column.function {
        _ if *column == ColumnOfView::TUPLES => Expr::literal(Atomic::Integer(1), span),
        Some(Function::Count) => term.clone().under(Op::Count),
        _ => term.clone(),
    };
    let cells = Vec::from_iter(columns.iter().map(cell));
    Expr::flwor(tuples.clauses.clone(), Expr::call("xweir:array", cells, span), span)
}

/// Offers a grouping, or an aggregate of all tuples, to a view that has its columns. Says whether there is one.
pub(crate) fn use_view(expr: &mut Expr, plan: &mut Plan, views: &dyn Views) -> bool {
    let readings = match Tuples::before_grouping(expr) {
        Some(tuples) => vec![(tuples, None)],
        None => Tuples::under_aggregate(expr, plan).into_iter().map(|(tuples, term)| (tuples, Some(term))).collect(),
    };
    for (tuples, term) in readings {
        for (view, aggregation) in views.aggregating(&tuples.key(plan)) {
            let mut find = |wanted: ColumnOfView, _: &Expr| aggregation.columns.iter().position(|it| *it == wanted);
            let mut roll_up = RollUp::new(&view, &tuples, &mut find);
            let rolled_up = match &term {
                None => roll_up.groups(expr, plan),
                Some(term) => roll_up.all(expr, term, plan),
            };
            if let Some(rolled_up) = rolled_up {
                *expr = Expr::new(Op::Stored { view, rise: 0 }, [expr.take(), rolled_up], expr.span);
                return true;
            }
        }
    }
    false
}

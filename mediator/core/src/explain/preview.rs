//! Makes the decisions that a query would make, without running it. It checks versions, and moves no data.

use std::sync::Arc;

use xweir_query::plan::{ClauseKind, Expr, Op, Scan};
use xweir_query::relational::{Select, Test};
use xweir_query::{Plan, Result};

use crate::catalog::View;
use crate::index::Searcher;
use crate::planner::{Part, Rejection, ScanPlan, ViewMatch};
use crate::query::{Event, QueryContext, ResultPlan};

pub fn preview(context: &QueryContext, plan: &Plan) -> Result<()> {
    let host = context.host_for(plan)?;
    plan.scans().into_iter().fold(Preview(context).plan(plan), |outcome, scan| host.veil(scan, outcome))
}

struct Preview<'a>(&'a QueryContext<'a>);

impl Preview<'_> {
    fn plan(&self, plan: &Plan) -> Result<()> {
        if plan.has_computed_names() {
            self.0.trace(|| Event::ComputesNames);
            self.0.record.needed_source.set(true);
        }
        plan.roots().try_for_each(|root| self.expr(root, &[]))
    }

    /// The scans in `pushed` are part of a statement that has been noted.
    fn expr(&self, expr: &Expr, pushed: &[Scan]) -> Result<()> {
        let Preview(context) = self;
        let is_pushed =
            |scan: &Scan| pushed.iter().any(|known| (&known.scope, &known.pattern) == (&scan.scope, &scan.pattern));
        match &expr.op {
            Op::Scan(scan) if is_pushed(scan) => Ok(()),
            Op::Scan(scan) => self.scan(scan).map_err(|error| error.at(expr.span)),
            Op::Stored { view, .. } if let Some(scan) = context.scan_of_items(context.catalog.entries.view(view)?) => {
                self.scan(&scan)
            }
            Op::Stored { view, rise } if self.uses_result(context.catalog.entries.view(view)?, *rise) => {
                expr.args[1..].iter().try_for_each(|roll_up| self.expr(roll_up, pushed))
            }
            Op::Narrowed(_) => {
                let [narrowed, suppliers, ..] = &expr.args[..] else { return Ok(()) };
                self.expr(narrowed, pushed)?;
                if narrowed.scans().iter().any(|scan| !is_pushed(scan) && context.keys_pay(scan, &suppliers.scans(), 0))
                {
                    context.trace(|| Event::TakesKeys);
                }
                Ok(())
            }
            _ => {
                let pushed = [pushed, &self.offer(expr)?].concat();
                expr.children().try_for_each(|child| self.expr(child, &pushed))
            }
        }
    }

    fn uses_result(&self, view: &Arc<View>, rise: u32) -> bool {
        let Some(plan) = self.0.plan_result(view, rise) else { return false };
        self.0.accept_result(view, &plan);
        if let ResultPlan::Rejected(Rejection::OutOfDate) = plan {
            self.0.record.needed_source.set(true);
        }
        !matches!(plan, ResultPlan::Rejected(_))
    }

    /// The scans that a database takes over from this FLWOR.
    fn offer(&self, expr: &Expr) -> Result<Vec<Scan>> {
        let Some(ClauseKind::Pushed(pushed)) = expr.clauses().first().map(|first| &first.kind) else {
            return Ok(Vec::new());
        };
        let Some((source, request)) = self.0.select_request(&pushed.select) else { return Ok(Vec::new()) };
        let Some(inexact_tests) = self.0.trace_offer(source, &pushed.select.scans(), &request)? else {
            return Ok(Vec::new());
        };
        self.0.record.needed_source.set(true);
        let mut select = Select::clone(&pushed.select);
        for place in inexact_tests {
            if let Some(test) = select.tests.get_mut(place as usize) {
                *test = Test::Unknown;
            }
        }
        Ok(select.scans())
    }

    fn scan(&self, scan: &Scan) -> Result<()> {
        let Preview(context) = self;
        if let Some(view) = context.view_to_build(scan)? {
            context.trace(|| Event::Document(scan.clone()));
            if self.uses_result(view, 0) {
                return Ok(());
            }
            let outcome = view.plan.as_ref().map_err(Clone::clone).and_then(|plan| self.plan(plan));
            return outcome.map_err(|error| error.within(view.name()));
        }
        let plan = Arc::new(context.preview(scan)?);
        context.record.needed_source.update(|needed| needed || plan.needs_source());
        let statements = context.statements_of(scan, &plan)?;
        context.trace(|| Event::Scan(scan.clone(), plan.clone(), statements));
        self.indexes(&plan)
    }

    /// Asks the indexes that there are, and counts no search towards a new one.
    fn indexes(&self, plan: &ScanPlan) -> Result<()> {
        let matches = plan.parts.iter().flat_map(|part| match part {
            Part::Local(local) => std::slice::from_ref(&local.matched),
            Part::Divided(divided) => &divided.matches[..],
            Part::Source(_) | Part::Peer(_) => &[],
        });
        for ViewMatch { view, contents, answer, .. } in matches {
            let searcher = Searcher { may_add_indexes: false, ..self.0.searcher(view, contents.subtrees()) };
            let has_index = !searcher.declared.is_empty() || !searcher.automatic.all().is_empty();
            if let Some(answer) = answer.as_ref().filter(|_| has_index) {
                self.0.note_indexes(&searcher.search(&answer.pattern)?);
            }
        }
        Ok(())
    }
}

//! `explain`: the plan, and what was decided for each of its scans.

use std::cell::RefCell;

use xweir_proto::v1;
use xweir_query::plan::{Expr, Op, Scan};
use xweir_query::{Plan, Profile, Result};

use super::Run;
use super::route::Route;
use crate::catalog::Named;
use crate::source::Source;

impl Run<'_> {
    /// Without `analyze`, it checks versions and reads no data.
    pub fn explain(self, plan: &Plan, analyze: bool) -> Result<v1::ExplainResponse> {
        let (run, profile) = (Run { notes: Some(RefCell::default()), is_dry: !analyze, ..self }, Profile::default());
        match analyze {
            true => xweir_query::execute(plan, &run, Some(&profile), &mut |_| Ok(()))?,
            false => run.decide_plan(plan)?,
        }
        let summary = run.summary();
        let indented = |text: &str| text.lines().map(|line| format!("  {line}\n")).collect::<String>();
        let mut text = format!("mode: {}\n", summary.mode().label());
        if !summary.views.is_empty() {
            text += &format!("views: {}\n", summary.views.join(", "));
        }
        if analyze {
            let v1::Summary { source_requests, source_items, source_bytes, .. } = summary;
            text += &format!("from sources: requests {source_requests}, items {source_items}, bytes {source_bytes}\n");
        }
        text += &format!("\nplan:\n{}", indented(&plan.render(&profile)));
        let notes = run.notes.iter().flat_map(RefCell::take).collect::<Vec<_>>().join("\n");
        if !notes.is_empty() {
            text += &format!("\ndata:\n{}", indented(&notes));
        }
        if !plan.rewrites.is_empty() {
            text += &format!("\nrewrites: {}\n", plan.rewrites.join(", "));
        }
        Ok(v1::ExplainResponse { text, summary: Some(summary) })
    }

    fn decide_plan(&self, plan: &Plan) -> Result<()> {
        if plan.has_computed_names() {
            self.note(|| "some documents are named only when the query runs; --analyze shows them".into());
            self.waited.set(true);
        }
        plan.roots().try_for_each(|root| self.decide(root))
    }

    fn decide(&self, expr: &Expr) -> Result<()> {
        match &expr.op {
            Op::Scan(scan) => self.decide_scan(scan).map_err(|error| error.at(expr.span)),
            Op::Stored { view, rise } if self.usable_contents(self.catalog.entries.view(view)?, *rise)?.is_some() => {
                Ok(())
            }
            _ => expr.children().try_for_each(|child| self.decide(child)),
        }
    }

    fn decide_scan(&self, scan: &Scan) -> Result<()> {
        match self.catalog.entries.named(scan.scope.split().0)? {
            Named::Source(source) => {
                self.route(source, scan).map(|route| self.waited.set(self.waited.get() || route.needs_source()))
            }
            Named::View(view) => {
                self.note(|| format!("scan {scan}, the view as a document"));
                match (self.usable_contents(view, 0)?, &view.plan) {
                    (Some(_), _) => Ok(()),
                    (None, plan) => {
                        plan.clone().and_then(|plan| self.decide_plan(&plan)).map_err(|error| error.within(view.name()))
                    }
                }
            }
        }
    }

    pub(super) fn note_route(&self, source: &Source, scan: &Scan, route: &Route) {
        if self.notes.is_none() {
            return;
        }
        let sent = |pattern| format!("  source {} is sent {}", source.name, Scan { pattern, ..scan.clone() });
        let (mut helped, total) = (0, route.group_of.len());
        for (group, documents) in route.helped_groups() {
            helped += documents.len();
            let part = if documents.len() == total {
                String::new()
            } else {
                format!(", for {} of {total} documents", documents.len())
            };
            let share = if group.remainder.is_none() && group.answering.len() == 1 {
                "answers alone"
            } else {
                "answers for its part"
            };
            for used in group.answering.iter().map(|&used| &route.uses[used]) {
                self.note(|| format!("  view {} {share}{part}: it holds {}", used.view.name(), used.stored));
            }
            for used in group.filling.iter().map(|&used| &route.uses[used]) {
                self.note(|| {
                    format!("  view {} fills in {}{part}, which the source leaves out", used.view.name(), used.stored)
                });
            }
            group.remainder.iter().for_each(|rest| self.note(|| sent(rest.clone()) + &part));
        }
        if route.listing.is_none() || helped < total {
            self.note(|| sent(scan.pattern.clone()) + if helped > 0 { ", for the other documents" } else { "" });
        }
    }
}

//! `explain`: the plan, and what was decided for each of its scans.

use std::cell::RefCell;
use std::sync::Arc;

use xweir_proto::v1::session_request::Request;
use xweir_proto::{code, v1};
use xweir_query::plan::{ClauseKind, Expr, Op, Scan};
use xweir_query::relational::{Select, Test};
use xweir_query::{Plan, Profile, Result};

use super::Run;
use super::route::Route;
use crate::catalog::Located;
use crate::source::{Explained, Source};
use crate::view::View;

/// The first lines of an explanation.
pub fn heading(summary: &v1::Summary, analyze: bool) -> String {
    let mut text = format!("mode: {}\n", summary.mode().label());
    if !summary.node.is_empty() {
        text += &format!("node: {}\n", summary.node);
    }
    if !summary.views.is_empty() {
        text += &format!("views: {}\n", summary.views.join(", "));
    }
    if !summary.indexes.is_empty() {
        text += &format!("indexes: {}\n", summary.indexes.join(", "));
    }
    if analyze {
        let v1::Summary { source_requests, source_items, source_bytes, .. } = summary;
        text += &format!("from sources: requests {source_requests}, items {source_items}, bytes {source_bytes}\n");
    }
    text
}

impl Run<'_> {
    /// Without `analyze`, it checks versions and reads no data.
    pub fn explaining(self, analyze: bool) -> Self {
        Run { notes: Some(RefCell::default()), is_dry: !analyze, ..self }
    }

    pub fn explain(self, plan: &Plan, analyze: bool) -> Result<v1::ExplainResponse> {
        let (run, profile) = (self.explaining(analyze), Profile::default());
        match analyze {
            true => xweir_query::print(plan, &run.host_for(plan)?, Some(&profile), &mut |_| Ok(()))?,
            false => run.decide_plan(plan)?,
        }
        let summary = run.summary();
        Ok(v1::ExplainResponse {
            text: heading(&summary, analyze) + &run.report(plan, &profile),
            summary: Some(summary),
        })
    }

    /// The plan, and what has been noted since the last report.
    pub fn report(&self, plan: &Plan, profile: &Profile) -> String {
        let indented = |text: &str| text.lines().map(|line| format!("  {line}\n")).collect::<String>();
        let mut text = format!("\nplan:\n{}", indented(&plan.render(profile)));
        let notes = self.notes.iter().flat_map(RefCell::take).collect::<Vec<_>>().join("\n");
        if !notes.is_empty() {
            text += &format!("\ndata:\n{}", indented(&notes));
        }
        if !plan.rewrites.is_empty() {
            text += &format!("\nrewrites: {}\n", plan.rewrites.join(", "));
        }
        text
    }

    pub fn decide_plan(&self, plan: &Plan) -> Result<()> {
        let host = self.host_for(plan)?;
        plan.scans().into_iter().fold(self.decide_roots(plan), |decided, scan| host.veil(scan, decided))
    }

    fn decide_roots(&self, plan: &Plan) -> Result<()> {
        if plan.has_computed_names() {
            self.note(|| "some documents are named only when the query runs; --analyze shows them".into());
            self.waited.set(true);
        }
        plan.roots().try_for_each(|root| self.decide(root, &[]))
    }

    /// The scans in `pushed` are part of a statement that has been noted.
    fn decide(&self, expr: &Expr, pushed: &[Scan]) -> Result<()> {
        let is_pushed =
            |scan: &Scan| pushed.iter().any(|known| (&known.scope, &known.pattern) == (&scan.scope, &scan.pattern));
        match &expr.op {
            Op::Scan(scan) if is_pushed(scan) => Ok(()),
            Op::Scan(scan) => self.decide_scan(scan).map_err(|error| error.at(expr.span)),
            Op::Stored { view, .. } if let Some(scan) = self.scan_of_items(self.catalog.entries.view(view)?) => {
                self.decide_scan(&scan)
            }
            Op::Stored { view, rise } if self.usable_contents(self.catalog.entries.view(view)?, *rise)?.is_some() => {
                Ok(())
            }
            Op::Narrowed(_) => {
                self.decide(&expr.args[0], pushed)?;
                if expr.args[0]
                    .scans()
                    .iter()
                    .any(|scan| !is_pushed(scan) && self.keys_pay(scan, &expr.args[1].scans(), 0))
                {
                    self.note(|| {
                        "  the keys of the join are added to that while they are few; --analyze shows them".into()
                    });
                }
                Ok(())
            }
            _ => {
                let pushed = [pushed, &self.decide_offer(expr)?].concat();
                expr.children().try_for_each(|child| self.decide(child, &pushed))
            }
        }
    }

    /// The scans that a database takes over from this FLWOR.
    fn decide_offer(&self, expr: &Expr) -> Result<Vec<Scan>> {
        let Some(ClauseKind::Pushed(pushed)) = expr.clauses().first().map(|first| &first.kind) else {
            return Ok(Vec::new());
        };
        let (mut select, offered) = (Select::clone(&pushed.select), self.select_request(&pushed.select));
        let explained =
            offered.map(|(source, request)| self.note_select(source, &select.scans(), &request)).transpose()?;
        let Some(Explained { inexact_tests, .. }) = explained.flatten() else { return Ok(Vec::new()) };
        self.waited.set(true);
        inexact_tests
            .into_iter()
            .for_each(|at| select.tests.iter_mut().skip(at as usize).take(1).for_each(|test| *test = Test::Unknown));
        Ok(select.scans())
    }

    fn decide_scan(&self, scan: &Scan) -> Result<()> {
        let Some(view) = self.view_to_build(scan)? else {
            let route = self.route(scan)?;
            self.waited.set(self.waited.get() || route.needs_source());
            let has_index = |view: &View| {
                !self.catalog.entries.indexes_of(view.name()).is_empty() || !view.automatic_indexes.all().is_empty()
            };
            for used in route.uses.iter().filter(|used| has_index(&used.view) && !used.contents.is_spanned_by(scan)) {
                used.answer
                    .iter()
                    .try_for_each(|answer| self.search(&used.view, &used.contents, &answer.pattern).map(drop))?;
            }
            return Ok(());
        };
        self.note(|| format!("scan {scan}, the view as a document"));
        match (self.usable_contents(view, 0)?, &view.plan) {
            (Some(_), _) => Ok(()),
            (None, plan) => {
                plan.clone().and_then(|plan| self.decide_roots(&plan)).map_err(|error| error.within(view.name()))
            }
        }
    }

    /// `None` if the database declines.
    pub(super) fn note_select(
        &self,
        source: &Arc<Source>,
        scans: &[Scan],
        request: &Request,
    ) -> Result<Option<Explained>> {
        self.note(|| format!("offer of {}", scans.iter().map(Scan::to_string).collect::<Vec<_>>().join(", ")));
        match self.session(source).explain(request.clone()) {
            Err(error) if error.code() == code::DECLINED => {
                self.note(|| format!("  declined by {}", error.message()));
                Ok(None)
            }
            explained => {
                let explained = explained?;
                explained
                    .statements
                    .iter()
                    .for_each(|sql| self.note(|| format!("  source {} runs {sql}", source.name)));
                if !explained.inexact_tests.is_empty() {
                    self.note(|| "  what SQL cannot decide exactly is tested again".into());
                }
                Ok(Some(explained))
            }
        }
    }

    /// What a database would run for the route. It also fails where reading would fail at once.
    pub(super) fn statements(&self, scan: &Scan, route: &Route) -> Result<Vec<String>> {
        let Located::Source(source, scope) = self.catalog.entries.locate(&scan.scope)? else { return Ok(Vec::new()) };
        let request = Request::Read(v1::ReadRequest { scope: Some(scope), ..route.request(scan) });
        Ok(self.session(source).explain(request)?.statements)
    }

    pub(super) fn note_route(&self, scan: &Scan, route: &Route) -> Result<()> {
        if self.notes.is_none() {
            return Ok(());
        }
        let sent = |pattern| match self.catalog.entries.locate(&scan.scope) {
            Ok(Located::Source(source, _)) => {
                format!("  source {} is sent {}", source.name, Scan { pattern, ..scan.clone() })
            }
            _ => format!("  the definition is worked out for {}", Scan { pattern, ..scan.clone() }),
        };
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
        let statements = route.needs_source().then(|| self.statements(scan, route)).transpose()?;
        statements.into_iter().flatten().for_each(|sql| self.note(|| format!("    {sql}")));
        Ok(())
    }
}

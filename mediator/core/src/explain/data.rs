//! Tells where the data of each scan comes from, and why other views were passed over.

use std::sync::Arc;

use xweir_proto::v1::{Mode, plan_node::Role};
use xweir_query::pattern::Pattern;
use xweir_query::plan::{Op, Scan};

use super::PlanTree;
use crate::catalog::{Catalog, Located, View};
use crate::planner::{Behind, DividedPart, Lack, Part, Rejection, ScanPlan, ViewMatch};
use crate::query::{Event, OfferOutcome, ResultPlan};

/// The depths of a read, of what it is made of, and of a statement below that.
const READ: usize = 1;
const SUPPLIER: usize = 2;
const STATEMENT: usize = 3;

const SKIPPED_CHECK: &str = "the source is not asked what has changed, since the view is within the allowed staleness";
const COPIED: &str = "is copied from another node when the query runs";

fn mode_of_plan(plan: &ScanPlan) -> Mode {
    if plan.views().is_empty() {
        Mode::SourceOnly
    } else if plan.needs_source() {
        Mode::ViewPlusSource
    } else {
        Mode::ViewOnly
    }
}

/// Where the operator's data has come from, if it reads any.
pub fn mode_of(op: &Op, events: &[Event]) -> Mode {
    let scans = || {
        events.iter().filter_map(|event| if let Event::Scan(scan, plan, _) = event { Some((scan, plan)) } else { None })
    };
    match op {
        Op::Scan(own) => {
            let same = scans().find(|(scan, _)| (&scan.scope, &scan.pattern) == (&own.scope, &own.pattern));
            // A join adds its keys to a scan.
            let narrowed = || scans().find(|(scan, _)| scan.scope == own.scope);
            let is_pushed = |event: &Event| matches!(event, Event::Offer(scans, _, OfferOutcome::Taken(_)) if scans.iter().any(|scan| scan.scope == own.scope));
            match same.or_else(narrowed) {
                Some((_, plan)) => mode_of_plan(plan),
                None if events.iter().any(is_pushed) => Mode::SourceOnly,
                None => Mode::Unspecified,
            }
        }
        Op::Stored { view: name, .. } => {
            let is_used = |event: &Event| matches!(event, Event::Result(view, ResultPlan::Stored { .. } | ResultPlan::Elsewhere) if view.name() == name.as_str());
            if events.iter().any(is_used) { Mode::ViewOnly } else { Mode::Unspecified }
        }
        _ => Mode::Unspecified,
    }
}

pub fn add_event(tree: &mut PlanTree, event: &Event, catalog: &Catalog) {
    let mut remark = |depth, text: String| _ = tree.add(depth, Role::Remark, text);
    match event {
        Event::Scan(scan, plan, statements) => ScanReport { tree, scan, catalog }.add(plan, statements),
        Event::Result(view, plan) => add_result(tree, view, plan, catalog),
        Event::Offer(scans, source, outcome) => add_offer(tree, scans, source, outcome),
        Event::PassedOver(rejected) => {
            rejected.iter().for_each(|(view, reason)| remark(READ, not_used(view, reason, catalog)))
        }
        Event::Document(scan) => remark(READ, format!("scan {scan}, the view as a document")),
        Event::OfferGivenUp(cause) => remark(SUPPLIER, format!("it gives up, so the scans run on their own: {cause}")),
        Event::Index(name, candidates) => remark(SUPPLIER, format!("index {name} gives {candidates} candidates")),
        Event::Refreshed(view) => {
            remark(READ, format!("view {view} was out of date, and the query waited for its refresh"))
        }
        Event::TakesKeys => {
            remark(SUPPLIER, "the keys of the join are added to that while they are few; --analyze shows them".into())
        }
        Event::ComputesNames => {
            remark(READ, "some documents are named only when the query runs; --analyze shows them".into())
        }
        Event::TooMany => remark(READ, "the later scans are left out".into()),
    }
}

fn not_used(view: &Arc<View>, rejection: &Rejection, catalog: &Catalog) -> String {
    let sources = catalog.entries.sources_behind(view);
    let feed_hint = match sources.iter().find(|source| source.could_have_feed()) {
        Some(source) => format!("; ?changes=feed in the URL of source {} would make the check short", source.name),
        None => String::new(),
    };
    let reason = match rejection {
        Rejection::Miss(miss) => miss.to_string(),
        Rejection::NotAtHand => "no node that holds it answers".into(),
        Rejection::NothingOnPath => "it holds nothing on the query's path".into(),
        Rejection::SearchTooDear => "asking the source costs less".into(),
        Rejection::LatelyDearer { view, source } => {
            format!("with its check it has lately taken {view:.1?}, and the source takes {source:.1?}{feed_hint}")
        }
        Rejection::CheckTooSlow { expected } => {
            format!(
                "the source has been written, so its check would take {expected:.1?}, and asking the source costs less{feed_hint}"
            )
        }
        Rejection::OutOfDate => "it is out of date".into(),
        Rejection::Unstored(reason) => (*reason).into(),
    };
    format!("view {} is not used: {reason}", view.name())
}

fn add_result(tree: &mut PlanTree, view: &Arc<View>, plan: &ResultPlan, catalog: &Catalog) {
    let text = match plan {
        ResultPlan::Rejected(reason) => {
            tree.add(READ, Role::Remark, not_used(view, reason, catalog));
            return;
        }
        ResultPlan::Stored { contents, .. } if contents.totals().is_some() => {
            "holds the result of its definition, and its totals"
        }
        ResultPlan::Stored { .. } => "holds the whole result of its definition",
        ResultPlan::Elsewhere => COPIED,
    };
    let node = tree.add(READ, Role::View, text);
    node.name = view.name().into();
    node.set_mode(Mode::ViewOnly);
    if let ResultPlan::Stored { skips_check: true, .. } = plan {
        tree.add(SUPPLIER, Role::Remark, SKIPPED_CHECK);
    }
}

fn add_offer(tree: &mut PlanTree, scans: &[Scan], source: &str, outcome: &OfferOutcome) {
    let text = format!("offer of {}", scans.iter().map(Scan::to_string).collect::<Vec<_>>().join(", "));
    match outcome {
        OfferOutcome::Declined(cause) => {
            tree.add(READ, Role::Remark, text);
            tree.add(SUPPLIER, Role::Remark, format!("declined by {cause}"));
        }
        OfferOutcome::Taken(explained) => {
            tree.add(READ, Role::Read, text).set_mode(Mode::SourceOnly);
            for sql in &explained.statements {
                tree.add(SUPPLIER, Role::Source, format!("runs {sql}")).name = source.into();
            }
            if !explained.inexact_tests.is_empty() {
                tree.add(SUPPLIER, Role::Remark, "what SQL cannot decide exactly is tested again");
            }
        }
    }
}

struct ScanReport<'a> {
    tree: &'a mut PlanTree,
    scan: &'a Scan,
    catalog: &'a Catalog,
}

/// Empty for all the documents.
fn for_some(documents: usize, total: usize) -> String {
    if documents == total { String::new() } else { format!(", for {documents} of {total} documents") }
}

impl ScanReport<'_> {
    fn add(&mut self, plan: &ScanPlan, statements: &[String]) {
        self.tree.add(READ, Role::Read, format!("scan {}", self.scan)).set_mode(mode_of_plan(plan));
        for (view, reason) in &plan.rejected {
            self.tree.add(SUPPLIER, Role::Remark, not_used(view, reason, self.catalog));
        }
        for Behind { view, lacks, .. } in &plan.behind {
            let remedy = match lacks {
                Lack::Data { .. } => "the changed part comes from the source".into(),
                Lack::OverlaidRows(1) => "1 changed row from the change feed is laid over it".into(),
                Lack::OverlaidRows(rows) => format!("{rows} changed rows from the change feed are laid over it"),
                Lack::Nothing => continue,
            };
            self.tree.add(SUPPLIER, Role::Remark, format!("view {} is out of date, so {remedy}", view.name()));
        }
        if plan.skips_check {
            self.tree.add(SUPPLIER, Role::Remark, SKIPPED_CHECK);
        }
        let read_by_name: usize =
            plan.parts.iter().map(|part| if let Part::Source(Some(names)) = part { names.len() } else { 0 }).sum();
        for part in &plan.parts {
            match part {
                Part::Local(local) => {
                    self.add_answer(&local.matched, "alone", &for_some(local.documents, local.documents + read_by_name))
                }
                Part::Source(None) => self.add_read(&self.scan.pattern, ""),
                Part::Source(Some(_)) => self.add_read(&self.scan.pattern, ", for the other documents"),
                Part::Divided(divided) => self.add_divided(divided),
                Part::Peer(view) => self.add_view(view, COPIED.into()),
            }
        }
        statements.iter().for_each(|sql| _ = self.tree.add(STATEMENT, Role::Statement, sql));
    }

    fn add_divided(&mut self, divided: &DividedPart) {
        let total = divided.documents.len();
        let mut helped = 0;
        for (group, documents) in divided.helped_groups() {
            helped += documents.len();
            let which = for_some(documents.len(), total);
            let is_alone = group.remainder.is_none() && group.answering.len() == 1 && !divided.lacks_ranges;
            for &number in &group.answering {
                self.add_answer(&divided.matches[number], if is_alone { "alone" } else { "for its part" }, &which);
            }
            for ViewMatch { view, stored, .. } in group.filling.iter().map(|&number| &divided.matches[number]) {
                self.add_view(view, format!("fills in {stored}{which}, which the source leaves out"));
            }
            if let Some(remainder) = &group.remainder {
                self.add_read(remainder, &which);
            }
        }
        if divided.lacks_ranges {
            self.add_read(&self.scan.pattern, ", for the changed key ranges");
        }
        if helped < total {
            self.add_read(&self.scan.pattern, if helped > 0 { ", for the other documents" } else { "" });
        }
    }

    fn add_answer(&mut self, matched: &ViewMatch, share: &str, which: &str) {
        self.add_view(&matched.view, format!("answers {share}{which}: it holds {}", matched.stored));
    }

    fn add_view(&mut self, view: &View, text: String) {
        self.tree.add(SUPPLIER, Role::View, text).name = view.name().into();
    }

    fn add_read(&mut self, pattern: &Pattern, which: &str) {
        let sent = Scan { pattern: pattern.clone(), ..self.scan.clone() };
        if let Ok(Located::Source(source, _)) = self.catalog.entries.locate(&sent.scope) {
            self.tree.add(SUPPLIER, Role::Source, format!("is sent {sent}{which}")).name = source.name.clone();
        } else {
            self.tree.add(SUPPLIER, Role::Remark, format!("the definition is worked out for {sent}{which}"));
        }
    }
}

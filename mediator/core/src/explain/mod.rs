//! `explain`: a query's operators, and where the data of each scan comes from.
//!
//! A query that runs leaves events as it decides. For one that does not run, [`preview`] makes the same decisions. The
//! events become a [`PlanTree`] (`data`), which clients get as it is and as text.

mod data;
mod preview;
mod tree;

use xweir_proto::v1::{self, plan_node::Role};
use xweir_query::{Plan, Profile};

pub use preview::preview;
pub use tree::PlanTree;

use crate::query::QueryContext;

/// What is to be told of a query beside its summary.
#[derive(Clone, Copy, PartialEq)]
pub enum Reporting {
    /// The plan that it would run. No data is read.
    Preview,
    /// The plan that it ran.
    Plan,
    /// That plan, with what each operator did.
    Analysis,
}

/// The operators of `plan`, and what the context has decided since it was last asked.
pub fn report(context: &QueryContext, plan: &Plan, profile: &Profile) -> PlanTree {
    let events = context.take_events();
    let mut tree = PlanTree::default();
    tree.add(0, Role::Section, "plan");
    for line in plan.lines(profile) {
        let node = tree.add(line.depth + 1, Role::Operator, line.text);
        node.figures = line.figures.unwrap_or_default();
        node.set_mode(line.op.map_or(v1::Mode::Unspecified, |op| data::mode_of(op, &events)));
    }
    if !events.is_empty() {
        tree.add(0, Role::Section, "data");
        events.iter().for_each(|event| data::add_event(&mut tree, event, context.catalog));
    }
    if !plan.rewrites.is_empty() {
        tree.add(0, Role::Remark, format!("rewrites: {}", plan.rewrites.join(", ")));
    }
    tree.shorten_names(plan);
    tree
}

pub fn explanation(summary: v1::Summary, tree: PlanTree, reporting: Reporting) -> v1::ExplainResponse {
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
    if reporting == Reporting::Analysis {
        let v1::Summary { source_requests, source_items, source_bytes, .. } = summary;
        text += &format!("from sources: requests {source_requests}, items {source_items}, bytes {source_bytes}\n");
    }
    for warning in &summary.warnings {
        text += &format!("warning: {}\n", warning.replace(char::is_control, " "));
    }
    v1::ExplainResponse { text: text + &tree.to_string(), summary: Some(summary), plan: tree.into_nodes() }
}

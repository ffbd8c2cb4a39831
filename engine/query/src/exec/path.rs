//! Steps along axes, document order, and sets of nodes.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;
use xweir_xml::{Axis, Kind, NodeId, NodeTest, Segment, Walk};

use super::Evaluator;
use super::frame::Frame;
use crate::plan::{Expr, Op, SetOperator};
use crate::value::{Column, ColumnBuilder, ItemRef, NodeRef, sort_in_document_order};
use crate::{Error, Result};

/// Results with duplicates are thinned out whenever they have grown by this many.
const THIN_OUT_AFTER: usize = 1 << 16;

#[inline]
fn require_node<'a>(item: ItemRef<'a>, code: &str, role: &str) -> Result<NodeRef<'a>> {
    item.node().ok_or_else(|| Error::new(code, format!("{role} must be a node, but is {}", item.describe())))
}

/// Whether the step from `done` has reached all that the step from `next` would.
fn covers(axis: Axis, done: NodeRef, next: NodeRef) -> bool {
    let segment = done.segment;
    let siblings = || segment.parent(done.id) == segment.parent(next.id) && done.kind() != Kind::Attribute;
    Arc::ptr_eq(segment, next.segment)
        && match axis {
            Axis::Descendant => (done.id..segment.after(done.id)).contains(&next.id),
            Axis::FollowingSibling => done.id <= next.id && siblings(),
            Axis::PrecedingSibling => done.id >= next.id && siblings(),
            Axis::Following => segment.is_one_tree() && segment.after(done.id) <= segment.after(next.id),
            Axis::Preceding => segment.is_one_tree() && done.id >= next.id,
            _ => false,
        }
}

type Steps<'a> = SmallVec<[(Axis, &'a NodeTest); 4]>;

/// The last steps of a path that can be taken as one, and what they start from.
pub(super) fn chain(mut expr: &Expr) -> (&Expr, Steps<'_>) {
    let mut steps = Steps::new();
    while let Op::Step(axis, test) = &expr.op
        && steps.first().is_none_or(|next| {
            Walk::can_chain(next.0, next.1) && (Walk::can_lead(*axis) || Walk::can_chain(*axis, test))
        })
    {
        steps.insert(0, (*axis, test));
        expr = &expr.args[0];
    }
    (expr, steps)
}

#[inline]
fn context(item: ItemRef<'_>) -> Result<NodeRef<'_>> {
    require_node(item, "XPTY0019", "what a step starts from")
}

/// How many nodes [`step`] gives in each row.
pub(super) fn count(input: &Column, steps: &Steps, evaluator: &Evaluator) -> Result<Vec<i64>> {
    if input.runs().any(|run| run.count() > 1) {
        return Ok(step(input, steps, evaluator)?.runs().map(|run| run.count().into()).collect());
    }
    let (mut walk, mut scratch) = (Walk::new(steps[0].0, steps[0].1).then(&steps[1..]), Vec::new());
    let mut count = |item| context(item).map(|node| walk.count(node.segment, node.id, &mut scratch) as i64);
    (0..input.rows()).map(|row| input.first(row).map_or(Ok(0), &mut count)).collect()
}

pub(super) fn step(input: &Column, steps: &Steps, evaluator: &Evaluator) -> Result<Column> {
    let (axis, test) = steps[0];
    let (mut walk, mut ids, mut nodes) = (Walk::new(axis, test).then(&steps[1..]), Vec::new(), Vec::new());
    let rows = if input.is_constant() { 1 } else { input.rows() };
    let output = ColumnBuilder::build(rows, |row, out| {
        let run = input.run(row);
        if run.count() == 0 {
            return Ok(());
        } else if run.count() == 1 {
            let node = context(input.items().get(run.start))?;
            ids.clear();
            walk.step(node.segment, node.id, &mut ids);
            out.push_nodes(node.segment, &ids);
            return Ok(());
        }
        if let Some(found) = step_in_order(input, row, &mut walk, &mut ids) {
            found.into_iter().for_each(|(segment, places)| out.push_nodes(segment, &ids[places]));
            return Ok(());
        }
        let mut items = input.row(row);
        let backwards = matches!(axis, Axis::Preceding | Axis::PrecedingSibling);
        let (mut done, mut thinned) = (None, 0);
        while let Some(item) = if backwards { items.next_back() } else { items.next() } {
            let node = context(item)?;
            if !done.is_some_and(|done| covers(axis, done, node)) {
                done = Some(node);
                ids.clear();
                walk.step(node.segment, node.id, &mut ids);
                nodes.extend(ids.iter().map(|&id| node.with(id)));
            }
            if nodes.len() > 2 * thinned + THIN_OUT_AFTER {
                evaluator.check_interrupt()?;
                sort_in_document_order(&mut nodes);
                thinned = nodes.len();
            }
        }
        sort_in_document_order(&mut nodes);
        out.extend(nodes.drain(..).map(ItemRef::Node));
        Ok(())
    })?;
    Ok(if rows < input.rows() { output.repeat_first(input.rows()) } else { output })
}

type PlacesBySegment<'a> = SmallVec<[(&'a Arc<Segment>, Range<usize>); 2]>;

/// Leaves in `ids` what the step reaches from a row, and gives the places of each segment's. `None` unless the nodes come in
/// document order by themselves.
fn step_in_order<'a>(
    input: &'a Column,
    row: usize,
    walk: &mut Walk<'a>,
    ids: &mut Vec<NodeId>,
) -> Option<PlacesBySegment<'a>> {
    let mut found = PlacesBySegment::new();
    ids.clear();
    for item in input.row(row) {
        let (node, start) = (item.node()?, ids.len());
        walk.step(node.segment, node.id, ids);
        let Some(&first_new) = ids.get(start) else { continue };
        match found.last_mut() {
            Some((segment, _)) if (NodeRef { segment, id: ids[start - 1] }).order(node.with(first_new)).is_ge() => {
                return None;
            }
            Some((segment, places)) if Arc::ptr_eq(segment, node.segment) => places.end = ids.len(),
            _ => found.push((node.segment, start..ids.len())),
        }
    }
    Some(found)
}

/// The step of `first-n($node/following-sibling::a)`, or of the same against document order.
pub(super) fn limited_sibling_step(limit: &Expr) -> Option<(Axis, &NodeTest, &Expr)> {
    let (step, axis) = match limit.args[0].as_call() {
        Some(("fn:reverse", [step])) => (step, Axis::PrecedingSibling),
        _ => (&limit.args[0], Axis::FollowingSibling),
    };
    match &step.op {
        Op::Step(found, test) if *found == axis && step.args[0].as_variable().is_some() => {
            Some((axis, test, &step.args[0]))
        }
        _ => None,
    }
}

impl Evaluator<'_> {
    /// The value of a limit, if it takes the nearest siblings of single nodes.
    pub(super) fn nearest_siblings(&self, limit: &Expr, count: u32, frame: &Frame) -> Result<Option<Column>> {
        let Some((axis, test, start)) = limited_sibling_step(limit) else { return Ok(None) };
        let input = self.eval(start, frame)?;
        if !input.items().has_only_nodes() || input.runs().any(|run| run.count() > 1) {
            return self.eval(&limit.args[0], frame).map(|all| Some(super::scalar::limit(&all, count)));
        }
        let nearest = |row, out: &mut ColumnBuilder| {
            if let Some(ItemRef::Node(node)) = input.first(row) {
                out.push_nodes(node.segment, &node.segment.nearest_siblings(node.id, axis, test, count as usize));
            }
            Ok(())
        };
        ColumnBuilder::build(input.rows(), nearest).map(Some)
    }
}

pub(super) fn root(input: &Column) -> Result<Column> {
    ColumnBuilder::build(input.rows(), |row, out| {
        for item in input.row(row) {
            let node = require_node(item, "XPTY0020", "the context of `/`")?;
            let root = node.with(node.segment.root(node.id));
            if root.kind() != Kind::Document {
                return Err(Error::new("XPDY0050", "`/` needs a document, but the context node is in none"));
            }
            out.push(ItemRef::Node(root));
        }
        Ok(())
    })
}

pub(super) fn result(input: Column) -> Result<Column> {
    let mut nodes = Vec::new();
    ColumnBuilder::build(input.rows(), |row, out| {
        nodes.extend(input.row(row).filter_map(ItemRef::node));
        if nodes.is_empty() {
            return out.append(&input, row);
        } else if nodes.len() < input.row(row).len() {
            return Err(Error::new(
                "XPTY0018",
                "the last step of a path gives both nodes and atomic values; `!` in place of its `/` allows that",
            ));
        }
        sort_in_document_order(&mut nodes);
        out.extend(nodes.drain(..).map(ItemRef::Node));
        Ok(())
    })
}

pub(super) fn combine(operator: SetOperator, left: &Column, right: &Column) -> Result<Column> {
    fn sorted<'a>(items: impl Iterator<Item = ItemRef<'a>>) -> Result<Vec<NodeRef<'a>>> {
        let role = "each item of a union, intersection or difference";
        let mut nodes = items.map(|item| require_node(item, "XPTY0004", role)).collect::<Result<_>>()?;
        sort_in_document_order(&mut nodes);
        Ok(nodes)
    }
    let mut others = Vec::new();
    ColumnBuilder::build(left.rows(), |row, out| {
        if operator == SetOperator::Union {
            out.extend(sorted(left.row(row).chain(right.row(row)))?.into_iter().map(ItemRef::Node));
            return Ok(());
        }
        let mut nodes = sorted(left.row(row))?;
        if row == 0 || right.run(row) != right.run(row - 1) {
            others = sorted(right.row(row))?;
        }
        let shared = |node: NodeRef| others.binary_search_by(|other| other.order(node)).is_ok();
        nodes.retain(|&node| shared(node) == (operator == SetOperator::Intersect));
        out.extend(nodes.into_iter().map(ItemRef::Node));
        Ok(())
    })
}

//! Runs a pattern on a segment, one path of the summary at a time.
//!
//! All nodes of one path have the same depth, so they never nest. A step from all of them is another path's whole
//! list, found without touching a node.

use std::borrow::Cow;

use xweir_xml::{Axis, NodeId, PathId, Segment, seek, seek_ahead};

use super::sorted::{intersect, subtract, unite};
use super::{Condition, Pattern, Step, ValueTest};
use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::{Error, Result};

/// Nodes of one path, in document order.
type Nodes<'a> = Cow<'a, [NodeId]>;

/// Confines one step of a pattern to some nodes, or to their subtrees.
#[derive(Clone, Copy)]
pub struct Within<'a> {
    pub step: usize,
    /// In document order.
    pub nodes: &'a [NodeId],
    pub or_below: bool,
}

/// What indexes have found in one segment, for conditions of the very pattern that is run.
pub trait Lookups {
    /// At least the nodes of `path` for which `condition` is not false, in document order.
    fn candidates(&self, condition: &Condition, path: PathId) -> Option<&[NodeId]>;

    /// Whether `condition`, or one inside it, has candidates. It is then tested before those beside it.
    fn leads(&self, condition: &Condition) -> bool;
}

impl Within<'_> {
    fn keep(self, segment: &Segment, candidates: &[NodeId]) -> Vec<NodeId> {
        if !self.or_below {
            return intersect(candidates, self.nodes);
        } else if candidates.len() * 16 < self.nodes.len() {
            let is_top = |node: NodeId| self.nodes.binary_search(&node).is_ok();
            return candidates
                .iter()
                .copied()
                .filter(|&node| is_top(node) || segment.ancestors(node).any(is_top))
                .collect();
        }
        let (mut passed, mut end) = (self.nodes.iter().peekable(), 0);
        let is_inside = |&node: &NodeId| {
            while let Some(&top) = passed.next_if(|&&top| top <= node) {
                end = end.max(segment.after(top));
            }
            node < end
        };
        candidates.iter().copied().filter(is_inside).collect()
    }
}

impl Pattern {
    /// The selected nodes, in document order.
    pub fn select(&self, segment: &Segment) -> Result<Vec<NodeId>> {
        self.select_within(segment, None, None)
    }

    /// Like [`Pattern::select`], for a segment that holds only some subtrees whole.
    pub fn select_within(
        &self,
        segment: &Segment,
        within: Option<Within>,
        lookups: Option<&dyn Lookups>,
    ) -> Result<Vec<NodeId>> {
        let mut selector = Selector { segment, lookups, failures: Vec::new() };
        let possible = selector.follow(&self.steps, within, true);
        if selector.failures.is_empty() {
            return Ok(possible);
        }
        match subtract(&possible, &selector.follow(&self.steps, within, false)).first() {
            None => Ok(possible),
            Some(&doubtful) => Err(selector.failure_nearest(doubtful)),
        }
    }
}

pub(super) enum Failure {
    NotANumber,
    Several,
}

pub(super) struct Selector<'a> {
    pub segment: &'a Segment,
    lookups: Option<&'a dyn Lookups>,
    pub failures: Vec<(NodeId, Failure)>,
}

impl<'a> Selector<'a> {
    /// `on_error` is the truth value that a failing test counts as.
    fn follow(&mut self, steps: &[Step], within: Option<Within>, on_error: bool) -> Vec<NodeId> {
        let mut groups: Vec<(PathId, Nodes)> = vec![(0, Cow::Borrowed(&[0]))];
        for (index, step) in steps.iter().enumerate() {
            let allowed = within.filter(|within| within.step == index);
            groups = self.advance(&groups, step, allowed, on_error);
        }
        merge(groups)
    }

    fn advance(
        &mut self,
        groups: &[(PathId, Nodes)],
        step: &Step,
        allowed: Option<Within>,
        on_error: bool,
    ) -> Vec<(PathId, Nodes<'a>)> {
        let mut reached: Vec<(PathId, Nodes<'a>)> = Vec::new();
        let mut covered = 0..0;
        for (from, nodes) in groups {
            // Below a path that is taken whole, a step to descendants finds nothing new.
            if covered.contains(from) {
                continue;
            } else if step.axis == Axis::Descendant && nodes.len() == self.segment.count_at(*from) as usize {
                covered = self.segment.summary().below(*from);
            }
            self.segment
                .summary()
                .step(*from, step.axis, &step.test, |to| reached.push((to, self.relate(*from, nodes, to))));
        }
        reached.sort_by_key(|group| group.0);
        reached.dedup_by(|later, earlier| {
            let same = later.0 == earlier.0;
            if same {
                earlier.1 = unite(&earlier.1, &later.1).into();
            }
            same
        });
        reached.retain_mut(|(path, nodes)| {
            if step.condition != Condition::TRUE {
                *nodes = self.filter(&step.condition, *path, nodes, on_error).into();
            }
            // A view of whole documents holds every node, and most others hold all nodes of their path.
            let has_all =
                |allowed: &Within| (allowed.or_below && allowed.nodes.first() == Some(&0)) || allowed.nodes == &**nodes;
            if let Some(allowed) = allowed.filter(|allowed| !has_all(allowed)) {
                *nodes = allowed.keep(self.segment, nodes).into();
            }
            !nodes.is_empty()
        });
        reached
    }

    /// The nodes of path `to` that lie below, at or above `nodes`, which have path `from`.
    pub(super) fn relate(&self, from: PathId, nodes: &[NodeId], to: PathId) -> Nodes<'a> {
        let (segment, list) = (self.segment, self.segment.nodes_at(to));
        let (mut found, mut cursor) = (Vec::with_capacity(nodes.len().min(list.len())), 0);
        if to < from && nodes.len() == list.len() && segment.has_one_each(to, from) {
            return Cow::Borrowed(list);
        } else if to < from {
            found.extend(nodes.iter().map(|&node| {
                // The ancestor is the last node of its path that starts before.
                cursor = seek_ahead(list, cursor, node);
                list[cursor - 1]
            }));
            found.dedup();
        } else if nodes.len() == segment.count_at(from) as usize {
            return Cow::Borrowed(list);
        } else if segment.has_one_each(from, to) {
            let peers = segment.nodes_at(from);
            found.extend(nodes.iter().map(|&node| {
                cursor = seek_ahead(peers, cursor, node) + 1;
                list[cursor - 1]
            }));
        } else {
            let (peers, mut next) = (segment.nodes_at(from), 0);
            for &node in nodes {
                // A node's descendants are those before the next node of its path.
                next = seek_ahead(peers, next, node) + 1;
                let first = seek_ahead(list, cursor, node);
                cursor = peers.get(next).map_or(list.len(), |&peer| seek_ahead(list, first, peer));
                found.extend(list[first..cursor].iter().copied());
            }
        }
        Cow::Owned(found)
    }

    /// The `nodes` that meet `condition`.
    fn filter(&mut self, condition: &Condition, path: PathId, nodes: &[NodeId], on_error: bool) -> Vec<NodeId> {
        let (lookups, narrowed) = (self.lookups, self.lookups.and_then(|found| found.candidates(condition, path)));
        let narrowed = narrowed.map(|candidates| intersect(candidates, nodes));
        let nodes = narrowed.as_deref().unwrap_or(nodes);
        match condition {
            _ if nodes.is_empty() => Vec::new(),
            Condition::All(operands) => {
                let leads = |operand: &&Condition| lookups.is_some_and(|found| found.leads(operand));
                let ordered = operands.iter().filter(leads).chain(operands.iter().filter(|operand| !leads(operand)));
                ordered
                    .fold(Cow::Borrowed(nodes), |left, operand| self.filter(operand, path, &left, on_error).into())
                    .into_owned()
            }
            Condition::Any(operands) => {
                let texts: Vec<&str> = operands.iter().filter_map(only_text).collect();
                let mut numbers: Vec<f64> = operands.iter().filter_map(only_number).collect();
                numbers.sort_by(f64::total_cmp);
                // The first number is also tested on its own, which deals with values that are none.
                let first_number = operands.iter().find(|operand| only_number(operand).is_some());
                let others =
                    operands.iter().filter(|operand| only_text(operand).is_none() && only_number(operand).is_none());
                let others = others.chain(first_number);
                let listed =
                    unite(&self.with_text_among(&texts, path, nodes), &self.with_number_among(&numbers, path, nodes));
                others.fold(listed, |found, operand| unite(&found, &self.filter(operand, path, nodes, on_error)))
            }
            Condition::Not(inner) => subtract(nodes, &self.filter(inner, path, nodes, !on_error)),
            Condition::Perhaps(inner) => {
                let earlier = self.failures.len();
                let found = self.filter(inner, path, nodes, true);
                self.failures.truncate(earlier);
                found
            }
            Condition::Has(step) => {
                let mut found = Vec::new();
                for (to, hits) in self.advance(&[(path, Cow::Borrowed(nodes))], step, None, on_error) {
                    let above = self.relate(to, &hits, path);
                    found = if found.is_empty() { above.into_owned() } else { unite(&found, &above) };
                }
                // Going back down from an ancestor also finds nodes that were not asked about.
                if step.axis.is_downward() { found } else { intersect(&found, nodes) }
            }
            Condition::Single(steps) => {
                let start = vec![(path, Cow::Owned(nodes.to_vec()))];
                let hits = merge(steps.iter().fold(start, |groups, step| self.advance(&groups, step, None, true)));
                let (segment, mut cursor) = (self.segment, 0);
                let mut has_several = |node: NodeId| {
                    cursor = seek(&hits, cursor, node);
                    hits.get(cursor + 1).is_some_and(|&second| second < segment.after(node))
                };
                let several: Vec<NodeId> = nodes.iter().copied().filter(|&node| has_several(node)).collect();
                self.failures.extend(several.iter().map(|&node| (node, Failure::Several)));
                subtract(nodes, if on_error { &[] } else { &several })
            }
            Condition::Value(test) => self.with_value(test, path, nodes, on_error),
        }
    }

    /// The error of the failed test that lies nearest to `node` in the tree.
    fn failure_nearest(&self, node: NodeId) -> Error {
        let segment = self.segment;
        let inside = |top: NodeId| self.failures.iter().find(|failure| (top..segment.after(top)).contains(&failure.0));
        let (node, failure) =
            std::iter::once(node).chain(segment.ancestors(node)).find_map(inside).unwrap_or(&self.failures[0]);
        let name = std::iter::once(*node).chain(segment.parent(*node)).map(|near| segment.name(near));
        let name = name.filter(|name| !name.local.is_empty()).map(ToString::to_string).next().unwrap_or_default();
        match failure {
            Failure::Several => Error::new("XPTY0004", format!("a test takes one value, but one `{name}` has several")),
            Failure::NotANumber => {
                let cause = Atomic::parse(&segment.value(*node), AtomicType::Double).err();
                let cause = cause.as_ref().map_or("", Error::message);
                Error::new("FORG0001", format!("`{name}` is compared with a number: {cause}"))
            }
        }
    }
}

fn only_text(condition: &Condition) -> Option<&str> {
    if let Condition::Value(test) = condition { test.only_text() } else { None }
}

fn only_number(condition: &Condition) -> Option<f64> {
    match condition {
        Condition::Value(ValueTest::Number { operator: Comparison::Eq, value, strict: true }) => Some(*value),
        _ => None,
    }
}

fn merge(mut groups: Vec<(PathId, Nodes)>) -> Vec<NodeId> {
    let mut nodes = groups.pop().map_or_else(Vec::new, |group| group.1.into_owned());
    if !groups.is_empty() {
        groups.iter().for_each(|group| nodes.extend_from_slice(&group.1));
        // The stable sort finds the runs and merges them.
        nodes.sort();
    }
    nodes
}

//! One step along an axis, for many context nodes in turn.

use crate::{Axis, Kind, NodeId, NodeTest, Segment};

/// Looking into one path's list costs about as much as testing this many nodes.
const NODES_PER_LIST: usize = 8;

/// The number of entries of sorted `list` below `bound`. It gallops from `hint`, so a run of rising bounds is linear.
#[inline]
pub fn seek(list: &[NodeId], hint: usize, bound: NodeId) -> usize {
    if hint > 0 && list[hint - 1] >= bound {
        return list[..hint].partition_point(|&node| node < bound);
    } else if list.get(hint).is_none_or(|&node| node >= bound) {
        return hint;
    }
    let (mut low, mut stride) = (hint, 1);
    while low + stride <= list.len() && list[low + stride - 1] < bound {
        low += stride;
        stride *= 2;
    }
    low + list[low..list.len().min(low + stride - 1)].partition_point(|&node| node < bound)
}

/// Remembers which paths the step led to last time, and how far it got in their node lists.
pub struct Walk<'a> {
    axis: Axis,
    test: &'a NodeTest,
    segment: Option<&'a Segment>,
    /// The nodes of the last context's path, and its place among them.
    contexts: (&'a [NodeId], usize),
    lists: Vec<(&'a [NodeId], usize)>,
}

impl<'a> Walk<'a> {
    pub fn new(axis: Axis, test: &'a NodeTest) -> Walk<'a> {
        Walk { axis, test, segment: None, contexts: (&[], 0), lists: Vec::new() }
    }

    /// Appends the nodes that the step reaches from `node`, in document order.
    pub fn step(&mut self, segment: &'a Segment, node: NodeId, out: &mut Vec<NodeId>) {
        let listed = matches!(self.axis, Axis::Child | Axis::Attribute | Axis::Descendant);
        if !listed || !self.step_by_lists(segment, node, out) {
            self.step_by_testing(segment, node, out);
        }
    }

    /// Declines where the subtree is small beside the number of lists.
    #[inline]
    fn step_by_lists(&mut self, segment: &'a Segment, node: NodeId, out: &mut Vec<NodeId>) -> bool {
        let (peers, place) = &mut self.contexts;
        let is_same_segment = self.segment.is_some_and(|last| std::ptr::eq(last, segment));
        *place = if is_same_segment { seek(peers, *place, node) } else { 0 };
        if !is_same_segment || peers.get(*place) != Some(&node) {
            let path = segment.path(node);
            (self.segment, *peers) = (Some(segment), segment.nodes_at(path));
            *place = seek(peers, 0, node);
            self.lists.clear();
            segment.summary.step(path, self.axis, self.test, |to| self.lists.push((segment.nodes_at(to), 0)));
        }
        // What lies on a path below and before the next node of this path is in this node. So only lists are read.
        let end = peers.get(*place + 1).copied().unwrap_or(segment.node_count());
        let several = self.lists.len() > 1;
        if several
            && (self.axis != Axis::Descendant
                || self.lists.len() * NODES_PER_LIST > (segment.after(node) - node) as usize)
        {
            return false;
        }
        let before = out.len();
        for (list, cursor) in &mut self.lists {
            let first = seek(list, *cursor, node);
            *cursor = seek(list, first, end);
            out.extend(list[first..*cursor].iter().copied());
        }
        if several {
            out[before..].sort();
        }
        true
    }

    fn step_by_testing(&self, segment: &Segment, node: NodeId, out: &mut Vec<NodeId>) {
        let passes = |&found: &NodeId| segment.summary.passes(segment.path(found), self.test);
        let in_content = |&found: &NodeId| segment.kind(found) != Kind::Attribute;
        let parent_of_sibling = || segment.parent(node).filter(|_| in_content(&node));
        let before = out.len();
        if matches!(self.axis, Axis::Itself | Axis::DescendantOrSelf | Axis::AncestorOrSelf) && passes(&node) {
            out.push(node);
        }
        match self.axis {
            Axis::Itself => {}
            Axis::Child => out.extend(segment.children(node).filter(passes)),
            Axis::Attribute => out.extend(segment.attributes(node).filter(passes)),
            Axis::Descendant | Axis::DescendantOrSelf => {
                out.extend((node + 1..segment.after(node)).filter(in_content).filter(passes));
            }
            Axis::Parent => out.extend(segment.parent(node).filter(passes)),
            Axis::Ancestor | Axis::AncestorOrSelf => {
                out.extend(segment.ancestors(node).filter(passes));
                out[before..].reverse();
            }
            Axis::FollowingSibling => {
                let end = parent_of_sibling().map_or(0, |parent| segment.after(parent));
                out.extend(segment.siblings(segment.after(node), end).filter(passes));
            }
            Axis::PrecedingSibling => {
                let first = parent_of_sibling().map_or(node, |parent| parent + 1);
                out.extend(segment.siblings(first, node).filter(in_content).filter(passes));
            }
            Axis::Following => {
                out.extend((segment.after(node)..segment.after(segment.root(node))).filter(in_content).filter(passes));
            }
            Axis::Preceding => {
                let ended = (segment.root(node)..node).filter(|&earlier| segment.after(earlier) <= node);
                out.extend(ended.filter(in_content).filter(passes));
            }
        }
    }
}

//! Steps along axes, for many context nodes in turn.

use smallvec::SmallVec;

use crate::{Axis, Kind, NodeId, NodeTest, PathId, Segment};

/// Looking into one path's list costs about as much as testing this many nodes.
const NODES_PER_LIST: usize = 8;
/// A search in a longer list misses the cache several times.
pub(crate) const LONG_LIST: usize = 1 << 15;

/// Whether `node` follows so closely that lists are still in the processor's cache there.
#[inline]
pub(crate) fn is_near(last: NodeId, node: NodeId) -> bool {
    node.wrapping_sub(last) < 4096
}

/// The number of entries of sorted `list` below `bound`. It gallops from `hint`, so a run of rising bounds is linear.
#[inline(always)]
pub fn seek(list: &[NodeId], hint: usize, bound: NodeId) -> usize {
    if hint > 0 && list[hint - 1] >= bound {
        return list[..hint].partition_point(|&node| node < bound);
    } else if list.get(hint).is_none_or(|&node| node >= bound) {
        return hint;
    } else if list.get(hint + 1).is_none_or(|&node| node >= bound) {
        return hint + 1;
    }
    gallop(list, hint, bound)
}

/// As [`seek`], for a bound that is not below the entry before `hint`, and at a distance that is hard to predict.
#[inline(always)]
pub fn seek_ahead(list: &[NodeId], hint: usize, bound: NodeId) -> usize {
    const NEAR: usize = 8;
    match list[hint..].first_chunk::<NEAR>() {
        Some(near) if near[NEAR - 1] >= bound => {
            hint + near.iter().map(|&node| u32::from(node < bound)).sum::<u32>() as usize
        }
        _ => gallop(list, hint, bound),
    }
}

fn gallop(list: &[NodeId], hint: usize, bound: NodeId) -> usize {
    const NEAR: usize = 16;
    // Counting has no branch to mispredict, and takes a few vector instructions.
    let near = list[hint..]
        .first_chunk::<NEAR>()
        .map(|near| near.iter().map(|&node| u32::from(node < bound)).sum::<u32>() as usize);
    let (mut low, mut stride) = match near {
        Some(NEAR) => (hint + NEAR, NEAR),
        Some(near) => return hint + near,
        None => (hint, 1),
    };
    while low + stride <= list.len() && list[low + stride - 1] < bound {
        low += stride;
        stride *= 2;
    }
    low + list[low..list.len().min(low + stride - 1)].partition_point(|&node| node < bound)
}

#[inline(always)]
fn take_between<'a>(list: &'a [NodeId], cursor: &mut usize, start: NodeId, end: NodeId) -> &'a [NodeId] {
    let first = seek(list, *cursor, start);
    *cursor = seek_ahead(list, first, end);
    &list[first..*cursor]
}

impl Segment {
    /// For each path that passes the test, the node's following or preceding siblings there.
    fn sibling_lists(&self, node: NodeId, axis: Axis, test: &NodeTest) -> SmallVec<[&[NodeId]; 4]> {
        let mut lists = SmallVec::new();
        let Some(parent) = self.parent(node).filter(|_| self.kind(node) != Kind::Attribute) else { return lists };
        let (start, end) = if axis.is_reverse() { (parent, node) } else { (node + 1, self.after(parent)) };
        self.summary().step(self.path(parent), Axis::Child, test, |path| {
            let from_start = &self.nodes_at(path)[self.nodes_at(path).partition_point(|&other| other < start)..];
            lists.push(&from_start[..from_start.partition_point(|&other| other < end)]);
        });
        lists
    }

    /// Up to so many siblings on the axis, the nearest first. The others are not visited.
    pub fn nearest_siblings(&self, node: NodeId, axis: Axis, test: &NodeTest, most: usize) -> SmallVec<[NodeId; 4]> {
        let mut found = SmallVec::<[NodeId; 4]>::new();
        for list in self.sibling_lists(node, axis, test) {
            let count = most.min(list.len());
            found.extend_from_slice(if axis.is_reverse() { &list[list.len() - count..] } else { &list[..count] });
        }
        found.sort_unstable_by_key(|&sibling| sibling.abs_diff(node));
        found.truncate(most);
        found
    }
}

/// Remembers which paths the steps led to last time, and how far it got in their node lists.
pub struct Walk<'a> {
    axis: Axis,
    test: &'a NodeTest,
    further: &'a [(Axis, &'a NodeTest)],
    segment: Option<&'a Segment>,
    /// The nodes of the last context's path, and its place among them.
    contexts: (&'a [NodeId], usize),
    lists: Vec<(&'a [NodeId], usize)>,
    /// Whether there is one list, with a node for each context.
    is_one_each: bool,
    /// The paths of the lists, in order.
    reached: SmallVec<[PathId; 8]>,
    last: NodeId,
}

impl<'a> Walk<'a> {
    pub fn new(axis: Axis, test: &'a NodeTest) -> Walk<'a> {
        Walk {
            axis,
            test,
            further: &[],
            segment: None,
            contexts: (&[], 0),
            lists: Vec::new(),
            is_one_each: false,
            reached: SmallVec::new(),
            last: 0,
        }
    }

    /// Whether the step goes down to few paths, so that it can be taken together with others that do.
    pub fn can_chain(axis: Axis, test: &NodeTest) -> bool {
        matches!(axis, Axis::Child | Axis::Attribute) && (test.local().is_some() || test.kind() == Some(Kind::Text))
    }

    /// Whether the step can stand before steps that [can chain](Walk::can_chain).
    pub fn can_lead(axis: Axis) -> bool {
        matches!(axis, Axis::Child | Axis::Descendant | Axis::DescendantOrSelf)
    }

    /// Goes on by these steps, and visits no node on the way. They must all be ones that [can chain](Walk::can_chain).
    pub fn then(self, further: &'a [(Axis, &'a NodeTest)]) -> Walk<'a> {
        Walk { further, ..self }
    }

    /// Appends the nodes that the steps reach from `node`, in document order.
    #[inline(always)]
    pub fn step(&mut self, segment: &'a Segment, node: NodeId, out: &mut Vec<NodeId>) {
        if self.axis == Axis::Parent {
            return self.step_to_parent(segment, node, out);
        }
        let Some(end) = self.enter(segment, node) else { return self.step_by_testing(segment, node, out) };
        if self.is_one_each {
            return out.push(self.lists[0].0[self.contexts.1]);
        }
        let before = out.len();
        for (list, cursor) in &mut self.lists {
            out.extend(take_between(list, cursor, node, end).iter().copied());
        }
        if self.lists.len() > 1 {
            out[before..].sort();
        }
    }

    /// How many nodes the steps reach from `node`. `scratch` is left empty.
    #[inline]
    pub fn count(&mut self, segment: &'a Segment, node: NodeId, scratch: &mut Vec<NodeId>) -> usize {
        if matches!(self.axis, Axis::FollowingSibling | Axis::PrecedingSibling) {
            return segment.sibling_lists(node, self.axis, self.test).iter().map(|list| list.len()).sum();
        }
        let Some(end) = self.enter(segment, node) else {
            self.step_by_testing(segment, node, scratch);
            return scratch.drain(..).len();
        };
        self.lists.iter_mut().map(|(list, cursor)| take_between(list, cursor, node, end).len()).sum()
    }

    /// Sets the lists up for `node`, and returns the bound of what lies below it there. `None` if the axis has no
    /// lists, or the subtree is small beside their number.
    #[inline(always)]
    fn enter(&mut self, segment: &'a Segment, node: NodeId) -> Option<NodeId> {
        if !matches!(self.axis, Axis::Child | Axis::Attribute | Axis::Descendant) && self.further.is_empty() {
            return None;
        }
        let (peers, place) = &mut self.contexts;
        let is_same_segment = self.segment.is_some_and(|last| std::ptr::eq(last, segment));
        // After a jump, as a join makes them, a few nodes are read sooner than long lists are searched.
        let has_jumped =
            !is_near(std::mem::replace(&mut self.last, node), node) && is_same_segment && peers.len() > LONG_LIST;
        if has_jumped && self.further.is_empty() && (segment.after(node) - node) as usize <= 4 * NODES_PER_LIST {
            return None;
        }
        *place = if is_same_segment { seek(peers, *place + 1, node) } else { 0 };
        if !is_same_segment || peers.get(*place) != Some(&node) {
            self.change_path(segment, node);
        }
        let is_costly = || {
            let is_wide = self.axis != Axis::Descendant && self.further.is_empty();
            is_wide || self.lists.len() * NODES_PER_LIST > (segment.after(node) - node) as usize
        };
        // What lies on a path below and before the next node of this path is in this node. So only lists are read.
        let end = self.contexts.0.get(self.contexts.1 + 1).copied().unwrap_or(NodeId::MAX);
        (self.lists.len() <= 1 || !is_costly()).then_some(end)
    }

    /// Siblings often come one after another, and the last parent then spares the search.
    fn step_to_parent(&mut self, segment: &'a Segment, node: NodeId, out: &mut Vec<NodeId>) {
        let is_child = |parent: NodeId| {
            segment.depth(node) == segment.depth(parent) + 1 && (parent..segment.after(parent)).contains(&node)
        };
        if !(self.segment.is_some_and(|last| std::ptr::eq(last, segment)) && is_child(self.last)) {
            let Some(parent) = segment.parent(node) else { return };
            (self.segment, self.last) = (Some(segment), parent);
        }
        if segment.summary().passes(segment.path(self.last), self.test) {
            out.push(self.last);
        }
    }

    fn change_path(&mut self, segment: &'a Segment, node: NodeId) {
        let (path, mut reached) = (segment.path(node), SmallVec::<[PathId; 8]>::new());
        (self.segment, self.contexts) =
            (Some(segment), (segment.nodes_at(path), seek(segment.nodes_at(path), 0, node)));
        segment.summary().step(path, self.axis, self.test, |to| reached.push(to));
        for (axis, test) in self.further {
            for from in std::mem::take(&mut reached) {
                segment.summary().step(from, *axis, test, |to| reached.push(to));
            }
        }
        self.is_one_each = matches!(reached[..], [only] if segment.has_one_each(path, only));
        self.lists.clear();
        self.lists.extend(reached.iter().map(|&to| (segment.nodes_at(to), 0)));
        reached.sort_unstable();
        self.reached = reached;
    }

    fn step_by_testing(&self, segment: &Segment, node: NodeId, out: &mut Vec<NodeId>) {
        if !self.further.is_empty() {
            let is_reached = |&found: &NodeId| self.reached.binary_search(&segment.path(found)).is_ok();
            return out.extend((node + 1..segment.after(node)).filter(is_reached));
        }
        let passes = |&found: &NodeId| segment.summary().passes(segment.path(found), self.test);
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

//! Parts of a document: cutting them out, and joining them again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use crate::{Builder, NodeId, Segment, TooLarge};

/// Some nodes of one document, in a segment that holds their subtrees and at least the names of their ancestors.
/// Adapters send fragments, views store them, and scans yield them.
#[derive(Clone, Debug)]
pub struct Fragment {
    pub segment: Arc<Segment>,
    /// In document order. One may lie inside another.
    pub selected: Vec<NodeId>,
}

impl Fragment {
    /// A whole document, with its root selected.
    pub fn whole(segment: Arc<Segment>) -> Fragment {
        Fragment { segment, selected: vec![0] }
    }

    /// Copies the selected nodes into a segment that holds only the subtrees of their ancestors `rise` levels up.
    /// The subtrees at the sorted `holes` are left out, unless they hold a selected node.
    pub fn project(&self, rise: u32, holes: &[NodeId]) -> Result<Fragment, TooLarge> {
        let from = &*self.segment;
        let lift = |&node: &NodeId| from.ancestors(node).take(rise as usize).last().unwrap_or(node);
        let mut kept: Vec<NodeId> = self.selected.iter().map(lift).collect();
        kept.sort();
        let holds_selected = |hole: NodeId| {
            let next = self.selected.partition_point(|&node| node < hole);
            self.selected.get(next).is_some_and(|&node| node < from.after(hole))
        };
        let holes: Vec<NodeId> = holes.iter().copied().filter(|&hole| !holds_selected(hole)).collect();
        if holes.is_empty() && covers_all(from, &kept) {
            return Ok(self.clone());
        }

        let mut copy = Copy::new(self);
        let (mut builder, mut open) = (Builder::default(), Vec::<NodeId>::new());
        let (mut node, mut holes) = (0, holes.as_slice());
        for root in kept {
            node = node.max(root);
            while node < from.after(root) {
                holes = &holes[holes.partition_point(|&hole| hole < node)..];
                let hole = holes.first().copied().filter(|&hole| hole < from.after(node));
                if hole != Some(node) {
                    while open.pop_if(|above| from.after(*above) <= node).is_some() {
                        builder.close();
                    }
                    let innermost = open.len();
                    let last = open.last().copied();
                    open.extend(from.ancestors(node).take_while(|&above| Some(above) != last));
                    open[innermost..].reverse();
                    open[innermost..].iter().for_each(|&above| builder.open_in_place(from, above));
                }
                node = match hole {
                    Some(hole) if hole == node => from.after(node),
                    Some(_) => {
                        open.push(node);
                        copy.open(node, &mut builder)
                    }
                    None => copy.subtree(node, &mut builder),
                };
            }
        }
        Ok(Fragment { segment: Arc::new(builder.finish(from.origin.clone())?), selected: copy.selected })
    }

    /// Copies the nodes of the paths that are kept. The parent of such a path must be one too.
    pub fn narrowed(&self, is_kept: &[bool]) -> Result<Fragment, TooLarge> {
        let from = &*self.segment;
        if !is_kept.contains(&false) {
            return Ok(self.clone());
        }
        let mut copy = Copy::new(self);
        let mut builder = Builder::default();
        let mut node = 0;
        while node < from.node_count() {
            if node > 0 && !is_kept[from.path(node) as usize] {
                node = from.after(node);
                continue;
            }
            for _ in from.depth(node) as usize..builder.depth() {
                builder.close();
            }
            let is_parent = from.kind(node).has_children();
            node = if is_parent { copy.open(node, &mut builder) } else { copy.subtree(node, &mut builder) };
        }
        Ok(Fragment { segment: Arc::new(builder.finish(from.origin.clone())?), selected: copy.selected })
    }

    /// Joins parts of one version of one document. The result has each node, and each selection, that any part has.
    pub fn stitch(first: &Fragment, others: &[Fragment]) -> Result<Fragment, TooLarge> {
        if others.is_empty() {
            return Ok(first.clone());
        }
        let parts: Vec<&Fragment> = std::iter::once(first).chain(others).collect();
        let mut copies: Vec<Copy> = parts.iter().map(|part| Copy::new(part)).collect();
        let entry = |part: usize, node: NodeId| {
            let segment = &parts[part].segment;
            (node < segment.node_count()).then(|| Reverse((segment.position(node), part, node)))
        };
        let mut next: BinaryHeap<_> = (0..parts.len()).filter_map(|part| entry(part, 0)).collect();
        let mut builder = Builder::default();
        while let Some(Reverse((position, part, node))) = next.pop() {
            let segment = &parts[part].segment;
            for _ in segment.depth(node) as usize..builder.depth() {
                builder.close();
            }
            let mut shared = false;
            while let Some(&Reverse((_, twin_part, twin))) = next.peek().filter(|top| top.0.0 == position) {
                next.pop();
                shared = true;
                copies[twin_part].note_selected(twin, twin + 1, &builder);
                next.extend(entry(twin_part, twin + 1));
            }
            let following = match shared && segment.kind(node).has_children() {
                true => copies[part].open(node, &mut builder),
                false => copies[part].subtree(node, &mut builder),
            };
            next.extend(entry(part, following));
        }
        let mut selected: Vec<NodeId> = copies.into_iter().flat_map(|copy| copy.selected).collect();
        selected.sort();
        selected.dedup();
        Ok(Fragment { segment: Arc::new(builder.finish(first.segment.origin.clone())?), selected })
    }
}

/// Whether the subtrees at the sorted `roots` and their ancestors are all the nodes.
fn covers_all(segment: &Segment, roots: &[NodeId]) -> bool {
    let mut next = 0;
    for &root in roots {
        if (next..root).any(|between| segment.after(between) <= root) {
            return false;
        }
        next = next.max(segment.after(root));
    }
    next == segment.node_count()
}

/// Copies nodes of one fragment in document order, and notes the new ids of the selected ones.
struct Copy<'a> {
    from: &'a Segment,
    waiting: &'a [NodeId],
    selected: Vec<NodeId>,
}

impl<'a> Copy<'a> {
    fn new(fragment: &'a Fragment) -> Copy<'a> {
        Copy { from: &fragment.segment, waiting: &fragment.selected, selected: Vec::new() }
    }

    /// The nodes `first..end` are about to be added to `builder`.
    fn note_selected(&mut self, first: NodeId, end: NodeId, builder: &Builder) {
        let inside;
        (inside, self.waiting) = self.waiting.split_at(self.waiting.iter().take_while(|&&node| node < end).count());
        self.selected
            .extend(inside.iter().filter(|&&node| node >= first).map(|node| builder.next_node() + node - first));
    }

    /// Returns the next node to consider, as does [`Copy::subtree`].
    fn open(&mut self, node: NodeId, builder: &mut Builder) -> NodeId {
        self.note_selected(node, node + 1, builder);
        builder.open_in_place(self.from, node);
        node + 1
    }

    fn subtree(&mut self, node: NodeId, builder: &mut Builder) -> NodeId {
        self.note_selected(node, self.from.after(node), builder);
        builder.copy_in_place(self.from, node);
        self.from.after(node)
    }
}

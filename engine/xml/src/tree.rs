//! The shape of a segment's trees, in two narrow numbers for each node.
//!
//! The first is the node's path. The second is its *slot*: for an element or a document, how many nodes lie below it,
//! and for any other node, a *leaf*, where its value is. The paths alone decide the shape, so only they are stored.

use smallvec::SmallVec;

use crate::packed::{Narrow, largest_of, width_for};
use crate::summary::NONE;
use crate::{Kind, NodeId, PathId, Summary};

/// What the slot of a leaf counts.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Numbering {
    /// All leaves before it.
    InOrder,
    /// The nodes before it that have its path.
    ByPath,
}

/// What all nodes of one path have in common.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub count: u32,
    /// As in the summary, which lies further from the nodes.
    pub kind: Kind,
    /// Whether the nodes hold attributes and at most one text each, and nothing else.
    pub is_simple: bool,
    /// Whether each node of the parent path has exactly one of them.
    pub is_one_each: bool,
}

#[derive(Debug)]
pub(crate) struct Tree {
    pub node_count: u32,
    pub paths: Narrow,
    slots: Narrow,
    /// The slot of a node whose subtree is too large for it.
    overflow_mark: u32,
    /// Those nodes in order, each with its true slot.
    overflow: Box<[(NodeId, u32)]>,
    pub shapes: Box<[Shape]>,
}

impl Tree {
    pub fn narrow_paths(paths: impl ExactSizeIterator<Item = PathId>, summary: &Summary) -> Narrow {
        Narrow::new(paths, width_for(summary.paths.len().saturating_sub(1) as u64).max(1))
    }

    /// `None` unless each node's path extends that of an open node.
    pub fn new(paths: Narrow, node_count: u32, summary: &Summary, numbering: Numbering) -> Option<Tree> {
        let shape =
            |path: &crate::summary::Path| Shape { count: 0, kind: path.kind, is_simple: true, is_one_each: true };
        let mut shapes: Box<[Shape]> = summary.paths.iter().map(shape).collect();
        let mut slots = vec![0; node_count as usize];
        // The innermost open node is apart from the others, since each node looks at it.
        let mut inner = (NONE, NONE);
        let mut outer = SmallVec::<[(PathId, NodeId); 32]>::new();
        let mut last_parents = vec![NONE; shapes.len()];
        let mut leaves = 0;
        for node in 0..node_count {
            let path = paths.get(node);
            let about = summary.paths.get(path as usize)?;
            while inner.0 != about.parent {
                let closed = std::mem::replace(&mut inner, outer.pop()?).1;
                slots[closed as usize] = node - closed - 1;
            }
            let shape = &mut shapes[path as usize];
            let rank = shape.count;
            shape.count += 1;
            shape.is_one_each &= std::mem::replace(&mut last_parents[path as usize], inner.1) != inner.1;
            if about.kind.has_children() {
                outer.push(std::mem::replace(&mut inner, (path, node)));
                continue;
            }
            slots[node as usize] = if numbering == Numbering::ByPath { rank } else { leaves };
            leaves += 1;
        }
        for (_, open) in outer.into_iter().chain([inner]).skip(1) {
            slots[open as usize] = node_count - open - 1;
        }
        for (path, about) in summary.paths.iter().enumerate().filter(|(_, about)| about.parent != NONE) {
            // So far it only says that no parent has two.
            let Shape { count, is_one_each: never_repeats, .. } = shapes[path];
            let parent = &mut shapes[about.parent as usize];
            parent.is_simple &= about.kind == Kind::Attribute || (about.kind == Kind::Text && never_repeats);
            shapes[path].is_one_each = never_repeats && count == parent.count;
        }

        let leaf_counts = shapes.iter().filter(|shape| !shape.kind.has_children()).map(|shape| shape.count);
        let values = if numbering == Numbering::ByPath { leaf_counts.max().unwrap_or(0) } else { leaves };
        let (width, overflow) = narrowest(&slots, width_for(values.into()).max(1));
        let overflow_mark = largest_of(width) as u32;
        let slots = Narrow::new(slots.iter().map(|&slot| slot.min(overflow_mark)), width);
        Some(Tree { node_count, paths, slots, overflow_mark, overflow, shapes })
    }

    #[inline(always)]
    pub fn shape(&self, path: PathId) -> Shape {
        self.shapes[path as usize]
    }

    #[inline(always)]
    pub fn leaf_slot(&self, leaf: NodeId) -> usize {
        self.slots.get(leaf) as usize
    }

    /// How many nodes lie below an element or a document, attributes included.
    #[inline(always)]
    pub fn size(&self, parent: NodeId) -> u32 {
        match self.slots.get(parent) {
            slot if slot == self.overflow_mark => self.large_size(parent),
            slot => slot,
        }
    }

    fn large_size(&self, parent: NodeId) -> u32 {
        self.overflow[self.overflow.partition_point(|&(node, _)| node < parent)].1
    }

    pub fn memory(&self) -> usize {
        self.paths.memory() + self.slots.memory() + size_of_val(&*self.overflow) + size_of_val(&*self.shapes)
    }
}

/// The width from `least` on at which few slots overflow, and those that do.
fn narrowest(slots: &[u32], least: u8) -> (u8, Box<[(NodeId, u32)]>) {
    let overflowing = |width: u8| {
        let mark = largest_of(width) as u32;
        slots.iter().filter(|&&slot| slot >= mark).count()
    };
    let mut widths = (least..=4).map(|width| (width, overflowing(width)));
    let (width, count) = widths.find(|&(_, count)| count <= 4 + slots.len() / 256).unwrap_or((4, 0));
    let mark = largest_of(width) as u32;
    (width, (0..).zip(slots.iter().copied()).filter(|&(_, slot)| slot >= mark).take(count).collect())
}

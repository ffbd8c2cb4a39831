//! Node identity and document order, across segments.

use std::cell::Cell;
use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{NodeId, Segment};

/// Where a segment's nodes come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// All or part of the document with this URI, such as `shop/east.xml`.
    Document(Arc<str>),
    /// Trees that exist in this segment only.
    Constructed,
}

/// A node's place in its source document. Positions sort in document order.
///
/// In a file the key is empty and the ordinal is the pre-order number. In a table the key stands for the row, so a
/// row keeps its position whichever other rows are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position<'a> {
    pub key: &'a [u8],
    pub ordinal: u32,
}

/// It points to real memory. `memcmp` takes far longer on the dangling pointer of other empty slices.
const NO_KEY: &[u8] = b"-".split_at(0).0;

/// From `node` on, nodes have one key and consecutive ordinals.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Anchor {
    pub node: NodeId,
    pub ordinal: u32,
    pub key_start: u32,
    pub key_end: u32,
}

/// The places where a segment's numbering departs from its source's. A whole file needs none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Anchors {
    pub list: Vec<Anchor>,
    pub keys: Vec<u8>,
}

impl Anchors {
    fn key_of(&self, anchor: &Anchor) -> &[u8] {
        if self.keys.is_empty() { NO_KEY } else { &self.keys[anchor.key_start as usize..anchor.key_end as usize] }
    }

    fn measured_from(&self, anchor: Option<&Anchor>, node: NodeId) -> Position<'_> {
        anchor.map_or(Position { key: NO_KEY, ordinal: node }, |anchor| Position {
            key: self.key_of(anchor),
            ordinal: anchor.ordinal.wrapping_add(node - anchor.node),
        })
    }

    /// Gives `position` to `node`, which comes after every node placed so far.
    pub fn place(&mut self, node: NodeId, position: Position) {
        let expected = self.measured_from(self.list.last(), node);
        if expected == position {
            return;
        }
        let (key_start, key_end) = match self.list.last() {
            Some(last) if expected.key == position.key => (last.key_start, last.key_end),
            _ => {
                self.keys.extend_from_slice(position.key);
                ((self.keys.len() - position.key.len()) as u32, self.keys.len() as u32)
            }
        };
        self.list.push(Anchor { node, ordinal: position.ordinal, key_start, key_end });
    }

    /// Each node in `first..end` whose position does not follow from the node before it, and `first`.
    pub fn within(&self, first: NodeId, end: NodeId) -> impl Iterator<Item = (NodeId, Position<'_>)> {
        let (before, rest) = self.list.split_at(self.list.partition_point(|anchor| anchor.node <= first));
        let inside = rest.iter().take_while(move |anchor| anchor.node < end);
        std::iter::once((first, self.measured_from(before.last(), first)))
            .chain(inside.map(|anchor| (anchor.node, self.measured_from(Some(anchor), anchor.node))))
    }

    pub fn shrink_to_fit(&mut self) {
        self.list.shrink_to_fit();
        self.keys.shrink_to_fit();
    }

    pub fn memory(&self) -> usize {
        self.list.len() * size_of::<Anchor>() + self.keys.len()
    }
}

/// The order of constructed trees, which XQuery leaves open as long as it is stable.
///
/// A tree gets its rank when it is first compared. Batches build trees out of the order in which a query lists them;
/// ranking late keeps `$rows/cell` in the order of `$rows`, as users expect.
#[derive(Debug)]
pub(crate) struct TreeRanks {
    roots: Vec<NodeId>,
    ranks: Vec<AtomicU64>,
}

thread_local! {
    /// `Some` while this thread may give no rank, with whether it has needed one.
    static RANK_WAS_NEEDED: Cell<Option<bool>> = const { Cell::new(None) };
}

/// For work that is done out of its turn, and must not rank trees ahead of earlier ones. Once it has [needed a
/// rank](has_needed_rank), it sees constructed trees in an order of no meaning, and its result must be dropped.
pub fn without_ranking<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(Option<bool>);
    impl Drop for Restore {
        fn drop(&mut self) {
            RANK_WAS_NEEDED.set(self.0);
        }
    }
    let _restore = Restore(RANK_WAS_NEEDED.replace(Some(false)));
    work()
}

pub fn has_needed_rank() -> bool {
    RANK_WAS_NEEDED.get() == Some(true)
}

impl Segment {
    pub fn position(&self, node: NodeId) -> Position<'_> {
        let before = &self.anchors.list[..self.anchors.list.partition_point(|anchor| anchor.node <= node)];
        self.anchors.measured_from(before.last(), node)
    }

    /// The keys of one of the first nodes and of the last node, with no search. `None` if there are too few nodes.
    pub fn keys_from(&self, first: NodeId) -> Option<(&[u8], &[u8])> {
        let anchors = self.anchors.list.iter();
        let key = |anchor: Option<&Anchor>| anchor.map_or(&[][..], |anchor| self.anchors.key_of(anchor));
        let of_first = anchors.clone().take_while(|anchor| anchor.node <= first).last();
        let of_last = anchors.rev().find(|anchor| anchor.node < self.node_count());
        (first < self.node_count()).then(|| (key(of_first), key(of_last)))
    }

    /// The nodes whose keys begin with `prefix`.
    pub fn nodes_with_key(&self, prefix: &[u8]) -> Range<NodeId> {
        let anchors = &self.anchors.list;
        let first = anchors.partition_point(|anchor| self.anchors.key_of(anchor) < prefix);
        let count =
            anchors[first..].iter().take_while(|anchor| self.anchors.key_of(anchor).starts_with(prefix)).count();
        let node_at = |at: usize| anchors.get(at).map_or(NodeId::MAX, |anchor| anchor.node).min(self.node_count());
        node_at(first)..node_at(first + count)
    }

    /// The same nodes at another place in a file. Each ordinal of `from` becomes that of `to`, and the nodes after it
    /// count on from there. Both lists rise.
    pub fn renumbered(&self, from: &[u32], to: &[u32]) -> Segment {
        let mut anchors = Anchors::default();
        let mut place = |node: NodeId, old: Position| {
            let nearest = from.iter().zip(to).rfind(|(from, _)| **from <= old.ordinal);
            let ordinal = nearest.map_or(old.ordinal, |(from, to)| to.wrapping_add(old.ordinal - from));
            anchors.place(node, Position { ordinal, ..old });
        };
        // Up to the last of `from`, neighbours may move apart. All later nodes move alike.
        let mut node = 0;
        while node + 1 < self.node_count() && Some(&self.position(node).ordinal) < from.last() {
            place(node, self.position(node));
            node += 1;
        }
        self.anchors.within(node, self.node_count()).for_each(|(node, old)| place(node, old));
        Segment::new(self.body.clone(), self.origin.clone(), anchors)
    }

    /// Whether node ids alone give document order here.
    #[inline]
    pub fn is_one_tree(&self) -> bool {
        self.after(0) == self.node_count()
    }

    /// The rank of the constructed tree that holds `node`, given now if it has none. Documents come before all ranks.
    pub fn tree_rank(&self, node: NodeId) -> u64 {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        if self.origin != Origin::Constructed {
            return 0;
        }
        let trees = self.ranks.get_or_init(|| {
            let roots: Vec<NodeId> = self.roots().collect();
            TreeRanks { ranks: roots.iter().map(|_| AtomicU64::new(0)).collect(), roots }
        });
        let rank = &trees.ranks[trees.roots.partition_point(|&root| root <= node) - 1];
        if RANK_WAS_NEEDED.get().is_some_and(|was_needed| was_needed || rank.load(Relaxed) == 0) {
            RANK_WAS_NEEDED.set(Some(true));
            return std::ptr::from_ref(rank).addr() as u64;
        }
        let given = rank.fetch_update(Relaxed, Relaxed, |rank| (rank == 0).then(|| NEXT.fetch_add(1, Relaxed)));
        given.map_or_else(|earlier| earlier, |_| rank.load(Relaxed))
    }
}

/// Document order. `Equal` means the same node, in whichever segments the two copies lie.
#[inline]
pub fn compare((a, a_node): (&Segment, NodeId), (b, b_node): (&Segment, NodeId)) -> Ordering {
    match (&a.origin, &b.origin) {
        (Origin::Document(_), _) if std::ptr::eq(a, b) => a_node.cmp(&b_node),
        (Origin::Document(a_uri), Origin::Document(b_uri)) => {
            a_uri.cmp(b_uri).then_with(|| a.position(a_node).cmp(&b.position(b_node)))
        }
        _ => a.tree_rank(a_node).cmp(&b.tree_rank(b_node)).then(a_node.cmp(&b_node)),
    }
}

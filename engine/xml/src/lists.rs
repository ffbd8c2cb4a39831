//! The nodes of each path, listed when a step first needs them.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{NodeId, PathId, Segment};

/// A search for one path's nodes uses vector instructions. So many cost about as much as one pass that lists all.
const MOST_SEARCHES: usize = 96;

type List = OnceLock<Box<[NodeId]>>;

#[derive(Debug, Default)]
pub(crate) struct NodeLists {
    by_path: OnceLock<Box<[List]>>,
    searches: AtomicUsize,
    bytes: AtomicUsize,
}

impl NodeLists {
    pub fn memory(&self) -> usize {
        self.bytes.load(Relaxed)
    }
}

impl Segment {
    /// The nodes that have `path`, in document order.
    #[inline]
    pub fn nodes_at(&self, path: PathId) -> &[NodeId] {
        match self.body.lists.by_path.get().and_then(|lists| lists[path as usize].get()) {
            Some(list) => list,
            None => self.list(path),
        }
    }

    /// How many nodes have `path`.
    #[inline]
    pub fn count_at(&self, path: PathId) -> u32 {
        self.body.tree.shape(path).count
    }

    /// Whether each node of `above` has exactly one node of `path` below it, which thus has the same place in its list.
    #[inline]
    pub fn has_one_each(&self, above: PathId, mut path: PathId) -> bool {
        while path > above && self.body.tree.shape(path).is_one_each {
            path = self.summary().parent(path).unwrap_or(0);
        }
        path == above
    }

    #[cold]
    fn list(&self, path: PathId) -> &[NodeId] {
        let (tree, lists) = (&self.body.tree, &self.body.lists);
        let mut added = 0;
        let by_path = lists.by_path.get_or_init(|| {
            added += tree.shapes.len() * size_of::<List>();
            tree.shapes.iter().map(|_| List::new()).collect()
        });
        if lists.searches.fetch_add(1, Relaxed) == MOST_SEARCHES {
            added += self.list_all(by_path);
        }
        let list = by_path[path as usize].get_or_init(|| {
            let mut nodes = Vec::with_capacity(self.count_at(path) as usize);
            tree.paths.packed().find_all(tree.node_count as usize, path.into(), &mut nodes);
            added += size_of_val(&*nodes);
            nodes.into()
        });
        lists.bytes.fetch_add(added, Relaxed);
        self.body.note_growth(added);
        list
    }

    /// Returns the bytes that it has added.
    fn list_all(&self, by_path: &[List]) -> usize {
        let room_for = |(list, path): (&List, PathId)| {
            list.get().is_none().then(|| Vec::with_capacity(self.count_at(path) as usize))
        };
        let mut missing: Vec<Option<Vec<NodeId>>> = by_path.iter().zip(0..).map(room_for).collect();
        for node in 0..self.node_count() {
            if let Some(nodes) = &mut missing[self.path(node) as usize] {
                nodes.push(node);
            }
        }
        let mut added = 0;
        for (list, nodes) in by_path.iter().zip(missing) {
            let Some(nodes) = nodes else { continue };
            let bytes = size_of_val(&*nodes);
            if list.set(nodes.into()).is_ok() {
                added += bytes;
            }
        }
        added
    }
}

//! A segment's nodes, sorted by path.

use crate::{Kind, NodeId, PathId, Segment};

#[derive(Debug)]
pub(crate) struct NodeLists {
    /// `nodes[bounds[path]..bounds[path + 1]]` are the nodes of a path, in document order.
    bounds: Vec<u32>,
    nodes: Vec<NodeId>,
}

impl NodeLists {
    /// `counts` has the number of nodes on each path. Paths of other kinds get empty lists.
    pub fn new(segment: &Segment, counts: &[u32], is_listed: impl Fn(Kind) -> bool) -> NodeLists {
        // A path's second bound begins where its first does, and moves on with each node.
        let (mut bounds, mut total) = (vec![0], 0);
        for (path, &count) in segment.summary.ids().zip(counts) {
            bounds.push(total);
            total += if is_listed(segment.summary.kind(path)) { count } else { 0 };
        }
        let mut nodes = vec![0; total as usize];
        for node in (0..segment.node_count()).filter(|&node| is_listed(segment.kind(node))) {
            let next = &mut bounds[segment.path(node) as usize + 1];
            nodes[*next as usize] = node;
            *next += 1;
        }
        NodeLists { bounds, nodes }
    }

    #[inline]
    pub fn get(&self, path: PathId) -> &[NodeId] {
        &self.nodes[self.bounds[path as usize] as usize..self.bounds[path as usize + 1] as usize]
    }
}

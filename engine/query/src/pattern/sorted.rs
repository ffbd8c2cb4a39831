//! Sets of nodes as sorted lists.

use xweir_xml::{NodeId, seek};

pub fn unite(a: &[NodeId], b: &[NodeId]) -> Vec<NodeId> {
    let mut both = [a, b].concat();
    if !a.is_empty() && !b.is_empty() {
        both.sort();
        both.dedup();
    }
    both
}

fn keep_by_presence(nodes: &[NodeId], other: &[NodeId], present: bool) -> Vec<NodeId> {
    let mut cursor = 0;
    let kept = |node: &&NodeId| {
        cursor = seek(other, cursor, **node);
        (other.get(cursor) == Some(node)) == present
    };
    nodes.iter().filter(kept).copied().collect()
}

pub fn intersect(a: &[NodeId], b: &[NodeId]) -> Vec<NodeId> {
    if a.len() <= b.len() { keep_by_presence(a, b, true) } else { keep_by_presence(b, a, true) }
}

pub fn subtract(nodes: &[NodeId], removed: &[NodeId]) -> Vec<NodeId> {
    keep_by_presence(nodes, removed, false)
}

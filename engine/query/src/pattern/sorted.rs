//! Sets of nodes as sorted lists.

use xweir_xml::{NodeId, seek_ahead};

pub fn unite(a: &[NodeId], b: &[NodeId]) -> Vec<NodeId> {
    let mut both = [a, b].concat();
    if !a.is_empty() && !b.is_empty() {
        both.sort();
        both.dedup();
    }
    both
}

fn keep_by_presence(nodes: &[NodeId], other: &[NodeId], present: bool) -> Vec<NodeId> {
    let mut kept = vec![0; nodes.len()];
    let (mut cursor, mut count) = (0, 0);
    for &node in nodes {
        cursor = seek_ahead(other, cursor, node);
        let is_there = other.get(cursor) == Some(&node);
        // No branch depends on the outcome, which is hard to predict.
        cursor += usize::from(is_there);
        kept[count] = node;
        count += usize::from(is_there == present);
    }
    kept.truncate(count);
    kept
}

pub fn intersect(a: &[NodeId], b: &[NodeId]) -> Vec<NodeId> {
    if a.len() <= b.len() { keep_by_presence(a, b, true) } else { keep_by_presence(b, a, true) }
}

pub fn subtract(nodes: &[NodeId], removed: &[NodeId]) -> Vec<NodeId> {
    if removed.is_empty() { nodes.to_vec() } else { keep_by_presence(nodes, removed, false) }
}

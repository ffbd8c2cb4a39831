//! The rows in a fragment of a table. The key of a row begins the keys in the positions of all its nodes.

use std::ops::Range;

use bytes::Bytes;
use xweir_query::Result;
use xweir_xml::{Fragment, NodeId, Segment};

/// Below the document and the table's element. The first row is thus the node with this number too.
pub const ROW_DEPTH: u32 = 2;

/// The nodes of each of some rows, in order.
pub type RowNodes = Vec<Range<NodeId>>;

/// Those rows with these sorted keys that the segment has.
pub fn with_keys(segment: &Segment, keys: &[Bytes]) -> RowNodes {
    let Some((first, last)) = segment.keys_from(ROW_DEPTH) else { return Vec::new() };
    let keys = keys[keys.partition_point(|key| **key < *first)..].iter().take_while(|key| ***key <= *last);
    keys.map(|key| segment.nodes_with_key(key)).filter(|nodes| !nodes.is_empty()).collect()
}

/// Those of the `nodes`, which are in document order, that lie in none of the rows.
fn outside(mut nodes: Vec<NodeId>, rows: &RowNodes) -> Vec<NodeId> {
    let (mut kept, mut next) = (0, 0);
    for row in rows.iter().chain([&(NodeId::MAX..NodeId::MAX)]) {
        let start = next + nodes[next..].partition_point(|&node| node < row.start);
        nodes.copy_within(next..start, kept);
        kept += start - next;
        next = start + nodes[start..].iter().take_while(|&&node| node < row.end).count();
    }
    nodes.truncate(kept);
    nodes
}

/// A copy that lacks the rows. `None` if no selected node is left.
pub fn without(fragment: &Fragment, rows: &RowNodes) -> Result<Option<Fragment>> {
    let selected = outside(fragment.selected.clone(), rows);
    if selected.is_empty() {
        return Ok(None);
    } else if rows.is_empty() {
        return Ok(Some(fragment.clone()));
    }
    let holes = Vec::from_iter(rows.iter().map(|row| row.start));
    Ok(Some(Fragment { segment: fragment.segment.clone(), selected }.project(0, &holes)?))
}

/// What a search has `found` in a fragment, outside the `outdated` rows. An error may lie in one of those, so after one
/// it is up to `select` to search the other rows.
pub fn select_current(
    fragment: &Fragment,
    found: Result<Vec<NodeId>>,
    outdated: impl FnOnce() -> RowNodes,
    select: impl FnOnce(&Fragment) -> Result<Vec<NodeId>>,
) -> Result<Option<Fragment>> {
    let current = match found {
        Ok(nodes) if nodes.is_empty() => return Ok(None),
        Ok(nodes) => Fragment { selected: outside(nodes, &outdated()), segment: fragment.segment.clone() },
        Err(_) => {
            let Some(rest) = without(fragment, &outdated())? else { return Ok(None) };
            Fragment { selected: select(&rest)?, segment: rest.segment }
        }
    };
    Ok((!current.selected.is_empty()).then_some(current))
}

#[cfg(test)]
pub mod tests {
    use std::sync::Arc;

    use xweir_query::Error;
    use xweir_xml::{Builder, Name, Origin, Position};

    use super::*;

    pub fn key(number: u16) -> Bytes {
        [&[1][..], &number.to_be_bytes()].concat().into()
    }

    /// `<t><row>VALUE</row>..</t>`, with the rows selected.
    pub fn table(rows: impl IntoIterator<Item = (u16, u32)>) -> Fragment {
        let mut builder = Builder::default();
        let [root, row] = ["t", "row"].map(|name| builder.intern(&Name::local(name)));
        builder.open_document();
        builder.open_element(root);
        for (number, value) in rows {
            builder.place(Position { key: &key(number), ordinal: 1 });
            builder.open_element(row);
            builder.text(&format!("{number}={value}"));
            builder.close();
        }
        let segment = Arc::new(builder.finish(Origin::Document("db/t".into())).unwrap());
        Fragment { selected: segment.children(1).collect(), segment }
    }

    pub fn texts(fragment: &Fragment) -> Vec<String> {
        fragment.selected.iter().map(|&node| fragment.segment.value(node).into()).collect()
    }

    #[test]
    fn an_error_counts_only_in_a_row_that_is_still_so() {
        let chunk = table([(1, 0), (2, 666), (3, 0)]);
        let select = |fragment: &Fragment| {
            if texts(fragment).contains(&"2=666".into()) {
                Err(Error::new("FORG0001", ""))
            } else {
                Ok(fragment.selected.clone())
            }
        };
        let current =
            |outdated| select_current(&chunk, select(&chunk), || with_keys(&chunk.segment, &[key(outdated)]), select);
        assert_eq!(texts(&current(2).unwrap().unwrap()), ["1=0", "3=0"]);
        assert!(current(3).is_err());
    }
}

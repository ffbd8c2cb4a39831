//! The rows in a fragment of a table. The key of a row begins the keys in the positions of all its nodes.

use bytes::Bytes;
use xweir_query::Result;
use xweir_xml::{Fragment, NodeId, Segment};

/// Below the document and the table's element. The first row is thus the node with this number too.
pub const ROW_DEPTH: u32 = 2;
const TABLE_ELEMENT: NodeId = 1;

pub fn rows_of(segment: &Segment) -> impl Iterator<Item = NodeId> {
    (segment.node_count() > ROW_DEPTH).then(|| segment.children(TABLE_ELEMENT)).into_iter().flatten()
}

/// The second may also be that of a node in the last row.
pub fn first_and_last_key(segment: &Segment) -> Option<(&[u8], &[u8])> {
    Some((segment.position(rows_of(segment).next()?).key, segment.position(segment.node_count() - 1).key))
}

/// Those of the `nodes`, which are in document order, that lie in none of the rows with these sorted keys.
pub fn outside(segment: &Segment, nodes: &[NodeId], keys: &[Bytes]) -> Vec<NodeId> {
    let key_of = |node: &NodeId| segment.position(*node).key;
    let mut kept = Vec::with_capacity(nodes.len());
    let mut rest = nodes;
    for key in keys {
        let (before, from_row) = rest.split_at(rest.partition_point(|node| key_of(node) < &**key));
        kept.extend_from_slice(before);
        rest = &from_row[from_row.iter().take_while(|node| key_of(node).starts_with(key)).count()..];
    }
    kept.extend_from_slice(rest);
    kept
}

/// A copy that lacks the rows with these sorted keys. `None` if no selected node is left.
pub fn without(fragment: &Fragment, keys: &[Bytes]) -> Result<Option<Fragment>> {
    let segment = &fragment.segment;
    let selected = outside(segment, &fragment.selected, keys);
    if selected.is_empty() {
        return Ok(None);
    }
    let has_key = |row: &NodeId| keys.binary_search_by(|key| (**key).cmp(segment.position(*row).key)).is_ok();
    let holes: Vec<NodeId> = rows_of(segment).filter(has_key).collect();
    if holes.is_empty() {
        return Ok(Some(fragment.clone()));
    }
    Ok(Some(Fragment { segment: segment.clone(), selected }.project(0, &holes)?))
}

/// What a search has `found` in a fragment, outside the rows with the `outdated` keys. An error may lie in one of those,
/// so after one it is up to `select` to search the other rows.
pub fn select_current(
    fragment: &Fragment,
    found: Result<Vec<NodeId>>,
    outdated: impl FnOnce() -> Vec<Bytes>,
    select: impl FnOnce(&Fragment) -> Result<Vec<NodeId>>,
) -> Result<Option<Fragment>> {
    let current = match found {
        Ok(nodes) if nodes.is_empty() => return Ok(None),
        Ok(nodes) => {
            Fragment { selected: outside(&fragment.segment, &nodes, &outdated()), segment: fragment.segment.clone() }
        }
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
        Fragment { selected: rows_of(&segment).collect(), segment }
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
        let current = |outdated| select_current(&chunk, select(&chunk), || vec![key(outdated)], select);
        assert_eq!(texts(&current(2).unwrap().unwrap()), ["1=0", "3=0"]);
        assert!(current(3).is_err());
    }
}

//! Finding elements by their ID, and what refers to them. An ID is an `xml:id`, or what a DTD declares to be one.

use std::sync::Arc;

use foldhash::HashMap;
use xweir_xml::{Kind, Name, NodeId, Role, XML_NAMESPACE, chars};

use super::strings::words;
use super::{Batch, Entry, FromContext, batch_function};
use crate::memory::Charge;
use crate::value::{Column, ColumnBuilder, ItemRef, NodeRef};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    batch_function("fn:id(xs:string*, node()) as element()*", |batch| find(batch, Role::Id))
        .defaults_to(FromContext::Item)
        .with_whole_tree(),
    batch_function("fn:element-with-id(xs:string*, node()) as element()*", |batch| find(batch, Role::Id))
        .defaults_to(FromContext::Item)
        .with_whole_tree(),
    batch_function("fn:idref(xs:string*, node()) as node()*", |batch| find(batch, Role::Reference))
        .defaults_to(FromContext::Item)
        .with_whole_tree(),
];

fn role_of(name: &Name) -> Role {
    if name.local == "id" && name.uri == XML_NAMESPACE { Role::Id } else { name.role }
}

/// One pass over a document's attributes of this role serves all the calls of a batch that ask it.
fn find(batch: &Batch, role: Role) -> Result<Column> {
    let (mut asked, mut rows) = (HashMap::<_, (NodeRef, HashMap<String, Vec<usize>>)>::default(), 0);
    for call in batch.calls() {
        let root = call.node(1).map(|node| node.with(node.segment.root(node.id)));
        let document = root.filter(|root| root.kind() == Kind::Document);
        let document =
            document.ok_or_else(|| Error::new("FODC0001", "IDs are those of a document, and the node is in none"))?;
        let (_, askers) =
            asked.entry((Arc::as_ptr(document.segment), document.id)).or_insert((document, HashMap::default()));
        for text in call.items(0).map(ItemRef::text) {
            let names = if role == Role::Id { words(&text).collect() } else { vec![chars::trim(&text)] };
            names
                .into_iter()
                .filter(|name| chars::is_ncname(name))
                .for_each(|name| askers.entry(name.into()).or_default().push(rows));
        }
        rows += 1;
    }
    let (mut found, mut count, mut charge) = (vec![Vec::<NodeRef>::new(); rows], 0, Charge::default());
    for (document, mut askers) in asked.into_values() {
        for attribute in attributes(document, role).into_iter().map(|id| document.with(id)) {
            let value = attribute.value();
            // Of several elements with one ID, the first has it.
            let (node, rows): (_, Vec<usize>) = match role {
                Role::Id => (attribute.parent(), askers.remove(chars::trim(&value)).unwrap_or_default()),
                _ => (Some(attribute), words(&value).filter_map(|it| askers.get(it)).flatten().copied().collect()),
            };
            count += rows.len();
            charge.follow(count * size_of::<NodeRef>())?;
            rows.into_iter().for_each(|row| found[row].extend(node));
        }
    }
    ColumnBuilder::build(rows, |row, out| {
        found[row].dedup_by_key(|node| node.id);
        out.check_room(found[row].len()).map(|()| out.extend(found[row].iter().copied().map(ItemRef::Node)))
    })
}

/// In document order.
fn attributes(NodeRef { segment, id }: NodeRef, role: Role) -> Vec<NodeId> {
    let (summary, after) = (segment.summary(), segment.after(id));
    let paths = summary.ids().filter(|&it| summary.kind(it) == Kind::Attribute && role_of(summary.name(it)) == role);
    let inside = |nodes: &[NodeId]| {
        nodes[nodes.partition_point(|&it| it < id)..nodes.partition_point(|&it| it < after)].to_vec()
    };
    let mut found: Vec<NodeId> = paths.flat_map(|path| inside(segment.nodes_at(path))).collect();
    found.sort_unstable();
    found
}

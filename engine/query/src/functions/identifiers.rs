//! Finding elements by their ID, and what refers to them. An ID is an `xml:id`, or what a DTD declares to be one.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;
use xweir_xml::chars::words;
use xweir_xml::{Kind, Name, NodeId, Role, Segment, XML_NAMESPACE, chars};

use super::{Batch, Entry, FromContext, Memo, batch_function};
use crate::atomic::Text;
use crate::memory::Charge;
use crate::value::{Column, ItemRef, NodeRef};
use crate::{Error, Result};

const BYTES_PER_NAME: usize = 64;
/// The IDs of so many documents are remembered.
const MOST_DOCUMENTS: usize = 64;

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

/// The nodes of one document that have each ID, or that refer to it.
pub(super) struct Identifiers {
    by_name: HashMap<Text, SmallVec<[NodeId; 1]>>,
    /// Keeps the address under which this is remembered from being used again.
    _segment: Arc<Segment>,
    _charge: Charge,
}

impl Identifiers {
    fn new(document: NodeRef, role: Role) -> Result<Identifiers> {
        let (mut by_name, mut charge) = (HashMap::<Text, SmallVec<_>>::default(), Charge::default());
        for attribute in attributes(document, role).into_iter().map(|id| document.with(id)) {
            let value = attribute.value();
            if role == Role::Id {
                // Of several elements with one ID, the first has it.
                by_name
                    .entry(chars::trim(&value).into())
                    .or_insert_with(|| attribute.parent().map(|it| it.id).into_iter().collect());
            } else {
                words(&value).for_each(|name| by_name.entry(name.into()).or_default().push(attribute.id));
            }
            charge.follow(by_name.len() * BYTES_PER_NAME)?;
        }
        Ok(Identifiers { by_name, _segment: document.segment.clone(), _charge: charge })
    }

    fn of(document: NodeRef, role: Role, memo: &mut Memo) -> Result<Arc<Identifiers>> {
        let key = (Arc::as_ptr(document.segment).addr(), document.id, role);
        if let Some(known) = memo.identifiers.get(&key) {
            return Ok(known.clone());
        } else if memo.identifiers.len() >= MOST_DOCUMENTS {
            memo.identifiers.clear();
        }
        Ok(memo.identifiers.entry(key).or_insert(Arc::new(Identifiers::new(document, role)?)).clone())
    }
}

fn find(batch: &Batch, role: Role) -> Result<Column> {
    batch.build(|call, out| {
        let root = call.node(1).map(|node| node.with(node.segment.root(node.id)));
        let document = root.filter(|root| root.kind() == Kind::Document);
        let document =
            document.ok_or_else(|| Error::new("FODC0001", "IDs are those of a document, and the node is in none"))?;
        let identifiers = Identifiers::of(document, role, &mut call.evaluator.memo().borrow_mut())?;
        let mut found = Vec::<NodeId>::new();
        for text in call.items(0).map(ItemRef::text) {
            let names = if role == Role::Id { words(&text).collect() } else { vec![chars::trim(&text)] };
            let names = names.into_iter().filter(|name| chars::is_ncname(name));
            found.extend(names.filter_map(|name| identifiers.by_name.get(name)).flatten());
            out.check_room(found.len())?;
        }
        found.sort_unstable();
        found.dedup();
        out.push_nodes(document.segment, &found);
        Ok(())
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

//! Functions on nodes. Two copies of one node may lie in different segments, so identity is by position.

use std::borrow::Cow;
use std::sync::Arc;

use xweir_xml::{Kind, Name, Origin, XML_NAMESPACE};

use super::call::{Batch, Bounded, give, string};
use super::{Call, Entry, FromContext, NAMESPACE, batch_function, function, uris};
use crate::Result;
use crate::atomic::Atomic;
use crate::value::{Column, ColumnBuilder, ItemRef, Items, NodeRef, Run, sort_in_document_order};

pub const FUNCTIONS: &[Entry] = &[
    batch_function("fn:name(node()?) as xs:string", |batch| {
        for_each_path(batch, |call| {
            Some(Atomic::String(match call.node(0).map(NodeRef::name) {
                Some(plain) if plain.uri.is_empty() => plain.local.clone(),
                _ => name(call).map(|name| smol_str::format_smolstr!("{name}")).unwrap_or_default(),
            }))
        })
    })
    .ignoring_content()
    .defaults_to(FromContext::Item),
    batch_function("fn:local-name(node()?) as xs:string", |batch| {
        for_each_path(batch, |call| Some(Atomic::String(name(call).map(|name| name.local.clone()).unwrap_or_default())))
    })
    .ignoring_content()
    .defaults_to(FromContext::Item),
    batch_function("fn:namespace-uri(node()?) as xs:anyURI", |batch| {
        for_each_path(batch, |call| Some(Atomic::AnyUri(name(call).map(|name| name.uri.clone()).unwrap_or_default())))
    })
    .ignoring_content()
    .defaults_to(FromContext::Item),
    batch_function("fn:node-name(node()?) as xs:QName?", |batch| {
        for_each_path(batch, |call| name(call).map(|name| Atomic::QName(Arc::new(name.into_owned()))))
    })
    .ignoring_content()
    .defaults_to(FromContext::Item),
    // Only the identity of the result counts, as the input of a `once`.
    batch_function("xweir:path-of(node()?) as xs:boolean", |batch| {
        for_each_path(batch, |_| Some(Atomic::Boolean(true)))
    })
    .ignoring_content(),
    function("fn:root(node()?) as node()?", |call, out| {
        out.extend(call.node(0).map(|node| ItemRef::Node(node.with(node.segment.root(node.id)))));
        Ok(())
    })
    .defaults_to(FromContext::Item)
    .with_whole_tree(),
    function("fn:lang(xs:string?, node()) as xs:boolean", lang).defaults_to(FromContext::Item).with_whole_tree(),
    function("fn:has-children(node()?) as xs:boolean", |call, out| {
        give(out, Atomic::Boolean(call.node(0).is_some_and(|node| node.children().next().is_some())))
    })
    .defaults_to(FromContext::Item),
    function("fn:nilled(node()?) as xs:boolean?", |call, out| {
        give(out, call.node(0).filter(|node| node.kind() == Kind::Element).map(|_| Atomic::Boolean(false)))
    })
    .defaults_to(FromContext::Item),
    function("fn:path(node()?) as xs:string?", |call, out| {
        give(out, call.node(0).map(|node| call.compose(|text| write_path(node, text))).transpose()?)
    })
    .defaults_to(FromContext::Item)
    .with_whole_tree(),
    // Volatile, since a constructed tree has another rank in each run.
    function("fn:generate-id(node()?) as xs:string", |call, out| {
        give(out, string(&call.node(0).map(identifier).unwrap_or_default()))
    })
    .defaults_to(FromContext::Item)
    .volatile(),
    function("fn:document-uri(node()?) as xs:anyURI?", |call, out| {
        let uri = call.node(0).filter(|node| node.kind() == Kind::Document).and_then(document_uri);
        give(out, uri.map(|uri| Atomic::AnyUri(uri.into())))
    })
    .ignoring_content()
    .defaults_to(FromContext::Item),
    function("fn:base-uri(node()?) as xs:anyURI?", |call, out| give(out, base_uri(call)))
        .defaults_to(FromContext::Item)
        .with_whole_tree(),
    // With the prolog's base URI, which is that of constructed nodes.
    function("xweir:base-uri(node()?, xs:string) as xs:anyURI?", |call, out| give(out, base_uri(call)))
        .with_whole_tree(),
    function("fn:innermost(node()*) as node()*", |call, out| {
        let nodes = in_document_order(call);
        // A node's descendants come right after it.
        let is_inner = |&at: &usize| nodes.get(at + 1).is_none_or(|&next| !holds(nodes[at], next));
        out.extend((0..nodes.len()).filter(is_inner).map(|at| ItemRef::Node(nodes[at])));
        Ok(())
    })
    .picking_from_first(),
    function("fn:outermost(node()*) as node()*", |call, out| {
        let mut nodes = in_document_order(call);
        nodes.dedup_by(|node, kept| holds(*kept, *node));
        out.extend(nodes.into_iter().map(ItemRef::Node));
        Ok(())
    })
    .picking_from_first(),
];

/// For a function of a node's name. Most rows whose nodes have the same path share one item, and no others do.
fn for_each_path(batch: &Batch, value_of: fn(&Call) -> Option<Atomic>) -> Result<Column> {
    const MOST_SLOTS: usize = 256;
    let (mut items, mut runs) = (Items::default(), Vec::with_capacity(batch.rows));
    let mut recent = vec![None; batch.rows.min(MOST_SLOTS).next_power_of_two()];
    let last_slot = recent.len() - 1;
    for call in batch.calls() {
        let path = call.node(0).map(|node| (std::ptr::from_ref(node.segment.summary()), node.segment.path(node.id)));
        let slot = &mut recent[path.map_or(0, |(_, id)| id as usize) & last_slot];
        runs.push(match *slot {
            Some((known, run)) if known == path => run,
            _ => {
                let start = items.count();
                value_of(&call).into_iter().for_each(|value| items.push_atomic(value));
                slot.insert((path, Run { start, end: items.count() })).1
            }
        });
    }
    items.account().map(|()| Column::new(Arc::new(items), runs))
}

fn name<'a>(call: &Call<'a>) -> Option<Cow<'a, Name>> {
    match call.node(0)? {
        node if node.is_namespace() => {
            (!node.name().prefix.is_empty()).then(|| Cow::Owned(Name::local(&node.name().local)))
        }
        node => Some(Cow::Borrowed(node.name())).filter(|name| !name.local.is_empty()),
    }
}

/// The node and its ancestors, nearest first.
fn lineage(node: NodeRef<'_>) -> impl Iterator<Item = NodeRef<'_>> {
    std::iter::successors(Some(node), |node| node.parent())
}

fn holds(outer: NodeRef, inner: NodeRef) -> bool {
    lineage(inner).map(|above| above.order(outer)).find(|order| order.is_le()).is_some_and(|order| order.is_eq())
}

fn in_document_order<'a>(call: &Call<'a>) -> Vec<NodeRef<'a>> {
    let mut nodes: Vec<NodeRef> = call.items(0).filter_map(ItemRef::node).collect();
    sort_in_document_order(&mut nodes);
    nodes
}

fn lang(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let declared = call.node(1).and_then(|node| lineage(node).find_map(|above| above.attribute(XML_NAMESPACE, "lang")));
    let is_wanted = |declared: Cow<str>| {
        let (declared, wanted) = (declared.to_lowercase(), call.text(0).to_lowercase());
        declared.strip_prefix(&wanted).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    give(out, Atomic::Boolean(declared.is_some_and(is_wanted)))
}

fn document_uri(node: NodeRef<'_>) -> Option<&str> {
    match node.segment.origin() {
        Origin::Document(uri) => Some(uri),
        Origin::Constructed => None,
    }
}

fn base_uri(call: &Call) -> Option<Atomic> {
    let node = call.node(0).filter(|node| node.kind().has_children() || node.parent().is_some())?;
    let outermost = document_uri(node).map(Cow::from).or_else(|| call.item(1).map(ItemRef::text));
    let nearest_first: Vec<_> =
        lineage(node).filter_map(|above| above.attribute(XML_NAMESPACE, "base")).chain(outermost).collect();
    let uri = nearest_first.into_iter().rev().reduce(|base, reference| uris::resolve(&reference, &base).into());
    uri.map(|uri| Atomic::AnyUri(uri.into()))
}

fn identifier(node: NodeRef) -> String {
    let hex = |bytes: &[u8]| Atomic::HexBinary(bytes.into()).to_string();
    let position = node.segment.position(node.id);
    match document_uri(node) {
        Some(uri) => format!("d{}k{}n{}", hex(uri.as_bytes()), hex(position.key), position.ordinal),
        None => format!("t{}n{}", node.segment.tree_rank(node.id), node.id),
    }
}

fn write_path(node: NodeRef, text: &mut Bounded) -> Result<()> {
    let nearest_first: Vec<NodeRef> = lineage(node).collect();
    for &step in nearest_first.iter().rev() {
        match step.parent() {
            Some(parent) => text.add(&path_step(parent, step))?,
            None if step.kind() != Kind::Document => text.add(&format!("Q{{{NAMESPACE}}}root()"))?,
            None if nearest_first.len() == 1 => text.add("/")?,
            None => {}
        }
    }
    Ok(())
}

fn path_step(parent: NodeRef, node: NodeRef) -> String {
    let earlier = parent.children().take_while(|child| child.id < node.id);
    let position = 1 + earlier.filter(|other| other.kind() == node.kind() && other.name() == node.name()).count();
    let Name { local, uri, .. } = node.name();
    match node.kind() {
        Kind::Element => format!("/Q{{{uri}}}{local}[{position}]"),
        Kind::Attribute if uri.is_empty() => format!("/@{local}"),
        Kind::Attribute => format!("/@Q{{{uri}}}{local}"),
        kind => format!("/{}({local})[{position}]", kind.keyword()),
    }
}

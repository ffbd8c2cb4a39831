//! What the normalizer turns collations and some constructors into.

use xweir_xml::{Builder, Kind, Name, XML_NAMESPACE, XMLNS_NAMESPACE, chars};

use super::call::{give, give_tree};
use super::{Call, Entry, batch_function, function};
use crate::atomic::Atomic;
use crate::value::{Atom, ColumnBuilder, NodeRef};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("xweir:collated(xs:anyAtomicType*, xs:string) as xs:anyAtomicType*", |call, out| {
        let collation = call.collation(1)?;
        call.items(0).try_for_each(|item| match item.atom() {
            Atom::Untyped(text) => give(out, Atomic::Untyped(collation.key(text).into())),
            Atom::String(text) => give(out, Atomic::String(collation.key(text).into())),
            Atom::Other(value) => give(out, value.clone()),
        })
    }),
    // Unlike `fn:resolve-uri`, it takes a base that is relative, as the name of a source is.
    function("xweir:resolve-name(xs:string?, xs:string) as xs:string?", |call, out| {
        give(out, call.item(0).map(|name| Atomic::String(super::resolve_uri(&name.text(), &call.text(1)).into())))
    }),
    function("xweir:namespace(xs:string?, xs:string?) as namespace-node()", namespace).making_nodes(),
    batch_function("xweir:with-used-namespaces(item()*) as item()*", |batch| {
        let items = batch.args[0].clone().flattened()?;
        ColumnBuilder::build(items.rows(), |row, out| {
            items.row(row).try_for_each(|item| match item.node().filter(|node| node.kind().has_children()) {
                Some(node) => with_used_namespaces(node, out),
                None => out.check_room(1).map(|()| out.push(item)),
            })
        })
    })
    .making_nodes(),
];

fn namespace(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let (prefix, uri) = (call.text(0), chars::collapse(&call.text(1)));
    let prefix = chars::trim(&prefix);
    if !prefix.is_empty() && !chars::is_ncname(prefix) {
        return Err(Error::new("XQDY0074", format!("{prefix:?} cannot be a prefix")));
    } else if prefix == "xmlns" || ["", XMLNS_NAMESPACE].contains(&&*uri) || (prefix == "xml") != (uri == XML_NAMESPACE)
    {
        return Err(Error::new("XQDY0101", format!("the prefix {prefix:?} cannot be bound to {uri:?}")));
    }
    let mut builder = Builder::default();
    let (first, second) = if prefix.is_empty() { ("", "xmlns") } else { ("xmlns", prefix) };
    let name = builder.intern(&Name::new(first, second, XMLNS_NAMESPACE));
    builder.attribute(name, &uri);
    give_tree(out, builder)
}

/// A copy with no namespaces but those that its names need.
fn with_used_namespaces(top: NodeRef, out: &mut ColumnBuilder) -> Result<()> {
    let (segment, mut builder) = (top.segment, Builder::default());
    for node in (top.id..segment.after(top.id)).map(|id| top.with(id)) {
        while builder.depth() > (segment.depth(node.id) - segment.depth(top.id)) as usize {
            builder.close();
        }
        match node.kind() {
            Kind::Document => builder.open_document(),
            Kind::Element => {
                let name = builder.intern(node.name());
                builder.open_element(name);
            }
            _ => builder.copy(segment, node.id),
        }
    }
    (0..builder.depth()).for_each(|_| builder.close());
    give_tree(out, builder)
}

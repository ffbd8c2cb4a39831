//! What the normalizer turns windows, collations and some constructors into.

use xweir_xml::{Builder, Kind, Name, XML_NAMESPACE, XMLNS_NAMESPACE, chars};

use super::call::{give, give_array, give_tree};
use super::{Call, Entry, batch_function, function};
use crate::atomic::Atomic;
use crate::value::{Array, Atom, ColumnBuilder, NodeRef, Sequence};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function(
        "xweir:windows(xs:integer, xs:boolean, xs:boolean, function(*); function(*)) as array(xs:integer)*",
        windows,
    )
    .calling(),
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

/// The first and the last position of each window. The arguments are the number of items, whether windows slide, whether one
/// needs its end, the test of a start, and the test of a start and an end.
fn windows(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let (count, slides, needs_end) =
        (call.integer(0).unwrap_or(0), call.sequence(1).is_true(), call.sequence(2).is_true());
    let holds = |test: usize, positions: &[i64]| {
        let positions: Vec<Sequence> = positions.iter().map(|&at| Atomic::Integer(at).into()).collect();
        call.apply(call.function(test)?, &positions).map(|verdict| verdict.is_true())
    };
    let first_from = |from: i64, holds: &dyn Fn(i64) -> Result<bool>| {
        (from..=count).find_map(|at| holds(at).map(|holds| holds.then_some(at)).transpose()).transpose()
    };
    let next_start = |from: i64| first_from(from, &|at| holds(3, &[at]));
    let mut next = next_start(1)?;
    while let Some(start) = next {
        let end = match call.arity() > 4 {
            true => {
                let end = first_from(start, &|at| holds(4, &[start, at]))?;
                next = next_start(if slides { start } else { end.unwrap_or(count) } + 1)?;
                end.or((!needs_end).then_some(count))
            }
            false => {
                next = next_start(start + 1)?;
                Some(next.map_or(count, |next| next - 1))
            }
        };
        if let Some(end) = end {
            give_array(out, Array::of([start, end].map(|at| Atomic::Integer(at).into()))?)?;
        }
    }
    Ok(())
}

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

//! Functions that test items for equality. Values that `eq` cannot compare just differ.

use std::borrow::Cow;

use foldhash::HashSet;
use xweir_xml::Kind;

use super::call::give;
use super::{Call, Entry, function};
use crate::Result;
use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::value::{Atom, ColumnBuilder, ItemRef, NodeRef};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:distinct-values(xs:anyAtomicType*; xs:string) as xs:anyAtomicType*", distinct_values).with_collation(),
    function("fn:index-of(xs:anyAtomicType*, xs:anyAtomicType; xs:string) as xs:integer*", |call, out| {
        let Some(wanted) = call.item(1).map(ItemRef::atom) else { return Ok(()) };
        let mut found = call.items(0).zip(1..).filter(|(item, _)| same_value(&item.atom(), &wanted));
        found.try_for_each(|(_, position)| give(out, Atomic::Integer(position)))
    })
    .with_collation(),
    function("fn:deep-equal(item()*, item()*; xs:string) as xs:boolean", |call, out| {
        let (a, b) = (call.items(0), call.items(1));
        give(out, Atomic::Boolean(a.len() == b.len() && a.zip(b).all(|(a, b)| same_item(a, b))))
    })
    .with_collation(),
];

fn distinct_values(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let (mut texts, mut others) = (HashSet::default(), HashSet::default());
    // A decimal equals the float that it rounds to, which keys alone do not tell.
    let has_floats = call.items(0).any(|item| matches!(item, ItemRef::Atomic(Atomic::Float(_))));
    let mut as_floats = HashSet::default();
    for item in call.items(0) {
        let is_new = match call.readers[0].atom(item) {
            Atom::Untyped(text) | Atom::String(text) => texts.insert(text),
            Atom::Other(value) if has_floats && value.is_numeric() && !matches!(value, Atomic::Double(_)) => {
                let (rounded, is_float) = (value.cast(AtomicType::Float)?.key(), matches!(value, Atomic::Float(_)));
                let is_new = !as_floats.contains(&(rounded.clone(), !is_float)) && others.insert(value.key());
                as_floats.extend(is_new.then_some((rounded, is_float)));
                is_new
            }
            Atom::Other(value) => others.insert(value.key()),
        };
        if is_new {
            out.push_atomic(item.atomize().into_owned());
        }
    }
    Ok(())
}

fn same_value(a: &Atom, b: &Atom) -> bool {
    match (a, b) {
        (Atom::Untyped(a) | Atom::String(a), Atom::Untyped(b) | Atom::String(b)) => a == b,
        (Atom::Other(a), Atom::Other(b)) => Comparison::Eq.values(a, b).unwrap_or(false),
        _ => false,
    }
}

fn same_item(a: ItemRef, b: ItemRef) -> bool {
    match (a, b) {
        (ItemRef::Atomic(x), ItemRef::Atomic(y)) => (x.is_nan() && y.is_nan()) || same_value(&a.atom(), &b.atom()),
        (ItemRef::Node(a), ItemRef::Node(b)) => outline(a).eq(outline(b)),
        _ => false,
    }
}

/// A namespace and a local name.
type Expanded<'a> = (&'a str, &'a str);

/// All that `fn:deep-equal` sees of one node, apart from its children.
#[derive(PartialEq)]
struct Line<'a> {
    depth: u32,
    kind: Kind,
    name: Expanded<'a>,
    value: Option<Cow<'a, str>>,
    attributes: Vec<(Expanded<'a>, Cow<'a, str>)>,
}

/// A tree in pre-order. With the depths, that fixes its shape, so comparing trees needs no recursion.
fn outline<'a>(top: NodeRef<'a>) -> impl Iterator<Item = Line<'a>> {
    let segment = top.segment;
    let expanded = |id| (segment.name(id).uri.as_str(), segment.name(id).local.as_str());
    let counts = move |&id: &u32| id == top.id || matches!(segment.kind(id), Kind::Element | Kind::Text);
    (top.id..segment.after(top.id)).filter(counts).map(move |id| {
        let kind = segment.kind(id);
        let mut attributes: Vec<_> = segment.attributes(id).map(|id| (expanded(id), segment.value(id))).collect();
        attributes.sort_unstable();
        let value = (!matches!(kind, Kind::Element | Kind::Document)).then(|| segment.value(id));
        Line { depth: segment.depth(id) - segment.depth(top.id), kind, name: expanded(id), value, attributes }
    })
}

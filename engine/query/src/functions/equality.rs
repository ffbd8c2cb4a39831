//! Functions that test items for equality. Values that `eq` cannot compare just differ.

use std::borrow::Cow;

use foldhash::HashSet;
use xweir_xml::Kind;

use super::call::give;
use super::{Call, Collation, Entry, function};
use crate::atomic::{Atomic, AtomicType, Comparison};
use crate::memory::check_stack;
use crate::value::{Atom, Callable, ColumnBuilder, ItemRef, NodeRef, Sequence};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:distinct-values(xs:anyAtomicType*; xs:string) as xs:anyAtomicType*", distinct_values).with_collation(),
    function("fn:index-of(xs:anyAtomicType*, xs:anyAtomicType; xs:string) as xs:integer*", |call, out| {
        let Some(wanted) = call.item(1).map(ItemRef::atom) else { return Ok(()) };
        let collation = call.collation(2)?;
        let mut found = call.items(0).zip(1..).filter(|(item, _)| same_value(&item.atom(), &wanted, &collation));
        found.try_for_each(|(_, position)| give(out, Atomic::Integer(position)))
    })
    .with_collation(),
    function("fn:deep-equal(item()*, item()*; xs:string) as xs:boolean", |call, out| {
        give(out, Atomic::Boolean(Deep(call, call.collation(2)?).sequences(&call.sequence(0), &call.sequence(1))?))
    })
    .with_collation(),
];

fn distinct_values(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let (mut texts, mut others) = (HashSet::default(), HashSet::default());
    // A decimal equals the float that it rounds to, which keys alone do not tell.
    let has_floats = call.items(0).any(|item| matches!(item, ItemRef::Atomic(Atomic::Float(_))));
    let (mut as_floats, collation) = (HashSet::default(), call.collation(1)?);
    for item in call.items(0) {
        let is_new = match item.atom() {
            Atom::Untyped(text) | Atom::String(text) => texts.insert(collation.key(text)),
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

fn same_value(a: &Atom, b: &Atom, collation: &Collation) -> bool {
    match (a, b) {
        (Atom::Untyped(a) | Atom::String(a), Atom::Untyped(b) | Atom::String(b)) => {
            collation.key(Cow::Borrowed(a)) == collation.key(Cow::Borrowed(b))
        }
        (Atom::Other(a), Atom::Other(b)) => Comparison::Eq.values(a, b).unwrap_or(false),
        _ => false,
    }
}

struct Deep<'a>(&'a Call<'a>, Collation);

impl Deep<'_> {
    fn all(mut verdicts: impl Iterator<Item = Result<bool>>) -> Result<bool> {
        verdicts.find(|verdict| verdict != &Ok(true)).unwrap_or(Ok(true))
    }

    fn sequences(&self, a: &Sequence, b: &Sequence) -> Result<bool> {
        Ok(a.items().len() == b.items().len() && Deep::all(a.items().zip(b.items()).map(|(a, b)| self.items(a, b)))?)
    }

    fn items(&self, a: ItemRef, b: ItemRef) -> Result<bool> {
        if [a, b].into_iter().filter_map(ItemRef::function).any(|it| it.map().is_none() && it.array().is_none()) {
            return Err(Error::new("FOTY0015", "functions cannot be compared"));
        }
        Ok(match (a, b) {
            (ItemRef::Atomic(x), ItemRef::Atomic(y)) => {
                (x.is_nan() && y.is_nan()) || same_value(&a.atom(), &b.atom(), &self.1)
            }
            (ItemRef::Node(a), ItemRef::Node(b)) => outline(a, &self.1).eq(outline(b, &self.1)),
            (ItemRef::Function(a), ItemRef::Function(b)) => {
                self.0.evaluator.check_interrupt()?;
                check_stack()?;
                match (&a.callable, &b.callable) {
                    (Callable::Array(a), Callable::Array(b)) if a.size() == b.size() => {
                        Deep::all(a.members().zip(b.members()).map(|(a, b)| self.sequences(a, b)))?
                    }
                    (Callable::Map(a), Callable::Map(b)) if a.size() == b.size() => {
                        Deep::all(a.entries().map(|(key, a)| b.get(key).map_or(Ok(false), |b| self.sequences(a, b))))?
                    }
                    _ => false,
                }
            }
            _ => false,
        })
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
fn outline<'a>(top: NodeRef<'a>, collation: &Collation) -> impl Iterator<Item = Line<'a>> {
    let segment = top.segment;
    let expanded = |id| (segment.name(id).uri.as_str(), segment.name(id).local.as_str());
    let counts = move |&id: &u32| id == top.id || matches!(segment.kind(id), Kind::Element | Kind::Text);
    (top.id..segment.after(top.id)).filter(counts).map(move |id| {
        let kind = segment.kind(id);
        let mut attributes: Vec<_> =
            segment.attributes(id).map(|id| (expanded(id), collation.key(segment.value(id)))).collect();
        attributes.sort_unstable();
        let value = (!matches!(kind, Kind::Element | Kind::Document)).then(|| collation.key(segment.value(id)));
        Line { depth: segment.depth(id) - segment.depth(top.id), kind, name: expanded(id), value, attributes }
    })
}

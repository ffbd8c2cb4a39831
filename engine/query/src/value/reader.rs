//! The values of a column's items, for an operator that reads many in turn.

use std::borrow::Cow;

use xweir_xml::chars::parse_double;
use xweir_xml::{Cursor, Kind};

use super::{Atom, ItemRef, NodeRef};
use crate::atomic::Atomic;

/// Gives what the methods of [`ItemRef`] give, from compact columns where it can. Use one for each operand.
#[derive(Default)]
pub struct Reader(pub(crate) Cursor);

impl Reader {
    #[inline]
    pub fn text<'a>(&self, item: ItemRef<'a>) -> Cow<'a, str> {
        match item {
            ItemRef::Node(node) => self.0.value(node.segment, node.id).1,
            ItemRef::Atomic(value) => value.text(),
            ItemRef::Function(_) => item.text(),
        }
    }

    #[inline]
    pub fn kind(&self, node: NodeRef) -> Kind {
        self.0.kind(node.segment, node.id)
    }

    #[inline(always)]
    pub fn atom<'a>(&self, item: ItemRef<'a>) -> Atom<'a> {
        let Some(node) = item.node() else { return item.atom() };
        let (kind, value) = self.0.value(node.segment, node.id);
        Atom::of_node(kind, value)
    }

    #[inline]
    pub fn is_untyped(&self, item: ItemRef) -> bool {
        match item {
            ItemRef::Node(node) => !matches!(self.kind(node), Kind::Comment | Kind::ProcessingInstruction),
            _ => matches!(item, ItemRef::Atomic(Atomic::Untyped(_))),
        }
    }

    /// The item as an `xs:double`, if it is untyped and can be one.
    #[inline]
    pub fn untyped_number(&self, item: ItemRef) -> Option<f64> {
        match item {
            ItemRef::Node(node) => self.0.number(node.segment, node.id),
            ItemRef::Atomic(Atomic::Untyped(text)) => parse_double(text),
            _ => None,
        }
    }

    /// The typed value, but an untyped one as a double if it can be.
    #[inline]
    pub fn operand<'a>(&self, item: ItemRef<'a>) -> Cow<'a, Atomic> {
        self.untyped_number(item).map_or_else(|| item.atomize(), |number| Cow::Owned(Atomic::Double(number)))
    }
}

//! One item, owned or borrowed.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;

use xweir_xml::chars::parse_double;
use xweir_xml::{Kind, Name, NodeId, Origin, Segment, XMLNS_NAMESPACE};

use super::FunctionItem;
use crate::Error;
use crate::atomic::{Atomic, AtomicType};

#[derive(Clone, Debug)]
pub enum Item {
    Node(Arc<Segment>, NodeId),
    Atomic(Atomic),
    Function(Arc<FunctionItem>),
}

impl Item {
    #[inline]
    pub fn as_ref(&self) -> ItemRef<'_> {
        match self {
            Item::Node(segment, id) => ItemRef::Node(NodeRef { segment, id: *id }),
            Item::Atomic(atomic) => ItemRef::Atomic(atomic),
            Item::Function(function) => ItemRef::Function(function),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct NodeRef<'a> {
    pub segment: &'a Arc<Segment>,
    pub id: NodeId,
}

impl<'a> NodeRef<'a> {
    #[inline]
    pub fn kind(self) -> Kind {
        self.segment.kind(self.id)
    }

    /// Empty for documents, text and comments.
    #[inline]
    pub fn name(self) -> &'a Name {
        self.segment.name(self.id)
    }

    #[inline]
    pub fn value(self) -> Cow<'a, str> {
        self.segment.value(self.id)
    }

    /// A constructed namespace node is held as an attribute with no parent, in the namespace that XML reserves for that.
    #[inline]
    pub fn is_namespace(self) -> bool {
        self.name().uri == XMLNS_NAMESPACE
    }

    /// Another node of the same segment.
    pub fn with(self, id: NodeId) -> NodeRef<'a> {
        NodeRef { id, ..self }
    }

    pub fn parent(self) -> Option<NodeRef<'a>> {
        self.segment.parent(self.id).map(|parent| self.with(parent))
    }

    pub fn children(self) -> impl Iterator<Item = NodeRef<'a>> {
        self.segment.children(self.id).map(move |id| self.with(id))
    }

    pub fn attributes(self) -> impl Iterator<Item = NodeRef<'a>> {
        self.segment.attributes(self.id).map(move |id| self.with(id))
    }

    /// The value of the attribute with this name.
    pub fn attribute(self, uri: &str, local: &str) -> Option<Cow<'a, str>> {
        self.attributes().find(|found| found.name().local == local && found.name().uri == uri).map(NodeRef::value)
    }

    /// Document order; `Equal` means the same node.
    #[inline]
    pub fn order(self, other: NodeRef) -> Ordering {
        xweir_xml::compare((self.segment, self.id), (other.segment, other.id))
    }
}

/// Also drops the duplicates.
pub(crate) fn sort_in_document_order(nodes: &mut Vec<NodeRef>) {
    if !nodes.is_sorted_by(|a, b| a.order(*b).is_lt()) {
        // Constructed trees take their ranks in the order in which they are listed.
        for node in nodes.iter() {
            node.segment.tree_rank(node.id);
        }
        nodes.sort_by(|a, b| a.order(*b));
        nodes.dedup_by(|a, b| a.order(*b).is_eq());
    }
}

#[derive(Clone, Copy, Debug)]
pub enum ItemRef<'a> {
    Node(NodeRef<'a>),
    Atomic(&'a Atomic),
    /// It has no text and no typed value. An operator that needs those takes its operand through [`super::Column::atomizable`].
    Function(&'a Arc<FunctionItem>),
}

impl<'a> ItemRef<'a> {
    pub fn to_owned(self) -> Item {
        match self {
            ItemRef::Node(node) => Item::Node(node.segment.clone(), node.id),
            ItemRef::Atomic(atomic) => Item::Atomic(atomic.clone()),
            ItemRef::Function(function) => Item::Function(function.clone()),
        }
    }

    #[inline]
    pub fn node(self) -> Option<NodeRef<'a>> {
        match self {
            ItemRef::Node(node) => Some(node),
            _ => None,
        }
    }

    #[inline]
    pub fn atomic(self) -> Option<&'a Atomic> {
        match self {
            ItemRef::Atomic(atomic) => Some(atomic),
            _ => None,
        }
    }

    pub fn function(self) -> Option<&'a Arc<FunctionItem>> {
        if let ItemRef::Function(function) = self { Some(function) } else { None }
    }

    /// The bytes outside the item itself for which its holder is charged.
    #[inline]
    pub(super) fn loose_bytes(self) -> usize {
        match self {
            ItemRef::Node(_) => 0,
            ItemRef::Atomic(atomic) => atomic.heap_bytes(),
            ItemRef::Function(function) => function.loose_bytes(),
        }
    }

    /// The string value.
    #[inline]
    pub fn text(self) -> Cow<'a, str> {
        match self {
            ItemRef::Node(node) => node.value(),
            ItemRef::Atomic(atomic) => atomic.text(),
            ItemRef::Function(_) => Cow::Borrowed(""),
        }
    }

    /// The typed value, with no copy of a node's text.
    #[inline]
    pub fn atom(self) -> Atom<'a> {
        match self {
            ItemRef::Node(node) => Atom::of_node(node.kind(), node.value()),
            ItemRef::Atomic(Atomic::Untyped(text)) => Atom::Untyped(Cow::Borrowed(text)),
            ItemRef::Atomic(atomic) => atomic.as_str().map_or(Atom::Other(atomic), |text| Atom::String(text.into())),
            ItemRef::Function(_) => Atom::String(Cow::Borrowed("")),
        }
    }

    /// The typed value.
    #[inline]
    pub fn atomize(self) -> Cow<'a, Atomic> {
        match self {
            ItemRef::Atomic(atomic) => Cow::Borrowed(atomic),
            _ => self.atom().into_atomic(),
        }
    }

    #[inline]
    pub fn is_untyped(self) -> bool {
        match self {
            ItemRef::Node(node) => !matches!(node.kind(), Kind::Comment | Kind::ProcessingInstruction),
            _ => matches!(self, ItemRef::Atomic(Atomic::Untyped(_))),
        }
    }

    /// The item as an `xs:double`, if it is untyped and can be one.
    #[inline(always)]
    pub fn untyped_number(self) -> Option<f64> {
        match self {
            ItemRef::Node(node) => node.segment.double(node.id).filter(|_| self.is_untyped()),
            ItemRef::Atomic(Atomic::Untyped(text)) => parse_double(text),
            _ => None,
        }
    }

    /// The item as a number, if it is an `xs:double` or counts as one.
    #[inline(always)]
    pub fn double(self) -> Option<f64> {
        if let ItemRef::Atomic(&Atomic::Double(number)) = self { Some(number) } else { self.untyped_number() }
    }

    /// The typed value, but an untyped one as a double if it can be.
    #[inline]
    pub fn operand(self) -> Cow<'a, Atomic> {
        self.untyped_number().map_or_else(|| self.atomize(), |number| Cow::Owned(Atomic::Double(number)))
    }

    /// Adds the node and its document to an error that says that this item's text is not of some type.
    #[cold]
    pub fn placed_in_document(self, error: Error) -> Error {
        let Some(node) = self.node().filter(|_| error.code() == "FORG0001") else { return error };
        let Origin::Document(uri) = node.segment.origin() else { return error };
        let named = if node.kind() == Kind::Text { node.parent().unwrap_or(node) } else { node };
        let place = match named.kind() {
            Kind::Element => format!("<{}> in {uri}", named.name()),
            Kind::Attribute => format!("@{} in {uri}", named.name()),
            _ => uri.to_string(),
        };
        Error::new(error.code(), format!("{}, at {place}", error.message()))
    }

    /// The same for an operation on two values, of which the first that is no number is taken to be at fault.
    #[cold]
    pub fn either_placed_in_document(self, other: ItemRef, error: Error) -> Error {
        let is_at_fault = self.is_untyped() && (self.untyped_number().is_none() || !other.is_untyped());
        if is_at_fault { self.placed_in_document(error) } else { other.placed_in_document(error) }
    }

    /// What a cast gives, if the item is a node whose column has that at hand.
    #[inline]
    pub fn stored_as(self, to: AtomicType) -> Option<Atomic> {
        let node = self.node()?;
        match to {
            AtomicType::Double => self.untyped_number().map(Atomic::Double),
            AtomicType::Integer | AtomicType::Decimal | AtomicType::Date | AtomicType::DateTime => {
                Atomic::of_stored(node.segment.typed(node.id)?, to).filter(|_| self.is_untyped())
            }
            _ => None,
        }
    }

    /// The item as a date or a dateTime, if it is a database's node with a value such as `infinity`.
    #[cold]
    pub fn database_date(self, to: AtomicType) -> Option<Atomic> {
        // Only the nodes of a database's rows have keys.
        let node = self.node().filter(|node| !node.segment.position(node.id).key.is_empty())?;
        Atomic::parse_database_date(&node.value(), to)
    }

    /// Appends the item as a result: a node as XML, a function item as the adaptive method writes it, and anything else
    /// as its string value.
    #[inline]
    pub fn write(self, out: &mut String) {
        match self {
            ItemRef::Node(node) => node.segment.write(node.id, out),
            ItemRef::Atomic(atomic) => atomic.write(out),
            ItemRef::Function(function) => crate::serialize::write_function(function, out),
        }
    }

    /// The item's type in words, for an error message.
    pub fn describe(self) -> String {
        match self {
            ItemRef::Node(node) => format!("{}({})", node.kind().keyword(), node.name()),
            ItemRef::Atomic(atomic) => atomic.type_of().to_string(),
            ItemRef::Function(function) => function.describe().into(),
        }
    }
}

/// An atomized item, as comparisons see it.
#[derive(Clone, Debug)]
pub enum Atom<'a> {
    Untyped(Cow<'a, str>),
    /// Of any type that compares as a string.
    String(Cow<'a, str>),
    Other(&'a Atomic),
}

impl<'a> Atom<'a> {
    #[inline]
    pub fn of_node(kind: Kind, value: Cow<'a, str>) -> Atom<'a> {
        match kind {
            Kind::Comment | Kind::ProcessingInstruction => Atom::String(value),
            _ => Atom::Untyped(value),
        }
    }

    pub fn into_atomic(self) -> Cow<'a, Atomic> {
        match self {
            Atom::Untyped(text) => Cow::Owned(Atomic::Untyped(text.into())),
            Atom::String(text) => Cow::Owned(Atomic::String(text.into())),
            Atom::Other(atomic) => Cow::Borrowed(atomic),
        }
    }

    /// The type as which a general comparison reads an untyped value that meets this one.
    pub fn comparison_type(&self) -> AtomicType {
        match self {
            Atom::Untyped(_) | Atom::String(_) => AtomicType::String,
            Atom::Other(atomic) => atomic.type_of().comparison_type(),
        }
    }
}

//! The values of a segment's leaves: attributes, texts, comments and processing instructions.
//!
//! A builder writes them in document order, and constructed trees keep them so. Those of a document are arranged into a
//! [`Column`] for each path.

mod arrange;
pub(crate) mod column;
pub(crate) mod pages;
mod totals;
pub(crate) mod typed;

use std::borrow::Cow;

pub use column::Column;
use pages::Columns;
pub use pages::Storage;
pub use totals::Totals;
pub use typed::Typed;

use crate::chars::{self, parse_double};
use crate::{Axis, Kind, NodeId, NodeTest, PathId, Segment};

pub(crate) enum Values {
    InOrder(InOrder),
    ByPath(Columns),
    /// The segment has only root elements. The value of each is its XML, without the namespaces of its start tag.
    Printed(InOrder),
}

#[derive(Debug)]
pub(crate) struct InOrder {
    pub text: String,
    /// Value `n` is `text[bounds[n]..bounds[n + 1]]`.
    pub bounds: Vec<u32>,
}

impl Default for InOrder {
    fn default() -> InOrder {
        let mut bounds = Vec::with_capacity(16);
        bounds.push(0);
        InOrder { text: String::new(), bounds }
    }
}

impl InOrder {
    #[inline(always)]
    pub fn get(&self, index: usize) -> &str {
        &self.text[self.bounds[index] as usize..self.bounds[index + 1] as usize]
    }

    /// Makes a value of the text that has been added since the last.
    #[inline(always)]
    pub fn end_value(&mut self) {
        self.bounds.push(self.text.len() as u32);
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.text.len() + size_of_val(&*self.bounds)
    }
}

impl Values {
    pub fn memory(&self) -> usize {
        match self {
            Values::InOrder(values) | Values::Printed(values) => values.memory(),
            Values::ByPath(columns) => columns.memory(),
        }
    }

    pub fn full_memory(&self) -> usize {
        if let Values::ByPath(columns) = self { columns.full_memory() } else { self.memory() }
    }
}

/// Where the value of one leaf is.
#[derive(Clone, Copy)]
pub(crate) enum Leaf<'a> {
    Text(&'a str),
    Entry(Column<'a>, usize),
}

impl Leaf<'_> {
    #[inline(always)]
    pub fn append_to(self, out: &mut String) {
        match self {
            Leaf::Text(text) => out.push_str(text),
            Leaf::Entry(column, entry) => column.with_text(entry, |text| out.push_str(text)),
        }
    }
}

impl Segment {
    #[inline(always)]
    pub(crate) fn leaf(&self, node: NodeId, path: PathId) -> Leaf<'_> {
        let body = &*self.body;
        let slot = body.tree.leaf_slot(node);
        match &body.values {
            Values::ByPath(columns) => {
                let column = columns.get(path, body);
                Leaf::Entry(column, column.entry_at(slot))
            }
            Values::InOrder(values) | Values::Printed(values) => Leaf::Text(values.get(slot)),
        }
    }

    /// The node's string value, unless that has to be gathered from the nodes below it.
    #[inline(always)]
    fn sole_leaf(&self, mut node: NodeId) -> Option<Leaf<'_>> {
        let tree = &self.body.tree;
        let mut path = self.path(node);
        let shape = tree.shape(path);
        if shape.kind.has_children() {
            if !shape.is_simple {
                return None;
            }
            node += tree.size(node);
            path = self.path(node);
            if tree.shape(path).kind != Kind::Text {
                return Some(Leaf::Text(""));
            }
        }
        Some(self.leaf(node, path))
    }

    fn texts_below(&self, parent: NodeId) -> impl Iterator<Item = Leaf<'_>> {
        let with_paths = (parent + 1..self.after(parent)).map(|node| (node, self.path(node)));
        let texts = with_paths.filter(|&(_, path)| self.body.tree.shape(path).kind == Kind::Text);
        texts.map(|(node, path)| self.leaf(node, path))
    }

    /// The string value. It is borrowed unless it spans several text nodes or is kept as a number.
    #[inline]
    pub fn value(&self, node: NodeId) -> Cow<'_, str> {
        match self.sole_leaf(node) {
            Some(Leaf::Text(text)) => Cow::Borrowed(text),
            Some(Leaf::Entry(column, entry)) => column.text(entry),
            None => self.gathered_value(node),
        }
    }

    /// Gives the string value to `take`. A value that is kept as a number needs no allocation that way.
    #[inline(always)]
    pub fn with_value<T>(&self, node: NodeId, take: impl FnOnce(&str) -> T) -> T {
        match self.sole_leaf(node) {
            Some(Leaf::Text(text)) => take(text),
            Some(Leaf::Entry(column, entry)) => column.with_text(entry, take),
            None => take(&self.gathered_value(node)),
        }
    }

    #[inline(never)]
    fn gathered_value(&self, parent: NodeId) -> Cow<'_, str> {
        let mut texts = self.texts_below(parent);
        let mut value = match texts.next() {
            Some(Leaf::Entry(column, entry)) => column.text(entry),
            Some(Leaf::Text(text)) => Cow::Borrowed(text),
            None => Cow::Borrowed(""),
        };
        if let Some(second) = texts.next() {
            const LIKELY_MORE_BYTES: usize = 4 << 10;
            let mut joined =
                String::with_capacity(value.len() + self.xml_len(parent).saturating_mul(2).min(LIKELY_MORE_BYTES));
            joined.push_str(&value);
            second.append_to(&mut joined);
            texts.for_each(|text| text.append_to(&mut joined));
            value = Cow::Owned(joined);
        }
        value
    }

    /// The string value as an `xs:double`, if it is one.
    #[inline]
    pub fn double(&self, node: NodeId) -> Option<f64> {
        match self.sole_leaf(node) {
            Some(Leaf::Entry(column, entry)) => column.double(entry),
            Some(Leaf::Text(text)) => parse_double(text),
            None => parse_double(&self.gathered_value(node)),
        }
    }

    /// The node's value, if its column is typed.
    #[inline]
    pub fn typed(&self, node: NodeId) -> Option<Typed> {
        self.entry(node).and_then(|(column, entry)| column.typed(entry))
    }

    /// The column and the entry that are the node's whole string value.
    #[inline(always)]
    pub fn entry(&self, node: NodeId) -> Option<(Column<'_>, usize)> {
        if let Leaf::Entry(column, entry) = self.sole_leaf(node)? { Some((column, entry)) } else { None }
    }

    /// The values of a path of leaves, beside [`Segment::nodes_at`]. Constructed trees have no columns.
    pub fn column(&self, path: PathId) -> Option<Column<'_>> {
        let Values::ByPath(columns) = &self.body.values else { return None };
        (!self.summary().kind(path).has_children()).then(|| columns.get(path, &self.body))
    }

    /// The path of the leaves that hold the values of this path's nodes, if no node has more than one. A node that has
    /// none is empty.
    pub fn value_path(&self, path: PathId) -> Option<PathId> {
        let shape = self.body.tree.shape(path);
        if !shape.kind.has_children() {
            return Some(path);
        }
        let mut found = None;
        if shape.is_simple {
            self.summary().step(path, Axis::Child, &NodeTest::ANY, |text| found = Some(text));
        }
        found
    }

    /// The first leaf at or below `node` with a character that XML cannot hold. Only a database or XML 1.1 gives one.
    #[inline]
    pub fn find_illegal(&self, node: NodeId) -> Option<(NodeId, char)> {
        match &self.body.values {
            Values::ByPath(columns) if !columns.has_illegal_text => None,
            Values::Printed(printed) => chars::find_illegal(printed.get(node as usize)).map(|(_, found)| (node, found)),
            _ => {
                let mut leaves = (node..self.after(node)).filter(|&below| !self.kind(below).has_children());
                leaves.find_map(|leaf| Some((leaf, chars::find_illegal(&self.value(leaf))?.1)))
            }
        }
    }
}

//! Writes nodes as XML. Tags are rebuilt from the paths.

use std::ops::Range;

use smallvec::SmallVec;

use crate::segment::Declaration;
use crate::values::{Leaf, Values};
use crate::{Kind, Name, NodeId, Segment, Summary, escape};

/// A text of up to this length is copied as a block of this size, which takes no call, and then cut.
const SHORT: usize = PADDING.len();
/// After a buffer of tags, so that a block can be copied from any of them.
pub(crate) const PADDING: &str = "                                ";

/// The markup of each path of a summary.
#[derive(Clone, Debug)]
pub(crate) struct Tags {
    text: String,
    by_path: Vec<Tag>,
}

/// `text[start..middle]` comes before a node's value or attributes, and `text[middle..end]` after its value or content.
#[derive(Clone, Copy, Debug)]
struct Tag {
    kind: Kind,
    start: u32,
    middle: u32,
    end: u32,
}

impl Tag {
    #[inline(always)]
    fn before(&self) -> Range<usize> {
        self.start as usize..self.middle as usize
    }

    #[inline(always)]
    fn after(&self) -> Range<usize> {
        self.middle as usize..self.end as usize
    }
}

#[inline]
pub(crate) fn write_name(name: &Name, out: &mut String) {
    if !name.prefix.is_empty() {
        out.push_str(&name.prefix);
        out.push(':');
    }
    out.push_str(&name.local);
}

impl Tags {
    fn new(summary: &Summary) -> Tags {
        let mut text = String::with_capacity(2 * SHORT + 8 * summary.paths.len());
        let tag = |path| {
            let (kind, name) = (summary.kind(path), summary.name(path));
            let (before, after_name, end) = match kind {
                Kind::Document | Kind::Text => ("", "", ""),
                Kind::Element => ("<", "", "</"),
                Kind::Attribute => (" ", "=\"", ""),
                Kind::Comment => ("<!--", "", "-->"),
                Kind::ProcessingInstruction => ("<?", "", "?>"),
            };
            let start = text.len();
            text.push_str(before);
            write_name(name, &mut text);
            text.push_str(after_name);
            let middle = text.len();
            text.push_str(end);
            if kind == Kind::Element {
                write_name(name, &mut text);
                text.push('>');
            }
            Tag { kind, start: start as u32, middle: middle as u32, end: text.len() as u32 }
        };
        let by_path = summary.ids().map(tag).collect();
        text.push_str(PADDING);
        Tags { text, by_path }
    }
}

#[inline(always)]
pub(crate) fn append(text: &str, range: Range<usize>, out: &mut String) {
    let length = range.end - range.start;
    match text.get(range.start..range.start + SHORT) {
        Some(block) if length <= SHORT => {
            let end = out.len() + length;
            out.push_str(block);
            out.truncate(end);
        }
        _ => out.push_str(&text[range]),
    }
}

#[inline(always)]
pub(crate) fn append_value(leaf: Leaf, kind: Kind, out: &mut String) {
    match leaf {
        Leaf::Entry(column, entry) => match column.range(entry) {
            Some(range) if !column.layout.needs_escaping => append(&column.page.text, range, out),
            Some(range) => escape::value(kind, &column.page.text[range], out),
            None => leaf.append_to(out),
        },
        Leaf::Text(text) => escape::value(kind, text, out),
    }
}

impl Segment {
    /// Appends a node as XML that stands on its own; an attribute or a text node as its plain value.
    pub fn write(&self, node: NodeId, out: &mut String) {
        let path = self.path(node);
        match self.body.tree.shape(path).kind {
            Kind::Attribute | Kind::Text => self.leaf(node, path).append_to(out),
            Kind::Element if !self.body.declarations.is_empty() => {
                // Alone, the element has no default namespace to undeclare.
                let own = self.declarations(node, node + 1).iter().filter(|declared| !declared.uri.is_empty());
                let declared: SmallVec<[&Declaration; 8]> = self.inherited(node).into_iter().chain(own).collect();
                self.write_subtree(node, &declared, out);
            }
            _ => self.write_subtree(node, &[], out),
        }
    }

    pub fn to_xml(&self, node: NodeId) -> String {
        let mut out = String::new();
        self.write(node, &mut out);
        out
    }

    /// What [`Segment::write`] gives for a node, if it is held as just that text.
    #[inline]
    pub fn printed_xml(&self, node: NodeId) -> Option<&str> {
        match &self.body.values {
            Values::Printed(printed) if self.body.declarations.is_empty() => Some(printed.get(node as usize)),
            _ => None,
        }
    }

    /// About how many bytes [`Segment::write`] gives. It loads no column.
    pub fn xml_len(&self, node: NodeId) -> usize {
        if let Values::Printed(printed) = &self.body.values {
            return printed.get(node as usize).len();
        }
        let nodes = u64::from(self.after(node) - node);
        (self.body.xml_bytes.saturating_mul(nodes) / u64::from(self.node_count())) as usize
    }

    /// Writes a subtree, with these declarations in the start tag of its root.
    pub(crate) fn write_subtree(&self, root: NodeId, declared: &[&Declaration], out: &mut String) {
        let write_declared = |out: &mut String| declared.iter().for_each(|declared| declared.write(out));
        if let Values::Printed(printed) = &self.body.values {
            let xml = printed.get(root as usize);
            let name = self.name(root);
            let (head, rest) =
                xml.split_at(1 + name.prefix.len() + usize::from(!name.prefix.is_empty()) + name.local.len());
            out.push_str(head);
            write_declared(out);
            return out.push_str(rest);
        }
        let tags = self.summary().tags.get_or_init(|| Tags::new(self.summary()));
        let end = self.after(root);
        let root_path = self.path(root);
        // Most elements that queries copy have one text and nothing else.
        if end == root + 2 && declared.is_empty() && self.kind(root + 1) == Kind::Text {
            let tag = &tags.by_path[root_path as usize];
            if tag.kind == Kind::Element {
                append(&tags.text, tag.before(), out);
                out.push('>');
                append_value(self.leaf(root + 1, self.path(root + 1)), Kind::Text, out);
                return append(&tags.text, tag.after(), out);
            }
        }
        let mut declarations = self.declarations(root + 1, end);
        // Each open element's last node and its tag. The innermost is apart from the others, since each node looks at it.
        let mut inner = (NodeId::MAX, &tags.by_path[0]);
        let mut outer = SmallVec::<[(NodeId, &Tag); 16]>::new();
        let mut in_start_tag = false;
        for node in root..end {
            let path = self.path(node);
            let tag = &tags.by_path[path as usize];
            if tag.kind != Kind::Attribute && std::mem::take(&mut in_start_tag) {
                out.push('>');
            }
            match tag.kind {
                Kind::Document => {}
                Kind::Element => {
                    append(&tags.text, tag.before(), out);
                    if node == root {
                        write_declared(out);
                    }
                    while let Some((first, rest)) = declarations.split_first().filter(|(it, _)| it.element <= node) {
                        first.write(out);
                        declarations = rest;
                    }
                    outer.push(std::mem::replace(&mut inner, (node + self.body.tree.size(node), tag)));
                    in_start_tag = true;
                }
                Kind::Attribute => {
                    append(&tags.text, tag.before(), out);
                    append_value(self.leaf(node, path), Kind::Attribute, out);
                    out.push('"');
                }
                Kind::Text => append_value(self.leaf(node, path), Kind::Text, out),
                Kind::Comment | Kind::ProcessingInstruction => {
                    let value = self.value(node);
                    let space = if tag.kind == Kind::Comment || value.is_empty() { "" } else { " " };
                    out.extend([&tags.text[tag.before()], space, &value, &tags.text[tag.after()]]);
                }
            }
            while inner.0 == node {
                if std::mem::take(&mut in_start_tag) {
                    out.push_str("/>");
                } else {
                    append(&tags.text, inner.1.after(), out);
                }
                inner = outer.pop().unwrap_or((NodeId::MAX, tag));
            }
        }
    }
}

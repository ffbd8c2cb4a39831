//! The columns of a segment, and what one node's entries say.

use std::any::Any;
use std::borrow::Cow;
use std::sync::OnceLock;

use smol_str::SmolStr;

use crate::columns::PathColumns;
use crate::order::{Anchors, Origin, TreeRanks};
use crate::{Kind, Name, PathId, Summary, escape};

/// A node's pre-order number in its segment. An element's attributes come before its children.
pub type NodeId = u32;

/// Set beside the kind where the value's text holds a reference such as `&amp;`.
pub(crate) const ESCAPED: u8 = 0x80;

/// A namespace declaration in the start tag of `element`. An empty `uri` undeclares the default namespace.
#[derive(Clone, Debug)]
pub(crate) struct Declaration {
    pub element: NodeId,
    pub prefix: SmolStr,
    pub uri: SmolStr,
}

/// One entry for each node, in pre-order: 17 bytes a node, and at most 4 GiB of text.
#[derive(Clone, Debug, Default)]
pub(crate) struct Nodes {
    pub kinds: Vec<u8>,
    pub paths: Vec<PathId>,
    /// How many nodes lie below, attributes included.
    pub sizes: Vec<u32>,
    /// `text[start..end]` is the node as XML; for an attribute, what stands between the quotes.
    pub starts: Vec<u32>,
    pub ends: Vec<u32>,
    pub text: String,
    /// In the order of their elements.
    pub declarations: Vec<Declaration>,
}

impl Nodes {
    pub fn shrink_to_fit(&mut self) {
        self.kinds.shrink_to_fit();
        self.text.shrink_to_fit();
        for column in [&mut self.paths, &mut self.sizes, &mut self.starts, &mut self.ends] {
            column.shrink_to_fit();
        }
    }
}

/// A document, a part of one, or a batch of trees that a query constructed.
#[derive(Debug)]
pub struct Segment {
    pub(crate) nodes: Nodes,
    pub(crate) summary: Summary,
    pub(crate) origin: Origin,
    pub(crate) anchors: Anchors,
    pub(crate) ranks: OnceLock<TreeRanks>,
    pub(crate) columns: OnceLock<PathColumns>,
    attached: OnceLock<Box<dyn Any + Send + Sync>>,
}

impl Segment {
    /// What a node takes in memory beside its text: its entries, and its place in the list of its path.
    pub const BYTES_PER_NODE: usize = 21;

    pub(crate) fn new(nodes: Nodes, summary: Summary, origin: Origin, anchors: Anchors) -> Segment {
        Segment {
            nodes,
            summary,
            origin,
            anchors,
            ranks: OnceLock::new(),
            columns: OnceLock::new(),
            attached: OnceLock::new(),
        }
    }

    /// Keeps `value` for as long as the segment lives, unless it has one already.
    pub fn attach(&self, value: impl Any + Send + Sync) {
        self.attached.get_or_init(|| Box::new(value));
    }

    /// The same trees as new nodes, with an identity of their own.
    pub fn duplicate(&self) -> Segment {
        Segment::new(self.nodes.clone(), self.summary.clone(), Origin::Constructed, Anchors::default())
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    pub fn node_count(&self) -> u32 {
        self.nodes.kinds.len() as u32
    }

    /// The bytes held, with the per-path node lists that the first step builds.
    pub fn memory(&self) -> usize {
        self.nodes.text.len()
            + self.nodes.kinds.len() * Segment::BYTES_PER_NODE
            + self.summary.paths.len() * 128
            + self.anchors.memory()
    }

    #[inline]
    pub fn kind(&self, node: NodeId) -> Kind {
        Kind::ALL[(self.nodes.kinds[node as usize] & !ESCAPED) as usize]
    }

    #[inline]
    pub fn path(&self, node: NodeId) -> PathId {
        self.nodes.paths[node as usize]
    }

    /// Empty for documents, text and comments.
    pub fn name(&self, node: NodeId) -> &Name {
        self.summary.name(self.path(node))
    }

    pub fn depth(&self, node: NodeId) -> u32 {
        self.summary.depth(self.path(node))
    }

    /// The first node after the subtree of `node`.
    #[inline]
    pub fn after(&self, node: NodeId) -> NodeId {
        node + 1 + self.nodes.sizes[node as usize]
    }

    /// The last node before `node` on the path above its own.
    #[inline]
    pub fn parent(&self, node: NodeId) -> Option<NodeId> {
        let candidates = self.nodes_at(self.summary.parent(self.path(node))?);
        candidates[..candidates.partition_point(|&earlier| earlier < node)].last().copied()
    }

    /// Nearest first.
    pub fn ancestors(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(self.parent(node), |&above| self.parent(above))
    }

    pub fn root(&self, node: NodeId) -> NodeId {
        self.ancestors(node).last().unwrap_or(node)
    }

    pub fn roots(&self) -> impl Iterator<Item = NodeId> {
        self.siblings(0, self.node_count())
    }

    pub fn attributes(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        (node + 1..self.after(node)).take_while(|&below| self.kind(below) == Kind::Attribute)
    }

    pub fn children(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.siblings(node + 1, self.after(node)).filter(|&child| self.kind(child) != Kind::Attribute)
    }

    /// `first` and the nodes after it on its level, up to `end`.
    pub(crate) fn siblings(&self, first: NodeId, end: NodeId) -> impl Iterator<Item = NodeId> {
        let inside = move |node: NodeId| (node < end).then_some(node);
        std::iter::successors(inside(first), move |&node| inside(self.after(node)))
    }

    #[inline]
    pub(crate) fn slice(&self, node: NodeId) -> &str {
        &self.nodes.text[self.nodes.starts[node as usize] as usize..self.nodes.ends[node as usize] as usize]
    }

    /// Reads the entries of `node`, and returns a number that means nothing.
    ///
    /// A loop of these waits for many cache misses at once, where the work that follows would wait for each in turn.
    #[inline]
    pub fn touch(&self, node: NodeId) -> u32 {
        let (nodes, at) = (&self.nodes, node as usize);
        let text = nodes.text.as_bytes().get(nodes.starts[at] as usize + 16).copied().unwrap_or(0);
        nodes.sizes[at] ^ nodes.ends[at] ^ u32::from(nodes.kinds[at] ^ text)
    }

    /// About how many bytes [`Segment::write`] gives.
    pub fn xml_len(&self, node: NodeId) -> usize {
        self.slice(node).len()
    }

    #[inline]
    fn unescaped(&self, node: NodeId) -> Cow<'_, str> {
        let text = self.slice(node);
        if self.nodes.kinds[node as usize] & ESCAPED == 0 { Cow::Borrowed(text) } else { escape::undo(text).into() }
    }

    /// The string value. It is borrowed unless it spans several text nodes or holds a reference.
    #[inline]
    pub fn value(&self, node: NodeId) -> Cow<'_, str> {
        let between = |skipped: usize, tail: usize| {
            let text = self.slice(node);
            text.get(skipped..text.len().saturating_sub(tail)).unwrap_or("")
        };
        match self.kind(node) {
            Kind::Attribute | Kind::Text => self.unescaped(node),
            Kind::Element | Kind::Document => {
                let mut texts = (node + 1..self.after(node)).filter(|&below| self.kind(below) == Kind::Text);
                let mut value = texts.next().map_or(Cow::Borrowed(""), |first| self.unescaped(first));
                for text in texts {
                    value.to_mut().push_str(&self.unescaped(text));
                }
                value
            }
            Kind::Comment => between("<!--".len(), "-->".len()).into(),
            Kind::ProcessingInstruction => between("<? ".len() + self.name(node).local.len(), "?>".len()).into(),
        }
    }

    /// The declarations made on the elements in `first..end`.
    pub(crate) fn declarations(&self, first: NodeId, end: NodeId) -> &[Declaration] {
        let all = &self.nodes.declarations;
        let rest = &all[all.partition_point(|declared| declared.element < first)..];
        &rest[..rest.partition_point(|declared| declared.element < end)]
    }

    /// The declarations of ancestors that are in force at `element` and that it does not repeat.
    pub(crate) fn inherited(&self, element: NodeId) -> Vec<&Declaration> {
        if self.nodes.declarations.is_empty() {
            return Vec::new();
        }
        let mut visible: Vec<&Declaration> = self.declarations(element, element + 1).iter().collect();
        let own = visible.len();
        for declared in self.ancestors(element).flat_map(|above| self.declarations(above, above + 1)) {
            if visible.iter().all(|nearer| nearer.prefix != declared.prefix) {
                visible.push(declared);
            }
        }
        visible.drain(..own);
        visible.retain(|declared| !declared.uri.is_empty());
        visible
    }

    /// The `(prefix, uri)` pairs in scope at `element`, without `xml`.
    pub fn namespaces(&self, element: NodeId) -> impl Iterator<Item = (&str, &str)> {
        let own = self.declarations(element, element + 1).iter().filter(|declared| !declared.uri.is_empty());
        own.chain(self.inherited(element)).map(|declared| (declared.prefix.as_str(), declared.uri.as_str()))
    }

    fn undeclares_default(&self, element: NodeId) -> bool {
        self.declarations(element, element + 1).iter().any(|declared| declared.uri.is_empty())
    }

    /// An element as XML, cut after the name in its start tag: the place to add declarations.
    pub(crate) fn split_at_name(&self, element: NodeId) -> (&str, &str) {
        let text = self.slice(element);
        text.split_at(text.bytes().position(|byte| matches!(byte, b' ' | b'>' | b'/')).unwrap_or(text.len()))
    }

    /// Appends a node as XML that stands on its own; an attribute or a text node as its plain value.
    pub fn write(&self, node: NodeId, out: &mut String) {
        match self.kind(node) {
            Kind::Attribute | Kind::Text => out.push_str(&self.unescaped(node)),
            Kind::Element if !self.nodes.declarations.is_empty() => {
                let (head, rest) = self.split_at_name(node);
                out.push_str(head);
                for declared in self.inherited(node) {
                    escape::declaration(&declared.prefix, &declared.uri, out);
                }
                // Alone, the element has no default namespace to undeclare.
                match self.undeclares_default(node).then(|| rest.split_once(r#" xmlns="""#)).flatten() {
                    Some(around) => out.extend([around.0, around.1]),
                    None => out.push_str(rest),
                }
            }
            _ => out.push_str(self.slice(node)),
        }
    }

    /// What [`Segment::write`] gives for an element or a document, if that is stored just so.
    #[inline]
    pub fn stored_xml(&self, node: NodeId) -> Option<&str> {
        let stands_alone = || self.inherited(node).is_empty() && !self.undeclares_default(node);
        let needs_nothing = |kind| kind == Kind::Document || (kind == Kind::Element && stands_alone());
        needs_nothing(self.kind(node)).then(|| self.slice(node))
    }

    pub fn to_xml(&self, node: NodeId) -> String {
        let mut out = String::new();
        self.write(node, &mut out);
        out
    }
}

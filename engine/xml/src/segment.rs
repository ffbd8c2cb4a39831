//! A segment, and the ways from one of its nodes to another.

use std::fmt;
use std::sync::{Arc, OnceLock};

use smol_str::SmolStr;

use crate::lists::NodeLists;
use crate::order::{Anchors, Origin, TreeRanks};
use crate::tree::Tree;
use crate::values::Values;
use crate::{Account, Kind, Name, PathId, Summary, escape};

/// A node's pre-order number in its segment. An element's attributes come before its children.
pub type NodeId = u32;

/// A namespace declaration in the start tag of `element`. An empty `uri` undeclares the default namespace.
#[derive(Clone, Debug)]
pub(crate) struct Declaration {
    pub element: NodeId,
    pub prefix: SmolStr,
    pub uri: SmolStr,
}

impl Declaration {
    pub fn write(&self, out: &mut String) {
        escape::declaration(&self.prefix, &self.uri, out);
    }
}

/// The nodes of a segment, without their identity.
pub(crate) struct Body {
    pub tree: Tree,
    pub summary: Arc<Summary>,
    /// In the order of their elements.
    pub declarations: Box<[Declaration]>,
    pub values: Values,
    /// About the size of all nodes as XML.
    pub xml_bytes: u64,
    pub lists: NodeLists,
    pub account: OnceLock<Box<dyn Account>>,
}

impl Body {
    pub fn new(tree: Tree, summary: Arc<Summary>, declared: Vec<Declaration>, values: Values, xml_bytes: u64) -> Body {
        let declarations = declared.into();
        Body { tree, summary, declarations, values, xml_bytes, lists: NodeLists::default(), account: OnceLock::new() }
    }
}

/// A document, a part of one, or a batch of trees that a query constructed.
pub struct Segment {
    pub(crate) body: Arc<Body>,
    pub(crate) origin: Origin,
    pub(crate) anchors: Anchors,
    pub(crate) ranks: OnceLock<TreeRanks>,
}

impl fmt::Debug for Segment {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} nodes of {:?}", self.node_count(), self.origin)
    }
}

impl Segment {
    pub(crate) fn new(body: Arc<Body>, origin: Origin, anchors: Anchors) -> Segment {
        Segment { body, origin, anchors, ranks: OnceLock::new() }
    }

    /// The same trees as new nodes, with an identity of their own.
    pub fn duplicate(&self) -> Segment {
        Segment::new(self.body.clone(), Origin::Constructed, Anchors::default())
    }

    #[inline(always)]
    pub fn summary(&self) -> &Arc<Summary> {
        &self.body.summary
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    #[inline]
    pub fn node_count(&self) -> u32 {
        self.body.tree.node_count
    }

    #[inline(always)]
    pub fn kind(&self, node: NodeId) -> Kind {
        self.body.tree.shape(self.path(node)).kind
    }

    #[inline(always)]
    pub fn path(&self, node: NodeId) -> PathId {
        self.body.tree.paths.get(node)
    }

    /// Empty for documents, text and comments.
    #[inline]
    pub fn name(&self, node: NodeId) -> &Name {
        self.summary().name(self.path(node))
    }

    #[inline]
    pub fn depth(&self, node: NodeId) -> u32 {
        self.summary().depth(self.path(node))
    }

    /// The first node after the subtree of `node`.
    #[inline]
    pub fn after(&self, node: NodeId) -> NodeId {
        node + 1 + if self.kind(node).has_children() { self.body.tree.size(node) } else { 0 }
    }

    /// The last node before `node` on the path above its own.
    #[inline]
    pub fn parent(&self, node: NodeId) -> Option<NodeId> {
        let candidates = self.nodes_at(self.summary().parent(self.path(node))?);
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

    /// The declarations made on the elements in `first..end`.
    pub(crate) fn declarations(&self, first: NodeId, end: NodeId) -> &[Declaration] {
        let all = &self.body.declarations;
        let rest = &all[all.partition_point(|declared| declared.element < first)..];
        &rest[..rest.partition_point(|declared| declared.element < end)]
    }

    /// The declarations of ancestors that are in force at `element` and that it does not repeat.
    pub(crate) fn inherited(&self, element: NodeId) -> Vec<&Declaration> {
        if self.body.declarations.is_empty() {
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
}

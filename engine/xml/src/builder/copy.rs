//! Copying subtrees from other segments.

use smallvec::{SmallVec, smallvec};

use super::Builder;
use crate::segment::Declaration;
use crate::summary::NONE;
use crate::write::append_value;
use crate::{Kind, NodeId, PathId, Segment};

impl Builder {
    /// Copies a node as a constructor does: text joins its neighbours, and a document gives its children.
    #[inline]
    pub fn copy(&mut self, from: &Segment, node: NodeId) {
        match from.kind(node) {
            Kind::Text if self.prints() && !self.open.is_empty() => self.print_text(from, node),
            Kind::Element if self.prints() && self.scope.is_empty() && from.body.declarations.is_empty() => {
                self.begin_content();
                from.write_subtree(node, &[], &mut self.values.text);
            }
            Kind::Text => self.text(&from.value(node)),
            Kind::Document => from.children(node).for_each(|child| self.copy(from, child)),
            _ => self.copy_subtree(from, node),
        }
    }

    #[inline]
    fn print_text(&mut self, from: &Segment, node: NodeId) {
        let leaf = from.leaf(node, from.path(node));
        // Only a text with no parent can be empty.
        if from.depth(node) > 0 || !from.value(node).is_empty() {
            self.begin_content();
            append_value(leaf, Kind::Text, &mut self.values.text);
        }
    }

    /// Copies a subtree whose nodes keep their positions in the source.
    pub(crate) fn copy_in_place(&mut self, from: &Segment, node: NodeId) {
        for (anchored, position) in from.anchors.within(node, from.after(node)) {
            self.anchors.place(self.next_node() + (anchored - node), position);
        }
        self.copy_subtree(from, node);
    }

    /// Opens an element or document at its position in the source, with its namespaces and nothing else.
    pub(crate) fn open_in_place(&mut self, from: &Segment, node: NodeId) {
        self.place(from.position(node));
        if from.kind(node) == Kind::Document {
            return self.open_document();
        }
        let name = self.intern(from.name(node));
        self.open_element(name);
        for declared in from.declarations(node, node + 1) {
            self.declare(&declared.prefix, &declared.uri);
        }
    }

    fn copy_subtree(&mut self, from: &Segment, node: NodeId) {
        let kind = from.kind(node);
        if kind == Kind::Attribute {
            let name = self.intern(from.name(node));
            return self.attribute(name, &from.value(node));
        }
        self.begin_content();
        let has_namespaces = kind == Kind::Element && !(from.body.declarations.is_empty() && self.scope.is_empty());
        let declared = if has_namespaces { self.declarations_for_copy(from, node) } else { Vec::new() };
        if self.prints() {
            return from.write_subtree(node, &Vec::from_iter(&declared), &mut self.values.text);
        }
        let root = self.next_node();
        self.declarations.extend(declared.into_iter().map(|declared| Declaration { element: root, ..declared }));
        let moved =
            |declared: &Declaration| Declaration { element: declared.element - node + root, ..declared.clone() };
        self.declarations.extend(from.declarations(node + 1, from.after(node)).iter().map(moved));
        self.copy_nodes(from, node);
    }

    /// The declarations that make a copy of `element` see the namespaces that the original sees.
    fn declarations_for_copy(&self, from: &Segment, element: NodeId) -> Vec<Declaration> {
        let mut seen = from.inherited(element);
        seen.extend(from.declarations(element, element + 1));
        let mut needed = Vec::new();
        // Where all its elements have prefixes, the copy inherits the default namespace.
        let is_bare = |node: NodeId| from.kind(node) == Kind::Element && from.name(node).uri.is_empty();
        let has_default = seen.iter().any(|declared| declared.prefix.is_empty());
        if !self.resolve("").is_empty() && !has_default && (element..from.after(element)).any(is_bare) {
            needed.push(Declaration { element, prefix: "".into(), uri: "".into() });
        }
        needed.extend(seen.into_iter().filter(|declared| self.resolve(&declared.prefix) != declared.uri).cloned());
        needed
    }

    fn copy_nodes(&mut self, from: &Segment, root: NodeId) {
        let (summary, nodes) = (&**from.summary(), root..from.after(root));
        // Resetting costs a pass over the summary, which a small copy out of a large one would not repay.
        if self.copied_from != summary.serial && summary.paths.len() <= 64 * nodes.len() + 1024 {
            self.copied_from = summary.serial;
            self.copied_paths.clear();
            self.copied_paths.resize(summary.paths.len(), (None, NONE));
        }
        let remembers = self.copied_from == summary.serial;
        let top = from.depth(root);
        // The path here of the last node on each level, beginning with the one that takes the copy.
        let mut levels: SmallVec<[PathId; 16]> = smallvec![self.open_path()];
        self.nodes.reserve(nodes.len());
        for node in nodes {
            let original = from.path(node);
            let kind = summary.kind(original);
            levels.truncate((summary.depth(original) - top) as usize + 1);
            let above = levels[levels.len() - 1];
            let path = match self.copied_paths.get(original as usize) {
                Some(&(under, path)) if remembers && under == Some(above) => path,
                _ => {
                    let name = self.intern(summary.name(original));
                    let path = self.path_below(above, kind, name);
                    if remembers {
                        self.copied_paths[original as usize] = (Some(above), path);
                    }
                    path
                }
            };
            self.push_path(path);
            if kind.has_children() {
                levels.push(path);
            } else {
                from.leaf(node, original).append_to(&mut self.values.text);
                self.values.end_value();
            }
        }
    }
}

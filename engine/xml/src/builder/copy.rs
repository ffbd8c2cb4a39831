//! Copying subtrees from other segments, as slices of their columns.

use smallvec::{SmallVec, smallvec};

use super::Builder;
use crate::segment::Declaration;
use crate::summary::NONE;
use crate::{Cursor, Kind, NodeId, PathId, Segment, escape};

/// Namespace declarations that a copy leaves out.
#[derive(Default)]
struct Repeats {
    count: usize,
    bytes: usize,
}

impl Builder {
    /// Copies a node as a constructor does: text joins its neighbours, and a document gives its children.
    pub fn copy(&mut self, from: &Segment, node: NodeId) {
        match from.kind(node) {
            Kind::Text => self.text(&from.value(node)),
            Kind::Document => from.children(node).for_each(|child| self.copy(from, child)),
            _ => self.copy_subtree(from, node, self.repeats_at_start(from, node)),
        }
    }

    /// As [`Builder::copy`], for one of many elements that `cursor` reads in turn.
    #[inline]
    pub fn copy_element(&mut self, from: &Segment, element: NodeId, cursor: &Cursor) {
        if !self.skips_nodes() || !self.scope.is_empty() || !from.nodes.declarations.is_empty() {
            return self.copy(from, element);
        }
        self.begin_content();
        let out = &mut self.nodes.text;
        match cursor.leaf(from, element).filter(|(name, text)| name.prefix.is_empty() && !text.is_empty()) {
            Some((name, text)) => {
                let local = name.local.as_str();
                out.push('<');
                out.push_str(local);
                out.push('>');
                escape::text(text, out);
                out.push_str("</");
                out.push_str(local);
                out.push('>');
            }
            None => out.push_str(from.slice(element)),
        }
    }

    /// The declarations right after an element's name that say what is in force here already.
    fn repeats_at_start(&self, from: &Segment, node: NodeId) -> Repeats {
        let (mut repeats, mut text) = (Repeats::default(), String::new());
        for declared in from.declarations(node, node + 1) {
            if self.resolve(&declared.prefix) != declared.uri {
                break;
            }
            escape::declaration(&declared.prefix, &declared.uri, &mut text);
            if !from.split_at_name(node).1.starts_with(&text) {
                break;
            }
            repeats = Repeats { count: repeats.count + 1, bytes: text.len() };
        }
        repeats
    }

    /// Copies a subtree whose nodes keep their positions in the source.
    pub(crate) fn copy_in_place(&mut self, from: &Segment, node: NodeId) {
        for (anchored, position) in from.anchors.within(node, from.after(node)) {
            self.anchors.place(self.next_node() + (anchored - node), position);
        }
        self.copy_subtree(from, node, Repeats::default());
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

    fn copy_subtree(&mut self, from: &Segment, node: NodeId, repeats: Repeats) {
        let kind = from.kind(node);
        if kind == Kind::Attribute {
            let name = self.intern(from.name(node));
            return self.attribute(name, &from.value(node));
        }
        let (root, start) = (self.next_node(), self.begin_content());
        let mut rest = from.slice(node);
        if kind == Kind::Element && !(from.nodes.declarations.is_empty() && self.scope.is_empty()) {
            let head;
            (head, rest) = from.split_at_name(node);
            self.nodes.text.push_str(head);
            self.redeclare(from, node);
        }
        self.nodes.text.push_str(&rest[repeats.bytes..]);
        if self.skips_nodes() {
            return;
        }

        let range = node as usize..from.after(node) as usize;
        let text_shift = (self.nodes.text.len() as u32).wrapping_sub(from.nodes.ends[range.start]);
        let node_shift = root.wrapping_sub(node);
        let shifted = |shift: u32| move |value: &u32| value.wrapping_add(shift);
        let nodes = &mut self.nodes;
        nodes.kinds.extend_from_slice(&from.nodes.kinds[range.clone()]);
        nodes.sizes.extend_from_slice(&from.nodes.sizes[range.clone()]);
        nodes.starts.extend(from.nodes.starts[range.clone()].iter().map(shifted(text_shift)));
        nodes.ends.extend(from.nodes.ends[range.clone()].iter().map(shifted(text_shift)));
        nodes.starts[root as usize] = start as u32;
        nodes.declarations.extend(
            from.declarations(node, range.end as NodeId)[repeats.count..]
                .iter()
                .map(|declared| Declaration { element: declared.element.wrapping_add(node_shift), ..declared.clone() }),
        );
        self.copy_paths(from, &from.nodes.paths[range]);
    }

    /// Writes the declarations that make the copy of `element` see the namespaces that the original sees.
    fn redeclare(&mut self, from: &Segment, element: NodeId) {
        let (inherited, copy) = (from.inherited(element), if self.skips_nodes() { NONE } else { self.next_node() });
        let own = from.declarations(element, element + 1);
        let has_default = || own.iter().chain(inherited.iter().copied()).any(|declared| declared.prefix.is_empty());
        // Where all its elements have prefixes, the copy inherits the default namespace.
        let is_bare = |node: NodeId| from.kind(node) == Kind::Element && from.name(node).uri.is_empty();
        if !self.resolve("").is_empty() && !has_default() && (element..from.after(element)).any(is_bare) {
            self.write_declaration(copy, "", "");
        }
        for declared in inherited {
            if self.resolve(&declared.prefix) != declared.uri {
                self.write_declaration(copy, &declared.prefix, &declared.uri);
            }
        }
    }

    fn copy_paths(&mut self, from: &Segment, paths: &[PathId]) {
        // Resetting costs a pass over the summary, which a small copy out of a large one would not repay.
        if self.copied_from != from.summary.serial && from.summary.paths.len() <= 64 * paths.len() + 1024 {
            self.copied_from = from.summary.serial;
            self.copied_paths.clear();
            self.copied_paths.resize(from.summary.paths.len(), (None, NONE));
        }
        let remembers = self.copied_from == from.summary.serial;
        let top = from.summary.depth(paths[0]);
        // The path here of the last node on each level, beginning with the one that takes the copy.
        let mut levels: SmallVec<[PathId; 16]> = smallvec![self.path_of(self.parent())];
        for &original in paths {
            levels.truncate((from.summary.depth(original) - top) as usize + 1);
            let above = levels[levels.len() - 1];
            let path = match self.copied_paths.get(original as usize) {
                Some(&(under, path)) if remembers && under == Some(above) => path,
                _ => {
                    let name = self.intern(from.summary.name(original));
                    let path = self.path_below(above, from.summary.kind(original), name);
                    if remembers {
                        self.copied_paths[original as usize] = (Some(above), path);
                    }
                    path
                }
            };
            levels.push(path);
            self.nodes.paths.push(path);
        }
    }
}

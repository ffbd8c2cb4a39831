//! The one way to make a segment: for files, table rows, constructors and fragments alike.

mod copy;
mod tags;

use std::sync::Arc;

use foldhash::HashMap;
use smol_str::{SmolStr, format_smolstr};

use self::tags::{PrintedTags, TagPart};
use crate::order::Anchors;
use crate::segment::{Body, Declaration};
use crate::summary::{NONE, UNNAMED};
use crate::tree::{Numbering, Tree};
use crate::values::pages::Columns;
use crate::values::{InOrder, Values};
use crate::{Kind, Name, NameId, NodeId, Origin, PathId, Position, Segment, Summary, escape};
use smallvec::SmallVec;

/// The text passed what 32-bit offsets can address.
#[derive(Debug, thiserror::Error)]
#[error("the XML is larger than 4 GiB, the limit for one document")]
pub struct TooLarge;

struct Open {
    /// Both are [`NONE`] for an element that is only printed.
    node: NodeId,
    path: PathId,
    name: NameId,
    /// How many bindings were in scope before this element.
    scope: usize,
}

/// What the builder knows of a path.
struct Known {
    /// The path of the node that came next last time. It mostly comes next again, which spares a look-up.
    successor: PathId,
    /// About the bytes of a node's tags.
    markup_bytes: u32,
}

/// Takes nodes in document order. It trusts its caller on names, characters and duplicate attributes, and declares
/// whatever namespace a name needs.
pub struct Builder {
    /// The path of each node.
    nodes: Vec<PathId>,
    values: InOrder,
    declarations: Vec<Declaration>,
    anchors: Anchors,
    markup_bytes: usize,
    names: Vec<Name>,
    /// Equal names may differ in their prefix or role.
    name_ids: HashMap<Name, SmallVec<[NameId; 2]>>,
    paths: Vec<(PathId, Kind, NameId)>,
    known: Vec<Known>,
    path_ids: HashMap<(PathId, Kind, NameId), PathId>,
    open: Vec<Open>,
    scope: Vec<(SmolStr, SmolStr)>,
    last: Last,
    /// Of the last start tag.
    attributes: Vec<NameId>,
    /// Set if it only prints.
    printed_tags: Option<PrintedTags>,
    /// Where in the printed text the declarations of the last start tag end.
    declarations_end: usize,
    /// For each path of the summary last copied from, the parent path it was last put under, and its path there.
    copied_paths: Vec<(Option<PathId>, PathId)>,
    copied_from: u64,
}

/// What was written last.
#[derive(Clone, Copy, PartialEq)]
enum Last {
    /// An element's name, or one of its attributes.
    StartTag,
    /// Text that the next text joins.
    Text,
    Other,
}

impl Default for Builder {
    fn default() -> Builder {
        Builder {
            nodes: Vec::new(),
            values: InOrder::default(),
            declarations: Vec::new(),
            anchors: Anchors::default(),
            markup_bytes: 0,
            names: vec![Name::default()],
            name_ids: HashMap::default(),
            paths: Vec::new(),
            known: Vec::new(),
            path_ids: HashMap::default(),
            open: Vec::new(),
            scope: Vec::new(),
            last: Last::Other,
            attributes: Vec::new(),
            printed_tags: None,
            declarations_end: 0,
            copied_paths: Vec::new(),
            copied_from: 0,
        }
    }
}

impl Builder {
    /// For elements that will only be printed, or copied into others that will. What lies in them is text and no nodes.
    pub fn for_printing() -> Builder {
        Builder { printed_tags: Some(PrintedTags::new()), ..Builder::default() }
    }

    /// With room for the nodes that so much XML usually has.
    pub(crate) fn for_reading(xml_bytes: usize) -> Builder {
        let mut builder = Builder::default();
        builder.nodes.reserve(xml_bytes / 12);
        builder.values.bounds.reserve(xml_bytes / 16);
        builder.values.text.reserve(xml_bytes);
        builder
    }

    #[inline(always)]
    fn prints(&self) -> bool {
        self.printed_tags.is_some()
    }

    /// Makes room for so many times the text so far, which spares copying it as it grows.
    pub fn expect_times(&mut self, factor: usize) {
        const MOST_BYTES: usize = 1 << 20;
        self.values.text.reserve((self.values.text.len() * factor).min(MOST_BYTES));
    }

    /// About the bytes held so far.
    #[inline]
    pub fn memory(&self) -> usize {
        self.values.memory() + size_of_val(&*self.nodes)
    }

    pub fn intern(&mut self, name: &Name) -> NameId {
        if name.local.is_empty() {
            return UNNAMED;
        }
        let is_same = |id: &NameId| self.name(*id).prefix == name.prefix && self.name(*id).role == name.role;
        if let Some(known) = self.name_ids.get(name).and_then(|ids| ids.iter().copied().find(is_same)) {
            return known;
        }
        let id = self.names.len() as NameId;
        self.name_ids.entry(name.clone()).or_default().push(id);
        self.names.push(name.clone());
        self.printed_tags.iter_mut().for_each(|tags| tags.add(name));
        id
    }

    #[inline]
    pub fn name(&self, name: NameId) -> &Name {
        &self.names[name as usize]
    }

    /// The id that the next node gets.
    #[inline]
    pub fn next_node(&self) -> NodeId {
        self.nodes.len() as NodeId
    }

    /// About the size of the nodes so far as XML.
    #[inline]
    pub fn xml_len(&self) -> usize {
        self.values.text.len() + self.markup_bytes
    }

    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// The innermost open node's name.
    pub fn open_name(&self) -> Option<&Name> {
        self.open.last().map(|open| self.name(open.name))
    }

    /// Whether an element is open and has no content yet.
    #[inline]
    pub fn takes_attributes(&self) -> bool {
        self.last == Last::StartTag
    }

    /// Whether the start tag being written has an attribute of this name.
    pub fn has_attribute(&self, name: &Name) -> bool {
        self.attributes.iter().any(|&known| self.name(known) == name)
    }

    /// Says where in its source the next node stands. The nodes after it count on from there.
    pub fn place(&mut self, position: Position) {
        self.anchors.place(self.next_node(), position);
    }

    fn path_below(&mut self, parent: PathId, kind: Kind, name: NameId) -> PathId {
        *self.path_ids.entry((parent, kind, name)).or_insert_with(|| {
            let written = &self.names[name as usize];
            let name_bytes = written.prefix.len() + written.local.len();
            let markup_bytes = match kind {
                Kind::Document | Kind::Text => 0,
                Kind::Element => 2 * name_bytes + "<></>".len(),
                Kind::Attribute => name_bytes + " =\"\"".len(),
                Kind::Comment | Kind::ProcessingInstruction => name_bytes + "<!---->".len(),
            };
            self.known.push(Known { successor: NONE, markup_bytes: markup_bytes as u32 });
            self.paths.push((parent, kind, name));
            self.paths.len() as PathId - 1
        })
    }

    #[inline(always)]
    fn open_path(&self) -> PathId {
        self.open.last().map_or(NONE, |open| open.path)
    }

    /// Adds a node below the innermost open one, and returns its path.
    #[inline(always)]
    fn push(&mut self, kind: Kind, name: NameId) -> PathId {
        let parent = self.open_path();
        let before = self.nodes.last().map(|&path| path as usize);
        let mut path = before.map_or(NONE, |before| self.known[before].successor);
        if self.paths.get(path as usize) != Some(&(parent, kind, name)) {
            path = self.path_below(parent, kind, name);
            before.into_iter().for_each(|before| self.known[before].successor = path);
        }
        self.push_path(path);
        path
    }

    #[inline(always)]
    fn push_path(&mut self, path: PathId) {
        self.markup_bytes += self.known[path as usize].markup_bytes as usize;
        self.nodes.push(path);
    }

    #[inline(always)]
    fn push_leaf(&mut self, kind: Kind, name: NameId, value: &str) {
        self.push(kind, name);
        self.values.text.push_str(value);
        self.values.end_value();
    }

    /// Ends a pending start tag.
    #[inline(always)]
    fn begin_content(&mut self) {
        if std::mem::replace(&mut self.last, Last::Other) == Last::StartTag && self.prints() {
            self.values.text.push('>');
        }
    }

    #[inline(always)]
    fn print_tag(&mut self, part: TagPart, name: NameId) {
        if let Some(tags) = &self.printed_tags {
            tags.write(part, name, &mut self.values.text);
        }
    }

    pub fn open_document(&mut self) {
        self.begin_content();
        let node = self.next_node();
        let path = self.push(Kind::Document, UNNAMED);
        self.open.push(Open { node, path, name: UNNAMED, scope: self.scope.len() });
    }

    #[inline]
    pub fn open_element(&mut self, name: NameId) {
        self.begin_content();
        let is_node = !self.prints() || self.open.is_empty();
        let (node, path) = if is_node { (self.next_node(), self.push(Kind::Element, name)) } else { (NONE, NONE) };
        self.print_tag(TagPart::Open, name);
        self.declarations_end = self.values.text.len();
        self.open.push(Open { node, path, name, scope: self.scope.len() });
        self.attributes.clear();
        self.last = Last::StartTag;
        if !(self.name(name).uri.is_empty() && self.scope.is_empty()) {
            self.declare_for_element(name);
        }
    }

    fn declare_for_element(&mut self, name: NameId) {
        let Name { prefix, uri, .. } = self.name(name).clone();
        self.declare(&prefix, &uri);
    }

    /// The namespace that `prefix` stands for here; empty if none.
    pub fn resolve(&self, prefix: &str) -> &str {
        match self.scope.iter().rev().find(|(bound, _)| bound == prefix) {
            Some((_, uri)) => uri,
            None if prefix == "xml" => crate::XML_NAMESPACE,
            None => "",
        }
    }

    /// How many namespace declarations the open elements have made.
    pub(crate) fn binding_count(&self) -> usize {
        self.scope.len()
    }

    /// Whether the start tag being written declares the prefix, or has a name that relies on it.
    pub fn binds_here(&self, prefix: &str) -> bool {
        let Some(open) = self.open.last() else { return false };
        self.name(open.name).prefix == prefix
            || self.scope[open.scope..].iter().any(|(bound, _)| bound == prefix)
            || self.attributes.iter().any(|&name| !prefix.is_empty() && self.name(name).prefix == prefix)
    }

    /// Binds a prefix in the start tag being written, unless it is bound so already.
    pub fn declare(&mut self, prefix: &str, uri: &str) {
        if self.resolve(prefix) != uri {
            self.scope.push((prefix.into(), uri.into()));
            let element = self.open.last().map_or(NONE, |open| open.node);
            if element != NONE {
                self.declarations.push(Declaration { element, prefix: prefix.into(), uri: uri.into() });
            } else if self.prints() {
                let mut text = String::new();
                escape::declaration(prefix, uri, &mut text);
                self.values.text.insert_str(self.declarations_end, &text);
                self.declarations_end += text.len();
            }
        }
    }

    /// Binds an attribute's namespace, under another prefix if its own is taken.
    fn declare_for_attribute(&mut self, name: NameId) -> NameId {
        let mut name = self.name(name).clone();
        let usable = |prefix: &str| !prefix.is_empty() && [name.uri.as_str(), ""].contains(&self.resolve(prefix));
        if !usable(&name.prefix) {
            name.prefix = (1..).map(|n| format_smolstr!("ns{n}")).find(|prefix| usable(prefix)).unwrap_or_default();
        }
        self.declare(&name.prefix, &name.uri);
        self.intern(&name)
    }

    /// Adds an attribute to the start tag being written or, with nothing open, one that has no parent.
    pub fn attribute(&mut self, mut name: NameId, value: &str) {
        if self.takes_attributes() {
            let Name { prefix, uri, .. } = self.name(name);
            if !uri.is_empty() && (prefix.is_empty() || self.resolve(prefix) != uri) {
                name = self.declare_for_attribute(name);
            }
            self.attributes.push(name);
        }
        if !self.prints() {
            return self.push_leaf(Kind::Attribute, name, value);
        }
        self.print_tag(TagPart::Attribute, name);
        escape::attribute(value, &mut self.values.text);
        self.values.text.push('"');
    }

    /// Adds text, joined to any text just before it. Empty text is a node only where it has no parent.
    pub fn text(&mut self, value: &str) {
        if self.open.is_empty() {
            return self.push_leaf(Kind::Text, UNNAMED, value);
        }
        if value.is_empty() {
            return;
        }
        if self.prints() {
            self.begin_content();
            escape::text(value, &mut self.values.text);
        } else if std::mem::replace(&mut self.last, Last::Text) == Last::Text {
            self.values.bounds.pop();
            self.values.text.push_str(value);
            self.values.end_value();
        } else {
            self.push_leaf(Kind::Text, UNNAMED, value);
        }
    }

    pub fn comment(&mut self, value: &str) {
        self.begin_content();
        if self.prints() {
            self.values.text.extend(["<!--", value, "-->"]);
        } else {
            self.push_leaf(Kind::Comment, UNNAMED, value);
        }
    }

    pub fn processing_instruction(&mut self, target: &str, value: &str) {
        self.begin_content();
        if self.prints() {
            self.values.text.extend(["<?", target, if value.is_empty() { "" } else { " " }, value, "?>"]);
        } else {
            let name = self.intern(&Name::local(target));
            self.push_leaf(Kind::ProcessingInstruction, name, value);
        }
    }

    /// Closes the innermost open element or document.
    #[inline]
    pub fn close(&mut self) {
        let Some(Open { name, scope, .. }) = self.open.pop() else { return };
        self.scope.truncate(scope);
        let is_empty = std::mem::replace(&mut self.last, Last::Other) == Last::StartTag;
        if !self.prints() {
            return;
        } else if is_empty {
            self.values.text.push_str("/>");
        } else {
            self.print_tag(TagPart::Close, name);
        }
        if self.open.is_empty() {
            self.values.end_value();
        }
    }

    #[inline]
    pub fn check_size(&self) -> Result<(), TooLarge> {
        if self.xml_len().max(self.nodes.len()) < u32::MAX as usize { Ok(()) } else { Err(TooLarge) }
    }

    /// Closes whatever is open. The values of a document are arranged in columns.
    pub fn finish(mut self, origin: Origin) -> Result<Segment, TooLarge> {
        while !self.open.is_empty() {
            self.close();
        }
        self.check_size()?;
        let (prints, xml_bytes, node_count) = (self.prints(), self.xml_len() as u64, self.next_node());
        drop((self.name_ids, self.path_ids));
        let (summary, numbers) = Summary::new(&self.paths, self.names);
        let paths = Tree::narrow_paths(self.nodes.into_iter().map(|path| numbers[path as usize]), &summary);
        let numbering = if origin == Origin::Constructed { Numbering::InOrder } else { Numbering::ByPath };
        let Some(tree) = Tree::new(paths, node_count, &summary, numbering) else {
            unreachable!("each node was added below an open one")
        };
        let values = match numbering {
            _ if prints => Values::Printed(self.values),
            Numbering::InOrder => Values::InOrder(self.values),
            Numbering::ByPath => Values::ByPath(Columns::arrange(&self.values, &tree)),
        };
        self.anchors.shrink_to_fit();
        let body = Body::new(tree, Arc::new(summary), self.declarations, values, xml_bytes);
        Ok(Segment::new(Arc::new(body), origin, self.anchors))
    }
}

//! The one way to make a segment: for files, table rows, constructors and fragments alike.

mod copy;

use foldhash::HashMap;
use smol_str::{SmolStr, format_smolstr};

use crate::order::Anchors;
use crate::segment::{Declaration, ESCAPED, Nodes};
use crate::summary::{NONE, UNNAMED};
use crate::{Kind, Name, NameId, NodeId, Origin, PathId, Position, Role, Segment, Summary, escape};

/// The text passed what 32-bit offsets can address.
#[derive(Debug, thiserror::Error)]
#[error("the XML is larger than 4 GiB, the limit for one document")]
pub struct TooLarge;

struct Open {
    /// [`NONE`] for a node that is only text.
    node: NodeId,
    name: NameId,
    /// How many bindings were in scope before this element.
    scope: usize,
}

/// Takes nodes in document order. It trusts its caller on names, characters and duplicate attributes, and declares
/// whatever namespace a name needs.
pub struct Builder {
    nodes: Nodes,
    anchors: Anchors,
    names: Vec<Name>,
    name_ids: HashMap<(SmolStr, Role, Name), NameId>,
    paths: Vec<(PathId, Kind, NameId)>,
    path_ids: HashMap<(PathId, Kind, NameId), PathId>,
    open: Vec<Open>,
    scope: Vec<(SmolStr, SmolStr)>,
    in_start_tag: bool,
    /// Of the last start tag.
    attributes: Vec<NameId>,
    keeps_only_roots: bool,
    /// For each path of the summary last copied from, the parent path it was last put under, and its path there.
    copied_paths: Vec<(Option<PathId>, PathId)>,
    copied_from: u64,
}

impl Default for Builder {
    fn default() -> Builder {
        Builder {
            nodes: Nodes::default(),
            anchors: Anchors::default(),
            names: vec![Name::default()],
            name_ids: HashMap::default(),
            paths: Vec::new(),
            path_ids: HashMap::default(),
            open: Vec::new(),
            scope: Vec::new(),
            in_start_tag: false,
            attributes: Vec::new(),
            keeps_only_roots: false,
            copied_paths: Vec::new(),
            copied_from: 0,
        }
    }
}

impl Builder {
    /// For elements that will only be printed, or copied into others that will. What lies in them is text and no nodes.
    pub fn for_printing() -> Builder {
        Builder { keeps_only_roots: true, ..Builder::default() }
    }

    /// Whether the next node gets no entries.
    fn skips_nodes(&self) -> bool {
        self.keeps_only_roots && !self.open.is_empty()
    }

    /// About the bytes held so far.
    pub fn memory(&self) -> usize {
        self.nodes.text.len() + self.nodes.kinds.len() * 17
    }

    pub fn intern(&mut self, name: &Name) -> NameId {
        if name.local.is_empty() {
            return UNNAMED;
        }
        *self.name_ids.entry((name.prefix.clone(), name.role, name.clone())).or_insert_with(|| {
            self.names.push(name.clone());
            self.names.len() as NameId - 1
        })
    }

    pub fn name(&self, name: NameId) -> &Name {
        &self.names[name as usize]
    }

    /// The id that the next node gets.
    pub fn next_node(&self) -> NodeId {
        self.nodes.kinds.len() as NodeId
    }

    pub fn text_len(&self) -> usize {
        self.nodes.text.len()
    }

    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// The innermost open node's name.
    pub fn open_name(&self) -> Option<&Name> {
        self.open.last().map(|open| self.name(open.name))
    }

    /// Whether an element is open and has no content yet.
    pub fn takes_attributes(&self) -> bool {
        self.in_start_tag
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
        // Nearly every path is known, and a plain look-up costs less than an entry.
        if let Some(&known) = self.path_ids.get(&(parent, kind, name)) {
            return known;
        }
        *self.path_ids.entry((parent, kind, name)).or_insert_with(|| {
            self.paths.push((parent, kind, name));
            self.paths.len() as PathId - 1
        })
    }

    fn parent(&self) -> NodeId {
        self.open.last().map_or(NONE, |open| open.node)
    }

    fn path_of(&self, node: NodeId) -> PathId {
        self.nodes.paths.get(node as usize).copied().unwrap_or(NONE)
    }

    /// Adds a node whose text runs from `start` to the buffer's end.
    fn push(&mut self, kind: Kind, name: NameId, start: usize, escaped: bool) -> NodeId {
        if self.skips_nodes() {
            return NONE;
        }
        let (node, path) = (self.next_node(), self.path_below(self.path_of(self.parent()), kind, name));
        self.nodes.kinds.push(kind as u8 | if escaped { ESCAPED } else { 0 });
        self.nodes.paths.push(path);
        self.nodes.sizes.push(0);
        self.nodes.starts.push(start as u32);
        self.nodes.ends.push(self.nodes.text.len() as u32);
        node
    }

    /// Ends a pending start tag, and returns the offset at which content goes.
    fn begin_content(&mut self) -> usize {
        if std::mem::take(&mut self.in_start_tag) {
            self.nodes.text.push('>');
        }
        self.nodes.text.len()
    }

    fn write_name(&mut self, name: NameId) {
        let name = &self.names[name as usize];
        if !name.prefix.is_empty() {
            self.nodes.text.push_str(&name.prefix);
            self.nodes.text.push(':');
        }
        self.nodes.text.push_str(&name.local);
    }

    pub fn open_document(&mut self) {
        let node = self.push(Kind::Document, UNNAMED, self.nodes.text.len(), false);
        self.open.push(Open { node, name: UNNAMED, scope: self.scope.len() });
    }

    pub fn open_element(&mut self, name: NameId) {
        let start = self.begin_content();
        self.nodes.text.push('<');
        self.write_name(name);
        let node = self.push(Kind::Element, name, start, false);
        self.open.push(Open { node, name, scope: self.scope.len() });
        self.attributes.clear();
        self.in_start_tag = true;
        let Name { prefix, uri, .. } = self.name(name);
        if !(uri.is_empty() && self.scope.is_empty()) {
            self.declare(&prefix.clone(), &uri.clone());
        }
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
            self.write_declaration(self.parent(), prefix, uri);
        }
    }

    fn write_declaration(&mut self, element: NodeId, prefix: &str, uri: &str) {
        escape::declaration(prefix, uri, &mut self.nodes.text);
        if element != NONE {
            self.nodes.declarations.push(Declaration { element, prefix: prefix.into(), uri: uri.into() });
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
        if self.in_start_tag {
            let Name { prefix, uri, .. } = self.name(name);
            if !uri.is_empty() && (prefix.is_empty() || self.resolve(prefix) != uri) {
                name = self.declare_for_attribute(name);
            }
            self.attributes.push(name);
        }
        self.nodes.text.push(' ');
        self.write_name(name);
        self.nodes.text.push_str("=\"");
        let start = self.nodes.text.len();
        let escaped = escape::attribute(value, &mut self.nodes.text);
        self.push(Kind::Attribute, name, start, escaped);
        self.nodes.text.push('"');
    }

    /// Adds text, joined to any text just before it. Empty text is a node only where it has no parent.
    pub fn text(&mut self, value: &str) {
        let has_parent = !self.open.is_empty();
        if value.is_empty() && has_parent {
            return;
        }
        let start = self.begin_content();
        let escaped = escape::text(value, &mut self.nodes.text);
        if self.skips_nodes() {
            return;
        }
        let nodes = &mut self.nodes;
        let follows_text = has_parent && nodes.ends.last() == Some(&(start as u32));
        match (nodes.kinds.last_mut(), nodes.ends.last_mut()) {
            // An end tag between the two would have moved `start` on.
            (Some(kind), Some(end)) if follows_text && *kind & !ESCAPED == Kind::Text as u8 => {
                *kind |= if escaped { ESCAPED } else { 0 };
                *end = nodes.text.len() as u32;
            }
            _ => drop(self.push(Kind::Text, UNNAMED, start, escaped)),
        }
    }

    pub fn comment(&mut self, value: &str) {
        let start = self.begin_content();
        self.nodes.text.extend(["<!--", value, "-->"]);
        self.push(Kind::Comment, UNNAMED, start, false);
    }

    pub fn processing_instruction(&mut self, target: &str, value: &str) {
        let (start, name) = (self.begin_content(), self.intern(&Name::local(target)));
        self.nodes.text.extend(["<?", target, if value.is_empty() { "" } else { " " }, value, "?>"]);
        self.push(Kind::ProcessingInstruction, name, start, false);
    }

    /// Closes the innermost open element or document.
    pub fn close(&mut self) {
        let Some(Open { node, name, scope }) = self.open.pop() else { return };
        if std::mem::take(&mut self.in_start_tag) {
            self.nodes.text.push_str("/>");
        } else if name != UNNAMED {
            self.nodes.text.push_str("</");
            self.write_name(name);
            self.nodes.text.push('>');
        }
        self.scope.truncate(scope);
        if node != NONE {
            self.nodes.sizes[node as usize] = self.next_node() - node - 1;
            self.nodes.ends[node as usize] = self.nodes.text.len() as u32;
        }
    }

    pub fn check_size(&self) -> Result<(), TooLarge> {
        if self.nodes.text.len() < u32::MAX as usize { Ok(()) } else { Err(TooLarge) }
    }

    /// Closes whatever is open.
    pub fn finish(mut self, origin: Origin) -> Result<Segment, TooLarge> {
        while !self.open.is_empty() {
            self.close();
        }
        self.check_size()?;
        let (summary, numbers) = Summary::new(&self.paths, self.names);
        self.nodes.paths.iter_mut().for_each(|path| *path = numbers[*path as usize]);
        if origin != Origin::Constructed {
            self.nodes.shrink_to_fit();
        }
        Ok(Segment::new(self.nodes, summary, origin, self.anchors))
    }
}

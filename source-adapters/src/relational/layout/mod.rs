//! A layout says how rows make a document: a tree of constructors, with a loop wherever rows repeat a part of it.
//!
//! A table has the layout `<t>{ for each row <row><column>value</column>..</row> }</t>`, and a virtual view the one
//! that its definition spells out. Everything else here works on layouts, and so serves both.
//!
//! A node's position follows from the layout and from the keys of its rows, whatever else is read. One round of a loop
//! is an *instance*, and the document is one too. Within an instance, a node that repeats or whose size is unknown takes
//! a *slot*:
//!
//! ```text
//! a plain node    the instance's key, 2 for each slot before it; its number in the instance
//! in a slot       the instance's key, 2 for each slot before it, 1, and for a loop the keys of its rows
//! ```
//!
//! So positions sort in document order, and the key of a node begins the keys of all below it.

mod compute;
mod define;
mod steps;

use std::sync::Arc;

use xweir_query::Plan;
use xweir_query::pattern::Pattern;
use xweir_query::plan::{Namespaces, SortKey, Var};
use xweir_query::relational::{Term, Test};
use xweir_xml::{Name, NodeTest};

pub use define::compile;

use crate::database::row::Spelling;
use crate::database::table::{Column, Table};

/// A place in [`Layout::nodes`], which are in pre-order.
pub type Id = usize;

pub const DOCUMENT: Id = 0;
/// These two are in the layout of a table.
pub const ROOT: Id = 1;
pub const ROW: Id = 3;

#[derive(Default)]
pub struct Layout {
    pub nodes: Vec<Node>,
    pub ranges: Vec<Ranged>,
    /// All that it reads, each once.
    pub tables: Vec<Arc<Table>>,
    /// Of a virtual view. Its functions are the computed nodes.
    pub plan: Option<Plan>,
    /// How many of those functions the definition itself declares.
    pub declared_functions: usize,
}

/// A variable that goes through the rows of a table.
pub struct Ranged {
    pub var: Var,
    pub table: Arc<Table>,
    /// Of the table's document, as a definition names it.
    pub uri: Arc<str>,
    /// The table's layout, unless this is it.
    pub rows: Option<Arc<Layout>>,
}

pub struct Node {
    pub content: Content,
    pub parent: Id,
    /// Whether it serves its parent, as an argument or a check, and is no part of the document.
    pub is_hidden: bool,
    /// Hidden ones too.
    pub children: Vec<Id>,
    /// The innermost loop around it, or else the document.
    pub owner: Id,
    slots_before: usize,
    pub ordinal: u32,
}

#[derive(Clone)]
pub enum Content {
    Document,
    /// It is absent where `unless_null` is NULL.
    Element {
        name: Name,
        namespaces: Namespaces,
        unless_null: Option<Cell>,
    },
    /// NULL gives an empty value.
    Attribute(Name, Text),
    Text(Text),
    /// Nodes that a column holds as XML.
    Markup(Cell),
    /// Nodes that the engine works out from the hidden children. Each passes a test of `gives`, and each node in
    /// them one of `inside`.
    Computed {
        call: Call,
        gives: Vec<NodeTest>,
        inside: Vec<NodeTest>,
    },
    /// A row for a computed node, as the table's own document has it, with the nodes of that layout that are flagged.
    Argument {
        range: usize,
        needed: Vec<bool>,
    },
    Loop(Loop),
}

impl Content {
    fn takes_slot(&self) -> bool {
        matches!(self, Content::Loop(_) | Content::Computed { .. } | Content::Markup(_))
    }
}

#[derive(Clone)]
pub enum Text {
    Cell(Cell),
    Constant(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    pub range: usize,
    pub column: usize,
}

#[derive(Clone)]
pub enum Call {
    Function(usize),
    /// What the pattern selects in the document of the one argument.
    Select(Pattern),
}

#[derive(Clone, Default)]
pub struct Loop {
    pub ranges: Vec<usize>,
    /// Further ranges, of which some combination must pass the tests. They make no instances of their own.
    pub witnesses: Vec<usize>,
    /// Each with the computed node that decides where SQL cannot. A test with none need only keep enough rows.
    pub tests: Vec<(Test, Option<Id>)>,
    pub order: Vec<(Term, SortKey)>,
}

impl Layout {
    fn new() -> Layout {
        let mut layout = Layout::default();
        layout.add(DOCUMENT, Content::Document);
        layout
    }

    pub fn of_table(table: Table) -> Layout {
        let mut layout = Layout::new();
        let element =
            |name: &Name, unless_null| Content::Element { name: name.clone(), namespaces: Vec::new(), unless_null };
        let root = layout.add(DOCUMENT, element(&table.element, None));
        let each = layout.add(root, Content::Loop(Loop { ranges: vec![0], ..Loop::default() }));
        let row = layout.add(each, element(&Name::local("row"), None));
        for (index, column) in table.columns.iter().enumerate() {
            let cell = Cell { range: 0, column: index };
            let holder = layout.add(row, element(&column.element, Some(cell)));
            layout.add(
                holder,
                if column.spelling == Spelling::Markup {
                    Content::Markup(cell)
                } else {
                    Content::Text(Text::Cell(cell))
                },
            );
        }
        layout.tables.push(Arc::new(table));
        layout.ranges.push(Ranged { var: Var(0), table: layout.tables[0].clone(), uri: Arc::default(), rows: None });
        layout.numbered()
    }

    fn add(&mut self, parent: Id, content: Content) -> Id {
        let node = Node {
            content,
            parent,
            is_hidden: false,
            children: Vec::new(),
            owner: DOCUMENT,
            slots_before: 0,
            ordinal: 0,
        };
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    /// Fills in what follows from the nodes' order and parents.
    fn numbered(mut self) -> Layout {
        // For each owner, the slots and the plain nodes so far.
        let mut counts = vec![(0, 1); self.nodes.len()];
        for id in 1..self.nodes.len() {
            let parent = self.nodes[id].parent;
            self.nodes[parent].children.push(id);
            let owner = if self.as_loop(parent).is_some() { parent } else { self.nodes[parent].owner };
            let (node, count) = (&mut self.nodes[id], &mut counts[owner]);
            (node.owner, node.slots_before, node.ordinal) = (owner, count.0, count.1);
            if node.content.takes_slot() { count.0 += 1 } else { count.1 += 1 }
        }
        self
    }

    pub fn as_loop(&self, id: Id) -> Option<&Loop> {
        if let Content::Loop(found) = &self.nodes[id].content { Some(found) } else { None }
    }

    /// The node and all above it, loops too, nearest first.
    pub fn upwards(&self, id: Id) -> impl Iterator<Item = Id> {
        std::iter::successors(Some(id), |&id| (id != DOCUMENT).then(|| self.nodes[id].parent))
    }

    pub fn loops(&self) -> impl Iterator<Item = (Id, &Loop)> {
        (0..self.nodes.len()).filter_map(|id| Some((id, self.as_loop(id)?)))
    }

    /// The loops from the document down to the node, which may be one.
    pub fn loops_to(&self, id: Id) -> Vec<(Id, &Loop)> {
        let mut loops: Vec<_> = self.upwards(id).filter_map(|above| Some((above, self.as_loop(above)?))).collect();
        loops.reverse();
        loops
    }

    pub fn is_within(&self, id: Id, top: Id) -> bool {
        self.upwards(id).any(|above| above == top)
    }

    /// Extends the key of the node's instance to that of the node, or to what begins all keys in its slot.
    pub fn extend_key(&self, id: Id, key: &mut Vec<u8>) {
        key.resize(key.len() + self.nodes[id].slots_before, 2);
        key.extend(self.nodes[id].content.takes_slot().then_some(1));
    }

    /// `None` for the layout of a virtual view.
    pub fn as_table(&self) -> Option<&Table> {
        if self.plan.is_none() { self.tables.first().map(Arc::as_ref) } else { None }
    }

    pub fn is_stored(&self) -> bool {
        self.tables.iter().all(|table| table.is_stored)
    }

    pub fn computed_nodes_read(&self, table: &str) -> bool {
        self.plan.iter().flat_map(Plan::scans).any(|scan| scan.scope.split().1 == table)
    }

    /// Whether a row of the table matters only to the instances that it is a row of.
    pub fn only_loops_read(&self, table: &str) -> bool {
        let tests = self.loops().flat_map(|(_, each)| &each.tests);
        !self.computed_nodes_read(table)
            && !tests.flat_map(|(test, _)| test.scans()).any(|scan| scan.scope.split().1 == table)
    }

    pub fn column(&self, cell: Cell) -> &Column {
        &self.ranges[cell.range].table.columns[cell.column]
    }

    /// The column that an outermost loop is sorted by first.
    pub fn leading_cell(&self, id: Id) -> Option<Cell> {
        let each = self.as_loop(id).filter(|each| each.order.is_empty() && self.nodes[id].owner == DOCUMENT)?;
        let range = *each.ranges.first()?;
        Some(Cell { range, column: *self.ranges[range].table.order().first()? })
    }

    /// The cells that writing this one node needs.
    pub fn cells(&self, id: Id) -> Vec<Cell> {
        match &self.nodes[id].content {
            Content::Element { unless_null: Some(cell), .. } | Content::Markup(cell) => vec![*cell],
            Content::Attribute(_, Text::Cell(cell)) | Content::Text(Text::Cell(cell)) => vec![*cell],
            Content::Argument { range, needed } => {
                let rows = self.ranges[*range].rows.iter();
                let cells =
                    rows.flat_map(|rows| (0..needed.len()).filter(|&id| needed[id]).flat_map(|id| rows.cells(id)));
                cells.map(|cell| Cell { range: *range, ..cell }).collect()
            }
            _ => Vec::new(),
        }
    }
}

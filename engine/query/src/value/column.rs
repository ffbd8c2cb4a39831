//! A column holds one sequence for each tuple of a batch.
//!
//! Each sequence is a run in a shared list of items. Repeating or reordering rows copies no item, however long the
//! sequences are.

use std::sync::Arc;

use xweir_xml::{NodeId, Segment};

use super::{Item, ItemRef, NodeRef};
use crate::atomic::Atomic;
use crate::{Error, Result};

/// The most items that one column may hold. It turns a runaway query into an error before memory runs out.
const MAX_ITEMS: usize = 50_000_000;

#[inline]
pub fn check_size(count: usize) -> Result<()> {
    match count <= MAX_ITEMS {
        true => Ok(()),
        false => Err(Error::new(Error::LIMIT, format!("the query holds more than {MAX_ITEMS} items at once"))),
    }
}

#[derive(Clone, Debug)]
pub enum Items {
    /// Eight bytes a node: its segment's place in `segments`, and its id.
    Nodes {
        segments: Vec<Arc<Segment>>,
        ids: Vec<(u32, NodeId)>,
    },
    Mixed(Vec<Item>),
}

impl Default for Items {
    fn default() -> Items {
        Items::Nodes { segments: Vec::new(), ids: Vec::new() }
    }
}

impl Items {
    #[inline]
    pub fn count(&self) -> u32 {
        match self {
            Items::Nodes { ids, .. } => ids.len() as u32,
            Items::Mixed(items) => items.len() as u32,
        }
    }

    #[inline]
    pub fn get(&self, index: u32) -> ItemRef<'_> {
        match self {
            Items::Nodes { segments, ids } => {
                let (slot, id) = ids[index as usize];
                ItemRef::Node(NodeRef { segment: &segments[slot as usize], id })
            }
            Items::Mixed(items) => items[index as usize].as_ref(),
        }
    }

    #[inline]
    pub fn push(&mut self, item: ItemRef) {
        match item {
            ItemRef::Node(node) => self.push_nodes(node.segment, &[node.id]),
            ItemRef::Atomic(atomic) => self.push_atomic(atomic.clone()),
        }
    }

    #[inline]
    pub fn push_nodes(&mut self, segment: &Arc<Segment>, nodes: &[NodeId]) {
        match self {
            _ if nodes.is_empty() => {}
            Items::Nodes { segments, ids } => {
                if !segments.last().is_some_and(|last| Arc::ptr_eq(last, segment)) {
                    segments.push(segment.clone());
                }
                let slot = segments.len() as u32 - 1;
                ids.extend(nodes.iter().map(|&id| (slot, id)));
            }
            Items::Mixed(items) => items.extend(nodes.iter().map(|&id| Item::Node(segment.clone(), id))),
        }
    }

    #[inline]
    pub fn push_atomic(&mut self, atomic: Atomic) {
        if let Items::Nodes { .. } = self {
            *self = Items::Mixed((0..self.count()).map(|index| self.get(index).to_owned()).collect());
        }
        if let Items::Mixed(items) = self {
            items.push(Item::Atomic(atomic));
        }
    }
}

/// A range of a column's items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Run {
    pub start: u32,
    pub end: u32,
}

impl Run {
    pub fn at(index: u32) -> Run {
        Run { start: index, end: index + 1 }
    }

    #[inline]
    pub fn count(self) -> u32 {
        self.end - self.start
    }
}

#[derive(Clone, Debug)]
enum Runs {
    /// Row `n` is item `n`.
    OneEach,
    Same(Run),
    Listed(Vec<Run>),
}

#[derive(Clone, Debug)]
pub struct Column {
    items: Arc<Items>,
    runs: Runs,
    rows: usize,
}

impl Column {
    pub fn new(items: Arc<Items>, runs: Vec<Run>) -> Column {
        Column { items, rows: runs.len(), runs: Runs::Listed(runs) }
    }

    /// All of `items` in each row.
    pub fn constant(items: Arc<Items>, rows: usize) -> Column {
        Column { runs: Runs::Same(Run { start: 0, end: items.count() }), items, rows }
    }

    /// One item in each row.
    pub fn one_each(items: Items) -> Column {
        Column { rows: items.count() as usize, items: Arc::new(items), runs: Runs::OneEach }
    }

    pub fn of_atomics(atomics: impl Iterator<Item = Atomic>) -> Column {
        Column::one_each(Items::Mixed(atomics.map(Item::Atomic).collect()))
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn items(&self) -> &Arc<Items> {
        &self.items
    }

    /// Whether all rows are known to hold the same sequence.
    pub fn is_constant(&self) -> bool {
        self.rows == 1 || matches!(self.runs, Runs::Same(_))
    }

    #[inline]
    pub fn run(&self, row: usize) -> Run {
        match &self.runs {
            Runs::OneEach => Run::at(row as u32),
            Runs::Same(run) => *run,
            Runs::Listed(runs) => runs[row],
        }
    }

    #[inline]
    pub fn row(&self, row: usize) -> impl ExactSizeIterator<Item = ItemRef<'_>> + DoubleEndedIterator + Clone {
        let run = self.run(row);
        (run.start..run.end).map(|index| self.items.get(index))
    }

    #[inline]
    pub fn first(&self, row: usize) -> Option<ItemRef<'_>> {
        self.row(row).next()
    }

    /// The row's item, if any; an error that names `role` if there are several.
    #[inline]
    pub fn optional(&self, row: usize, role: &str) -> Result<Option<ItemRef<'_>>> {
        match self.run(row).count() {
            0 | 1 => Ok(self.first(row)),
            count => Err(Error::new("XPTY0004", format!("{role} must be at most one item, but is {count}"))),
        }
    }

    /// The row's item, if it is one number and nothing else.
    pub fn lone_number(&self, row: usize) -> Option<&Atomic> {
        self.first(row)?.atomic().filter(|value| value.is_numeric() && self.run(row).count() == 1)
    }

    /// The effective boolean value.
    pub fn truth(&self, row: usize) -> Result<bool> {
        match self.first(row) {
            None => Ok(false),
            Some(ItemRef::Node(_)) => Ok(true),
            Some(ItemRef::Atomic(atomic)) if self.run(row).count() == 1 => atomic.effective_boolean(),
            Some(_) => Err(Error::new("FORG0006", "a sequence of several atomic values is neither true nor false")),
        }
    }

    /// Brings the first nodes of each row into the processor's cache, ahead of work on their values.
    pub fn warmed(self) -> Column {
        const NODES_PER_ROW: usize = 8;
        if let (Items::Nodes { segments, ids }, false) = (&*self.items, self.is_constant()) {
            let rows = (0..self.rows).map(|row| self.run(row)).map(|run| &ids[run.start as usize..run.end as usize]);
            let nodes = rows.flat_map(|ids| ids.iter().take(NODES_PER_ROW));
            std::hint::black_box(nodes.fold(0, |sum, &(slot, id)| sum ^ segments[slot as usize].touch(id)));
        }
        self
    }

    /// The chosen rows, in the order given.
    pub fn gather(&self, rows: &[u32]) -> Column {
        match self.is_constant() && self.rows > 0 {
            true => self.repeat_first(rows.len()),
            false => Column::new(self.items.clone(), rows.iter().map(|&row| self.run(row as usize)).collect()),
        }
    }

    pub fn repeat_first(&self, rows: usize) -> Column {
        Column { items: self.items.clone(), runs: Runs::Same(self.run(0)), rows }
    }

    /// The rows of `parts`, one part after another. Neighbouring rows that share a sequence still do.
    pub fn concat(parts: &[Column]) -> Result<Column> {
        let rows = parts.iter().flat_map(|part| (0..part.rows).map(move |row| (part, row)));
        if let [first, rest @ ..] = parts
            && rest.iter().all(|part| Arc::ptr_eq(&part.items, &first.items))
        {
            return Ok(Column::new(first.items.clone(), rows.map(|(part, row)| part.run(row)).collect()));
        }
        let (mut out, mut previous) = (ColumnBuilder::default(), None);
        for (part, row) in rows {
            let source = Some((Arc::as_ptr(&part.items), part.run(row)));
            match out.runs.last() {
                Some(&run) if source == previous => out.runs.push(run),
                _ => {
                    out.extend(part.row(row));
                    out.end_row()?;
                }
            }
            previous = source;
        }
        Ok(out.finish())
    }
}

/// Builds a column row by row.
#[derive(Default)]
pub struct ColumnBuilder {
    items: Items,
    runs: Vec<Run>,
    row_start: u32,
}

impl ColumnBuilder {
    /// Calls `fill` for each row.
    pub fn build(rows: usize, mut fill: impl FnMut(usize, &mut ColumnBuilder) -> Result<()>) -> Result<Column> {
        let mut out = ColumnBuilder { runs: Vec::with_capacity(rows), ..ColumnBuilder::default() };
        for row in 0..rows {
            fill(row, &mut out)?;
            out.end_row()?;
        }
        Ok(out.finish())
    }

    #[inline]
    pub fn push(&mut self, item: ItemRef) {
        self.items.push(item);
    }

    #[inline]
    pub fn push_atomic(&mut self, atomic: Atomic) {
        self.items.push_atomic(atomic);
    }

    #[inline]
    pub fn push_nodes(&mut self, segment: &Arc<Segment>, nodes: &[NodeId]) {
        self.items.push_nodes(segment, nodes);
    }

    pub fn extend<'a>(&mut self, items: impl IntoIterator<Item = ItemRef<'a>>) {
        items.into_iter().for_each(|item| self.push(item));
    }

    /// Adds the items of one row of `column`.
    pub fn append(&mut self, column: &Column, row: usize) -> Result<()> {
        self.check_room(column.run(row).count() as usize)?;
        self.extend(column.row(row));
        Ok(())
    }

    /// Fails if `more` items would pass the limit.
    #[inline]
    pub fn check_room(&self, more: usize) -> Result<()> {
        check_size((self.items.count() as usize).saturating_add(more))
    }

    #[inline]
    pub fn end_row(&mut self) -> Result<()> {
        let end = self.items.count();
        self.runs.push(Run { start: std::mem::replace(&mut self.row_start, end), end });
        self.check_room(0)
    }

    /// Ends rows until there are `rows` of them.
    pub fn end_rows_up_to(&mut self, rows: usize) -> Result<()> {
        (self.runs.len()..rows).try_for_each(|_| self.end_row())
    }

    pub fn finish(self) -> Column {
        Column::new(Arc::new(self.items), self.runs)
    }
}

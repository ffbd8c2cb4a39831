//! Building a column row by row.

use std::sync::Arc;

use foldhash::HashSet;
use xweir_xml::{NodeId, Segment};

use super::column::LONG;
use super::{Array, Column, ItemRef, Items, Run, Sequence};
use crate::Result;
use crate::atomic::Atomic;
use crate::memory::check_stack;

#[derive(Default)]
pub struct ColumnBuilder {
    items: Items,
    /// Empty while each row so far has had one item.
    runs: Vec<Run>,
    rows: usize,
    expected_rows: usize,
    row_start: u32,
}

impl ColumnBuilder {
    /// Calls `fill` for each row.
    #[inline]
    pub fn build(rows: usize, mut fill: impl FnMut(usize, &mut ColumnBuilder) -> Result<()>) -> Result<Column> {
        let mut out =
            ColumnBuilder { items: Items::with_capacity(rows), expected_rows: rows, ..ColumnBuilder::default() };
        for row in 0..rows {
            fill(row, &mut out)?;
            out.end_row()?;
        }
        Ok(out.finish())
    }

    #[inline(always)]
    pub fn push(&mut self, item: ItemRef) {
        self.items.push(item);
    }

    #[inline(always)]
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

    /// `hollow` has the arrays that gave no item. Since members are shared, there can be more ways to those than could
    /// ever be followed, and no limit on memory would end the walk.
    pub(super) fn push_flat(&mut self, item: ItemRef, hollow: &mut HashSet<*const Array>) -> Result<()> {
        let Some(array) = item.function().and_then(|function| function.array()) else {
            return self.check_room(1).map(|()| self.push(item));
        };
        let (address, before) = (std::ptr::from_ref(array), self.items.count());
        if array.size() > 0 && !hollow.contains(&address) {
            check_stack()?;
            array.members().flat_map(Sequence::items).try_for_each(|item| self.push_flat(item, hollow))?;
            hollow.extend((self.items.count() == before).then_some(address));
        }
        Ok(())
    }

    /// Adds the items of one row of `column`.
    #[inline]
    pub fn append(&mut self, column: &Column, row: usize) -> Result<()> {
        let run = column.run(row);
        if run.count() >= LONG {
            self.items.check_room(run.count() as usize)?;
        }
        self.items.push_run(column.items(), run);
        self.items.account()
    }

    /// Adds all of the column's items, which are its rows in turn, to the row at hand. `false` if they are not just that.
    pub fn append_all(&mut self, column: &Column) -> Result<bool> {
        let ends_at = column.runs().try_fold(0, |next, run| (run.start == next).then_some(run.end));
        let is_whole = ends_at == Some(column.items().count());
        is_whole.then(|| self.items.append(Items::clone(column.items()))).transpose().map(|_| is_whole)
    }

    /// Fails if `more` items would pass the limit.
    #[inline]
    pub fn check_room(&mut self, more: usize) -> Result<()> {
        self.items.account()?;
        self.items.check_room(more)
    }

    #[inline(always)]
    pub fn end_row(&mut self) -> Result<()> {
        let end = self.items.count();
        let run = Run { start: std::mem::replace(&mut self.row_start, end), end };
        if !self.runs.is_empty() {
            self.runs.push(run);
        } else if run.count() != 1 {
            self.list_runs(run);
        }
        self.rows += 1;
        self.items.account()
    }

    #[inline(never)]
    fn list_runs(&mut self, last: Run) {
        self.runs.reserve(self.expected_rows);
        self.runs.extend((0..self.rows as u32).map(Run::at).chain([last]));
    }

    /// Ends rows until there are `rows` of them.
    pub fn end_rows_up_to(&mut self, rows: usize) -> Result<()> {
        (self.rows..rows).try_for_each(|_| self.end_row())
    }

    pub fn finish(self) -> Column {
        if self.runs.is_empty() { Column::one_each(self.items) } else { Column::new(Arc::new(self.items), self.runs) }
    }
}

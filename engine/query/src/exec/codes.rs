//! Lets groups and joins deal with each code of a column once, and with each item that rows share.

use crate::value::{Column, Run};

/// Finds equal keys by their codes, with no look at their text, while rows come from one column of a segment.
#[derive(Default)]
pub(super) struct FirstByCode<'a> {
    /// The column of the last row, and the row since which all rows have had that column.
    column: Option<(xweir_xml::Column<'a>, usize)>,
    /// For each entry, one more than its first row. Those from before the column began are void.
    rows: Vec<u32>,
}

impl<'a> FirstByCode<'a> {
    /// An earlier row whose one node has the same value. Rows must come in order.
    #[inline]
    pub fn earlier_row(&mut self, key: &'a Column, row: usize) -> Option<u32> {
        if key.run(row).count() != 1 {
            return None;
        }
        let node = key.first(row).filter(|item| item.is_untyped())?.node()?;
        let (column, entry) = node.segment.entry(node.id).filter(|(column, _)| column.has_codes())?;
        let began = match self.column {
            Some((last, began)) if last.is_same_as(column) => began,
            _ => {
                self.rows.resize(self.rows.len().max(column.entries() as usize), 0);
                self.column.insert((column, row)).1
            }
        };
        let first = &mut self.rows[entry];
        if *first as usize > began {
            return Some(*first - 1);
        }
        *first = row as u32 + 1;
        None
    }
}

/// Finds rows that have the very same run of a column's items, as the results of a `once` do. It remembers only some.
#[derive(Default)]
pub(super) struct FirstByRun(Vec<Option<(Run, u32)>>);

impl FirstByRun {
    pub fn new(column: &Column) -> FirstByRun {
        const MOST_SLOTS: usize = 256;
        let shares_items = (column.items().count() as usize) < column.rows();
        FirstByRun(vec![None; if shares_items { column.rows().min(MOST_SLOTS).next_power_of_two() } else { 0 }])
    }

    #[inline]
    pub fn earlier_row(&mut self, column: &Column, row: usize) -> Option<u32> {
        let (run, last_slot) = (column.run(row), self.0.len().checked_sub(1)?);
        match &mut self.0[run.start as usize & last_slot] {
            Some((known, first)) if *known == run => Some(*first),
            slot => slot.replace((run, row as u32)).and(None),
        }
    }
}

//! Lets groups and joins deal with each code of a column once.

use crate::value::Column;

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

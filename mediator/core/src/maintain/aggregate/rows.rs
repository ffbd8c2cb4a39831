//! Makes the rows of an aggregate view from the tuples of its scan.

use xweir_query::aggregation::AggregateView;
use xweir_query::value::Items;
use xweir_query::{Host, Result, execute_tuples};

/// Rows are merged on the way once they have so many values, and twice as many as after the last time.
const MERGE_AT: u32 = 1 << 16;

pub struct RowMaker<'a> {
    pub view: &'a AggregateView,
    /// About how many the whole view has.
    tuples: u64,
}

/// Rows that are still being added to.
#[derive(Default)]
pub struct Rows {
    values: Items,
    values_after_merge: u32,
}

impl RowMaker<'_> {
    pub fn new(view: &AggregateView, tuples: u64) -> RowMaker<'_> {
        RowMaker { view, tuples }
    }

    /// Adds the rows of the nodes that `host` has for the scan.
    pub fn add(&mut self, host: &dyn Host, rows: &mut Rows) -> Result<()> {
        let view = self.view;
        execute_tuples(&view.row_for_each_tuple, host, None, &mut |columns| {
            (0..columns[0].rows()).try_for_each(|row| view.aggregation.add_row(&mut rows.values, columns, row))?;
            self.tuples += columns[0].rows() as u64;
            if rows.values.count() >= MERGE_AT.max(2 * rows.values_after_merge) {
                let values = self.finish(std::mem::take(rows))?;
                *rows = Rows { values_after_merge: values.count(), values };
            }
            Ok(())
        })
    }

    pub fn finish(&self, rows: Rows) -> Result<Items> {
        let aggregation = &self.view.aggregation;
        if aggregation.needs_each_tuple(self.tuples) { Ok(rows.values) } else { aggregation.merge([&rows.values]) }
    }
}

//! The statement of one loop, and the row that it has got to.

use std::sync::Arc;

use xweir_query::pattern::ValueTest;
use xweir_query::{Error, ErrorKind, Result};

use super::divide::Division;
use super::sort::SortedRows;
use crate::database::row::{Row, Value};
use crate::database::{Cursor, Statement};
use crate::relational::Catalog;
use crate::relational::cells::{Columns, naming_cells};
use crate::relational::index::Chosen;
use crate::relational::layout::{Cell, Id, Layout, Loop};
use crate::relational::sql::{CAST_FAILED, Filter, Joined, Keys, List, Place, Sql, Truth};

/// Which instances are needed, whatever the pattern.
#[derive(Clone, Copy, Default)]
pub struct Narrowing<'a> {
    /// Those in which each of these cells has one of its values, and perhaps others.
    pub cells: &'a [(Cell, Vec<ValueTest>)],
    pub ranges: Option<&'a Chosen<'a>>,
}

pub struct Stream {
    pub each: Id,
    pub columns: Columns,
    pub row: Row,
    pub keys: Keys,
    pub has_row: bool,
    /// The column that marks a row for which a test is in error.
    doubt: Option<usize>,
    sorting: Sorting,
}

enum Sorting {
    ByDatabase,
    /// The statement has no order, and its rows are sorted at the first fetch.
    Pending,
    Done(SortedRows),
}

impl Stream {
    /// The statement joins all the loops around `each`, and sorts by their keys.
    pub fn plan(
        catalog: &Catalog,
        layout: &Arc<Layout>,
        division: &Division,
        only: Narrowing,
        each: Id,
    ) -> (Statement, Stream) {
        let (sql, needs) = (Sql::new(catalog), &division.needs);
        let (mut place, mut joined, mut narrowing) = (Place::document(layout.clone()), Joined::new(false), Vec::new());
        for (id, found) in layout.loops_to(each) {
            joined.numbers_twins = needs.has_loop_below(id) || found.ranges.len() + found.witnesses.len() > 1;
            let tests = sql.enter(&mut place, id, &mut joined).into_iter().zip(&found.tests);
            let tests = tests.map(|(truth, (_, check))| (truth, check.is_some_and(|check| !needs.is_needed[check])));
            for (truth, is_final) in tests.chain(asked_of_loop(&sql, &place, found, division, only)) {
                if is_final && truth.is_exact {
                    joined.require(truth);
                } else if Sql::has_room_for(&truth.clone().and(joined.truth.clone())) {
                    narrowing.push(truth.possible);
                }
            }
        }

        let (mut list, mut order) = (List::default(), List::default());
        let (keys, sort_fails) = sql.keys(&place, &mut list, &mut order);
        let doubt = Filter::any([joined.truth.doubt(), sort_fails]).unless_false();
        let own = (each..layout.nodes.len()).filter(|&id| layout.nodes[id].owner == each && needs.is_needed[id]);
        let mut cells: Vec<Cell> = own.flat_map(|id| layout.cells(id)).collect();
        if let Some(found) = layout.as_loop(each).filter(|_| doubt.is_some() || division.names_all_rows) {
            cells.extend(found.ranges.iter().flat_map(|&range| naming_cells(layout, range)));
        }
        let columns = Columns::fetch(&sql, &place, cells.into_iter(), &mut list);
        let doubt = doubt.map(|doubt| list.add(doubt.flag()));
        let filter = Filter::all([joined.truth.possible].into_iter().chain(narrowing));
        let (order, sorting) = if sql.database_can_sort() {
            (order.clause("ORDER BY"), Sorting::ByDatabase)
        } else {
            (String::new(), Sorting::Pending)
        };
        let text = format!("{} FROM {}{}{order}", list.select(), joined.tables.join(", "), filter.clause());
        (sql.finish(&text), Stream { each, columns, row: Row::default(), keys, has_row: false, doubt, sorting })
    }

    /// Takes the next row, and says whether there was one.
    pub fn fetch(&mut self, cursor: &mut dyn Cursor, layout: &Layout) -> Result<bool> {
        if let Sorting::Pending = self.sorting {
            self.sorting = Sorting::Done(SortedRows::new(cursor, |row| self.keys.sort_key(row))?);
        }
        self.has_row = match &mut self.sorting {
            Sorting::Done(sorted) => sorted.next(&mut self.row)?,
            _ => cursor.next(&mut self.row)?,
        };
        if self.has_row {
            self.keys.read(&self.row);
            if self.keys.has_fallen() {
                let row = self.name_row(layout);
                return Err(Error::new(
                    ErrorKind::Source,
                    format!("the database does not sort by code point, at {row}"),
                ));
            }
        }
        Ok(self.has_row)
    }

    /// Also fails on a row for which a test is in error.
    pub fn advance(&mut self, cursor: &mut dyn Cursor, layout: &Layout) -> Result<()> {
        if self.fetch(cursor, layout)? && self.doubt.is_some_and(|doubt| self.row.get(doubt) != Value::Null) {
            return Err(Error::new(ErrorKind::Declined, format!("{CAST_FAILED}, at {}", self.name_row(layout))));
        }
        Ok(())
    }

    pub fn outermost_key(&self) -> &[u8] {
        &self.keys.key[..self.keys.ends[0]]
    }

    fn name_row(&self, layout: &Layout) -> String {
        let range = layout.as_loop(self.each).and_then(|each| each.ranges.first());
        range.map(|&range| self.columns.of(&self.row).name_row(layout, range, None)).unwrap_or_default()
    }
}

/// What the read asks of the instances of the loop at `place`, each with whether nothing tests it again.
fn asked_of_loop(sql: &Sql, place: &Place, each: &Loop, division: &Division, only: Narrowing) -> Vec<(Truth, bool)> {
    let mut asked = Vec::new();
    for restriction in division.restrictions.iter().filter(|restriction| restriction.each == place.node) {
        let nodes = restriction.nodes.iter().map(|&node| place.at(node));
        let meets = |node: Place| sql.condition(&restriction.condition, &node).and_there(sql.is_there(&node));
        asked.push((Truth::any(nodes.map(meets)), restriction.is_final));
    }
    for (cell, values) in only.cells {
        if each.ranges.contains(&cell.range) && !division.needs.is_complete[place.node] {
            asked.push((sql.column_passes(&sql.named(place, *cell), &Vec::from_iter(values)), false));
        }
    }
    asked.extend(only.ranges.map(|chosen| (sql.within(place, chosen), false)));
    asked
}

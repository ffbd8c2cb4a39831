//! The statement of one loop, and the row that it has got to.

use std::sync::Arc;

use xweir_proto::code;
use xweir_query::pattern::ValueTest;
use xweir_query::{Error, Result};

use super::divide::Division;
use crate::database::row::{Row, Value};
use crate::database::{Cursor, Statement};
use crate::relational::Catalog;
use crate::relational::index::Chosen;
use crate::relational::layout::{Cell, Id, Layout};
use crate::relational::sql::order::{Keys, List};
use crate::relational::sql::{Filter, Joined, Place, Sql, Truth};
use crate::relational::writer::{Columns, naming_cells};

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
        for (id, found) in layout.loops_to(each).into_iter().filter_map(|id| Some((id, layout.as_loop(id)?))) {
            let has_inner_loop = (id + 1..layout.nodes.len())
                .any(|inner| needs.is_needed[inner] && layout.as_loop(inner).is_some() && layout.is_within(inner, id));
            joined.numbers_twins = has_inner_loop || found.ranges.len() + found.witnesses.len() > 1;
            let tests = sql.enter(&mut place, id, &mut joined).into_iter().zip(&found.tests);
            let tests = tests.map(|(truth, (_, check))| (truth, check.is_some_and(|check| !needs.is_needed[check])));
            let filters = division.filters.iter().filter(|filter| filter.each == id).map(|filter| {
                let at = |&node: &Id| {
                    sql.condition(&filter.condition, &place.at(node)).and_there(sql.is_there(&place.at(node)))
                };
                (Truth::join(filter.nodes.iter().map(at), false), filter.is_final)
            });
            let rows =
                only.cells.iter().filter(|(cell, _)| found.ranges.contains(&cell.range) && !needs.is_complete[id]);
            let rows = rows.map(|(cell, values)| {
                (sql.column_passes(&sql.named(&place, *cell), &values.iter().collect::<Vec<_>>()), false)
            });
            let ranges = only.ranges.map(|chosen| (sql.within(&place, chosen), false));
            for (truth, is_final) in tests.chain(filters).chain(rows).chain(ranges) {
                match is_final && truth.is_exact {
                    true => joined.require(truth),
                    false => narrowing
                        .extend(Sql::has_room_for(&truth.clone().and(joined.truth.clone())).then_some(truth.possible)),
                }
            }
        }
        let (mut list, mut order) = (List::default(), List::default());
        let (keys, sort_fails) = sql.keys(&place, &mut list, &mut order);
        let doubt = Some(Filter::join([joined.truth.doubt(), sort_fails], false))
            .filter(|doubt| *doubt != Filter::Constant(false));
        let own = (each..layout.nodes.len()).filter(|&id| layout.nodes[id].owner == each && needs.is_needed[id]);
        let named = layout
            .as_loop(each)
            .into_iter()
            .flat_map(|found| &found.ranges)
            .filter(|_| doubt.is_some() || division.names_all_rows);
        let named = named.flat_map(|&range| naming_cells(layout, range));
        let columns = Columns::fetch(&sql, &place, own.flat_map(|id| layout.cells(id)).chain(named), &mut list);
        let doubt = doubt.map(|doubt| list.add(format!("CASE WHEN {doubt} THEN 1 END")));
        let filter = Filter::join([joined.truth.possible].into_iter().chain(narrowing), true);
        let text = format!(
            "{} FROM {}{}{}",
            list.select(),
            joined.tables.join(", "),
            filter.clause(),
            order.clause("ORDER BY")
        );
        (sql.finish(&text), Stream { each, columns, row: Row::default(), keys, has_row: false, doubt })
    }

    /// Takes the next row, and says whether there was one.
    pub fn fetch(&mut self, cursor: &mut dyn Cursor, layout: &Layout) -> Result<bool> {
        self.has_row = cursor.next(&mut self.row)?;
        if self.has_row {
            self.keys.read(&self.row);
        }
        match self.has_row && self.keys.has_fallen() {
            true => Err(Error::new(
                code::SOURCE,
                format!("the database does not sort by code point, at {}", self.name_row(layout)),
            )),
            false => Ok(self.has_row),
        }
    }

    /// Also fails on a row for which a test is in error.
    pub fn advance(&mut self, cursor: &mut dyn Cursor, layout: &Layout) -> Result<()> {
        if self.fetch(cursor, layout)? && self.doubt.is_some_and(|doubt| self.row.get(doubt) != Value::Null) {
            let cause = "a value cannot be cast to the type that it is compared or sorted as";
            return Err(Error::new(code::DECLINED, format!("{cause}, at {}", self.name_row(layout))));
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

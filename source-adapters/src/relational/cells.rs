//! Finding a layout's cells in the rows of a statement.

use super::layout::{Cell, Layout};
use super::sql::{List, Place, Sql};
use crate::database::row::{Row, Spelling, Value};

/// Where a statement's rows have each cell.
#[derive(Default)]
pub struct Columns(Vec<Vec<Option<usize>>>);

impl Columns {
    /// Adds the cells to the statement, and the keys by which an error names their rows.
    pub fn fetch(sql: &Sql, place: &Place, cells: impl Iterator<Item = Cell>, list: &mut List) -> Columns {
        let ranges = &place.layout.ranges;
        let mut columns = Columns(ranges.iter().map(|range| vec![None; range.table.columns.len()]).collect());
        for cell in cells.flat_map(|cell| naming_cells(&place.layout, cell.range).chain([cell])) {
            columns.0[cell.range][cell.column]
                .get_or_insert_with(|| list.add(sql.dialect.fetch(sql.named(place, cell).field())));
        }
        columns
    }

    pub fn of<'a>(&'a self, row: &'a Row) -> Cells<'a> {
        Cells { columns: self, row, only_range: None }
    }
}

/// The cells that tell a reader which row is meant: the key, or else the first few.
pub fn naming_cells(layout: &Layout, range: usize) -> impl Iterator<Item = Cell> + use<> {
    let table = &layout.ranges[range].table;
    table
        .order()
        .into_iter()
        .take(if table.key.is_empty() { 3 } else { table.key.len() })
        .map(move |column| Cell { range, column })
}

/// The cells of one row of a statement.
#[derive(Clone, Copy)]
pub struct Cells<'a> {
    columns: &'a Columns,
    row: &'a Row,
    /// The range that stands for the one of a table's own layout.
    only_range: Option<usize>,
}

impl<'a> Cells<'a> {
    pub fn of_range(self, range: usize) -> Cells<'a> {
        Cells { only_range: Some(range), ..self }
    }

    pub fn get(self, cell: Cell) -> Value<'a> {
        let place = self.columns.0.get(self.only_range.unwrap_or(cell.range)).and_then(|columns| columns[cell.column]);
        place.map_or(Value::Null, |place| self.row.get(place))
    }

    /// Such as "table item, row (id = 7)".
    pub fn name_row(self, layout: &Layout, range: usize, column: Option<usize>) -> String {
        let table = &layout.ranges[range].table;
        let part = |cell: Cell| {
            let mut text = String::new();
            let shown = self.get(cell).spell(Spelling::Plain, &mut text).map_or("?", |()| &text);
            format!("{} = {:.40}", table.columns[cell.column].name, shown.escape_debug().to_string())
        };
        let column = column.map(|column| format!(", column {}", table.columns[column].name)).unwrap_or_default();
        format!(
            "table {}{column}, row ({})",
            table.name,
            naming_cells(layout, range).map(part).collect::<Vec<_>>().join(", ")
        )
    }
}

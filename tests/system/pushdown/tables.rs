//! Small related tables with drawn storage and rows, as SQL and as the XML that they should appear as.

use fastrand::Rng;
use xweir_test_databases::Kind;

use super::shape::{Document, Field, Shape};
use super::storage::{Declaration, Storage};
use super::values::Type::{self, *};
use super::values::Value;
use crate::property::Dice;

/// A source, a table, how many of its first columns are its key, and the columns.
type Layout = (&'static str, &'static str, usize, &'static [(&'static str, Type)]);

/// A column's name has one type throughout, so that views can mix tables.
#[rustfmt::skip]
const LAYOUTS: [Layout; 6] = [
    ("db", "person", 1, &[("id", Key), ("boss", Key), ("name", Text), ("city", Code), ("born", Date),
        ("active", Boolean), ("score", Double), ("big", Big), ("seen", FineTimestamp)]),
    ("db", "sale", 1, &[("id", Key), ("buyer", Key), ("item", Text), ("price", Decimal), ("placed", Timestamp),
        ("paid", Zoned), ("weight", Float)]),
    ("db", "part", 2, &[("code", Code), ("sale_id", Key), ("caption", Text), ("price", Decimal),
        ("cost", FineDecimal)]),
    ("db", "note", 0, &[("about", Digits), ("stars", Key), ("body", Text)]),
    ("db", "visit", 0, &[("city", Code), ("placed", Timestamp), ("body", Text)]),
    ("other", "tag", 1, &[("id", Key), ("about", Digits), ("word", Code), ("body", Text)]),
];

struct Column {
    name: &'static str,
    of: Type,
    declaration: Declaration,
}

type Row = Vec<Option<Value>>;

pub struct Table {
    pub source: &'static str,
    pub name: &'static str,
    storage: Storage,
    options: &'static str,
    key: usize,
    columns: Vec<Column>,
    /// In the order of insertion, which is not the document's.
    pub rows: Vec<Row>,
    has_strays: bool,
}

pub fn draw(storage: Storage, has_strays: bool, rng: &mut Rng) -> Vec<Table> {
    // An optimizer builds an index of its own only for a table of some size.
    let large = rng.pick(&["part", "visit", "visit", "none"]);
    let draw_one = |(source, name, key, columns): Layout| {
        let column = |&(name, of): &(_, Type)| Column { name, of, declaration: storage.declare(of, rng) };
        let columns = columns.iter().map(column).collect();
        let options = storage.table_options(rng);
        let mut table = Table { source, name, storage, options, key, columns, rows: Vec::new(), has_strays };
        let rows = if name == large { 30..36 } else { 8..16 };
        (0..if rng.chance(4) { 0 } else { rng.usize(rows) }).for_each(|_| table.add_row(rng));
        table
    };
    LAYOUTS.map(draw_one).into()
}

impl Table {
    pub fn uri(&self) -> String {
        format!("{}/{}", self.source, self.name)
    }

    fn cell(&self, at: usize, rng: &mut Rng) -> Option<Value> {
        let column = &self.columns[at];
        if at >= self.key && rng.chance(18) {
            return None;
        }
        let kind = self.storage.kind;
        let is_stray = at >= self.key && self.has_strays && rng.chance(6);
        if is_stray && let Some(stray) = column.of.stray_value(kind, rng) {
            return Some(stray);
        }
        std::iter::repeat_with(|| column.of.value(kind, rng)).find(|value| column.declaration.keeps(&value.xml))
    }

    /// Adds nothing if the database might take the new key for one that it has.
    fn add_row(&mut self, rng: &mut Rng) {
        let row: Row = match rng.choice(&self.rows) {
            Some(twin) if self.key == 0 && rng.chance(25) => twin.clone(),
            _ => (0..self.columns.len()).map(|at| self.cell(at, rng)).collect(),
        };
        let key = |row: &Row| -> Vec<String> {
            let fold = |(value, column): (&Value, &Column)| match (self.storage.kind, column.declaration.collation) {
                (Kind::Sqlite | Kind::Postgres, "") => value.xml.clone(),
                _ => value.xml.trim_end().to_lowercase().replace('á', "a"),
            };
            row[..self.key].iter().flatten().zip(&self.columns).map(fold).collect()
        };
        if self.key == 0 || self.rows.iter().all(|other| key(other) != key(&row)) {
            self.rows.push(row);
        }
    }

    /// Adds, removes or changes a row.
    pub fn edit(&mut self, rng: &mut Rng) {
        match (rng.u32(..4), rng.choice(0..self.rows.len())) {
            (0, _) | (_, None) => self.add_row(rng),
            (1, Some(row)) => drop(self.rows.remove(row)),
            (_, Some(row)) => {
                let at = rng.usize(self.key..self.columns.len());
                self.rows[row][at] = self.cell(at, rng);
            }
        }
    }

    /// Makes the table anew, with its indexes, rows and statistics.
    pub fn create_sql(&self) -> String {
        let declare = |Column { name, declaration: Declaration { sql_type, collation, .. }, .. }: &Column| {
            format!("{name} {sql_type} {collation}").trim_end().to_string()
        };
        let mut parts: Vec<_> = self.columns.iter().map(declare).collect();
        if self.key > 0 {
            let key: Vec<_> = self.columns[..self.key].iter().map(|column| column.name).collect();
            parts.push(format!("primary key ({})", key.join(", ")));
        }
        let Table { name, options, storage, .. } = self;
        let indexed = self.columns.iter().filter(|column| column.declaration.is_indexed);
        let indexes: String = indexed.map(|column| storage.index_sql(name, column.name, &column.declaration)).collect();
        let create = format!("drop table if exists {name};\ncreate table {name} ({}) {options};\n", parts.join(", "));
        [create, indexes, self.fill_sql(), storage.analyze_sql(name)].concat()
    }

    pub fn fill_sql(&self) -> String {
        let tuple = |row: &Row| {
            let values: Vec<_> = row.iter().map(|cell| cell.as_ref().map_or("null", |value| &value.sql)).collect();
            format!("\n  ({})", values.join(", "))
        };
        let tuples: Vec<_> = self.rows.iter().map(tuple).collect();
        let zone = if self.storage.kind == Kind::Mysql { "set time_zone = '+02:00'; " } else { "" };
        let insert = match tuples.is_empty() {
            true => String::new(),
            false => format!("insert into {} values {};", self.name, tuples.join(",")),
        };
        format!("{zone}begin; delete from {}; {insert}\ncommit;\n", self.name)
    }

    pub fn xml(&self) -> String {
        // The key comes first and is unique, so this is also the order by key. NULL sorts first.
        let mut rows: Vec<_> = self.rows.iter().collect();
        rows.sort_by(|left, right| left.partial_cmp(right).unwrap());
        let element = |(Column { name, .. }, cell): (&Column, &Option<Value>)| {
            Some(format!("<{name}>{}</{name}>", escape(&cell.as_ref()?.xml)))
        };
        let row =
            |row: &Row| format!("<row>{}</row>", self.columns.iter().zip(row).filter_map(element).collect::<String>());
        format!("<{0}>{1}</{0}>", self.name, rows.into_iter().map(row).collect::<String>())
    }

    pub fn document(&self) -> Document {
        let field = |(at, column): (usize, &Column)| Field {
            is_optional: at >= self.key,
            ..Field::new(column.name, column.of)
        };
        let row = Shape::new("row", self.columns.iter().enumerate().map(field).collect());
        Document { uri: self.uri(), root: self.name, children: vec![row] }
    }
}

/// For element content, an attribute in double quotes, or such a string in XQuery.
pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

//! Small related tables with drawn collations and rows, as SQL and as the XML that they should appear as.

use fastrand::Rng;
use xweir_test_databases::Kind;

use super::shape::{Document, Field, Shape};
use super::values::Type::{self, *};
use super::values::Value;
use crate::property::Dice;

/// A source, a table, how many of its first columns are its key, and the columns.
type Layout = (&'static str, &'static str, usize, &'static [(&'static str, Type)]);

/// A column's name has one type throughout, so that views can mix tables.
#[rustfmt::skip]
const LAYOUTS: [Layout; 5] = [
    ("db", "person", 1, &[("id", Key), ("boss", Key), ("name", Text), ("city", Code), ("born", Date),
        ("active", Boolean), ("score", Double), ("big", Big)]),
    ("db", "sale", 1, &[("id", Key), ("buyer", Key), ("item", Text), ("price", Decimal), ("placed", Timestamp),
        ("paid", Zoned), ("weight", Float)]),
    ("db", "part", 2, &[("code", Code), ("sale_id", Key), ("caption", Text), ("price", Decimal)]),
    ("db", "note", 0, &[("about", Digits), ("stars", Key), ("body", Text)]),
    ("other", "tag", 1, &[("id", Key), ("about", Digits), ("word", Code), ("body", Text)]),
];

pub const POSTGRES_COLLATION: &str =
    "create collation blind (provider = icu, locale = 'und-u-ks-level1', deterministic = false)";
const LATIN1: &str = "character set latin1";

#[derive(Clone, Copy)]
pub enum Collations {
    Default,
    CaseBlind,
    /// Each column has its own, so that a join's two sides disagree.
    Mixed,
}

impl Collations {
    fn clause(self, kind: Kind, rng: &mut Rng) -> &'static str {
        let (blind, others): (&[_], &[_]) = match kind {
            Kind::Sqlite => (&["collate nocase"], &["", "collate rtrim"]),
            Kind::Postgres => (&["collate blind"], &["", "collate \"C\""]),
            Kind::MariaDb => (
                &["collate utf8mb4_general_ci", "collate utf8mb4_general_ci", LATIN1],
                &["collate utf8mb4_bin", "collate utf8mb4_unicode_ci"],
            ),
        };
        match self {
            Collations::Default => "",
            Collations::CaseBlind => rng.pick(blind),
            Collations::Mixed => rng.pick(&[blind, others].concat()),
        }
    }
}

struct Column {
    name: &'static str,
    of: Type,
    collation: &'static str,
}

type Row = Vec<Option<Value>>;

pub struct Table {
    pub source: &'static str,
    pub name: &'static str,
    kind: Kind,
    key: usize,
    columns: Vec<Column>,
    /// In the order of insertion, which is not the document's.
    pub rows: Vec<Row>,
    has_strays: bool,
}

pub fn draw(kind: Kind, collations: Collations, has_strays: bool, rng: &mut Rng) -> Vec<Table> {
    let draw_one = |(source, name, key, columns): Layout| {
        let column = |&(name, of): &(_, Type)| Column {
            name,
            of,
            collation: if of.is_text() { collations.clause(kind, rng) } else { "" },
        };
        let columns = columns.iter().map(column).collect();
        let mut table = Table { source, name, kind, key, columns, rows: Vec::new(), has_strays };
        (0..if rng.chance(4) { 0 } else { rng.usize(8..16) }).for_each(|_| table.add_row(rng));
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
        } else if at >= self.key && self.has_strays && rng.chance(6) {
            return Some(column.of.stray_value(rng));
        }
        // MariaDB's latin1 is Windows-1252, where the euro sign sorts before the accented letters.
        let fits = |value: &Value| column.collation != LATIN1 || value.xml.chars().all(|c| c <= 'ÿ' || c == '€');
        std::iter::repeat_with(|| column.of.value(self.kind, rng)).find(fits)
    }

    /// Adds nothing if the database might take the new key for one that it has.
    fn add_row(&mut self, rng: &mut Rng) {
        let row: Row = match rng.choice(&self.rows) {
            Some(twin) if self.key == 0 && rng.chance(25) => twin.clone(),
            _ => (0..self.columns.len()).map(|at| self.cell(at, rng)).collect(),
        };
        let key = |row: &Row| -> Vec<String> {
            let fold = |(value, column): (&Value, &Column)| match (self.kind, column.collation) {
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

    pub fn create_sql(&self) -> String {
        let column = |column: &Column| format!("{} {} {}", column.name, column.of.sql(self.kind), column.collation);
        let mut parts: Vec<_> = self.columns.iter().map(|each| column(each).trim_end().to_string()).collect();
        if self.key > 0 {
            let key: Vec<_> = self.columns[..self.key].iter().map(|column| column.name).collect();
            parts.push(format!("primary key ({})", key.join(", ")));
        }
        format!("drop table if exists {0};\ncreate table {0} ({1});\n", self.name, parts.join(", "))
    }

    pub fn fill_sql(&self) -> String {
        let tuple = |row: &Row| {
            let values: Vec<_> = row.iter().map(|cell| cell.as_ref().map_or("null", |value| &value.sql)).collect();
            format!("\n  ({})", values.join(", "))
        };
        let tuples: Vec<_> = self.rows.iter().map(tuple).collect();
        let zone = if self.kind == Kind::MariaDb { "set time_zone = '+02:00'; " } else { "" };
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

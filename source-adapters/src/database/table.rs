//! Tables and their columns.

use xweir_proto::v1;
use xweir_xml::{Name, chars};

use super::row::Spelling;

pub struct Table {
    /// As the query named it.
    pub name: String,
    /// Quoted, for a `FROM` clause.
    pub sql: String,
    /// Of the table's own name, without its schema.
    pub element: Name,
    pub columns: Vec<Column>,
    /// The columns of the primary key. Empty if there is none.
    pub key: Vec<usize>,
    /// Whether the key tells all rows apart.
    pub key_is_unique: bool,
    /// Whether the rows change only with the snapshot's state. A database view may read the clock.
    pub is_stored: bool,
}

pub struct Column {
    pub name: String,
    pub element: Name,
    /// The type as the database names it.
    pub declared: String,
    /// The type that decides the spelling, such as the one under a domain. Empty in SQLite.
    pub base: String,
    pub class: Class,
    pub spelling: Spelling,
    pub is_nullable: bool,
    /// As a composite type has.
    pub may_have_fields: bool,
    /// Whether a change feed tells the column's values, so that it can name a row by them.
    pub is_told_by_feed: bool,
    pub collation: Collation,
}

/// What the database's own operators do with a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Fits an `i64`, is fetched as one, and is spelled plainly.
    Integer,
    Decimal,
    Single,
    Double,
    Boolean,
    /// Text for which `=` holds at least where it holds by code point.
    Text,
    Date,
    Timestamp,
    ZonedTimestamp,
    /// Spelled in lower case, with hyphens.
    Uuid,
    Binary,
    /// Of SQLite, where any column holds any value. Each says what text that looks like a number turns into.
    Loose(Affinity),
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Affinity {
    Numeric,
    Text,
    None,
}

/// How a text column compares.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Collation {
    /// Two columns can be compared directly only if they agree in this.
    pub name: String,
    /// Whether `=` holds only for the same code points.
    pub is_exact: bool,
    /// Whether comparing with text beyond ASCII could fail, as in a Latin-1 column.
    pub is_narrow: bool,
    /// Whether `LIKE 'a%'` finds at least the values that begin with `a`, also through an index.
    pub finds_prefixes: bool,
    /// Whether it may be one that only the application of a SQLite file defines.
    pub is_missing: bool,
}

impl Column {
    /// A nullable column whose values are spelled plainly.
    pub fn new(name: &str, declared: &str, class: Class) -> Column {
        Column {
            name: name.into(),
            element: element_name(name),
            declared: declared.into(),
            base: String::new(),
            class,
            spelling: Spelling::Plain,
            is_nullable: true,
            may_have_fields: false,
            is_told_by_feed: false,
            collation: Collation::default(),
        }
    }
}

impl Table {
    /// The columns that order the rows: the key, and then the others if it leaves ties.
    pub fn order(&self) -> Vec<usize> {
        let others = (0..self.columns.len()).filter(|column| !self.key_is_unique && !self.key.contains(column));
        self.key.iter().copied().chain(others).collect()
    }

    /// The columns of the key by which a change feed names a row. If there are none, it can only say that some changed.
    pub fn feed_columns(&self) -> Vec<usize> {
        self.key.iter().copied().filter(|&column| self.columns[column].is_told_by_feed).collect()
    }

    pub fn describe(&self) -> v1::DocumentInfo {
        let info = |column: &Column| v1::ColumnInfo {
            name: column.name.clone(),
            r#type: column.declared.clone(),
            element: column.element.to_string(),
            sql_type: column.sql_type(),
        };
        v1::DocumentInfo {
            name: self.name.clone(),
            element: self.element.to_string(),
            columns: self.columns.iter().map(info).collect(),
            key: self.key.iter().map(|&column| self.columns[column].name.clone()).collect(),
            ..Default::default()
        }
    }
}

/// An SQL name as an XML name, by SQL/XML's full escaping: `a b` is `a_x0020_b`.
pub fn element_name(sql: &str) -> Name {
    let mut local = String::new();
    for (at, c) in sql.char_indices() {
        let fits = if at == 0 { chars::is_name_start(c) } else { chars::is_name_char(c) };
        let reserved = sql[at..].starts_with("_x")
            || (at == 0 && sql.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("xml")));
        match fits && !reserved {
            true => local.push(c),
            false => local.push_str(&format!("_x{:04X}_", c as u32)),
        }
    }
    Name::local(if local.is_empty() { "_x0000_" } else { &local })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_escaped_as_sql_xml_does() {
        let escaped = ["a b", "1x", "a:b", "xmlfoo", "_x1", "é"].map(|name| element_name(name).to_string());
        assert_eq!(escaped, ["a_x0020_b", "_x0031_x", "a_x003A_b", "_x0078_mlfoo", "_x005F_x1", "é"]);
    }
}

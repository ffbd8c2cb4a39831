//! A table's columns and key, from SQLite's catalog.

use rusqlite::OptionalExtension;

use super::{Transaction, collations};
use crate::database::dialect::Dialect;
use crate::database::row::Spelling;
use crate::database::table::{Affinity, Class, Collation, Column, Table, element_name};

/// A column as `pragma_table_xinfo` has it.
struct Listed {
    name: String,
    declared: String,
    is_required: bool,
    /// From 1, and 0 for a column outside the key.
    place_in_key: u32,
}

impl Transaction<'_> {
    pub(super) fn read_table(&self, name: &str) -> rusqlite::Result<Option<Table>> {
        let mut find = self.prepare(
            "SELECT type = 'table' AND rootpage > 0 FROM sqlite_schema WHERE name = ? AND type IN ('table', 'view')",
        )?;
        let Some(is_stored) = find.query_one([name], |row| row.get(0)).optional()? else { return Ok(None) };
        let mut list =
            self.prepare("SELECT name, type, \"notnull\", pk FROM pragma_table_xinfo(?) WHERE hidden <> 1")?;
        let read = |row: &rusqlite::Row| {
            Ok(Listed { name: row.get(0)?, declared: row.get(1)?, is_required: row.get(2)?, place_in_key: row.get(3)? })
        };
        let found: Vec<Listed> = list.query_map([name], read)?.collect::<Result<_, _>>()?;
        let mut key: Vec<usize> = (0..found.len()).filter(|&column| found[column].place_in_key > 0).collect();
        key.sort_by_key(|&column| found[column].place_in_key);
        // A key that stands for the row id has no index of its own, and holds nothing but integers.
        let is_row_id =
            is_stored && !self.prepare("SELECT 1 FROM pragma_index_list(?) WHERE origin = 'pk'")?.exists([name])?;
        let mut has_missing_collation = false;
        self.connection.pragma_query(None, "collation_list", |row| {
            has_missing_collation |= !collations::is_defined(&row.get::<_, String>("name")?);
            Ok(())
        })?;
        let column = |listed: &Listed| {
            if is_row_id && listed.place_in_key > 0 {
                return Column { is_nullable: false, ..Column::new(&listed.name, &listed.declared, Class::Integer) };
            }
            let declared = listed.declared.to_ascii_uppercase();
            Column {
                spelling: spelling(&declared),
                is_nullable: !(listed.is_required && is_stored),
                collation: self.collation(name, &listed.name, has_missing_collation),
                ..Column::new(&listed.name, &listed.declared, Class::Loose(affinity(&declared)))
            }
        };
        let columns: Vec<Column> = found.iter().map(column).collect();
        let key_is_unique = !key.is_empty() && key.iter().all(|&column| !columns[column].is_nullable);
        let (sql, element) = (self.dialect.quote(name), element_name(name));
        Ok(Some(Table { name: name.into(), sql, element, columns, key, key_is_unique, is_stored }))
    }

    /// A `COLLATE` in every test would spare these questions, but keep SQLite from using an index for an `OR`.
    fn collation(&self, table: &str, column: &str, schema_has_missing: bool) -> Collation {
        let name = self.connection.column_metadata(None, table, column).ok().and_then(|found| found.1);
        match name.as_ref().and_then(|name| name.to_str().ok()) {
            Some(name) => Collation {
                is_exact: self.dialect.is_utf8 && name.eq_ignore_ascii_case("binary"),
                is_missing: !collations::is_defined(name),
                ..Collation::default()
            },
            // SQLite does not tell the collation of a view's column.
            None => Collation { is_missing: schema_has_missing, ..Collation::default() },
        }
    }
}

/// By the rules of "Datatypes in SQLite", 3.1. `ANY` converts nothing in a strict table.
fn affinity(declared: &str) -> Affinity {
    match declared {
        _ if declared.contains("INT") => Affinity::Numeric,
        _ if ["CHAR", "CLOB", "TEXT"].iter().any(|word| declared.contains(word)) => Affinity::Text,
        _ if declared.contains("BLOB") || matches!(declared, "" | "ANY") => Affinity::None,
        _ => Affinity::Numeric,
    }
}

fn spelling(declared: &str) -> Spelling {
    let places =
        || declared.split_once(',')?.1.trim_end_matches(')').trim().parse().ok().filter(|places| *places <= 30);
    match declared.split(['(', ' ']).next() {
        Some("BOOL" | "BOOLEAN") => Spelling::Boolean,
        Some("DATETIME" | "TIMESTAMP") => Spelling::Timestamp,
        Some("DECIMAL" | "NUMERIC") => places().map_or(Spelling::Plain, Spelling::Decimal),
        _ => Spelling::Plain,
    }
}

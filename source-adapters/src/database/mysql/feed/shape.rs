//! What the feed must know of a table to name its rows: where its key lies, and whose changes cascade into it.

use std::collections::BTreeSet;

use xweir_query::Result;

use super::rows::{Action, Cell, Name, Rows};
use crate::database::mysql::{Transaction, catalog};
use crate::database::table::{Class, Column, Table};

/// A row's values in [`Table::feed_columns`].
pub type Key = Vec<String>;

#[derive(Default)]
pub struct Shape {
    name: Name,
    width: usize,
    key: Vec<(usize, Form)>,
    /// The tables that its foreign keys lead to, at any remove.
    ancestors: Vec<Ancestor>,
    /// The user may not read one of them, so any table may be among them.
    has_hidden_ancestor: bool,
}

struct Ancestor {
    name: Name,
    width: usize,
    referenced: usize,
}

#[derive(Clone, Copy)]
enum Form {
    Integer { is_signed: bool },
    Text { is_utf8: bool, is_padded: bool },
    Unknown,
}

impl Form {
    fn of(column: &Column) -> Form {
        let is_padded = column.base == "char";
        match (column.class, column.collation.name.split('_').next()) {
            (Class::Integer, _) => Form::Integer { is_signed: !column.declared.contains("unsigned") },
            (Class::Text, Some("utf8" | "utf8mb3" | "utf8mb4")) => Form::Text { is_utf8: true, is_padded },
            (Class::Text, Some("ascii" | "latin1" | "latin2")) => Form::Text { is_utf8: false, is_padded },
            // The order of a UUID's bytes depends on the version that made the table.
            _ => Form::Unknown,
        }
    }

    fn spell(self, cell: Cell) -> Option<String> {
        match (self, cell) {
            (Form::Integer { is_signed }, Cell::Integer(bytes)) => {
                let mut wide = [if is_signed && *bytes.last()? >= 0x80 { 0xFF } else { 0 }; 8];
                wide.get_mut(..bytes.len())?.copy_from_slice(bytes);
                Some(i64::from_le_bytes(wide).to_string())
            }
            (Form::Text { is_utf8, is_padded }, Cell::Text(bytes)) if is_utf8 || bytes.is_ascii() => {
                let text = std::str::from_utf8(bytes).ok()?;
                Some(if is_padded { text.trim_end_matches(' ') } else { text }.into())
            }
            _ => None,
        }
    }
}

impl Shape {
    pub fn of(transaction: &Transaction, table: &Table) -> Result<Option<Shape>> {
        let Some((schema, own)) = catalog::place(transaction, table) else { return Ok(None) };
        let key = table.feed_columns().into_iter().map(|column| (column, Form::of(&table.columns[column]))).collect();
        let mut shape = Shape { name: Name::new(schema, own), width: table.columns.len(), key, ..Shape::default() };
        let mut waiting = vec![(schema.to_string(), own.to_string())];
        let mut met = BTreeSet::from_iter(waiting.clone());
        while let Some((schema, child)) = waiting.pop() {
            for [schema, parent, column] in catalog::references(transaction, &schema, &child)? {
                let columns = catalog::column_names(transaction, &schema, &parent)?;
                let Some(referenced) = columns.iter().position(|name| name.eq_ignore_ascii_case(&column)) else {
                    shape.has_hidden_ancestor = true;
                    continue;
                };
                shape.ancestors.push(Ancestor { name: Name::new(&schema, &parent), width: columns.len(), referenced });
                if met.insert((schema.clone(), parent.clone())) {
                    waiting.push((schema, parent));
                }
            }
        }
        Ok(Some(shape))
    }

    /// The keys of this table's rows in the event. `None` in doubt.
    pub fn keys(&self, rows: &Rows) -> Option<Vec<Key>> {
        if rows.table.name != self.name {
            return Some(Vec::new());
        }
        let (images, mut keys) = (rows.images(self.width).filter(|_| !self.key.is_empty())?, Vec::new());
        for change in images.chunks(if rows.action == Action::Update { 2 } else { 1 }) {
            for image in change {
                // A minimal image of the new row has only the columns that were set.
                let cell =
                    |column: usize| if image[column] == Cell::Absent { change[0][column] } else { image[column] };
                keys.push(self.key.iter().map(|&(column, form)| form.spell(cell(column))).collect::<Option<_>>()?);
            }
        }
        Some(keys)
    }

    /// InnoDB carries out the actions of foreign keys by itself, and the binlog has no rows for them.
    pub fn may_cascade(&self, rows: &Rows) -> bool {
        let is_touched = |&Ancestor { width, referenced, .. }: &Ancestor| {
            let changes = |pair: &[Vec<Cell>]| ![Cell::Absent, pair[0][referenced]].contains(&pair[1][referenced]);
            rows.action == Action::Delete || rows.images(width).is_none_or(|images| images.chunks_exact(2).any(changes))
        };
        let mut ancestors = self.ancestors.iter().filter(|ancestor| ancestor.name == rows.table.name);
        rows.action != Action::Insert && (self.has_hidden_ancestor || ancestors.any(is_touched))
    }
}

//! What the feed must know of a table to name its rows: where its key lies, and whose changes cascade into it.

use std::collections::BTreeSet;

use xweir_query::Result;

use super::key::{Form, Key};
use super::rows::{Action, Cell, Name, Rows};
use crate::database::mysql::{Transaction, catalog};
use crate::database::table::Table;

#[derive(Default)]
pub struct Shape {
    name: Name,
    width: usize,
    key: Vec<(usize, Form)>,
    /// The tables that its foreign keys lead to, at any remove.
    ancestors: Vec<Ancestor>,
    /// The user may not see one of them, or the keys that lead to it, so any table may be among them.
    has_hidden_ancestor: bool,
}

struct Ancestor {
    name: Name,
    width: usize,
    referenced: usize,
    /// A delete is then logged as an update, which ends the row's time.
    is_versioned: bool,
}

impl Shape {
    pub fn of(transaction: &Transaction, table: &Table) -> Result<Option<Shape>> {
        let Some((schema, own)) = catalog::place(transaction, table) else { return Ok(None) };
        let with_form = |column: usize| Some((column, Form::of(&table.columns[column])?));
        let Some(key) = table.feed_columns().into_iter().map(with_form).collect() else { return Ok(None) };
        let mut shape = Shape { name: Name::new(schema, own), width: table.columns.len(), key, ..Shape::default() };
        let mut waiting = vec![(schema.to_string(), own.to_string())];
        let mut met = BTreeSet::from_iter(waiting.clone());
        while let Some((schema, child)) = waiting.pop() {
            let Some(references) = catalog::references(transaction, &schema, &child)? else {
                shape.has_hidden_ancestor = true;
                continue;
            };
            for [schema, parent, column] in references {
                let columns = catalog::column_names(transaction, &schema, &parent)?;
                let Some(referenced) = columns.iter().position(|name| name.eq_ignore_ascii_case(&column)) else {
                    shape.has_hidden_ancestor = true;
                    continue;
                };
                shape.ancestors.push(Ancestor {
                    name: Name::new(&schema, &parent),
                    width: columns.len(),
                    referenced,
                    is_versioned: catalog::is_versioned(transaction, &schema, &parent)?,
                });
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
        for change in images.chunks(rows.action.images_per_row()) {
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
        let is_touched = |&Ancestor { width, referenced, is_versioned, .. }: &Ancestor| {
            let changes = |pair: &[Vec<Cell>]| ![Cell::Absent, pair[0][referenced]].contains(&pair[1][referenced]);
            let may_delete = rows.action == Action::Delete || is_versioned;
            may_delete || rows.images(width).is_none_or(|images| images.chunks_exact(2).any(changes))
        };
        let mut ancestors = self.ancestors.iter().filter(|ancestor| ancestor.name == rows.table.name);
        rows.action != Action::Insert && (self.has_hidden_ancestor || ancestors.any(is_touched))
    }
}

//! Tables as XQuery. An `XMLTABLE`, an XMLVIEW and a source's table are all one [`Table`]: loops that make the rows, and
//! an expression for each column.
//!
//! ```xquery
//! for $_row in (collection("shop")/bookstore/book)
//! where xweir:hint($_row ! (price) > 25)
//! return [xweir:document-name($_row), $_row ! (@id), $_row ! (price)]
//! ```

mod batches;
mod filters;
mod paths;
mod source_table;
mod stored;
mod xmltable;
mod xmlview;

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::logical_expr::Expr;
use xweir_query::Query;

pub use batches::Batches;
pub use xmltable::PassedValues;
pub use xmlview::{Alias, XmlView};

use crate::types::SqlType;

#[derive(Debug, Default)]
pub struct Table {
    /// Such as "the view `books`".
    pub label: String,
    /// Whether it is part of a view that the caller has a grant on, and so needs none on what it reads.
    pub has_all_rights: bool,
    context: Option<String>,
    prolog: String,
    /// The clauses before the loop of `$_row`.
    before: String,
    /// What `$_row` runs over.
    rows: String,
    /// The clauses after that loop.
    after: String,
    /// One string that says where a row lies.
    place: String,
    pub columns: Vec<Column>,
}

#[derive(Debug)]
pub struct Column {
    pub name: String,
    pub of: SqlType,
    /// `None` for the number of the row.
    value: Option<String>,
    /// Paths from `$_row` that between them reach the value, and perhaps those of other rows.
    probes: Vec<String>,
    trust: Trust,
    is_required: bool,
    /// As a `numeric` of PostgreSQL can, which is no floating-point type.
    may_hold_nan: bool,
}

/// What is known of the nodes that a column's probes reach.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Trust {
    /// They include the value.
    Reach,
    /// They are the value, if there is one.
    Same,
    /// There is also at most one, as in any table of a source.
    Single,
    /// It is also spelled as its type says, and loses nothing in it.
    Typed,
}

/// What one scan asks of a table.
#[derive(Clone, Debug)]
pub struct Scan {
    pub table: Arc<Table>,
    pub query: Query,
    /// With none, the query gives the number of rows.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
}

impl Table {
    pub fn schema(&self, columns: impl IntoIterator<Item = usize>) -> SchemaRef {
        let field = |at: usize| Field::new(&self.columns[at].name, self.columns[at].of.to_arrow(), true);
        Arc::new(Schema::new(columns.into_iter().map(field).collect::<Vec<_>>()))
    }

    pub fn all_columns(&self) -> Vec<usize> {
        (0..self.columns.len()).collect()
    }

    /// `None` if the filter cannot be sent, and otherwise whether it then needs no second test.
    pub fn takes_exactly(&self, filter: &Expr) -> Option<bool> {
        filters::test(self, filter).map(|test| test.is_exact)
    }

    pub fn scan(self: &Arc<Table>, columns: Vec<usize>, filters: &[Expr], limit: Option<usize>) -> Scan {
        let is_numbered = columns.iter().any(|&at| self.columns[at].value.is_none());
        let mut text =
            format!("{}for $_row{} in ({})\n", self.before, if is_numbered { " at $_number" } else { "" }, self.rows);
        for test in filters.iter().filter_map(|filter| filters::test(self, filter)) {
            text += &if test.is_exact {
                format!("where {}\n", test.text)
            } else {
                format!("where xweir:hint({})\n", test.text)
            };
        }
        let cell = |&at: &usize| format!(",\n  ({})", self.columns[at].value.as_deref().unwrap_or("$_number"));
        let cells: String = columns.iter().map(cell).collect();
        let row = format!("[({}){cells}]", self.place);
        let body = match limit.filter(|limit| *limit < 1 << 31) {
            _ if columns.is_empty() => format!("[fn:count({text}{}return $_row)]", self.after),
            Some(limit) if self.after.is_empty() && self.before.is_empty() && !is_numbered => {
                format!("for $_row in fn:subsequence({text}return $_row, 1, {limit})\nreturn {row}")
            }
            _ => format!("{text}{}return {row}", self.after),
        };
        let query = Query { context: self.context.clone(), ..Query::new(&format!("{}{body}", self.prolog)) };
        Scan { table: self.clone(), query, schema: self.schema(columns.iter().copied()), columns }
    }
}

/// `doc(..)` or `collection(..)` of a name that XML can spell.
fn documents(function: &str, uri: &str) -> String {
    format!("fn:{function}({})", xweir_query::string_literal(uri))
}

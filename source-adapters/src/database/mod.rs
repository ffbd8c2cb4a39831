//! What each kind of database supplies: snapshots, its catalog, rows, and a dialect of SQL. Snapshots block.

pub mod dialect;
pub mod mysql;
pub mod network;
pub mod postgres;
pub mod row;
mod sql_type;
pub mod sqlite;
pub mod table;

use xweir_query::{Error, ErrorKind, Result};

use dialect::Dialect;
use row::Row;
use table::Table;

use crate::source::{Purpose, Stop};

#[tonic::async_trait]
pub trait Database: Send + Sync {
    /// As `source describe` names it.
    fn kind(&self) -> &'static str;

    /// A read-only view of the last committed state. It holds a connection until it is dropped.
    fn snapshot(&self, stop: Stop, purpose: Purpose) -> Result<Box<dyn Snapshot + '_>>;

    /// The [`Snapshot::state`] that a snapshot begun now would have, where that costs less than taking one.
    async fn state(&self) -> Option<State> {
        None
    }

    /// Whether a feed has brought a commit that the state lacks. It is only a hint, which spares asking for the state.
    fn has_surely_left(&self, _state: &State) -> bool {
        false
    }

    /// The state now, and its [`Snapshot::changes_since`] the `earlier` one, where that costs less than a snapshot. It also
    /// makes sure that the tables' names, columns and privileges are as they were.
    async fn changes_at_hand(&self, _earlier: &State, _tables: &[&Table]) -> Option<(State, Vec<Changed>)> {
        None
    }
}

pub trait Snapshot {
    /// Equal for two snapshots only if they have the same stored tables, rows and privileges. `None` in doubt.
    fn state(&self) -> Option<State>;

    /// Whether tables and columns are sure to be the same in snapshots of one state, with no need to vouch for them.
    fn state_covers_catalog(&self) -> bool {
        true
    }

    /// Whether what `reads_the_same` has read of these tables here may be remembered under the state.
    ///
    /// Where a state can move before its commit shows, this calls it with a second reader, which must agree.
    fn vouches(&self, _tables: &[&Table], _reads_the_same: &dyn Fn(&dyn Snapshot) -> Result<bool>) -> Result<bool> {
        Ok(true)
    }

    /// Whether [`Snapshot::changes_since`] can ever tell.
    fn has_feed(&self) -> bool {
        false
    }

    /// For each of these stored tables, at least the rows that differ between this snapshot and one in the `other`
    /// state, which may be the later one. The caller has checked that their columns and keys are as they were.
    fn changes_since(&self, _other: &State, tables: &[&Table]) -> Result<Vec<Changed>> {
        Ok(vec![Changed::Unknown; tables.len()])
    }

    /// A value for the rows below the first of the `bounds` of the table's one key column, and one for those from each bound
    /// to the next. Two snapshots give the same value only for the same rows. `None` if the rows would have to be sent.
    fn fingerprints(&self, _table: &Table, _bounds: &[Parameter]) -> Result<Option<Vec<u128>>> {
        Ok(None)
    }

    fn dialect(&self) -> &dyn Dialect;

    /// Tables and views, in code point order. Those of other schemas are `schema.table`, and come only if asked for.
    fn table_names(&self, with_other_schemas: bool) -> Result<Vec<String>>;

    /// By its exact name, or as `schema.table`.
    fn table(&self, name: &str) -> Result<Option<Table>>;

    /// From statistics, where the database keeps any.
    fn estimate_rows(&self, table: &Table) -> Result<u64>;

    /// Runs the statements side by side, and gives `read` a cursor for each.
    ///
    /// Memory stays bounded however many rows there are. `read` may stop early, and the snapshot then stays usable.
    fn query(&self, statements: &[Statement], read: ReadCursors) -> Result<()>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Changed {
    /// Each row by its values in [`Table::feed_columns`], spelled as in XML. A row whose key changed stands twice.
    Rows(Vec<Vec<String>>),
    Unknown,
}

pub type ReadCursors<'a> = &'a mut dyn FnMut(Vec<&mut dyn Cursor>) -> Result<()>;

pub trait Cursor {
    /// Puts the next row in `row`; `false` after the last.
    fn next(&mut self, row: &mut Row) -> Result<bool>;
}

/// For rows that wait in a temporary file.
pub fn spool_failure(error: std::io::Error) -> Error {
    let folder = std::env::temp_dir();
    let message = format!("cannot keep rows in {} ({error}); make room there, or set TMPDIR", folder.display());
    Error::new(ErrorKind::Source, message)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// Tokens mean nothing across a lost connection or a replaced file, which therefore start a new generation.
    pub generation: u64,
    pub token: String,
}

/// SQL with the dialect's placeholders. A user's values are never part of its text.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Statement {
    pub text: String,
    pub parameters: Vec<Parameter>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Parameter {
    Integer(i64),
    Real(f64),
    Text(String),
}

//! Tables and columns, from `information_schema`.
//!
//! That shows the newest definitions, not the snapshot's, and leaves out the columns that the user may not read. So a
//! `SELECT *` is prepared first, which fails without the whole privilege. Running it, even for no rows, could evaluate
//! a view.

use mysql_async::Error as Fault;
use xweir_query::Result;

use super::connection::{Request, statement_failure};
use super::dialect::{MysqlDialect, class_of};
use super::{Transaction, feed};
use crate::database::dialect::Dialect;
use crate::database::network::{failure, qualified};
use crate::database::row::{Row, Spelling, Value};
use crate::database::table::{Class, Collation, Column, Table, element_name};
use crate::database::{Cursor, Parameter, Statement};

const OWN_TABLES: &str =
    "SELECT table_name FROM information_schema.tables WHERE table_schema = ? AND table_type <> 'SEQUENCE'";
const OTHER_TABLES: &str = "SELECT table_schema, table_name FROM information_schema.tables
    WHERE table_schema NOT IN ('information_schema', 'mysql', 'performance_schema', 'sys')
        AND table_type <> 'SEQUENCE'";
const TABLE: &str = "SELECT table_schema, table_name, engine, table_rows, table_type FROM information_schema.tables
    WHERE table_schema = ? AND table_name = ?";
const COLUMNS: &str =
    "SELECT column_name, column_type, data_type, is_nullable, character_set_name, collation_name, extra
    FROM information_schema.columns WHERE table_schema = ? AND table_name = ? ORDER BY ordinal_position";
const KEY: &str = "SELECT column_name FROM information_schema.statistics
    WHERE table_schema = ? AND table_name = ? AND index_name = 'PRIMARY' ORDER BY seq_in_index";
/// `referential_constraints` would tell the actions too, but not to a user who may only read.
const REFERENCES: &str = "SELECT referenced_table_schema, referenced_table_name, referenced_column_name
    FROM information_schema.key_column_usage
    WHERE table_schema = ? AND table_name = ? AND referenced_table_name IS NOT NULL";
/// The index range of `LIKE 'Hi%'` holds `Hi` with any character after it under these collations, as a test shows. Under
/// others it ends before emoji, or begins after a tab.
const FINDS_PREFIXES: [&str; 5] =
    ["ascii_general_ci", "latin1_swedish_ci", "utf8_general_ci", "utf8mb3_general_ci", "utf8mb4_general_ci"];
/// For a database view, which has no statistics.
const GUESSED_ROWS: u64 = 1000;

/// The first `N` values of each row, as text. NULL is empty.
fn look_up<const N: usize>(transaction: &Transaction, sql: &str, values: &[&str]) -> Result<Vec<[String; N]>> {
    let parameters = values.iter().map(|&value| Parameter::Text(value.into())).collect();
    let mut rows = transaction.start(&Statement { text: sql.into(), parameters })?;
    let (mut row, mut found) = (Row::default(), Vec::new());
    while rows.next(&mut row)? {
        let mut values = row.values();
        found.push(std::array::from_fn(|_| match values.next() {
            Some(Value::Text(bytes)) => String::from_utf8_lossy(bytes).into(),
            Some(Value::Integer(number)) => number.to_string(),
            _ => String::new(),
        }));
    }
    Ok(found)
}

fn full_name(schema: &str, table: &str) -> String {
    format!("{}.{}", MysqlDialect.quote(schema), MysqlDialect.quote(table))
}

enum Access {
    Granted,
    Missing,
    /// The server's words. It also denies what does not exist, to a user who may not know.
    Denied(String),
    /// Of a view whose tables have changed.
    Broken(String),
}

fn access(transaction: &Transaction, schema: &str, table: &str) -> Result<Access> {
    let sql = format!("SELECT * FROM {}", full_name(schema, table));
    match transaction.waiter.wait(transaction.free_connection()?.perform(Request::Check(sql)))? {
        Ok(()) => Ok(Access::Granted),
        Err(Fault::Server(refusal)) => match refusal.code {
            // No such schema or table, or a name that none could have.
            1049 | 1059 | 1102 | 1103 | 1109 | 1146 | 1300 => Ok(Access::Missing),
            1044 | 1142 | 1143 => Ok(Access::Denied(refusal.message)),
            1356 | 1449 => Ok(Access::Broken(refusal.message)),
            _ => Err(statement_failure(Fault::Server(refusal))),
        },
        Err(fault) => Err(statement_failure(fault)),
    }
}

pub fn table_names(transaction: &Transaction, with_other_schemas: bool) -> Result<Vec<String>> {
    let mut tables: Vec<[String; 2]> = match with_other_schemas {
        true => look_up(transaction, OTHER_TABLES, &[])?,
        false => Vec::new(),
    };
    tables.retain(|[schema, _]| schema != transaction.schema);
    tables.extend(
        look_up(transaction, OWN_TABLES, &[transaction.schema])?
            .into_iter()
            .map(|[table]| [transaction.schema.into(), table]),
    );
    let mut names = Vec::new();
    for [schema, table] in tables {
        // Any privilege makes a table show, even one to insert.
        if let Access::Granted = access(transaction, &schema, &table)? {
            names.push(if schema == transaction.schema { table } else { format!("{schema}.{table}") });
        }
    }
    names.sort();
    names.dedup();
    Ok(names)
}

/// The schemas and tables that `name` could stand for. MySQL's names hold no NUL, and nothing beyond U+FFFF.
fn readings<'a>(transaction: &Transaction<'a>, name: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
    let is_possible = |part: &str| !part.is_empty() && part.chars().all(|c| ('\u{1}'..='\u{FFFF}').contains(&c));
    let readings = [(transaction.schema, name)].into_iter().chain(qualified(name));
    readings.filter(move |(schema, table)| is_possible(schema) && is_possible(table))
}

pub fn table(transaction: &Transaction, name: &str) -> Result<Option<Table>> {
    let mut denial = None;
    for (schema, table) in readings(transaction, name) {
        match access(transaction, schema, table)? {
            Access::Granted => return describe(transaction, name, schema, table),
            Access::Missing => {}
            Access::Denied(cause) => {
                let grant = format!("if it exists, it needs GRANT SELECT ON {}", full_name(schema, table));
                denial = Some(failure(format!("permission denied for the table {name} ({cause}); {grant}")));
            }
            Access::Broken(cause) => return Err(failure(format!("the database view {name} cannot be read: {cause}"))),
        }
    }
    denial.map_or(Ok(None), Err)
}

fn describe(transaction: &Transaction, name: &str, schema: &str, table: &str) -> Result<Option<Table>> {
    // A server may match names in any letter case, and a document has just one name.
    let found = look_up::<3>(transaction, TABLE, &[schema, table])?.into_iter().find(|[_, found, _]| found == table);
    let Some([_, _, engine]) = found else { return Ok(None) };
    let columns = look_up::<7>(transaction, COLUMNS, &[schema, table])?;
    // MariaDB lets a virtual column read the clock.
    let is_computed = transaction.connection.is_mariadb && columns.iter().any(|[.., extra]| extra.contains("VIRTUAL"));
    let columns: Vec<Column> = columns.into_iter().map(column).collect();
    let position = |[part]: [String; 1]| columns.iter().position(|column| column.name == part);
    // A system-versioned table's key has a hidden part, which is the same for all current rows.
    let key: Vec<usize> = look_up(transaction, KEY, &[schema, table])?.into_iter().filter_map(position).collect();
    Ok(Some(Table {
        name: name.into(),
        sql: full_name(schema, table),
        element: element_name(table),
        // A MERGE table does not enforce its key across its parts.
        key_is_unique: !key.is_empty() && !engine.to_ascii_uppercase().starts_with("MRG"),
        is_stored: engine == "InnoDB" && !is_computed,
        columns,
        key,
    }))
}

fn column([name, declared, base, is_nullable, character_set, collation, _]: [String; 7]) -> Column {
    let mut column = Column::new(&name, &declared, class_of(&base, &declared));
    column.is_nullable = is_nullable != "NO";
    column.spelling = match column.class {
        Class::Single => Spelling::Single,
        Class::Binary => Spelling::Base64,
        _ => Spelling::Plain,
    };
    if column.class == Class::Text {
        column.collation = Collation {
            is_exact: base != "char" && matches!(&*collation, "utf8mb4_nopad_bin" | "utf8mb4_0900_bin"),
            is_narrow: character_set != "utf8mb4",
            finds_prefixes: FINDS_PREFIXES.contains(&&*collation),
            is_missing: false,
            name: collation,
        };
    }
    column.base = base;
    column.is_told_by_feed = feed::can_tell(&column);
    column
}

/// The table's schema and its own name.
pub fn place<'a>(transaction: &Transaction<'a>, table: &'a Table) -> Option<(&'a str, &'a str)> {
    readings(transaction, &table.name).find(|(schema, own)| full_name(schema, own) == table.sql)
}

/// The schema, table and column that each column of a foreign key refers to. `None` if the user may not see them, as with
/// privileges on columns alone. The catalog then shows no keys, and no error.
pub fn references(transaction: &Transaction, schema: &str, table: &str) -> Result<Option<Vec<[String; 3]>>> {
    let definition = transaction.free_connection()?.script(format!("SHOW CREATE TABLE {}", full_name(schema, table)));
    match transaction.waiter.wait(definition)? {
        Ok(_) => look_up(transaction, REFERENCES, &[schema, table]).map(Some),
        Err(Fault::Server(_)) => Ok(None),
        Err(fault) => Err(statement_failure(fault)),
    }
}

/// Whether MariaDB keeps the table's old rows.
pub fn is_versioned(transaction: &Transaction, schema: &str, table: &str) -> Result<bool> {
    let found = look_up::<5>(transaction, TABLE, &[schema, table])?;
    Ok(found.iter().any(|[.., table_type]| table_type == "SYSTEM VERSIONED"))
}

/// Empty unless the user may read them all.
pub fn column_names(transaction: &Transaction, schema: &str, table: &str) -> Result<Vec<String>> {
    let Access::Granted = access(transaction, schema, table)? else { return Ok(Vec::new()) };
    Ok(look_up(transaction, COLUMNS, &[schema, table])?.into_iter().map(|[name]| name).collect())
}

pub fn estimate_rows(transaction: &Transaction, table: &Table) -> Result<u64> {
    let Some((schema, own)) = place(transaction, table) else { return Ok(GUESSED_ROWS) };
    let found = look_up::<4>(transaction, TABLE, &[schema, own])?;
    Ok(found.first().and_then(|[.., rows]| rows.parse().ok()).unwrap_or(GUESSED_ROWS))
}

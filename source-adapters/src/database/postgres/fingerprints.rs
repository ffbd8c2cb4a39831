//! Tells in which key ranges the rows have changed, without sending any row.
//!
//! PostgreSQL never changes a row in place. So a row's table, its place there and the transaction that wrote it stand for
//! its values, as long as the server has not crashed and the table has the same [`Shape`].

use tokio_postgres::types::Type;
use xweir_query::Result;
use xxhash_rust::xxh3::xxh3_128;

use super::Transaction;
use super::connection::get;
use super::feed::{Moment, Shape};
use crate::database::dialect::{Dialect, Field};
use crate::database::row::{Row, Value};
use crate::database::table::{Class, Table};
use crate::database::{Parameter, Snapshot, Statement};

/// A grant on each column does not open the system's columns.
const READABLE_TABLE: &str = "SELECT found::oid FROM to_regclass($1) found WHERE has_table_privilege(found, 'SELECT')";
const ROW_HASH: &str = "hashtidextended(t.ctid, t.xmin::text::int8 # (t.tableoid::int8 << 32))";

pub fn fingerprints(transaction: &Transaction, table: &Table, bounds: &[Parameter]) -> Result<Option<Vec<u128>>> {
    let Some(statement) = statement(transaction, table, bounds) else { return Ok(None) };
    let Some(history) = history(transaction, table)? else { return Ok(None) };
    let fingerprint = |rows: &[u8]| xxh3_128(&[history.as_bytes(), rows].concat());
    let mut values = vec![fingerprint(&[]); bounds.len() + 1];
    transaction.query(&[statement], &mut |mut cursors| {
        let mut row = Row::default();
        while cursors[0].next(&mut row)? {
            if let (Value::Integer(number), Value::Text(rows)) = (row.get(0), row.get(1))
                && let Some(value) = values.get_mut(number as usize)
            {
                *value = fingerprint(rows);
            }
        }
        Ok(())
    })?;
    Ok(Some(values))
}

/// What must be the same for two fingerprints to be compared.
fn history(transaction: &Transaction, table: &Table) -> Result<Option<String>> {
    let Some(moment) = transaction.state.as_ref().and_then(Moment::of) else { return Ok(None) };
    let Some(found) = transaction.look_up(READABLE_TABLE, &[(&table.sql, Type::TEXT)])?.pop() else { return Ok(None) };
    let shape = transaction.in_savepoint(Shape::read(&transaction.connection, get(&found, 0)?, table))?;
    Ok(shape.map(|shape| format!("{} {} {} ", moment.generation, moment.context, shape.fingerprint)))
}

fn statement(transaction: &Transaction, table: &Table, bounds: &[Parameter]) -> Option<Statement> {
    let dialect = &transaction.dialect;
    let column = &table.columns[*table.key.first()?];
    let key_type = match column.class {
        Class::Integer => "int8",
        Class::Uuid => "uuid",
        Class::Text if dialect.is_utf8 => "text",
        _ => return None,
    };
    let key = dialect.ordering(Field { sql: &dialect.column("t", column), column }).into_iter().next()?.sql;
    let quoted = |bound: &Parameter| match bound {
        Parameter::Integer(number) => number.to_string(),
        Parameter::Real(number) => number.to_string(),
        Parameter::Text(text) => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
    };
    Some(Statement {
        text: format!(
            "SELECT width_bucket(({key})::{key_type}, (SELECT $1::{key_type}[]))::int8, concat(count(*), ' ', sum({ROW_HASH}))
             FROM {} t GROUP BY 1",
            table.sql
        ),
        parameters: vec![Parameter::Text(format!("{{{}}}", bounds.iter().map(quoted).collect::<Vec<_>>().join(",")))],
    })
}

//! Tables and columns, from the snapshot's own view of the system catalogs.

use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use xweir_query::Result;

use super::Transaction;
use super::connection::{get, statement_failure};
use super::dialect::{CODE_POINT, class_of};
use super::feed::Shape;
use crate::database::dialect::Dialect;
use crate::database::network::{failure, qualified};
use crate::database::row::Spelling;
use crate::database::table::{Class, Collation, Column, Table, element_name};

/// What the user can read, with whether the search path finds it. Partitions are read through their parent. A standby
/// has no rows of unlogged tables.
const TABLES: &str = "SELECT n.nspname, c.relname, n.nspname = ANY (current_schemas(false)) AND NOT EXISTS (
            SELECT FROM pg_class o JOIN pg_namespace p ON p.oid = o.relnamespace
            WHERE o.relname = c.relname AND o.relkind IN ('r', 'p', 'v', 'm', 'f')
                AND array_position(current_schemas(false), p.nspname)
                    < array_position(current_schemas(false), n.nspname))
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT c.relispartition AND c.relispopulated
        AND NOT (c.relpersistence = 'u' AND pg_is_in_recovery())
        AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'
        AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')";

/// `$1` is the name, and `$2` what the table's own part of it could be. The system's tables change with no transaction.
const TABLE: &str = "SELECT c.oid, n.nspname, c.relname, current_user,
        has_schema_privilege(n.oid, 'USAGE'),
        c.relkind IN ('r', 'p', 'm') AND NOT c.relrowsecurity AND c.oid >= 16384 AND NOT EXISTS (
            WITH RECURSIVE below(oid) AS (
                SELECT inhrelid FROM pg_inherits WHERE inhparent = c.oid
                UNION SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = below.oid)
            SELECT FROM below WHERE (SELECT relkind FROM pg_class WHERE oid = below.oid) = 'f'),
        c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid),
        coalesce((SELECT conkey FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p'), '{}')
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relname = ANY ($2::text[]::name[]) AND c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
        AND (c.relname = $1::text AND n.nspname = ANY (current_schemas(false))
            OR n.nspname || '.' || c.relname = $1::text)
    ORDER BY length(c.relname) DESC, array_position(current_schemas(false), n.nspname)
    LIMIT 1";

/// The recursion goes through domains, and through one array, to the type that decides the spelling. NOT NULL is not
/// enforced on a foreign table, and need not hold for inheriting tables or for rows from before a NOT VALID constraint.
/// The last `$1` is in a subquery, or the server would plan again for each table.
const COLUMNS: &str = "SELECT a.attnum, a.attname, format_type(a.atttypid, a.atttypmod), base.name,
        a.attnotnull AND (SELECT relkind <> 'f' FROM pg_class WHERE oid = $1)
            AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = $1 AND contype = 'n' AND NOT convalidated),
        has_column_privilege($1, a.attnum, 'SELECT'), a.attcollation,
        coalesce((SELECT collisdeterministic FROM pg_collation WHERE oid = a.attcollation), true),
        CASE a.attcollation WHEN 100 THEN (
            SELECT datcollate IN ('C', 'POSIX') AND coalesce(to_jsonb(d) ->> 'datlocprovider', 'c') = 'c'
            FROM pg_database d WHERE datname = current_database()) ELSE a.attcollation = 950 END
    FROM pg_attribute a CROSS JOIN LATERAL (
        WITH RECURSIVE chain(depth, oid, modifier, is_array) AS (
            SELECT 0, a.atttypid, a.atttypmod, false
            UNION ALL
            SELECT depth + 1, CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.typelem END,
                greatest(modifier, t.typtypmod), is_array OR t.typtype <> 'd'
            FROM chain CROSS JOIN LATERAL (SELECT * FROM pg_type WHERE oid = chain.oid OFFSET 0) t
            WHERE t.typtype = 'd' OR t.typcategory = 'A' AND t.typelem <> 0 AND NOT is_array)
        SELECT (SELECT CASE WHEN t.oid = 'numeric'::regtype THEN format_type(t.oid, modifier)
                    WHEN t.oid < 16384 OR t.typname = 'citext' AND t.typtype = 'b' THEN t.typname::text ELSE 'other' END
                FROM pg_type t WHERE t.oid = chain.oid) || CASE WHEN is_array THEN '[]' ELSE '' END AS name
        FROM chain ORDER BY depth DESC LIMIT 1) base
    WHERE a.attrelid = (SELECT $1::oid) AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attnum";

/// A table that was never analyzed is guessed from its size.
const ROWS: &str = "WITH RECURSIVE below(oid) AS (
        SELECT to_regclass($1)::oid UNION SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = below.oid)
    SELECT coalesce(sum((
        SELECT CASE WHEN relkind = 'p' THEN 0 WHEN reltuples > 0 THEN reltuples WHEN relkind IN ('v', 'f') THEN 1000
            ELSE pg_relation_size(oid) / 100 END
        FROM pg_class WHERE oid = below.oid)), 0)::float8
    FROM below";

pub fn table_names(transaction: &Transaction, with_other_schemas: bool) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for row in transaction.look_up(TABLES, &[])? {
        let (schema, table): (&str, &str) = (get(&row, 0)?, get(&row, 1)?);
        if get(&row, 2)? {
            names.push(table.into());
        } else if with_other_schemas {
            names.push(format!("{schema}.{table}"));
        }
    }
    names.sort();
    names.dedup();
    Ok(names)
}

pub fn table(transaction: &Transaction, name: &str) -> Result<Option<Table>> {
    if name.contains('\0') {
        return Ok(None);
    }
    let own_names: Vec<&str> = qualified(name).map(|(_, table)| table).chain([name]).collect();
    let found = match transaction.try_look_up(TABLE, &[(&name, Type::TEXT), (&own_names, Type::TEXT_ARRAY)])? {
        // No table has a name that the database's encoding cannot hold.
        Err(error) if error.code() == Some(&SqlState::UNTRANSLATABLE_CHARACTER) => None,
        rows => rows.map_err(statement_failure)?.pop(),
    };
    let Some(found) = found else { return Ok(None) };
    let (oid, schema, own_name): (u32, &str, &str) = (get(&found, 0)?, get(&found, 1)?, get(&found, 2)?);
    let (dialect, rows) = (&transaction.dialect, transaction.look_up(COLUMNS, &[(&oid, Type::OID)])?);
    let sql = format!("{}.{}", dialect.quote(schema), dialect.quote(own_name));
    check_privileges(dialect, name, &sql, &found, &rows)?;

    let has_heirs: bool = get(&found, 6)?;
    let numbers: Vec<i16> = rows.iter().map(|row| get(row, 0)).collect::<Result<_>>()?;
    let key: Vec<usize> = get::<Vec<i16>>(&found, 7)?
        .iter()
        .filter_map(|part| numbers.iter().position(|number| number == part))
        .collect();
    let table = Table {
        name: name.into(),
        element: element_name(own_name),
        columns: rows.iter().map(|row| column(row, dialect.is_utf8, has_heirs)).collect::<Result<_>>()?,
        key_is_unique: !key.is_empty() && !has_heirs,
        is_stored: get(&found, 5)?,
        sql,
        key,
    };
    if let Some((feed, state)) = transaction.feed.as_ref().zip(transaction.state.as_ref()) {
        feed.observe(&table, state, transaction.in_savepoint(Shape::read(&transaction.connection, oid, &table))?);
    }
    Ok(Some(table))
}

/// `table` is a row of [`TABLE`], and `columns` are those of [`COLUMNS`].
fn check_privileges(dialect: &dyn Dialect, name: &str, sql: &str, table: &Row, columns: &[Row]) -> Result<()> {
    // The privileges are NULL if the table has just been dropped, which the statement will find.
    let is_denied = |row: &Row, index| row.try_get(index).ok() == Some(false);
    let denied: Vec<&Row> = columns.iter().filter(|row| is_denied(row, 5)).collect();
    let (what, grant) = match denied.first() {
        _ if is_denied(table, 4) => {
            ("the schema of ".into(), format!("USAGE ON SCHEMA {}", dialect.quote(get(table, 1)?)))
        }
        None => return Ok(()),
        Some(_) if denied.len() == columns.len() => (String::new(), format!("SELECT ON {sql}")),
        Some(first) => (format!("the column {} of ", get::<&str>(first, 1)?), format!("SELECT ON {sql}")),
    };
    let grantee = dialect.quote(get(table, 3)?);
    Err(failure(format!("permission denied for {what}the table {name}; it needs GRANT {grant} TO {grantee}")))
}

fn column(row: &Row, is_utf8: bool, has_heirs: bool) -> Result<Column> {
    let base: &str = get(row, 3)?;
    let mut column = Column::new(get(row, 1)?, get(row, 2)?, class_of(base));
    (column.base, column.may_have_fields) = (base.into(), base == "other");
    column.is_nullable = has_heirs || !get::<bool>(row, 4)?;
    column.is_told_by_feed = matches!(column.class, Class::Integer | Class::Text | Class::Uuid);
    column.spelling = match column.class {
        Class::Boolean => Spelling::Boolean,
        Class::Single => Spelling::Single,
        _ if base == "xml" || base.ends_with("[]") => Spelling::Markup,
        _ => Spelling::Plain,
    };
    if column.class == Class::Text {
        let (oid, is_deterministic, is_code_point): (u32, bool, bool) = (get(row, 6)?, get(row, 7)?, get(row, 8)?);
        // `char(n)` ignores padding and `citext` ignores case, but only against their own kind.
        let is_plain = matches!(base, "text" | "varchar");
        column.collation = Collation {
            name: match (is_plain, is_code_point) {
                (true, true) => CODE_POINT.into(),
                (true, false) => oid.to_string(),
                (false, _) => format!("{base} {oid}"),
            },
            is_exact: is_plain && is_deterministic,
            is_narrow: !is_utf8,
            finds_prefixes: is_deterministic && base != "citext",
            is_missing: false,
        };
    }
    Ok(column)
}

pub fn estimate_rows(transaction: &Transaction, table: &Table) -> Result<u64> {
    let rows = transaction.look_up(ROWS, &[(&table.sql, Type::TEXT)])?;
    rows.first().map_or(Ok(0), |row| get(row, 0).map(|rows: f64| rows as u64))
}

//! Statements as server-side cursors. While one batch of rows is read, the next is on its way.

use tokio::task::JoinHandle;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use xweir_query::{Error, ErrorKind, Result};

use super::connection::{get, send, statement_failure};
use super::{Transaction, value};
use crate::database::network::failure;
use crate::database::row::Row;
use crate::database::{Cursor, ReadCursors, Statement};

const BATCH_BYTES: usize = 1 << 20;
/// Few, since nothing is known yet of their size.
const FIRST_ROWS: usize = 64;
const GROWTH: usize = 16;

/// A table that our statements have locked, and that is not what the snapshot knew by that name. Statements are planned
/// by the newest catalog, which the functions here read too. The joins read the snapshot's.
///
/// - `TRUNCATE` and `ALTER TABLE` can give a table a new file, which older snapshots see as empty.
/// - A partition or an heir that leaves takes its rows along, and its row of `pg_inherits` is deleted. One that joins
///   brings old rows, and its rows of `pg_attribute` are replaced. The snapshot's versions then have a committed `xmax`.
const REPLACED: &str = "SELECT now.name
    FROM pg_locks l CROSS JOIN pg_identify_object('pg_class'::regclass, l.relation, 0) now
    WHERE l.locktype = 'relation' AND l.pid = pg_backend_pid() AND l.relation >= 16384
        AND now.type IN ('table', 'view', 'materialized view', 'foreign table')
        AND ((SELECT c.relfilenode = coalesce(pg_relation_filenode(c.oid), 0) AND quote_ident(c.relname) = now.name
                    AND c.relnamespace::regnamespace::text = now.schema
                FROM pg_class c WHERE c.oid = l.relation) IS NOT TRUE
            OR EXISTS (
                SELECT FROM (SELECT xmax FROM pg_inherits WHERE inhparent = l.relation
                        UNION ALL SELECT xmax FROM pg_attribute WHERE attrelid = l.relation AND attnum > 0) known,
                    pg_snapshot_xmin(pg_current_snapshot()) oldest
                WHERE CASE WHEN age(known.xmax) <= age(oldest::xid) THEN 'committed' = pg_xact_status(
                    (oldest::text::int8 + age(oldest::xid) - age(known.xmax))::text::xid8) END))";

type Pending<T> = JoinHandle<Result<T, tokio_postgres::Error>>;

struct Fetcher<'a> {
    transaction: &'a Transaction,
    number: usize,
    rows: std::vec::IntoIter<tokio_postgres::Row>,
    /// The next batch, and how many rows were asked for.
    next: Option<(Pending<Vec<tokio_postgres::Row>>, usize)>,
    was_aborted: bool,
    scratch: String,
}

/// Leaves the cursors open.
pub fn query(transaction: &Transaction, statements: &[Statement], read: ReadCursors) -> Result<()> {
    let Transaction { connection, waiter, .. } = transaction;
    transaction.wait(connection.prepare(REPLACED, &[]))?.map_err(statement_failure)?;
    // All of these go out together, and cost one round trip.
    let declare = |(number, statement): (usize, &Statement)| {
        let (connection, parameters) = (connection.clone(), statement.parameters.clone());
        let sql = format!("DECLARE c{number} NO SCROLL CURSOR FOR {}", statement.text);
        send(&waiter.runtime, async move {
            let typed: Vec<(&(dyn ToSql + Sync), Type)> =
                parameters.iter().map(|parameter| (parameter as _, value::type_of(parameter))).collect();
            connection.client.execute_typed(&sql, &typed).await
        })
    };
    let declared: Vec<_> = statements.iter().enumerate().map(declare).collect();
    let checker = connection.clone();
    let replaced = send(&waiter.runtime, async move { checker.rows(REPLACED, &[]).await });
    let mut fetchers: Vec<_> = (0..statements.len()).map(|number| Fetcher::new(transaction, number)).collect();

    declared.into_iter().try_for_each(|pending| receive(transaction, pending).map(drop))?;
    if let Some(table) = receive(transaction, replaced)?.first() {
        let name: &str = get(table, 0)?;
        return Err(Error::new(
            ErrorKind::Changed,
            format!("the table {name} was altered during the query; ask again"),
        ));
    }
    let outcome = read(fetchers.iter_mut().map(|fetcher| fetcher as &mut dyn Cursor).collect());
    if fetchers.iter().any(|fetcher| fetcher.was_aborted) {
        // A cursor that fails takes the others with it, and the reader may have come to one of those first.
        let pending = fetchers.iter_mut().filter_map(|fetcher| fetcher.next.take());
        let mut failures = pending.filter_map(|(pending, _)| transaction.wait(pending).ok()?.ok()?.err());
        return failures.find(|error| !is_aborted(error)).map_or(outcome, |cause| Err(statement_failure(cause)));
    }
    outcome
}

fn is_aborted(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::IN_FAILED_SQL_TRANSACTION)
}

fn receive<T>(transaction: &Transaction, pending: Pending<T>) -> Result<T> {
    transaction.wait(pending)?.map_err(failure)?.map_err(statement_failure)
}

impl<'a> Fetcher<'a> {
    fn new(transaction: &'a Transaction, number: usize) -> Fetcher<'a> {
        let mut fetcher = Fetcher {
            transaction,
            number,
            rows: Vec::new().into_iter(),
            next: None,
            was_aborted: false,
            scratch: String::new(),
        };
        fetcher.ask(FIRST_ROWS);
        fetcher
    }

    fn ask(&mut self, rows: usize) {
        let (connection, sql) = (self.transaction.connection.clone(), format!("FETCH {rows} FROM c{}", self.number));
        let pending =
            send(&self.transaction.waiter.runtime, async move { connection.client.query_typed(&sql, &[]).await });
        self.next = Some((pending, rows));
    }

    fn refill(&mut self) -> Result<()> {
        let Some((pending, asked)) = self.next.take() else { return Ok(()) };
        let rows = self.transaction.wait(pending)?.map_err(failure)?;
        self.was_aborted = rows.as_ref().is_err_and(is_aborted);
        let rows = rows.map_err(statement_failure)?;
        if rows.len() == asked {
            let bytes: usize = rows.iter().map(|row| row.raw_size_bytes() + 24 * row.len() + size_of_val(row)).sum();
            self.ask((BATCH_BYTES / (bytes / asked)).clamp(1, asked * GROWTH));
        }
        self.rows = rows.into_iter();
        Ok(())
    }
}

impl Drop for Fetcher<'_> {
    fn drop(&mut self) {
        self.transaction.left_work.update(|left| left || self.next.is_some());
    }
}

impl Cursor for Fetcher<'_> {
    fn next(&mut self, row: &mut Row) -> Result<bool> {
        if self.rows.len() == 0 {
            self.refill()?;
        }
        let Some(found) = self.rows.next() else { return Ok(false) };
        value::decode(&found, row, &mut self.scratch).map(|()| true)
    }
}

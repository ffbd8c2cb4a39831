//! One connection to MySQL. A task owns it and works through its requests, so that a reader can walk away at any point
//! and the connection still ends each result in good order.

use std::pin::pin;
use std::sync::Arc;

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, DriverError, Error as Fault, Params, ServerError, Value};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use xweir_net::transport::root_cause;
use xweir_query::{Error, ErrorKind, Result};

use super::dialect::{SORT_KEY_BYTES, SORTED_BYTES};
use super::lineage::{Lineage, Member};
use super::{batch, login};
use crate::database::network::url::ServerUrl;
use crate::database::network::{GRACE, failure};
use crate::database::{Parameter, Statement};

const BATCH_BYTES: usize = 64 << 10;
const BATCHES_AHEAD: usize = 8;
/// `KILL QUERY` is lost if it comes between preparing a statement and running it.
const KILL_TRIES: u32 = 8;
const STATEMENT_OVER_PACKET: u16 = 1153;
const VALUE_OVER_PACKET: u16 = 1301;

/// The server's defaults must not change an answer, nor cut off a slow reader. A sort needs room for 15 of its longest
/// keys. MariaDB alone reads the `M!` comment, without which it joins unindexed columns by nested loops. MySQL
/// keeps 1,024 warnings by default, and lets only an administrator change that.
///
/// Two optimizations take values that a collation equates for the same value. MariaDB's subquery cache gives `ann` the
/// result of `Ann`. In both servers, a condition that is pushed to an index is tested on an entry that the two share.
fn settings() -> String {
    format!(
        "SET NAMES utf8mb4;
         SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY;
         SET sql_mode = '', time_zone = '+00:00', sql_auto_is_null = 0, sql_big_selects = 1,
             sql_select_limit = 18446744073709551615, net_write_timeout = 86400, max_sort_length = {},
             sort_buffer_size = GREATEST(@@sort_buffer_size, CAST({} AS UNSIGNED))
             /*M! , max_error_count = 1024, join_cache_level = 4,
                 join_buffer_size = GREATEST(@@join_buffer_size, 4 << 20) */;
         SET optimizer_switch = CONCAT('index_condition_pushdown=off' /*M! , ',subquery_cache=off' */)",
        SORTED_BYTES + 8,
        32 * SORT_KEY_BYTES
    )
}

pub enum Request {
    Command(&'static str),
    /// Checks names and privileges, and runs nothing.
    Check(String),
    Query(Statement),
    /// Statements with few rows, in one round trip.
    Script(String, oneshot::Sender<Vec<Vec<String>>>),
}

/// `None` is the end.
type Batches = mpsc::Sender<Result<Option<Vec<u8>>, Fault>>;

/// The connection closes when the last clone is dropped.
#[derive(Clone)]
pub struct Connection {
    requests: mpsc::UnboundedSender<(Request, Batches)>,
    member: Arc<Member>,
    pub is_mariadb: bool,
}

/// Dropping it stops the statement.
pub struct Answer(Option<mpsc::Receiver<Result<Option<Vec<u8>>, Fault>>>);

impl Answer {
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>, Fault> {
        let Some(batches) = &mut self.0 else { return Ok(None) };
        let batch = batches.recv().await.unwrap_or(Err(DriverError::ConnectionClosed.into()))?;
        self.0.take_if(|_| batch.is_none());
        Ok(batch)
    }
}

impl Connection {
    pub async fn open(url: &ServerUrl, lineage: &Lineage) -> Result<Connection> {
        let prepare = async {
            let mut conn = login::connect(url).await?;
            let rows = run_script(&mut conn, format!("{}; SELECT 0 /*M! + 1 */", settings())).await;
            let is_mariadb = rows.map_err(statement_failure)? == [["1"]];
            Ok((lineage.join(&mut conn).await.map_err(statement_failure)?, is_mariadb, conn))
        };
        let (member, is_mariadb, conn) = url.in_time(prepare).await?;
        let (requests, waiting) = mpsc::unbounded_channel();
        tokio::spawn(serve(conn, url.clone(), waiting));
        Ok(Connection { requests, member, is_mariadb })
    }

    /// The same for two connections only if they reach the same run of the same server.
    pub fn generation(&self) -> u64 {
        self.member.generation
    }

    pub fn send(&self, request: Request) -> Answer {
        let (batches, answer) = mpsc::channel(BATCHES_AHEAD);
        // If the task has ended, the answer says so.
        self.requests.send((request, batches)).ok();
        Answer(Some(answer))
    }

    /// For a request with no rows.
    pub async fn perform(&self, request: Request) -> Result<(), Fault> {
        self.send(request).next().await.map(drop)
    }

    /// The rows of all its statements, as text.
    pub async fn script(&self, sql: String) -> Result<Vec<Vec<String>>, Fault> {
        let (reply, rows) = oneshot::channel();
        self.perform(Request::Script(sql, reply)).await?;
        rows.await.map_err(|_| DriverError::ConnectionClosed.into())
    }
}

async fn serve(mut conn: Conn, url: ServerUrl, mut waiting: mpsc::UnboundedReceiver<(Request, Batches)>) {
    while let Some((request, batches)) = waiting.recv().await {
        if batches.is_closed() {
            continue;
        }
        let id = conn.id();
        let (outcome, was_killed) = finish_or_kill(run(&mut conn, request, &batches), &batches, &url, id).await;
        // A statement that will not end, or a kill that may yet arrive, leaves the connection of no use.
        let Some(outcome) = outcome else { return };
        batches.send(outcome.map(|()| None)).await.ok();
        if was_killed {
            // Takes the blow if the statement had ended just before it.
            conn.query_drop("DO SLEEP(0)").await.ok();
        }
    }
    conn.disconnect().await.ok();
}

/// Awaits a request of the connection `id`, and kills it once nobody wants its answer. Gives its outcome, if it has
/// ended, and whether a kill was tried.
async fn finish_or_kill<T>(
    request: impl Future<Output = T>,
    batches: &Batches,
    url: &ServerUrl,
    id: u32,
) -> (Option<T>, bool) {
    let mut request = pin!(request);
    tokio::select! {
        biased;
        outcome = &mut request => return (Some(outcome), false),
        () = batches.closed() => {}
    }
    for tries in 0..KILL_TRIES {
        if let Ok(outcome) = timeout(GRACE * (1 << tries), &mut request).await {
            return (Some(outcome), tries > 0);
        }
        // Awaited to its end, so that it cannot arrive during a later statement.
        if kill(url, id).await.is_none() {
            break;
        }
    }
    (None, true)
}

/// `None` if it was sent and not answered. With no second connection to be had, the statement may still end by itself.
async fn kill(url: &ServerUrl, id: u32) -> Option<()> {
    if let Ok(mut killer) = url.in_time(login::connect(url)).await {
        timeout(url.connect_timeout, killer.query_drop(format!("KILL QUERY {id}"))).await.ok()?.ok();
    }
    Some(())
}

async fn run(conn: &mut Conn, request: Request, batches: &Batches) -> Result<(), Fault> {
    let Statement { text, parameters } = match request {
        Request::Command(sql) => return conn.query_drop(sql).await,
        Request::Check(sql) => {
            let prepared = conn.prep(sql).await?;
            return conn.close(prepared).await;
        }
        Request::Script(sql, reply) => return run_script(conn, sql).await.map(|rows| reply.send(rows).unwrap_or(())),
        Request::Query(statement) => statement,
    };
    let values = parameters.into_iter().map(|parameter| match parameter {
        Parameter::Integer(number) => Value::Int(number),
        Parameter::Real(number) => Value::Double(number),
        Parameter::Text(text) => Value::Bytes(text.into()),
    });
    let prepared = conn.prep(text).await?;
    let streamed = async {
        let (mut rows, mut bytes) =
            (conn.exec_iter(&prepared, Params::from(values.collect::<Vec<_>>())).await?, Vec::new());
        while let Some(row) = rows.next().await? {
            if !batches.is_closed() {
                batch::encode(&row, &mut bytes);
            }
            if bytes.len() >= BATCH_BYTES {
                let full = std::mem::replace(&mut bytes, Vec::with_capacity(BATCH_BYTES + BATCH_BYTES / 8));
                batches.send(Ok(Some(full))).await.ok();
            }
        }
        refuse_dropped_values(conn).await?;
        batches.send(Ok(Some(bytes))).await.ok();
        Ok(())
    }
    .await;
    streamed.and(conn.close(prepared).await)
}

/// An expression whose value would be longer than `max_allowed_packet` gives NULL or is cut, with only a warning.
async fn refuse_dropped_values(conn: &mut Conn) -> Result<(), Fault> {
    if conn.get_warnings() == 0 {
        return Ok(());
    }
    for warning in run_script(conn, "SHOW WARNINGS".into()).await? {
        if let [_level, code, message] = warning.as_slice()
            && code.parse() == Ok(VALUE_OVER_PACKET)
        {
            let refusal = ServerError { code: VALUE_OVER_PACKET, message: message.clone(), state: String::new() };
            return Err(Fault::Server(refusal));
        }
    }
    Ok(())
}

pub async fn run_script(conn: &mut Conn, sql: String) -> Result<Vec<Vec<String>>, Fault> {
    let text = |value: Option<Value>| match value {
        Some(Value::Bytes(bytes)) => String::from_utf8_lossy(&bytes).into(),
        _ => String::new(),
    };
    let (mut results, mut rows) = (conn.query_iter(sql).await?, Vec::new());
    while !results.is_empty() {
        results.for_each(|row| rows.push(row.unwrap_raw().into_iter().map(text).collect())).await?;
    }
    // The error of a later statement shows only here.
    results.drop_result().await.map(|()| rows)
}

pub fn statement_failure(fault: Fault) -> Error {
    let Fault::Server(refusal) = fault else {
        return failure(format!("the connection to MySQL failed ({}); ask again", root_cause(&fault)));
    };
    let message = refusal.message;
    match refusal.code {
        // A new definition, or a table or column that has gone.
        1412 | 1146 | 1054 => {
            Error::new(ErrorKind::Changed, format!("a table was altered during the query ({message}); ask again"))
        }
        1142 | 1143 => failure(format!("MySQL says: {message}; GRANT the user SELECT on the whole table")),
        STATEMENT_OVER_PACKET | VALUE_OVER_PACKET => {
            failure(format!("MySQL says: {message}; raise the server's max_allowed_packet"))
        }
        _ => failure(format!("MySQL says: {message}")),
    }
}

//! One connection to PostgreSQL, and what its errors mean to a user.

use std::collections::HashMap;
use std::error::Error as _;
use std::pin::pin;
use std::time::Duration;

use futures_util::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::config::{ChannelBinding, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{FromSql, ToSql, Type};
use tokio_postgres::{Client, Config, Row, RowStream, SimpleQueryMessage, SimpleQueryRow, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;
use xweir_net::transport::root_cause;
use xweir_query::{Error, ErrorKind, Result};

use crate::database::network::tls::Mode;
use crate::database::network::url::ServerUrl;
use crate::database::network::{GRACE, KEEPALIVE, failure};

/// Lets the server stop a statement whose adapter was killed. Not every platform can.
const WATCH_CLIENT: &str = "SET client_connection_check_interval = 1000";
/// A pooler's backend was started for someone else, so it has not had its name from our own start-up message.
const ROUTE: &str = "SELECT source <> 'client', pg_is_in_recovery() FROM pg_settings WHERE name = 'application_name'";
/// A request to cancel is lost if it comes between two statements.
const CANCEL_TRIES: u32 = 8;

pub type Parameters<'a> = &'a [(&'a (dyn ToSql + Sync), Type)];

pub struct Connection {
    pub client: Client,
    pub is_utf8: bool,
    /// Behind a pooler, each transaction may get another backend, and a backend outlives the connection.
    pub is_pooled: bool,
    /// As of the time when the connection was made.
    pub is_standby: bool,
    pub generation: u64,
    /// The settings with which the server has let it in.
    pub config: Config,
    pub tls: MakeRustlsConnect,
    patience: Duration,
    prepared: Mutex<HashMap<&'static str, Statement>>,
    socket: JoinHandle<()>,
}

fn config(url: &ServerUrl) -> Result<Config> {
    let mut config = Config::new();
    config.host(&url.host).port(url.port).keepalives_idle(KEEPALIVE);
    config.application_name(url.parameter("application_name").unwrap_or("xweir"));
    config.channel_binding(match url.parameter("channel_binding") {
        Some("disable") => ChannelBinding::Disable,
        Some("require") => ChannelBinding::Require,
        _ => ChannelBinding::Prefer,
    });
    url.user.as_ref().map(|user| config.user(user));
    url.database.as_ref().map(|database| config.dbname(database));
    url.parameter("options").map(|options| config.options(options));
    url.password()?.map(|password| config.password(password));
    Ok(config)
}

impl Connection {
    pub async fn open(url: &ServerUrl) -> Result<Connection> {
        let (mut config, tls) = (config(url)?, MakeRustlsConnect::new(url.tls.client_config()?));
        let (first, second) = match url.tls.mode {
            _ if url.socket().is_some() => (SslMode::Disable, None),
            Mode::Disable => (SslMode::Disable, None),
            Mode::Allow => (SslMode::Disable, Some(SslMode::Require)),
            Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            _ => (SslMode::Require, None),
        };
        url.in_time(async {
            let connected = match (config.ssl_mode(first).connect(tls.clone()).await, second) {
                // pg_hba.conf may admit only one of the two ways. The other's refusal is then no news.
                (Err(error), Some(second)) if is_about_the_way(&error) => {
                    let retried = config.ssl_mode(second).connect(tls.clone()).await;
                    retried.map_err(|later| if is_about_the_way(&later) { error } else { later })
                }
                (outcome, _) => outcome,
            };
            let (client, socket) = connected.map_err(|error| connect_failure(url, &error))?;
            let is_utf8 = socket.parameter("server_encoding") == Some("UTF8");
            // The client's next request reports a failure.
            let socket = tokio::spawn(socket.map(drop));
            let mut connection = Connection {
                client,
                is_utf8,
                is_pooled: false,
                is_standby: false,
                generation: 0,
                config,
                tls,
                patience: url.connect_timeout,
                prepared: Mutex::default(),
                socket,
            };
            if let Some(route) = connection.script(ROUTE).await?.first() {
                connection.is_pooled = route.get(0) == Some("t");
                connection.is_standby = route.get(1) == Some("t");
            }
            if !connection.is_pooled {
                connection.client.batch_execute(WATCH_CLIENT).await.ok();
            }
            Ok(connection)
        })
        .await
    }

    /// The rows of several statements, as text, in one round trip.
    pub async fn script(&self, sql: &str) -> Result<Vec<SimpleQueryRow>> {
        let messages = self.client.simple_query(sql).await.map_err(statement_failure)?;
        let row = |message| if let SimpleQueryMessage::Row(row) = message { Some(row) } else { None };
        Ok(messages.into_iter().filter_map(row).collect())
    }

    /// Planning a catalog query takes far longer than running it. `None` behind a pooler, where the next transaction may
    /// find another statement under the same name.
    pub async fn prepare(&self, sql: &'static str, types: &[Type]) -> Result<Option<Statement>, tokio_postgres::Error> {
        if self.is_pooled {
            return Ok(None);
        }
        if let Some(known) = self.prepared.lock().get(sql) {
            return Ok(Some(known.clone()));
        }
        let statement = self.client.prepare_typed(sql, types).await?;
        self.prepared.lock().insert(sql, statement.clone());
        Ok(Some(statement))
    }

    /// Runs a statement that recurs. Once it has been prepared, the request is queued at the first poll.
    pub async fn stream(
        &self,
        sql: &'static str,
        parameters: Parameters<'_>,
    ) -> Result<RowStream, tokio_postgres::Error> {
        let types: Vec<Type> = parameters.iter().map(|(_, of)| of.clone()).collect();
        match self.prepare(sql, &types).await? {
            Some(statement) => {
                let values: Vec<_> = parameters.iter().map(|(value, _)| *value).collect();
                self.client.query_raw(&statement, values).await
            }
            None => self.client.query_typed_raw(sql, parameters.to_vec()).await,
        }
    }

    /// All the rows of [`Connection::stream`].
    pub async fn rows(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<Vec<Row>, tokio_postgres::Error> {
        self.stream(sql, parameters).await?.try_collect().await
    }

    /// Cancels what still runs, and says whether the connection can serve again.
    pub async fn end_transaction(&self, may_be_busy: bool) -> bool {
        let mut rollback = pin!(self.client.batch_execute("ROLLBACK"));
        if let Ok(outcome) = timeout(if may_be_busy { GRACE } else { self.patience }, &mut rollback).await {
            return outcome.is_ok();
        }
        for tries in 0..CANCEL_TRIES {
            timeout(self.patience, self.client.cancel_token().cancel_query(self.tls.clone())).await.ok();
            if timeout(GRACE * (1 << tries), &mut rollback).await.is_ok() {
                break;
            }
        }
        false
    }
}

/// An idle connection says goodbye by itself, but one that awaits an answer would wait for ever.
impl Drop for Connection {
    fn drop(&mut self) {
        let (socket, patience) = (self.socket.abort_handle(), self.patience);
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move {
                tokio::time::sleep(patience).await;
                socket.abort();
            });
        }
    }
}

/// Queues a request now, so that requests keep their order, and collects its answer in the background. An answer that
/// nobody collects would hold up all later ones.
pub fn send<T: Send + 'static>(runtime: &Handle, request: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    let mut request = Box::pin(request);
    match request.as_mut().now_or_never() {
        Some(answer) => runtime.spawn(async { answer }),
        None => runtime.spawn(request),
    }
}

pub fn get<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Result<T> {
    row.try_get(index).map_err(statement_failure)
}

/// The driver shows the kind of an error only in its text.
fn is_tls(error: &tokio_postgres::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref());
    error.to_string().contains("TLS") || cause.is_some_and(|cause| cause.is::<rustls::Error>())
}

fn is_about_the_way(error: &tokio_postgres::Error) -> bool {
    is_tls(error) || error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
}

fn connect_failure(url: &ServerUrl, error: &tokio_postgres::Error) -> Error {
    const GIVE_PASSWORD: &str = "give the right password in the URL, or by password_env or password_file";
    let Some(refusal) = error.as_db_error() else {
        return match root_cause(error) {
            cause if is_tls(error) => url.tls.refusal(cause),
            cause if cause.contains("password missing") => {
                failure(format!("PostgreSQL asks for a password; {GIVE_PASSWORD}"))
            }
            cause if error.to_string().contains("authentication") => {
                failure(format!("cannot log in to PostgreSQL: {cause}"))
            }
            cause => url.unreachable(cause),
        };
    };
    let advice = match *refusal.code() {
        SqlState::INVALID_PASSWORD => GIVE_PASSWORD,
        SqlState::INVALID_AUTHORIZATION_SPECIFICATION => "check the URL's user and TLS parameters, and pg_hba.conf",
        SqlState::INVALID_CATALOG_NAME => "check the database's name in the URL",
        SqlState::INSUFFICIENT_PRIVILEGE => "GRANT CONNECT on it to the user",
        SqlState::TOO_MANY_CONNECTIONS => "ask again, or lower max_connections in the URL",
        _ => "ask again once it takes connections",
    };
    failure(format!("PostgreSQL refuses the connection: {}; {advice}", refusal.message()))
}

pub fn statement_failure(error: tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        return failure(format!("the connection to PostgreSQL failed ({}); ask again", root_cause(&error)));
    };
    let message = refusal.message();
    match *refusal.code() {
        // Names are resolved in the newest catalog, and ours came from the snapshot's.
        SqlState::UNDEFINED_TABLE | SqlState::UNDEFINED_COLUMN => {
            Error::new(ErrorKind::Changed, format!("a table was altered during the query ({message}); ask again"))
        }
        // A standby cancels a snapshot whose rows the primary has removed.
        SqlState::T_R_SERIALIZATION_FAILURE => {
            let advice = "ask again, or set hot_standby_feedback";
            Error::new(ErrorKind::Changed, format!("the standby has moved on during the query ({message}); {advice}"))
        }
        SqlState::INSUFFICIENT_PRIVILEGE => {
            failure(format!("PostgreSQL says: {message}; GRANT the user that privilege"))
        }
        _ => failure(format!("PostgreSQL says: {message}")),
    }
}

//! The PostgreSQL protocol. pgwire reads and writes the messages.
//!
//! Each connection has a thread for its statements, and a task that reads ahead of it, so that a client that goes away
//! stops its query.

mod binary;
mod connection;
mod outbox;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use pgwire::api::{ClientInfo, PgWireConnectionState};
use pgwire::error::PgWireError;
use pgwire::messages::startup::{Authentication, BackendKeyData, NegotiateProtocolVersion, SecretKey, Startup};
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend, ProtocolVersion};
use pgwire::tokio::server::{MaybeTls, PgWireMessageServerCodec, negotiate_tls};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio_util::codec::{Framed, FramedRead};
use xweir_core::Interrupt;
use xweir_proto::code;
use xweir_query::{Error, Result};

use connection::Connection;
use outbox::{Outbox, report};

use crate::error::state;
use crate::{Engine, Options, Session};

const STARTUP_TIME: Duration = Duration::from_secs(30);
/// How many messages are read ahead of the one being answered.
const AHEAD: usize = 16;

type Socket = Framed<MaybeTls, PgWireMessageServerCodec<()>>;

/// What stops the statement that a connection is running.
type Running = Arc<Mutex<Interrupt>>;

/// By the process id and the secret that the client was given.
type Connections = Mutex<HashMap<(i32, i32), Running>>;

/// Serves until it is dropped.
pub async fn serve(engine: Arc<Engine>, listener: TcpListener) {
    let connections = Arc::new(Connections::default());
    loop {
        match listener.accept().await {
            Ok((socket, _)) => drop(tokio::spawn(attend(engine.clone(), socket, connections.clone()))),
            Err(error) => {
                tracing::warn!("cannot take a connection for SQL: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn attend(engine: Arc<Engine>, socket: TcpStream, connections: Arc<Connections>) -> Option<()> {
    let opening = async {
        let mut socket: Socket = negotiate_tls(socket, None).await.ok()??;
        socket.next().await.map(|first| (socket, first))
    };
    let (mut socket, first) = tokio::time::timeout(STARTUP_TIME, opening).await.ok()??;
    let startup = match first {
        Ok(Frontend::Startup(startup)) => Ok(startup),
        Ok(Frontend::CancelRequest(cancel)) => {
            let running = connections.lock().get(&(cancel.pid, cancel.secret_key.as_i32()?))?.clone();
            running.lock().raise(Error::new(code::CANCELLED, "the statement was cancelled"));
            return None;
        }
        Ok(_) => Err(Error::new(state::PROTOCOL, "the first message must be a startup")),
        Err(error) => Err(malformed(&error)),
    };
    let key = ((getrandom::u32().ok()? >> 1) as i32, getrandom::u32().ok()? as i32);
    let admitted =
        startup.and_then(|startup| admit(engine, &socket, &startup, key.0).map(|session| (session, startup)));
    let (session, startup) = match admitted {
        Ok(admitted) => admitted,
        Err(error) => return socket.send(Backend::ErrorResponse(report("FATAL", &error, "").into())).await.ok(),
    };
    let unknown: Vec<String> = startup.parameters.into_keys().filter(|name| name.starts_with("_pq_.")).collect();
    if startup.protocol_number_minor > 0 || !unknown.is_empty() {
        let ours = NegotiateProtocolVersion::new(ProtocolVersion::PROTOCOL3_0.into(), unknown);
        socket.feed(Backend::NegotiateProtocolVersion(ours)).await.ok()?;
    }
    socket.feed(Backend::Authentication(Authentication::Ok)).await.ok()?;
    socket.send(Backend::BackendKeyData(BackendKeyData::new(key.0, SecretKey::I32(key.1)))).await.ok()?;
    let running = Running::default();
    connections.lock().insert(key, running.clone());
    converse(socket, session, running).await;
    connections.lock().remove(&key).map(drop)
}

fn malformed(error: &PgWireError) -> Error {
    Error::new(state::PROTOCOL, format!("a message is malformed: {error}"))
}

fn admit(engine: Arc<Engine>, socket: &Socket, startup: &Startup, process: i32) -> Result<Session> {
    if !socket.socket_addr().ip().to_canonical().is_loopback() {
        return Err(Error::new(state::NOT_ALLOWED, "xweir has no users, and so takes SQL only from its own machine"));
    }
    let session = Session::new(engine, Options::default());
    let set = |name: &str, value: &str| session.settings.set(&name.to_lowercase(), Some(value), false);
    for (name, value) in &startup.parameters {
        set(name, value)?;
    }
    // As in PGOPTIONS="-c xweir.cache=off --statement_timeout=5s".
    for option in startup.parameters.get("options").iter().flat_map(|options| options.split_whitespace()) {
        option
            .trim_start_matches("-c")
            .trim_start_matches("--")
            .split_once('=')
            .map_or(Ok(()), |(name, value)| set(name, value))?;
    }
    set("process", &process.to_string())?;
    session.settings.keep_as_initial();
    Ok(session)
}

async fn converse(mut socket: Socket, session: Session, running: Running) {
    socket.set_protocol_version(ProtocolVersion::PROTOCOL3_0);
    socket.set_state(PgWireConnectionState::ReadyForQuery);
    let (parts, (sender, incoming)) = (socket.into_parts(), tokio::sync::mpsc::channel(AHEAD));
    let ((reading, writing), gone) = (tokio::io::split(parts.io), Interrupt::default());
    let early = std::io::Cursor::new(parts.read_buf);
    let mut messages = FramedRead::new(tokio::io::AsyncReadExt::chain(early, reading), parts.codec);
    let (outbox, lifeline) = (Outbox::new(writing, Handle::current()), gone.clone());
    let work = move || Connection::new(session, outbox, running, lifeline).serve(incoming);
    if let Err(error) = std::thread::Builder::new().name("sql".into()).stack_size(xweir_query::STACK_BYTES).spawn(work)
    {
        return tracing::warn!("cannot start a thread for a connection: {error}");
    }
    let pass_on = async {
        while let Some(message) =
            messages.next().await.filter(|message| !matches!(message, Err(PgWireError::IoError(_))))
        {
            let is_last = matches!(message, Err(_) | Ok(Frontend::Terminate(_)));
            sender.send(message.map_err(|error| malformed(&error))).await.ok();
            if is_last {
                // What came before it is still answered.
                return std::future::pending().await;
            }
        }
    };
    tokio::select! { () = pass_on => {}, () = sender.closed() => {} }
    gone.raise(Error::new(code::CANCELLED, "the client has gone"));
}

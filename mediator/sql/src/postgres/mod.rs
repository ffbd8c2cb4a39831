//! The PostgreSQL protocol. pgwire reads and writes the messages.
//!
//! Each connection has a thread for its statements, and a task that reads ahead of it, so that a client that goes away
//! stops its query.

mod binary;
mod codec;
mod connection;
mod login;
mod outbox;
mod portal;
mod prepared;

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use pgwire::api::{ClientInfo, PgWireConnectionState};
use pgwire::messages::startup::{Authentication, BackendKeyData, NegotiateProtocolVersion, SecretKey, Startup};
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend, ProtocolVersion};
use pgwire::tokio::TlsAcceptor;
use pgwire::tokio::server::{MaybeTls, negotiate_tls};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio_util::codec::{Framed, FramedRead};
use xweir_core::{Credential, Interrupt};
use xweir_net::transport::{Connections, Seat, ServerTls};
use xweir_query::{Error, ErrorKind, Result};

use codec::{Codec, malformed};
use connection::Connection;
use outbox::{Outbox, report};

use crate::error::state;
use crate::{Engine, Session};

/// How many messages are read ahead of the one being answered.
const AHEAD: usize = 16;

type Socket = Framed<MaybeTls, Codec>;

/// What stops the statement that a connection is running.
type Running = Arc<Mutex<Interrupt>>;

/// The process id and the secret that a client is given.
type Key = (i32, i32);

struct Server {
    engine: Arc<Engine>,
    tls: Option<TlsAcceptor>,
    running: Mutex<HashMap<Key, Running>>,
}

/// Takes connections until it is dropped.
pub async fn serve(engine: Arc<Engine>, listener: TcpListener, connections: Arc<Connections>, tls: Option<ServerTls>) {
    let server = Arc::new(Server { engine, tls: tls.map(|tls| tls.acceptor("postgresql")), running: Mutex::default() });
    loop {
        let (socket, seat) = connections.accept(&listener).await;
        tokio::spawn(server.clone().attend(socket, seat));
    }
}

impl Server {
    async fn attend(self: Arc<Server>, socket: TcpStream, seat: Seat) -> Option<()> {
        let key = ((getrandom::u32().ok()? >> 1) as i32, getrandom::u32().ok()? as i32);
        let (socket, session, credential) =
            tokio::time::timeout(seat.login_time(), self.open(socket, &seat, key)).await.ok()??;
        let running = Running::default();
        self.running.lock().insert(key, running.clone());
        converse(socket, session, credential, running).await;
        self.running.lock().remove(&key).map(drop)
    }

    async fn open(&self, socket: TcpStream, seat: &Seat, key: Key) -> Option<(Socket, Session, Credential)> {
        let mut socket = negotiate_tls(socket, self.tls.clone()).await.ok()??;
        let startup = match socket.next().await? {
            Ok(Frontend::Startup(startup)) => Ok(startup),
            Ok(Frontend::CancelRequest(cancel)) => {
                let running = self.running.lock().get(&(cancel.pid, cancel.secret_key.as_i32()?))?.clone();
                running.lock().raise(Error::new(ErrorKind::Cancelled, "the statement was cancelled"));
                return None;
            }
            Ok(_) => Err(Error::new(state::PROTOCOL, "the first message must be a startup")),
            Err(error) => Err(malformed(&error)),
        };
        socket.set_protocol_version(ProtocolVersion::PROTOCOL3_0);
        socket.set_state(PgWireConnectionState::ReadyForQuery);
        let startup = startup.and_then(|it| login::check(seat, self.tls.is_some() && !socket.is_secure()).map(|()| it));
        let mut socket = socket.map_codec(|inner| Codec { inner, limits: self.engine.mediator.admission.limits });
        match async { self.log_in(&mut socket, seat, startup?, key).await }.await {
            Ok((session, credential)) => {
                socket.feed(Backend::Authentication(Authentication::Ok)).await.ok()?;
                socket.send(Backend::BackendKeyData(BackendKeyData::new(key.0, SecretKey::I32(key.1)))).await.ok()?;
                Some((socket, session, credential))
            }
            Err(error) => socket.send(Backend::ErrorResponse(report("FATAL", &error, "").into())).await.ok().and(None),
        }
    }

    async fn log_in(
        &self,
        socket: &mut Socket,
        seat: &Seat,
        startup: Startup,
        key: Key,
    ) -> Result<(Session, Credential)> {
        let unknown: Vec<String> =
            startup.parameters.keys().filter(|name| name.starts_with("_pq_.")).cloned().collect();
        if startup.protocol_number_minor > 0 || !unknown.is_empty() {
            let ours = NegotiateProtocolVersion::new(ProtocolVersion::PROTOCOL3_0.into(), unknown);
            // If the client has gone, the next step says so.
            socket.feed(Backend::NegotiateProtocolVersion(ours)).await.ok();
        }
        let credential = login::authenticate(&self.engine.mediator, socket, seat, &startup).await?;
        Ok((login::session(self.engine.clone(), &startup, key.0)?, credential))
    }
}

async fn converse(socket: Socket, session: Session, credential: Credential, running: Running) {
    let (parts, (sender, incoming)) = (socket.into_parts(), tokio::sync::mpsc::channel(AHEAD));
    let ((reading, writing), gone) = (tokio::io::split(parts.io), Interrupt::default());
    let early = std::io::Cursor::new(parts.read_buf);
    let mut messages = FramedRead::new(tokio::io::AsyncReadExt::chain(early, reading), parts.codec);
    let (outbox, lifeline) = (Outbox::new(writing, Handle::current(), gone.clone()), gone.clone());
    let work = move || Connection::new(session, credential, outbox, running, lifeline).serve(incoming);
    if let Err(error) = std::thread::Builder::new().name("sql".into()).stack_size(xweir_query::STACK_BYTES).spawn(work)
    {
        return tracing::warn!("cannot start a thread for a connection: {error}");
    }
    let pass_on = async {
        while let Some(Ok(message)) = messages.next().await {
            let is_last = matches!(message, Err(_) | Ok(Frontend::Terminate(_)));
            sender.send(message).await.ok();
            if is_last {
                // What came before it is still answered.
                return std::future::pending().await;
            }
        }
    };
    tokio::select! { () = pass_on => {}, () = sender.closed() => {} }
    gone.raise(Error::new(ErrorKind::Cancelled, "the client has gone"));
}

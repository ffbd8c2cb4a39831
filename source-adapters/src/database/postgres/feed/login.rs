//! Opens a replication connection, which the driver has no mode for.
//!
//! The driver still does the login, with its TLS and its ways to authenticate. It is lent a socket that adds
//! `replication=database` to its start-up message, and the socket is taken back afterwards.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::Client;
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres_rustls::MakeRustlsConnect;
use xweir_query::Result;

use crate::database::network::failure;
use crate::database::network::url::ServerUrl;
use crate::database::postgres::connection::{Connection, statement_failure};

/// A start-up message has its length, this version of the protocol, and its parameters.
const PROTOCOL_3: [u8; 4] = [0, 3, 0, 0];
const REPLICATION: &[u8] = b"replication\0database\0";

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

pub type Socket = Box<dyn Duplex>;

/// The socket while the driver has it.
#[derive(Default)]
struct Lent {
    socket: Arc<Mutex<Option<Socket>>>,
    /// What is left to write of the start-up message. `None` until the driver has sent that.
    start_up: Option<Vec<u8>>,
    binding: Mutex<Option<ChannelBinding>>,
}

/// Puts TLS under a [`Lent`] socket.
struct Upgrade {
    tls: MakeRustlsConnect,
    host: String,
}

/// Logs in the way that `model` has. `prepare` may send statements, but only as simple queries.
pub async fn open(
    url: &ServerUrl,
    model: &Connection,
    prepare: impl AsyncFnOnce(&Client) -> Result<()>,
) -> Result<Socket> {
    let lent = Lent::default();
    let socket = lent.socket.clone();
    let upgrade = Upgrade { tls: model.tls.clone(), host: url.host.clone() };
    let log_in = async {
        let connected = connect(url).await.map_err(|error| url.unreachable(error))?;
        *socket.lock() = Some(connected);
        model.config.connect_raw(lent, upgrade).await.map_err(statement_failure)
    };
    let (client, driver) = url.in_time(log_in).await?;
    tokio::select! {
        biased;
        prepared = prepare(&client) => prepared?,
        ended = pin!(driver) => return Err(ended.err().map_or_else(|| failure("the server has closed it"), statement_failure)),
    }
    socket.lock().take().ok_or_else(|| failure("its socket is gone"))
}

async fn connect(url: &ServerUrl) -> io::Result<Socket> {
    if let Some(path) = url.socket() {
        return Ok(Box::new(UnixStream::connect(path).await?));
    }
    let socket = TcpStream::connect((url.host.as_str(), url.port)).await?;
    socket.set_nodelay(true)?;
    Ok(Box::new(socket))
}

fn poll_socket<T>(
    socket: &Mutex<Option<Socket>>,
    poll: impl FnOnce(Pin<&mut Socket>) -> Poll<io::Result<T>>,
) -> Poll<io::Result<T>> {
    socket.lock().as_mut().map_or(Poll::Ready(Err(io::ErrorKind::NotConnected.into())), |socket| poll(Pin::new(socket)))
}

impl AsyncRead for Lent {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        poll_socket(&self.socket, |socket| socket.poll_read(context, buffer))
    }
}

impl AsyncWrite for Lent {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let lent = self.get_mut();
        if lent.start_up.is_none() && bytes.get(4..8) == Some(&PROTOCOL_3) {
            let length = (bytes.len() + REPLICATION.len()) as u32;
            lent.start_up = Some([&length.to_be_bytes(), &PROTOCOL_3, REPLICATION, &bytes[8..]].concat());
            return Poll::Ready(Ok(bytes.len()));
        }
        poll_socket(&lent.socket, |socket| socket.poll_write(context, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let Lent { socket, start_up, .. } = self.get_mut();
        while let Some(unsent) = start_up.as_mut().filter(|unsent| !unsent.is_empty()) {
            match ready!(poll_socket(socket, |socket| socket.poll_write(context, unsent)))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(unsent.drain(..written)),
            }
        }
        poll_socket(socket, |socket| socket.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        poll_socket(&self.socket, |socket| socket.poll_shutdown(context))
    }
}

impl TlsStream for Lent {
    fn channel_binding(&self) -> ChannelBinding {
        self.binding.lock().take().unwrap_or_else(ChannelBinding::none)
    }
}

impl TlsConnect<Lent> for Upgrade {
    type Stream = Lent;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Lent>>;

    fn connect(mut self, lent: Lent) -> Self::Future {
        Box::pin(async move {
            let plain = lent.socket.lock().take().ok_or(io::ErrorKind::NotConnected)?;
            let Ok(handshake) = MakeTlsConnect::<Socket>::make_tls_connect(&mut self.tls, &self.host);
            let secured = handshake.connect(plain).await?;
            *lent.binding.lock() = Some(secured.channel_binding());
            *lent.socket.lock() = Some(Box::new(secured));
            Ok(lent)
        })
    }
}

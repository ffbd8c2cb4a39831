//! Takes connections, within a limit that all listeners share, and shakes hands for TLS.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tonic::transport::server::Connected;

/// So many connections past the limit are kept for a moment, to be told why they are refused.
const SURPLUS: usize = 64;
const SURPLUS_TIME: Duration = Duration::from_secs(2);
/// A stranger cannot hold a connection for longer.
const LOGIN_TIME: Duration = Duration::from_secs(30);

/// The seats for connections.
pub struct Connections {
    limit: usize,
    seats: Arc<Semaphore>,
    surplus: Arc<Semaphore>,
}

pub struct Seat {
    pub address: SocketAddr,
    /// What to answer, if it is past the limit.
    pub refusal: Option<String>,
    _permit: OwnedSemaphorePermit,
}

impl Seat {
    /// How long it may take to show its credentials.
    pub fn login_time(&self) -> Duration {
        if self.refusal.is_some() { SURPLUS_TIME } else { LOGIN_TIME }
    }

    pub fn is_local(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }
}

impl Connections {
    pub fn new(limit: usize) -> Arc<Connections> {
        let [seats, surplus] = [limit, SURPLUS].map(|count| Arc::new(Semaphore::new(count)));
        Arc::new(Connections { limit, seats, surplus })
    }

    pub fn open(&self) -> usize {
        self.limit - self.seats.available_permits()
    }

    pub async fn accept(&self, listener: &TcpListener) -> (TcpStream, Seat) {
        loop {
            let (socket, address) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("cannot take a connection: {error}");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            socket.set_nodelay(true).ok();
            let seat = self.seats.clone().try_acquire_owned();
            let refusal = seat
                .is_err()
                .then(|| format!("the server has {} connections; ask later, or raise --max-connections", self.limit));
            if let Ok(_permit) = seat.or_else(|_| self.surplus.clone().try_acquire_owned()) {
                return (socket, Seat { address, refusal, _permit });
            }
        }
    }
}

/// What a call learns of its connection.
#[derive(Clone)]
pub struct Visitor {
    pub seat: Arc<Seat>,
    is_welcome: Arc<AtomicBool>,
}

impl Visitor {
    /// Lets the connection stay.
    pub fn welcome(&self) {
        self.is_welcome.store(true, Relaxed);
    }
}

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub struct Connection {
    socket: Box<dyn Socket>,
    pub visitor: Visitor,
    login: Option<Pin<Box<Sleep>>>,
}

/// It stops listening when it is dropped.
pub struct Listener(mpsc::Receiver<Connection>);

impl Listener {
    pub fn new(listener: TcpListener, connections: Arc<Connections>, tls: Option<TlsAcceptor>) -> Listener {
        let (sender, ready) = mpsc::channel(16);
        tokio::spawn(async move {
            loop {
                let (socket, seat) =
                    tokio::select! { next = connections.accept(&listener) => next, () = sender.closed() => return };
                let (sender, tls) = (sender.clone(), tls.clone());
                tokio::spawn(async move { sender.send(Connection::open(socket, seat, tls).await?).await.ok() });
            }
        });
        Listener(ready)
    }
}

impl tokio_stream::Stream for Listener {
    type Item = io::Result<Connection>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        self.0.poll_recv(context).map(|next| next.map(Ok))
    }
}

impl Connection {
    async fn open(socket: TcpStream, seat: Seat, tls: Option<TlsAcceptor>) -> Option<Connection> {
        let login = Some(Box::pin(sleep(seat.login_time())));
        let socket: Box<dyn Socket> = match tls {
            Some(tls) => {
                let shaken = timeout(seat.login_time(), tls.accept(socket)).await.ok()?;
                Box::new(shaken.inspect_err(|error| tracing::debug!("no TLS with {}: {error}", seat.address)).ok()?)
            }
            None => Box::new(socket),
        };
        Some(Connection { socket, visitor: Visitor { seat: Arc::new(seat), is_welcome: Arc::default() }, login })
    }

    /// The socket, unless the time for a login has passed without one.
    fn socket(&mut self, context: &mut Context) -> io::Result<Pin<&mut dyn Socket>> {
        self.login.take_if(|_| self.visitor.is_welcome.load(Relaxed));
        match self.login.as_mut().is_some_and(|login| login.as_mut().poll(context).is_ready()) {
            true => Err(io::ErrorKind::TimedOut.into()),
            false => Ok(Pin::new(&mut *self.socket)),
        }
    }
}

impl Connected for Connection {
    type ConnectInfo = Visitor;

    fn connect_info(&self) -> Visitor {
        self.visitor.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.socket(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.socket(context)?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.socket(context)?.poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.socket(context)?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.socket(context)?.poll_shutdown(context)
    }
}

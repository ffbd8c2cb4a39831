//! Both ends of a connection: HTTP/2 settings, TLS, listeners and failover.

mod links;
mod listener;
mod tls;

use std::time::Duration;

use tonic::transport::{Endpoint, Server};

pub use links::{Link, Links, cut_short, is_lost};
pub use listener::{Connection, Connections, Listener, Seat, Visitor};
pub use tls::{ClientTls, Identity, ServerTls, client_config};

/// The default windows and frames are too small for bulk XML.
const STREAM_WINDOW: u32 = 4 << 20;
/// Streams whose readers have paused hold their windows, and must not starve the others.
const CONNECTION_WINDOW: u32 = 1 << 30;
/// For each connection. More calls wait in the client.
const STREAMS: u32 = 4096;
const FRAME: u32 = 1 << 20;

/// The size past which a sender starts a new message.
pub const MESSAGE_BYTES: usize = 1 << 20;
/// The largest message between mediator and adapter. A listing of a million files takes a tenth of it.
pub const MAX_LISTING_BYTES: usize = 1 << 30;

pub fn server() -> Server {
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(STREAMS)
        // A client whose machine has gone must not hold its queries and its connection for ever.
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        .http2_keepalive_timeout(Some(Duration::from_secs(60)))
}

/// `address` is `HOST:PORT`, a URL or `unix:PATH`.
pub fn endpoint(address: &str) -> Result<Endpoint, tonic::transport::Error> {
    let is_whole = address.starts_with("unix:") || address.contains("://");
    let uri = if is_whole { address.to_string() } else { format!("http://{address}") };
    Ok(Endpoint::from_shared(uri)?
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME)
        .connect_timeout(Duration::from_secs(5)))
}

/// The innermost cause of an error, which is the one that says what happened.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// What went wrong with a call, in words.
pub fn cause(status: &tonic::Status) -> String {
    std::error::Error::source(status).map_or_else(|| status.message().into(), root_cause)
}

//! HTTP/2 settings for both ends of a connection. The default windows and frames are too small for bulk XML.

use std::time::Duration;

use tonic::transport::{Endpoint, Server};

const STREAM_WINDOW: u32 = 4 << 20;
/// Streams whose readers have paused hold their windows, and must not starve the others.
const CONNECTION_WINDOW: u32 = 1 << 30;
const FRAME: u32 = 1 << 20;

/// The size past which a sender starts a new message.
pub const MESSAGE_BYTES: usize = 1 << 20;
/// The largest message between mediator and adapter. A listing of a million files takes a tenth of it.
pub const MAX_LISTING_BYTES: usize = 1 << 30;

pub fn server() -> Server {
    Server::builder().initial_stream_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW)
}

/// `address` is `HOST:PORT` or `unix:PATH`.
pub fn endpoint(address: &str) -> Result<Endpoint, tonic::transport::Error> {
    let uri = if address.starts_with("unix:") { address.to_string() } else { format!("http://{address}") };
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

//! pgwire's codec with a limit on the size of a message, which is checked before the message is held.

use bytes::BytesMut;
use pgwire::error::PgWireError;
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend};
use pgwire::tokio::server::PgWireMessageServerCodec;
use tokio_util::codec::{Decoder, Encoder};
use xweir_core::Limits;
use xweir_query::{Error, Result};

use crate::error::state;

/// For the messages after the startup. Nothing can be read after an item that is an error.
pub struct Codec {
    pub inner: PgWireMessageServerCodec<()>,
    pub limits: Limits,
}

pub fn malformed(error: &PgWireError) -> Error {
    Error::new(state::PROTOCOL, format!("a message is malformed: {error}"))
}

impl Decoder for Codec {
    type Item = Result<Frontend>;
    type Error = std::io::Error;

    fn decode(&mut self, bytes: &mut BytesMut) -> std::io::Result<Option<Result<Frontend>>> {
        let length = bytes.get(1..).and_then(<[u8]>::first_chunk).map(|length| i32::from_be_bytes(*length));
        Ok(match self.inner.decode(bytes) {
            Err(error) => Some(Err(malformed(&error))),
            Ok(_) if length.is_some_and(|length| length as usize > self.limits.request_bytes) => {
                Some(Err(self.limits.too_large()))
            }
            Ok(message) => message.map(Ok),
        })
    }
}

impl Encoder<Backend> for Codec {
    type Error = std::io::Error;

    fn encode(&mut self, message: Backend, bytes: &mut BytesMut) -> std::io::Result<()> {
        self.inner.encode(message, bytes)
    }
}

//! The `Mediator` service with responses that are encoded as their items come, so that no item needs a string of its own.

use bytes::{Buf, BufMut};
use prost::encoding::{DecodeContext, WireType, encode_key, encode_varint};
use prost::{DecodeError, Message};

use crate::v1;

include!(concat!(env!("OUT_DIR"), "/packed/xweir.v1.rs"));

const ITEMS_FIELD: u32 = 1;

/// On the wire, a `QueryResponse`.
#[derive(Debug, Default)]
pub struct Response {
    items: Vec<u8>,
    /// The other fields.
    pub rest: v1::QueryResponse,
}

impl Response {
    pub fn with_capacity(bytes: usize) -> Response {
        Response { items: Vec::with_capacity(bytes), ..Response::default() }
    }

    #[inline]
    pub fn push_item(&mut self, text: &str) {
        encode_key(ITEMS_FIELD, WireType::LengthDelimited, &mut self.items);
        encode_varint(text.len() as u64, &mut self.items);
        self.items.extend_from_slice(text.as_bytes());
    }

    pub fn item_bytes(&self) -> usize {
        self.items.len()
    }
}

impl From<v1::QueryResponse> for Response {
    fn from(rest: v1::QueryResponse) -> Response {
        Response { items: Vec::new(), rest }
    }
}

impl Message for Response {
    fn encode_raw(&self, buffer: &mut impl BufMut) {
        buffer.put_slice(&self.items);
        self.rest.encode_raw(buffer);
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire: WireType,
        buffer: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        self.rest.merge_field(tag, wire, buffer, context)
    }

    fn encoded_len(&self) -> usize {
        self.items.len() + self.rest.encoded_len()
    }

    fn clear(&mut self) {
        *self = Response::default();
    }
}

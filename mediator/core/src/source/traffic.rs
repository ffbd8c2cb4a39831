//! What a query or a refresh has made adapters send.

use parking_lot::Mutex;
use prost::Message;
use xweir_proto::v1;

#[derive(Clone, Copy, Default)]
pub struct Sent {
    pub requests: u64,
    pub documents: u64,
    pub items: u64,
    pub bytes: u64,
}

/// The counts, and the name of the last document that was counted.
#[derive(Default)]
pub struct Traffic(Mutex<(Sent, String)>);

impl Traffic {
    pub fn sent(&self) -> Sent {
        self.0.lock().0
    }

    pub fn add(&self, more: Sent) {
        let (sent, _) = &mut *self.0.lock();
        sent.requests += more.requests;
        sent.documents += more.documents;
        sent.items += more.items;
        sent.bytes += more.bytes;
    }

    pub(super) fn count_requests(&self, requests: usize) {
        self.0.lock().0.requests += requests as u64;
    }

    pub(super) fn count_data(&self, response: &v1::SessionResponse) {
        let (sent, last_document) = &mut *self.0.lock();
        for piece in &response.pieces {
            sent.items += piece.items;
            sent.bytes += piece.data_bytes();
            if let Some(document) = piece.document.as_ref().filter(|document| document.name != *last_document) {
                sent.documents += 1;
                last_document.clone_from(&document.name);
            }
        }
        if let Some(tuples) = response.tuples.as_ref().filter(|tuples| tuples.count > 0) {
            sent.items += u64::from(tuples.count);
            sent.bytes += tuples.encoded_len() as u64;
        }
    }
}

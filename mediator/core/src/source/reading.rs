//! The answer to one read or select, as it comes in.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::plan::Scope;
use xweir_query::{ErrorKind, Result};
use xweir_xml::Fragment;

use super::session::{Inbox, Session};
use super::{DocumentVersion, Source, Spine, Tuples, origin};

pub struct Reading {
    session: Arc<Session>,
    inbox: Arc<Mutex<Inbox>>,
    scope: Scope,
    /// So far, and how long the reader has waited for them.
    pub bytes: u64,
    pub seconds: f64,
}

/// One whole fragment, a part of a node's text, or just a document's version.
#[derive(Default)]
pub struct Received {
    pub document: DocumentVersion,
    pub fragment: Option<Fragment>,
    /// The fragment as it was sent.
    pub bytes: Bytes,
    pub text: Option<String>,
    pub range: Option<u64>,
    pub spine: Option<Spine>,
    pub cut: Option<u32>,
    /// One for each range of a file.
    pub placements: Vec<v1::RangePlacement>,
    pub items: u64,
    pub coverage: Option<v1::Coverage>,
}

/// The answer to a read: from an adapter, or worked out here as one would give it.
pub enum Incoming {
    Sent(Reading),
    Made(Option<Box<Received>>),
}

impl Incoming {
    pub fn receive(&mut self) -> Result<Option<Received>> {
        match self {
            Incoming::Sent(reading) => reading.receive(),
            Incoming::Made(received) => Ok(received.take().map(|only| *only)),
        }
    }
}

impl Reading {
    pub(super) fn new(session: Arc<Session>, inbox: Arc<Mutex<Inbox>>, seconds: f64) -> Reading {
        Reading { session, inbox, scope: Scope::new("", false), bytes: 0, seconds }
    }

    /// Says whose documents the fragments are.
    pub fn of(mut self, scope: &Scope) -> Reading {
        self.scope = scope.clone();
        self
    }

    pub fn next_tuples(&mut self) -> Result<Option<Tuples>> {
        let started = Instant::now();
        let tuples = self.next(|inbox| inbox.tuples.pop()).and_then(Option::transpose);
        self.seconds += started.elapsed().as_secs_f64();
        let Some(tuples) = tuples? else { return Ok(None) };
        self.bytes += prost::Message::encoded_len(&tuples) as u64;
        Ok(Some(Tuples(tuples)))
    }

    pub fn source(&self) -> &Source {
        &self.session.source
    }

    /// Whether the whole answer has come.
    fn has_ended(&self) -> bool {
        self.inbox.lock().outcome == Some(Ok(()))
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.inbox.lock().outcome, Some(Err(_)))
    }

    fn receive(&mut self) -> Result<Option<Received>> {
        let started = Instant::now();
        let received = self.assemble();
        self.seconds += started.elapsed().as_secs_f64();
        received
    }

    fn assemble(&mut self) -> Result<Option<Received>> {
        let mut earlier = Vec::new();
        while let Some(piece) = self.next(|inbox| inbox.pieces.pop())?.transpose()? {
            self.bytes += piece.data_bytes();
            if piece.remaining_bytes > 0 || !earlier.is_empty() {
                // If the adapter's figure is absurd, the buffer grows as the bytes come.
                earlier.try_reserve_exact(piece.fragment.len().saturating_add(piece.remaining_bytes as usize)).ok();
                earlier.extend_from_slice(&piece.fragment);
            }
            if piece.remaining_bytes == 0 {
                let bytes = if earlier.is_empty() { piece.fragment } else { earlier.into() };
                let document = DocumentVersion::from(piece.document.unwrap_or_default());
                let damaged =
                    |damage| self.source().error(ErrorKind::Contract, &format!("its adapter sent a {damage}"));
                let fragment = if bytes.is_empty() {
                    None
                } else {
                    Some(Fragment::decode(&bytes, origin(&self.scope, &document.name)).map_err(damaged)?)
                };
                let spine = piece.spine.map(|spine| Spine::decode(spine.names, &spine.paths));
                return Ok(Some(Received {
                    document,
                    fragment,
                    bytes,
                    text: piece.text,
                    range: piece.range,
                    spine: spine.transpose().map_err(damaged)?,
                    cut: piece.cut,
                    placements: piece.placements,
                    items: piece.items,
                    coverage: piece.coverage,
                }));
            }
        }
        Ok(None)
    }

    fn next<T>(&self, take: impl Fn(&mut Inbox) -> Option<T>) -> Result<Option<T>> {
        loop {
            let mut inbox = self.inbox.lock();
            if let Some(next) = take(&mut inbox) {
                return Ok(Some(next));
            } else if let Some(outcome) = &inbox.outcome {
                return outcome.clone().map(|()| None);
            }
            drop(inbox);
            // Another thread may have read the rest ahead meanwhile.
            if !self.session.receive()? && self.inbox.lock().outcome.is_none() {
                return Err(self.source().error(ErrorKind::Internal, "the session was closed during a read"));
            }
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        if self.has_ended() {
            self.source().speed.lock().add(self.bytes, self.seconds);
        }
    }
}

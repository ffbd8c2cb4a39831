//! One query's session with one adapter.
//!
//! Answers come one after another, like those of a database connection. When a query begins a second read in the
//! middle of the first, the rest of the first is kept in memory for its reader.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};
use xweir_proto::v1::session_request::Request;
use xweir_proto::{code, v1};
use xweir_query::Result;
use xweir_query::plan::Scope;
use xweir_xml::Fragment;

use super::{Source, origin, wire_scope};
use crate::Interrupt;

pub type Listing = v1::Listing;

/// What a query has made adapters send.
#[derive(Default)]
pub struct Traffic {
    pub requests: Cell<u64>,
    pub items: Cell<u64>,
    pub bytes: Cell<u64>,
}

pub struct Session {
    source: Arc<Source>,
    interrupt: Interrupt,
    traffic: Rc<Traffic>,
    hold_versions: bool,
    call: RefCell<Option<Call>>,
}

struct Call {
    requests: mpsc::UnboundedSender<v1::SessionRequest>,
    responses: Streaming<v1::SessionResponse>,
    /// Where the answer under way goes, if one is.
    unfinished: Option<Weak<RefCell<Inbox>>>,
}

#[derive(Default)]
struct Inbox {
    listing: Option<Listing>,
    pieces: VecDeque<v1::Piece>,
    outcome: Option<Result<()>>,
}

impl Session {
    pub fn new(source: Arc<Source>, interrupt: Interrupt, traffic: Rc<Traffic>, hold_versions: bool) -> Rc<Session> {
        Rc::new(Session { source, interrupt, traffic, hold_versions, call: RefCell::new(None) })
    }

    /// Lets go of the source's snapshot. A later request takes a new one.
    pub fn close(&self) {
        self.call.take();
    }

    /// The documents of `scope` as they are now.
    pub fn list(&self, scope: &Scope) -> Result<Arc<Listing>> {
        let known = self.source.listings.get(scope);
        let known_digest = known.as_ref().map(|known| known.digest.clone()).unwrap_or_default();
        let inbox = self.send(Request::List(v1::ListRequest { scope: Some(wire_scope(scope)), known_digest }))?;
        self.finish_answer()?;
        let Inbox { listing, outcome, .. } = inbox.take();
        outcome.transpose()?;
        let listing = listing.ok_or_else(|| self.source.error(code::CONTRACT, "its adapter sent no listing"))?;
        Ok(known.filter(|known| known.digest == listing.digest).unwrap_or_else(|| {
            let listing = Arc::new(listing);
            self.source.listings.insert(scope.clone(), listing.clone());
            listing
        }))
    }

    pub fn read(self: &Rc<Session>, scope: &Scope, request: v1::ReadRequest) -> Result<Reading> {
        self.traffic.requests.update(|count| count + 1);
        let started = Instant::now();
        let inbox = self.send(Request::Read(v1::ReadRequest { scope: Some(wire_scope(scope)), ..request }))?;
        Ok(Reading { session: self.clone(), inbox, bytes: 0, seconds: started.elapsed().as_secs_f64() })
    }

    fn send(&self, request: Request) -> Result<Rc<RefCell<Inbox>>> {
        self.finish_answer()?;
        let request = v1::SessionRequest { request: Some(request), hold_versions: self.hold_versions };
        let inbox = Rc::<RefCell<Inbox>>::default();
        if let Some(call) = self.call.borrow_mut().as_mut() {
            // If the call has broken, receiving says so.
            call.requests.send(request).ok();
            call.unfinished = Some(Rc::downgrade(&inbox));
            return Ok(inbox);
        }
        // Until the first response has come, the call can be made again at no risk.
        let (mut call, first) = self.source.call(&self.interrupt, async |mut client| {
            let (requests, outgoing) = mpsc::unbounded_channel();
            requests.send(request.clone()).ok();
            let mut responses = client.session(UnboundedReceiverStream::new(outgoing)).await?.into_inner();
            let first = next_response(&mut responses).await?;
            Ok((Call { requests, responses, unfinished: Some(Rc::downgrade(&inbox)) }, first))
        })?;
        self.deliver(&mut call, first);
        self.call.replace(Some(call));
        Ok(inbox)
    }

    fn finish_answer(&self) -> Result<()> {
        if let Some(Call { requests, unfinished: Some(inbox), .. }) = &*self.call.borrow()
            && inbox.strong_count() == 0
        {
            requests
                .send(v1::SessionRequest { request: Some(Request::Abandon(v1::Abandon {})), hold_versions: false })
                .ok();
        }
        while self.receive()? {}
        Ok(())
    }

    /// Takes one response of the answer under way; `false` if there is none.
    fn receive(&self) -> Result<bool> {
        let mut call = self.call.borrow_mut();
        let Some(call) = call.as_mut().filter(|call| call.unfinished.is_some()) else { return Ok(false) };
        let response = self.interrupt.wait(&self.source.runtime, next_response(&mut call.responses))?;
        self.deliver(call, response.map_err(|status| self.source.lost(&status))?);
        Ok(true)
    }

    fn deliver(&self, call: &mut Call, response: v1::SessionResponse) {
        for piece in &response.pieces {
            self.traffic.items.update(|count| count + piece.items);
            self.traffic.bytes.update(|count| count + piece.fragment.len() as u64);
        }
        if let Some(inbox) = call.unfinished.as_ref().and_then(Weak::upgrade) {
            let mut inbox = inbox.borrow_mut();
            inbox.listing = response.listing;
            inbox.pieces.extend(response.pieces);
            let outcome =
                response.failure.map_or(Ok(()), |failure| Err(self.source.error(&failure.code, &failure.message)));
            inbox.outcome = response.last.then_some(outcome);
        }
        call.unfinished.take_if(|_| response.last);
    }
}

async fn next_response(responses: &mut Streaming<v1::SessionResponse>) -> Result<v1::SessionResponse, Status> {
    responses.message().await?.ok_or_else(|| Status::unavailable("the answer was cut short"))
}

/// The answer to one read.
pub struct Reading {
    session: Rc<Session>,
    inbox: Rc<RefCell<Inbox>>,
    /// So far, and how long the reader has waited for them.
    pub bytes: u64,
    pub seconds: f64,
}

/// One whole fragment, or just a document's version.
pub struct Received {
    pub document: v1::DocumentVersion,
    pub fragment: Option<Fragment>,
    /// The fragment as it was sent.
    pub bytes: Bytes,
}

impl Reading {
    pub fn source(&self) -> &Source {
        &self.session.source
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.inbox.borrow().outcome, Some(Err(_)))
    }

    pub fn receive(&mut self) -> Result<Option<Received>> {
        let started = Instant::now();
        let received = self.assemble();
        self.seconds += started.elapsed().as_secs_f64();
        received
    }

    fn assemble(&mut self) -> Result<Option<Received>> {
        let mut earlier = Vec::new();
        while let Some(piece) = self.next_piece()? {
            self.bytes += piece.fragment.len() as u64;
            if piece.remaining_bytes > 0 || !earlier.is_empty() {
                // If the adapter's figure is absurd, the buffer grows as the bytes come.
                earlier.try_reserve_exact(piece.fragment.len().saturating_add(piece.remaining_bytes as usize)).ok();
                earlier.extend_from_slice(&piece.fragment);
            }
            if piece.remaining_bytes == 0 {
                let (source, bytes) = (self.source(), if earlier.is_empty() { piece.fragment } else { earlier.into() });
                let v1::DocumentVersion { name, version } = piece.document.unwrap_or_default();
                let fragment =
                    (!bytes.is_empty()).then(|| Fragment::decode(&bytes, origin(&source.name, &name))).transpose();
                let fragment =
                    fragment.map_err(|damage| source.error(code::CONTRACT, &format!("its adapter sent a {damage}")))?;
                // A copy, since a slice would keep the whole message alive for as long as a view keeps the version.
                let document = v1::DocumentVersion { name, version: Bytes::copy_from_slice(&version) };
                return Ok(Some(Received { document, fragment, bytes }));
            }
        }
        Ok(None)
    }

    fn next_piece(&mut self) -> Result<Option<v1::Piece>> {
        loop {
            let mut inbox = self.inbox.borrow_mut();
            if let Some(piece) = inbox.pieces.pop_front() {
                return Ok(Some(piece));
            } else if let Some(outcome) = &inbox.outcome {
                return outcome.clone().map(|()| None);
            }
            drop(inbox);
            if !self.session.receive()? {
                return Err(self.source().error(code::INTERNAL, "the session was closed during a read"));
            }
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        if self.inbox.borrow().outcome == Some(Ok(())) {
            self.source().speed.lock().add(self.bytes, self.seconds);
        }
    }
}

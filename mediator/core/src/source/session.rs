//! One query's session with one adapter.
//!
//! Answers come one after another, like those of a database connection. When a query begins a second read in the
//! middle of the first, the rest of the first is kept in a [`Backlog`] for its reader.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Instant;

use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Status, Streaming};
use xweir_proto::v1::session_request::Request;
use xweir_proto::{header, transport, v1};
use xweir_query::Result;

use super::backlog::Backlog;
use super::{Client, Reading, Source};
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
    pub(super) source: Arc<Source>,
    interrupt: Interrupt,
    traffic: Rc<Traffic>,
    hold_versions: bool,
    call: RefCell<Option<Call>>,
    /// A first request that was sent before the query came to it.
    ahead: RefCell<Option<(Request, Opening)>>,
}

type Opening = AbortOnDropHandle<Result<Opened, Status>>;

/// A call, and its first response.
type Opened = (mpsc::UnboundedSender<v1::SessionRequest>, Streaming<v1::SessionResponse>, v1::SessionResponse);

struct Call {
    requests: mpsc::UnboundedSender<v1::SessionRequest>,
    responses: Streaming<v1::SessionResponse>,
    /// Where the answer under way goes, if one is.
    unfinished: Option<Weak<RefCell<Inbox>>>,
    /// How many of its statements count as no further request. A read is one request even if it has none.
    free_statements: usize,
}

#[derive(Default)]
pub(super) struct Inbox {
    listing: Option<Listing>,
    statements: Vec<String>,
    pub pieces: Backlog,
    pub tuples: VecDeque<v1::Tuples>,
    pub outcome: Option<Result<()>>,
}

/// What a request would make a database do.
pub struct Explained {
    pub statements: Vec<String>,
    /// Of a select.
    pub inexact_tests: Vec<u32>,
}

impl Session {
    pub fn new(source: Arc<Source>, interrupt: Interrupt, traffic: Rc<Traffic>, hold_versions: bool) -> Rc<Session> {
        Rc::new(Session {
            source,
            interrupt,
            traffic,
            hold_versions,
            call: RefCell::new(None),
            ahead: RefCell::new(None),
        })
    }

    /// Lets go of the source's snapshot. A later request takes a new one.
    pub fn close(&self) {
        self.call.take();
    }

    /// The documents of `scope` as they are now.
    pub fn list(&self, scope: &v1::Scope) -> Result<Arc<Listing>> {
        let (request, known) = self.source.list_request(scope);
        let inbox = self.send(Request::List(request), false)?;
        self.finish_answer()?;
        let Inbox { listing, outcome, .. } = inbox.take();
        outcome.transpose()?;
        self.source.listed(scope, known, listing)
    }

    pub fn fetch(&self, request: v1::FetchRequest) -> Result<Vec<u8>> {
        self.traffic.requests.update(|count| count + 1);
        let inbox = self.send(Request::Fetch(request), false)?;
        self.finish_answer()?;
        let Inbox { mut pieces, outcome, .. } = inbox.take();
        outcome.transpose()?;
        Ok(pieces.pop().transpose()?.map(|piece| piece.fragment.into()).unwrap_or_default())
    }

    /// Sends a read or a select.
    pub fn ask(self: &Rc<Session>, request: Request) -> Result<Reading> {
        self.traffic.requests.update(|count| count + u64::from(matches!(request, Request::Read(_))));
        let started = Instant::now();
        let inbox = self.send(request, false)?;
        Ok(Reading::new(self.clone(), inbox, started.elapsed().as_secs_f64()))
    }

    /// Starts the session with a request that [`Session::ask`] is likely to bring, and does not wait.
    pub fn ask_ahead(&self, request: Request) {
        let sent = v1::SessionRequest {
            request: Some(request.clone()),
            hold_versions: self.hold_versions,
            only_explain: false,
        };
        let opening = self.source.runtime.spawn(open(self.source.clone(), sent, self.interrupt.query_id));
        self.ahead.replace(Some((request, AbortOnDropHandle::new(opening))));
    }

    pub fn explain(&self, request: Request) -> Result<Explained> {
        let inbox = self.send(request, true)?;
        self.finish_answer()?;
        let Inbox { statements, mut tuples, outcome, .. } = inbox.take();
        outcome
            .transpose()
            .map(|_| Explained { statements, inexact_tests: tuples.pop_front().unwrap_or_default().inexact_tests })
    }

    fn send(&self, request: Request, only_explain: bool) -> Result<Rc<RefCell<Inbox>>> {
        let free_statements = if only_explain { usize::MAX } else { usize::from(matches!(request, Request::Read(_))) };
        let inbox = Rc::<RefCell<Inbox>>::default();
        let begin = |opened: Result<Opened, Status>| {
            let (requests, responses, first) = opened.map_err(|status| self.source.lost(&status))?;
            let mut call = Call { requests, responses, unfinished: Some(Rc::downgrade(&inbox)), free_statements };
            self.deliver(&mut call, first);
            self.call.replace(Some(call));
            Ok(())
        };
        // If the query has gone another way, dropping the early call stops its work.
        if let Some((_, opening)) = self.ahead.take().filter(|ahead| ahead.0 == request && !only_explain) {
            let opened = self.interrupt.wait(&self.source.runtime, opening)?;
            return begin(opened.unwrap_or_else(|error| Err(Status::internal(error.to_string())))).map(|()| inbox);
        }
        self.finish_answer()?;
        let request = v1::SessionRequest { request: Some(request), hold_versions: self.hold_versions, only_explain };
        if let Some(call) = self.call.borrow_mut().as_mut() {
            // If the call has broken, receiving says so.
            call.requests.send(request).ok();
            (call.unfinished, call.free_statements) = (Some(Rc::downgrade(&inbox)), free_statements);
            return Ok(inbox);
        }
        let opening = open(self.source.clone(), request, self.interrupt.query_id);
        begin(self.interrupt.wait(&self.source.runtime, opening)?).map(|()| inbox)
    }

    fn finish_answer(&self) -> Result<()> {
        if let Some(Call { requests, unfinished: Some(inbox), .. }) = &*self.call.borrow()
            && inbox.strong_count() == 0
        {
            requests
                .send(v1::SessionRequest { request: Some(Request::Abandon(v1::Abandon {})), ..Default::default() })
                .ok();
        }
        while self.receive()? {}
        Ok(())
    }

    /// Takes one response of the answer under way; `false` if there is none.
    pub(super) fn receive(&self) -> Result<bool> {
        let mut call = self.call.borrow_mut();
        let Some(call) = call.as_mut().filter(|call| call.unfinished.is_some()) else { return Ok(false) };
        let response = self.interrupt.wait(&self.source.runtime, next_response(&mut call.responses))?;
        self.deliver(call, response.map_err(|status| self.source.lost(&status))?);
        Ok(true)
    }

    fn deliver(&self, call: &mut Call, response: v1::SessionResponse) {
        self.interrupt.fill.iter().for_each(|fill| fill.note(&response));
        for piece in &response.pieces {
            self.traffic.items.update(|count| count + piece.items);
            self.traffic.bytes.update(|count| count + piece.data_bytes());
        }
        for tuples in response.tuples.iter().filter(|tuples| tuples.count > 0) {
            self.traffic.items.update(|count| count + u64::from(tuples.count));
            self.traffic.bytes.update(|count| count + tuples.encoded_len() as u64);
        }
        self.traffic
            .requests
            .update(|count| count + response.statements.len().saturating_sub(call.free_statements) as u64);
        call.free_statements = call.free_statements.saturating_sub(response.statements.len());
        if let Some(inbox) = call.unfinished.as_ref().and_then(Weak::upgrade) {
            let mut inbox = inbox.borrow_mut();
            inbox.listing = response.listing;
            response.pieces.into_iter().for_each(|piece| inbox.pieces.push(piece));
            inbox.tuples.extend(response.tuples);
            inbox.statements.extend(response.statements);
            let outcome =
                response.failure.map_or(Ok(()), |failure| Err(self.source.error(&failure.code, &failure.message)));
            inbox.outcome = response.last.then_some(outcome);
        }
        call.unfinished.take_if(|_| response.last);
    }
}

/// Until the first response has come, the call can be made again at no risk.
async fn open(source: Arc<Source>, request: v1::SessionRequest, query_id: u64) -> Result<Opened, Status> {
    let attempt = |mut client: Client, _| {
        let (requests, outgoing) = mpsc::unbounded_channel();
        requests.send(request.clone()).ok();
        let mut call = tonic::Request::new(UnboundedReceiverStream::new(outgoing));
        header::set_query_id(call.metadata_mut(), query_id);
        async move {
            let mut responses = client.session(call).await?.into_inner();
            let first = next_response(&mut responses).await?;
            Ok((requests, responses, first))
        }
    };
    source.persist(attempt).await
}

pub(super) async fn next_response(
    responses: &mut Streaming<v1::SessionResponse>,
) -> Result<v1::SessionResponse, Status> {
    responses.message().await?.ok_or_else(transport::cut_short)
}

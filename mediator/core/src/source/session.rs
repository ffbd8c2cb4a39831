//! One query's session with one adapter.
//!
//! Answers come one after another, like those of a database connection. When a query begins a second read in the
//! middle of the first, the rest of the first is kept in a [`Backlog`] for its reader.

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Status, Streaming};
use xweir_net::{header, transport};
use xweir_proto::v1;
use xweir_proto::v1::session_request::Request;
use xweir_query::{Error, ErrorKind, Result};
use xweir_xml::Format;

use super::backlog::Backlog;
use super::{Checked, Client, Reading, Source, SourceRequest, SourceScope, Traffic, Warning, Warnings, stall};
use crate::interrupt::Interrupt;

/// What the sessions of one query have in common.
pub struct Visitor {
    /// The query must see every change that was committed before this.
    pub since: Instant,
    pub traffic: Arc<Traffic>,
    pub warnings: Warnings,
}

pub struct Session {
    pub(super) source: Arc<Source>,
    pub(super) interrupt: Interrupt,
    query: Arc<Visitor>,
    hold_versions: bool,
    call: Mutex<Option<Call>>,
    /// A first request that was sent before the query came to it.
    ahead: Mutex<Option<(Request, Opening)>>,
    /// Why the session can no longer be used, once it has given up its snapshot.
    given_up: OnceLock<Error>,
    _watch_for_stalls: Option<AbortOnDropHandle<()>>,
}

type Opening = AbortOnDropHandle<Result<Opened, Status>>;

/// A call, and its first response.
type Opened = (mpsc::UnboundedSender<v1::SessionRequest>, Streaming<v1::SessionResponse>, v1::SessionResponse);

struct Call {
    requests: mpsc::UnboundedSender<v1::SessionRequest>,
    responses: Streaming<v1::SessionResponse>,
    /// Where the answer under way goes, if one is.
    unfinished: Option<Weak<Mutex<Inbox>>>,
    /// How many of its statements count as no further request. A read is one request even if it has none.
    free_statements: usize,
}

#[derive(Default)]
pub(super) struct Inbox {
    listing: Option<v1::Listing>,
    statements: Vec<String>,
    warnings: Vec<Warning>,
    pub pieces: Backlog<v1::Piece>,
    pub tuples: Backlog<v1::Tuples>,
    pub outcome: Option<Result<()>>,
}

impl Inbox {
    fn has_room(&self) -> bool {
        self.pieces.has_room() && self.tuples.has_room()
    }
}

/// What a request would make a database do.
pub struct Explained {
    pub statements: Vec<String>,
    /// Of a select.
    pub inexact_tests: Vec<u32>,
}

impl Session {
    /// With `hold_versions`, the query may come back. If its client stalls, it keeps its snapshot for `longest_stall`.
    pub fn new(
        source: Arc<Source>,
        interrupt: Interrupt,
        query: Arc<Visitor>,
        hold_versions: bool,
        longest_stall: Duration,
    ) -> Arc<Session> {
        Arc::new_cyclic(|session| {
            let watch = || AbortOnDropHandle::new(source.runtime.spawn(stall::watch(session.clone(), longest_stall)));
            Session {
                _watch_for_stalls: source.is_database().then(watch),
                source,
                interrupt,
                query,
                hold_versions,
                call: Mutex::new(None),
                ahead: Mutex::new(None),
                given_up: OnceLock::new(),
            }
        })
    }

    pub(super) fn is_open(&self) -> bool {
        self.call.try_lock().is_some_and(|call| call.is_some()) || self.ahead.lock().is_some()
    }

    /// Takes in the rest of the answer under way, as far as there is room. A query that will not come back then lets go.
    pub(super) fn read_ahead(&self) {
        // It can be sent again when the query comes to it.
        self.ahead.lock().take();
        let has_room = || {
            let inbox = self.call.lock().as_ref().and_then(|call| call.unfinished.as_ref()?.upgrade());
            inbox.is_some_and(|inbox| inbox.lock().has_room())
        };
        while has_room() && self.receive() == Ok(true) {}
        if !self.hold_versions {
            self.call.lock().take_if(|call| call.unfinished.as_ref().is_none_or(|inbox| inbox.strong_count() == 0));
        }
    }

    /// Lets go of the snapshot, if it has one. An answer under way and all later requests then fail with `message`.
    pub(super) fn give_up(&self, message: &str) {
        let mut open_call = self.call.lock();
        let Some(call) = open_call.take() else { return };
        let reason = self.given_up.get_or_init(|| self.source.error(ErrorKind::Timeout, message));
        if let Some(inbox) = call.unfinished.as_ref().and_then(Weak::upgrade) {
            inbox.lock().outcome = Some(Err(reason.clone()));
        }
    }

    /// Lets go of the source's snapshot. A later request takes a new one.
    pub fn close(&self) {
        self.call.lock().take();
    }

    /// The documents of `scope` as the session sees them.
    pub fn check(&self, scope: &SourceScope, patience: Option<Duration>) -> Result<Checked> {
        let (request, known) = self.source.listings.request(scope, patience);
        let inbox = self.send(Request::List(request), false)?;
        self.finish_answer()?;
        let Inbox { listing, warnings, outcome, .. } = std::mem::take(&mut *inbox.lock());
        outcome.transpose()?;
        self.source
            .listings
            .receive(&self.source.name, scope, known, listing, warnings)
            .map_err(|breach| self.source.error(ErrorKind::Contract, breach))
    }

    /// The bytes of a file, which need not be XML. One that has more than `most_bytes` is refused.
    pub fn fetch(&self, path: &str, most_bytes: u64) -> Result<Vec<u8>> {
        let request = v1::FetchRequest { path: path.into(), most_bytes };
        self.query.traffic.count_requests(1);
        let inbox = self.send(Request::Fetch(request), false)?;
        self.finish_answer()?;
        let Inbox { mut pieces, outcome, .. } = std::mem::take(&mut *inbox.lock());
        outcome.transpose()?;
        Ok(pieces.pop().transpose()?.map(|piece| piece.fragment.into()).unwrap_or_default())
    }

    /// Sends a read or a select.
    pub fn ask(self: &Arc<Session>, SourceRequest(request): SourceRequest) -> Result<Reading> {
        self.query.traffic.count_requests(usize::from(matches!(request, Request::Read(_))));
        let started = Instant::now();
        let inbox = self.send(request, false)?;
        Ok(Reading::new(self.clone(), inbox, started.elapsed().as_secs_f64()))
    }

    /// Starts the session with a request that [`Session::ask`] is likely to bring, and does not wait.
    pub fn ask_ahead(&self, SourceRequest(request): SourceRequest) {
        let sent = self.message(request.clone(), false);
        let opening = self.source.runtime.spawn(open(self.source.clone(), sent, self.interrupt.query_id));
        *self.ahead.lock() = Some((request, AbortOnDropHandle::new(opening)));
    }

    pub fn explain(&self, SourceRequest(request): SourceRequest) -> Result<Explained> {
        let inbox = self.send(request, true)?;
        self.finish_answer()?;
        let Inbox { statements, mut tuples, outcome, .. } = std::mem::take(&mut *inbox.lock());
        outcome.transpose()?;
        Ok(Explained { statements, inexact_tests: tuples.pop().transpose()?.unwrap_or_default().inexact_tests })
    }

    fn message(&self, request: Request, only_explain: bool) -> v1::SessionRequest {
        v1::SessionRequest {
            request: Some(request),
            hold_versions: self.hold_versions,
            only_explain,
            fragment_format: Format::Columns as u32,
            moment: self.source.moments.since(self.query.since),
        }
    }

    fn send(&self, request: Request, only_explain: bool) -> Result<Arc<Mutex<Inbox>>> {
        let free_statements = if only_explain { usize::MAX } else { usize::from(matches!(request, Request::Read(_))) };
        let inbox = Arc::<Mutex<Inbox>>::default();
        let begin = |opened: Result<Opened, Status>| {
            let (requests, responses, first) = opened.map_err(|status| self.source.lost(&status))?;
            let mut call = Call { requests, responses, unfinished: Some(Arc::downgrade(&inbox)), free_statements };
            self.deliver(&mut call, first);
            *self.call.lock() = Some(call);
            Ok(())
        };
        // If the query has gone another way, dropping the early call stops its work.
        let ahead = self.ahead.lock().take();
        if let Some((_, opening)) = ahead.filter(|ahead| ahead.0 == request && !only_explain) {
            let opened = self.interrupt.wait(&self.source.runtime, opening)?;
            return begin(opened.unwrap_or_else(|error| Err(Status::internal(error.to_string())))).map(|()| inbox);
        }
        self.finish_answer()?;
        let request = self.message(request, only_explain);
        if let Some(call) = self.call.lock().as_mut() {
            // If the call has broken, receiving says so.
            call.requests.send(request).ok();
            (call.unfinished, call.free_statements) = (Some(Arc::downgrade(&inbox)), free_statements);
            return Ok(inbox);
        }
        // A new call would see another snapshot.
        self.given_up.get().map_or(Ok(()), |reason| Err(reason.clone()))?;
        let opening = open(self.source.clone(), request, self.interrupt.query_id);
        begin(self.interrupt.wait(&self.source.runtime, opening)?).map(|()| inbox)
    }

    fn finish_answer(&self) -> Result<()> {
        if let Some(Call { requests, unfinished: Some(inbox), .. }) = &*self.call.lock()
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
        let mut call = self.call.lock();
        let Some(call) = call.as_mut().filter(|call| call.unfinished.is_some()) else { return Ok(false) };
        let response = self.interrupt.wait(&self.source.runtime, next_response(&mut call.responses))?;
        self.deliver(call, response.map_err(|status| self.source.lost(&status))?);
        Ok(true)
    }

    fn deliver(&self, call: &mut Call, mut response: v1::SessionResponse) {
        let warnings = Warning::all_of(&self.source.name, std::mem::take(&mut response.warnings));
        self.query.warnings.add(&warnings);
        self.query.traffic.count_data(&response);
        self.query.traffic.count_requests(response.statements.len().saturating_sub(call.free_statements));
        call.free_statements = call.free_statements.saturating_sub(response.statements.len());
        if let Some(inbox) = call.unfinished.as_ref().and_then(Weak::upgrade) {
            let outcome = self.source.outcome_of(&mut response);
            let mut inbox = inbox.lock();
            inbox.listing = response.listing;
            inbox.warnings.extend(warnings);
            response.pieces.into_iter().for_each(|piece| inbox.pieces.push(piece));
            response.tuples.into_iter().for_each(|tuples| inbox.tuples.push(tuples));
            inbox.statements.extend(response.statements);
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

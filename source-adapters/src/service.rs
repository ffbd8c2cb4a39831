//! The gRPC side of an adapter: it moves requests to a session's thread, and pieces back in messages of bounded size.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::{Routes, interceptor::InterceptedService};
use tonic::{Request, Response, Status, Streaming};
use xweir_proto::transport::{MAX_LISTING_BYTES, MESSAGE_BYTES, Visitor};
use xweir_proto::v1::adapter_server::{Adapter, AdapterServer};
use xweir_proto::v1::session_request::Request as Asked;
use xweir_proto::{code, header, token, v1};
use xweir_query::{Error, Result};

use crate::Location;
use crate::read::Read;
use crate::source::{Reply, Session, Source, Stop};

struct Service(Arc<dyn Source>);

/// With a token, only calls that show it are answered. The source need not be there yet: each request that cannot reach
/// it says so.
pub fn service(location: Location, token: Option<&str>) -> Result<Routes> {
    let expected = token.map(token::hash);
    let admit = move |call: Request<()>| {
        let shown = call.metadata().get("authorization").map(|value| token::presented(value.as_bytes()));
        let visitor = call.extensions().get::<Visitor>();
        if let Some(refusal) = visitor.and_then(|visitor| visitor.seat.refusal.as_ref()) {
            return Err(Status::resource_exhausted(refusal.message()));
        } else if expected.is_some() && shown != expected {
            return Err(Status::unauthenticated("the token is missing or wrong"));
        }
        visitor.into_iter().for_each(Visitor::welcome);
        Ok(call)
    };
    let server = AdapterServer::new(Service(location.open()?)).max_decoding_message_size(MAX_LISTING_BYTES);
    Ok(Routes::new(InterceptedService::new(server, admit)))
}

type Responses = mpsc::Sender<Result<v1::SessionResponse, Status>>;

#[tonic::async_trait]
impl Adapter for Service {
    type SessionStream = ReceiverStream<Result<v1::SessionResponse, Status>>;
    type CheckStream = Self::SessionStream;

    async fn describe(&self, call: Request<v1::DescribeRequest>) -> Result<Response<v1::SourceDescription>, Status> {
        let (source, request) = (self.0.clone(), call.into_inner());
        let detail = request.detail();
        let scope = request.scope.unwrap_or(v1::Scope { is_collection: true, ..Default::default() });
        let described = tokio::task::spawn_blocking(move || source.describe(&scope, detail)).await;
        let described = described.map_err(|error| Status::internal(error.to_string()))?;
        described.map(Response::new).map_err(|error| Status::failed_precondition(error.message()))
    }

    async fn session(
        &self,
        call: Request<Streaming<v1::SessionRequest>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let (responses, outgoing) = mpsc::channel(2);
        let id = header::query_id(call.metadata()).unwrap_or_default();
        let span = tracing::info_span!("query", id = %format_args!("{id:016x}"));
        tokio::spawn(receive(self.0.clone(), call.into_inner(), responses, span));
        Ok(Response::new(ReceiverStream::new(outgoing)))
    }

    async fn check(&self, call: Request<Streaming<v1::ListRequest>>) -> Result<Response<Self::CheckStream>, Status> {
        let (responses, outgoing) = mpsc::channel(2);
        tokio::spawn(answer_checks(self.0.clone(), call.into_inner(), responses));
        Ok(Response::new(ReceiverStream::new(outgoing)))
    }
}

async fn answer_checks(source: Arc<dyn Source>, mut incoming: Streaming<v1::ListRequest>, responses: Responses) {
    let mut stop = Stop::default();
    while let Ok(Some(list)) = incoming.message().await {
        // Mostly nothing has changed. Handing that to a thread would double its time.
        if let Some(listing) = list.scope.as_ref().and_then(|scope| source.listing_at_hand(scope)) {
            let response =
                v1::SessionResponse { listing: Some(news(&listing, &list)), last: true, ..Default::default() };
            responses.send(Ok(response)).await.ok();
            continue;
        }
        stop = Stop::default();
        let ((request, waiting), source, responses, stop) =
            (mpsc::unbounded_channel(), source.clone(), responses.clone(), stop.clone());
        request.send(v1::SessionRequest { request: Some(Asked::List(list)), ..Default::default() }).ok();
        tokio::task::spawn_blocking(move || serve(&*source, waiting, &responses, &stop));
    }
    stop.abandon_up_to(u64::MAX);
}

/// Runs beside the session's thread, so that it hears at once when an answer is no longer wanted.
async fn receive(
    source: Arc<dyn Source>,
    incoming: Streaming<v1::SessionRequest>,
    responses: Responses,
    span: tracing::Span,
) {
    let ((requests, waiting), stop, mut received) = (mpsc::unbounded_channel(), Stop::default(), 0);
    let (mut incoming, session_stop) = (incoming.map_while(Result::ok), stop.clone());
    let mut unstarted = Some(move || {
        let _query = span.enter();
        tracing::debug!("a session begins");
        serve(&*source, waiting, &responses, &session_stop)
    });
    while let Some(request) = incoming.next().await {
        match request.request {
            Some(Asked::Abandon(_)) => stop.abandon_up_to(received),
            _ => received += u64::from(requests.send(request).is_ok()),
        }
        unstarted.take().map(tokio::task::spawn_blocking);
    }
    stop.abandon_up_to(u64::MAX);
}

/// The listing, without the documents if the mediator has them already.
fn news(listing: &v1::Listing, asked: &v1::ListRequest) -> v1::Listing {
    let documents = if listing.digest == asked.known_digest { Vec::new() } else { listing.documents.clone() };
    v1::Listing { digest: listing.digest.clone(), documents }
}

fn serve(
    source: &dyn Source,
    mut waiting: mpsc::UnboundedReceiver<v1::SessionRequest>,
    responses: &Responses,
    stop: &Stop,
) {
    let mut session: Option<Box<dyn Session>> = None;
    while let Some(request) = waiting.blocking_recv() {
        stop.begin_request();
        let mut answer = Answer {
            responses,
            stop,
            pending: v1::SessionResponse::default(),
            bytes: 0,
            only_explains: request.only_explain,
            with_versions: false,
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let session = match &mut session {
                Some(session) => session,
                None => session.insert(source.session(stop.clone(), request.hold_versions)?),
            };
            answer.fill(&mut **session, request.request)
        }));
        let failure = outcome
            .unwrap_or_else(|_| Err(Error::new(code::INTERNAL, "the adapter failed; its log has the place")))
            .err();
        if stop.is_set() {
            tracing::debug!("stopped a request that nobody waits for");
        }
        answer.pending.failure =
            failure.map(|error| v1::Failure { code: error.code().into(), message: error.message().into() });
        answer.pending.last = true;
        if answer.flush().is_err() {
            return;
        }
    }
}

struct Answer<'a> {
    responses: &'a Responses,
    stop: &'a Stop,
    pending: v1::SessionResponse,
    bytes: usize,
    only_explains: bool,
    with_versions: bool,
}

impl Answer<'_> {
    fn fill(&mut self, session: &mut dyn Session, request: Option<Asked>) -> Result<()> {
        match request {
            Some(Asked::List(list)) => {
                self.pending.listing = Some(news(&*session.list(&list.scope.clone().unwrap_or_default())?, &list));
                Ok(())
            }
            Some(Asked::Read(read)) => {
                let read = Read::try_from(read)?;
                self.with_versions = read.with_versions;
                session.read(&read, self)
            }
            Some(Asked::Fetch(fetch)) => {
                self.piece(v1::Piece { fragment: session.fetch(&fetch)?.into(), items: 1, ..Default::default() })
            }
            Some(Asked::Select(select)) => session.select(&select, self),
            _ => Err(Error::new(code::CONTRACT, "this adapter does not know that request")),
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.bytes = 0;
        let sent = self.responses.blocking_send(Ok(std::mem::take(&mut self.pending)));
        sent.map_err(|_| Error::new(code::CANCELLED, "the mediator has gone"))
    }
}

impl Reply for Answer<'_> {
    fn only_explains(&self) -> bool {
        self.only_explains
    }

    fn statement(&mut self, statement: String) {
        tracing::debug!("{}", statement.escape_debug());
        self.pending.statements.push(statement);
    }

    fn piece(&mut self, mut piece: v1::Piece) -> Result<()> {
        self.stop.check()?;
        if !self.with_versions && piece.fragment.is_empty() && piece.text.is_none() {
            return Ok(());
        }
        while piece.fragment.len() > MESSAGE_BYTES {
            let fragment = piece.fragment.split_to(MESSAGE_BYTES);
            let remaining_bytes = piece.fragment.len() as u64;
            self.pending.pieces.push(v1::Piece {
                document: piece.document.clone(),
                fragment,
                remaining_bytes,
                ..Default::default()
            });
            self.flush()?;
        }
        self.bytes += piece.fragment.len()
            + piece.text().len()
            + piece.document.as_ref().map_or(0, |document| document.name.len() + 8 * document.ranges.len() + 32);
        self.pending.pieces.push(piece);
        if self.bytes >= MESSAGE_BYTES / 4 { self.flush() } else { Ok(()) }
    }

    fn tuples(&mut self, tuples: v1::Tuples) -> Result<()> {
        self.stop.check()?;
        self.pending.tuples = Some(tuples);
        self.flush()
    }
}

//! The gRPC side of an adapter: it admits calls, and moves their requests to a session's thread.

mod answer;

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::{Routes, interceptor::InterceptedService};
use tonic::{Request, Response, Status, Streaming};
use xweir_proto::transport::{MAX_LISTING_BYTES, Visitor};
use xweir_proto::v1::adapter_server::{Adapter, AdapterServer};
use xweir_proto::v1::session_request::Request as Asked;
use xweir_proto::{header, token, v1};
use xweir_query::Result;

use answer::{news, serve};

use crate::Location;
use crate::source::{Source, Stop};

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
        if let Some(scope) = &list.scope
            && let Some(listing) = source.listing_at_hand(scope).await
        {
            let response =
                v1::SessionResponse { listing: Some(news(&listing, &list)), last: true, ..Default::default() };
            responses.send(Ok(response)).await.ok();
            continue;
        }
        stop = Stop::default();
        let (request, waiting) = mpsc::unbounded_channel();
        let (source, responses, stop) = (source.clone(), responses.clone(), stop.clone());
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

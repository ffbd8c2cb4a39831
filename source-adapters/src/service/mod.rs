//! The gRPC side of an adapter: it admits calls, and moves their requests to a session's thread.

mod answer;
mod listings;
mod moments;

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::{Routes, interceptor::InterceptedService};
use tonic::{Request, Response, Status, Streaming};
use xweir_net::transport::{MAX_LISTING_BYTES, Visitor};
use xweir_net::{header, token};
use xweir_proto::listing::Listing;
use xweir_proto::v1;
use xweir_proto::v1::adapter_server::{self, AdapterServer};
use xweir_proto::v1::session_request::Request as Asked;
use xweir_query::Result;
use xweir_query::value::{ItemRef, NodeRef};
use xweir_xml::{Format, Fragment, Origin};

use answer::serve;
use listings::SentListings;
use moments::Moments;

use crate::Location;
use crate::source::{AtHand, Findings, Source, Stop};

struct Adapter {
    source: Arc<dyn Source>,
    listings: SentListings,
    moments: Moments,
}

impl Adapter {
    fn answer_with(&self, listing: &Arc<Listing>, asked: &v1::ListRequest) -> v1::Listing {
        let mut answer = self.listings.answer(listing, asked);
        for (name, known) in &asked.known_versions {
            if let Some(listed) = listing.get(name).filter(|listed| listed.version != known) {
                answer.row_changes.extend(self.source.row_changes(name, known, &listed.version));
            }
        }
        if answer.row_changes.iter_mut().any(|step| in_format(asked.fragment_format, &mut step.fragment).is_err()) {
            answer.row_changes.clear();
        }
        answer
    }
}

/// Converts a fragment for a mediator of an earlier release, which takes all that it is sent for XML.
fn in_format(latest_readable: u32, fragment: &mut Bytes) -> Result<()> {
    if latest_readable < Format::Columns as u32
        && let Ok(decoded) = Fragment::decode(fragment, Origin::Document("of this source".into()))
    {
        ItemRef::Node(NodeRef { segment: &decoded.segment, id: 0 }).check_characters()?;
        *fragment = decoded.encode_as(Format::Markup).into();
    }
    Ok(())
}

struct Service(Arc<Adapter>);

/// With a token, only calls that show it are answered. The source need not be there yet: each request that cannot reach
/// it says so.
pub fn service(location: Location, token: Option<&str>) -> Result<Routes> {
    let expected = token.map(token::hash);
    let admit = move |call: Request<()>| {
        let shown = call.metadata().get("authorization").map(|value| token::presented(value.as_bytes()));
        let visitor = call.extensions().get::<Visitor>();
        if let Some(refusal) = visitor.and_then(|visitor| visitor.seat.refusal.as_ref()) {
            return Err(Status::resource_exhausted(refusal));
        } else if expected.is_some() && shown != expected {
            return Err(Status::unauthenticated("the token is missing or wrong"));
        }
        visitor.into_iter().for_each(Visitor::welcome);
        Ok(call)
    };
    let adapter =
        Arc::new(Adapter { source: location.open()?, listings: SentListings::default(), moments: Moments::default() });
    let server = AdapterServer::new(Service(adapter)).max_decoding_message_size(MAX_LISTING_BYTES);
    Ok(Routes::new(InterceptedService::new(server, admit)))
}

type Responses = mpsc::Sender<Result<v1::SessionResponse, Status>>;

#[tonic::async_trait]
impl adapter_server::Adapter for Service {
    type SessionStream = ReceiverStream<Result<v1::SessionResponse, Status>>;
    type CheckStream = Self::SessionStream;

    async fn describe(&self, call: Request<v1::DescribeRequest>) -> Result<Response<v1::SourceDescription>, Status> {
        let (source, request) = (self.0.source.clone(), call.into_inner());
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

async fn answer_checks(adapter: Arc<Adapter>, mut incoming: Streaming<v1::ListRequest>, responses: Responses) {
    let mut stop = Stop::default();
    while let Ok(Some(list)) = incoming.message().await {
        // Mostly nothing has changed. Handing that to a thread would double its time.
        if let Some(scope) = &list.scope
            && let Some(AtHand { findings: Findings { listing, warnings }, holds_only_for_concerns }) =
                adapter.source.listing_at_hand(scope, &list.concerns).await
        {
            let listing = v1::Listing { holds_only_for_concerns, ..adapter.answer_with(&listing, &list) };
            let bad_files = adapter.source.bad_files();
            let response =
                v1::SessionResponse { listing: Some(listing), warnings, bad_files, last: true, ..Default::default() };
            responses.send(Ok(response)).await.ok();
            continue;
        }
        stop = Stop::default();
        let (request, waiting) = mpsc::unbounded_channel();
        let (adapter, responses, stop) = (adapter.clone(), responses.clone(), stop.clone());
        request
            .send(v1::SessionRequest { moment: list.moment, request: Some(Asked::List(list)), ..Default::default() })
            .ok();
        tokio::task::spawn_blocking(move || serve(&adapter, true, waiting, &responses, &stop));
    }
    stop.abandon_up_to(u64::MAX);
}

/// Runs beside the session's thread, so that it hears at once when an answer is no longer wanted.
async fn receive(
    adapter: Arc<Adapter>,
    incoming: Streaming<v1::SessionRequest>,
    responses: Responses,
    span: tracing::Span,
) {
    let ((requests, waiting), stop, mut received) = (mpsc::unbounded_channel(), Stop::default(), 0);
    let (mut incoming, session_stop) = (incoming.map_while(Result::ok), stop.clone());
    let mut unstarted = Some(move || {
        let _query = span.enter();
        tracing::debug!("a session begins");
        serve(&adapter, false, waiting, &responses, &session_stop)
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

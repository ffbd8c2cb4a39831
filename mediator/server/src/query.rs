//! The `Mediator` service.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::mpsc;
use tokio_stream::Stream;
use tonic::{Request, Response, Status, Streaming};
use xweir_core::{Caller, Interrupt, Ticket, Trial, contained};
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::{code, header, packed, v1};
use xweir_query::{Error, Query, Result};

use crate::Server;
use crate::answer::Answer;
use crate::call::{self, Begun, Guard};
use crate::cluster::{Cluster, Peer};

pub struct Queries(pub Arc<Server>);

async fn request_of(server: &Server, wire: v1::QueryRequest, caller: &Caller) -> Result<Arc<xweir_core::Request>> {
    let cache = v1::Cache::try_from(wire.cache)
        .map_err(|_| Error::unsupported(format_args!("cache mode number {}", wire.cache)))?;
    let mut query = Query {
        bindings: wire.bindings.into_iter().collect(),
        ..call::query_of(wire.query, wire.language, wire.context)?
    };
    if query.may_import() {
        let mediator = server.mediator.clone();
        let loading = tokio::task::spawn_blocking(move || contained(|| mediator.with_modules(query)));
        query = loading.await.map_err(|error| Error::new(code::INTERNAL, error.to_string()))??;
    }
    let negative = |_| Error::new(code::BAD_DEFINITION, "max_staleness cannot be negative");
    let max_staleness = wire.max_staleness.map(std::time::Duration::try_from).transpose().map_err(negative)?;
    let max_staleness = max_staleness.filter(|bound| !bound.is_zero());
    Ok(Arc::new(xweir_core::Request { query, cache, max_staleness, caller: caller.clone() }))
}

fn end(ticket: &mut Ticket, outcome: Result<&v1::Summary, &Status>) {
    ticket.end(outcome.map_err(|status| header::code(status).unwrap_or(code::CANCELLED)));
}

/// It has the ticket, so an answer that nobody reads still counts against the limits.
pub struct Responses {
    ready: mpsc::Receiver<Result<packed::Response, Status>>,
    ticket: Option<Ticket>,
    _stop_on_drop: Option<Guard>,
}

impl Stream for Responses {
    type Item = Result<packed::Response, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        let next = self.ready.poll_recv(context);
        let outcome = match &next {
            Poll::Ready(Some(Ok(response))) => response.rest.summary.as_ref().map(Ok),
            Poll::Ready(Some(Err(status))) => Some(Err(status)),
            _ => None,
        };
        if let Some(outcome) = outcome {
            self.ticket.iter_mut().for_each(|ticket| end(ticket, outcome));
            // With nothing to wait for after the summary, the trailers leave in the same write.
            self.ready.close();
        }
        next
    }
}

/// Starts `work` on a thread of its own.
fn start(
    request: Arc<xweir_core::Request>,
    guard: Guard,
    work: impl FnOnce(&xweir_core::Request, &Interrupt, &mut Answer) -> Result<v1::Summary> + Send + 'static,
) -> Responses {
    let (interrupt, (sender, ready)) = (guard.interrupt.clone(), mpsc::channel(2));
    tokio::task::spawn_blocking(move || {
        let (mut answer, _query) = (Answer::new(&sender, Some(&interrupt)), interrupt.span().entered());
        let outcome = contained(|| work(&request, &interrupt, &mut answer));
        if let Err(error) = outcome.and_then(|summary| answer.finish(summary)) {
            tracing::debug!("a query failed: {}", error.to_string().escape_debug());
            // From a task, since a reader that has stalled must not keep this thread.
            tokio::spawn(async move { sender.send(Err(call::status(&error, &request.query.text))).await });
        }
    });
    Responses { ready, ticket: None, _stop_on_drop: Some(guard) }
}

/// Hands on another node's answer. One that ends before its summary ends in an error.
fn relay(first: v1::QueryResponse, mut rest: Streaming<v1::QueryResponse>, guard: Guard) -> Responses {
    let (interrupt, (sender, ready)) = (guard.interrupt.clone(), mpsc::channel(1));
    tokio::spawn(async move {
        let pass_on = async {
            let mut response = first;
            while response.summary.is_none() {
                sender.send(Ok(response.into())).await.ok();
                response = rest.message().await?.ok_or_else(|| Status::unavailable("the answer was cut short"))?;
            }
            Ok(response.into())
        };
        let last = match interrupt.unless_raised(pass_on).await {
            Ok(Err(status)) if header::code(&status).is_none() => Err(call::status(&call::error_of(&status), "")),
            Ok(last) => last,
            Err(stopped) => Err(call::status(&stopped, "")),
        };
        drop(rest);
        sender.send(last).await.ok();
    });
    Responses { ready, ticket: None, _stop_on_drop: Some(guard) }
}

impl Queries {
    fn start(&self, request: Arc<xweir_core::Request>, trial: Option<Arc<Trial>>, guard: Guard) -> Responses {
        let mediator = self.0.mediator.clone();
        start(request, guard, move |request, interrupt, answer| {
            let _turn = mediator.turn(interrupt)?;
            match &trial {
                Some(trial) => mediator.query_on_trial(trial, request, interrupt, answer),
                None => mediator.query(request, interrupt, answer),
            }
        })
    }

    /// Answers on this thread, if the query takes less time than waking another would.
    async fn answer_at_once(&self, request: &xweir_core::Request, trial: &Trial) -> Option<Responses> {
        trial.is_quick().then_some(())?;
        // The check leaves first.
        tokio::task::yield_now().await;
        let ((sender, ready), _turn) = (mpsc::channel(1), self.0.mediator.admission.try_turn()?);
        let mut answer = Answer::new(&sender, None);
        let summary = contained(|| Ok(self.0.mediator.query_at_once(trial, request, &mut answer))).ok()??;
        answer.finish(summary).ok().map(|()| Responses { ready, ticket: None, _stop_on_drop: None })
    }

    async fn answer_here(&self, request: Arc<xweir_core::Request>, begun: &Begun) -> Responses {
        if let Some(trial) = self.0.mediator.trial(&request).map(Arc::new) {
            let check = trial.check();
            let responses = self.answer_at_once(&request, &trial).await;
            let responses = responses.unwrap_or_else(|| self.start(request.clone(), Some(trial), begun.guard()));
            if tokio::time::timeout(begun.timeout, check).await == Ok(true) {
                return responses;
            }
        }
        self.start(request, None, begun.guard())
    }

    /// The cluster, if the query may go to another node. SQL decides that for itself, once it has a plan.
    fn cluster_for(&self, wire: &v1::QueryRequest, begun: &Begun) -> Option<&Arc<Cluster>> {
        self.0.cluster.as_ref().filter(|_| !begun.admitted.is_from_node && !call::is_sql(wire.language))
    }

    async fn better_nodes(&self, cluster: &Cluster, request: &Arc<xweir_core::Request>) -> Vec<Arc<Peer>> {
        let (mediator, request) = (self.0.mediator.clone(), request.clone());
        let views = match mediator.known_wanted_views(&request) {
            Some(views) => views,
            None => tokio::task::spawn_blocking(move || mediator.wanted_views(&request)).await.unwrap_or_default(),
        };
        cluster.better_nodes(&views)
    }

    async fn answer(&self, wire: v1::QueryRequest, begun: &Begun) -> Result<Responses, Status> {
        let (is_sql, caller) = (call::is_sql(wire.language), &begun.admitted.caller);
        let portable = self.cluster_for(&wire, begun).map(|cluster| (cluster, wire.clone()));
        let request = request_of(&self.0, wire, caller).await.map_err(|error| call::status(&error, ""))?;
        if is_sql {
            let sql = self.0.sql.clone();
            return Ok(start(request, begun.guard(), move |request, interrupt, answer| {
                sql.query(request, interrupt, answer)
            }));
        }
        if let Some((cluster, wire)) = portable
            && let nodes = self.better_nodes(cluster, &request).await
            && !nodes.is_empty()
        {
            let (guard, wire) = (begun.guard(), &wire);
            let ask = |channel| async move {
                let call = cluster.request(wire.clone(), caller, begun.ticket.id);
                crate::cluster::opened(MediatorClient::new(channel).query(call).await).await
            };
            let answer = guard.interrupt.unless_raised(cluster.first_answer(nodes, ask)).await;
            if let Some((first, rest)) = answer.map_err(|error| call::status(&error, ""))?.transpose()? {
                return Ok(relay(first, rest, guard));
            }
        }
        Ok(self.answer_here(request, begun).await)
    }

    async fn explanation(
        &self,
        asked: v1::ExplainRequest,
        begun: &Begun,
    ) -> Result<Response<v1::ExplainResponse>, Status> {
        let (wire, caller, guard) = (asked.query.clone().unwrap_or_default(), &begun.admitted.caller, begun.guard());
        let (is_sql, cluster) = (call::is_sql(wire.language), self.cluster_for(&wire, begun));
        let request = request_of(&self.0, wire, caller).await.map_err(|error| call::status(&error, ""))?;
        if let Some(cluster) = cluster {
            let (nodes, asked) = (self.better_nodes(cluster, &request).await, &asked);
            let ask = |channel| async move {
                MediatorClient::new(channel).explain(cluster.request(asked.clone(), caller, begun.ticket.id)).await
            };
            let answer = guard.interrupt.unless_raised(cluster.first_answer(nodes, ask)).await;
            if let Some(answer) = answer.map_err(|error| call::status(&error, ""))? {
                return answer.map(|answer| Response::new(answer.into_inner()));
            }
        }
        let server = self.0.clone();
        call::unary(request.query.text.clone(), guard, move |interrupt| match is_sql {
            true => server.sql.explain(&request, asked.analyze, interrupt),
            false => server
                .mediator
                .turn(interrupt)
                .and_then(|_turn| server.mediator.explain(&request, asked.analyze, interrupt)),
        })
        .await
    }
}

#[tonic::async_trait]
impl packed::mediator_server::Mediator for Queries {
    type QueryStream = Responses;

    async fn query(&self, call: Request<v1::QueryRequest>) -> Result<Response<Responses>, Status> {
        let mut begun = self.0.begin(&call, call.get_ref().language(), &call.get_ref().query)?;
        let responses = self.answer(call.into_inner(), &begun).await;
        let (responses, id) = (responses.inspect_err(|status| end(&mut begun.ticket, Err(status)))?, begun.ticket.id);
        let mut response = Response::new(Responses { ticket: Some(begun.ticket), ..responses });
        header::set_query_id(response.metadata_mut(), id);
        Ok(response)
    }

    async fn explain(&self, call: Request<v1::ExplainRequest>) -> Result<Response<v1::ExplainResponse>, Status> {
        let query = call.get_ref().query.clone().unwrap_or_default();
        let mut begun = self.0.begin(&call, query.language(), &query.query)?;
        begun.ticket.leave_uncounted();
        self.explanation(call.into_inner(), &begun).await
    }
}

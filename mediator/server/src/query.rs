//! The `Mediator` service.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use tokio::sync::mpsc;
use tokio_stream::Stream;
use tonic::{Request, Response, Status};
use xweir_core::{Interrupt, Trial, contained};
use xweir_proto::{packed, v1};
use xweir_query::{Error, Query, Result};

use crate::Sql;
use crate::answer::Answer;
use crate::call::{self, Guard};

pub struct Queries {
    pub mediator: Arc<xweir_core::Mediator>,
    pub sql: Sql,
}

fn request_of(wire: v1::QueryRequest) -> Result<xweir_core::Request> {
    let cache = v1::Cache::try_from(wire.cache)
        .map_err(|_| Error::unsupported(format_args!("cache mode number {}", wire.cache)))?;
    let query = Query {
        bindings: wire.bindings.into_iter().collect(),
        ..call::query_of(wire.query, wire.language, wire.context)?
    };
    let negative = |_| Error::new(xweir_proto::code::BAD_DEFINITION, "max_staleness cannot be negative");
    let max_staleness = wire.max_staleness.map(std::time::Duration::try_from).transpose().map_err(negative)?;
    Ok(xweir_core::Request { query, cache, max_staleness: max_staleness.filter(|bound| !bound.is_zero()) })
}

pub struct Responses {
    ready: mpsc::Receiver<Result<packed::Response, Status>>,
    _stop_on_drop: Option<Guard>,
}

impl Stream for Responses {
    type Item = Result<packed::Response, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        let next = self.ready.poll_recv(context);
        // With nothing to wait for after the summary, the trailers leave in the same write.
        if matches!(&next, Poll::Ready(Some(Ok(response))) if response.rest.summary.is_some()) {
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
        let mut answer = Answer::new(&sender, Some(&interrupt));
        let outcome = contained(|| work(&request, &interrupt, &mut answer));
        if let Err(error) = outcome.and_then(|summary| answer.finish(summary)) {
            tracing::debug!("a query failed: {}", error.to_string().escape_debug());
            // From a task, since a reader that has stalled must not keep this thread.
            tokio::spawn(async move { sender.send(Err(call::status(&error, &request.query.text))).await });
        }
    });
    Responses { ready, _stop_on_drop: Some(guard) }
}

impl Queries {
    fn start(&self, request: Arc<xweir_core::Request>, trial: Option<Arc<Trial>>, guard: Guard) -> Responses {
        let mediator = self.mediator.clone();
        start(request, guard, move |request, interrupt, answer| match &trial {
            Some(trial) => mediator.query_on_trial(trial, request, interrupt, answer),
            None => mediator.query(request, interrupt, answer),
        })
    }

    /// Answers on this thread, if the query takes less time than waking another would.
    async fn answer_at_once(&self, request: &xweir_core::Request, trial: &Trial) -> Option<Responses> {
        trial.is_quick().then_some(())?;
        // The check leaves first.
        tokio::task::yield_now().await;
        let (sender, ready) = mpsc::channel(1);
        let mut answer = Answer::new(&sender, None);
        let summary = contained(|| Ok(self.mediator.query_at_once(trial, request, &mut answer))).ok()??;
        answer.finish(summary).ok().map(|()| Responses { ready, _stop_on_drop: None })
    }
}

#[tonic::async_trait]
impl packed::mediator_server::Mediator for Queries {
    type QueryStream = Responses;

    async fn query(&self, call: Request<v1::QueryRequest>) -> Result<Response<Responses>, Status> {
        let (timeout, began) = (call::timeout(call.metadata()), Instant::now());
        let is_sql = call::is_sql(call.get_ref().language);
        let request = Arc::new(request_of(call.into_inner()).map_err(|error| call::status(&error, ""))?);
        if is_sql {
            let (sql, guard) = (self.sql.clone(), Guard::new(timeout, began));
            return Ok(Response::new(start(request, guard, move |request, interrupt, answer| {
                sql.query(request, interrupt, answer)
            })));
        }
        if let Some(trial) = self.mediator.trial(&request).map(Arc::new) {
            let check = trial.check();
            let responses = self.answer_at_once(&request, &trial).await;
            let responses =
                responses.unwrap_or_else(|| self.start(request.clone(), Some(trial), Guard::new(timeout, began)));
            // tonic enforces the deadline while this waits.
            if check.await {
                return Ok(Response::new(responses));
            }
        }
        Ok(Response::new(self.start(request, None, Guard::new(timeout, began))))
    }

    async fn explain(&self, call: Request<v1::ExplainRequest>) -> Result<Response<v1::ExplainResponse>, Status> {
        let (mediator, v1::ExplainRequest { query, analyze }) = (self.mediator.clone(), call.into_inner());
        let (query, sql) = (query.unwrap_or_default(), self.sql.clone());
        call::unary(query.query.clone(), move |interrupt| match call::is_sql(query.language) {
            true => sql.explain(&request_of(query)?, analyze, interrupt),
            false => mediator.explain(&request_of(query)?, analyze, interrupt),
        })
        .await
    }
}

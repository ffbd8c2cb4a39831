//! The `Mediator` service.

use std::sync::Arc;

use tokio::sync::mpsc;
use tonic::{Request, Response, Status};
use xweir_core::{Caller, Trial, contained};
use xweir_net::header;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::{packed, v1};
use xweir_query::{Error, ErrorKind, Query, Result};

use crate::Server;
use crate::answer::Answer;
use crate::call::{self, Begun, Guard};
use crate::cluster::{Cluster, Peer};
use crate::responses::{Responses, end};

pub struct Queries(pub Arc<Server>);

async fn request_of(server: &Server, wire: v1::QueryRequest, caller: &Caller) -> Result<Arc<xweir_core::Request>> {
    let cache = v1::Cache::try_from(wire.cache)
        .map_err(|_| Error::unsupported(format_args!("cache mode number {}", wire.cache)))?
        .into();
    let mut query = Query {
        bindings: wire.bindings.into_iter().collect(),
        libraries: call::libraries_of(wire.modules),
        prelude: call::prelude_of(wire.namespaces)?,
        ..call::query_of(wire.query, wire.language, wire.context)?
    };
    if query.may_import() {
        let mediator = server.mediator.clone();
        let loading = tokio::task::spawn_blocking(move || contained(|| mediator.with_modules(query)));
        query = loading.await.map_err(|error| Error::new(ErrorKind::Internal, error.to_string()))??;
    }
    let negative = |_| Error::new(ErrorKind::BadDefinition, "max_staleness cannot be negative");
    let max_staleness = wire.max_staleness.map(std::time::Duration::try_from).transpose().map_err(negative)?;
    Ok(Arc::new(xweir_core::Request {
        query,
        cache,
        max_staleness,
        arrived: std::time::Instant::now(),
        caller: caller.clone(),
        with_plan: wire.with_plan,
    }))
}

impl Queries {
    fn start(&self, request: Arc<xweir_core::Request>, trial: Option<Arc<Trial>>, guard: Guard) -> Responses {
        let mediator = self.0.mediator.clone();
        Responses::on_thread(request, guard, move |request, interrupt, answer| {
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
        answer.finish(summary).ok().map(|()| Responses::finished(ready))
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

    /// `None` if no node that is better placed answers.
    async fn answer_elsewhere(
        &self,
        cluster: &Cluster,
        wire: &v1::QueryRequest,
        request: &Arc<xweir_core::Request>,
        begun: &Begun,
    ) -> Result<Option<Responses>, Status> {
        let nodes = self.better_nodes(cluster, request).await;
        if nodes.is_empty() {
            return Ok(None);
        }
        let ask = |channel| async move {
            let call = cluster.request(wire.clone(), &begun.admitted.caller, begun.ticket.id);
            crate::cluster::opened(MediatorClient::new(channel).query(call).await).await
        };
        let guard = begun.guard();
        let answer = guard.interrupt.unless_raised(cluster.first_answer(nodes, ask)).await;
        let opened = answer.map_err(|error| call::status(&error, ""))?.transpose()?;
        Ok(opened.map(|(first, rest)| Responses::relayed(first, rest, guard)))
    }

    async fn answer(&self, wire: v1::QueryRequest, begun: &Begun) -> Result<Responses, Status> {
        let (is_sql, caller) = (call::is_sql(wire.language), &begun.admitted.caller);
        let portable = self.cluster_for(&wire, begun).map(|cluster| (cluster, wire.clone()));
        let request = request_of(&self.0, wire, caller).await.map_err(|error| call::status(&error, ""))?;
        if is_sql {
            let sql = self.0.sql.clone();
            return Ok(Responses::on_thread(request, begun.guard(), move |request, interrupt, answer| {
                sql.query(request, interrupt, answer)
            }));
        }
        // Boxed, or every query would carry and copy its many kilobytes of state.
        if let Some((cluster, wire)) = portable
            && let Some(responses) = Box::pin(self.answer_elsewhere(cluster, &wire, &request, begun)).await?
        {
            return Ok(responses);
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
        let mut response = Response::new(responses.with_ticket(begun.ticket));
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

//! Every gRPC call and HTTP request passes here first, before its body is read.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::middleware::Next;
use axum::response::Response;
use tonic::metadata::MetadataMap;
use tonic::{Code, Status};
use xweir_core::{Caller, Credential};
use xweir_net::transport::Visitor;
use xweir_net::{header, token};
use xweir_query::{Error, ErrorKind, Result};

use crate::{Server, call};

/// Who may make a call.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Nothing,
    Reader,
    Administrator,
    Node,
}

/// What the gate has found out, in the extensions of the request.
#[derive(Clone)]
pub struct Admitted {
    pub caller: Caller,
    /// Whether another node has passed the call on. It then goes no further.
    pub is_from_node: bool,
}

/// A method that nobody has thought of is for administrators.
fn need_of(path: &str) -> Need {
    match path.trim_start_matches('/').split_once('/').unwrap_or_default() {
        ("grpc.health.v1.Health", _) => Need::Nothing,
        ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _)
        | ("xweir.v1.Mediator", "Query" | "Explain")
        | ("xweir.v1.Admin", "Status" | "ListSources" | "DescribeSource" | "ListViews" | "ShowView" | "ListIndexes") => {
            Need::Reader
        }
        ("xweir.v1.Node", _) => Need::Node,
        _ => Need::Administrator,
    }
}

impl Server {
    /// `None` where nothing is needed. There is no `visitor` on the socket of a private server.
    pub(crate) async fn admit(
        &self,
        need: Need,
        headers: &HeaderMap,
        visitor: Option<&Visitor>,
    ) -> Result<Option<Admitted>> {
        let refusal = visitor.and_then(|visitor| visitor.seat.refusal.as_ref());
        let refusal = refusal.map(|message| Error::new(ErrorKind::OverLimit, message));
        let is_local = visitor.is_none_or(|visitor| visitor.seat.is_local());
        let welcome = || visitor.map_or((), Visitor::welcome);
        if need == Need::Nothing {
            // A probe is answered also past the limit, lest a busy server be taken for dead. It may not stay.
            if refusal.is_none() && self.mediator.is_open_to(is_local) {
                welcome();
            }
            return Ok(None);
        }
        if let Some(refusal) = refusal {
            return Err(refusal);
        }
        let hash = headers.get("authorization").map(|value| token::presented(value.as_bytes()));
        let is_from_node = match self.cluster.as_ref().zip(hash.as_ref()) {
            Some((cluster, hash)) => cluster.is_member(hash, need == Need::Node).await,
            None => false,
        };
        let caller = match is_from_node {
            true => self.caller_behind_node(headers).await?,
            false => self.mediator.admit(&hash.map_or(Credential::None { is_local }, Credential::TokenHash)).await?,
        };
        welcome();
        match need {
            Need::Node if !is_from_node => {
                return Err(Error::new(ErrorKind::Denied, "only a node of the cluster may do that"));
            }
            Need::Administrator => caller.check_administrator()?,
            _ => {}
        }
        Ok(Some(Admitted { caller, is_from_node }))
    }

    async fn caller_behind_node(&self, headers: &HeaderMap) -> Result<Caller> {
        self.mediator.catch_up().await;
        let metadata = MetadataMap::from_headers(headers.clone());
        let Some(name) = metadata.get_bin(header::READER) else { return Ok(Caller::default()) };
        let user = name.to_bytes().ok().and_then(|name| self.mediator.user(str::from_utf8(&name).ok()?));
        user.map(Caller::from).ok_or_else(|| Error::new(ErrorKind::Denied, "the user has been removed"))
    }
}

pub async fn grpc(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    let (mut head, body) = request.into_parts();
    match server.admit(need_of(head.uri.path()), &head.headers, head.extensions.get()).await {
        Ok(Some(admitted)) => _ = head.extensions.insert(admitted),
        Ok(None) => {}
        Err(error) => return call::status(&error, "").into_http(),
    }
    let response = next.run(Request::from_parts(head, body)).await;
    // tonic says so of a request that is too large.
    match Status::from_header_map(response.headers()).is_some_and(|status| status.code() == Code::OutOfRange) {
        true => call::status(&server.mediator.admission.limits.too_large(), "").into_http(),
        false => response,
    }
}

pub fn admitted<T>(call: &tonic::Request<T>) -> Result<Admitted, Status> {
    call.extensions().get().cloned().ok_or_else(|| Status::internal("the call has not passed the gate"))
}

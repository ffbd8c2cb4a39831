//! The routes of `--http-listen`: probes, metrics, the JSON API and the console.

mod answer;
mod api;
mod metrics;
mod same_site;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::connect_info::Connected;
use axum::extract::{ConnectInfo, RawPathParams, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use axum::serve::IncomingStream;
use futures_util::future::BoxFuture;
use tokio_stream::StreamExt;
use tonic::{Code, Status};
use xweir_net::transport::{Connection, Listener, Visitor};

use crate::gate::Need::{self, Administrator, Nothing, Reader};
use crate::{Server, call};

enum Handler {
    Plain(fn(&Server) -> Response),
    /// A part of the console: its media type and its text.
    File(&'static str, &'static str),
    Api(fn(api::Call) -> BoxFuture<'static, Result<Response, Status>>),
}

struct Route {
    method: &'static str,
    path: &'static str,
    need: Need,
    handler: Handler,
}

const fn route(method: &'static str, path: &'static str, need: Need, handler: Handler) -> Route {
    Route { method, path, need, handler }
}

macro_rules! console {
    ($path:expr, $file:literal, $kind:literal) => {
        Route {
            method: "GET",
            path: $path,
            need: Nothing,
            handler: Handler::File(
                concat!("text/", $kind, "; charset=utf-8"),
                include_str!(concat!("../../console/", $file)),
            ),
        }
    };
    ($script:literal) => {
        console!(concat!("/console/", $script), $script, "javascript")
    };
}

const ROUTES: &[Route] = &[
    route("GET", "/livez", Nothing, Handler::Plain(|_| "live\n".into_response())),
    route("GET", "/readyz", Nothing, Handler::Plain(ready)),
    route("GET", "/metrics", Administrator, Handler::Plain(metrics::all)),
    route("POST", "/query", Reader, Handler::Api(|call| Box::pin(call.query()))),
    route("POST", "/explain", Reader, Handler::Api(|call| Box::pin(call.explain()))),
    route("GET", "/status", Reader, Handler::Api(|call| Box::pin(call.status()))),
    route("GET", "/sources/{name}", Reader, Handler::Api(|call| Box::pin(call.describe_source()))),
    route("GET", "/views", Reader, Handler::Api(|call| Box::pin(call.list_views()))),
    route("POST", "/views", Administrator, Handler::Api(|call| Box::pin(call.create_view()))),
    route("POST", "/views/{name}/refresh", Administrator, Handler::Api(|call| Box::pin(call.refresh_view()))),
    route("DELETE", "/views/{name}", Administrator, Handler::Api(|call| Box::pin(call.drop_view()))),
    console!("/", "index.html", "html"),
    console!("/console/style.css", "style.css", "css"),
    console!("api.js"),
    console!("dom.js"),
    console!("main.js"),
    console!("nodes.js"),
    console!("plan.js"),
    console!("query.js"),
    console!("results.js"),
    console!("sources.js"),
    console!("views.js"),
];

/// Nothing is loaded from elsewhere, no inline script runs, and no other page may frame this one.
const HEADERS: [(&str, &str); 3] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
];

/// Each as its method and its path.
pub fn http_routes() -> impl Iterator<Item = (&'static str, &'static str)> {
    ROUTES.iter().map(|route| (route.method, route.path))
}

struct Incoming(Listener);

impl axum::serve::Listener for Incoming {
    type Io = Connection;
    type Addr = ();

    async fn accept(&mut self) -> (Connection, ()) {
        match self.0.next().await {
            Some(Ok(connection)) => (connection, ()),
            _ => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> std::io::Result<()> {
        Ok(())
    }
}

#[derive(Clone)]
struct Client(Visitor);

impl Connected<IncomingStream<'_, Incoming>> for Client {
    fn connect_info(stream: IncomingStream<'_, Incoming>) -> Client {
        Client(stream.io().visitor.clone())
    }
}

impl Route {
    fn service(&'static self) -> MethodRouter<Arc<Server>> {
        let answer = move |State(server): State<Arc<Server>>,
                           ConnectInfo(Client(visitor)),
                           names: RawPathParams,
                           request| async move {
            let name = names.iter().map(|(_, name)| name).collect();
            let answered = server.answer_http(self, visitor, name, request).await;
            let mut response = answered.unwrap_or_else(|status| refusal(&status));
            for (name, value) in HEADERS {
                response.headers_mut().insert(name, HeaderValue::from_static(value));
            }
            response
        };
        let method = match self.method {
            "POST" => MethodFilter::POST,
            "DELETE" => MethodFilter::DELETE,
            _ => MethodFilter::GET,
        };
        on(method, answer)
    }
}

impl Server {
    /// Serves until it is dropped.
    pub async fn serve_http(self: Arc<Server>, listener: Listener) {
        let router = ROUTES.iter().fold(axum::Router::new(), |router, route| router.route(route.path, route.service()));
        let router = router.fallback(async || no_route(StatusCode::NOT_FOUND));
        let router =
            router.method_not_allowed_fallback(async || no_route(StatusCode::METHOD_NOT_ALLOWED)).with_state(self);
        axum::serve(Incoming(listener), router.into_make_service_with_connect_info::<Client>()).await.ok();
    }

    async fn answer_http(
        self: Arc<Server>,
        route: &Route,
        visitor: Visitor,
        name: String,
        request: Request,
    ) -> Result<Response, Status> {
        let ((head, body), refused) = (request.into_parts(), |error| call::status(&error, ""));
        let admitted = self.admit(route.need, &head.headers, Some(&visitor)).await.map_err(refused)?;
        if route.need != Nothing {
            same_site::check(&head.headers, visitor.seat.is_local()).map_err(refused)?;
        }
        match route.handler {
            Handler::Plain(answer) => Ok(answer(&self)),
            Handler::File(kind, text) => Ok(([(header::CONTENT_TYPE, kind)], text).into_response()),
            Handler::Api(answer) => {
                let limits = &self.mediator.admission.limits;
                let body =
                    axum::body::to_bytes(body, limits.request_bytes).await.map_err(|_| refused(limits.too_large()))?;
                answer(api::Call { server: self, admitted, name, body }).await
            }
        }
    }
}

fn no_route(code: StatusCode) -> Response {
    let known = ROUTES.iter().filter(|route| !matches!(route.handler, Handler::File(..)));
    let known = known.map(|route| format!("{} {}", route.method, route.path));
    (code, refusal(&Status::not_found(format!("the routes are {}", Vec::from_iter(known).join(", "))))).into_response()
}

fn refusal(status: &Status) -> Response {
    let code = match status.code() {
        Code::InvalidArgument => StatusCode::BAD_REQUEST,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::AlreadyExists | Code::FailedPrecondition | Code::Aborted => StatusCode::CONFLICT,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    let challenge = (code == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
    (code, challenge, api::reply(serde_json::json!({"error": api::error(status)}))).into_response()
}

/// A source or etcd that is down does not count: every node would fail the probe at once, and views can still answer.
fn ready(server: &Server) -> Response {
    match server.is_draining.load(Relaxed) {
        true => (StatusCode::SERVICE_UNAVAILABLE, "draining\n").into_response(),
        false => "ready\n".into_response(),
    }
}

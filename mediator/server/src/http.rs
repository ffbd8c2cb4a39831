//! The routes of `--http-listen`: liveness, readiness and metrics.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::extract::connect_info::Connected;
use axum::extract::{ConnectInfo, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::IncomingStream;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio_stream::StreamExt;
use xweir_core::Caller;
use xweir_proto::transport::{Connection, Listener, Visitor};
use xweir_proto::{code, v1};

use crate::Server;
use crate::gate::Need;

type Route = (&'static str, Need, fn(&Server) -> Response);

const ROUTES: [Route; 3] =
    [("/livez", Need::Nothing, live), ("/readyz", Need::Nothing, ready), ("/metrics", Need::Administrator, metrics)];

pub fn http_routes() -> impl Iterator<Item = &'static str> {
    ROUTES.iter().map(|route| route.0)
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

impl Server {
    /// Serves until it is dropped.
    pub async fn serve_http(self: Arc<Server>, listener: Listener) {
        let add = |router: axum::Router<Arc<Server>>, (path, need, answer): Route| {
            let handler = move |State(server): State<Arc<Server>>, ConnectInfo(Client(visitor)), headers: HeaderMap| async move {
                match server.admit(need, &headers, Some(&visitor)).await {
                    Ok(_) => answer(&server),
                    Err(error) => refusal(&error),
                }
            };
            router.route(path, get(handler))
        };
        let router = ROUTES.into_iter().fold(axum::Router::new(), add).with_state(self);
        axum::serve(Incoming(listener), router.into_make_service_with_connect_info::<Client>()).await.ok();
    }
}

fn refusal(error: &xweir_query::Error) -> Response {
    let text = format!("{error}\n");
    match error.code() {
        code::UNAUTHENTICATED => {
            (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], text).into_response()
        }
        code::DENIED => (StatusCode::FORBIDDEN, text).into_response(),
        _ => (StatusCode::TOO_MANY_REQUESTS, text).into_response(),
    }
}

fn live(_: &Server) -> Response {
    "live\n".into_response()
}

/// A source or etcd that is down does not count: every node would fail the probe at once, and views can still answer.
fn ready(server: &Server) -> Response {
    match server.is_draining.load(Relaxed) {
        true => (StatusCode::SERVICE_UNAVAILABLE, "draining\n").into_response(),
        false => "ready\n".into_response(),
    }
}

/// Names have no characters that a label would need escaped.
type Label = Vec<(&'static str, String)>;

fn gauges(views: &[v1::ViewInfo], value: fn(&v1::ViewInfo) -> Option<f64>) -> Family<Label, Gauge<f64, AtomicU64>> {
    let family = Family::<Label, Gauge<f64, AtomicU64>>::default();
    for (view, value) in views.iter().filter_map(|view| Some((view, value(view)?))) {
        family.get_or_create(&vec![("view", view.name.clone())]).set(value);
    }
    family
}

fn counters(label: &'static str, counts: impl IntoIterator<Item = (String, u64)>) -> Family<Label, Counter> {
    let family = Family::<Label, Counter>::default();
    counts.into_iter().for_each(|(name, count)| _ = family.get_or_create(&vec![(label, name)]).inc_by(count));
    family
}

fn metrics(server: &Server) -> Response {
    let (mut registry, mediator) = (Registry::with_prefix("xweir"), &server.mediator);
    server.journal.register(&mut registry);
    let views: Vec<_> =
        mediator.views(&Caller::default()).into_iter().filter(|view| view.refreshed.is_some()).collect();
    let by_view =
        |count: fn(&v1::ViewInfo) -> u64| counters("view", views.iter().map(|it| (it.name.clone(), count(it))));
    let age = |view: &v1::ViewInfo| Some(Duration::try_from(view.age?).ok()?.as_secs_f64());
    registry.register("view_hits", "Queries that used the view", by_view(|view| view.hits));
    registry.register("view_saved_bytes", "What the view spared its sources", by_view(|view| view.saved_bytes));
    registry.register("view_bytes", "The view's size on disk", gauges(&views, |view| Some(view.bytes as f64)));
    registry.register("view_age_seconds", "Since the view was last found current", gauges(&views, age));
    registry.register("source_errors", "Calls to the source that failed", counters("source", mediator.source_errors()));

    let mut level = |name: &str, help: &str, value: usize| registry.register(name, help, ConstGauge::new(value as i64));
    let (admitted, running) = mediator.admission.load();
    level("queries_running", "Queries that run on this node", running);
    level(
        "queries_waiting",
        "Queries that wait for a turn, a reader or another node",
        admitted.saturating_sub(running),
    );
    level("connections", "Open connections", server.connections.open());
    level("hot_bytes", "Views in memory", mediator.hot_bytes() as usize);
    if let Some(cluster) = &server.cluster {
        level("nodes", "Members of the cluster", cluster.size());
        level("etcd_up", "Whether the last read of etcd succeeded", cluster.etcd_error().is_none().into());
    }
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, &registry) {
        Ok(()) => ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
            .into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

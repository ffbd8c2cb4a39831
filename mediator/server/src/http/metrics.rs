//! `/metrics`, in the text format of Prometheus.

use std::sync::atomic::AtomicU64;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use xweir_core::Caller;
use xweir_proto::v1;

use crate::Server;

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

fn memory_by_component(server: &Server, views: &[v1::ViewInfo]) -> Family<Label, Gauge> {
    let family = Family::<Label, Gauge>::default();
    for view in views {
        for (component, bytes) in server.mediator.memory_of_view(&view.name).into_iter().flat_map(|it| it.components())
        {
            family.get_or_create(&vec![("view", view.name.clone()), ("component", component.into())]).set(bytes as i64);
        }
    }
    family
}

fn bad_files_by_source(server: &Server) -> Family<Label, Gauge> {
    let family = Family::<Label, Gauge>::default();
    for source in server.mediator.sources(&Caller::default()).iter().filter(|source| source.bad_files.is_some()) {
        family.get_or_create(&vec![("source", source.name.clone())]).set(source.bad_file_count() as i64);
    }
    family
}

pub fn all(server: &Server) -> Response {
    let (mut registry, mediator) = (Registry::with_prefix("xweir"), &server.mediator);
    server.journal.register(&mut registry);
    let views: Vec<_> =
        mediator.views(&Caller::default()).into_iter().filter(|view| view.refreshed.is_some()).collect();
    let by_view =
        |count: fn(&v1::ViewInfo) -> u64| counters("view", views.iter().map(|it| (it.name.clone(), count(it))));
    let age = |view: &v1::ViewInfo| Some(view.age()?.as_secs_f64());
    registry.register("view_hits", "Queries that used the view", by_view(|view| view.hits));
    registry.register("view_saved_bytes", "What the view spared its sources", by_view(|view| view.saved_bytes));
    registry.register("view_bytes", "The view's size on disk", gauges(&views, |view| Some(view.bytes as f64)));
    registry.register("view_memory_bytes", "What the view has in memory", memory_by_component(server, &views));
    registry.register("view_age_seconds", "Since the view was last found current", gauges(&views, age));
    let source_errors = counters("source", mediator.source_errors());
    registry.register("source_errors", "Calls to the source that failed, and bad files that were found", source_errors);
    registry.register("source_bad_files", "Files that cannot be read as XML", bad_files_by_source(server));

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

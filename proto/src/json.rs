//! Messages as JSON. The command line's `--format json` and the HTTP API both give these.

use std::time::Duration;

use serde_json::{Value, json};

use crate::v1;

fn unless_empty(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

pub fn list<T>(all: &[T], one: impl Fn(&T) -> Value) -> Value {
    all.iter().map(one).collect()
}

pub fn summary(summary: &v1::Summary) -> Value {
    let mut object = json!({
        "mode": summary.mode().label(),
        "views": summary.views,
        "indexes": summary.indexes,
        "stale": summary.stale,
        "source_requests": summary.source_requests,
        "source_items": summary.source_items,
        "source_bytes": summary.source_bytes,
        "warnings": summary.warnings,
    });
    if !summary.traces.is_empty() {
        object["traces"] = json!(summary.traces);
    }
    if !summary.node.is_empty() {
        object["node"] = json!(summary.node);
    }
    if !summary.plan.is_empty() {
        object["plan"] = plan(&summary.plan);
    }
    object
}

pub fn explanation(explained: &v1::ExplainResponse) -> Value {
    json!({"text": explained.text, "summary": explained.summary.as_ref().map(summary), "plan": plan(&explained.plan)})
}

/// The trees of a plan. Each node has its children inside it.
fn plan(mut nodes: &[v1::PlanNode]) -> Value {
    let mut trees = Vec::new();
    while let [node, rest @ ..] = nodes {
        let descendants = rest.iter().take_while(|below| below.depth > node.depth).count();
        let mut tree = json!({"role": node.role().label(), "text": node.text});
        if !node.name.is_empty() {
            tree["name"] = json!(node.name);
        }
        if node.mode() != v1::Mode::Unspecified {
            tree["mode"] = json!(node.mode().label());
        }
        if !node.figures.is_empty() {
            tree["figures"] = json!(node.figures);
        }
        tree["children"] = plan(&rest[..descendants]);
        trees.push(tree);
        nodes = &rest[descendants..];
    }
    Value::Array(trees)
}

impl v1::ViewInfo {
    pub fn age(&self) -> Option<Duration> {
        self.age?.try_into().ok()
    }

    /// In RFC 3339.
    pub fn refreshed_at(&self) -> Option<String> {
        Some(humantime::format_rfc3339_seconds(self.refreshed?.try_into().ok()?).to_string())
    }
}

impl v1::ViewMemory {
    pub fn components(self) -> [(&'static str, u64); 7] {
        let v1::ViewMemory { structure, values, lists, positions, joined, indexes, directory } = self;
        [
            ("structure", structure),
            ("values", values),
            ("lists", lists),
            ("positions", positions),
            ("joined", joined),
            ("indexes", indexes),
            ("directory", directory),
        ]
    }
}

pub fn view(view: &v1::ViewInfo) -> Value {
    json!({
        "name": view.name,
        "kind": view.kind,
        "automatic": view.automatic,
        "language": view.language().label(),
        "context": unless_empty(&view.context),
        "query": view.query,
        "items": view.items,
        "bytes": view.bytes,
        "hits": view.hits,
        "saved_bytes": view.saved_bytes,
    "changed_modules": view.changed_modules,
        "age_seconds": view.age().map(|age| age.as_secs_f64()),
        "refreshed": view.refreshed_at(),
        "error": unless_empty(&view.error),
        "memory": view.memory.map(|memory| Value::from_iter(memory.components())),
    })
}

pub fn index(v1::IndexInfo { name, view, path, automatic, entries, bytes, hits }: &v1::IndexInfo) -> Value {
    json!({"name": name, "view": view, "path": path, "automatic": automatic, "entries": entries, "bytes": bytes, "hits": hits})
}

pub fn user(user: &v1::UserInfo) -> Value {
    json!({"name": user.name, "administrator": user.administrator, "grants": user.grants})
}

pub fn source(source: &v1::SourceInfo) -> Value {
    json!({
        "name": source.name,
        "url": source.url,
        "process_id": Some(source.process_id).filter(|&id| id != 0),
        "bad_files": source.bad_file_count(),
        "bad_file_causes": source.bad_files.as_ref().map_or(&[][..], |files| &files.causes),
    })
}

fn column(column: &v1::ColumnInfo) -> Value {
    json!({"name": column.name, "type": column.r#type, "element": column.element, "sql_type": column.sql_type})
}

fn document(document: &v1::DocumentInfo) -> Value {
    json!({
        "name": document.name,
        "bytes": document.bytes,
        "element": unless_empty(&document.element),
        "columns": list(&document.columns, column),
        "key": document.key,
        "error": unless_empty(&document.error),
    })
}

fn path(path: &v1::PathInfo) -> Value {
    json!({
        "depth": path.depth,
        "namespace": path.namespace,
        "prefix": path.prefix,
        "local_name": path.local_name,
        "is_attribute": path.is_attribute,
        "count": path.count,
        "samples": path.samples,
        "sql_type": unless_empty(&path.sql_type),
    })
}

pub fn description(source: &v1::SourceDescription) -> Value {
    json!({
        "kind": source.kind,
        "has_tables": source.has_tables(),
        "documents": list(&source.documents, document),
        "paths": list(&source.paths, path),
        "has_more_paths": source.has_more_paths,
        "warnings": source.warnings,
    })
}

fn node(v1::NodeInfo { name, version, answers, views, bytes }: &v1::NodeInfo) -> Value {
    json!({"name": name, "version": version, "answers": answers, "views": views, "bytes": bytes})
}

pub fn status(status: &v1::StatusResponse) -> Value {
    let placement = |it: &v1::Placement| json!({"view": it.view, "owners": it.owners, "holders": it.holders});
    let counts = |v1::QueryCounts { view_only, view_plus_source, source_only, failed }| json!({"view_only": view_only, "view_plus_source": view_plus_source, "source_only": source_only, "failed": failed});
    json!({
        "version": status.version,
        "process_id": status.process_id,
        "uptime_seconds": status.uptime_seconds,
        "views": status.views,
        "hot_bytes": status.hot_bytes,
        "sources": list(&status.sources, source),
        "nodes": list(&status.nodes, node),
        "placements": list(&status.placements, placement),
        "etcd_error": unless_empty(&status.etcd_error),
        "user": unless_empty(&status.user),
        "administrator": status.administrator,
        "queries": status.queries.map(counts),
    })
}

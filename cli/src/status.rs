//! `xweir status`.

use std::io::{self, Write};
use std::time::Duration;

use bytesize::ByteSize;
use serde_json::{Value, json};
use xweir_proto::v1;

use crate::Outcome;
use crate::admin::{print_json, print_sources, print_table, source_json};
use crate::args::{ListFormat, Server};
use crate::query::{counted, within};

const TIMEOUT: Duration = Duration::from_secs(8);

pub async fn run(server: &Server, format: ListFormat) -> Outcome {
    let ask = async {
        let mut client = server.connect().await?;
        let status = client.admin.status(v1::StatusRequest {}).await?.into_inner();
        if format == ListFormat::Json { print_json(json_of(&status)) } else { print(&status, &client.address) }
    };
    within(Some(TIMEOUT), ask).await
}

fn json_of(status: &v1::StatusResponse) -> Value {
    let node = |v1::NodeInfo { name, version, answers, views, bytes }: &v1::NodeInfo| json!({"name": name, "version": version, "answers": answers, "views": views, "bytes": bytes});
    let placement = |it: &v1::Placement| json!({"view": it.view, "owners": it.owners, "holders": it.holders});
    json!({
        "version": status.version,
        "process_id": status.process_id,
        "uptime_seconds": status.uptime_seconds,
        "views": status.views,
        "hot_bytes": status.hot_bytes,
        "sources": Value::from_iter(status.sources.iter().map(source_json)),
        "nodes": Value::from_iter(status.nodes.iter().map(node)),
        "placements": Value::from_iter(status.placements.iter().map(placement)),
        "etcd_error": Some(&status.etcd_error).filter(|error| !error.is_empty()),
    })
}

fn print(status: &v1::StatusResponse, address: &str) -> Outcome {
    let (mut out, uptime) = (io::stdout(), humantime::format_duration(Duration::from_secs(status.uptime_seconds)));
    writeln!(out, "xweir {} at {address}, process {}, up for {uptime}", status.version, status.process_id)?;
    writeln!(out, "{}, {} in memory", counted(status.views.into(), "view"), ByteSize(status.hot_bytes))?;
    if !status.etcd_error.is_empty() {
        writeln!(out, "{}; the catalog cannot change, and the rest may be out of date", status.etcd_error)?;
    }
    print_sources(&status.sources)?;
    if status.nodes.is_empty() {
        return Ok(());
    }
    let node = |node: &v1::NodeInfo| {
        let state = if node.answers { "up" } else { "does not answer" };
        [
            node.name.clone(),
            state.into(),
            node.version.clone(),
            node.views.to_string(),
            ByteSize(node.bytes).to_string(),
        ]
    };
    writeln!(out)?;
    print_table(
        [["NODE", "STATE", "VERSION", "VIEWS", "SIZE"].map(String::from)]
            .into_iter()
            .chain(status.nodes.iter().map(node)),
    )?;
    let placement = |it: &v1::Placement| {
        let awaited: Vec<_> = it.owners.iter().filter(|owner| !it.holders.contains(owner)).cloned().collect();
        [it.view.clone(), it.holders.join(", "), awaited.join(", ")]
    };
    writeln!(out)?;
    print_table(
        [["VIEW", "HELD BY", "MOVING TO"].map(String::from)].into_iter().chain(status.placements.iter().map(placement)),
    )
}

//! `xweir status`.

use std::io::Write;
use std::time::Duration;

use bytesize::ByteSize;
use xweir_client::{Client, v1};
use xweir_proto::json;

use super::sources::print_sources;
use crate::Outcome;
use crate::args::ListFormat;
use crate::terminal::listing::{counted, print_headed, print_json};
use crate::terminal::{out, printable};

pub const TIMEOUT: Duration = Duration::from_secs(8);

pub async fn run(client: &Client, format: ListFormat) -> Outcome {
    let status = client.admin().status(v1::StatusRequest {}).await?.into_inner();
    if format == ListFormat::Json { print_json(json::status(&status)) } else { print(&status, client.address()) }
}

fn print_bad_files(source: &v1::SourceInfo) -> Outcome {
    let Some(files) = source.bad_files.as_ref().filter(|files| files.count > 0) else { return Ok(()) };
    let (name, mut out) = (&source.name, out());
    writeln!(out, "\nThe source {name} has {}:", counted(files.count, "bad file"))?;
    files.causes.iter().try_for_each(|cause| writeln!(out, "  {}", printable(cause)))?;
    if files.count > files.causes.len() as u64 {
        writeln!(out, "  and more, which `xweir source describe {name} --all` lists")?;
    }
    Ok(())
}

fn print(status: &v1::StatusResponse, address: &str) -> Outcome {
    let (mut out, uptime) = (out(), humantime::format_duration(Duration::from_secs(status.uptime_seconds)));
    writeln!(out, "xweir {} at {address}, process {}, up for {uptime}", status.version, status.process_id)?;
    writeln!(out, "{}, {} in memory", counted(status.views.into(), "view"), ByteSize(status.hot_bytes))?;
    if !status.etcd_error.is_empty() {
        writeln!(out, "{}; the catalog cannot change, and the rest may be out of date", status.etcd_error)?;
    }
    print_sources(&status.sources, ListFormat::Table)?;
    status.sources.iter().try_for_each(print_bad_files)?;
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
    print_headed(["NODE", "STATE", "VERSION", "VIEWS", "SIZE"], status.nodes.iter().map(node))?;
    let placement = |it: &v1::Placement| {
        let awaited: Vec<_> = it.owners.iter().filter(|owner| !it.holders.contains(owner)).cloned().collect();
        [it.view.clone(), it.holders.join(", "), awaited.join(", ")]
    };
    writeln!(out)?;
    print_headed(["VIEW", "HELD BY", "MOVING TO"], status.placements.iter().map(placement))
}

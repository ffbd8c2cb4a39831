//! `xweir source`.

use xweir_adapters::Location;
use xweir_client::{Client, v1};
use xweir_net::url::AdapterUrl;
use xweir_proto::json;

use crate::Outcome;
use crate::args::{ListFormat, SourceAction};
use crate::terminal::listing::{print_json, print_list, tell};

fn adapter_of(source: &v1::SourceInfo) -> String {
    match source.process_id {
        0 if source.url.is_empty() => String::new(),
        0 if AdapterUrl::parse(&source.url).is_some() => "elsewhere".into(),
        0 => "restarting".into(),
        id => format!("process {id}"),
    }
}

pub fn print_sources(sources: &[v1::SourceInfo], format: ListFormat) -> Outcome {
    let row = |source: &v1::SourceInfo| [source.name.clone(), adapter_of(source), source.url.clone()];
    print_list(sources, format, ["NAME", "ADAPTER", "URL"], row, json::source)
}

pub async fn run(client: &Client, action: SourceAction) -> Outcome {
    let mut admin = client.admin();
    match action {
        SourceAction::Add { name, url } => {
            let added =
                admin.add_source(v1::AddSourceRequest { name, url: Location::parse(&url)?.url()? }).await?.into_inner();
            tell(format!("added the source {}: {}", added.name, added.url))
        }
        SourceAction::List { format } => {
            let sources = admin.list_sources(v1::ListSourcesRequest {}).await?.into_inner().sources;
            print_sources(&sources, format)
        }
        SourceAction::Describe { name, all, format } => {
            let described = admin.describe_source(v1::SourceName { name: name.clone() }).await?.into_inner();
            match format {
                ListFormat::Json => print_json(json::description(&described)),
                ListFormat::Table => super::describe::print(&name, &described, all),
            }
        }
        SourceAction::Remove { name } => {
            admin.remove_source(v1::SourceName { name: name.clone() }).await?;
            tell(format!("removed the source {name}"))
        }
    }
}

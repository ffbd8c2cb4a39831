//! `xweir query` and `xweir explain`.

use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use serde_json::json;
use xweir_proto::v1;

use crate::args::{Format, Language, QueryOptions, Text, require_names};
use crate::client::{Client, with_timeout};
use crate::namespaces::Found;
use crate::rows::Printer;
use crate::{Failure, Outcome, serve};

/// How much longer than its timeout a query waits for the server to say that it has stopped.
const GRACE: Duration = Duration::from_secs(2);

/// A file as people save it: in UTF-8 or UTF-16, with or without a byte order mark.
pub fn text_of(path: &Path, content: io::Result<Vec<u8>>) -> Outcome<String> {
    let unreadable = |cause: String| Failure::Request(format!("cannot read {}: {cause}", path.display()));
    xweir_xml::decode(&content.map_err(|error| unreadable(format!("{error}; check the path")))?)
        .map(Into::into)
        .map_err(|malformed| unreadable(format!("line {} is not UTF-8; save the file so", malformed.line)))
}

impl Text {
    pub fn read(&self) -> Outcome<String> {
        let given = || Ok(self.query.clone().unwrap_or_default());
        self.file.as_ref().map_or_else(given, |path| text_of(path, std::fs::read(path)))
    }
}

fn request(options: &QueryOptions) -> Outcome<v1::QueryRequest> {
    require_names(&options.bindings, "--bind NAME=VALUE")?;
    Ok(v1::QueryRequest {
        query: options.text.read()?,
        context: options.text.context.clone().unwrap_or_default(),
        bindings: options
            .bindings
            .iter()
            .map(|(name, value)| (name.trim_start_matches('$').into(), value.clone()))
            .collect(),
        language: v1::Language::from(options.text.lang).into(),
        cache: v1::Cache::from(options.cache).into(),
        max_staleness: options.max_staleness.and_then(|bound| bound.try_into().ok()),
    })
}

pub async fn within(timeout: Option<Duration>, work: impl Future<Output = Outcome>) -> Outcome {
    let Some(timeout) = timeout else { return work.await };
    let late = |_| Failure::Request("the server did not answer within the timeout".into());
    tokio::time::timeout(timeout.saturating_add(GRACE), work).await.map_err(late)?
}

/// Runs `work` against the server, or against a private one if the options name sources or modules.
async fn with_client(options: &QueryOptions, work: impl AsyncFnOnce(Client) -> Outcome) -> Outcome {
    match options.sources.as_slice() {
        [] if options.module_path.is_none() => {
            within(options.timeout, async { work(options.server.connect().await?).await }).await
        }
        sources => {
            let work = async |client| within(options.timeout, work(client)).await;
            serve::privately(sources, options.query_memory, options.module_path.clone(), options.server.tls()?, work)
                .await
        }
    }
}

pub async fn query(options: QueryOptions) -> Outcome {
    let request = request(&options)?;
    let format = options.format.unwrap_or(if options.text.lang == Language::Sql { Format::Table } else { Format::Xml });
    with_client(&options, async |mut client| {
        let (mut printer, mut command) =
            (Printer::new(BufWriter::with_capacity(1 << 16, io::stdout()), format), String::new());
        let mut found = Found::default();
        let print = |response: &v1::QueryResponse| {
            found.note(&response.items);
            command.clone_from(&response.command);
            Ok(printer.print(response)?)
        };
        let summary = client.query(with_timeout(request.clone(), options.timeout), print).await?;
        match format {
            Format::Json if !command.is_empty() => {
                writeln!(
                    io::stdout(),
                    "{}",
                    json!({"command": command, "columns": [], "rows": [], "summary": summary_json(&summary)})
                )
            }
            _ if !command.is_empty() => writeln!(io::stderr(), "{command}"),
            Format::Json => printer.finish(summary_json(&summary)).map(drop),
            _ => {
                let size = printer.finish(summary_json(&summary))?.map(|size| format!("{size}, "));
                writeln!(io::stderr(), "{}{}", size.unwrap_or_default(), summary_line(&summary))
            }
        }?;
        if let Some(hint) = found.hint(&mut client, &request).await {
            writeln!(io::stderr(), "{hint}")?;
        }
        Ok(())
    })
    .await
}

pub async fn explain(options: QueryOptions, analyze: bool) -> Outcome {
    let request = with_timeout(v1::ExplainRequest { query: Some(request(&options)?), analyze }, options.timeout);
    with_client(&options, async |mut client| {
        let v1::ExplainResponse { text, summary } = client.queries.explain(request).await?.into_inner();
        Ok(match options.format {
            None | Some(Format::Xml | Format::Csv | Format::Table) => write!(io::stdout(), "{text}"),
            Some(Format::Json) => writeln!(
                io::stdout(),
                "{}",
                json!({"text": text, "summary": summary_json(&summary.unwrap_or_default())})
            ),
        }?)
    })
    .await
}

fn summary_json(summary: &v1::Summary) -> serde_json::Value {
    let mut object = json!({
        "mode": summary.mode().label(),
        "views": summary.views,
        "indexes": summary.indexes,
        "stale": summary.stale,
        "source_requests": summary.source_requests,
        "source_items": summary.source_items,
        "source_bytes": summary.source_bytes,
    });
    if !summary.node.is_empty() {
        object["node"] = json!(summary.node);
    }
    object
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Such as "view_plus_source: from view dear; sources sent 2 items (310 B) in 1 request".
pub fn summary_line(summary: &v1::Summary) -> String {
    let views = match summary.views.as_slice() {
        [] => String::new(),
        names if summary.indexes.is_empty() => format!("from view {}; ", names.join(", ")),
        names => format!("from view {}, by index {}; ", names.join(", "), summary.indexes.join(", ")),
    };
    let sent = match summary.source_requests {
        0 => "nothing".into(),
        requests => format!(
            "{} ({}) in {}",
            counted(summary.source_items, "item"),
            ByteSize(summary.source_bytes),
            counted(requests, "request")
        ),
    };
    let (stale, node) =
        (if summary.stale { ", stale" } else { "" }, if summary.node.is_empty() { "" } else { "; ran on " });
    format!("{}{stale}: {views}sources sent {sent}{node}{}", summary.mode().label(), summary.node)
}

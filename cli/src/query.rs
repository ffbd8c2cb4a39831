//! `xweir query` and `xweir explain`.

use std::io::Write;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use serde_json::json;
use xweir_client::{Client, Query, v1};
use xweir_proto::json;

use crate::Outcome;
use crate::args::{Asking, Format, Setting, Target, require_names};
use crate::connection::within;
use crate::listen::stop_signal;
use crate::namespaces::Found;
use crate::rows::Printer;
use crate::terminal::listing::{counted, print_json, tell, warn};
use crate::terminal::{self, Style};

impl Asking {
    pub fn query(&self, text: String, Setting { lang, context }: &Setting) -> Outcome<Query> {
        require_names(&self.bindings, "--bind NAME=VALUE")?;
        let query =
            Query::new((*lang).into(), text).context(context.clone().unwrap_or_default()).cache(self.cache.into());
        let query = self.bindings.iter().fold(query, |query, (name, value)| query.bind(name, value));
        Ok(query.max_staleness(self.max_staleness).timeout(self.timeout))
    }
}

/// Runs `work` against the server, or against a private one.
pub async fn with_client(
    target: &Target,
    timeout: Option<Duration>,
    work: impl AsyncFnOnce(&Client) -> Outcome,
) -> Outcome {
    match target.private_server().await? {
        None => within(timeout, async { work(&target.server.connect().await?).await }).await,
        Some(private) => {
            let client = private.client.clone();
            private.serve(stop_signal()?, within(timeout, work(&client))).await
        }
    }
}

/// Prints the answer, and then how it came about. With `is_timed`, that line has the number of items and the time.
pub async fn query(client: &Client, query: &Query, format: Option<Format>, is_timed: bool) -> Outcome {
    let is_sql = query.request.language() == v1::Language::Sql;
    let (format, began) = (format.unwrap_or(if is_sql { Format::Table } else { Format::Xml }), Instant::now());
    let (mut printer, mut found) = (Printer::new(terminal::buffered_out(), format), Found::default());
    let mut answer = client.query(query).await?;
    while let Some(items) = answer.next_batch().await? {
        found.note(&items);
        printer.print(&answer.columns, &items)?;
    }
    let summary = json::summary(&answer.summary);
    match (format, answer.command.as_str()) {
        (Format::Json, "") if !is_timed => drop(printer.finish(summary)?),
        (_, "") => {
            let size = counted(printer.finish(summary)?, if is_sql { "row" } else { "item" });
            let lead = match (is_timed, is_sql) {
                (true, _) => format!("{size} in {:.1?}, ", began.elapsed()),
                (_, true) => format!("{size}, "),
                _ => String::new(),
            };
            terminal::err().paint(Style::Faint, &(lead + &summary_line(&answer.summary)))?;
            tell("")?
        }
        (Format::Json, command) => {
            print_json(json!({"command": command, "columns": [], "rows": [], "summary": summary}))?
        }
        (_, command) => tell(command)?,
    }
    answer.summary.traces.iter().try_for_each(|trace| tell(format!("trace: {}", terminal::printable(trace))))?;
    warn(&answer.summary.warnings)?;
    found.hint(client, &query.request).await.map_or(Ok(()), tell)
}

pub async fn explain(client: &Client, query: &Query, format: Option<Format>, analyze: bool) -> Outcome {
    let explained = client.explain(query, analyze).await?;
    match format {
        Some(Format::Json) => print_json(json::explanation(&explained)),
        _ => Ok(write!(terminal::out(), "{}", explained.text)?),
    }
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

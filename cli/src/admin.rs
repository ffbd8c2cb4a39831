//! `xweir view`, `xweir index` and `xweir source`.

use std::io::{self, Write};
use std::time::Duration;

use bytesize::ByteSize;
use serde_json::{Value, json};
use xweir_adapters::Location;
use xweir_proto::url::AdapterUrl;
use xweir_proto::v1;

use crate::args::{IndexAction, ListFormat, Server, SourceAction, ViewAction};
use crate::query::counted;
use crate::{Failure, Outcome};

/// A list shows this much of a view's definition.
const SHOWN_CHARACTERS: usize = 60;

/// Prints rows with their columns aligned.
pub fn print_table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Outcome {
    let rows: Vec<[String; N]> = rows.into_iter().collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(200));
    for row in &rows {
        let cells: Vec<String> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        writeln!(io::stdout(), "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

pub fn print_json(value: Value) -> Outcome {
    Ok(writeln!(io::stdout(), "{value}")?)
}

pub fn tell(news: String) -> Outcome {
    Ok(writeln!(io::stderr(), "{news}")?)
}

pub fn size_of_view(view: &v1::ViewInfo) -> String {
    format!("{}, {} on disk", counted(view.items, "item"), ByteSize(view.bytes))
}

fn origin(view: &v1::ViewInfo) -> &'static str {
    if view.automatic { "automatic" } else { "declared" }
}

fn age_of(view: &v1::ViewInfo) -> Option<Duration> {
    view.age?.try_into().ok()
}

fn refreshed_at(view: &v1::ViewInfo) -> Option<String> {
    Some(humantime::format_rfc3339_seconds(view.refreshed?.try_into().ok()?).to_string())
}

fn view_json(view: &v1::ViewInfo) -> Value {
    json!({
        "name": view.name,
        "kind": view.kind,
        "automatic": view.automatic,
        "language": view.language().as_str_name().to_lowercase(),
        "context": Some(&view.context).filter(|context| !context.is_empty()),
        "query": view.query,
        "items": view.items,
        "bytes": view.bytes,
        "hits": view.hits,
        "saved_bytes": view.saved_bytes,
        "age_seconds": age_of(view).map(|age| age.as_secs_f64()),
        "refreshed": refreshed_at(view),
        "error": Some(&view.error).filter(|error| !error.is_empty()),
    })
}

fn view_row(view: &v1::ViewInfo) -> [String; 8] {
    let mut definition = xweir_xml::chars::collapse(&view.query);
    if let Some((cut, _)) = definition.char_indices().nth(SHOWN_CHARACTERS) {
        definition.replace_range(cut.., "...");
    }
    let (size, saved) = (ByteSize(view.bytes).to_string(), ByteSize(view.saved_bytes).to_string());
    [
        view.name.clone(),
        view.kind.clone(),
        origin(view).into(),
        view.items.to_string(),
        size,
        view.hits.to_string(),
        saved,
        definition,
    ]
}

pub async fn view(server: &Server, action: ViewAction) -> Outcome {
    let mut admin = server.connect().await?.admin;
    match action {
        ViewAction::Create { name, text, is_virtual } => {
            let language = v1::Language::from(text.lang).into();
            let request = v1::CreateViewRequest {
                name,
                query: text.read()?,
                context: text.context.unwrap_or_default(),
                language,
                r#virtual: is_virtual,
            };
            let view = admin.create_view(request).await?.into_inner();
            match view.kind.as_str() {
                "unstored" => tell(format!(
                    "created the view {}; its result can change by itself, so it is worked out at each use",
                    view.name
                )),
                "virtual" => tell(format!("created the virtual view {}", view.name)),
                "sql" => tell(format!("created the SQL view {}", view.name)),
                kind => tell(format!("created the {kind} view {}: {}", view.name, size_of_view(&view))),
            }
        }
        ViewAction::List { format } => {
            let views = admin.list_views(v1::ListViewsRequest {}).await?.into_inner().views;
            let head = ["NAME", "KIND", "ORIGIN", "ITEMS", "SIZE", "HITS", "SAVED", "DEFINITION"].map(String::from);
            match format {
                ListFormat::Json => print_json(views.iter().map(view_json).collect()),
                ListFormat::Table => print_table([head].into_iter().chain(views.iter().map(view_row))),
            }
        }
        ViewAction::Show { name, format } => match (admin.show_view(v1::ViewName { name }).await?.into_inner(), format)
        {
            (view, ListFormat::Json) => print_json(view_json(&view)),
            (view, ListFormat::Table) => {
                let is_for_sql = view.language() == v1::Language::Sql;
                let lines = [
                    ("name", view.name.clone()),
                    ("kind", format!("{}, {}", view.kind, origin(&view))),
                    ("size", size_of_view(&view)),
                    ("hits", format!("{}, which saved about {}", view.hits, ByteSize(view.saved_bytes))),
                    (
                        "age",
                        age_of(&view)
                            .map(|age| {
                                format!(
                                    "last found current {} ago",
                                    humantime::format_duration(Duration::from_secs(age.as_secs()))
                                )
                            })
                            .unwrap_or_default(),
                    ),
                    ("refreshed", refreshed_at(&view).unwrap_or_default()),
                    ("error", view.error.clone()),
                    ("language", view.language().as_str_name().to_lowercase()),
                    ("context", view.context),
                    ("query", view.query),
                ];
                print_table(
                    lines
                        .into_iter()
                        .filter(|(_, value)| !value.is_empty())
                        .filter(|(label, _)| !is_for_sql || !["size", "hits"].contains(label))
                        .map(|(label, value)| [label.into(), value]),
                )
            }
        },
        ViewAction::Refresh { name } => {
            let view = admin.refresh_view(v1::ViewName { name }).await?.into_inner();
            tell(format!("the view {} is up to date: {}", view.name, size_of_view(&view)))
        }
        ViewAction::Drop { name } => {
            admin.drop_view(v1::ViewName { name: name.clone() }).await?;
            tell(format!("dropped the view {name}"))
        }
    }
}

fn index_json(index: &v1::IndexInfo) -> Value {
    let v1::IndexInfo { name, view, path, automatic, entries, bytes, hits } = index;
    json!({"name": name, "view": view, "path": path, "automatic": automatic, "entries": entries, "bytes": bytes, "hits": hits})
}

fn index_row(index: &v1::IndexInfo) -> [String; 6] {
    let (origin, size) = if index.automatic {
        ("automatic", "in memory".into())
    } else {
        ("declared", ByteSize(index.bytes).to_string())
    };
    [
        index.view.clone(),
        xweir_xml::chars::collapse(&index.path),
        origin.into(),
        index.entries.to_string(),
        size,
        index.hits.to_string(),
    ]
}

pub async fn index(server: &Server, action: IndexAction) -> Outcome {
    let mut admin = server.connect().await?.admin;
    match action {
        IndexAction::Create { view, path } => {
            let v1::IndexInfo { name, view, path, entries, bytes, .. } =
                admin.create_index(v1::IndexName { view, path }).await?.into_inner();
            tell(format!("created the index {name}: {}, {} on disk", counted(entries, "value"), ByteSize(bytes)))?;
            let warning = format!(
                "warning: {path} matches nothing in the view {view} yet; a path starts at the document, and //name finds a name anywhere"
            );
            if entries == 0 { tell(warning) } else { Ok(()) }
        }
        IndexAction::List { format } => {
            let indexes = admin.list_indexes(v1::ListIndexesRequest {}).await?.into_inner().indexes;
            let head = ["VIEW", "PATH", "ORIGIN", "VALUES", "SIZE", "HITS"].map(String::from);
            match format {
                ListFormat::Json => print_json(indexes.iter().map(index_json).collect()),
                ListFormat::Table => print_table([head].into_iter().chain(indexes.iter().map(index_row))),
            }
        }
        IndexAction::Drop { view, path } => {
            let named = path.as_deref().map(|path| (view.as_str(), path)).or_else(|| view.split_once(':'));
            let (view, path) = named
                .ok_or_else(|| Failure::WrongCall("the path is missing; write xweir index drop VIEW PATH".into()))?;
            admin.drop_index(v1::IndexName { view: view.into(), path: path.into() }).await?;
            tell(format!("dropped the index {view}:{path}"))
        }
    }
}

fn adapter_of(source: &v1::SourceInfo) -> String {
    match source.process_id {
        0 if source.url.is_empty() => String::new(),
        0 if AdapterUrl::parse(&source.url).is_some() => "elsewhere".into(),
        0 => "restarting".into(),
        id => format!("process {id}"),
    }
}

pub fn source_json(source: &v1::SourceInfo) -> Value {
    json!({"name": source.name, "url": source.url, "process_id": Some(source.process_id).filter(|&id| id != 0)})
}

pub fn print_sources(sources: &[v1::SourceInfo]) -> Outcome {
    let rows = sources.iter().map(|source| [source.name.clone(), adapter_of(source), source.url.clone()]);
    print_table([["NAME", "ADAPTER", "URL"].map(String::from)].into_iter().chain(rows))
}

pub async fn source(server: &Server, action: SourceAction) -> Outcome {
    let mut admin = server.connect().await?.admin;
    match action {
        SourceAction::Add { name, url } => {
            let added = admin
                .add_source(v1::AddSourceRequest { name, url: Location::parse(&url)?.to_string() })
                .await?
                .into_inner();
            tell(format!("added the source {}: {}", added.name, added.url))
        }
        SourceAction::List { format } => {
            let sources = admin.list_sources(v1::ListSourcesRequest {}).await?.into_inner().sources;
            if format == ListFormat::Json {
                print_json(sources.iter().map(source_json).collect())
            } else {
                print_sources(&sources)
            }
        }
        SourceAction::Describe { name, all } => {
            let described = admin.describe_source(v1::SourceName { name: name.clone() }).await?.into_inner();
            crate::describe::print(&name, &described, all)
        }
        SourceAction::Remove { name } => {
            admin.remove_source(v1::SourceName { name: name.clone() }).await?;
            tell(format!("removed the source {name}"))
        }
    }
}

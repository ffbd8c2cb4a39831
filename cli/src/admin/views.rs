//! `xweir view`.

use std::time::Duration;

use bytesize::ByteSize;
use xweir_client::{Client, v1};
use xweir_proto::json;

use crate::Outcome;
use crate::args::{ListFormat, ViewAction};
use crate::terminal::listing::{counted, print_json, print_list, print_table, tell, warn};
use crate::terminal::progress;

/// A list shows this much of a view's definition.
const SHOWN_CHARACTERS: usize = 60;

pub fn size_of_view(view: &v1::ViewInfo) -> String {
    format!("{}, {} on disk", counted(view.items, "item"), ByteSize(view.bytes))
}

fn origin(view: &v1::ViewInfo) -> &'static str {
    if view.automatic { "automatic" } else { "declared" }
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

pub async fn run(client: &Client, action: ViewAction) -> Outcome {
    let mut admin = client.admin();
    match action {
        ViewAction::Create { name, text, is_virtual } => {
            let language = v1::Language::from(text.setting.lang).into();
            let query = text.read()?;
            let request = v1::CreateViewRequest {
                name: name.clone(),
                modules: text.modules(&query).await?,
                query,
                context: text.setting.context.unwrap_or_default(),
                language,
                r#virtual: is_virtual,
            };
            let view = progress::during(client, &name, admin.create_view(request)).await?.into_inner();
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
            let head = ["NAME", "KIND", "ORIGIN", "ITEMS", "SIZE", "HITS", "SAVED", "DEFINITION"];
            print_list(&views, format, head, view_row, json::view)?;
            views.iter().try_for_each(warn_of_changed_modules)
        }
        ViewAction::Show { name, format } => {
            let view = admin.show_view(v1::ViewName { name }).await?.into_inner();
            warn_of_changed_modules(&view)?;
            if format == ListFormat::Json { print_json(json::view(&view)) } else { show(view) }
        }
        ViewAction::Refresh { name, reload_modules, modules_from } => {
            if reload_modules || modules_from.is_some() {
                let mut request = v1::ReloadModulesRequest { name: name.clone(), ..Default::default() };
                if let Some(folder) = modules_from {
                    let view = admin.show_view(v1::ViewName { name: name.clone() }).await?.into_inner();
                    request.modules = crate::modules::imported_from(&folder, &view.query).await?;
                }
                admin.reload_modules(request).await?;
            }
            let view = progress::during(client, &name, admin.refresh_view(v1::ViewName { name: name.clone() }))
                .await?
                .into_inner();
            warn_of_changed_modules(&view)?;
            tell(format!("the view {} is up to date: {}", view.name, size_of_view(&view)))
        }
        ViewAction::Drop { name } => {
            admin.drop_view(v1::ViewName { name: name.clone() }).await?;
            tell(format!("dropped the view {name}"))
        }
    }
}

fn warn_of_changed_modules(view: &v1::ViewInfo) -> Outcome {
    let name = &view.name;
    let warning = |module| {
        format!(
            "the module {module} has changed, and the view {name} has its earlier text; `xweir view refresh {name} --reload-modules` takes the new one"
        )
    };
    warn(&Vec::from_iter(view.changed_modules.iter().map(warning)))
}

fn memory_in_words(memory: v1::ViewMemory) -> String {
    let used = memory.components().into_iter().filter(|(_, bytes)| *bytes > 0);
    let parts = Vec::from_iter(used.clone().map(|(component, bytes)| format!("{component} {}", ByteSize(bytes))));
    let total = ByteSize(used.map(|(_, bytes)| bytes).sum());
    if parts.is_empty() { total.to_string() } else { format!("{total}: {}", parts.join(", ")) }
}

fn show(view: v1::ViewInfo) -> Outcome {
    let is_for_sql = view.language() == v1::Language::Sql;
    let age = view.age().map(|age| humantime::format_duration(Duration::from_secs(age.as_secs())));
    let lines = [
        ("name", view.name.clone()),
        ("kind", format!("{}, {}", view.kind, origin(&view))),
        ("size", size_of_view(&view)),
        ("memory", view.memory.map(memory_in_words).unwrap_or_default()),
        ("hits", format!("{}, which saved about {}", view.hits, ByteSize(view.saved_bytes))),
        ("age", age.map(|age| format!("last found current {age} ago")).unwrap_or_default()),
        ("refreshed", view.refreshed_at().unwrap_or_default()),
        ("error", view.error.clone()),
        ("language", view.language().label().into()),
        ("context", view.context),
        ("query", view.query),
    ];
    let applies =
        |(label, value): &(&str, String)| !(value.is_empty() || (is_for_sql && ["size", "hits"].contains(label)));
    print_table(lines.into_iter().filter(applies).map(|(label, value)| [label.into(), value]))
}

//! Tab: the names that the server and its data really have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::task::JoinSet;
use xweir_client::{Client, v1};

use super::{commands, syntax};
use crate::args::Language;
use crate::terminal::Style;

#[derive(Clone, Default)]
pub struct Names {
    /// Each once it is described.
    sources: BTreeMap<String, v1::SourceDescription>,
    views: Vec<v1::ViewInfo>,
}

/// What cannot be learned is left out.
pub async fn learn(client: Client, names: Arc<Mutex<Names>>) {
    let (mut admin, known) = (client.admin(), || names.lock().unwrap_or_else(PoisonError::into_inner));
    let Ok(views) = admin.list_views(v1::ListViewsRequest {}).await else { return };
    let Ok(listed) = admin.list_sources(v1::ListSourcesRequest {}).await else { return };
    let sources: Vec<String> = listed.into_inner().sources.into_iter().map(|source| source.name).collect();
    known().views = views.into_inner().views;
    known().sources.retain(|name, _| sources.contains(name));
    sources.iter().for_each(|name| _ = known().sources.entry(name.clone()).or_default());
    // At once, lest a large source hold up the others.
    let mut describing = JoinSet::new();
    for name in sources.into_iter().filter(|name| known().sources.get(name).is_some_and(|it| it.kind.is_empty())) {
        let mut admin = admin.clone();
        describing.spawn(async move { (admin.describe_source(v1::SourceName { name: name.clone() }).await, name) });
    }
    while let Some(ended) = describing.join_next().await {
        if let Ok((Ok(described), name)) = ended {
            known().sources.insert(name, described.into_inner());
        }
    }
}

impl Names {
    fn views(&self, are_for_sql: bool) -> impl Iterator<Item = String> {
        self.views
            .iter()
            .filter(move |view| (view.language() == v1::Language::Sql) == are_for_sql)
            .map(|it| it.name.clone())
    }

    /// With the name of its source.
    fn documents(&self) -> impl Iterator<Item = (&String, &v1::DocumentInfo)> {
        self.sources.iter().flat_map(|(name, source)| source.documents.iter().map(move |document| (name, document)))
    }

    /// Those of the sources that the query names, or else of all.
    fn steps(&self, query: &str, are_attributes: bool) -> Vec<String> {
        let is_named = |name: &String| ['"', '\''].iter().any(|quote| query.contains(&format!("{quote}{name}")));
        let names_any = self.sources.keys().any(is_named);
        let mut steps = Vec::new();
        for (_, source) in self.sources.iter().filter(|(name, _)| !names_any || is_named(name)) {
            let paths = source.paths.iter().filter(|path| path.is_attribute == are_attributes);
            steps.extend(
                paths.map(|path| format!("{}:{}", path.prefix, path.local_name).trim_start_matches(':').to_string()),
            );
            for table in source.documents.iter().filter(|document| !are_attributes && !document.columns.is_empty()) {
                steps.extend(
                    table
                        .columns
                        .iter()
                        .map(|column| column.element.clone())
                        .chain([table.element.clone(), "row".into()]),
                );
            }
        }
        steps
    }

    fn of_command(&self, before: &str) -> Option<Vec<String>> {
        Some(match before.split_whitespace().collect::<Vec<_>>()[..] {
            ["\\"] => commands::ALL.map(|command| command.0.to_string()).into(),
            ["\\describe" | "\\d"] => self.sources.keys().cloned().collect(),
            ["\\context"] => self.sources.keys().cloned().chain(self.views(false)).collect(),
            ["\\views" | "\\refresh" | "\\drop"] => self.views(false).chain(self.views(true)).collect(),
            [command] => {
                let known = commands::ALL
                    .iter()
                    .find(|known| command.strip_prefix('\\') == Some(known.0) && known.1.contains('|'))?;
                known.1.trim_matches(['[', ']']).split('|').map(String::from).collect()
            }
            _ => return None,
        })
    }

    fn of_code(&self, before: &str, language: Language) -> Vec<String> {
        let words = syntax::keywords(language).map(String::from);
        match (language, before.chars().next_back()) {
            (_, Some('$')) => before
                .split('$')
                .skip(1)
                .filter_map(|it| it.split(|c| !syntax::is_word_character(c, language)).next())
                .map(String::from)
                .collect(),
            (Language::Sql, _) => {
                let tables = || self.documents().filter(|(_, document)| !document.columns.is_empty());
                let columns = tables().flat_map(|(_, table)| &table.columns).map(|column| column.name.clone());
                tables()
                    .map(|(source, table)| format!("{source}.{}", table.name))
                    .chain(columns)
                    .chain(self.views(true))
                    .chain(words)
                    .collect()
            }
            (_, Some('@')) => self.steps(before, true),
            (Language::Xql, _) | (_, Some('/')) => self.steps(before, false),
            _ => {
                let functions = xweir_query::functions::names().filter(|name| !name.starts_with("xweir:"));
                let calls = functions.map(|name| format!("{}(", name.trim_start_matches("fn:")));
                calls.chain(words).chain(self.steps(before, false)).collect()
            }
        }
    }

    /// Where the word at the end of `typed` begins, and what it may become.
    pub fn complete(&self, typed: &str, language: Language) -> (usize, Vec<String>) {
        let string = syntax::tokens(typed, language).pop().filter(|last| last.is_open && last.style == Style::Value);
        let (start, all) = match string {
            // In SQL, strings hold XQuery.
            Some(string) if language == Language::Sql => {
                let (start, found) = self.complete(&string.text[1..], Language::Xquery);
                return (typed.len() - string.text.len() + 1 + start, found);
            }
            Some(string) => {
                let inside = self.documents().map(|(source, document)| format!("{source}/{}", document.name));
                let inside = inside.filter(|_| string.text.contains('/'));
                (
                    typed.len() - string.text.len() + 1,
                    self.sources.keys().cloned().chain(self.views(false)).chain(inside).collect(),
                )
            }
            None => {
                let before = typed.trim_end_matches(|c| syntax::is_word_character(c, language));
                (before.len(), self.of_command(before).unwrap_or_else(|| self.of_code(before, language)))
            }
        };
        let fits =
            |name: &String| !name.is_empty() && name.starts_with(&typed[start..]) && !name.contains(char::is_control);
        (start, BTreeSet::from_iter(all.into_iter().filter(fits)).into_iter().collect())
    }
}

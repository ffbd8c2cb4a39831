//! Tells when a path finds nothing only because its elements are in a namespace.

use std::time::Duration;

use xweir_client::{Client, v1};
use xweir_query::pattern::{Pattern, Step};
use xweir_query::plan::Scan;
use xweir_query::{Query, string_literal};
use xweir_xml::{Kind, NodeTest};

use crate::terminal::printable;

/// A hint is not worth a long wait.
const PATIENCE: Duration = Duration::from_secs(2);
const MOST_PATHS: usize = 8;

/// What an answer has shown so far.
#[derive(Default)]
pub struct Found {
    items: usize,
    has_content: bool,
}

impl Found {
    pub fn note(&mut self, items: &[String]) {
        // What counts, tests and constructors make of nothing.
        let is_blank = |item: &str| {
            let tag = item.strip_prefix('<').and_then(|rest| rest.strip_suffix("/>"));
            ["", "0", "false", "[]", "{}"].contains(&item) || tag.is_some_and(|tag| !tag.contains('='))
        };
        self.items += items.len();
        self.has_content = self.has_content || self.items > 1 || !items.iter().all(|item| is_blank(item));
    }

    pub async fn hint(&self, client: &Client, asked: &v1::QueryRequest) -> Option<String> {
        if self.has_content
            || !asked.namespaces.is_empty()
            || asked.cache() == v1::Cache::Only
            || asked.language() != v1::Language::Xquery
        {
            return None;
        }
        let (context, bindings) = (Some(asked.context.clone()).filter(|it| !it.is_empty()), asked.bindings.clone());
        let query = Query { context, bindings: bindings.into_iter().collect(), ..Query::new(&asked.query) };
        // The threads of the runtime have the stack that compiling needs.
        let plan = tokio::task::spawn_blocking(move || query.compile(None)).await.ok()?.ok()?;
        let probes: Vec<String> = plan.scans().into_iter().filter_map(probe).take(MOST_PATHS).collect();
        (!probes.is_empty()).then_some(())?;
        // With no cache, since the probes must not count towards automatic views.
        let query =
            xweir_client::Query::xquery(format!("subsequence(({}), 1, 2)", probes.join(", "))).cache(v1::Cache::Off);
        let asking = async { client.query(&query).await?.items().await };
        let found = tokio::time::timeout(PATIENCE, asking).await.ok()?.ok()?;
        let [name, uri] = found.as_slice() else { return None };
        let uri = printable(&string_literal(uri)).into_owned();
        Some(match name.split_once(':') {
            Some((prefix, local)) => format!(
                "hint: `{local}` is in a namespace. Write {name}, and begin the query with\n  declare namespace {prefix} = {uri};"
            ),
            None => format!(
                "hint: `{name}` is in a namespace. Begin the query with\n  declare default element namespace {uri};"
            ),
        })
    }
}

/// A query for the name and the namespace of an element that a step would find, if that step alone makes the path empty.
fn probe(scan: &Scan) -> Option<String> {
    let document = if scan.scope.is_collection { "collection" } else { "doc" };
    let path = |steps: Vec<Step>| format!("{document}({}){}", string_literal(&scan.scope.uri), Pattern { steps });
    let bare: Vec<Step> = scan.pattern.steps.iter().map(|step| Step::new(step.axis, step.test.clone())).collect();
    let is_plain = |step: &Step| step.test.kind() == Some(Kind::Element) && step.test.uri() == Some("");
    let near_miss = |(at, step): (usize, &Step)| {
        let anywhere = Step::new(step.axis, NodeTest::new(Some(Kind::Element), None, step.test.local()));
        let (exact, near) = (path(bare[..=at].to_vec()), path([&bare[..at], &[anywhere]].concat()));
        format!("if (exists({exact})) then () else ({near})[1] ! (name(), namespace-uri())")
    };
    let steps: Vec<String> = bare.iter().enumerate().filter(|(_, step)| is_plain(step)).map(near_miss).collect();
    (!steps.is_empty()).then(|| format!("if (exists({})) then () else ({})", path(bare.clone()), steps.join(", ")))
}

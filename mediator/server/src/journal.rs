//! What is counted and logged of each query.

use std::time::Duration;

use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Registry, Unit};
use xweir_core::Ended;
use xweir_proto::v1;

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Answered {
    language: &'static str,
    mode: &'static str,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Failed {
    code: String,
}

pub struct Journal {
    slow: Duration,
    queries: Family<Answered, Counter>,
    seconds: Family<Answered, Histogram, fn() -> Histogram>,
    errors: Family<Failed, Counter>,
    failed: Counter,
    source_bytes: Counter,
}

/// A query can raise an error with any code, and each label's value takes memory for ever.
fn label_of(code: &str) -> &str {
    // Of a query's own codes, only one with a prefix can begin so, and that has a colon.
    let is_ours = code.starts_with("XW") && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if is_ours || [xweir_query::Error::LIMIT, Ended::BAD_FILE].contains(&code) { code } else { "query" }
}

impl Journal {
    /// A query that takes `slow` or longer is logged with its text.
    pub fn new(slow: Duration) -> Journal {
        let (queries, errors, failed, source_bytes) = Default::default();
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.000_25, 4.0, 10));
        Journal { slow, queries, seconds: Family::new_with_constructor(histogram), errors, failed, source_bytes }
    }

    pub fn record(&self, &Ended { id, language, text, caller, time, outcome }: &Ended) {
        let language = language.label();
        let outcome = match outcome {
            Ok(summary) => {
                let labels = Answered { language, mode: summary.mode().label() };
                self.queries.get_or_create(&labels).inc();
                self.seconds.get_or_create(&labels).observe(time.as_secs_f64());
                self.source_bytes.inc_by(summary.source_bytes);
                labels.mode
            }
            Err(code) => {
                self.failed.inc();
                self.errors.get_or_create(&Failed { code: label_of(code).into() }).inc();
                code
            }
        };
        let (id, user, seconds) = (format_args!("{id:016x}"), caller.name(), time.as_secs_f64());
        match time >= self.slow {
            true => tracing::info!(%id, user, language, outcome, seconds, text, "a slow query"),
            false => tracing::debug!(%id, user, language, outcome, seconds, "a query ended"),
        }
    }

    pub(crate) fn counts(&self) -> v1::QueryCounts {
        let count = |mode: v1::Mode| {
            let labels = [v1::Language::Xquery, v1::Language::Xql, v1::Language::Sql]
                .map(|it| Answered { language: it.label(), mode: mode.label() });
            labels.iter().filter_map(|labels| Some(self.queries.get(labels)?.get())).sum()
        };
        v1::QueryCounts {
            view_only: count(v1::Mode::ViewOnly),
            view_plus_source: count(v1::Mode::ViewPlusSource),
            source_only: count(v1::Mode::SourceOnly),
            failed: self.failed.get(),
        }
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        registry.register("queries", "Queries that were answered", self.queries.clone());
        registry.register_with_unit("query", "How long they took", Unit::Seconds, self.seconds.clone());
        registry.register("query_errors", "Queries that failed or were refused", self.errors.clone());
        registry.register_with_unit("source", "What sources sent for queries", Unit::Bytes, self.source_bytes.clone());
    }
}

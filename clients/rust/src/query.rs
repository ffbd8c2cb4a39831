//! What is asked.

use std::time::Duration;

use xweir_proto::v1;

/// A deadline's header cannot hold much more.
const LONGEST: Duration = Duration::from_secs(1 << 30);

#[derive(Clone, Debug, Default)]
pub struct Query {
    pub request: v1::QueryRequest,
    pub timeout: Option<Duration>,
}

impl Query {
    pub fn new(language: v1::Language, text: impl Into<String>) -> Query {
        Query {
            request: v1::QueryRequest { query: text.into(), language: language.into(), ..Default::default() },
            timeout: None,
        }
    }

    pub fn xquery(text: impl Into<String>) -> Query {
        Query::new(v1::Language::Xquery, text)
    }

    /// Each item of the answer is a row, as a JSON array.
    pub fn sql(text: impl Into<String>) -> Query {
        Query::new(v1::Language::Sql, text)
    }

    /// The source, folder, file or view whose documents `/` stands for.
    pub fn context(mut self, name: impl Into<String>) -> Query {
        self.request.context = name.into();
        self
    }

    /// An untyped value for `$name`. SQL's `$1` is named `1`.
    pub fn bind(mut self, name: &str, value: impl ToString) -> Query {
        self.request.bindings.insert(name.trim_start_matches('$').into(), value.to_string());
        self
    }

    pub fn cache(mut self, cache: v1::Cache) -> Query {
        self.request.set_cache(cache);
        self
    }

    /// Lets a view answer with no check if it was current this long ago or less. With `None`, the sources' URLs say.
    pub fn max_staleness(mut self, bound: impl Into<Option<Duration>>) -> Query {
        self.request.max_staleness = bound.into().and_then(|bound| bound.min(LONGEST).try_into().ok());
        self
    }

    /// Has the summary tell the plan that the query ran.
    pub fn with_plan(mut self) -> Query {
        self.request.with_plan = true;
        self
    }

    pub fn timeout(self, timeout: impl Into<Option<Duration>>) -> Query {
        Query { timeout: timeout.into(), ..self }
    }

    pub(crate) fn call<T>(&self, message: T) -> tonic::Request<T> {
        let mut call = tonic::Request::new(message);
        self.timeout.into_iter().for_each(|timeout| call.set_timeout(timeout.min(LONGEST)));
        call
    }
}

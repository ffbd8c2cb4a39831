//! For whom work is done, and what that caller may read and learn.

use std::sync::Arc;

use xweir_query::{Error, ErrorKind, Result};

use crate::catalog::{Entries, User};

/// What a client has shown.
#[derive(Clone)]
pub enum Credential {
    None { is_local: bool },
    TokenHash(String),
}

/// For whom work is done. The default is xweir itself, or an administrator who needed no token.
#[derive(Clone, Default, PartialEq)]
pub struct Caller(pub(crate) Option<Arc<User>>);

impl Caller {
    pub fn name(&self) -> Option<&str> {
        self.0.as_ref().map(|user| &*user.name)
    }

    pub fn is_administrator(&self) -> bool {
        self.0.as_ref().is_none_or(|user| user.is_administrator)
    }

    pub fn may_read(&self, name: &str) -> bool {
        self.0.as_ref().is_none_or(|user| user.is_administrator || user.grants.contains(name))
    }

    /// The error is the same whether or not there is such a source or view.
    pub fn check_read(&self, name: &str) -> Result<()> {
        let denied = || Error::new(ErrorKind::Denied, format!("there is no grant on `{name}`; ask an administrator"));
        self.may_read(name).then_some(()).ok_or_else(denied)
    }

    pub fn check_administrator(&self) -> Result<()> {
        self.is_administrator()
            .then_some(())
            .ok_or_else(|| Error::new(ErrorKind::Denied, "only an administrator may do that"))
    }

    /// Whether the caller could read for itself all that the view is made from. If not, it may learn only its result.
    pub(crate) fn sees_through(&self, name: &str, entries: &Entries) -> bool {
        let is_open = |needed: &str| self.may_read(needed) && self.sees_through(needed, entries);
        match (entries.views.get(name), entries.sql_views.get(name)) {
            _ if self.is_administrator() => true,
            (Some(view), _) => {
                view.plan.as_ref().is_ok_and(|plan| !plan.has_computed_names()) && view.needs().all(is_open)
            }
            (_, Some(view)) => !view.computes_names && view.needs.iter().all(|needed| is_open(needed)),
            _ => true,
        }
    }

    /// Why a source failed is for administrators, since the cause may show its URL.
    pub(crate) fn without_source_cause(&self, error: Error) -> Error {
        let reader = self.0.as_ref().filter(|user| !user.is_administrator);
        let Some(reader) = reader.filter(|_| error.kind() == ErrorKind::Source) else { return error };
        tracing::info!(user = self.name(), "a source failed: {}", error.to_string().escape_debug());
        let mut granted = reader.grants.iter().map(|name| format!("source `{name}`"));
        let source = granted.find(|source| error.message().contains(source)).unwrap_or("a source".into());
        Error::new(ErrorKind::Source, format!("{source} failed; the server's log has the cause"))
    }

    /// Takes out of an error what could tell of the data or the definition behind the view.
    pub fn veiled(&self, error: Error, view: &str) -> Error {
        let tells_nothing =
            [ErrorKind::Cancelled, ErrorKind::Timeout, ErrorKind::Denied, ErrorKind::OverLimit].contains(&error.kind());
        if tells_nothing {
            return error;
        }
        tracing::info!(user = self.name(), "a query on the view `{view}` failed: {}", error.to_string().escape_debug());
        match error.is_out_of_memory() {
            true => Error::out_of_memory("the query needs more memory than --query-memory allows".into()),
            false => {
                Error::new(error.code(), format!("a query on the view `{view}` failed; the server's log has the cause"))
            }
        }
    }
}

//! The columns of the sources' tables. A source is asked each time, unless the query allows a stale answer.

use std::collections::HashMap;
use std::time::Instant;

use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use super::Planner;
use super::tables::find;
use crate::error::state;

/// The last description of each table, by source and name. It stands in for a source that need not be asked.
#[derive(Default)]
pub struct Descriptions(Mutex<HashMap<(String, String), (Instant, Described)>>);

/// The source's kind, and the table.
type Described = (String, v1::DocumentInfo);

impl Planner<'_> {
    /// All of a source's tables, or one.
    pub fn ask_for_tables(&self, source: &str, path: &str) -> Result<v1::SourceDescription> {
        let scope = Some(v1::Scope { path: path.into(), ..Default::default() }).filter(|_| !path.is_empty());
        self.engine.mediator.describe_source(
            source,
            &v1::DescribeRequest { scope, ..Default::default() },
            &self.rights(),
            self.interrupt,
        )
    }

    pub(super) fn describe(&self, source: &str, name: &str) -> Result<Described> {
        let (key, began, known) = ((source.into(), name.into()), Instant::now(), &self.engine.descriptions.0);
        let last = known
            .lock()
            .get(&key)
            .cloned()
            .filter(|_| self.options.max_staleness.is_some_and(|bound| !bound.is_zero()));
        if let Some((_, young)) = last.clone().filter(|last| Some(last.0.elapsed()) <= self.options.max_staleness) {
            return Ok(young);
        }
        let mut described = match (self.ask_for_tables(source, name), last) {
            // Whether the rows are young enough is for the views to say.
            (Err(error), Some((_, last))) if error.kind() == ErrorKind::Source => return Ok(last),
            (described, _) => described?,
        };
        if !described.has_tables() {
            return Err(Error::new(state::NO_TABLE, format!("`{source}` holds files, and no tables")));
        }
        let mut table = described.documents.pop().unwrap_or_default();
        if table.element.is_empty() {
            let all = self.ask_for_tables(source, "")?.documents;
            let listed = find(name, all.iter().map(|other| &other.name))
                .and_then(|name| all.iter().find(|other| other.name == name));
            let why = listed.map_or(&table.error, |listed| &listed.error);
            let missing = Error::new(state::NO_TABLE, format!("source `{source}`: {why}"));
            table = listed.filter(|listed| listed.error.is_empty()).ok_or(missing)?.clone();
        }
        known.lock().insert(key, (began, (described.kind.clone(), table.clone())));
        Ok((described.kind, table))
    }
}

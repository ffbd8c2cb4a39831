//! The bad files that the adapter has met, and that have not changed since.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use xweir_proto::v1;
use xweir_query::Error;

use super::entry::{Entry, Stamp};
use super::scopes::Found;

/// Every answer carries the report, so it has the causes of only so many.
const REPORTED_CAUSES: usize = 10;

/// By name, the stamp at which a file was bad, and why.
#[derive(Default)]
pub struct BadFiles(Mutex<BTreeMap<String, (Stamp, String)>>);

impl BadFiles {
    pub fn add(&self, entry: &Entry, cause: &Error) {
        self.0.lock().insert(entry.name.clone(), (entry.stamp, cause.message().into()));
    }

    /// For a file that has been read well. Its stamp may be the same, if the fault was in its DTD.
    pub fn remove(&self, entry: &Entry) {
        self.0.lock().remove(&entry.name);
    }

    /// Forgets the files of a scope that have changed or gone.
    pub fn follow(&self, found: &Found) {
        let is_in_scope = |name: &str| {
            let rest = name.strip_prefix(&found.path);
            found.path.is_empty() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let is_still_there = |name: &str, stamp| found.entries.get(name).is_some_and(|entry| entry.stamp == stamp);
        self.0.lock().retain(|name, (stamp, _)| !is_in_scope(name) || is_still_there(name, *stamp));
    }

    pub fn report(&self) -> v1::BadFiles {
        let files = self.0.lock();
        let causes = files.values().take(REPORTED_CAUSES).map(|(_, cause)| cause.clone()).collect();
        v1::BadFiles { count: files.len() as u64, causes }
    }
}

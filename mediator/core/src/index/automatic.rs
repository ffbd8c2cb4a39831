//! Indexes that build themselves, on the paths whose values are searched again and again.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use xweir_query::pattern::Pattern;

use super::Index;

/// A pass over fewer values takes microseconds.
const LEAST_VALUES: u64 = 2048;
/// To search one more chunk takes about as long as testing so many values.
const VALUES_PER_CHUNK: u64 = 24;
const SEARCHES: u32 = 3;
/// An entry with a short value. One index may take half of the hot tier.
const BYTES_PER_VALUE: u64 = 64;
const MOST_INDEXES: usize = 64;
const MOST_PATHS: usize = 1024;

/// Those of one view.
#[derive(Default)]
pub struct AutomaticIndexes {
    built: RwLock<Vec<Arc<Index>>>,
    searches: Mutex<HashMap<Pattern, u32>>,
}

impl AutomaticIndexes {
    pub fn all(&self) -> Vec<Arc<Index>> {
        self.built.read().clone()
    }

    pub fn would_pay(values: u64, chunks: u64, hot_budget: u64) -> bool {
        values + chunks * VALUES_PER_CHUNK >= LEAST_VALUES && values * BYTES_PER_VALUE <= hot_budget / 2
    }

    /// Counts a search of `path` with no index, and says whether it now has one.
    pub(super) fn note_search(&self, view: &str, path: Pattern) -> bool {
        let mut searches = self.searches.lock();
        if searches.len() >= MOST_PATHS {
            searches.clear();
        }
        let count = searches.entry(path.clone()).or_default();
        *count = count.saturating_add(1);
        // An index that was evicted takes more searches each time.
        let is_due = std::iter::successors(Some(SEARCHES), |due| due.checked_mul(4)).any(|due| due == *count);
        let mut built = self.built.write();
        let is_new = is_due && built.len() < MOST_INDEXES && !built.iter().any(|index| index.has_pattern(&path));
        built.extend(is_new.then(|| {
            Arc::new(Index::new(view, &path.to_string().replace("/descendant-or-self::node()/", "//"), None, path))
        }));
        is_new
    }

    pub fn remove(&self, is_gone: impl Fn(&Index) -> bool) {
        self.built.write().retain(|index| !is_gone(index));
    }
}

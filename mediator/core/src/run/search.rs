//! A run's use of outlines and indexes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xweir_proto::v1::Cache;
use xweir_query::Result;
use xweir_query::pattern::Pattern;

use super::Run;
use crate::index::{Index, Search, Searcher};
use crate::view::{Contents, View};

impl Run<'_> {
    pub(super) fn searcher<'a>(&'a self, view: &'a View, contents: &'a Arc<Contents>) -> Searcher<'a> {
        Searcher {
            view,
            contents,
            declared: self.catalog.entries.indexes_of(view.name()),
            store: &self.mediator.store,
            interrupt: self.interrupt,
            is_eager: self.cache == Cache::Prefer,
            may_add_indexes: self.mediator.adds_indexes && !self.is_dry,
        }
    }

    pub(super) fn search(&self, view: &View, contents: &Arc<Contents>, pattern: &Pattern) -> Result<Option<Search>> {
        let search = self.searcher(view, contents).search(pattern)?;
        for (index, candidates) in search.iter().flat_map(|search| &search.indexes) {
            self.note(|| format!("  index {} gives {candidates} candidates", index.name()));
            if self.used_indexes.borrow_mut().insert(index.name()) && !self.is_dry {
                index.hits.fetch_add(1, Relaxed);
            }
        }
        Ok(search)
    }

    /// Brings `index` up to what is stored of the view.
    pub fn build_index(&self, view: &Arc<View>, index: &Index) -> Result<()> {
        let contents = match view.stored_scan() {
            Some(_) => Some(view.contents()),
            None => view.contents_of_document(&self.document_of(view)?),
        };
        contents.map_or(Ok(()), |contents| self.update_index(view, &contents, index))
    }

    pub(super) fn update_index(&self, view: &View, contents: &Arc<Contents>, index: &Index) -> Result<()> {
        index.update(contents, view.outline_of(contents, self.interrupt)?, &self.mediator.store, self.interrupt)
    }
}

//! The mediator's own types as the messages of its API have them.

use std::sync::atomic::Ordering::Relaxed;

use xweir_proto::v1;
use xweir_query::Error;

use crate::catalog::{SqlView, User, View};
use crate::index::Index;
use crate::maintain::FillProgress;
use crate::query::{CacheMode, Mode, Summary};
use crate::stored::Subtrees;

impl View {
    pub(super) fn info(&self) -> v1::ViewInfo {
        let contents = self.stored.contents();
        let error = self.upkeep.failure().or_else(|| self.plan.as_ref().err().cloned());
        v1::ViewInfo {
            name: self.definition.name.clone(),
            query: self.definition.query.clone(),
            context: self.definition.context.clone().unwrap_or_default(),
            language: v1::Language::from(self.definition.language).into(),
            kind: self.kind.label().into(),
            automatic: self.definition.automatic,
            items: contents.items,
            bytes: contents.stored_bytes(),
            hits: self.usage.hits.load(Relaxed),
            saved_bytes: self.usage.saved_bytes.load(Relaxed),
            age: contents.age().and_then(|age| age.try_into().ok()),
            refreshed: contents.refreshed.map(Into::into),
            error: error.as_ref().map(Error::to_string).unwrap_or_default(),
            memory: None,
            changed_modules: Vec::new(),
        }
    }
}

impl SqlView {
    pub fn info(&self) -> v1::ViewInfo {
        v1::ViewInfo {
            name: self.name.clone(),
            query: self.statement.clone(),
            language: v1::Language::Sql.into(),
            kind: if self.alias_stands_for.is_some() { "xmlview" } else { "sql" }.into(),
            ..Default::default()
        }
    }
}

impl Index {
    /// `subtrees` are those of its view.
    pub(super) fn info(&self, subtrees: &Subtrees) -> v1::IndexInfo {
        v1::IndexInfo {
            name: self.name(),
            view: self.view.clone(),
            path: self.path.clone(),
            automatic: self.slot.is_none(),
            entries: self.entries(subtrees),
            bytes: self.stored_bytes(),
            hits: self.hits.load(Relaxed),
        }
    }
}

impl User {
    pub(super) fn info(&self) -> v1::UserInfo {
        let grants = self.grants.iter().cloned().collect();
        v1::UserInfo { name: self.name.clone(), administrator: self.is_administrator, grants }
    }
}

impl From<FillProgress> for v1::Progress {
    fn from(FillProgress { total_documents, sent }: FillProgress) -> v1::Progress {
        v1::Progress { total_documents, documents: sent.documents, items: sent.items, bytes: sent.bytes }
    }
}

impl From<Summary> for v1::Summary {
    fn from(summary: Summary) -> v1::Summary {
        let mode = match summary.mode {
            Mode::ViewOnly => v1::Mode::ViewOnly,
            Mode::ViewPlusSource => v1::Mode::ViewPlusSource,
            Mode::SourceOnly => v1::Mode::SourceOnly,
        };
        v1::Summary {
            mode: mode.into(),
            views: summary.views,
            indexes: summary.indexes,
            stale: summary.is_stale,
            source_requests: summary.sent.requests,
            source_items: summary.sent.items,
            source_bytes: summary.sent.bytes,
            node: summary.node,
            plan: Vec::new(),
            warnings: summary.warnings,
            traces: summary.traces,
        }
    }
}

impl From<v1::Cache> for CacheMode {
    fn from(cache: v1::Cache) -> CacheMode {
        match cache {
            v1::Cache::Auto => CacheMode::Auto,
            v1::Cache::Prefer => CacheMode::Prefer,
            v1::Cache::Only => CacheMode::Only,
            v1::Cache::Off => CacheMode::Off,
        }
    }
}

impl From<CacheMode> for v1::Cache {
    fn from(cache: CacheMode) -> v1::Cache {
        match cache {
            CacheMode::Auto => v1::Cache::Auto,
            CacheMode::Prefer => v1::Cache::Prefer,
            CacheMode::Only => v1::Cache::Only,
            CacheMode::Off => v1::Cache::Off,
        }
    }
}

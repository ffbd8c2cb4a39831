//! A view: its definition, and what is stored of it.

mod computed;
mod contents;
mod copy;
mod kind;
mod manifest;
mod outline;
mod path;
mod spine;
mod split;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::{Mutex, ReentrantMutex, ReentrantMutexGuard, RwLock};
use xweir_proto::v1;
use xweir_query::plan::Scan;
use xweir_query::{Error, Language, Plan, Result};
use xweir_xml::{Fragment, Segment};

pub use computed::Share;
pub use contents::{Contents, Document, Inputs};
pub use kind::Kind;
use kind::names_in;
pub use outline::Outline;
pub use spine::Spine;
pub use split::{Split, marker};

use crate::Interrupt;
use crate::catalog::Entries;
use crate::definitions::ViewDefinition;
use crate::index::AutomaticIndexes;
use crate::store::{Hot, Store};

pub struct View {
    pub definition: ViewDefinition,
    pub kind: Kind,
    /// An error if a definition that was stored no longer compiles.
    pub plan: Result<Plan>,
    /// Whether the versions of the documents that its definition names tell when it has changed.
    pub is_versioned: bool,
    pub usage: Usage,
    /// The view as the document that `doc(name)` gives, in the hot tier, and what it was built from.
    document: Mutex<Option<(Inputs, Arc<Contents>)>>,
    pub automatic_indexes: AutomaticIndexes,
    /// The latest, from which the next is made. Held while that is done.
    outline: Mutex<Option<Arc<Outline>>>,
    contents: RwLock<Arc<Contents>>,
    /// Held through a refresh, so that many queries on one stale view cause one. A cycle enters twice, and is caught later.
    refreshing: ReentrantMutex<()>,
    /// Held while publishing. Set once the view is dropped, after which nothing is published.
    is_dropped: Mutex<bool>,
    /// The last refresh, if it failed, and the digest of the documents that it failed on.
    failure: Mutex<Option<(Bytes, Error)>>,
    /// Held while it is copied from another node. With the time when that last failed.
    copying: Mutex<Option<Instant>>,
    /// When a query last used it, if this node has it only for that.
    pub borrowed: Mutex<Option<Instant>>,
}

/// Since the server started.
#[derive(Default)]
pub struct Usage {
    pub hits: AtomicU64,
    pub saved_bytes: AtomicU64,
    /// How many queries found the view out of date.
    pub stale_hits: AtomicU64,
}

impl View {
    /// A view with nothing stored yet.
    pub fn define(definition: ViewDefinition, catalog: &Entries) -> View {
        let mut plan = definition.to_query().plain_plan();
        let kind = match &mut plan {
            Ok(plan) => Kind::of(&definition, plan, catalog),
            Err(_) => Kind::Unstored("its definition does not compile"),
        };
        let is_versioned = plan.as_ref().is_ok_and(|plan| {
            let are_views_versioned =
                names_in(plan).filter_map(|name| catalog.views.get(name)).all(|view| view.is_versioned);
            plan.depends_only_on_documents() && !plan.has_computed_names() && are_views_versioned
        });
        View {
            is_versioned,
            definition,
            kind,
            plan,
            usage: Usage::default(),
            document: Mutex::default(),
            automatic_indexes: AutomaticIndexes::default(),
            outline: Mutex::default(),
            contents: RwLock::default(),
            refreshing: ReentrantMutex::default(),
            is_dropped: Mutex::default(),
            failure: Mutex::default(),
            copying: Mutex::default(),
            borrowed: Mutex::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.definition.name
    }

    pub fn is_stored(&self) -> bool {
        matches!(self.kind, Kind::Path(_) | Kind::Computed { .. })
    }

    /// Whether a cluster chooses the nodes that hold it.
    pub fn is_placed(&self) -> bool {
        self.is_stored() && !self.definition.automatic
    }

    pub fn is_filled(&self) -> bool {
        self.contents.read().inputs.is_some()
    }

    /// What is stored, if that is subtrees which answer any scan that they overlap.
    pub fn stored_scan(&self) -> Option<&Arc<Scan>> {
        if let Kind::Path(scan) | Kind::Computed { split: Split::ByKey { scan, .. }, .. } = &self.kind {
            Some(scan)
        } else {
            None
        }
    }

    /// A virtual view as its database is asked for it.
    pub fn as_scope(&self) -> v1::Scope {
        let definition = v1::Definition {
            query: self.definition.query.clone(),
            language: self.language().into(),
            context: self.definition.context.clone().unwrap_or_default(),
        };
        v1::Scope { path: String::new(), is_collection: false, definition: Some(definition) }
    }

    /// The sources and views that the definition names.
    pub fn needs(&self) -> impl Iterator<Item = &str> {
        self.plan.iter().flat_map(names_in)
    }

    pub fn uses(&self, name: &str) -> bool {
        self.needs().any(|needed| needed == name)
    }

    pub fn contents(&self) -> Arc<Contents> {
        self.contents.read().clone()
    }

    /// The view as a document, if that is in the hot tier, and what it was built from.
    pub fn kept_document(&self) -> Option<(Inputs, Hot)> {
        let (inputs, contents) = self.document.lock().clone()?;
        Some((inputs, contents.chunks().next()?.hot()?))
    }

    pub fn keep_document(&self, segment: &Arc<Segment>, inputs: Inputs, store: &Arc<Store>) -> Result<()> {
        let (slot, mut document) =
            (store.hot_slot(), Document::new(String::new(), Bytes::new(), segment.origin().clone()));
        slot.derived(|| Ok(Arc::new(Fragment::whole(segment.clone()))))?;
        document.chunks.push(slot);
        *self.document.lock() = Some((inputs, Arc::new(Contents { documents: vec![document], ..Contents::default() })));
        Ok(())
    }

    /// The kept document as contents that can be searched, if it is `segment`.
    pub fn contents_of_document(&self, segment: &Arc<Segment>) -> Option<Arc<Contents>> {
        let contents = self.document.lock().as_ref()?.1.clone();
        let held: Hot = contents.chunks().next()?.hot()?;
        Arc::ptr_eq(&held.segment, segment).then_some(contents)
    }

    pub fn is_latest(&self, contents: &Arc<Contents>) -> bool {
        Arc::ptr_eq(&self.contents.read(), contents)
            || self.document.lock().as_ref().is_some_and(|kept| Arc::ptr_eq(&kept.1, contents))
    }

    pub fn outline_of<'a>(&self, contents: &'a Arc<Contents>, interrupt: &Interrupt) -> Result<&'a Arc<Outline>> {
        if let Some(outline) = contents.outline.get() {
            return Ok(outline);
        }
        let mut latest = interrupt.lock(|time| self.outline.try_lock_for(time))?;
        // Another query may have made it meanwhile.
        if let Some(outline) = contents.outline.get() {
            return Ok(outline);
        }
        let made = Outline::new(contents, latest.as_deref(), interrupt);
        let made =
            made.inspect_err(|error| interrupt.check().into_iter().for_each(|()| self.forget(contents, error)))?;
        let outline = contents.outline.get_or_init(|| Arc::new(made));
        *latest = Some(outline.clone());
        Ok(outline)
    }

    /// What the contents mean. Stored contents with another meaning, as from an earlier release, are not used.
    pub fn meaning(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(
            match &self.kind {
                Kind::Path(scan) => scan.to_string(),
                Kind::Computed { split, .. } => {
                    format!("{} {:?} {}", split.name(), self.definition.context, self.definition.query)
                }
                _ => format!("{:?} {}", self.definition.context, self.definition.query),
            }
            .as_bytes(),
        )
    }

    /// Takes up what an earlier run of the server stored. The view starts empty if that is missing or damaged.
    pub fn restore(&self, store: &Arc<Store>) {
        match Contents::restore(store, self.definition.id, self.meaning()) {
            Ok(contents) => *self.contents.write() = Arc::new(contents),
            Err(error) => tracing::warn!("the view `{}` will be filled again: {}", self.name(), error.message()),
        }
    }

    /// Waits for a refresh that is under way, and keeps others out until the guard is dropped.
    pub fn lock_for_refresh(&self, interrupt: &Interrupt) -> Result<ReentrantMutexGuard<'_, ()>> {
        interrupt.lock(|time| self.refreshing.try_lock_for(time))
    }

    /// `None` while another query is refreshing the view.
    pub fn try_lock_for_refresh(&self) -> Option<ReentrantMutexGuard<'_, ()>> {
        self.refreshing.try_lock()
    }

    /// Replaces the contents in one step, on disk and for later queries. Queries under way keep the old ones.
    pub fn publish(&self, store: &Arc<Store>, mut contents: Contents) -> Result<()> {
        let is_dropped = self.is_dropped.lock();
        if !*is_dropped {
            contents.save(store, self.definition.id, self.meaning())?;
            self.contents().chunks().for_each(|chunk| chunk.set_published(false));
            contents.chunks().for_each(|chunk| chunk.set_published(true));
        }
        *self.contents.write() = Arc::new(contents);
        *self.failure.lock() = None;
        Ok(())
    }

    /// Frees what is stored, as soon as no query reads it.
    pub fn discard(&self, store: &Store) {
        let mut is_dropped = self.is_dropped.lock();
        *is_dropped = true;
        // If this fails, the next start finds the entry with no definition, and deletes it then.
        if store.publish(self.definition.id, None).is_ok() {
            self.contents().chunks().for_each(|chunk| chunk.set_published(false));
        }
    }

    /// Stops using contents that are damaged or in the way, so that the next query fills the view again.
    pub fn forget(&self, damaged: &Arc<Contents>, error: &Error) {
        tracing::warn!("the view `{}` will be filled again: {}", self.name(), error.message());
        let mut contents = self.contents.write();
        if Arc::ptr_eq(&contents, damaged) {
            damaged.chunks().for_each(|chunk| chunk.set_published(false));
            *contents = Arc::default();
        }
    }

    pub fn note_failure(&self, digest: Bytes, error: Error) {
        tracing::warn!("the view `{}` cannot be refreshed: {}", self.name(), error.message().escape_debug());
        *self.failure.lock() = Some((digest, error));
    }

    /// Whether a refresh has failed on exactly these documents, and so would again.
    pub fn has_failed_on(&self, digest: &[u8]) -> bool {
        self.failure.lock().as_ref().is_some_and(|failure| failure.0 == digest && !digest.is_empty())
    }

    fn language(&self) -> v1::Language {
        if self.definition.language == Language::Xql { v1::Language::Xql } else { v1::Language::Xquery }
    }

    pub fn info(&self) -> v1::ViewInfo {
        let (definition, contents) = (&self.definition, self.contents());
        let failure = self.failure.lock().as_ref().map(|failure| failure.1.to_string());
        v1::ViewInfo {
            name: definition.name.clone(),
            query: definition.query.clone(),
            context: definition.context.clone().unwrap_or_default(),
            language: self.language().into(),
            kind: self.kind.label().into(),
            automatic: definition.automatic,
            items: contents.items,
            bytes: contents.stored_bytes(),
            hits: self.usage.hits.load(Relaxed),
            saved_bytes: self.usage.saved_bytes.load(Relaxed),
            age: contents.age().and_then(|age| age.try_into().ok()),
            refreshed: contents.refreshed.map(Into::into),
            error: failure.or_else(|| self.plan.as_ref().err().map(Error::to_string)).unwrap_or_default(),
        }
    }
}

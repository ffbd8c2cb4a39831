//! The place where a view's contents are replaced, saved and given up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard, RwLock};
use xweir_proto::listing::Listing;
use xweir_query::plan::Scope;
use xweir_query::{Error, ErrorKind, Result};
use xweir_store::{Hot, Slot, Store, Use};
use xweir_xml::{Fragment, Segment};

use super::{Contents, Document, Inputs, Subtrees};
use crate::interrupt::Interrupt;

/// A manifest names every chunk, so writing one is put off until it takes no more than one part in so many of the time.
const PAUSE_PER_SAVE: u32 = 100;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

pub struct StoredView {
    name: String,
    pub slot: Slot,
    /// A hash of what the contents mean. Saved contents with another meaning, as from an earlier release, are not used.
    pub meaning: u64,
    contents: RwLock<Arc<Contents>>,
    saving: Mutex<Saving>,
    /// Held through a save.
    saver: Mutex<()>,
    /// Held through a refresh or a copy.
    writing: Mutex<()>,
    /// The document that `doc(name)` gives, in the hot tier, and what it was built from.
    document: Mutex<Option<(Inputs, Arc<Subtrees>)>>,
}

struct Saving {
    has_unsaved_contents: bool,
    not_before: Instant,
}

fn only_chunk(document: &Subtrees) -> Option<Hot> {
    document.documents.iter().next()?.chunks.first()?.hot()
}

impl StoredView {
    /// With nothing stored yet.
    pub fn new(name: &str, id: u64, meaning: u64) -> StoredView {
        StoredView {
            name: name.into(),
            slot: Slot::new(id),
            meaning,
            contents: RwLock::default(),
            saving: Mutex::new(Saving { has_unsaved_contents: false, not_before: Instant::now() }),
            saver: Mutex::default(),
            writing: Mutex::default(),
            document: Mutex::default(),
        }
    }

    pub fn contents(&self) -> Arc<Contents> {
        self.contents.read().clone()
    }

    /// Takes up what an earlier run of the server saved. `scope` is that of a path view.
    pub fn restore(&self, scope: Option<&Scope>, store: &Arc<Store>) {
        match self.slot.restore(store, |bytes, chunk| Contents::of_manifest(bytes, self.meaning, scope, chunk)) {
            Ok(contents) => *self.contents.write() = Arc::new(contents.unwrap_or_default()),
            Err(error) => self.warn_of_refill(&error),
        }
    }

    /// Waits for a refresh or a copy that is under way, and keeps others out until the guard is dropped.
    pub fn lock_for_writing(&self, interrupt: &Interrupt) -> Result<MutexGuard<'_, ()>> {
        interrupt.lock(|time| self.writing.try_lock_for(time))
    }

    /// Replaces the contents for later queries. Queries under way keep the old ones, and so does the disk until
    /// [`StoredView::save`].
    pub fn publish(&self, contents: Contents) {
        let replaced = std::mem::replace(&mut *self.contents.write(), Arc::new(contents));
        self.saving.lock().has_unsaved_contents = true;
        // Freeing its chunks takes time, in which no lock should be held.
        drop(replaced);
    }

    /// When the contents should be saved. `None` if they have been.
    pub fn save_is_due(&self) -> Option<Instant> {
        let saving = self.saving.lock();
        saving.has_unsaved_contents.then_some(saving.not_before)
    }

    /// Keeps another save from being due until the one that is about to begin has ended.
    pub fn put_off_next_save(&self) {
        self.saving.lock().not_before = Instant::now() + PAUSE_AFTER_FAILURE;
    }

    /// Writes the manifest, unless the disk has that of these contents. Says whether it had to.
    pub fn save(&self, store: &Arc<Store>) -> Result<bool> {
        let _alone = self.saver.lock();
        let began = Instant::now();
        let is_needed = std::mem::take(&mut self.saving.lock().has_unsaved_contents);
        let contents = self.contents();
        let mut outcome = Ok(());
        if is_needed && contents.is_filled() {
            let manifest = contents.manifest(self.meaning);
            outcome =
                store.heal().and_then(|()| self.slot.save(store, &manifest, contents.chunks().cloned().collect()));
        }
        let mut saving = self.saving.lock();
        saving.has_unsaved_contents |= outcome.is_err();
        saving.not_before =
            Instant::now() + if outcome.is_ok() { began.elapsed() * PAUSE_PER_SAVE } else { PAUSE_AFTER_FAILURE };
        outcome.map(|()| is_needed)
    }

    /// Gives up contents that are damaged or in the way, so that the view is filled again. An error that says nothing
    /// about the store, such as that of a query's limit, leaves them.
    pub fn forget(&self, damaged: &Arc<Contents>, error: &Error, store: &Store) {
        if !matches!(error.kind(), ErrorKind::Store | ErrorKind::StoreFull) {
            return;
        }
        let mut contents = self.contents.write();
        if Arc::ptr_eq(&contents, damaged) {
            *contents = Arc::default();
            drop(contents);
            self.slot.clear(store);
            self.warn_of_refill(error);
        }
    }

    fn warn_of_refill(&self, error: &Error) {
        tracing::warn!("the view `{}` will be filled again: {}", self.name, error.message());
    }

    /// The view as a document, if that is in the hot tier, and what it was built from.
    pub fn kept_document(&self) -> Option<(Inputs, Hot)> {
        let (inputs, document) = self.document.lock().clone()?;
        Some((inputs, only_chunk(&document)?))
    }

    pub fn keep_document(&self, segment: &Arc<Segment>, inputs: Inputs, store: &Arc<Store>) -> Result<()> {
        let chunk = store.memory_only_chunk();
        chunk.load(Use::Ordinary, || Ok(Arc::new(Fragment::whole(segment.clone()))))?;
        let mut document = Document::new(String::new(), Bytes::new(), segment.origin().clone());
        document.chunks.push(chunk);
        let searchable = Subtrees::default().changed_to(Listing::of_sorted([Arc::new(document)]));
        *self.document.lock() = Some((inputs, Arc::new(searchable)));
        Ok(())
    }

    /// The kept document in a form that can be searched, if it is `segment`.
    pub fn searchable_document(&self, segment: &Arc<Segment>) -> Option<Arc<Subtrees>> {
        let document = self.document.lock().as_ref()?.1.clone();
        Arc::ptr_eq(&only_chunk(&document)?.segment, segment).then_some(document)
    }
}

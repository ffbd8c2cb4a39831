//! What one query sees of the sources: a session with each, and the versions of the documents that it has looked at.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use xweir_proto::listing::Listing;
use xweir_query::pattern::Pattern;
use xweir_query::plan::Scope;
use xweir_query::{Error, ErrorKind, Plan, Result};
use xxhash_rust::xxh3::Xxh3;

use crate::catalog::{Entries, Located, View};
use crate::interrupt::Interrupt;
use crate::source::{
    Checked, DocumentVersion, Inventory, Session, Source, SourceScope, Terms, Traffic, Visitor, Warning, Warnings,
};
use crate::stored::Inputs;

/// How often a query comes to the sources.
#[derive(Clone, Copy, PartialEq)]
pub enum Visits {
    /// It has one scan, so any state of the source from after its start will do. Adapters need hold no versions for it.
    One,
    /// It may come back to a source, and must then find it as it was.
    Several,
}

pub struct Snapshot<'a> {
    entries: &'a Entries,
    interrupt: &'a Interrupt,
    /// How long a query whose client reads nothing may keep a database's snapshot.
    longest_stall: Duration,
    pub visits: Visits,
    pub query: Arc<Visitor>,
    sessions: Mutex<HashMap<String, Arc<Session>>>,
    listings: Mutex<HashMap<Scope, Arc<Inventory>>>,
    /// The last inventory that holds only for one pattern on one scope.
    for_concern: Mutex<Option<(Scope, Pattern, Arc<Inventory>)>>,
    /// The inputs so far of each result that is being worked out and will be kept, innermost last.
    recordings: Mutex<Vec<Inputs>>,
}

const _: () = {
    const fn is_shared_between_threads<T: Send + Sync>() {}
    is_shared_between_threads::<Snapshot>();
};

fn wrongly_deferred(source: &Source) -> Error {
    source.error(ErrorKind::Contract, "its adapter deferred a check that may not be deferred")
}

impl<'a> Snapshot<'a> {
    pub fn new(
        entries: &'a Entries,
        visits: Visits,
        since: Instant,
        traffic: Arc<Traffic>,
        longest_stall: Duration,
        interrupt: &'a Interrupt,
    ) -> Snapshot<'a> {
        Snapshot {
            entries,
            interrupt,
            longest_stall,
            visits,
            query: Arc::new(Visitor { since, traffic, warnings: Warnings::default() }),
            sessions: Mutex::default(),
            listings: Mutex::default(),
            for_concern: Mutex::default(),
            recordings: Mutex::default(),
        }
    }

    pub fn session(&self, source: &Arc<Source>) -> Arc<Session> {
        let holds_versions = self.visits == Visits::Several;
        let open = || {
            Session::new(source.clone(), self.interrupt.clone(), self.query.clone(), holds_versions, self.longest_stall)
        };
        self.sessions.lock().entry(source.name.clone()).or_insert_with(open).clone()
    }

    /// Lets go of the sources' snapshots, if the query will not come back for them.
    pub fn end_only_visit(&self) {
        if self.visits == Visits::One {
            self.sessions.lock().values().for_each(|session| session.close());
        }
    }

    /// The documents of a scope as of some moment after the query began, unless that takes longer than the `terms`
    /// allow. The scope is of a source or of a virtual view.
    pub fn check(&self, scope: &Scope, terms: Terms) -> Result<Checked> {
        let known = self.listings.lock().get(scope).cloned().or_else(|| {
            let for_concern = self.for_concern.lock();
            let (own_scope, pattern, inventory) = for_concern.as_ref()?;
            (own_scope == scope && terms.concern == Some(pattern)).then(|| inventory.clone())
        });
        let listing = match known {
            Some(listing) => listing,
            None => match self.check_anew(scope, terms)? {
                Checked::Listed(listing) if listing.holds_only_for_concerns => {
                    *self.for_concern.lock() = terms.concern.map(|it| (scope.clone(), it.clone(), listing.clone()));
                    listing
                }
                Checked::Listed(listing) => self.listings.lock().entry(scope.clone()).or_insert(listing).clone(),
                deferred => return Ok(deferred),
            },
        };
        self.query.warnings.add(&listing.warnings);
        for inputs in self.recordings.lock().iter_mut() {
            inputs.insert(scope.clone(), listing.ordered_digest().clone());
        }
        Ok(Checked::Listed(listing))
    }

    pub fn has_checked(&self, scope: &Scope) -> bool {
        self.listings.lock().contains_key(scope)
    }

    fn check_anew(&self, scope: &Scope, terms: Terms) -> Result<Checked> {
        match self.entries.locate(scope)? {
            // A lone read tells the adapter which versions it counts on, and so needs no snapshot in common.
            Located::Source(source, in_source)
                if self.visits == Visits::One && !self.sessions.lock().contains_key(&source.name) =>
            {
                source.check(in_source, terms, self.query.since, self.interrupt)
            }
            Located::Source(source, in_source) => self.session(source).check(&in_source, terms.patience),
            Located::Virtual(view) | Located::View(view) => {
                Ok(Checked::Listed(Arc::new(self.listing_of_virtual(view)?)))
            }
        }
    }

    /// As [`Snapshot::check`], for however long it takes.
    pub fn listing(&self, scope: &Scope) -> Result<Arc<Inventory>> {
        self.listing_for(scope, None)
    }

    pub fn listing_for(&self, scope: &Scope, concern: Option<&Pattern>) -> Result<Arc<Inventory>> {
        match self.check(scope, Terms { patience: None, concern })? {
            Checked::Listed(listing) => Ok(listing),
            Checked::Deferred { .. } => Err(wrongly_deferred(self.entries.source(scope.split().0)?)),
        }
    }

    /// The one document of a virtual view, with a version that follows all that its definition reads.
    fn listing_of_virtual(&self, view: &View) -> Result<Inventory> {
        let mut hasher = Xxh3::new();
        let warnings = Warnings::default();
        self.hash_inputs(view, &mut hasher, &warnings)?;
        let version = hasher.digest128().to_le_bytes().to_vec().into();
        let document = DocumentVersion { version, ..Default::default() };
        Ok(Inventory::new(Listing::of_sorted([Arc::new(document)]), warnings.all()))
    }

    fn hash_inputs(&self, view: &View, hasher: &mut Xxh3, warnings: &Warnings) -> Result<()> {
        hasher.update(&view.stored.meaning.to_le_bytes());
        for scan in view.plan.iter().flat_map(Plan::scans) {
            if let Located::View(inner) = self.entries.locate(&scan.scope)? {
                self.hash_inputs(inner, hasher, warnings)?;
                continue;
            }
            let listing = self.listing(&scan.scope)?;
            hasher.update(listing.ordered_digest());
            warnings.add(&listing.warnings);
        }
        Ok(())
    }

    /// The names of the files below `path` in a source, with no read of any.
    pub fn names(&self, source: &Arc<Source>, path: &str) -> Result<Arc<Inventory>> {
        match self.session(source).check(&SourceScope::Names { path: path.into() }, None)? {
            Checked::Listed(listing) => Ok(listing),
            Checked::Deferred { .. } => Err(wrongly_deferred(source)),
        }
    }

    /// Those of the inputs that have been checked.
    pub fn warnings_of(&self, inputs: &Inputs) -> Vec<Warning> {
        let (listings, warnings) = (self.listings.lock(), Warnings::default());
        inputs.keys().filter_map(|scope| listings.get(scope)).for_each(|listing| warnings.add(&listing.warnings));
        warnings.all()
    }

    /// What [`Inputs`] hold for the scope now. For a view by its name that stands for the definition, since what the view
    /// reads is among the inputs too.
    pub fn digest(&self, scope: &Scope) -> Result<Bytes> {
        let Located::View(view) = self.entries.locate(scope)? else {
            return Ok(self.listing(scope)?.ordered_digest().clone());
        };
        let digest = Bytes::copy_from_slice(&view.stored.meaning.to_le_bytes());
        for inputs in self.recordings.lock().iter_mut() {
            inputs.insert(scope.clone(), digest.clone());
        }
        Ok(digest)
    }

    /// A scope that cannot be listed counts as changed. Whatever then reads it reports why.
    pub fn are_current(&self, inputs: &Inputs) -> bool {
        inputs.iter().all(|(scope, digest)| self.digest(scope).is_ok_and(|now| now == digest))
    }

    /// Runs `work`, and also returns the state of each scope that it read.
    pub fn recording<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Inputs)> {
        self.recordings.lock().push(Inputs::new());
        let outcome = work();
        let inputs = self.recordings.lock().pop().unwrap_or_default();
        outcome.map(|value| (value, inputs))
    }

    /// Whether a result is being worked out that will be kept, and will pass for current afterwards.
    pub fn is_recording(&self) -> bool {
        !self.recordings.lock().is_empty()
    }

    /// Adds the scope to the inputs of the results that are being worked out, if there are any.
    pub fn record(&self, scope: &Scope) -> Result<()> {
        if self.is_recording() {
            self.digest(scope)?;
        }
        Ok(())
    }
}

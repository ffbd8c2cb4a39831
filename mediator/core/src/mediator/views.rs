//! Creating, filling, listing and dropping views.

use std::sync::Arc;

use xweir_proto::code;
use xweir_proto::v1::{self, Cache};
use xweir_query::{Query, Result};

use super::{Mediator, RETRIES};
use crate::catalog::{Catalog, Entries};
use crate::definitions::ViewDefinition;
use crate::run::Run;
use crate::view::{Kind, View};
use crate::{Caller, Interrupt};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Made {
    Stored,
    Virtual,
    /// With the most bytes that it may take.
    Automatic(u64),
}

impl Mediator {
    /// Returns once the view is filled and on disk. If that fails, nothing of it is left.
    pub fn create_view(
        &self,
        name: &str,
        query: Query,
        is_virtual: bool,
        interrupt: &Interrupt,
    ) -> Result<v1::ViewInfo> {
        self.add_view(name, query, if is_virtual { Made::Virtual } else { Made::Stored }, interrupt)
            .map(|view| view.info())
    }

    pub(super) fn definition_of(&self, name: &str, query: Query, made: Made) -> Result<ViewDefinition> {
        let Query { text, language, context, libraries, .. } = self.with_modules(query)?;
        Ok(ViewDefinition {
            id: self.next_id(),
            name: name.into(),
            query: text,
            language,
            context,
            modules: libraries.into_iter().map(|library| (library.name, library.text)).collect(),
            automatic: matches!(made, Made::Automatic(_)),
            is_virtual: made == Made::Virtual,
        })
    }

    pub(crate) fn add_view(&self, name: &str, query: Query, made: Made, interrupt: &Interrupt) -> Result<Arc<View>> {
        let automatic = if let Made::Automatic(most_bytes) = made { Some(most_bytes) } else { None };
        let definition = self.definition_of(name, query, made)?;
        let view = Arc::new(View::define(definition, &self.catalog().entries));
        let check = |entries: &Entries| entries.check_new(&view);
        check(&self.catalog().entries)?;
        let fill = || {
            // A view that is stored as a document is read under its own name.
            let mut entries = self.catalog().entries.clone();
            if matches!(view.kind, Kind::Computed { .. }) && view.stored_scan().is_some() {
                entries.views.insert(name.into(), view.clone());
            }
            self.fill(&view, &Catalog::default().successor(entries), automatic.unwrap_or(u64::MAX), interrupt)
        };
        let filled = if automatic.is_some() { fill() } else { self.making_room(fill) };
        let added = filled.and_then(|()| {
            self.change_catalog(|entries| {
                check(entries).map(|()| drop(entries.views.insert(name.into(), view.clone())))
            })
        });
        added.inspect_err(|_| view.discard(&self.store)).map(|()| view)
    }

    /// If the store is full, tries again without the views that this node has only of its own accord.
    pub(super) fn making_room(&self, fill: impl Fn() -> Result<()>) -> Result<()> {
        fill().or_else(|error| {
            let is_spare = |view: &&Arc<View>| view.definition.automatic || view.borrowed.lock().is_some();
            let spare: Vec<String> =
                self.catalog().entries.views.values().filter(is_spare).map(|view| view.name().into()).collect();
            if error.code() != code::STORE_FULL || spare.is_empty() {
                return Err(error);
            }
            spare.iter().try_for_each(|name| self.let_go(name)).and_then(|()| fill())
        })
    }

    pub(crate) fn fill(&self, view: &View, catalog: &Catalog, most_bytes: u64, interrupt: &Interrupt) -> Result<()> {
        let mut interrupt = interrupt.clone();
        interrupt.fill = Some(self.fills.begin(view));
        let refresh = || {
            let run = Run::new(self, catalog, Cache::Prefer, &interrupt);
            match (&view.kind, &view.plan) {
                (Kind::Path(_), Ok(plan)) if plan.body.clauses().is_empty() => {
                    run.for_plan(plan).refresh(view, most_bytes)
                }
                _ => run.refresh(view, most_bytes),
            }
        };
        let attempt = || self.metered(refresh);
        let is_final = |outcome: &Result<()>| !outcome.as_ref().is_err_and(|error| error.code() == code::CHANGED);
        (0..RETRIES).map(|_| attempt()).find(is_final).unwrap_or_else(attempt)?;
        self.store.flush()
    }

    pub fn refresh_view(&self, name: &str, interrupt: &Interrupt) -> Result<v1::ViewInfo> {
        let catalog = self.catalog();
        let view = catalog.entries.view(name)?;
        self.fill(view, &catalog, u64::MAX, interrupt)
            .inspect_err(|error| view.note_failure(Default::default(), error.clone()))
            .map_err(|error| error.within(format_args!("in the view `{name}`")))?;
        Ok(view.info())
    }

    pub fn progress(&self, view: &str, interrupt: &Interrupt) -> v1::Progress {
        self.fills.progress(view, &self.catalog().entries, interrupt)
    }

    pub fn drop_view(&self, name: &str) -> Result<()> {
        self.change_catalog(|entries| {
            if entries.sql_views.remove(name).is_none() {
                entries.view(name)?;
                entries.views.remove(name);
            }
            entries.release(name)
        })
    }

    pub fn view(&self, name: &str, caller: &Caller) -> Result<v1::ViewInfo> {
        caller.check_read(name)?;
        let entries = &self.catalog().entries;
        let info =
            entries.sql_views.get(name).map_or_else(|| entries.view(name).map(|it| it.info()), |it| Ok(it.info()))?;
        let (query, context, error) = Default::default();
        // The last failure may show a source's URL.
        let info = if caller.is_administrator() { info } else { v1::ViewInfo { error, ..info } };
        Ok(if caller.sees_through(name, entries) { info } else { v1::ViewInfo { query, context, ..info } })
    }

    pub fn views(&self, caller: &Caller) -> Vec<v1::ViewInfo> {
        let entries = &self.catalog().entries;
        let mut names: Vec<_> = entries.views.keys().chain(entries.sql_views.keys()).collect();
        names.sort();
        names.into_iter().filter_map(|name| self.view(name, caller).ok()).collect()
    }
}

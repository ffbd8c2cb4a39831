//! Creating, filling, listing and dropping views.

use std::sync::Arc;

use xweir_proto::v1;
use xweir_query::{ErrorKind, Library, ModuleSource, Query, Result};

use super::Mediator;
use crate::access::Caller;
use crate::catalog::{Catalog, Entries, View, ViewDefinition, ViewKind};
use crate::interrupt::Interrupt;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Made {
    Stored,
    Virtual,
    Automatic,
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
            modules: libraries.into_iter().map(|library| (library.name.clone(), library.text().into())).collect(),
            automatic: made == Made::Automatic,
            is_virtual: made == Made::Virtual,
        })
    }

    pub(super) fn add_view(&self, name: &str, query: Query, made: Made, interrupt: &Interrupt) -> Result<Arc<View>> {
        let definition = self.definition_of(name, query, made)?;
        let view = Arc::new(View::define(definition, &self.catalog().entries));
        let check = |entries: &Entries| entries.check_new(&view);
        check(&self.catalog().entries)?;
        let fill = || {
            // A view that is stored as a document is read under its own name.
            let mut entries = self.catalog().entries.clone();
            if matches!(view.kind, ViewKind::Computed { .. }) && view.stored_scan().is_some() {
                entries.views.insert(name.into(), view.clone());
            }
            self.maintainer.fill(&view, &Catalog::default().successor(entries), interrupt)
        };
        let filled = if made == Made::Automatic { fill() } else { self.making_room(fill) };
        let added = filled
            .and_then(|()| self.change_catalog(|entries| check(entries).map(|()| entries.add_view(view.clone()))));
        added.inspect_err(|_| view.discard(&self.services.store)).map(|()| view)
    }

    /// If the store is full, tries again without the views that this node has only of its own accord.
    pub(super) fn making_room(&self, fill: impl Fn() -> Result<()>) -> Result<()> {
        fill().or_else(|error| {
            let is_spare = |view: &&Arc<View>| view.definition.automatic || view.borrowed.lock().is_some();
            let spare: Vec<String> =
                self.catalog().entries.views.values().filter(is_spare).map(|view| view.name().into()).collect();
            if error.kind() != ErrorKind::StoreFull || spare.is_empty() {
                return Err(error);
            }
            spare.iter().try_for_each(|name| self.let_go(name)).and_then(|()| fill())
        })
    }

    pub fn refresh_view(&self, name: &str, interrupt: &Interrupt) -> Result<v1::ViewInfo> {
        let catalog = self.catalog();
        let view = catalog.entries.view(name)?;
        let filled = self.maintainer.fill(view, &catalog, interrupt);
        // A refresh that has failed is tried again.
        self.services.agenda.attend(view);
        filled.map(|()| self.info_of(view)).map_err(|error| error.within(format_args!("in the view `{name}`")))
    }

    /// Gives the view the modules that are `brought`, and the present texts of its others.
    pub fn reload_modules(&self, name: &str, mut brought: Vec<Library>) -> Result<v1::ViewInfo> {
        let definition = self.catalog().entries.view(name)?.definition.clone();
        let mut query = definition.to_query();
        let is_elsewhere = |library: &Library| {
            brought.iter().any(|own| own.name == library.name) || self.text_in_module_path(&library.name).is_some()
        };
        query.libraries.retain(|library| !is_elsewhere(library));
        query.libraries.append(&mut brought);
        if query.may_import() {
            self.declare_view(name, query, definition.is_virtual)?;
        }
        self.view(name, &Caller::default())
    }

    fn text_in_module_path(&self, name: &str) -> Option<String> {
        self.modules.as_ref()?.read(name).ok()?
    }

    fn changed_modules(&self, view: &View) -> Vec<String> {
        let has_changed =
            |(name, text): &&(String, String)| self.text_in_module_path(name).is_some_and(|now| now != *text);
        view.definition.modules.iter().filter(has_changed).map(|(name, _)| name.clone()).collect()
    }

    fn info_of(&self, view: &View) -> v1::ViewInfo {
        v1::ViewInfo { changed_modules: self.changed_modules(view), ..view.info() }
    }

    pub fn progress(&self, view: &str, interrupt: &Interrupt) -> v1::Progress {
        self.maintainer.progress(view, &self.catalog(), interrupt).into()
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
        let info = entries
            .sql_views
            .get(name)
            .map_or_else(|| entries.view(name).map(|it| self.info_of(it)), |it| Ok(it.info()))?;
        let (query, context, error) = Default::default();
        // The last failure may show a source's URL.
        let info =
            if caller.is_administrator() { info } else { v1::ViewInfo { error, changed_modules: Vec::new(), ..info } };
        Ok(if caller.sees_through(name, entries) { info } else { v1::ViewInfo { query, context, ..info } })
    }

    /// What this node has of the view in memory. `None` if the view is not one that is stored.
    pub fn memory_of_view(&self, name: &str) -> Option<v1::ViewMemory> {
        let entries = &self.catalog().entries;
        let view = entries.views.get(name)?;
        let indexes = [entries.indexes_of(name), &view.automatic_indexes.all()].concat();
        let indexes = indexes.iter().map(|index| index.memory()).sum();
        view.is_filled().then(|| v1::ViewMemory { indexes, ..view.stored.contents().memory() })
    }

    pub fn views(&self, caller: &Caller) -> Vec<v1::ViewInfo> {
        let entries = &self.catalog().entries;
        let mut names: Vec<_> = entries.views.keys().chain(entries.sql_views.keys()).collect();
        names.sort();
        names.into_iter().filter_map(|name| self.view(name, caller).ok()).collect()
    }
}

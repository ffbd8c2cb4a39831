//! Definitions that are put in the catalog with nothing filled, as from a configuration file.

use std::sync::Arc;

use xweir_query::{Query, Result};

use super::indexes::check_indexable;
use super::{Made, Mediator};
use crate::catalog::{Entries, User, View, ViewDefinition};
use crate::index::{Index, parse_path};

impl Entries {
    /// Whatever its id.
    pub(super) fn has_view_like(&self, defined: &ViewDefinition) -> bool {
        let own = self.views.get(&defined.name).map(|own| &own.definition);
        own.is_some_and(|own| *own == ViewDefinition { id: own.id, ..defined.clone() })
    }
}

impl Mediator {
    pub(super) fn put_view(&self, entries: &mut Entries, defined: &ViewDefinition) -> Result<()> {
        let view = View::define(ViewDefinition { id: self.next_id(), ..defined.clone() }, entries);
        entries.check_new(&view).map(|()| entries.add_view(Arc::new(view)))
    }

    /// Says whether it is new.
    pub(super) fn put_index(&self, entries: &mut Entries, view: &str, path: &str) -> Result<bool> {
        let pattern = check_indexable(entries.view(view)?).and_then(|()| parse_path(view, path))?;
        let indexes = entries.indexes.entry(view.into()).or_default();
        let is_new = !indexes.iter().any(|own| own.has_pattern(&pattern));
        indexes.extend(is_new.then(|| Arc::new(Index::new(view, path, Some(self.next_id()), pattern))));
        Ok(is_new)
    }

    /// Adds the view, or gives it this definition in one step. Its grants and the views on it stay, and so do its indexes
    /// if it still stores anything.
    /// Returns the names of those that have to be filled.
    pub fn declare_view(&self, name: &str, query: Query, is_virtual: bool) -> Result<Vec<String>> {
        let defined = self.definition_of(name, query, if is_virtual { Made::Virtual } else { Made::Stored })?;
        let mut changed = Vec::new();
        self.change_catalog(|entries| {
            changed.clear();
            if entries.has_view_like(&defined) {
                return Ok(());
            }
            let (before, mut anew) = (entries.definitions(), vec![&defined]);
            for other in before.views.iter().filter(|other| other.name != name) {
                if anew.iter().any(|base| entries.views[&other.name].uses(&base.name)) {
                    anew.push(other);
                }
            }
            for view in &anew {
                entries.views.remove(&view.name);
                entries.indexes.remove(&view.name);
            }
            for view in anew.into_iter().filter(|view| !view.automatic) {
                self.put_view(entries, view)?;
                changed.push(view.name.clone());
            }
            let is_stored = |name: &String| changed.contains(name) && entries.views[name].is_stored();
            let indexes = Vec::from_iter(before.indexes.iter().filter(|index| is_stored(&index.view)));
            indexes.iter().try_for_each(|index| self.put_index(entries, &index.view, &index.path).map(drop))
        })?;
        Ok(changed)
    }

    /// It is built with the view's next refresh or search.
    pub fn declare_index(&self, view: &str, path: &str) -> Result<()> {
        self.change_catalog(|entries| self.put_index(entries, view, path).map(drop))
    }

    /// Adds the user, or replaces the one of that name. One with the same token has been renamed.
    pub fn declare_user(&self, user: &User) -> Result<()> {
        self.change_users(|entries| {
            entries.users.retain(|name, own| *name != user.name && own.token_hash != user.token_hash);
            self.put_user(entries, user.clone())
        })
    }
}

//! The tables that SQL defines, as entries of the catalog.

use std::sync::Arc;

use xweir_query::{Error, ErrorKind, Result};

use super::Mediator;
use crate::Caller;
use crate::catalog::{Entries, SqlView};

impl SqlView {
    pub(super) fn check_needs(&self, entries: &Entries) -> Result<()> {
        if self.rests_on(&self.name, entries) {
            let message = format!("the view `{}` would need itself, which is a cycle", self.name);
            return Err(Error::new(ErrorKind::BadDefinition, message));
        }
        let mut others = self.needs.iter().filter(|needed| !entries.sql_views.contains_key(*needed));
        others.try_for_each(|needed| entries.check_lasting(needed))
    }

    fn rests_on(&self, name: &str, entries: &Entries) -> bool {
        let (mut waiting, mut seen) = (Vec::from_iter(&self.needs), Vec::new());
        while let Some(needed) = waiting.pop() {
            if !seen.contains(&needed) {
                seen.push(needed);
                waiting.extend(entries.sql_views.get(needed).into_iter().flat_map(|view| &view.needs));
            }
        }
        seen.iter().any(|needed| *needed == name)
    }
}

impl Mediator {
    pub fn sql_view(&self, name: &str) -> Option<Arc<SqlView>> {
        self.catalog().entries.sql_views.get(name).cloned()
    }

    pub fn sql_views(&self, caller: &Caller) -> Vec<Arc<SqlView>> {
        self.catalog().entries.sql_views.values().filter(|view| caller.may_read(&view.name)).cloned().collect()
    }

    /// Returns once the definition is on disk.
    pub fn define_sql_view(&self, view: SqlView, replace: bool) -> Result<()> {
        self.change_catalog(|entries| {
            if !(replace && entries.sql_views.contains_key(&view.name)) {
                entries.check_free(&view.name)?;
            }
            view.check_needs(entries)?;
            entries.sql_views.insert(view.name.clone(), Arc::new(view.clone()));
            Ok(())
        })
    }

    /// Drops all of them, or none. With `cascade`, those that rest on them go too.
    pub fn drop_sql_views(&self, names: &[String], cascade: bool) -> Result<()> {
        self.change_catalog(|entries| {
            let before = entries.clone();
            let goes = |view: &SqlView, name: &String| view.name == *name || (cascade && view.rests_on(name, &before));
            entries.sql_views.retain(|_, view| !names.iter().any(|name| goes(view, name)));
            names.iter().try_for_each(|name| entries.release(name))
        })
    }
}

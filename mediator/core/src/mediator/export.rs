//! Backing up the catalog, and adding a backup to another.

use std::sync::Arc;

use xweir_net::url::{passwords, refer_to_password};
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use super::Mediator;
use crate::catalog::Entries;
use crate::source::Source;
use crate::{Definitions, Interrupt, SqlView};

fn password_variable(source: &str) -> String {
    format!("XWEIR_PASSWORD_{}", source.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_"))
}

impl Mediator {
    pub fn export(&self) -> Result<v1::CatalogExport> {
        let mut definitions =
            Definitions { cluster: None, changes: 0, ..self.catalog().entries.definitions().declared() };
        let mut password_variables = Vec::new();
        for source in &mut definitions.sources {
            let mut variable = password_variable(&source.name);
            while password_variables.contains(&variable) {
                variable.push('_');
            }
            if let Some(url) = refer_to_password(&source.url, &variable) {
                source.url = url;
                password_variables.push(variable);
            }
            if !passwords(&source.url).is_empty() {
                let message =
                    format!("the URL of source `{}` may hold a password; add it with password_env", source.name);
                return Err(Error::new(ErrorKind::BadDefinition, message));
            }
        }
        Ok(v1::CatalogExport { json: definitions.to_json(), password_variables })
    }

    /// The views are filled afterwards, by their owners or by their first queries. Only the SQL engine can
    /// `check_statement`.
    pub fn import(
        &self,
        json: &str,
        check_statement: impl Fn(&SqlView) -> Result<()>,
        interrupt: &Interrupt,
    ) -> Result<v1::Imported> {
        let unreadable = |error: Error| Error::new(error.code(), format!("the export {}", error.message()));
        let definitions = Definitions::parse(json.as_bytes()).map_err(unreadable)?.declared();
        for view in &definitions.sql_views {
            check_statement(view).map_err(|error| error.within(format_args!("the view `{}`", view.name)))?;
        }
        let known = self.catalog();
        let is_known = |name: &str, url: &str| {
            let referring = |own: &str| refer_to_password(own, &password_variable(name));
            known
                .entries
                .sources
                .get(name)
                .is_some_and(|own| own.url == url || referring(&own.url).as_deref() == Some(url))
        };
        let new = definitions.sources.iter().filter(|source| !is_known(&source.name, &source.url));
        let sources =
            new.map(|source| self.reach(&source.name, &source.url, true, interrupt)).collect::<Result<Vec<_>>>()?;
        let mut imported = v1::Imported::default();
        self.change_users(|entries| self.add_all(entries, &sources, &definitions).map(|added| imported = added))?;
        Ok(imported)
    }

    fn add_all(&self, entries: &mut Entries, sources: &[Arc<Source>], all: &Definitions) -> Result<v1::Imported> {
        let mut added = v1::Imported { sources: sources.len() as u32, ..Default::default() };
        for source in sources {
            entries.check_free(&source.name)?;
            entries.sources.insert(source.name.clone(), source.clone());
        }
        for defined in &all.views {
            if !entries.has_view_like(defined) {
                self.put_view(entries, defined)
                    .map_err(|error| error.within(format_args!("the view `{}`", defined.name)))?;
                added.views += 1;
            }
        }
        for defined in &all.indexes {
            added.indexes += u32::from(self.put_index(entries, &defined.view, &defined.path)?);
        }
        for view in &all.sql_views {
            if entries.sql_views.get(&view.name).is_none_or(|own| **own != *view) {
                entries.check_free(&view.name)?;
                entries.sql_views.insert(view.name.clone(), Arc::new(view.clone()));
                added.views += 1;
            }
        }
        all.sql_views.iter().try_for_each(|view| view.check_needs(entries))?;
        for user in &all.users {
            if entries.users.get(&user.name).is_none_or(|own| **own != *user) {
                self.put_user(entries, user.clone())?;
                added.users += 1;
            }
        }
        Ok(added)
    }
}

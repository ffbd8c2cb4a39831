//! The names of tables. Views are in the schema `public`, and each database is a schema of its own.

use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::TableSource;
use xweir_query::{Error, Result, nearest};

use super::Planner;
use super::provider::Provider;
use crate::error::state;
use crate::settings::Settings;
use crate::system;
use crate::xml::Table;

/// The schema, the name, and whether it is looked up behind a veil.
pub(super) type Key = (String, String, bool);

/// The one that is `name`, or else the only one that is but for its case.
pub(super) fn find<'n>(name: &str, known: impl Iterator<Item = &'n String>) -> Option<String> {
    let alike: Vec<_> = known.filter(|known| known.eq_ignore_ascii_case(name)).collect();
    alike.iter().find(|known| **known == name || alike.len() == 1).map(|known| known.to_string())
}

impl Planner<'_> {
    pub(super) fn resolve(&self, reference: &TableReference) -> Result<Arc<dyn TableSource>> {
        let (databases, table) = (self.engine.mediator.databases(&self.rights()), reference.table());
        // A view means the same in every session.
        let settings = if self.depth.get() == 0 { self.settings.clone() } else { Settings::default() };
        let (schemas, name) =
            match (reference.catalog().and_then(|first| find(first, databases.iter())), reference.schema()) {
                (Some(source), Some(schema)) => (vec![source], format!("{schema}.{table}")),
                (_, Some(schema)) => (vec![find(schema, databases.iter()).unwrap_or(schema.into())], table.into()),
                (_, None) => ([vec![system::CATALOG.into()], settings.search_path(&databases)].concat(), table.into()),
            };
        let mut failure = None;
        for schema in &schemas {
            let (key, is_database) =
                ((schema.clone(), name.clone(), self.is_behind_veil.get()), databases.contains(schema));
            let known = self.resolved.borrow().get(&key).cloned();
            match known.map_or_else(|| self.look_up(schema, &name, is_database), |known| Ok(Some(known))) {
                Ok(Some(found)) => {
                    if self.depth.get() == 0 {
                        let view = || (schema == "public").then(|| self.exact_view_name(&name)).flatten();
                        self.named.borrow_mut().extend(if is_database { Some(schema.clone()) } else { view() });
                    }
                    return Ok(self.resolved.borrow_mut().entry(key).or_insert(found).clone());
                }
                Ok(None) => {}
                Err(missing) if is_database && missing.code() == state::NO_TABLE => failure = Some(missing),
                Err(error) => return Err(error),
            }
        }
        Err(failure.filter(|_| schemas.len() == 1).unwrap_or_else(|| self.no_such_table(reference, &databases)))
    }

    fn exact_view_name(&self, name: &str) -> Option<String> {
        find(name, self.engine.mediator.sql_views(&self.rights()).iter().map(|view| &view.name))
    }

    fn no_such_table(&self, reference: &TableReference, databases: &[String]) -> Error {
        let (mediator, first) = (&self.engine.mediator, reference.schema().unwrap_or(reference.table()));
        if let Err(denied) = self.rights().check_read(if first == "public" { reference.table() } else { first })
            && ![system::CATALOG, system::INFORMATION].contains(&first)
        {
            return denied;
        }
        let holds_xml = mediator.sources(&self.rights()).iter().any(|source| source.name == first)
            && !databases.iter().any(|it| it == first);
        let hint = match reference.schema() {
            _ if holds_xml => {
                format!("; `{first}` holds XML, and `xweir source describe {first}` suggests an XMLTABLE for it")
            }
            None if mediator.sql_view(first).is_some() => "; `public` is not in the search path".into(),
            None if mediator.view(first, &self.rights()).is_ok() => {
                format!("; that view holds XML, which XMLTABLE('doc(\"{first}\")/*' COLUMNS ..) reads")
            }
            None | Some("public") => {
                nearest(reference.table(), mediator.sql_views(&self.rights()).iter().map(|view| &view.name))
            }
            Some(system::CATALOG | system::INFORMATION) => String::new(),
            Some(schema) => format!(", nor a database `{schema}`{}", nearest(schema, databases)),
        };
        Error::new(state::NO_TABLE, format!("there is no table `{reference}`{hint}"))
    }

    fn look_up(&self, schema: &str, name: &str, is_database: bool) -> Result<Option<Arc<dyn TableSource>>> {
        match schema {
            _ if is_database => {
                let (kind, table) = self.describe(schema, name)?;
                Ok(Some(self.source_of(Table::of_source(schema, &kind, &table))))
            }
            "public" => {
                let view = self.exact_view_name(name).and_then(|name| self.engine.mediator.sql_view(&name));
                view.map(|view| self.expand(&view)).transpose()
            }
            _ => system::table(schema, name, self),
        }
    }

    pub(super) fn source_of(&self, mut table: Table) -> Arc<dyn TableSource> {
        table.has_all_rights = self.is_behind_veil.get();
        let table = Arc::new(table);
        self.own_tables.borrow_mut().extend(Some(table.clone()).filter(|_| self.depth.get() == 0));
        provider_as_source(Arc::new(Provider::new(table, self.feeder.clone())))
    }
}

//! `CREATE VIEW`, `CREATE XMLVIEW` and their `DROP`s. The catalog keeps the statement, and each use plans it anew.

use xweir_core::{CacheMode, Caller, Interrupt, Reading, SqlView};
use xweir_query::atomic::Atomic;
use xweir_query::value::{Column, ItemRef};
use xweir_query::{Error, ErrorKind, Query, Result, nearest};

use crate::Engine;
use crate::error::state;
use crate::plan::Planner;
use crate::settings::Settings;
use crate::syntax::{self, Arguments, Body, Definition, Statement};
use crate::xml::{Alias, Table, XmlView};

/// Checks an imported view as far as that needs no source, since a database may be away during an import.
pub fn check_statement(view: &SqlView) -> Result<()> {
    let body = match <[Statement; 1]>::try_from(syntax::statements(&view.statement)?) {
        Ok([Statement::CreateView(definition)]) if definition.name == view.name => definition.body,
        _ => return Err(Error::new(state::SYNTAX, "its statement is not the CREATE of a view of that name")),
    };
    match body {
        Body::Query { query, .. } => {
            let tables = syntax::query(&query, &Arguments::new())?.xml_tables;
            tables.iter().try_for_each(|table| Table::of_xmltable(table, "XMLTABLE", None, &[]).map(drop))
        }
        Body::Xml { select, .. } => {
            match XmlView::parse(&select, |_, _| Err(Error::new(ErrorKind::Source, "not asked"))) {
                Err(error) if error.kind() != ErrorKind::Source => Err(error),
                _ => Ok(()),
            }
        }
    }
}

impl Engine {
    pub(crate) fn create_view(&self, definition: &Definition, interrupt: &Interrupt) -> Result<()> {
        if definition.if_not_exists && self.mediator.sql_view(&definition.name).is_some() {
            return Ok(());
        }
        let settings = Settings::default();
        let planner = Planner::new(self, &settings, interrupt);
        let alias = match &definition.body {
            Body::Xml { select, .. } => {
                Some(planner.xml_view(select)?.find_alias(|query| self.count(query, interrupt))?)
            }
            Body::Query { .. } => None,
        };
        planner.define(definition, alias.unwrap_or(Alias::Either))?;
        let (needs, computes_names) = planner.needs()?;
        let view = SqlView {
            name: definition.name.clone(),
            statement: definition.written.clone(),
            alias_stands_for: alias.map(|alias| alias.name().into()),
            needs,
            computes_names,
        };
        self.mediator.define_sql_view(view, definition.or_replace)
    }

    fn count(&self, query: &Query, interrupt: &Interrupt) -> Result<i64> {
        let (meter, mut count) = (self.mediator.meter(), 0);
        let (only, caller) = (Some(query.clone()), Caller::default());
        let reading = Reading { cache: CacheMode::Off, max_staleness: None, reporting: None, only, meter, caller };
        let mut take = |columns: &[Column]| {
            count = columns[0].first(0).and_then(ItemRef::atomic).and_then(Atomic::as_i64).unwrap_or(0);
            Ok(())
        };
        let outcome = self.mediator.read(&reading, interrupt, |reader| reader.answer(query, &mut take));
        outcome.map(|()| count).map_err(|error| Error::new(error.code(), error.message()))
    }

    pub(crate) fn drop_views(&self, names: &[String], if_exists: bool, cascade: bool) -> Result<()> {
        let (known, missing): (Vec<String>, _) =
            names.iter().cloned().partition(|name| self.mediator.sql_view(name).is_some());
        let Some(name) = missing.first().filter(|_| !if_exists) else {
            return self.mediator.drop_sql_views(&known, cascade);
        };
        let hint = match self.mediator.view(name, &Caller::default()) {
            Ok(_) => "; `xweir view drop` drops a view of XML".into(),
            Err(_) => nearest(name, self.mediator.sql_views(&Caller::default()).iter().map(|view| &view.name)),
        };
        Err(Error::new(state::NO_TABLE, format!("there is no SQL view `{name}`{hint}")))
    }
}

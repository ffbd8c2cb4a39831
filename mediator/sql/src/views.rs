//! `CREATE VIEW`, `CREATE XMLVIEW` and their `DROP`s. The catalog keeps the statement, and each use plans it anew.

use xweir_core::{Caller, Interrupt, Reading, SqlView};
use xweir_proto::v1::Cache;
use xweir_query::atomic::Atomic;
use xweir_query::{Error, Query, Result, nearest};

use crate::Engine;
use crate::error::state;
use crate::plan::Planner;
use crate::settings::Settings;
use crate::syntax::{Body, Definition};
use crate::xml::Alias;

impl Definition {
    pub fn command(&self) -> &'static str {
        if let Body::Xml { .. } = self.body { "CREATE XMLVIEW" } else { "CREATE VIEW" }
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
        let reading = Reading { cache: Cache::Off, max_staleness: None, explain: None, only, meter, caller };
        let mut take = |item: xweir_query::value::ItemRef| {
            count = item.atomic().and_then(Atomic::as_i64).unwrap_or(0);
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

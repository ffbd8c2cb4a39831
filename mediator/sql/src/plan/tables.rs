//! The names of tables. Views are in the schema `public`, and each database is a schema of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use datafusion::catalog::view::ViewTable;
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableSource};
use parking_lot::Mutex;
use xweir_core::SqlView;
use xweir_proto::v1;
use xweir_query::{Error, Result, nearest};

use super::provider::Provider;
use super::{Planner, barrier};
use crate::error::{from_datafusion, state};
use crate::settings::Settings;
use crate::syntax::{self, Arguments, Body, Definition, Statement, shown_name};
use crate::system;
use crate::xml::{Alias, Table, XmlView};

const MOST_VIEW_DEPTH: usize = 64;

/// The schema, the name, and whether it is looked up behind a veil.
pub(super) type Key = (String, String, bool);

/// Whether every row of the plan's one table is in its result.
fn keeps_all_rows(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => plan.inputs().into_iter().all(keeps_all_rows),
        LogicalPlan::TableScan(scan) => scan.source.get_logical_plan().is_none_or(|inner| keeps_all_rows(&inner)),
        _ => false,
    }
}

/// The last description of each table, by source and name. It stands in for a source that need not be asked.
#[derive(Default)]
pub struct Descriptions(Mutex<HashMap<(String, String), (Instant, Described)>>);

/// The source's kind, and the table.
type Described = (String, v1::DocumentInfo);

/// The one that is `name`, or else the only one that is but for its case.
fn find<'n>(name: &str, known: impl Iterator<Item = &'n String>) -> Option<String> {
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
                    self.note_name(if is_database {
                        schema
                    } else if schema == "public" {
                        &name
                    } else {
                        ""
                    });
                    return Ok(self.resolved.borrow_mut().entry(key).or_insert(found).clone());
                }
                Ok(None) => {}
                Err(missing) if is_database && missing.code() == state::NO_TABLE => failure = Some(missing),
                Err(error) => return Err(error),
            }
        }
        Err(failure.filter(|_| schemas.len() == 1).unwrap_or_else(|| self.no_such_table(reference, &databases)))
    }

    fn note_name(&self, name: &str) {
        let exact = find(name, self.engine.mediator.sql_views(&self.rights()).iter().map(|view| &view.name))
            .unwrap_or(name.into());
        self.named_views.borrow_mut().extend(Some(exact).filter(|name| !name.is_empty() && self.depth.get() == 0));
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
                let exact = find(name, self.engine.mediator.sql_views(&self.rights()).iter().map(|view| &view.name));
                exact.and_then(|name| self.engine.mediator.sql_view(&name)).map(|view| self.expand(&view)).transpose()
            }
            _ => system::table(schema, name, self),
        }
    }

    pub(super) fn source_of(&self, mut table: Table) -> Arc<dyn TableSource> {
        table.has_all_rights = self.is_behind_veil.get();
        let table = Arc::new(table);
        self.named_tables.borrow_mut().extend(Some(table.clone()).filter(|_| self.depth.get() == 0));
        provider_as_source(Arc::new(Provider::new(table, self.feeder.clone())))
    }

    /// All of a source's tables, or one.
    pub fn ask_for_tables(&self, source: &str, path: &str) -> Result<v1::SourceDescription> {
        let scope = Some(v1::Scope { path: path.into(), ..Default::default() }).filter(|_| !path.is_empty());
        self.engine.mediator.describe_source(
            source,
            &v1::DescribeRequest { scope, ..Default::default() },
            &self.rights(),
            self.interrupt,
        )
    }

    fn describe(&self, source: &str, name: &str) -> Result<Described> {
        let (key, began, known) = ((source.into(), name.into()), Instant::now(), &self.engine.descriptions.0);
        let last = known.lock().get(&key).cloned().filter(|_| self.options.max_staleness.is_some());
        if let Some((_, young)) = last.clone().filter(|last| Some(last.0.elapsed()) <= self.options.max_staleness) {
            return Ok(young);
        }
        let mut described = match (self.ask_for_tables(source, name), last) {
            // Whether the rows are young enough is for the views to say.
            (Err(error), Some((_, last))) if error.code() == xweir_proto::code::SOURCE => return Ok(last),
            (described, _) => described?,
        };
        if described.kind == "files" {
            return Err(Error::new(state::NO_TABLE, format!("`{source}` holds files, and no tables")));
        }
        let mut table = described.documents.pop().unwrap_or_default();
        if table.element.is_empty() {
            let all = self.ask_for_tables(source, "")?.documents;
            let listed = find(name, all.iter().map(|other| &other.name))
                .and_then(|name| all.iter().find(|other| other.name == name));
            let why = listed.map_or(&table.error, |listed| &listed.error);
            let missing = Error::new(state::NO_TABLE, format!("source `{source}`: {why}"));
            table = listed.filter(|listed| listed.error.is_empty()).ok_or(missing)?.clone();
        }
        known.lock().insert(key, (began, (described.kind.clone(), table.clone())));
        Ok((described.kind, table))
    }

    pub fn expand(&self, view: &SqlView) -> Result<Arc<dyn TableSource>> {
        if self.depth.get() >= MOST_VIEW_DEPTH {
            return Err(Error::new(
                state::TOO_COMPLEX,
                format!("views rest on views more than {MOST_VIEW_DEPTH} deep"),
            ));
        }
        let is_veiled = !self.engine.mediator.may_look_behind(&view.name, &self.rights());
        if is_veiled {
            self.veil.replace(Some(view.name.clone()));
            self.is_behind_veil.set(true);
        }
        self.depth.update(|depth| depth + 1);
        let expanded = syntax::statements(&view.statement).and_then(|mut statements| match statements.pop() {
            Some(Statement::CreateView(definition)) => {
                self.define(&definition, Alias::named(view.alias_stands_for.as_deref()))
            }
            _ => Err(Error::new(state::SYNTAX, "its definition in the catalog is damaged")),
        });
        self.depth.update(|depth| depth - 1);
        let expanded = expanded.map_err(|error| error.within(format_args!("in the view `{}`", view.name)));
        if !is_veiled {
            return expanded;
        }
        self.is_behind_veil.set(false);
        let table = expanded.map_err(|error| self.options.caller.veiled(error, &view.name))?;
        let Some(plan) = table.get_logical_plan().map(|plan| plan.into_owned()).filter(|plan| !keeps_all_rows(plan))
        else {
            return Ok(table);
        };
        let plan = barrier::above(plan);
        Ok(provider_as_source(Arc::new(ViewTable::new(plan.map_err(|error| from_datafusion(&error, None))?, None))))
    }

    pub fn xml_view(&self, select: &str) -> Result<XmlView> {
        XmlView::parse(select, |source, table| self.describe(source, table).map(|described| described.1))
    }

    /// `alias` is of an XMLVIEW.
    pub fn define(&self, definition: &Definition, alias: Alias) -> Result<Arc<dyn TableSource>> {
        let label = format!("the view `{}`", definition.name);
        let (given, plan) = match &definition.body {
            Body::Xml { columns, select } => {
                return Ok(self.source_of(self.xml_view(select)?.table(&label, columns, alias)?));
            }
            Body::Query { columns, query } => (columns, self.query(query, &Arguments::new(), &label)?),
        };
        let columns = plan.schema().columns();
        let names: Vec<&str> = columns
            .iter()
            .enumerate()
            .map(|(at, it)| given.get(at).map_or(shown_name(&it.name), |name| name))
            .collect();
        if given.len() > names.len() {
            return Err(Error::new(
                state::SYNTAX,
                format!("{} columns are named, and the query has {}", given.len(), names.len()),
            ));
        } else if let Some((_, twice)) = names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
            return Err(Error::new(
                state::DUPLICATE_COLUMN,
                format!("the column `{twice}` stands twice; rename one with AS"),
            ));
        }
        let renamed = columns.iter().zip(&names).map(|(column, name)| Expr::Column(column.clone()).alias(*name));
        let plan =
            LogicalPlanBuilder::from(plan).project(renamed.collect::<Vec<_>>()).and_then(LogicalPlanBuilder::build);
        Ok(provider_as_source(Arc::new(ViewTable::new(plan.map_err(|error| from_datafusion(&error, None))?, None))))
    }
}

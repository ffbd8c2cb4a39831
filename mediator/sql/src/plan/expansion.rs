//! A view's definition as a table. If the caller may not look behind the view, it is planned with all rights, under a
//! [`Veil`](super::Veil) for its errors and a [`barrier`] for its rows.

use std::sync::Arc;

use datafusion::catalog::view::ViewTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableSource};
use xweir_core::SqlView;
use xweir_query::{Error, Result};

use super::{Planner, barrier};
use crate::error::{from_datafusion, state};
use crate::syntax::{self, Arguments, Body, Definition, Statement, shown_name};
use crate::xml::{Alias, XmlView};

const MOST_VIEW_DEPTH: usize = 64;

/// Whether every row of the plan's one table is in its result.
fn keeps_all_rows(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => plan.inputs().into_iter().all(keeps_all_rows),
        LogicalPlan::TableScan(scan) => scan.source.get_logical_plan().is_none_or(|inner| keeps_all_rows(&inner)),
        _ => false,
    }
}

fn as_table(plan: datafusion::error::Result<LogicalPlan>) -> Result<Arc<dyn TableSource>> {
    let plan = plan.map_err(|error| from_datafusion(&error, None))?;
    Ok(provider_as_source(Arc::new(ViewTable::new(plan, None))))
}

impl Planner<'_> {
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
        as_table(barrier::above(plan))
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
        as_table(
            LogicalPlanBuilder::from(plan).project(renamed.collect::<Vec<_>>()).and_then(LogicalPlanBuilder::build),
        )
    }
}

//! What DataFusion's planner asks for: tables, functions and types.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, SchemaRef};
use datafusion::catalog::TableFunctionArgs;
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::{DFSchema, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, TypePlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{AggregateUDF, Expr, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::sqlparser::ast;
use xweir_query::Error;

use super::{Planner, bounded, passing};
use crate::error::{external, state};
use crate::syntax::{PASSING, XmlTable, table_number};
use crate::system;
use crate::types::SqlType;
use crate::xml::Table;

/// For one query, or the query of one view.
pub struct Context<'a> {
    pub planner: &'a Planner<'a>,
    pub xml_tables: &'a [XmlTable],
    pub label: &'a str,
    /// For each of `xml_tables`.
    sources: Vec<Arc<dyn TableSource>>,
}

impl<'a> Context<'a> {
    pub fn new(
        planner: &'a Planner<'a>,
        xml_tables: &'a [XmlTable],
        label: &'a str,
    ) -> xweir_query::Result<Context<'a>> {
        let context = planner.options.context.clone().filter(|_| planner.depth.get() == 0);
        let source =
            |written| Table::of_xmltable(written, label, context.clone(), &[]).map(|table| planner.source_of(table));
        Ok(Context {
            planner,
            xml_tables,
            label,
            sources: xml_tables.iter().map(source).collect::<xweir_query::Result<_>>()?,
        })
    }

    fn state(&self) -> &SessionState {
        &self.planner.engine.state
    }
}

impl ContextProvider for Context<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let own = table_number(name.table()).and_then(|number| self.sources.get(number));
        own.cloned().map_or_else(|| self.planner.resolve(&name).map_err(external), Ok)
    }

    fn get_table_function_source(&self, name: &str, args: Vec<Expr>) -> Result<Arc<dyn TableSource>> {
        let unknown = || external(Error::new(state::NO_FUNCTION, format!("there is no table function `{name}`")));
        let function = self.state().table_functions().get(&name.to_lowercase()).ok_or_else(unknown)?;
        let simplifier = ExprSimplifier::new(SimplifyContext::default());
        let constant = |arg| simplifier.simplify(simplifier.coerce(arg, &DFSchema::empty())?);
        let args = args.into_iter().map(constant).collect::<Result<Vec<_>>>()?;
        function.create_table_provider_with_args(TableFunctionArgs::new(&args, self.state())).map(provider_as_source)
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.state().expr_planners()
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::new(Types))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let name = name.to_lowercase();
        let built_in =
            || self.state().scalar_functions().get(&name).map(|it| bounded::guarded(it, &self.planner.feeder.meter));
        (name == PASSING).then(passing::marker).or_else(|| system::function(&name, self.planner)).or_else(built_in)
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.state().higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.state().aggregate_functions().get(&name.to_lowercase()).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state().window_functions().get(&name.to_lowercase()).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.state().config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.state().scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.state().higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state().aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state().window_functions().keys().cloned().collect()
    }
}

/// A type's name means the same in a cast as in a column.
#[derive(Debug)]
struct Types;

impl TypePlanner for Types {
    fn plan_type_field(&self, written: &ast::DataType) -> Result<Option<FieldRef>> {
        Ok(SqlType::named(&written.to_string()).map(|of| Arc::new(Field::new("", of.to_arrow(), true))))
    }
}

//! Keeps a reader's expressions above a view that leaves out rows. One that ran below could fail on such a row, and so
//! tell of it.

use std::fmt;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::DFSchemaRef;
use datafusion::error::Result;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, LogicalPlanBuilder, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use xweir_core::Interrupt;

use crate::run::checked;

/// A limit that no table reaches, and that can still be added to.
const ALL_ROWS: usize = 1 << 52;

/// Passes its rows on. No rule knows it, so none moves an expression over its columns through it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Hash)]
struct Barrier(LogicalPlan);

pub fn above(view: LogicalPlan) -> Result<LogicalPlan> {
    // A filter that names no column, as on `random()`, passes any such node. It stops at a limit.
    let view = LogicalPlanBuilder::from(view).limit(0, Some(ALL_ROWS))?.build()?;
    Ok(LogicalPlan::Extension(Extension { node: Arc::new(Barrier(view)) }))
}

impl UserDefinedLogicalNodeCore for Barrier {
    fn name(&self) -> &str {
        "Barrier"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.0]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.0.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Barrier")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Barrier> {
        Ok(Barrier(inputs.swap_remove(0)))
    }

    fn necessary_children_exprs(&self, columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![columns.into()])
    }
}

/// Makes each barrier an operator that the physical rules do not know either.
pub struct Barriers(pub Interrupt);

#[async_trait::async_trait]
impl ExtensionPlanner for Barriers {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        Ok(inputs.first().filter(|_| node.as_any().is::<Barrier>()).map(|input| checked(input.clone(), &self.0)))
    }
}

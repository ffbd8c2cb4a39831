//! A subquery was planned for the types that its outer columns had then. One that has changed since is cast back.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery, cast};

use super::type_of;

pub fn mended(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    match &mut expr {
        Expr::ScalarSubquery(subquery) => retype(subquery, schema)?,
        Expr::Exists(it) => retype(&mut it.subquery, schema)?,
        Expr::InSubquery(it) => retype(&mut it.subquery, schema)?,
        _ => {}
    }
    Ok(expr)
}

pub fn in_lateral(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Join(mut join) = plan else { return Ok(plan) };
    let below_names = |node: LogicalPlan| match node {
        LogicalPlan::Subquery(mut subquery) => {
            retype(&mut subquery, join.left.schema())?;
            Ok(Transformed::new(LogicalPlan::Subquery(subquery), true, TreeNodeRecursion::Jump))
        }
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) => Ok(Transformed::no(node)),
        _ => Ok(Transformed::new(node, false, TreeNodeRecursion::Jump)),
    };
    join.right = Arc::new(Arc::unwrap_or_clone(join.right).transform_down(below_names)?.data);
    Ok(LogicalPlan::Join(join))
}

fn retype(subquery: &mut Subquery, schema: &DFSchema) -> Result<()> {
    let retyped = |outer: &Expr| {
        let Expr::OuterReferenceColumn(planned, column) = outer else { return None };
        let now = schema.fields()[schema.maybe_index_of_column(column)?].clone();
        (now.data_type() != planned.data_type()).then(|| Expr::OuterReferenceColumn(now, column.clone()))
    };
    if subquery.outer_ref_columns.iter().any(|outer| retyped(outer).is_some()) {
        let cast_back = |inner: Expr| match retyped(&inner) {
            Some(outer) => Ok(Transformed::yes(cast(outer, type_of(&inner, schema)))),
            None => Ok(Transformed::no(inner)),
        };
        let in_node = |node: LogicalPlan| node.map_expressions(|inner| inner.transform_up(cast_back));
        let plan = LogicalPlan::clone(&subquery.subquery).transform_up(in_node)?.data;
        (subquery.outer_ref_columns, subquery.subquery) = (plan.all_out_ref_exprs(), Arc::new(plan));
    }
    Ok(())
}

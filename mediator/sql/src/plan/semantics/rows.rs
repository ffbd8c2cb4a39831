//! | DataFusion | Here |
//! |---|---|
//! | A correlated subquery that is used as a value must be an aggregate. | It may have any one row, or `LIMIT 1`. |
//! | `EXCEPT ALL` and `INTERSECT ALL` ask only whether a row is there. | They ask how often. |

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::{array_agg, first_value};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, FetchType, Join, LogicalPlan, LogicalPlanBuilder, SkipType, SortExpr, Subquery,
};
use xweir_query::Error;

use super::call;
use crate::error::{external, state};

pub fn mended(expr: Expr) -> Result<Expr> {
    match expr {
        Expr::ScalarSubquery(it) if !it.outer_ref_columns.is_empty() => match &*it.subquery {
            LogicalPlan::Limit(limit)
                if let (SkipType::Literal(0), FetchType::Literal(Some(1))) =
                    (limit.get_skip_type()?, limit.get_fetch_type()?) =>
            {
                let (rows, value, order) = unsorted(&limit.input);
                aggregated(&it, rows, first_value(value, order))
            }
            plan if plan.max_rows().is_none_or(|rows| rows > 1) => only_row(&it),
            _ => Ok(Expr::ScalarSubquery(it)),
        },
        other => Ok(other),
    }
}

fn first_column(plan: &LogicalPlan) -> Expr {
    Expr::Column(plan.schema().qualified_field(0).into())
}

/// The rows under an `ORDER BY`, the value that is selected of them, and the order.
fn unsorted(plan: &Arc<LogicalPlan>) -> (&Arc<LogicalPlan>, Expr, Vec<SortExpr>) {
    match &**plan {
        LogicalPlan::Sort(sort) => (&sort.input, first_column(plan), sort.expr.clone()),
        LogicalPlan::Projection(top) if let LogicalPlan::Sort(sort) = &*top.input => {
            (&sort.input, top.expr[0].clone().unalias(), sort.expr.clone())
        }
        _ => (plan, first_column(plan), Vec::new()),
    }
}

fn aggregated(subquery: &Subquery, rows: &Arc<LogicalPlan>, aggregate: Expr) -> Result<Expr> {
    let plan = LogicalPlanBuilder::from(rows.clone()).aggregate(Vec::<Expr>::new(), [aggregate])?.build()?;
    Ok(Expr::ScalarSubquery(subquery.with_plan(Arc::new(plan))))
}

/// The rows are gathered, and counted only where an outer row asks for them.
fn only_row(it: &Subquery) -> Result<Expr> {
    let (gathered, of) = (array_agg(first_column(&it.subquery)), it.subquery.schema().field(0).data_type().clone());
    let lists = (aggregated(it, &it.subquery, gathered)?, DataType::new_list(of.clone(), true));
    Ok(call("only_row", vec![lists], of, |args| {
        let lists = args[0].as_list::<i32>();
        let place = |row: usize| match lists.value_length(row) {
            _ if lists.is_null(row) => Ok(None),
            2.. => Err(external(Error::new(
                state::SEVERAL_VALUES,
                "a subquery that is used as a value gives several rows",
            ))),
            length => Ok((length == 1).then_some(lists.value_offsets()[row] as u32)),
        };
        Ok(take(lists.values(), &(0..lists.len()).map(place).collect::<Result<UInt32Array>>()?, None)?)
    }))
}

/// Equal rows are numbered on both sides, and the number is one more key.
pub fn counting_repeats(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_set_operation = |join: &Join| {
        matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
            && join.null_equality == NullEquality::NullEqualsNull
    };
    let join = match &plan {
        LogicalPlan::Join(join) if is_set_operation(join) && !matches!(*join.left, LogicalPlan::Distinct(_)) => join,
        _ => return Ok(plan),
    };
    let columns = |plan: &LogicalPlan| plan.schema().columns().into_iter().map(Expr::Column).collect::<Vec<_>>();
    let numbered = |side: &Arc<LogicalPlan>, name: &str| -> Result<(LogicalPlan, Vec<Column>)> {
        let number = row_number().partition_by(columns(side)).build()?.alias(name);
        let plan = LogicalPlanBuilder::from(side.clone()).window([number])?.build()?;
        let keys = plan.schema().columns();
        Ok((plan, keys))
    };
    let (left, right) = (numbered(&join.left, "repeat#left")?, numbered(&join.right, "repeat#right")?);
    LogicalPlanBuilder::from(left.0)
        .join_detailed(right.0, join.join_type, (left.1, right.1), None, join.null_equality)?
        .project(columns(&plan))?
        .build()
}

//! An `XMLTABLE` that is passed values from the tables before it. DataFusion runs no lateral join of that kind.
//!
//! Before: `Join(mail, Projection(Filter(passing(mail.body), Scan(xmltable))))`
//! After:  `Projection(Unnest(Projection(mail.*, rows(mail.body), mail)))`, where `rows` gives a list for each row.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, ListArray, StructArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Int64Type};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, NullHandling, UnnestOptions};
use datafusion::error::{DataFusionError, Result};
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, lit, when,
};
use xweir_query::Error;

use super::context::Context;
use crate::error::{external, state};
use crate::run::Feeder;
use crate::syntax::{PASSING, table_number};
use crate::text_function::TextFunction;
use crate::types::{Scalar, SqlType};
use crate::xml::PassedValues;

/// What stands for the passed values while DataFusion resolves their names.
pub fn marker() -> Arc<ScalarUDF> {
    TextFunction::udf(PASSING, Scalar::Boolean, Volatility::Volatile, |_| Err(misplaced()))
}

fn misplaced() -> Error {
    let message = "an XMLTABLE that is passed a column must follow that column's table in FROM, after a comma, \
                   CROSS JOIN, JOIN, or LEFT JOIN .. ON true";
    Error::new(state::UNSUPPORTED, message)
}

fn unsupported() -> DataFusionError {
    external(misplaced())
}

/// The number of the `XMLTABLE` and the passed values, if `plan` is only that under names and projections.
fn passed_to(plan: &LogicalPlan) -> Option<(usize, &[Expr])> {
    match plan {
        LogicalPlan::Filter(filter) => match (&filter.predicate, &*filter.input) {
            (Expr::ScalarFunction(call), LogicalPlan::TableScan(scan)) if call.name() == PASSING => {
                Some((table_number(scan.table_name.table())?, &call.args))
            }
            _ => None,
        },
        _ => passed_to(below(plan)?),
    }
}

fn below(plan: &LogicalPlan) -> Option<&LogicalPlan> {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => Some(&alias.input),
        LogicalPlan::Subquery(subquery) => Some(&subquery.subquery),
        LogicalPlan::Projection(projection) => Some(&projection.input),
        _ => None,
    }
}

/// The columns of such a plan, as expressions of one row of the `XMLTABLE`.
fn outputs(plan: &LogicalPlan, row: &Expr) -> Result<Vec<Expr>> {
    let Some(input) = below(plan) else {
        return Ok(plan.schema().fields().iter().map(|field| get_field(row.clone(), field.name().as_str())).collect());
    };
    let inputs = outputs(input, row)?;
    let LogicalPlan::Projection(projection) = plan else { return Ok(inputs) };
    let inline = |expr: Expr| match &expr {
        Expr::Column(column) => Ok(Transformed::yes(inputs[input.schema().index_of_column(column)?].clone())),
        _ => Ok(Transformed::no(expr)),
    };
    projection.expr.iter().map(|expr| expr.clone().unalias().transform_up(inline).data()).collect()
}

pub fn join_all(plan: LogicalPlan, context: &Context) -> Result<LogicalPlan> {
    if context.xml_tables.iter().all(|table| table.passed.is_empty()) {
        return Ok(plan);
    }
    let rewrite = |node: LogicalPlan| match &node {
        LogicalPlan::Join(join)
            if passed_to(&join.right).is_some_and(|(_, values)| values.iter().any(Expr::contains_outer)) =>
        {
            let tests = join.on.iter().map(|(left, right)| left.clone().eq(right.clone())).chain(join.filter.clone());
            let test = tests.filter(|test| *test != lit(true)).reduce(Expr::and);
            let keeps_all = match join.join_type {
                JoinType::Inner => false,
                JoinType::Left if test.is_none() => true,
                _ => return Err(unsupported()),
            };
            let rows = joined(LogicalPlan::clone(&join.left), &join.right, keeps_all, context)?;
            Ok(Transformed::yes(test.into_iter().try_fold(rows, LogicalPlanBuilder::filter)?.build()?))
        }
        _ if passed_to(&node).is_some_and(|(_, values)| !values.iter().any(Expr::contains_outer)) => {
            Ok(Transformed::yes(joined(LogicalPlanBuilder::empty(true).build()?, &node, false, context)?.build()?))
        }
        LogicalPlan::Filter(_) if passed_to(&node).is_some() => Err(unsupported()),
        _ => Ok(Transformed::no(node)),
    };
    plan.transform_down_with_subqueries(rewrite).data()
}

/// With `keeps_all`, a row of `left` that gives no rows gets one of NULLs.
fn joined(left: LogicalPlan, right: &LogicalPlan, keeps_all: bool, context: &Context) -> Result<LogicalPlanBuilder> {
    let (number, values) = passed_to(right).ok_or_else(unsupported)?;
    let schema = left.schema().clone();
    let from_left = |expr: Expr| {
        let own = |expr: Expr| match expr {
            Expr::OuterReferenceColumn(_, column) if schema.has_column(&column) => {
                Ok(Transformed::yes(Expr::Column(column)))
            }
            Expr::OuterReferenceColumn(..) => Err(unsupported()),
            other => Ok(Transformed::no(other)),
        };
        expr.transform_up(own).data()
    };
    let values = values.iter().cloned().map(from_left).collect::<Result<Vec<_>>>()?;
    let types = values.iter().map(|value| Ok(SqlType::of_arrow(&value.get_type(&schema)?))).collect::<Result<_>>()?;
    let written =
        context.xml_tables.get(number).filter(|it| it.passed.len() == values.len()).ok_or_else(unsupported)?;
    let passed =
        PassedValues::new(written, context.label, types, context.planner.is_behind_veil.get()).map_err(external)?;
    let fields = passed.table.schema(0..written.columns.len()).fields().clone();
    let feeder = context.planner.feeder.clone();
    feeder.expect_passing(passed.table.scan(passed.table.all_columns(), &[], None));
    let function =
        ScalarUDF::from(Rows { passed, fields, feeder, signature: Signature::variadic_any(Volatility::Volatile) });

    let (list, kept) =
        (Column::from_name(format!("xmltable#rows{number}")), schema.columns().into_iter().map(Expr::Column));
    let (row, kept): (_, Vec<Expr>) = (Expr::Column(list.clone()), kept.collect());
    let named = |(output, column): (Expr, Column)| {
        let output = if keeps_all { when(row.clone().is_not_null(), output).end()? } else { output };
        Ok(from_left(output)?.alias_qualified(column.relation, column.name))
    };
    let outputs =
        outputs(right, &row)?.into_iter().zip(right.schema().columns()).map(named).collect::<Result<Vec<_>>>()?;
    let nulls = if keeps_all { NullHandling::PreserveAndExpandEmpty } else { NullHandling::Drop };
    LogicalPlanBuilder::from(left)
        .project([kept.clone(), vec![function.call(values).alias(&list.name)]].concat())?
        .unnest_column_with_options(list, UnnestOptions::new().with_null_handling(nulls))?
        .project([kept, outputs].concat())
}

/// For each row of passed values, the list of the rows that the `XMLTABLE` makes of them.
#[derive(Debug)]
struct Rows {
    passed: PassedValues,
    fields: Fields,
    feeder: Arc<Feeder>,
    signature: Signature,
}

impl PartialEq for Rows {
    fn eq(&self, other: &Rows) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Rows {}

impl Hash for Rows {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.fields.hash(state);
    }
}

impl ScalarUDFImpl for Rows {
    fn name(&self) -> &str {
        "xmltable"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::new_list(DataType::Struct(self.fields.clone()), true))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = call.args.iter().map(|value| value.to_array(call.number_rows)).collect::<Result<Vec<_>>>()?;
        let scan = Arc::new(self.passed.scan(&arrays).map_err(external)?);
        let mut all = concat_batches(&scan.schema, &self.feeder.whole(scan.clone()).map_err(external)?)?;
        let mut lengths = vec![0; call.number_rows];
        for &owner in all.remove_column(self.fields.len()).as_primitive::<Int64Type>().values() {
            *lengths.get_mut((owner as usize).wrapping_sub(1)).ok_or_else(unsupported)? += 1;
        }
        let rows = StructArray::from(all);
        let item = Arc::new(Field::new_list_field(rows.data_type().clone(), true));
        Ok(ColumnarValue::Array(Arc::new(ListArray::try_new(
            item,
            OffsetBuffer::from_lengths(lengths),
            Arc::new(rows),
            None,
        )?)))
    }
}

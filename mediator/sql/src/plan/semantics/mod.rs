//! PostgreSQL's meaning, where DataFusion's own would give a wrong answer or none. It is put in before types are coerced.

mod floats;
mod numbers;
mod outer;
mod rows;
mod texts;
mod times;

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{ColumnarValue, Expr, ExprSchemable, LogicalPlan, Volatility, create_udf};
use datafusion::optimizer::AnalyzerRule;

pub use times::IntervalArithmetic;

#[derive(Debug)]
pub struct Semantics;

impl AnalyzerRule for Semantics {
    fn name(&self) -> &str {
        "semantics"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let in_node = |node: LogicalPlan| {
            let node = outer::in_lateral(floats::in_columns(node)?)?;
            let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
            let mended = |expr: Expr| {
                let expr = floats::mended(rows::mended(outer::mended(expr, &schema)?)?, &schema)?;
                let families = [numbers::mended, times::mended, texts::mended];
                Ok(Transformed::yes(families.iter().fold(expr, |expr, mend| mend(expr, &schema))))
            };
            let in_expression = |expr: Expr| {
                let name = names.save(&expr);
                Ok(expr.transform_up(mended)?.update_data(|expr| name.restore(expr)))
            };
            let node = times::sorted_by_length(node.map_expressions(in_expression)?.data, &schema);
            rows::counting_repeats(node.recompute_schema()?).map(Transformed::yes)
        };
        let plan = plan.transform_up_with_subqueries(in_node)?.data;
        // A pass of its own, as the first one makes new joins.
        plan.transform_up_with_subqueries(|node| Ok(Transformed::yes(floats::in_join_keys(node)))).data()
    }
}

/// What has no type is left for DataFusion to refuse.
fn type_of(expr: &Expr, schema: &DFSchema) -> DataType {
    expr.get_type(schema).unwrap_or(DataType::Null)
}

fn change(expr: &mut Expr, changed: impl FnOnce(Expr) -> Expr) {
    *expr = changed(std::mem::take(expr));
}

fn quoted(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str().flatten()
}

/// The operands that `expr` brings to one type, each with the type that it has now.
fn meeting<'e>(expr: &'e mut Expr, schema: &DFSchema) -> Vec<(&'e mut Expr, DataType)> {
    let operands: Vec<&mut Expr> = match expr {
        Expr::BinaryExpr(it) if it.op != datafusion::logical_expr::Operator::StringConcat => {
            vec![&mut it.left, &mut it.right]
        }
        Expr::Between(it) => vec![&mut it.expr, &mut it.low, &mut it.high],
        Expr::InList(it) => it.list.iter_mut().chain([&mut *it.expr]).collect(),
        Expr::Case(it) => {
            it.when_then_expr.iter_mut().map(|branch| &mut *branch.1).chain(it.else_expr.as_deref_mut()).collect()
        }
        Expr::ScalarFunction(it) if ["coalesce", "nullif", "greatest", "least", "make_array"].contains(&it.name()) => {
            it.args.iter_mut().collect()
        }
        _ => Vec::new(),
    };
    let types: Vec<DataType> = operands.iter().map(|operand| type_of(operand, schema)).collect();
    operands.into_iter().zip(types).collect()
}

/// A call of a function of our own. DataFusion tells such functions apart by their names.
fn call(
    name: &str,
    args: Vec<(Expr, DataType)>,
    result: DataType,
    kernel: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Expr {
    let body = move |args: &[ColumnarValue]| {
        let values = kernel(&ColumnarValue::values_to_arrays(args)?)?;
        match args.iter().all(|arg| matches!(arg, ColumnarValue::Scalar(_))) {
            true => ScalarValue::try_from_array(&values, 0).map(ColumnarValue::Scalar),
            false => Ok(ColumnarValue::Array(values)),
        }
    };
    let (args, types) = args.into_iter().unzip();
    create_udf(name, types, result, Volatility::Immutable, Arc::new(body)).call(args)
}

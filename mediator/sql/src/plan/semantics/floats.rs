//! Where a float meets a decimal, the decimal becomes a float. DataFusion would make the float a decimal of 15 places, so
//! that `x = 123456.789` is false and NaN an error.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType::{self, Float32, Float64};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::expr_schema::cast_subquery;
use datafusion::logical_expr::{Case, Expr, LogicalPlan, LogicalPlanBuilder, Union, Values, cast};

use super::{change, meeting, type_of};

pub fn mended(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    unite(meeting(&mut expr, schema));
    match &mut expr {
        Expr::Case(Case { expr: Some(subject), when_then_expr, .. }) => {
            let compared = when_then_expr.iter_mut().map(|branch| &mut branch.0).chain([subject]);
            unite(compared.map(|operand| typed(operand, schema)).collect());
        }
        Expr::InSubquery(InSubquery { expr, subquery, .. })
        | Expr::SetComparison(SetComparison { expr, subquery, .. }) => {
            let own = type_of(expr, schema);
            match &subquery.subquery.schema().fields()[..] {
                [only] if own.is_decimal() && only.data_type().is_floating() => change(expr, |it| cast(it, Float64)),
                [only] if own.is_floating() && only.data_type().is_decimal() => {
                    *subquery = cast_subquery(subquery.clone(), &Float64)?;
                }
                _ => {}
            }
        }
        _ => {}
    }
    Ok(expr)
}

fn typed<'e>(operand: &'e mut Expr, schema: &DFSchema) -> (&'e mut Expr, DataType) {
    let of = type_of(operand, schema);
    (operand, of)
}

fn unite(operands: Vec<(&mut Expr, DataType)>) {
    if operands.iter().any(|(_, of)| of.is_floating()) {
        for (operand, _) in operands.into_iter().filter(|(_, of)| of.is_decimal()) {
            change(operand, |operand| cast(operand, Float64));
        }
    }
}

/// Those of `USING`, `INTERSECT` and `EXCEPT`.
pub fn in_join_keys(mut plan: LogicalPlan) -> LogicalPlan {
    if let LogicalPlan::Join(join) = &mut plan {
        for (left, right) in &mut join.on {
            unite(vec![typed(left, join.left.schema()), typed(right, join.right.schema())]);
        }
    }
    plan
}

/// Those of `VALUES` and `UNION`.
pub fn in_columns(plan: LogicalPlan) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Values(values) => float_values(values),
        LogicalPlan::Union(union) => float_union(union),
        other => Ok(other),
    }
}

/// The type of a column that has these, if any is a float.
fn widest_float(types: impl Iterator<Item = DataType>) -> Option<DataType> {
    types.filter(DataType::is_floating).max_by_key(|of| *of != Float32)
}

/// The planner has cast the cells to a decimal already. `syntax` has doubled each such cast that the query itself has, so
/// the outermost can go.
fn float_values(Values { schema, mut values }: Values) -> Result<LogicalPlan> {
    let uncast = |cell: &Expr| if let Expr::Cast(it) = cell { Expr::clone(&it.expr) } else { cell.clone() };
    let mut has_changed = false;
    for (at, _) in schema.fields().iter().enumerate().filter(|(_, field)| field.data_type().is_decimal()) {
        if let Some(float) = widest_float(values.iter().map(|row| type_of(&uncast(&row[at]), &schema))) {
            values.iter_mut().for_each(|row| row[at] = cast(uncast(&row[at]), float.clone()));
            has_changed = true;
        }
    }
    if has_changed {
        LogicalPlanBuilder::values(values)?.build()
    } else {
        Ok(LogicalPlan::Values(Values { schema, values }))
    }
}

fn float_union(union: Union) -> Result<LogicalPlan> {
    let float_for = |at: usize| {
        let types = || union.inputs.iter().map(|input| input.schema().field(at).data_type().clone());
        widest_float(types()).filter(|_| types().any(|of| of.is_decimal()))
    };
    let floats: Vec<Option<DataType>> = (0..union.schema.fields().len()).map(float_for).collect();
    if floats.iter().all(Option::is_none) {
        return Ok(LogicalPlan::Union(union));
    }
    let output = |(column, float): (Column, &Option<DataType>)| match float {
        Some(float) => cast(Expr::Column(column.clone()), float.clone()).alias_qualified(column.relation, column.name),
        None => Expr::Column(column),
    };
    let with_floats = |input: &Arc<LogicalPlan>| {
        let outputs = input.schema().columns().into_iter().zip(&floats).map(output);
        LogicalPlanBuilder::from(input.clone()).project(outputs)?.build().map(Arc::new)
    };
    Union::try_new_with_loose_types(union.inputs.iter().map(with_floats).collect::<Result<_>>()?)
        .map(LogicalPlan::Union)
}

//! | DataFusion | Here |
//! |---|---|
//! | A float that meets a decimal becomes one of 15 places, so `x = 123456.789` is false. | The decimal becomes a float, also in a column of `VALUES` or `UNION`. |
//! | A quoted number is rounded to the decimal that it meets. | It keeps its places. |
//! | Integers wrap around. | They are `bigint`, and overflow is an error. |
//! | A cast to an integer cuts. | It rounds. |
//! | A quotient is cut after four more places, and a product's places soon leave no room before the point. | Both round to [`PLACES`]. |

use std::sync::Arc;

use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::DataType::{self, Decimal128, Decimal256, Float32, Float64, Int64};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::round;
use datafusion::logical_expr::{
    BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, Union, Values, binary_expr, cast,
};

use super::{call, change, meeting, quoted, type_of};
use crate::types::Scalar;

const PLACES: i8 = 16;

pub fn mended(mut expr: Expr, schema: &DFSchema) -> Expr {
    let operands = meeting(&mut expr, schema);
    let has = |test: fn(&DataType) -> bool| operands.iter().any(|(_, of)| test(of));
    let (has_float, has_decimal) = (has(DataType::is_floating), has(DataType::is_decimal));
    for (operand, of) in operands {
        if has_float && of.is_decimal() {
            change(operand, |operand| cast(operand, Float64));
        } else if let Some(exact) = quoted(operand).filter(|_| has_decimal && !has_float).map(Scalar::holding) {
            change(operand, |operand| cast(operand, exact.to_arrow()));
        }
    }
    let has_fraction = |of: DataType| of.is_floating() || of.is_decimal();
    match expr {
        Expr::BinaryExpr(it) if it.op.is_numerical_operators() => arithmetic(it, schema),
        Expr::Cast(mut it) if it.field.data_type().is_integer() && has_fraction(type_of(&it.expr, schema)) => {
            change(&mut it.expr, |number| round(vec![number]));
            Expr::Cast(it)
        }
        other => other,
    }
}

fn arithmetic(it: BinaryExpr, schema: &DFSchema) -> Expr {
    let types = [&it.left, &it.right].map(|side| type_of(side, schema));
    let (are_whole, BinaryExpr { left, op, right }) = (types.iter().all(DataType::is_integer), it);
    let digits = types.map(|of| match of {
        Decimal128(precision, scale) => Some((precision, scale.max(0))),
        whole => whole.is_integer().then_some((20, 0)),
    });
    let (name, kernel): (_, fn(&_, &_) -> _) = match (op, digits) {
        (Operator::Plus, _) if are_whole => ("plus", |a, b| numeric::add(a, b)),
        (Operator::Minus, _) if are_whole => ("minus", |a, b| numeric::sub(a, b)),
        (Operator::Multiply, _) if are_whole => ("times", |a, b| numeric::mul(a, b)),
        (_, [Some(a), Some(b)])
            if !are_whole
                && (op == Operator::Divide || op == Operator::Multiply && a.0 + b.0 >= 38 && a.1 + b.1 > PLACES) =>
        {
            let places = PLACES.max(a.1).max(b.1);
            let widened = Decimal256(76, if op == Operator::Divide { places } else { a.1 });
            return cast(
                binary_expr(cast(*left, widened), op, cast(*right, Decimal256(76, b.1))),
                Decimal128(38, places),
            );
        }
        _ => return binary_expr(*left, op, *right),
    };
    let operands = [left, right].map(|side| (cast(*side, Int64), Int64));
    call(name, operands.into(), Int64, move |sides| Ok(kernel(&sides[0], &sides[1])?))
}

/// The columns of `VALUES` and `UNION` in which a float meets a decimal.
pub fn with_float_columns(plan: LogicalPlan) -> Result<LogicalPlan> {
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

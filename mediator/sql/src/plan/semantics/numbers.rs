//! | DataFusion | Here |
//! |---|---|
//! | A quoted number is rounded to the decimal that it meets. | It keeps its places. |
//! | Integers wrap around. | They are `bigint`, and overflow is an error. |
//! | A cast to an integer cuts. | It rounds. |
//! | A quotient is cut after four more places, and a product's places soon leave no room before the point. | Both round to [`PLACES`]. |

use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::DataType::{self, Decimal128, Decimal256, Int64};
use datafusion::common::DFSchema;
use datafusion::functions::math::expr_fn::round;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, binary_expr, cast};

use super::{call, change, meeting, quoted, type_of};
use crate::types::Scalar;

const PLACES: i8 = 16;

pub fn mended(mut expr: Expr, schema: &DFSchema) -> Expr {
    let operands = meeting(&mut expr, schema);
    let has_decimal = operands.iter().any(|(_, of)| of.is_decimal());
    for (operand, _) in operands {
        if let Some(exact) = quoted(operand).filter(|_| has_decimal).map(Scalar::holding) {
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

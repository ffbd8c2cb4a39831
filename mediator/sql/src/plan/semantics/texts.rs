//! A value that becomes text is spelled as in an answer. Arrow would write `2024-01-02T03:04:05` and `[1, 2]`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, Operator, Volatility};

use super::{change, type_of};
use crate::text_function::TextFunction;
use crate::types::{Scalar, SqlType};

pub fn mended(mut expr: Expr, schema: &DFSchema) -> Expr {
    let operands: Vec<&mut Expr> = match &mut expr {
        Expr::Cast(it) if *it.field.data_type() == DataType::Utf8 => vec![&mut it.expr],
        Expr::BinaryExpr(it) if it.op == Operator::StringConcat => vec![&mut it.left, &mut it.right],
        Expr::ScalarFunction(it) if ["concat", "concat_ws"].contains(&it.name()) => it.args.iter_mut().collect(),
        _ => Vec::new(),
    };
    let types: Vec<SqlType> = operands.iter().map(|operand| SqlType::of_arrow(&type_of(operand, schema))).collect();
    let joins_bytes = types.len() > 1 && types.iter().any(|of| of.scalar == Scalar::Bytes);
    for (operand, of) in operands.into_iter().zip(types).filter(|_| !joins_bytes) {
        let is_alike = of.scalar.is_integer() || matches!(of.scalar, Scalar::Text | Scalar::Boolean | Scalar::Date);
        if of.is_array || !is_alike {
            let spelled = TextFunction::udf("as_text", Scalar::Text, Volatility::Immutable, |args| Ok(args[0].clone()));
            change(operand, |value| spelled.call(vec![value]));
        }
    }
    expr
}

//! SQL's filters as tests in XQuery.
//!
//! A test is true, or in error, for at least the rows that pass the filter. It is sent as a hint, which lets errors
//! through, so a value that does not fit its column reaches the code that can name it. A test is exact only where the
//! source vouches for the column's values.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::{InList, Like};
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, Operator};
use xweir_query::string_literal;

use super::{Column, Table, Trust};
use crate::types::{Scalar, SqlType};
use crate::values::Value;

/// Up to here, doubles tell whole numbers and their halves apart.
const EXACT_DOUBLES: f64 = (1_u64 << 50) as f64;
/// Longer ones would cost more in matching than they spare.
const MOST_ALTERNATIVES: usize = 1000;

pub struct Test {
    pub text: String,
    pub is_exact: bool,
}

pub fn test(table: &Table, filter: &Expr) -> Option<Test> {
    let column = |expr: &Expr| {
        let name = &expr.try_as_col()?.name;
        table.columns.iter().find(|column| column.name == *name).filter(|column| !column.probes.is_empty())
    };
    let compare = |subject: &Expr, operator: Operator, constant: &Expr| match subject {
        Expr::Cast(Cast { expr, field }) => widened(column(expr)?, field.data_type(), operator, constant.as_literal()?),
        _ => compared(column(subject)?, operator, constant.as_literal()?),
    };
    match filter {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            match (test(table, left), test(table, right)) {
                (Some(left), Some(right)) => joined([left, right], "and"),
                (left, right) => left.or(right).map(|part| Test { is_exact: false, ..part }),
            }
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            joined([test(table, left)?, test(table, right)?], "or")
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            compare(left, *op, right).or_else(|| compare(right, op.swap()?, left))
        }
        Expr::InList(InList { expr, list, negated }) if list.len() <= MOST_ALTERNATIVES => {
            let (operator, word) = if *negated { (Operator::NotEq, "and") } else { (Operator::Eq, "or") };
            joined(list.iter().map(|constant| compare(expr, operator, constant)).collect::<Option<Vec<_>>>()?, word)
        }
        Expr::Column(_) => compared(column(filter)?, Operator::Eq, &ScalarValue::from(true)),
        Expr::Not(inner) => compared(column(inner)?, Operator::Eq, &ScalarValue::from(false)),
        Expr::IsNotNull(inner) => on_probes(column(inner)?, Trust::Single, |probe| format!("fn:exists({probe})")),
        Expr::IsNull(inner) => {
            let column = column(inner).filter(|column| column.trust != Trust::Reach)?;
            on_probes(column, Trust::Single, |probe| format!("fn:empty({probe})"))
        }
        Expr::Like(Like { negated: false, case_insensitive: false, expr, pattern, .. }) => {
            let (function, part) = like(text_of(pattern.as_literal()?)?)?;
            with_part(column(expr)?, function, part)
        }
        Expr::ScalarFunction(call)
            if let ("starts_with" | "ends_with" | "contains", [text, part]) = (call.name(), &call.args[..]) =>
        {
            with_part(column(text)?, &call.name().replace('_', "-"), text_of(part.as_literal()?)?)
        }
        _ => None,
    }
}

fn joined(tests: impl IntoIterator<Item = Test>, word: &str) -> Option<Test> {
    let (texts, exact): (Vec<_>, Vec<_>) = tests.into_iter().map(|test| (test.text, test.is_exact)).unzip();
    match texts.as_slice() {
        [] => None,
        [only] => Some(Test { text: only.clone(), is_exact: exact[0] }),
        _ => Some(Test { text: format!("({})", texts.join(&format!(" {word} "))), is_exact: !exact.contains(&false) }),
    }
}

/// The test is exact from this much trust on.
fn on_probes(column: &Column, enough: Trust, write: impl Fn(&str) -> String) -> Option<Test> {
    let is_exact = column.trust == Trust::Typed || column.trust == enough;
    joined(column.probes.iter().map(|probe| Test { text: write(probe), is_exact }), "or")
}

fn text_of(constant: &ScalarValue) -> Option<&str> {
    constant.try_as_str().flatten().filter(|text| xweir_xml::chars::find_illegal(text).is_none())
}

/// The function that a pattern amounts to, and its argument.
fn like(pattern: &str) -> Option<(&'static str, &str)> {
    let part = pattern.trim_matches('%');
    let function = match (pattern.starts_with('%'), pattern.ends_with('%')) {
        _ if part.contains(['%', '_', '\\']) => return None,
        (true, true) => "contains",
        (false, true) => "starts-with",
        (true, false) => "ends-with",
        (false, false) => return None,
    };
    Some((function, part))
}

fn with_part(column: &Column, function: &str, part: &str) -> Option<Test> {
    let column = Some(column).filter(|column| column.of == SqlType::TEXT)?;
    on_probes(column, Trust::Single, |probe| {
        format!("fn:exists(({probe})[fn:{function}(., {})])", string_literal(part))
    })
}

fn symbol(operator: Operator) -> Option<String> {
    use Operator::*;
    matches!(operator, Eq | NotEq | Lt | LtEq | Gt | GtEq).then(|| operator.to_string())
}

fn compared(column: &Column, operator: Operator, constant: &ScalarValue) -> Option<Test> {
    let symbol = symbol(operator).filter(|_| !column.of.is_array && !constant.is_null())?;
    let against = |literal: String, enough| on_probes(column, enough, |probe| format!("{probe} {symbol} {literal}"));
    let cast_to = |name: &str| {
        let array = constant.to_array().ok().filter(|array| *array.data_type() == column.of.to_arrow())?;
        let written = Value::at(&array, 0, column.of).to_xml_text();
        let is_plain = written.starts_with(|c: char| c.is_ascii_digit()) && !written.starts_with("0000");
        let write = |probe: &str| format!("xs:{name}({probe}) {symbol} xs:{name}(\"{written}\")");
        on_probes(column, Trust::Typed, write).filter(|test| test.is_exact && is_plain)
    };
    match (column.of.scalar, constant) {
        (Scalar::Text, _) => against(string_literal(text_of(constant)?), Trust::Single),
        (Scalar::Boolean, ScalarValue::Boolean(Some(truth))) if column.trust == Trust::Typed => {
            against(format!("\"{truth}\""), Trust::Typed)
        }
        (Scalar::Date, _) => cast_to("date"),
        (Scalar::Timestamp | Scalar::TimestampTz, _) => cast_to("dateTime"),
        (Scalar::ANY_NUMERIC, _) if column.may_hold_nan => with_all_digits(column, operator, constant),
        (scalar, _) if scalar.is_number() => {
            let number = as_double(constant)?;
            // How far from the constant a text may be and still read as it, and whether its neighbours differ as doubles.
            let (slack, is_distinct) = match scalar {
                Scalar::Numeric(_, scale) => {
                    let unit = 10_f64.powi(-i32::from(scale));
                    let is_distinct = number.abs() / unit < EXACT_DOUBLES;
                    (if column.trust == Trust::Typed { 0.0 } else { unit + number.abs() * 1e-15 }, is_distinct)
                }
                Scalar::Real => (number.abs() * 1e-6 + 1e-44, false),
                Scalar::Double => (0.0, true),
                _ => (0.0, number.abs() < EXACT_DOUBLES),
            };
            around(column, operator, number, slack, is_distinct)
        }
        _ => None,
    }
}

/// An exact test of a `numeric` with no digits given. DataFusion could not test it again, since its type has no NaN and no
/// infinity. Doubles decide wherever they differ, so that views and indexes serve.
fn with_all_digits(column: &Column, operator: Operator, constant: &ScalarValue) -> Option<Test> {
    let array = constant.to_array().ok().filter(|array| *array.data_type() == column.of.to_arrow())?;
    let digits = Value::at(&array, 0, column.of).to_text();
    let probe = column.probes.first()?;
    let at_tie = format!("({probe} = {digits}e0 and xs:decimal({probe}) {operator} xs:decimal(\"{digits}\"))");
    let apart = match operator {
        Operator::Gt | Operator::GtEq => ">",
        Operator::Lt | Operator::LtEq => "<",
        Operator::NotEq => "!=",
        _ => return Some(Test { text: at_tie, is_exact: true }),
    };
    let test = Test { text: format!("({probe} {apart} {digits}e0 or {at_tie})"), is_exact: true };
    or_nan(test, column, operator)
}

/// SQL puts NaN above all numbers, and XQuery beside them.
fn or_nan(test: Test, column: &Column, operator: Operator) -> Option<Test> {
    if !(column.may_hold_nan && matches!(operator, Operator::Gt | Operator::GtEq)) {
        return Some(test);
    }
    joined([test, on_probes(column, Trust::Single, |probe| format!("{probe} = \"NaN\""))?], "or")
}

/// A comparison for which DataFusion has cast the column to a type that keeps its order.
fn widened(column: &Column, to: &DataType, operator: Operator, constant: &ScalarValue) -> Option<Test> {
    let number = as_double(constant).filter(|_| !column.of.is_array)?;
    let slack = match (column.of.scalar, to) {
        (Scalar::Double | Scalar::Real, DataType::Float64) => number.abs() * 1e-6 + 1e-44,
        (scalar, DataType::Int32 | DataType::Int64 | DataType::Float64 | DataType::Decimal128(_, 0..))
            if scalar.is_integer() =>
        {
            0.0
        }
        (Scalar::Numeric(..), DataType::Float64 | DataType::Decimal128(_, 0..)) => 1.0 + number.abs() * 1e-15,
        _ => return None,
    };
    around(column, operator, number, slack, false)
}

fn as_double(constant: &ScalarValue) -> Option<f64> {
    let (array, of) = (constant.to_array().ok()?, SqlType::of_arrow(&constant.data_type()));
    let array = crate::values::conform(&array, of).ok().filter(|_| of.scalar.is_number() && !of.is_array)?;
    // Through its digits, so that it rounds as a value in XML does.
    Value::at(&array, 0, of).to_text().parse().ok().filter(|number: &f64| number.is_finite())
}

fn around(column: &Column, operator: Operator, number: f64, slack: f64, is_distinct: bool) -> Option<Test> {
    let literal = |number: f64| {
        if number.abs() < EXACT_DOUBLES && number.fract() == 0.0 { format!("{number}") } else { format!("{number:e}") }
    };
    let (low, high) = (literal(number - slack), literal(number + slack));
    let (is_sharp, is_float) = (is_distinct && slack == 0.0, matches!(column.of.scalar, Scalar::Real | Scalar::Double));
    let condition = match operator {
        Operator::Gt | Operator::Lt | Operator::NotEq if is_distinct => format!(". {operator} {}", literal(number)),
        Operator::Gt | Operator::GtEq => format!(". >= {low}"),
        Operator::Lt | Operator::LtEq => format!(". <= {high}"),
        Operator::Eq if slack == 0.0 => format!(". = {low}"),
        Operator::Eq => format!(". >= {low} and . <= {high}"),
        _ => return None,
    };
    // Only a database's column can hold NaN, which SQL puts above all numbers.
    let has_nan = is_float && column.trust == Trust::Typed && matches!(operator, Operator::Gt | Operator::GtEq);
    let condition = if has_nan { format!("fn:not(. < {low})") } else { condition };
    let test = on_probes(column, Trust::Typed, |probe| {
        match condition.strip_prefix(". ").filter(|rest| !rest.contains("and")) {
            Some(rest) => format!("{probe} {rest}"),
            None => format!("fn:exists(({probe})[{condition}])"),
        }
    })?;
    or_nan(Test { is_exact: test.is_exact && is_sharp && !is_float, ..test }, column, operator)
}

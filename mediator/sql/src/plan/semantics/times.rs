//! | DataFusion | Here |
//! |---|---|
//! | What meets a timestamp is counted in nanoseconds, which end in 2262. | In microseconds. |
//! | Intervals compare field by field, so `1 day` is more than `99 hours`. | By their length. |
//! | The difference of two timestamps has hours and no days. | It has both. |
//! | `extract(second ..)` drops the fraction. | It keeps it. |
//! | An interval cannot be multiplied or divided. | It can. |

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, DurationMicrosecondArray, IntervalMonthDayNanoArray};
use datafusion::arrow::compute::try_binary;
use datafusion::arrow::datatypes::DataType::{self, Date32, Duration, Float64, Interval, Timestamp};
use datafusion::arrow::datatypes::TimeUnit::{Microsecond, Nanosecond};
use datafusion::arrow::datatypes::{Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType};
use datafusion::arrow::error::ArrowError;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, LogicalPlan, cast, lit};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use super::{call, change, meeting, quoted, type_of};
use crate::types::Scalar;
use crate::values::{MICROS_IN_A_DAY, conform};

const DAYS_IN_A_MONTH: i64 = 30;

fn is_span(of: &DataType) -> bool {
    matches!(of, Interval(_) | Duration(_))
}

pub fn mended(mut expr: Expr, schema: &DFSchema) -> Expr {
    let is_arithmetic = matches!(&expr, Expr::BinaryExpr(it) if it.op.is_numerical_operators());
    let is_test = !is_arithmetic && matches!(expr, Expr::BinaryExpr(_) | Expr::Between(_) | Expr::InList(_));
    let operands = meeting(&mut expr, schema);
    let moment = operands.iter().map(|(_, of)| of).find(|of| matches!(of, Timestamp(..))).cloned();
    let has_span = operands.iter().any(|(_, of)| is_span(of));
    for (operand, of) in operands {
        match &moment {
            Some(to) if of == Date32 || !is_arithmetic && quoted(operand).is_some() => {
                change(operand, |operand| cast(operand, to.clone()));
            }
            _ if has_span && is_test => change(operand, |span| length(span, of)),
            _ => {}
        }
    }
    let result = matches!(expr, Expr::ScalarFunction(_)).then(|| type_of(&expr, schema));
    match (expr, result) {
        (moment, Some(Timestamp(Nanosecond, zone))) => cast(moment, Timestamp(Microsecond, zone)),
        (Expr::ScalarFunction(mut it), _) if it.func.name() == "date_part" => {
            let [part, value] = &mut it.args[..] else { return Expr::ScalarFunction(it) };
            if let of @ Duration(_) = type_of(value, schema) {
                change(value, |span| as_interval(span, of));
            }
            let micros = match quoted(part).map(str::to_ascii_lowercase).as_deref().map(|it| it.trim_end_matches('s')) {
                Some("second") => 1e6,
                Some("millisecond") => 1e3,
                _ => return Expr::ScalarFunction(it),
            };
            *part = lit("microsecond");
            cast(Expr::ScalarFunction(it), Float64) / lit(micros)
        }
        (other, _) => other,
    }
}

pub fn sorted_by_length(mut plan: LogicalPlan, schema: &DFSchema) -> LogicalPlan {
    if let LogicalPlan::Sort(sort) = &mut plan {
        for key in &mut sort.expr {
            if let of @ Interval(_) = type_of(&key.expr, schema) {
                change(&mut key.expr, |span| length(span, of));
            }
        }
    }
    plan
}

fn as_interval(span: Expr, of: DataType) -> Expr {
    let to = Scalar::Interval;
    call("as_interval", vec![(span, of)], to.to_arrow(), move |spans| Ok(conform(&spans[0], to.into())?))
}

fn length(span: Expr, of: DataType) -> Expr {
    call("length_of", vec![(as_interval(span, of), Scalar::Interval.to_arrow())], Duration(Microsecond), |spans| {
        let lengths: DurationMicrosecondArray = spans[0].as_primitive::<IntervalMonthDayNanoType>().unary(|span| {
            let days = i64::from(span.months) * DAYS_IN_A_MONTH + i64::from(span.days);
            days.saturating_mul(MICROS_IN_A_DAY).saturating_add(span.nanoseconds / 1000)
        });
        Ok(Arc::new(lengths))
    })
}

/// DataFusion refuses these while it plans, before any rule could mend them.
#[derive(Debug)]
pub struct IntervalArithmetic;

impl ExprPlanner for IntervalArithmetic {
    fn plan_binary_op(&self, mut it: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        let read = |text: &mut Expr, other: &Expr| {
            if quoted(text).is_some() && is_span(&type_of(other, schema)) {
                change(text, |text| as_interval(text, DataType::Utf8));
            }
        };
        if matches!(it.op, Eq | NotEq | Lt | LtEq | Gt | GtEq) {
            read(&mut it.left, &it.right);
            read(&mut it.right, &it.left);
        }
        if !matches!(it.op, BinaryOperator::Multiply | BinaryOperator::Divide) {
            return Ok(PlannerResult::Original(it));
        }
        let (left, right) = (type_of(&it.left, schema), type_of(&it.right, schema));
        let is_quotient = it.op == BinaryOperator::Divide;
        let (span, number) = match () {
            () if is_span(&left) && right.is_numeric() => (as_interval(it.left, left), it.right),
            () if is_span(&right) && left.is_numeric() && !is_quotient => (as_interval(it.right, right), it.left),
            () => return Ok(PlannerResult::Original(it)),
        };
        let (name, of) = (if is_quotient { "interval_over" } else { "interval_times" }, Scalar::Interval.to_arrow());
        let args = vec![(span, of.clone()), (cast(number, Float64), Float64)];
        Ok(PlannerResult::Planned(call(name, args, of, move |args| {
            let (spans, numbers) =
                (args[0].as_primitive::<IntervalMonthDayNanoType>(), args[1].as_primitive::<Float64Type>());
            let scaled: IntervalMonthDayNanoArray = try_binary(spans, numbers, |span, number| match is_quotient {
                true if number == 0.0 => Err(ArrowError::DivideByZero),
                true => scaled(span, |part| part / number),
                false => scaled(span, |part| part * number),
            })?;
            Ok(Arc::new(scaled))
        })))
    }
}

/// A fraction of a month goes to the days, and one of a day to the time.
fn scaled(span: IntervalMonthDayNano, scale: impl Fn(f64) -> f64) -> Result<IntervalMonthDayNano, ArrowError> {
    let months = scale(span.months.into());
    let days = scale(span.days.into()) + (months.fract() * DAYS_IN_A_MONTH as f64 * 1e6).round() / 1e6;
    let micros = (scale((span.nanoseconds / 1000) as f64) + days.fract() * MICROS_IN_A_DAY as f64).round();
    let fits = months.abs().max(days.abs()) <= f64::from(i32::MAX) && micros.abs() < (i64::MAX / 1000) as f64;
    fits.then(|| IntervalMonthDayNano::new(months as i32, days as i32, micros as i64 * 1000))
        .ok_or_else(|| ArrowError::ArithmeticOverflow("the interval is out of range".into()))
}

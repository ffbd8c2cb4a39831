//! The `math:` functions.

use super::call::give;
use super::{Call, Entry, function};
use crate::Result;
use crate::atomic::Atomic;
use crate::value::ColumnBuilder;

pub const FUNCTIONS: &[Entry] = &[
    function("math:pi() as xs:double", |_, out| give(out, Atomic::Double(std::f64::consts::PI))),
    function("math:exp(xs:double?) as xs:double?", |call, out| unary(call, f64::exp, out)),
    function("math:exp10(xs:double?) as xs:double?", |call, out| unary(call, |x| 10f64.powf(x), out)),
    function("math:log(xs:double?) as xs:double?", |call, out| unary(call, f64::ln, out)),
    function("math:log10(xs:double?) as xs:double?", |call, out| unary(call, f64::log10, out)),
    function("math:sqrt(xs:double?) as xs:double?", |call, out| unary(call, f64::sqrt, out)),
    function("math:sin(xs:double?) as xs:double?", |call, out| unary(call, f64::sin, out)),
    function("math:cos(xs:double?) as xs:double?", |call, out| unary(call, f64::cos, out)),
    function("math:tan(xs:double?) as xs:double?", |call, out| unary(call, f64::tan, out)),
    function("math:asin(xs:double?) as xs:double?", |call, out| unary(call, f64::asin, out)),
    function("math:acos(xs:double?) as xs:double?", |call, out| unary(call, f64::acos, out)),
    function("math:atan(xs:double?) as xs:double?", |call, out| unary(call, f64::atan, out)),
    function("math:atan2(xs:double, xs:double) as xs:double", |call, out| binary(call, f64::atan2, out)),
    function("math:pow(xs:double?, xs:numeric) as xs:double?", |call, out| binary(call, f64::powf, out)),
];

fn unary(call: &Call, apply: fn(f64) -> f64, out: &mut ColumnBuilder) -> Result<()> {
    give(out, call.double(0).map(|x| Atomic::Double(apply(x))))
}

fn binary(call: &Call, apply: fn(f64, f64) -> f64, out: &mut ColumnBuilder) -> Result<()> {
    give(out, call.double(0).zip(call.double(1)).map(|(x, y)| Atomic::Double(apply(x, y))))
}

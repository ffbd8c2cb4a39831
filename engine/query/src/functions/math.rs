//! The `math:` functions.

use super::call::give;
use super::{Body, Call, Entry, function};
use crate::Result;
use crate::atomic::Atomic;
use crate::value::ColumnBuilder;

pub const FUNCTIONS: &[Entry] = &[
    function("math:pi() as xs:double", |_, out| give(out, Atomic::Double(std::f64::consts::PI))),
    unary("math:exp(xs:double?) as xs:double?", f64::exp),
    unary("math:exp10(xs:double?) as xs:double?", |x| 10f64.powf(x)),
    unary("math:log(xs:double?) as xs:double?", f64::ln),
    unary("math:log10(xs:double?) as xs:double?", f64::log10),
    unary("math:sqrt(xs:double?) as xs:double?", f64::sqrt),
    unary("math:sin(xs:double?) as xs:double?", f64::sin),
    unary("math:cos(xs:double?) as xs:double?", f64::cos),
    unary("math:tan(xs:double?) as xs:double?", f64::tan),
    unary("math:asin(xs:double?) as xs:double?", f64::asin),
    unary("math:acos(xs:double?) as xs:double?", f64::acos),
    unary("math:atan(xs:double?) as xs:double?", f64::atan),
    function("math:atan2(xs:double, xs:double) as xs:double", |call, out| binary(call, f64::atan2, out)),
    function("math:pow(xs:double?, xs:numeric) as xs:double?", |call, out| binary(call, f64::powf, out)),
];

const fn unary(signature: &'static str, apply: fn(f64) -> f64) -> Entry {
    Entry::new(signature, Body::OfDouble(apply)).of_double(apply)
}

fn binary(call: &Call, apply: fn(f64, f64) -> f64, out: &mut ColumnBuilder) -> Result<()> {
    give(out, call.double(0).zip(call.double(1)).map(|(x, y)| Atomic::Double(apply(x, y))))
}

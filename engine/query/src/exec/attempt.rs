//! `try`. A batch that fails is halved until each error has its tuple.

use xweir_xml::NodeTest;

use super::Evaluator;
use super::frame::Frame;
use crate::Result;
use crate::atomic::Atomic;
use crate::plan::Expr;
use crate::value::{Array, Column, ColumnBuilder, FunctionItem, ItemRef, Map, Sequence};

impl Evaluator<'_> {
    pub(super) fn attempt(&self, body: &Expr, tests: &[NodeTest], frame: &Frame) -> Result<Column> {
        let error = match self.eval(body, frame).and_then(without_special_dates) {
            Ok(values) => {
                return ColumnBuilder::build(frame.rows(), |row, out| {
                    let boxed = FunctionItem::of_array(Array::of([Sequence::of_row(&values, row)])?);
                    boxed.map(|boxed| out.push(ItemRef::Function(&boxed)))
                });
            }
            Err(error) => error,
        };
        let Some((name, value)) = error.to_catch() else { return Err(error) };
        if frame.rows() > 1 {
            let rows = frame.identity();
            let halves = rows.chunks(rows.len().div_ceil(2)).map(|half| self.attempt(body, tests, &frame.pick(half)));
            return Column::concat(halves.collect::<Result<_>>()?);
        }
        let passes = |test: &NodeTest| {
            test.uri().is_none_or(|uri| uri == name.uri) && test.local().is_none_or(|local| local == name.local)
        };
        let Some(test) = tests.iter().position(passes) else { return Err(error) };
        let mut caught = Map::default();
        for (key, value) in [
            ("test", Atomic::Integer(test as i64).into()),
            ("code", Atomic::QName(name.into()).into()),
            ("description", Atomic::String(error.message().into()).into()),
            ("value", value),
        ] {
            caught.put(Atomic::String(key.into()), value)?;
        }
        Ok(Sequence::from(FunctionItem::of_map(caught)?).to_column(1))
    }
}

/// `try { xs:date($row/day) }` is how a query tells good dates from bad ones, so it must not pass a zero date on.
fn without_special_dates(values: Column) -> Result<Column> {
    for item in (0..values.rows()).flat_map(|row| values.row(row)) {
        if let ItemRef::Atomic(Atomic::SpecialDate(special)) = item {
            return Err(special.refusal());
        }
    }
    Ok(values)
}

//! Operators that work row by row: sequences, arithmetic, casts and type checks.

use std::ops::RangeInclusive;
use std::sync::Arc;

use foldhash::HashMap;
use xweir_xml::{Name, chars};

use super::Evaluator;
use super::frame::{Frame, rows_where};
use crate::atomic::{Arithmetic, Atomic, AtomicType, Text};
use crate::plan::{CheckMode, Expr, Namespaces, Op};
use crate::value::{Column, ColumnBuilder, Doubles, ItemRef, Run, SequenceType};
use crate::{Error, Result};

pub(super) fn limit(input: &Column, count: u32) -> Column {
    let cut = |run: Run| Run { end: run.start + run.count().min(count), ..run };
    Column::new(input.items().clone(), (0..input.rows()).map(|row| cut(input.run(row))).collect())
}

pub(super) fn last(input: &Column) -> Column {
    let cut = |run: Run| Run { start: run.end - run.count().min(1), ..run };
    Column::new(input.items().clone(), input.runs().map(cut).collect())
}

impl Evaluator<'_> {
    /// As in a predicate, the index is not worked out for an empty sequence.
    pub(super) fn item_at(&self, input: &Column, index: &Expr, frame: &Frame) -> Result<Column> {
        let cannot_fail = matches!(index.op, Op::Literal(_) | Op::Variable(_));
        if cannot_fail || input.runs().all(|run| run.count() > 0) {
            return item_at(input, &self.eval(index, frame)?);
        }
        let has_items: Vec<bool> = input.runs().map(|run| run.count() > 0).collect();
        let rows = rows_where(&has_items, true);
        Ok(spread(&item_at(&input.gather(&rows), &self.eval(index, &frame.pick(&rows))?)?, &rows, frame.rows()))
    }
}

/// A column of so many rows, of which those at `places` are the rows of `values`, and the others are empty.
pub(super) fn spread(values: &Column, places: &[u32], rows: usize) -> Column {
    let mut runs = vec![Run::default(); rows];
    places.iter().zip(values.runs()).for_each(|(&place, run)| runs[place as usize] = run);
    Column::new(values.items().clone(), runs)
}

fn item_at(input: &Column, indexes: &Column) -> Result<Column> {
    if let Some(runs) = at_integers(input, indexes) {
        return Ok(Column::new(input.items().clone(), runs));
    }
    let pick = |row: usize| {
        let run = input.run(row);
        Ok(match indexes.lone_number(row).and_then(Atomic::as_f64) {
            Some(index) if index.fract() == 0.0 && (1.0..=f64::from(run.count())).contains(&index) => {
                Run::at(run.start + index as u32 - 1)
            }
            None if run.count() > 0 && indexes.truth(row)? => run,
            _ => Run::default(),
        })
    };
    Ok(Column::new(input.items().clone(), (0..input.rows()).map(pick).collect::<Result<_>>()?))
}

fn at_integers(input: &Column, indexes: &Column) -> Option<Vec<Run>> {
    let mut runs = Vec::with_capacity(input.rows());
    for (row, run) in input.runs().enumerate() {
        let index = indexes.lone_integer(row)?;
        runs.push(if (1..=run.count().into()).contains(&index) {
            Run::at(run.start + index as u32 - 1)
        } else {
            Run::default()
        });
    }
    Some(runs)
}

/// The operands are `xs:integer?`.
pub(super) fn bounds(from: &Column, to: &Column, row: usize) -> RangeInclusive<i64> {
    let bound = |column: &Column| column.first(row)?.atomic()?.as_i64();
    let (from, to) = bound(from).zip(bound(to)).unwrap_or((1, 0));
    from..=to
}

pub(super) fn range(from: &Column, to: &Column) -> Result<Column> {
    ColumnBuilder::build(from.rows(), |row, out| {
        let numbers = bounds(from, to, row);
        out.check_room(numbers.size_hint().0)?;
        numbers.for_each(|number| out.push_atomic(Atomic::Integer(number)));
        Ok(())
    })
}

/// `None` unless both sides of each row are one integer, and so is the result.
fn add_integers(operator: Arithmetic, left: &Column, right: &Column) -> Option<Column> {
    let sign = match operator {
        Arithmetic::Add => 1,
        Arithmetic::Subtract => -1,
        _ => return None,
    };
    left.lone_integer(0)?;
    let mut sums = Vec::with_capacity(left.rows());
    for row in 0..left.rows() {
        sums.push(left.lone_integer(row)?.checked_add(right.lone_integer(row)?.checked_mul(sign)?)?);
    }
    Some(Column::of_atomics(sums.into_iter().map(Atomic::Integer)))
}

fn on_doubles(operator: Arithmetic, left: &Column, right: &Column) -> Option<Column> {
    let (rows, (a, b)) = (left.rows(), Doubles::of_both(left, right)?);
    Some(match operator {
        Arithmetic::Add => Doubles::column(rows, |row| a.get(row) + b.get(row)),
        Arithmetic::Subtract => Doubles::column(rows, |row| a.get(row) - b.get(row)),
        Arithmetic::Multiply => Doubles::column(rows, |row| a.get(row) * b.get(row)),
        Arithmetic::Divide => Doubles::column(rows, |row| a.get(row) / b.get(row)),
        _ => return None,
    })
}

pub(super) fn arithmetic(operator: Arithmetic, left: &Column, right: &Column) -> Result<Column> {
    const ROLE: &str = "an operand of arithmetic";
    if let Some(sums) = add_integers(operator, left, right) {
        return Ok(sums);
    } else if let Some(results) = on_doubles(operator, left, right) {
        return Ok(results);
    }
    ColumnBuilder::build(left.rows(), |row, out| {
        if let (Some(a), Some(b)) = (left.optional(row, ROLE)?, right.optional(row, ROLE)?) {
            let result = operator.apply(&a.operand(), &b.operand());
            out.push_atomic(result.map_err(|error| a.either_placed_in_document(b, error))?);
        }
        Ok(())
    })
}

/// Applies `apply` to each row's one value; an empty row stays empty.
pub(super) fn map_atomic(
    input: &Column,
    role: &str,
    mut apply: impl FnMut(&Atomic) -> Result<Atomic>,
) -> Result<Column> {
    ColumnBuilder::build(input.rows(), |row, out| {
        if let Some(item) = input.optional(row, role)? {
            out.push_atomic(match item {
                ItemRef::Atomic(value) => apply(value)?,
                _ => apply(&item.atomize()).map_err(|error| item.placed_in_document(error))?,
            });
        }
        Ok(())
    })
}

pub(super) fn cast(input: &Column, to: AtomicType) -> Result<Column> {
    ColumnBuilder::build(input.rows(), |row, out| {
        if let Some(item) = input.optional(row, "the value to cast")? {
            let cast = match item {
                ItemRef::Atomic(value) => value.cast(to),
                _ => item.stored_as(to).map_or_else(|| item.atomize().cast(to), Ok),
            };
            out.push_atomic(
                cast.or_else(|error| item.database_date(to).ok_or_else(|| item.placed_in_document(error)))?,
            );
        }
        Ok(())
    })
}

pub(super) fn castable(input: &Column, to: AtomicType, optional: bool) -> Column {
    let castable = |row| match input.first(row) {
        None => optional,
        Some(item) => input.run(row).count() == 1 && item.atomize().cast(to).is_ok(),
    };
    Column::of_atomics((0..input.rows()).map(castable).map(Atomic::Boolean))
}

pub(super) fn check(input: Column, expected: &SequenceType, mode: CheckMode, role: &str) -> Result<Column> {
    match mode {
        CheckMode::Match(code) => expected.check(&input, code, &role).map(|()| input),
        CheckMode::Coerce => expected.coerce(input, &role),
    }
}

pub(super) fn resolve_name(input: &Column, namespaces: &Namespaces, code: &str) -> Result<Column> {
    // A batch has few distinct names.
    let mut known = HashMap::<Text, Atomic>::default();
    map_atomic(input, "a name", |value| {
        if !matches!(value.type_of().primitive(), AtomicType::String | AtomicType::Untyped) {
            return value.cast(AtomicType::QName);
        }
        let text = value.text();
        if let Some(name) = known.get(&*text) {
            return Ok(name.clone());
        }
        let name = Atomic::QName(Arc::new(parse_name(&text, namespaces, code)?));
        known.extend((input.rows() > 1).then(|| (Text::from(&*text), name.clone())));
        Ok(name)
    })
}

fn parse_name(text: &str, namespaces: &Namespaces, code: &str) -> Result<Name> {
    // Unlike a constructor, a cast takes no `Q{uri}local`, and has a code of its own for an unknown prefix.
    let is_cast = code == "FORG0001";
    let written = chars::trim(text);
    let braced = written.strip_prefix("Q{").and_then(|rest| rest.split_once('}')).filter(|_| !is_cast);
    if let Some((uri, local)) = braced.filter(|(uri, local)| !uri.contains('{') && chars::is_ncname(local)) {
        return Ok(Name::new("", local, &chars::collapse(uri)));
    }
    let (prefix, local) =
        chars::split_qname(written).ok_or_else(|| Error::new(code, format!("{written:?} is not a name")))?;
    let uri = namespaces.iter().rev().find(|(bound, _)| bound == prefix).map_or("", |(_, uri)| uri);
    if uri.is_empty() && !prefix.is_empty() {
        let code = if is_cast { "FONS0004" } else { code };
        return Err(Error::new(code, format!("the prefix of `{written}` is not declared")));
    }
    Ok(Name::new(prefix, local, uri))
}

//! General, value and node comparisons.

use std::borrow::Cow;

use smallvec::SmallVec;
use xweir_xml::Walk;

use super::frame::Frame;
use super::join::Sides;
use super::{Evaluator, path};
use crate::atomic::{Atomic, Comparison};
use crate::plan::{Expr, JoinTest, Op};
use crate::value::{Atom, Column, Doubles, ItemRef, NodeRef, Run};
use crate::{Error, Result};

/// From this length on, a comparison looks values up in a sequence rather than passing over it.
const LONG: u32 = 32;

#[inline]
fn holds(comparison: Comparison, a: ItemRef, b: ItemRef) -> Result<bool> {
    if let (ItemRef::Atomic(Atomic::Integer(a)), ItemRef::Atomic(Atomic::Integer(b))) = (a, b) {
        return Ok(comparison.holds(Some(a.cmp(b))));
    }
    let numbers = match (a.atomic().and_then(Atomic::as_f64), b.atomic().and_then(Atomic::as_f64)) {
        (None, Some(b)) => a.untyped_number().zip(Some(b)),
        (Some(a), None) => Some(a).zip(b.untyped_number()),
        _ => None,
    };
    if let Some((a, b)) = numbers {
        return Ok(comparison.holds(a.partial_cmp(&b)));
    }
    match (a.atom(), b.atom()) {
        (Atom::Untyped(a) | Atom::String(a), Atom::Untyped(b) | Atom::String(b)) => {
            Ok(comparison.holds(Some(a.cmp(&b))))
        }
        (left, right) => {
            let outcome = comparison.general(&left.into_atomic(), &right.into_atomic());
            outcome.or_else(|error| {
                holds_for_database_date(comparison, a, b).ok_or_else(|| a.either_placed_in_document(b, error))
            })
        }
    }
}

/// `None` unless one side is a date, and the other a database's node with a value such as `infinity`.
#[cold]
fn holds_for_database_date(comparison: Comparison, a: ItemRef, b: ItemRef) -> Option<bool> {
    match (a.atomic(), b.atomic()) {
        (None, Some(date)) => comparison.values(&a.database_date(date.type_of().comparison_type())?, date).ok(),
        (Some(date), None) => comparison.values(date, &b.database_date(date.type_of().comparison_type())?).ok(),
        _ => None,
    }
}

/// A side that has a few texts in each row, as in `@type = "JP"` or `@type = $wanted`.
struct Texts<'a> {
    column: &'a Column,
    /// Those of the last row. Neighbouring rows often have the same.
    last: (Run, SmallVec<[Cow<'a, str>; 2]>),
}

impl<'a> Texts<'a> {
    fn of(column: &'a Column) -> Option<Texts<'a>> {
        let is_text = |item: ItemRef| item.atomic().is_none_or(|value| value.as_str().is_some());
        let fits = |row| {
            let run = column.run(row);
            (row > 0 && run == column.run(row - 1)) || (run.count() < LONG && column.row(row).all(is_text))
        };
        let distinct = if column.is_constant() { column.rows().min(1) } else { column.rows() };
        (0..distinct).all(fits).then(|| Texts { column, last: Default::default() })
    }

    /// Whether the node stands in `comparison` to some text of the row.
    #[inline(always)]
    fn holds(&mut self, comparison: Comparison, node: NodeRef, row: usize) -> bool {
        if self.column.run(row) != self.last.0 {
            self.move_to(row);
        }
        let mut texts = self.last.1.iter();
        node.segment.with_value(node.id, |value| match comparison {
            // Most texts differ in their last byte, which spares a call.
            Comparison::Eq => texts.any(|text| value.as_bytes().last() == text.as_bytes().last() && value == text),
            _ => texts.any(|text| comparison.holds(Some(value.cmp(text)))),
        })
    }

    fn move_to(&mut self, row: usize) {
        self.last.0 = self.column.run(row);
        self.last.1.clear();
        self.last.1.extend(self.column.row(row).map(ItemRef::text));
    }
}

impl Evaluator<'_> {
    pub(super) fn compare(&self, expr: &Expr, comparison: Comparison, frame: &Frame) -> Result<Vec<bool>> {
        let (start, steps) = path::chain(&expr.args[0]);
        if steps.is_empty() || self.profile.is_some() {
            let left = self.eval_values(&expr.args[0], frame)?;
            return self.compare_columns(expr, comparison, &left, &self.eval_values(&expr.args[1], frame)?);
        }
        let (contexts, right) = (self.eval(start, frame)?, self.eval_values(&expr.args[1], frame)?);
        // The nodes that all rows share are worth a table.
        let has_own_nodes = !contexts.is_constant() && contexts.items().has_only_nodes() && contexts.has_one_each();
        let Some(mut texts) = has_own_nodes.then(|| Texts::of(&right)).flatten() else {
            let left = path::step(&contexts, &steps, self).map_err(|error| error.at(expr.args[0].span))?;
            return self.compare_columns(expr, comparison, &left, &right);
        };
        let (mut walk, mut ids) = (Walk::new(steps[0].0, steps[0].1).then(&steps[1..]), Vec::new());
        let holds_in = |row| {
            let Some(ItemRef::Node(node)) = contexts.first(row) else { return false };
            ids.clear();
            walk.step(node.segment, node.id, &mut ids);
            ids.iter().any(|&id| texts.holds(comparison, node.with(id), row))
        };
        Ok((0..contexts.rows()).map(holds_in).collect())
    }

    /// For a value or node comparison.
    pub(super) fn compare_pairs(&self, expr: &Expr, comparison: Comparison, frame: &Frame) -> Result<Outcomes> {
        let operand = |index: usize| self.eval(&expr.args[index], frame);
        match expr.op {
            Op::NodeCompare(_) => nodes(comparison, &operand(0)?, &operand(1)?),
            _ => values(comparison, &operand(0)?.atomizable()?, &operand(1)?.atomizable()?),
        }
    }

    fn compare_columns(&self, at: &Expr, comparison: Comparison, left: &Column, right: &Column) -> Result<Vec<bool>> {
        let longest =
            |column: &Column| if column.has_one_each() { 1 } else { column.runs().map(Run::count).max().unwrap_or(0) };
        match (longest(left), longest(right)) {
            _ if comparison == Comparison::Ne => {}
            (short, long @ LONG..) if short <= long => return self.look_up(at, comparison.flipped(), right, left),
            (LONG.., _) => return self.look_up(at, comparison, left, right),
            _ => {}
        }
        if let Some(mut texts) = left.items().has_only_nodes().then(|| Texts::of(right)).flatten() {
            let holds_in = |row| left.row(row).filter_map(ItemRef::node).any(|node| texts.holds(comparison, node, row));
            return Ok((0..left.rows()).map(holds_in).collect());
        }
        // Two untyped values are compared as text.
        if let Some((a, b)) =
            (right.has_typed_numbers() || left.has_typed_numbers()).then(|| Doubles::of_both(left, right)).flatten()
        {
            return Ok((0..left.rows()).map(|row| comparison.holds(a.get(row).partial_cmp(&b.get(row)))).collect());
        }
        let mut truths = Vec::with_capacity(left.rows());
        for row in 0..left.rows() {
            truths.push(match left.lone_integer(row).zip(right.lone_integer(row)) {
                Some((a, b)) => comparison.holds(Some(a.cmp(&b))),
                None => self.any_pair(comparison, left.row(row), right, row)?,
            });
        }
        Ok(truths)
    }

    #[inline]
    fn any_pair<'a>(
        &self,
        comparison: Comparison,
        left: impl Iterator<Item = ItemRef<'a>>,
        right: &Column,
        row: usize,
    ) -> Result<bool> {
        for a in left {
            if right.run(row).count() > LONG {
                self.check_interrupt()?;
            }
            for b in right.row(row) {
                if holds(comparison, a, b)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// The semi-join: whether some of each row of `values` stands in `comparison` to some of the same row of `probes`.
    fn look_up(&self, at: &Expr, comparison: Comparison, values: &Column, probes: &Column) -> Result<Vec<bool>> {
        let sides = Sides {
            at,
            tests: &[JoinTest { comparison, takes_one: false, is_negated: false }],
            keys: &|run| {
                Ok(vec![Some(Column::new(values.items().clone(), (run.start..run.end).map(Run::at).collect()))])
            },
            probes: &|| Ok(vec![Some(probes.clone())]),
            is_eager: &|row| probes.run(row).count() >= LONG,
        };
        let matches = self.matches(values, sides)?;
        let test = |row: usize| {
            let mut found = matches.picks(row, false).map(|offset| values.items().get(values.run(row).start + offset));
            if matches.is_exact(row) {
                Ok(found.next().is_some())
            } else {
                self.any_pair(comparison, found, probes, row)
            }
        };
        (0..values.rows()).map(test).collect()
    }
}

/// The outcome of a value or node comparison. It is `None` in the rows where a side has no item.
pub(super) type Outcomes = Vec<Option<bool>>;

#[inline]
fn pairwise(left: &Column, right: &Column, compare: impl Fn(ItemRef, ItemRef) -> Result<bool>) -> Result<Outcomes> {
    const ROLE: &str = "each side of this comparison";
    let mut outcomes = Vec::with_capacity(left.rows());
    for row in 0..left.rows() {
        let (a, b) = (left.run(row), right.run(row));
        outcomes.push(if a.count() == 1 && b.count() == 1 {
            Some(compare(left.items().get(a.start), right.items().get(b.start))?)
        } else {
            left.optional(row, ROLE).and(right.optional(row, ROLE)).map(|_| None)?
        });
    }
    Ok(outcomes)
}

fn values(comparison: Comparison, left: &Column, right: &Column) -> Result<Outcomes> {
    pairwise(left, right, |a, b| match (a, b) {
        (ItemRef::Atomic(Atomic::Integer(a)), ItemRef::Atomic(Atomic::Integer(b))) => {
            Ok(comparison.holds(Some(a.cmp(b))))
        }
        (ItemRef::Atomic(Atomic::QName(a)), ItemRef::Atomic(Atomic::QName(b))) if comparison == Comparison::Eq => {
            Ok(a == b)
        }
        _ => match (a.atom(), b.atom()) {
            (Atom::Untyped(a) | Atom::String(a), Atom::Untyped(b) | Atom::String(b)) => {
                Ok(comparison.holds(Some(a.cmp(&b))))
            }
            _ => comparison.values(&a.atomize(), &b.atomize()),
        },
    })
}

fn nodes(comparison: Comparison, left: &Column, right: &Column) -> Result<Outcomes> {
    pairwise(left, right, |a, b| match (a, b) {
        (ItemRef::Node(a), ItemRef::Node(b)) => Ok(comparison.holds(Some(a.order(b)))),
        _ => Err(Error::new("XPTY0004", format!("this compares nodes, but has {} and {}", a.describe(), b.describe()))),
    })
}

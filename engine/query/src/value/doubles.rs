//! Columns in which each row is one double. Arithmetic on measurements runs on these with no test of types.

use super::{Column, ItemRef};
use crate::atomic::Atomic;

pub enum Doubles {
    Same(f64),
    Each(Vec<f64>),
}

impl Doubles {
    /// `None` unless each row is an `xs:double`, or an untyped value that can be one.
    pub fn of(column: &Column) -> Option<Doubles> {
        let first = (column.rows() > 0).then(|| column.first(0))??.double().filter(|_| column.has_one_each())?;
        if column.is_constant() {
            return Some(Doubles::Same(first));
        }
        let mut numbers = Vec::with_capacity(column.rows());
        for run in column.runs() {
            numbers.push(column.items().get(run.start).double()?);
        }
        Some(Doubles::Each(numbers))
    }

    /// The operands of an operator, if they are promoted to doubles in each row.
    pub fn of_both(left: &Column, right: &Column) -> Option<(Doubles, Doubles)> {
        let promoted =
            |column: &Column| Some(Doubles::Same(column.is_constant().then(|| column.lone_number(0))??.as_f64()?));
        match Doubles::of(left) {
            Some(left) => Some((left, Doubles::of(right).or_else(|| promoted(right))?)),
            None => Some((promoted(left)?, Doubles::of(right)?)),
        }
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> f64 {
        match self {
            Doubles::Same(number) => *number,
            Doubles::Each(numbers) => numbers[row],
        }
    }

    pub fn column(rows: usize, number_in: impl Fn(usize) -> f64) -> Column {
        Column::of_atomics((0..rows).map(|row| Atomic::Double(number_in(row))))
    }
}

impl Column {
    /// Whether each row begins with a number, and not with an untyped value.
    pub fn has_typed_numbers(&self) -> bool {
        let distinct = if self.is_constant() { 1 } else { self.rows() };
        (0..distinct).all(|row| matches!(self.first(row), Some(ItemRef::Atomic(value)) if value.is_numeric()))
    }
}

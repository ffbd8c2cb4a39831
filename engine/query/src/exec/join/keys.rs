//! Reads the two sides of a join's test as its comparison would.
//!
//! An untyped key equals 7 or "07" depending on what it meets. So each probe names a type, and the keys are read as that.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::super::digest::Digest;
use crate::atomic::{self, Atomic, AtomicType, Comparison};
use crate::plan::JoinTest;
use crate::value::{Atom, Column, ItemRef};

/// The values that one test finds in each item of an input.
pub(super) struct Keys {
    pub test: JoinTest,
    pub column: Column,
    /// No item has several.
    pub are_single: bool,
    /// The type as which an untyped probe is read.
    against_untyped: AtomicType,
    numbers: Numbers,
}

/// All numbers are read as doubles. This tells whether they then still compare as they would.
#[derive(Clone, Copy, Default)]
struct Numbers {
    has_floats: bool,
    has_decimals: bool,
    /// Some may share their double with another.
    are_rounded: bool,
}

impl Numbers {
    fn note(&mut self, value: &Atomic) {
        self.has_floats |= matches!(value, Atomic::Float(_));
        if let Some(exact) = value.as_decimal() {
            self.has_decimals = true;
            self.are_rounded |= exact.mantissa().unsigned_abs() >= 10_u128.pow(f64::DIGITS);
        }
    }
}

pub(super) enum Key<'a> {
    Text(Cow<'a, str>),
    Number(f64),
    Other(Atomic),
}

impl Key<'_> {
    pub fn digest(&self) -> Digest {
        match self {
            Key::Text(text) => Digest::of_text(text),
            // Adding zero turns -0 into 0.
            Key::Number(number) => Digest::of_bits((number + 0.0).to_bits()),
            Key::Other(value) => Digest::of(&value.key()),
        }
    }

    fn into_atomic(self) -> Atomic {
        match self {
            Key::Text(text) => Atomic::String(text.into()),
            Key::Number(number) => Atomic::Double(number),
            Key::Other(value) => value,
        }
    }
}

/// For values that were read as one type.
#[inline]
pub(super) fn order(a: &Atomic, b: &Atomic) -> Ordering {
    atomic::order(a, b).ok().flatten().unwrap_or(Ordering::Equal)
}

pub(super) fn wants_greater(comparison: Comparison) -> bool {
    matches!(comparison, Comparison::Gt | Comparison::Ge)
}

/// The one value that decides whether any of them is greater, or less, than some other.
pub(super) fn extreme(values: &mut Vec<Key>, is_greatest: bool) -> Option<Atomic> {
    let values = values.drain(..).map(Key::into_atomic);
    if is_greatest { values.max_by(order) } else { values.min_by(order) }
}

/// `None` for an untyped item.
#[inline]
fn type_of(item: ItemRef) -> Option<AtomicType> {
    match item.is_untyped() {
        true => None,
        false => Some(item.atomic().map_or(AtomicType::String, |_| item.atom().comparison_type())),
    }
}

impl Keys {
    pub fn new(test: JoinTest, column: Column) -> Keys {
        let (mut against_untyped, mut numbers) = (None, Numbers::default());
        for item in (0..column.rows()).filter(|_| !column.items().has_only_nodes()).flat_map(|row| column.row(row)) {
            let of = item.atomic().map_or(AtomicType::String, |_| item.atom().comparison_type());
            against_untyped = against_untyped.filter(|_| of != AtomicType::String).or(Some(of));
            item.atomic().into_iter().for_each(|value| numbers.note(value));
        }
        let against_untyped = against_untyped.filter(|_| !test.takes_one).unwrap_or(AtomicType::String);
        let are_single = column.runs().all(|run| run.count() <= 1);
        Keys { test, column, are_single, against_untyped, numbers }
    }

    /// The type as which a row of probes meets the keys, and whether it tells all their values apart. `None` if there is
    /// no one such type.
    #[inline]
    pub fn type_against(&self, probes: &Column, row: usize) -> Option<(AtomicType, bool)> {
        let (mut common, mut own) = (None, Numbers::default());
        for item in probes.row(row) {
            let of = type_of(item).unwrap_or(self.against_untyped);
            common = Some(common.unwrap_or(of)).filter(|common| *common == of);
            common?;
            item.atomic().into_iter().for_each(|value| own.note(value));
        }
        // A float and a decimal compare as floats.
        let as_floats = (own.has_floats && self.numbers.has_decimals) || (own.has_decimals && self.numbers.has_floats);
        let is_exact =
            !(own.has_decimals && self.numbers.has_decimals && (own.are_rounded || self.numbers.are_rounded));
        Some((common.unwrap_or(self.against_untyped), is_exact)).filter(|_| !as_floats)
    }

    /// Puts the values of one row of either side in `out`, but for NaN. `false` if the test could fail on them, or hold
    /// whatever the other side is.
    #[inline]
    pub fn read<'a>(&self, column: &'a Column, row: usize, of: AtomicType, out: &mut Vec<Key<'a>>) -> bool {
        let JoinTest { comparison, takes_one, is_negated } = self.test;
        out.clear();
        for item in column.row(row) {
            let key = match of {
                AtomicType::Double => {
                    let number = item.untyped_number().filter(|_| !takes_one);
                    number.or_else(|| item.atomic()?.as_f64()).map(Key::Number)
                }
                _ => match item.atom() {
                    Atom::Untyped(text) | Atom::String(text) if of == AtomicType::String => Some(Key::Text(text)),
                    Atom::Untyped(text) if !takes_one => {
                        Atomic::parse(&text, of).ok().or_else(|| item.database_date(of)).map(Key::Other)
                    }
                    Atom::Other(value) if value.type_of().comparison_type() == of => Some(Key::Other(value.clone())),
                    _ => None,
                },
            };
            match key {
                Some(Key::Number(number)) if number.is_nan() && !is_negated => {}
                Some(Key::Number(number)) if number.is_nan() => return false,
                Some(Key::Other(value)) if comparison.values(&value, &value).is_err() => return false,
                Some(key) => out.push(key),
                None => return false,
            }
        }
        let (always_holds, fails) = (is_negated && out.is_empty(), takes_one && column.run(row).count() > 1);
        !always_holds && !fails
    }
}

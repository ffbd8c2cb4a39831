//! Counts, sums and extremes of a join's matches, with no tuple for each.
//!
//! The matches of one tuple are a range of a table's entries. A tree of partial totals over the entries gives the total
//! of any range from a few of its nodes.

use std::ops::Range;

use super::super::aggregate::finish_all;
use super::super::frame::{Frame, compose, rows_where};
use super::super::{CONTINUE, Emit, Evaluator, proceed};
use super::keys::order;
use super::{Found, Table};
use crate::Result;
use crate::atomic::{self, Arithmetic, Atomic, AtomicType};
use crate::functions::Fold;
use crate::memory::Charge;
use crate::plan::{Expr, Join};
use crate::relational::Function;
use crate::value::Column;

/// From this length on, an input always gets a table, so that no total depends on how tuples fall into batches.
const ALWAYS_FROM: u32 = 64;
/// Doubles that are added in another order round differently. XQuery allows that, and from this many on it is worth it.
const REORDERS_FROM: usize = 4096;

#[derive(Clone, Default)]
struct Partial {
    count: i64,
    value: Option<Atomic>,
}

pub(super) struct Totals {
    function: Function,
    /// The second half has the entries, and node `n` of the first covers nodes `2n` and `2n + 1`.
    tree: Vec<Partial>,
    _charge: Charge,
}

impl Partial {
    /// `None` on overflow.
    fn and(&self, other: &Partial, function: Function) -> Option<Partial> {
        let value = match (&self.value, &other.value, function) {
            (Some(a), Some(b), Function::Min) => Some(std::cmp::min_by(a, b, |a, b| order(a, b)).clone()),
            (Some(a), Some(b), Function::Max) => Some(std::cmp::max_by(a, b, |a, b| order(a, b)).clone()),
            (Some(a), Some(b), _) => Some(Arithmetic::Add.apply(a, b).ok()?),
            (a, b, _) => a.clone().or_else(|| b.clone()),
        };
        Some(Partial { count: self.count + other.count, value })
    }
}

/// Among values of one form there is an order, and equal ones cannot be told apart.
fn form_of(value: &Atomic) -> Option<(AtomicType, Option<i64>)> {
    let zone = match value {
        Atomic::Calendar(calendar) if atomic::order(value, value).is_ok() => calendar.timezone_minutes().map(i64::from),
        Atomic::String(_) => None,
        _ => {
            value.as_f64().filter(|number| !number.is_nan() && number.to_bits() != (-0_f64).to_bits()).map(|_| None)?
        }
    };
    Some((value.type_of(), zone))
}

impl Totals {
    /// `values` has a row for each item. `None` if the order in which they are taken matters.
    fn new(function: Function, table: &Table, values: &Column) -> Option<Totals> {
        let entries = table.offsets.len();
        let mut alike = None;
        let charge = Charge::of((2 * entries + values.rows()) * size_of::<Partial>()).ok()?;
        let (mut tree, mut magnitude, mut is_floating) = (vec![Partial::default(); 2 * entries], 0.0, false);
        // The values are read in the order in which they lie, and only then put in that of the entries.
        let mut has_entry = vec![false; values.rows()];
        table.offsets.iter().for_each(|&item| has_entry[item as usize] = true);
        let mut leaves = vec![Partial::default(); values.rows()];
        for (item, leaf) in leaves.iter_mut().enumerate().filter(|(item, _)| has_entry[*item]) {
            for value in values.row(item).filter(|_| function != Function::Count) {
                let value = value.operand().into_owned();
                if matches!(function, Function::Min | Function::Max) {
                    let form = form_of(&value)?;
                    (*alike.get_or_insert(form) == form).then_some(())?;
                } else {
                    let number = value.as_f64()?;
                    let is_whole = number.fract() == 0.0 && value.type_of() != AtomicType::Float;
                    magnitude += if is_whole { number.abs() } else { f64::INFINITY };
                    is_floating |= value.as_decimal().is_none();
                }
                *leaf = leaf.and(&Partial { count: 0, value: Some(value) }, function)?;
            }
            leaf.count = values.run(item).count().into();
        }
        tree[entries..].iter_mut().zip(&table.offsets).for_each(|(leaf, &item)| *leaf = leaves[item as usize].clone());
        for node in (1..entries).rev() {
            tree[node] = tree[2 * node].and(&tree[2 * node + 1], function)?;
        }
        let rounds = is_floating && magnitude >= 2_f64.powi(f64::MANTISSA_DIGITS as i32);
        (!rounds || values.rows() >= REORDERS_FROM).then_some(Totals { function, tree, _charge: charge })
    }

    fn of(&self, entries: &Range<u32>) -> Option<Partial> {
        let (half, mut total) = (self.tree.len() / 2, Partial::default());
        let (mut low, mut high) = (half + entries.start as usize, half + entries.end as usize);
        while low < high {
            for node in [(low % 2 == 1).then_some(low), (high % 2 == 1).then_some(high - 1)].into_iter().flatten() {
                total = total.and(&self.tree[node], self.function)?;
            }
            (low, high) = (low.div_ceil(2), high / 2);
        }
        Some(total)
    }
}

impl Evaluator<'_> {
    /// `aggregate` is `function` of a FLWOR that ends in a join and the tests that it decides. The matches of a tuple of which
    /// the join is not sure are listed.
    pub(in super::super) fn total(&self, function: Function, aggregate: &Expr, frame: &Frame) -> Result<Column> {
        let (flwor, clauses) = (&aggregate.args[0], aggregate.args[0].clauses());
        let Some((at, join)) = clauses.iter().enumerate().rev().find_map(|(at, clause)| Some((at, clause.as_join()?)))
        else {
            return self.eval(aggregate, frame);
        };
        // It emits a column of items, or one of partial totals and one of their counts.
        let end = |evaluator: &Evaluator, tuples: &Frame, owners: &[u32], emit: Emit| {
            let partials = evaluator.partials(function, join, &clauses[at].args, &flwor.args[0], tuples)?;
            let has_partial: Vec<bool> = partials.iter().map(Option::is_some).collect();
            let partials: Vec<Partial> = partials.into_iter().flatten().collect();
            let counts = Column::of_atomics(partials.iter().map(|partial| Atomic::Integer(partial.count)));
            let values =
                Column::of_atomics(partials.into_iter().map(|partial| partial.value.unwrap_or(Atomic::Integer(0))));
            proceed!(emit(&[values, counts], &compose(owners, &rows_where(&has_partial, true))));

            let left = rows_where(&has_partial, false);
            let owners = compose(owners, &left);
            let mut emit_items =
                |items: &Column, rows: &[u32]| emit(std::slice::from_ref(items), &compose(&owners, rows));
            if left.is_empty() {
                Ok(CONTINUE)
            } else {
                evaluator.results(&clauses[at..], &flwor.args[0], &tuples.pick(&left), &mut emit_items)
            }
        };
        let mut folds = vec![Fold::new(function); frame.rows()];
        let mut add = |columns: &[Column], owners: &[u32]| {
            for (row, &owner) in owners.iter().enumerate() {
                let stands_for = columns.get(1).and_then(|counts| counts.lone_number(row)?.as_i64()).unwrap_or(1);
                columns[0].row(row).try_for_each(|item| folds[owner as usize].add_partial(item, stands_for))?;
            }
            Ok(CONTINUE)
        };
        self.tuples(&clauses[..at], frame, None, &end, &mut add).map(drop)?;
        finish_all(folds)
    }

    /// For each tuple, the total of `result` over its matches, if the join's table can tell.
    fn partials(
        &self,
        function: Function,
        join: &Join,
        args: &[Expr],
        result: &Expr,
        frame: &Frame,
    ) -> Result<Vec<Option<Partial>>> {
        let input = self.eval(&args[0], frame)?;
        let is_long = |row: usize| input.run(row).count() >= ALWAYS_FROM;
        let matches = self.join(join, &args[1..], &input, frame, &is_long)?;
        let counts_matches = function == Function::Count && result.as_variable() == Some(join.item);
        let partial = |row: usize| {
            let (table, entries) = match &matches.rows[row] {
                Found::Nothing | Found::All(0) => return Ok(Some(Partial::default())),
                Found::Listed(offsets) if counts_matches => {
                    return Ok(Some(Partial { count: offsets.len() as i64, value: None }));
                }
                Found::Entries { entries, is_exact: true, .. } if counts_matches => {
                    return Ok(Some(Partial { count: entries.len() as i64, value: None }));
                }
                Found::Entries { table, entries, is_exact: true } if is_long(row) => {
                    (&matches.tables[*table as usize], entries)
                }
                _ => return Ok(None),
            };
            if table.totals.get().is_none() {
                let values = self.unless_it_fails(self.of_each_item(result, join, input.items(), input.run(row)))?;
                table.totals.get_or_init(|| Totals::new(function, table, &values?));
            }
            Ok(table.totals.get().and_then(|totals| totals.as_ref()?.of(entries)))
        };
        (0..frame.rows()).map(partial).collect()
    }
}

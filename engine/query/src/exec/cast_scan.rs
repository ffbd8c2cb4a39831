//! Aggregates over a scan whose nodes are cast to an exact number, such as `sum(//row/qty ! xs:integer(.))`.
//!
//! The order of such numbers does not matter, and a typed column adds them up with no item in between.

use rust_decimal::Decimal;
use xweir_xml::{Fragment, Totals};

use super::{Evaluator, scalar};
use crate::Result;
use crate::atomic::{Atomic, AtomicType};
use crate::functions::Fold;
use crate::plan::{Clause, ClauseKind, Expr, For, Op, Scan};
use crate::relational::Function;
use crate::value::{Column, ItemRef, Items};

/// The scan and the cast, if `input` is `for $node in SCAN return CAST($node)`.
fn cast_scan(input: &Expr) -> Option<(&Expr, &Scan, AtomicType)> {
    let [Clause { kind: ClauseKind::For(binding), args, .. }] = input.clauses() else { return None };
    let (Op::Scan(scan), Op::Cast(to @ (AtomicType::Integer | AtomicType::Decimal))) = (&args[0].op, &input.args[0].op)
    else {
        return None;
    };
    let casts_each = *binding == For::new(binding.item) && input.args[0].args[0].op == Op::Variable(binding.item);
    casts_each.then_some((&args[0], scan, *to))
}

impl Evaluator<'_> {
    /// `None` unless `input` is such a scan.
    pub(super) fn fold_cast_scan(&self, function: Function, input: &Expr) -> Result<Option<Fold>> {
        // A profile has figures for each operator of the plan, so none may be passed over.
        if self.profile.is_some() {
            return Ok(None);
        }
        let Some((scanned, scan, to)) = cast_scan(input) else { return Ok(None) };
        let mut fold = Fold::new(function);
        for fragment in self.host.scan_in_any_order(scan).map_err(|error| error.at(scanned.span))? {
            self.check_interrupt()?;
            let Fragment { segment, selected } = fragment.map_err(|error| error.at(scanned.span))?;
            if let Some(partial) = segment.totals(&selected).and_then(|totals| partial(function, totals, to)) {
                fold.add_partial(ItemRef::Atomic(&partial), selected.len() as i64)?;
                continue;
            }
            let mut nodes = Items::default();
            nodes.push_nodes(&segment, &selected);
            let numbers = scalar::cast(&Column::one_each(nodes), to).map_err(|error| error.at(input.args[0].span))?;
            let numbers = numbers.items();
            (0..numbers.count()).try_for_each(|at| fold.add(numbers.get(at)))?;
        }
        Ok(Some(fold))
    }
}

/// `None` where the cast or the sum may fail, which the values then show one by one.
fn partial(function: Function, totals: Totals, to: AtomicType) -> Option<Atomic> {
    let digits = match function {
        Function::Min => totals.least.into(),
        Function::Max => totals.greatest.into(),
        _ => totals.sum,
    };
    match to {
        AtomicType::Integer if totals.scale == 0 => digits.try_into().ok().map(Atomic::Integer),
        AtomicType::Integer => None,
        _ => Some(Atomic::Decimal(Decimal::try_from_i128_with_scale(digits, totals.scale.into()).ok()?.normalize())),
    }
}

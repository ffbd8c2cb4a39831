//! Reads only those rows of a scan that have one of a batch's keys.

use std::collections::BTreeSet;

use xweir_xml::chars::parse_double;

use super::frame::Frame;
use super::stream::collect;
use super::{CONTINUE, Evaluator, Sink, address, path};
use crate::Result;
use crate::atomic::{AtomicType, Comparison, Text};
use crate::pattern::{Condition, ValueTest};
use crate::plan::{Expr, KeyPath, Op};
use crate::value::{Atom, Column};

const KEYS_PER_READ: usize = 4096;

impl Evaluator<'_> {
    /// One sequence that serves every tuple. `None` if the whole scan is the better choice.
    pub(super) fn narrowed(&self, expr: &Expr, key: &KeyPath, frame: &Frame) -> Result<Option<Column>> {
        let (whole, probes) = (&expr.args[0], &expr.args[1]);
        let is_read = matches!(whole.op, Op::Once(slot) if self.kept.remembered.borrow().contains_key(&slot));
        let Some(&scan) = whole.scans().first().filter(|_| !is_read) else { return Ok(None) };
        let (slot, suppliers) = (address(expr), probes.scans());
        let sent = self.kept.keys_sent.borrow().get(&slot).copied().unwrap_or(0);
        if !self.host.takes_keys(scan, &suppliers, sent) {
            return Ok(None);
        }
        // An expression that fails here may be one that the query guards.
        let tests = self.eval_values(probes, frame).ok().and_then(|probes| equalities(&probes, key.is_number));
        // A read has its price even for one key.
        let sent = sent.saturating_add(tests.as_ref().map_or(usize::MAX, |tests| tests.len().max(KEYS_PER_READ / 16)));
        self.kept.keys_sent.borrow_mut().insert(slot, sent);
        let Some(tests) = tests.filter(|_| self.host.takes_keys(scan, &suppliers, sent)) else { return Ok(None) };
        let read = |tests: &[ValueTest], sink: Sink| {
            let (mut scan, any) = (scan.clone(), Condition::any(tests.iter().cloned().map(Condition::Value)));
            scan.pattern.target_mut().require(Condition::along(&key.steps, any).perhaps());
            self.stream_scan(&scan, sink).map(drop)
        };
        let found =
            collect(1, |sink| tests.chunks(KEYS_PER_READ).try_for_each(|tests| read(tests, sink)).map(|()| CONTINUE))?;
        Ok(Some(path::result(found)?.repeat_first(frame.rows())))
    }
}

/// A test for each distinct value. `None` if one of them compares in a way that patterns cannot.
pub(super) fn equalities(probes: &Column, as_numbers: bool) -> Option<Vec<ValueTest>> {
    let (mut texts, mut numbers) = (BTreeSet::<Text>::new(), BTreeSet::new());
    let rows = (0..probes.rows()).filter(|&row| row == 0 || probes.run(row) != probes.run(row - 1));
    for atom in rows.flat_map(|row| probes.row(row)).map(|item| item.atom()) {
        match atom {
            Atom::Untyped(text) | Atom::String(text) if !as_numbers => texts.insert(text.into()),
            Atom::Untyped(text) => numbers.insert(parse_double(&text)?.to_bits()),
            Atom::Other(value) if value.type_of() != AtomicType::Float => numbers.insert(value.as_f64()?.to_bits()),
            _ => return None,
        };
    }
    let number = |value| ValueTest::Number { operator: Comparison::Eq, value, strict: true };
    let numbers = numbers.into_iter().map(f64::from_bits).filter(|value| !value.is_nan());
    Some(texts.iter().map(|text| ValueTest::equals(text)).chain(numbers.map(number)).collect())
}

//! Takes the input of a join from an index, where a few tuples look for their matches among many nodes.

use std::sync::Arc;

use super::frame::Frame;
use super::narrow::equalities;
use super::{Evaluator, address};
use crate::Result;
use crate::atomic::Comparison;
use crate::pattern::Condition;
use crate::plan::{Expr, Join, Op};
use crate::rules::key_path;
use crate::value::{Column, Items};

/// A look-up has its price even for one key.
const LEAST_KEYS: usize = 16;

impl Evaluator<'_> {
    /// The nodes that may match some tuple. `None` if the whole input is the better choice.
    pub(super) fn looked_up(&self, join: &Join, args: &[Expr], frame: &Frame) -> Result<Option<Column>> {
        let (Op::Once(slot), [Expr { op: Op::Scan(scan), .. }]) = (&args[0].op, &args[0].args[..]) else {
            return Ok(None);
        };
        // A full batch is seldom the last.
        if frame.rows() >= self.batch || join.position.is_some() || self.kept.remembered.borrow().contains_key(slot) {
            return Ok(None);
        }
        let tests = join.tests.iter().zip(args[1..].chunks(2));
        let mut equality_tests = tests.filter(|(test, _)| test.comparison == Comparison::Eq && !test.is_negated);
        let Some((key, probe)) = equality_tests.find_map(|(_, pair)| Some((key_path(&pair[0], join.item)?, &pair[1])))
        else {
            return Ok(None);
        };
        // An expression that fails here may be one that the query guards.
        let tests = self.eval_values(probe, frame).ok().and_then(|probes| equalities(&probes, key.is_number));
        let Some(tests) = tests else { return Ok(None) };
        let keys = {
            let mut sent = self.kept.keys_sent.borrow_mut();
            let keys = sent.entry(address(&args[0])).or_default();
            *keys += tests.len().max(LEAST_KEYS);
            *keys
        };
        let condition = Condition::along(&key.steps, Condition::any(tests.into_iter().map(Condition::Value))).perhaps();
        let Some(fragments) = self.host.look_up(scan, &condition, keys)? else { return Ok(None) };
        let mut found = Items::default();
        for fragment in fragments {
            fragment.map(|fragment| found.push_nodes(&fragment.segment, &fragment.selected))?;
            found.account()?;
        }
        Ok(Some(Column::constant(Arc::new(found), frame.rows())))
    }
}

//! Works an expression out once for all the tuples that agree on its inputs.
//!
//! Inputs agree when they are the very same value: one node, or one run of one list of items. That is cheap to tell,
//! and holds for any variable of an outer loop. Nothing is worked out before a tuple needs it, so no error is raised
//! that the plain plan would not raise.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Evaluator;
use super::codes::FirstByRun;
use super::frame::Frame;
use crate::Result;
use crate::plan::Expr;
use crate::value::{Column, ItemRef, Run};

type Identity = (usize, Run);
type Identities = SmallVec<[Identity; 2]>;

/// The results of the last batch that needed any work.
pub(super) struct Remembered {
    rows: HashMap<Identities, u32>,
    results: Column,
    /// Keeps the addresses in `rows` from being used again.
    _inputs: Vec<Column>,
}

pub(super) fn identity(column: &Column, row: usize) -> Identity {
    match column.first(row) {
        Some(ItemRef::Node(node)) if column.run(row).count() == 1 => {
            (Arc::as_ptr(node.segment).addr(), Run::at(node.id))
        }
        _ => (Arc::as_ptr(column.items()).addr(), column.run(row)),
    }
}

#[inline]
fn is_as_before(column: &Column, row: usize) -> bool {
    column.run(row) == column.run(row - 1) || identity(column, row) == identity(column, row - 1)
}

impl Evaluator<'_> {
    pub(super) fn once(&self, slot: usize, args: &[Expr], frame: &Frame) -> Result<Column> {
        let inputs = self.eval_all(&args[1..], frame)?;
        let all_agree = inputs.iter().all(Column::is_constant);
        let mut rows: HashMap<Identities, u32> = HashMap::default();
        // The first tuple with each distinct input, and for each tuple the number of its input.
        let (mut firsts, mut numbers) = (Vec::new(), Vec::<u32>::new());
        let mut by_run = if let [only] = &inputs[..] { Some((FirstByRun::new(only), only)) } else { None };
        for row in 0..if all_agree { 1 } else { frame.rows() } {
            let number = match numbers.last() {
                Some(&last) if inputs.iter().all(|input| is_as_before(input, row)) => last,
                _ if let Some(first) = by_run.as_mut().and_then(|(known, only)| known.earlier_row(only, row)) => {
                    numbers[first as usize]
                }
                _ => *rows.entry(inputs.iter().map(|input| identity(input, row)).collect()).or_insert_with(|| {
                    firsts.push(row as u32);
                    firsts.len() as u32 - 1
                }),
            };
            numbers.push(number);
        }

        let recalled = self.kept.remembered.borrow().get(&slot).and_then(|earlier| {
            let mut places = vec![0; rows.len()];
            for (input, &number) in &rows {
                places[number as usize] = *earlier.rows.get(input)?;
            }
            Some(earlier.results.gather(&places))
        });
        let results = match recalled {
            Some(results) => results,
            None => {
                let results = self.eval(&args[0], &frame.pick(&firsts))?;
                self.kept
                    .remembered
                    .borrow_mut()
                    .insert(slot, Arc::new(Remembered { rows, results: results.clone(), _inputs: inputs }));
                results
            }
        };
        Ok(if firsts.len() == 1 { results.repeat_first(frame.rows()) } else { results.gather(&numbers) })
    }
}

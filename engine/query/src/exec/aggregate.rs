//! Aggregates that take their items as they come, and hold none.

use super::frame::Frame;
use super::{CONTINUE, Evaluator, path};
use crate::Result;
use crate::atomic::Atomic;
use crate::functions::Fold;
use crate::plan::{Expr, Op};
use crate::relational::Function;
use crate::value::{Column, ColumnBuilder};

impl Evaluator<'_> {
    pub(super) fn count(&self, input: &Expr, frame: &Frame) -> Result<Column> {
        let mut counts = vec![0; frame.rows()];
        let mut add = |chunk: &Column, owners: &[u32]| {
            owners
                .iter()
                .enumerate()
                .for_each(|(row, &owner)| counts[owner as usize] += i64::from(chunk.run(row).count()));
            Ok(CONTINUE)
        };
        match &input.op {
            Op::Scan(scan) if frame.rows() == 1 && self.profile.is_none() => {
                counts[0] = self.host.count(scan).map_err(|error| error.at(input.span))? as i64;
            }
            Op::Step(..) if self.profile.is_none() => {
                let (start, steps) = path::chain(input);
                counts = path::count(&self.eval(start, frame)?, &steps, self).map_err(|error| error.at(input.span))?;
            }
            _ => self.stream(input, frame, &mut add).map(drop)?,
        }
        Ok(Column::of_atomics(counts.into_iter().map(Atomic::Integer)))
    }

    pub(super) fn fold(&self, function: Function, input: &Expr, frame: &Frame) -> Result<Column> {
        if frame.rows() == 1
            && let Some(fold) = self.fold_cast_scan(function, input)?
        {
            return finish_all(vec![fold]);
        }
        let mut folds = vec![Fold::new(function); frame.rows()];
        let mut add = |chunk: &Column, owners: &[u32]| {
            let flat = chunk.items().has_functions().then(|| chunk.clone().atomizable()).transpose()?;
            for (row, &owner) in owners.iter().enumerate() {
                flat.as_ref().unwrap_or(chunk).row(row).try_for_each(|item| folds[owner as usize].add(item))?;
            }
            Ok(CONTINUE)
        };
        self.stream(input, frame, &mut add).map(drop)?;
        finish_all(folds)
    }
}

pub(super) fn finish_all(folds: Vec<Fold>) -> Result<Column> {
    let mut results = folds.into_iter().map(Fold::finish);
    ColumnBuilder::build(results.len(), |_, out| {
        results.next().transpose()?.flatten().into_iter().for_each(|result| out.push_atomic(result));
        Ok(())
    })
}

//! Functions on functions, and those that apply one to a sequence.

use std::sync::Arc;

use super::call::{Batch, give, give_all};
use super::{Entry, batch_function, function};
use crate::atomic::Atomic;
use crate::exec::{Callees, Evaluator};
use crate::value::{Column, ColumnBuilder, FunctionItem, ItemRef, Run};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:function-name(function(*)) as xs:QName?", |call, out| {
        give(out, call.function(0)?.signature.name.clone().map(|name| Atomic::QName(Arc::new(name))))
    }),
    function("fn:function-arity(function(*)) as xs:integer", |call, out| {
        give(out, Atomic::Integer(call.function(0)?.arity() as i64))
    }),
    // The normalizer adds all functions that are in scope.
    function("xweir:function-lookup(xs:QName, xs:integer, function(*)*) as function(*)?", |call, out| {
        let wanted = (super::names::name(call), call.integer(1));
        let is_wanted = |it: &&Arc<FunctionItem>| (it.signature.name.as_ref(), Some(it.arity() as i64)) == wanted;
        out.extend(call.items(2).filter_map(ItemRef::function).find(is_wanted).map(ItemRef::Function));
        Ok(())
    }),
    batch_function("fn:for-each(item()*, function(item()) as item()*) as item()*", |batch| {
        call_on_each(batch, |_, results, at, out| out.append(results, at))
    })
    .calling(),
    batch_function("fn:filter(item()*, function(item()) as xs:boolean) as item()*", |batch| {
        call_on_each(batch, |items, verdicts, at, out| if verdicts.truth(at)? { out.append(items, at) } else { Ok(()) })
    })
    .calling(),
    batch_function("fn:fold-left(item()*, item()*, function(item()*, item()) as item()*) as item()*", |batch| {
        fold(batch, false)
    })
    .calling(),
    batch_function("fn:fold-right(item()*, item()*, function(item(), item()*) as item()*) as item()*", |batch| {
        fold(batch, true)
    })
    .calling(),
    function("fn:for-each-pair(item()*, item()*, function(item(), item()) as item()*) as item()*", |call, out| {
        let pairs = call.items(0).zip(call.items(1)).map(|(a, b)| [a.into(), b.into()]);
        call.apply_to_all(call.function(2)?, pairs, |_, result| give_all(out, &result))
    })
    .calling(),
    function("fn:apply(function(*), array(*)) as item()*", |call, out| {
        let (function, args) = (call.function(0)?, Vec::from_iter(call.array(1)?.members().cloned()));
        if function.arity() != args.len() {
            let message =
                format!("the function takes {} arguments, and the array has {}", function.arity(), args.len());
            return Err(Error::new("FOAP0001", message));
        }
        give_all(out, &call.apply(function, &args)?)
    })
    .calling(),
    function("fn:load-xquery-module(xs:string; map(*)) as map(*)", |_, _| {
        Err(Error::new("FOQM0006", "xweir loads no module while a query runs; write `import module`"))
    }),
    function("fn:transform(map(*)) as map(*)", |_, _| Err(Error::new("FOXT0001", "xweir has no XSLT processor"))),
];

/// Calls each row's function on that row's items, for the items of many rows at a time. `take` gets those items, their
/// results, and the place of one among them.
fn call_on_each(
    batch: &Batch,
    take: impl Fn(&Column, &Column, usize, &mut ColumnBuilder) -> Result<()>,
) -> Result<Column> {
    const ITEMS_AT_A_TIME: usize = 256;
    let (input, callees) = (&batch.args[0], Callees::new(batch.args[1].clone())?);
    let mut all = input.runs().zip(0..).flat_map(|(run, row)| (run.start..run.end).map(move |at| (row, Run::at(at))));
    let mut out = ColumnBuilder::default();
    loop {
        let (rows, runs): (Vec<u32>, Vec<Run>) = all.by_ref().take(ITEMS_AT_A_TIME).unzip();
        if rows.is_empty() {
            return out.end_rows_up_to(batch.rows).map(|()| out.finish());
        }
        let items = Column::new(input.items().clone(), runs);
        let results = batch.evaluator.call_each(&callees.gather(&rows), vec![items.clone()])?;
        for (at, &row) in rows.iter().enumerate() {
            out.end_rows_up_to(row as usize)?;
            take(&items, &results, at, &mut out)?;
        }
    }
}

fn fold(batch: &Batch, is_from_right: bool) -> Result<Column> {
    let [items, start, functions] = [0, 1, 2].map(|at| batch.args[at].clone());
    Folds { items, so_far: start, callees: Callees::new(functions)?, is_from_right }.finish(0, batch.evaluator)
}

/// The folds of several rows. They take each step together, as one call.
struct Folds {
    items: Column,
    so_far: Column,
    callees: Callees,
    is_from_right: bool,
}

impl Folds {
    fn gather(&self, rows: &[u32]) -> Folds {
        Folds {
            items: self.items.gather(rows),
            so_far: self.so_far.gather(rows),
            callees: self.callees.gather(rows),
            ..*self
        }
    }

    /// Goes on from `step`, which counts from 0.
    fn finish(mut self, mut step: u32, evaluator: &Evaluator) -> Result<Column> {
        // The numbers of the rows that are still at work, and the results of the others.
        let mut open = Vec::from_iter(0..self.items.rows() as u32);
        let mut finished = Vec::new();
        loop {
            let shortest = self.items.runs().map(Run::count).min().unwrap_or(0);
            while step < shortest && !self.so_far.has_long_rows() {
                self.take_step(step, evaluator)?;
                step += 1;
            }
            let places = 0..open.len() as u32;
            if step < shortest {
                for (place, &row) in places.zip(&open) {
                    finished.push((vec![row], self.gather(&[place]).finish(step, evaluator)?));
                }
                return Column::merged(finished);
            }
            let (done, left): (Vec<u32>, Vec<u32>) =
                places.partition(|&at| self.items.run(at as usize).count() == step);
            if left.is_empty() && finished.is_empty() {
                return Ok(self.so_far);
            }
            let rows_at = |places: &[u32]| Vec::from_iter(places.iter().map(|&place| open[place as usize]));
            finished.push((rows_at(&done), self.so_far.gather(&done)));
            if left.is_empty() {
                return Column::merged(finished);
            }
            (open, self) = (rows_at(&left), self.gather(&left));
        }
    }

    fn take_step(&mut self, step: u32, evaluator: &Evaluator) -> Result<()> {
        let next = |run: Run| Run::at(if self.is_from_right { run.end - 1 - step } else { run.start + step });
        let items = if self.items.is_constant() {
            Column::of_run(self.items.items().clone(), next(self.items.run(0)), self.items.rows())
        } else {
            Column::new(self.items.items().clone(), self.items.runs().map(next).collect())
        };
        // The function is to be the only holder of the value, so that it can change a map in place.
        let so_far = std::mem::replace(&mut self.so_far, items.clone());
        let args = if self.is_from_right { vec![items, so_far] } else { vec![so_far, items] };
        self.so_far = evaluator.call_each(&self.callees, args)?;
        Ok(())
    }
}

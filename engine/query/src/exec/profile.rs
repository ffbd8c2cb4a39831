//! What each operator gave and how long it took, for `explain --analyze`.
//!
//! An operator's time includes its inputs, and leaves out whatever takes its output.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{Flow, Sink, address};
use crate::Result;
use crate::plan::{Clause, Expr};
use crate::value::{Column, ItemRef};

#[derive(Clone, Copy, Default)]
struct Figures {
    count: usize,
    bytes: usize,
    time: Duration,
    /// The part of a clause's time that went to what follows it.
    downstream: Duration,
}

/// Figures by the address of the operator, so a profile fits only the plan that was run.
#[derive(Default)]
pub struct Profile {
    exprs: RefCell<HashMap<usize, Figures>>,
    clauses: RefCell<HashMap<usize, Figures>>,
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

impl Profile {
    pub(crate) fn of_expr(&self, expr: &Expr) -> Option<String> {
        let Figures { count, bytes, time, .. } = *self.exprs.borrow().get(&address(expr))?;
        Some(format!("{count} items, {bytes} bytes, {:.3} ms", milliseconds(time)))
    }

    pub(crate) fn of_clause(&self, clause: &Clause) -> Option<String> {
        let Figures { count, time, downstream, .. } = *self.clauses.borrow().get(&address(clause))?;
        Some(format!("{count} tuples, {:.3} ms", milliseconds(time.saturating_sub(downstream))))
    }

    fn update(&self, expr: &Expr, change: impl FnOnce(&mut Figures)) {
        change(self.exprs.borrow_mut().entry(address(expr)).or_default());
    }

    fn add_items(&self, expr: &Expr, column: &Column) {
        let size = |item: ItemRef| item.node().map_or_else(|| item.text().len(), |node| node.segment.xml_len(node.id));
        let (mut count, mut bytes, mut row_bytes) = (0, 0, 0);
        for row in 0..column.rows() {
            if row == 0 || column.run(row) != column.run(row - 1) {
                row_bytes = column.row(row).map(size).sum();
            }
            (count, bytes) = (count + column.row(row).len(), bytes + row_bytes);
        }
        self.update(expr, |figures| (figures.count, figures.bytes) = (figures.count + count, figures.bytes + bytes));
    }

    fn timed<T>(&self, expr: &Expr, work: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let outcome = work();
        self.update(expr, |figures| figures.time += started.elapsed());
        outcome
    }

    pub(super) fn measure_column(&self, expr: &Expr, work: impl FnOnce() -> Result<Column>) -> Result<Column> {
        self.timed(expr, work).inspect(|column| self.add_items(expr, column))
    }

    pub(super) fn measure_test(&self, expr: &Expr, work: impl FnOnce() -> Result<Vec<bool>>) -> Result<Vec<bool>> {
        self.timed(expr, work).inspect(|truths| self.update(expr, |figures| figures.count += truths.len()))
    }

    pub(super) fn measure_stream(
        &self,
        expr: &Expr,
        sink: Sink,
        work: impl FnOnce(Sink) -> Result<Flow>,
    ) -> Result<Flow> {
        let (started, mut downstream) = (Instant::now(), Duration::ZERO);
        let flow = work(&mut |chunk, owners| {
            let left = Instant::now();
            self.add_items(expr, chunk);
            let flow = sink(chunk, owners);
            downstream += left.elapsed();
            flow
        });
        self.update(expr, |figures| figures.time += started.elapsed().saturating_sub(downstream));
        flow
    }

    pub(super) fn add_time(&self, clause: &Clause, time: Duration) {
        self.clauses.borrow_mut().entry(address(clause)).or_default().time += time;
    }

    pub(super) fn add_tuples(&self, clause: &Clause, count: usize, downstream: Duration) {
        let mut clauses = self.clauses.borrow_mut();
        let figures = clauses.entry(address(clause)).or_default();
        (figures.count, figures.downstream) = (figures.count + count, figures.downstream + downstream);
    }
}

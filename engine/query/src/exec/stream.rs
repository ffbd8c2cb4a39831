//! The operators that hand their results on in chunks, so that a long answer is never held whole.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::frame::Frame;
use super::{CONTINUE, Evaluator, Flow, Sink, proceed, scalar};
use crate::Result;
use crate::atomic::Atomic;
use crate::memory::{check_stack, room_for_chunks};
use crate::plan::{Expr, Op, Scan};
use crate::value::{Column, ColumnBuilder, Items};

/// The first chunk of a scan or a range is small, in case a limit needs no more. Each chunk costs a wait for the helpers.
const FIRST_CHUNK_ITEMS: usize = 1024;
const CHUNK_ITEMS: usize = 16 << 10;

impl Evaluator<'_> {
    /// Hands the value of `expr` to `sink`, in chunks where the operator can make them.
    pub(super) fn stream(&self, expr: &Expr, frame: &Frame, sink: Sink) -> Result<Flow> {
        if !streams(expr, frame) {
            return sink(&self.eval(expr, frame)?, &frame.identity());
        }
        let work = |sink: Sink| self.stream_op(expr, frame, sink).map_err(|error| error.at(expr.span));
        match self.profile {
            Some(profile) => profile.measure_stream(expr, sink, work),
            None => work(sink),
        }
    }

    fn stream_op(&self, expr: &Expr, frame: &Frame, sink: Sink) -> Result<Flow> {
        check_stack()?;
        let args = expr.args.as_slice();
        match &expr.op {
            Op::Scan(scan) => self.stream_scan(scan, sink),
            Op::Flwor(clauses) => self.results(clauses, &args[0], frame, sink),
            Op::If => self.stream(&args[if self.test(&args[0], frame)?[0] { 1 } else { 2 }], frame, sink),
            Op::Narrowed(key) => match self.narrowed(expr, key, frame)? {
                Some(found) => sink(&found, &[0]),
                None => self.stream(&args[0], frame, sink),
            },
            Op::Limit(count) => self.stream_first(*count, &args[0], frame, sink),
            Op::Range => self.stream_range(&args[0], &args[1], frame, sink),
            _ => {
                for operand in args {
                    proceed!(self.stream(operand, frame, sink));
                }
                Ok(CONTINUE)
            }
        }
    }

    fn stream_range(&self, from: &Expr, to: &Expr, frame: &Frame, sink: Sink) -> Result<Flow> {
        let mut numbers = scalar::bounds(&self.eval(from, frame)?, &self.eval(to, frame)?, 0);
        let mut size = FIRST_CHUNK_ITEMS;
        while !numbers.is_empty() {
            self.check_interrupt()?;
            let items = Items::of_atomics(numbers.by_ref().take(size).map(Atomic::Integer));
            proceed!(sink(&Column::constant(Arc::new(items), 1), &[0]));
            size = CHUNK_ITEMS;
        }
        Ok(CONTINUE)
    }

    pub(super) fn stream_scan(&self, scan: &Scan, sink: Sink) -> Result<Flow> {
        // A merge of views and source goes back and forth between a few segments.
        let (mut items, mut bytes, mut recent) = (Items::default(), 0, [0; 4]);
        let mut size = FIRST_CHUNK_ITEMS;
        let most_bytes = room_for_chunks();
        for fragment in self.host.scan(scan)? {
            self.check_interrupt()?;
            let fragment = fragment?;
            items.push_nodes(&fragment.segment, &fragment.selected);
            if !recent.contains(&Arc::as_ptr(&fragment.segment).addr()) {
                recent.rotate_right(1);
                recent[0] = Arc::as_ptr(&fragment.segment).addr();
                bytes += fragment.segment.full_memory();
            }
            if items.count() as usize >= size || (bytes >= most_bytes && items.count() > 0) {
                (bytes, size) = (0, CHUNK_ITEMS);
                proceed!(sink(&Column::constant(Arc::new(std::mem::take(&mut items)), 1), &[0]));
            }
        }
        sink(&Column::constant(Arc::new(items), 1), &[0])
    }

    fn stream_first(&self, mut left: u32, input: &Expr, frame: &Frame, sink: Sink) -> Result<Flow> {
        let mut downstream = CONTINUE;
        let mut take = |chunk: &Column, owners: &[u32]| {
            let mut runs = Vec::with_capacity(chunk.rows());
            for mut run in chunk.runs() {
                run.end = run.start + run.count().min(left);
                left -= run.count();
                runs.push(run);
            }
            downstream = sink(&Column::new(chunk.items().clone(), runs), owners)?;
            Ok(if left == 0 { ControlFlow::Break(()) } else { downstream })
        };
        self.stream(input, frame, &mut take).map(drop)?;
        Ok(downstream)
    }
}

/// Whether `stream_op` makes the value of `expr`. With several tuples, only a FLWOR gives its chunks in their order.
pub(super) fn streams(expr: &Expr, frame: &Frame) -> bool {
    match expr.op {
        Op::Flwor(_) => true,
        Op::Limit(_) if super::path::limited_sibling_step(expr).is_some() => false,
        Op::Scan(_) | Op::Narrowed(_) | Op::Sequence | Op::If | Op::Limit(_) | Op::Range => frame.rows() == 1,
        _ => false,
    }
}

/// Gathers a stream into one column. A lone chunk with a row for each tuple is that column already.
pub(super) fn collect(rows: usize, produce: impl FnOnce(Sink) -> Result<Flow>) -> Result<Column> {
    let (mut out, mut lone, mut is_first) = (ColumnBuilder::default(), None::<Column>, true);
    let mut append = |chunk: &Column, owners: &mut dyn Iterator<Item = usize>| {
        if rows == 1 && out.append_all(chunk)? {
            return Ok(CONTINUE);
        }
        for (row, owner) in owners.enumerate() {
            out.end_rows_up_to(owner)?;
            out.append(chunk, row)?;
        }
        Ok(CONTINUE)
    };
    let mut take = |chunk: &Column, owners: &[u32]| {
        let owners = || owners.iter().map(|&owner| owner as usize);
        if std::mem::take(&mut is_first) && owners().eq(0..rows) {
            lone = Some(chunk.clone());
            return Ok(CONTINUE);
        }
        if let Some(first) = lone.take() {
            append(&first, &mut (0..rows)).map(drop)?;
        }
        append(chunk, &mut owners())
    };
    produce(&mut take).map(drop)?;
    match lone {
        Some(column) => Ok(column),
        None => out.end_rows_up_to(rows).map(|()| out.finish()),
    }
}

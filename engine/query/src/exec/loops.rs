//! `for` clauses and joins: a tuple for each item that a loop picks.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::flwor::Rest;
use super::frame::{Frame, compose};
use super::join::Picks;
use super::{CONTINUE, Emit, Evaluator, Flow, proceed};
use crate::Result;
use crate::atomic::Atomic;
use crate::plan::{Expr, For, Join};
use crate::value::{Column, ItemRef, Items, NodeRef, Run};

/// So many batches are made before any is handed on, so that several cores can take them.
const BATCHES_AHEAD: usize = 64;
const FEWEST_BATCHES: usize = 8;
/// In nodes.
const LARGE_ELEMENT: u32 = 128;

/// A loop for the tuples of `frame`.
#[derive(Clone, Copy)]
pub(super) struct Loop<'a> {
    pub binding: &'a For,
    pub frame: &'a Frame<'a>,
    pub owners: &'a [u32],
    pub rest: Rest<'a>,
}

/// A chunk of a loop's input. Row `n` belongs to the tuple `tuples[n]`.
struct Input<'a> {
    column: &'a Column,
    tuples: &'a [u32],
    /// For each row, how many items of the same tuple came before it. Empty if none did.
    earlier: Vec<u32>,
}

#[derive(Default)]
struct Batch {
    tuples: Vec<u32>,
    runs: Vec<Run>,
    /// Position and size.
    numbers: Vec<[u32; 2]>,
}

impl Evaluator<'_> {
    pub(super) fn each_item(&self, each: Loop, input: &Expr, emit: Emit) -> Result<Flow> {
        let Loop { binding, frame, .. } = each;
        // The last tuple seen, and how many items it has had.
        let mut progress = (0, 0);
        let mut take = |column: &Column, tuples: &[u32]| {
            let earlier = |(run, &tuple): (Run, &u32)| {
                let before = if progress.0 == tuple { progress.1 } else { 0u32 };
                progress = (tuple, before.saturating_add(run.count()));
                before
            };
            let earlier = column.runs().zip(tuples).take_while(|_| binding.position.is_some()).map(earlier).collect();
            let picks = column.runs().map(|run| Picks::All(0..run.count().max(binding.allowing_empty.into())));
            self.expand(each, Input { column, tuples, earlier }, picks, emit)
        };
        match binding.size.is_some() || binding.among_siblings || binding.allowing_empty {
            true => take(&self.eval(input, frame)?, &frame.identity()),
            false => self.stream(input, frame, &mut take),
        }
    }

    pub(super) fn each_match(
        &self,
        join: &Join,
        args: &[Expr],
        frame: &Frame,
        owners: &[u32],
        rest: Rest,
        emit: Emit,
    ) -> Result<Flow> {
        let column = &self.looked_up(join, args, frame)?.map_or_else(|| self.eval(&args[0], frame), Ok)?;
        let matches = self.join(join, &args[1..], column, frame, &|_| false)?;
        let is_exact =
            Column::constant(Arc::new(Items::of_atomics([Atomic::Boolean(matches.are_exact())])), frame.rows());
        let frame = &frame.extended().binding(join.is_exact.map(|var| (var, is_exact)));
        let each = Loop { binding: &For { position: join.position, ..For::new(join.item) }, frame, owners, rest };
        let picks = (0..column.rows()).map(|row| matches.picks(row, rest.settled.is_none()));
        self.expand(each, Input { column, tuples: &frame.identity(), earlier: Vec::new() }, picks, emit)
    }

    /// A few tuples with much work each get smaller batches, so that there are still some for each core.
    pub(super) fn batch_size(&self, tuples: usize, are_heavy: impl FnOnce() -> bool) -> usize {
        let may_shrink = self.batch == super::BATCH && tuples >= FEWEST_BATCHES;
        if may_shrink && are_heavy() { tuples.div_ceil(FEWEST_BATCHES).min(self.batch) } else { self.batch }
    }

    /// Makes a tuple for each picked item, and hands them on in batches. `picks` has an entry for each row.
    fn expand<'p>(&self, each: Loop, input: Input, picks: impl Iterator<Item = Picks<'p>>, emit: Emit) -> Result<Flow> {
        let (Loop { binding, owners, rest, .. }, column) = (each, input.column);
        let items = if rest.settled.is_none() && column.rows() == 1 { column.run(0) } else { Run::default() };
        let size =
            self.batch_size(items.count() as usize, || is_large(column.items().get(items.start + items.count() / 2)));
        let numbered = binding.position.is_some() || binding.size.is_some();
        let ahead = if rest.settled.is_some() { 1 } else { BATCHES_AHEAD };
        // Where one result settles a row, a few items of every row come before the many of any.
        let mut quota = if rest.settled.is_some() && !binding.among_siblings { 2 } else { usize::MAX };
        let (mut batch, mut batches) = (Batch::default(), Vec::new());
        let (mut first_round, mut unfinished) = (picks.enumerate(), Vec::new());
        loop {
            for (row, mut picks) in first_round.by_ref().chain(std::mem::take(&mut unfinished)) {
                let (tuple, run, mut taken) = (input.tuples[row], column.run(row), 0);
                if rest.settled.is_some_and(|settled| settled[owners[tuple as usize] as usize].load(Relaxed)) {
                    continue;
                }
                let siblings = match numbered && binding.among_siblings {
                    true => number_siblings(column.row(row).filter_map(|item| item.node())),
                    false => Vec::new(),
                };
                for offset in picks.by_ref().take(quota) {
                    let found = offset < run.count();
                    batch.tuples.push(tuple);
                    batch.runs.push(if found { Run::at(run.start + offset) } else { Run::default() });
                    if numbered {
                        let position = input.earlier.get(row).unwrap_or(&0).saturating_add(offset + u32::from(found));
                        batch.numbers.push(siblings.get(offset as usize).copied().unwrap_or([position, run.count()]));
                    }
                    if batch.tuples.len() == size {
                        let (tuples, runs) = (Vec::with_capacity(size), Vec::with_capacity(size));
                        batches.push(std::mem::replace(&mut batch, Batch { tuples, runs, numbers: Vec::new() }));
                        if batches.len() == ahead {
                            proceed!(self.bind_batches(each, column, std::mem::take(&mut batches), emit));
                        }
                    }
                    taken += 1;
                }
                unfinished.extend((taken == quota).then_some((row, picks)));
            }
            batches.extend(Some(std::mem::take(&mut batch)).filter(|last| !last.tuples.is_empty()));
            proceed!(self.bind_batches(each, column, std::mem::take(&mut batches), emit));
            if unfinished.is_empty() {
                return Ok(CONTINUE);
            }
            quota = quota.saturating_mul(4);
        }
    }

    fn bind_batches(&self, each: Loop, input: &Column, batches: Vec<Batch>, emit: Emit) -> Result<Flow> {
        let Loop { binding, frame, owners, rest } = each;
        let bind = |evaluator: &Evaluator, task: usize, emit: Emit| {
            let Batch { tuples, runs, numbers } = &batches[task];
            evaluator.check_interrupt()?;
            let integers = |at: usize| Column::of_atomics(numbers.iter().map(|pair| Atomic::Integer(pair[at].into())));
            let bound = [(binding.item, Column::new(input.items().clone(), runs.clone()))]
                .into_iter()
                .chain(binding.position.map(|var| (var, integers(0))))
                .chain(binding.size.map(|var| (var, integers(1))));
            evaluator.hand_on(&frame.pick(tuples).binding(bound), &compose(owners, tuples), rest, emit)
        };
        self.share(batches.len(), rest.settled.is_none(), &bind, emit)
    }
}

pub(super) fn is_large(item: ItemRef) -> bool {
    item.node().is_some_and(|node| node.segment.after(node.id) - node.id >= LARGE_ELEMENT)
}

/// For nodes in document order, each one's position among those of its parent, and how many those are.
fn number_siblings<'a>(nodes: impl Iterator<Item = NodeRef<'a>>) -> Vec<[u32; 2]> {
    // Among the nodes of one depth, siblings are neighbours.
    let mut latest: Vec<Option<(NodeRef, u32)>> = Vec::new();
    let (mut sizes, mut numbers) = (Vec::new(), Vec::new());
    for node in nodes {
        let depth = node.segment.depth(node.id) as usize;
        latest.resize(latest.len().max(depth + 1), None);
        let holds_node = |(parent, _): &(NodeRef, u32)| {
            Arc::ptr_eq(parent.segment, node.segment) && (parent.id..parent.segment.after(parent.id)).contains(&node.id)
        };
        let (parent, family) = latest[depth].filter(holds_node).unwrap_or_else(|| {
            let parent = node.parent().unwrap_or(node);
            let known = latest[depth].filter(|(last, _)| last.order(parent) == Ordering::Equal);
            sizes.extend(known.is_none().then_some(0));
            (parent, known.map_or(sizes.len() as u32 - 1, |(_, family)| family))
        });
        latest[depth] = Some((parent, family));
        sizes[family as usize] += 1;
        numbers.push([sizes[family as usize], family]);
    }
    numbers.iter_mut().for_each(|pair| pair[1] = sizes[pair[1] as usize]);
    numbers
}

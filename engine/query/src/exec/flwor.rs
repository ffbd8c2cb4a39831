//! The clauses of a FLWOR, as a pipeline of tuple batches.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::ops::Range;
use std::rc::Rc;

use super::frame::{Frame, compose, rows_where};
use super::pushed::Supply;
use super::{BATCH, CONTINUE, Evaluator, Flow, proceed};
use crate::Result;
use crate::atomic::Atomic;
use crate::plan::{Clause, ClauseKind, For, Var};
use crate::value::{Column, NodeRef, Run};

/// Takes a batch of tuples, and for each the row of the FLWOR's own frame that it comes from.
pub(super) type TupleSink<'a> = &'a mut dyn FnMut(&Frame, &[u32]) -> Result<Flow>;

/// Marks the rows of the FLWOR's frame that need no more tuples. Where there is one, order does not matter.
pub(super) type Settled<'a> = Option<&'a [Cell<bool>]>;

/// Which items of its input a loop binds for one tuple.
pub(super) struct Picks {
    pub range: Range<u32>,
    /// If present, `range` points into these offsets rather than into the input.
    pub offsets: Option<Rc<[u32]>>,
}

impl Picks {
    pub fn all(count: u32) -> Picks {
        Picks { range: 0..count, offsets: None }
    }

    #[inline]
    pub fn offset(&self, pick: u32) -> u32 {
        self.offsets.as_ref().map_or(pick, |offsets| offsets[pick as usize])
    }
}

/// A chunk of a loop's input. Row `n` belongs to the tuple `tuples[n]`.
pub(super) struct LoopInput<'a> {
    pub column: &'a Column,
    pub tuples: &'a [u32],
    pub picks: Vec<Picks>,
    /// For each row, how many items of the same tuple came before it. Empty if none did.
    pub earlier: Vec<u32>,
}

/// All the tuples before a blocking clause.
pub(super) struct Table {
    pub owners: Vec<u32>,
    pub carried: Vec<(Var, Column)>,
    /// The clause's arguments.
    pub args: Vec<Column>,
}

impl Evaluator<'_> {
    pub(super) fn tuples(&self, clauses: &[Clause], frame: &Frame, settled: Settled, sink: TupleSink) -> Result<Flow> {
        let (clauses, selected) = self.offer(clauses, frame)?;
        self.run_clauses(&clauses, selected.map(RefCell::new).as_ref(), frame, settled, sink)
    }

    fn run_clauses(
        &self,
        clauses: &[&Clause],
        supply: Supply,
        frame: &Frame,
        settled: Settled,
        sink: TupleSink,
    ) -> Result<Flow> {
        let Some(blocking) = clauses.iter().rposition(|clause| clause.is_blocking()) else {
            return self.pipeline(clauses, supply, frame, &frame.identity(), settled, sink);
        };
        let (clause, rest) = (clauses[blocking], &clauses[blocking + 1..]);
        let Table { owners, carried, .. } =
            self.measure_blocking(clause, self.table(&clauses[..blocking], supply, clause, frame)?)?;
        for first in (0..owners.len()).step_by(BATCH) {
            let rows: Vec<u32> = (first as u32..owners.len().min(first + BATCH) as u32).collect();
            let owners = &owners[first..first + rows.len()];
            let batch = frame.pick(owners).binding(carried.iter().map(|(var, column)| (*var, column.gather(&rows))));
            proceed!(self.pipeline(rest, None, &batch, owners, settled, sink));
        }
        Ok(CONTINUE)
    }

    fn table(&self, before: &[&Clause], supply: Supply, clause: &Clause, frame: &Frame) -> Result<Table> {
        // A `group by` names what it keeps, and only what it binds is in scope after it.
        let is_grouping = |clause: &Clause| matches!(clause.kind, ClauseKind::GroupBy { .. });
        let in_scope = &before[before.iter().rposition(|clause| is_grouping(clause)).unwrap_or(0)..];
        let vars: Vec<Var> =
            in_scope.iter().filter(|_| !is_grouping(clause)).flat_map(|clause| clause.bound()).collect();
        let (mut owners, mut parts) = (Vec::new(), vec![Vec::new(); vars.len() + clause.args.len()]);
        let mut keep = |tuples: &Frame, from: &[u32]| {
            owners.extend_from_slice(from);
            crate::value::check_size(owners.len())?;
            let columns =
                vars.iter().map(|&var| tuples.get(var)).chain(clause.args.iter().map(|arg| self.eval(arg, tuples)));
            parts.iter_mut().zip(columns).try_for_each(|(part, column)| column.map(|column| part.push(column)))?;
            Ok(CONTINUE)
        };
        self.run_clauses(before, supply, frame, None, &mut keep).map(drop)?;
        let mut columns = parts.into_iter().map(|part| Column::concat(&part)).collect::<Result<Vec<_>>>()?;
        let args = columns.split_off(vars.len());
        Ok(Table { owners, carried: vars.into_iter().zip(columns).collect(), args })
    }

    fn measure_blocking(&self, clause: &Clause, mut table: Table) -> Result<Table> {
        let started = std::time::Instant::now();
        let placed = |error: crate::Error| clause.args.iter().take(1).fold(error, |error, arg| error.at(arg.span));
        match &clause.kind {
            ClauseKind::OrderBy(keys) => super::sort::sort(&mut table, keys).map_err(placed)?,
            ClauseKind::GroupBy { keys, gathered } => {
                table = super::group::group(table, keys, gathered).map_err(placed)?
            }
            _ => {
                let numbers = table.owners.chunk_by(|a, b| a == b).flat_map(|run| 1..=run.len() as i64);
                let numbers = Column::of_atomics(numbers.map(Atomic::Integer));
                table.carried.extend(clause.bound().into_iter().map(|var| (var, numbers.clone())));
            }
        }
        if let Some(profile) = self.profile {
            profile.add_tuples(clause, table.owners.len(), started.elapsed());
        }
        Ok(table)
    }

    fn pipeline(
        &self,
        clauses: &[&Clause],
        supply: Supply,
        frame: &Frame,
        owners: &[u32],
        settled: Settled,
        sink: TupleSink,
    ) -> Result<Flow> {
        let Some((clause, rest)) = clauses.split_first() else { return sink(frame, owners) };
        let mut next = |tuples: &Frame, owners: &[u32]| self.pipeline(rest, None, tuples, owners, settled, sink);
        let work = |next: TupleSink| match &clause.kind {
            ClauseKind::Pushed(pushed) => self.supplied(pushed, supply, frame, next),
            _ => self.apply(clause, frame, owners, settled, next),
        };
        match self.profile {
            Some(profile) => profile.measure_clause(clause, &mut next, work),
            None => work(&mut next),
        }
    }

    fn apply(&self, clause: &Clause, frame: &Frame, owners: &[u32], settled: Settled, next: TupleSink) -> Result<Flow> {
        let arg = &clause.args[0];
        match &clause.kind {
            ClauseKind::Let(var) => next(&frame.extended().binding([(*var, self.eval(arg, frame)?)]), owners),
            ClauseKind::For(binding) => {
                // The last tuple seen, and how many items it has had.
                let mut progress = (0, 0);
                let mut take = |column: &Column, tuples: &[u32]| {
                    let count = |row: usize| column.run(row).count();
                    let earlier = |(row, &tuple): (usize, &u32)| {
                        let before = if progress.0 == tuple { progress.1 } else { 0u32 };
                        progress = (tuple, before.saturating_add(count(row)));
                        before
                    };
                    let earlier =
                        tuples.iter().enumerate().take_while(|_| binding.position.is_some()).map(earlier).collect();
                    let picks = (0..column.rows()).map(|row| Picks::all(count(row).max(binding.allowing_empty.into())));
                    self.expand(
                        binding,
                        LoopInput { column, tuples, picks: picks.collect(), earlier },
                        frame,
                        owners,
                        settled,
                        next,
                    )
                };
                match binding.size.is_some() || binding.among_siblings || binding.allowing_empty {
                    true => take(&self.eval(arg, frame)?, &frame.identity()),
                    false => self.stream(arg, frame, &mut take),
                }
            }
            ClauseKind::Join { item, position } => {
                let (column, binding) = (&self.eval(arg, frame)?, For { position: *position, ..For::new(*item) });
                let picks = self.join_candidates(&binding, &clause.args[1..], column, frame)?;
                let input = LoopInput { column, tuples: &frame.identity(), picks, earlier: Vec::new() };
                self.expand(&binding, input, frame, owners, settled, next)
            }
            _ => match rows_where(&self.test(arg, frame)?, true) {
                kept if kept.is_empty() => Ok(CONTINUE),
                kept if kept.len() == frame.rows() => next(frame, owners),
                kept => next(&frame.pick(&kept), &compose(owners, &kept)),
            },
        }
    }

    /// Makes a tuple for each picked item, and hands them on in batches.
    fn expand(
        &self,
        binding: &For,
        mut input: LoopInput,
        frame: &Frame,
        owners: &[u32],
        settled: Settled,
        next: TupleSink,
    ) -> Result<Flow> {
        let numbered = binding.position.is_some() || binding.size.is_some();
        let mut batch = LoopBatch::default();
        let mut flush = |batch: &mut LoopBatch| {
            let LoopBatch { tuples, runs, numbers } = std::mem::take(batch);
            if tuples.is_empty() {
                return Ok(CONTINUE);
            }
            self.check_interrupt()?;
            let integers = |at: usize| Column::of_atomics(numbers.iter().map(|pair| Atomic::Integer(pair[at].into())));
            let bound = [(binding.item, Column::new(input.column.items().clone(), runs))]
                .into_iter()
                .chain(binding.position.map(|var| (var, integers(0))))
                .chain(binding.size.map(|var| (var, integers(1))));
            next(&frame.pick(&tuples).binding(bound), &compose(owners, &tuples))
        };
        // Where one result settles a row, a few items of every row come before the many of any.
        let mut quota = if settled.is_some() && !binding.among_siblings { 2 } else { u32::MAX };
        while input.picks.iter().any(|picks| !picks.range.is_empty()) {
            for (row, picks) in input.picks.iter_mut().enumerate() {
                let (tuple, run) = (input.tuples[row], input.column.run(row));
                if settled.is_some_and(|settled| settled[owners[tuple as usize] as usize].get()) {
                    picks.range = 0..0;
                }
                let siblings = match numbered && binding.among_siblings {
                    true => number_siblings(input.column.row(row).filter_map(|item| item.node())),
                    false => Vec::new(),
                };
                let taken = picks.range.start..picks.range.end.min(picks.range.start.saturating_add(quota));
                picks.range.start = taken.end;
                for offset in taken.map(|pick| picks.offset(pick)) {
                    let found = offset < run.count();
                    batch.tuples.push(tuple);
                    batch.runs.push(if found { Run::at(run.start + offset) } else { Run::default() });
                    if numbered {
                        let position = input.earlier.get(row).unwrap_or(&0).saturating_add(offset + u32::from(found));
                        batch.numbers.push(siblings.get(offset as usize).copied().unwrap_or([position, run.count()]));
                    }
                    if batch.tuples.len() == BATCH {
                        proceed!(flush(&mut batch));
                    }
                }
            }
            proceed!(flush(&mut batch));
            quota = quota.saturating_mul(4);
        }
        Ok(CONTINUE)
    }
}

#[derive(Default)]
struct LoopBatch {
    tuples: Vec<u32>,
    runs: Vec<Run>,
    /// Position and size.
    numbers: Vec<[u32; 2]>,
}

/// For nodes in document order, each one's position among those of its parent, and how many those are.
fn number_siblings<'a>(nodes: impl Iterator<Item = NodeRef<'a>>) -> Vec<[u32; 2]> {
    // Among the nodes of one depth, siblings are neighbours.
    let mut latest: Vec<Option<(NodeRef, u32)>> = Vec::new();
    let (mut sizes, mut numbers) = (Vec::new(), Vec::new());
    for node in nodes {
        let (depth, parent) = (node.segment.depth(node.id) as usize, node.parent().unwrap_or(node));
        latest.resize(latest.len().max(depth + 1), None);
        let family = match latest[depth] {
            Some((last, family)) if last.order(parent) == Ordering::Equal => family,
            _ => {
                sizes.push(0);
                sizes.len() as u32 - 1
            }
        };
        latest[depth] = Some((parent, family));
        sizes[family as usize] += 1;
        numbers.push([sizes[family as usize], family]);
    }
    numbers.iter_mut().for_each(|pair| pair[1] = sizes[pair[1] as usize]);
    numbers
}

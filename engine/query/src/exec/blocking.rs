//! The clauses that need all their tuples at once: `order by`, `group by` and `count`.

use std::time::Instant;

use super::flwor::Rest;
use super::frame::Frame;
use super::pushed::Supply;
use super::{CONTINUE, Emit, Evaluator, group, sort};
use crate::atomic::Atomic;
use crate::memory::Charge;
use crate::plan::{Clause, ClauseKind, Var};
use crate::value::{Column, Run, check_count};
use crate::{Error, Result};

/// A sort that keeps only the top drops the rest whenever it has this many tuples, and twice as many as it last kept.
const THIN_OUT_AT: usize = 4096;

/// All the tuples before a blocking clause.
#[derive(Default)]
pub(super) struct Table {
    pub owners: Vec<u32>,
    pub carried: Vec<(Var, Column)>,
    /// The clause's arguments.
    pub args: Vec<Column>,
    pub charge: Charge,
}

impl Table {
    /// Takes the columns of `vars`, and then those of the arguments.
    fn assemble(&mut self, vars: &[Var], parts: &mut [Vec<Column>]) -> Result<()> {
        let mut columns =
            parts.iter_mut().map(|part| Column::concat(std::mem::take(part))).collect::<Result<Vec<_>>>()?;
        self.args = columns.split_off(vars.len());
        self.carried = vars.iter().copied().zip(columns).collect();
        Ok(())
    }
}

impl Evaluator<'_> {
    /// The tuples after `clause`. With `top`, a sort may leave out all but so many of each owner.
    pub(super) fn table(
        &self,
        before: &[&Clause],
        supply: Supply,
        clause: &Clause,
        top: Option<u32>,
        frame: &Frame,
    ) -> Result<Table> {
        // A `group by` names what it keeps, and only what it binds is in scope after it.
        let is_grouping = |clause: &Clause| matches!(clause.kind, ClauseKind::GroupBy { .. });
        let in_scope = &before[before.iter().rposition(|clause| is_grouping(clause)).unwrap_or(0)..];
        let vars: Vec<Var> =
            in_scope.iter().filter(|_| !is_grouping(clause)).flat_map(|clause| clause.bound()).collect();
        let end = |evaluator: &Evaluator, tuples: &Frame, owners: &[u32], emit: Emit| {
            let args = clause.args.iter().map(|arg| evaluator.eval(arg, tuples));
            emit(&vars.iter().map(|&var| tuples.get(var)).chain(args).collect::<Result<Vec<_>>>()?, owners)
        };

        let (mut table, mut parts) = (Table::default(), vec![Vec::new(); vars.len() + clause.args.len()]);
        let mut thin_out_at = THIN_OUT_AT;
        let mut keep = |columns: &[Column], owners: &[u32]| {
            table.owners.extend_from_slice(owners);
            check_count(table.owners.len())?;
            table.charge.follow(table.owners.len() * (1 + 2 * columns.len()) * size_of::<Run>())?;
            parts.iter_mut().zip(columns).for_each(|(part, column)| part.push(column.clone()));
            if top.is_some() && table.owners.len() >= thin_out_at {
                table.assemble(&vars, &mut parts)?;
                table = self.apply_blocking(clause, top, std::mem::take(&mut table))?;
                let kept = table.carried.drain(..).map(|(_, column)| column).chain(table.args.drain(..));
                parts.iter_mut().zip(kept).for_each(|(part, column)| part.push(column));
                thin_out_at = THIN_OUT_AT.max(2 * table.owners.len());
            }
            Ok(CONTINUE)
        };
        self.run_clauses(supply, frame, Rest::new(before, &end), &mut keep).map(drop)?;
        table.assemble(&vars, &mut parts)?;
        let table = self.apply_blocking(clause, top, table)?;
        self.profile.iter().for_each(|profile| profile.add_tuples(clause, table.owners.len(), Default::default()));
        Ok(table)
    }

    fn apply_blocking(&self, clause: &Clause, top: Option<u32>, mut table: Table) -> Result<Table> {
        let started = Instant::now();
        let placed = |error: Error| clause.args.iter().take(1).fold(error, |error, arg| error.at(arg.span));
        match &clause.kind {
            ClauseKind::OrderBy(keys) => sort::sort(&mut table, keys, top).map_err(placed)?,
            ClauseKind::GroupBy { keys, gathered } => {
                table = group::group(table, keys, gathered, &clause.args).map_err(placed)?
            }
            _ => {
                let numbers = table.owners.chunk_by(|a, b| a == b).flat_map(|run| 1..=run.len() as i64);
                let numbers = Column::of_atomics(numbers.map(Atomic::Integer));
                table.carried.extend(clause.bound().into_iter().map(|var| (var, numbers.clone())));
            }
        }
        self.profile.iter().for_each(|profile| profile.add_time(clause, started.elapsed()));
        Ok(table)
    }
}

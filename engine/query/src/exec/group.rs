//! `group by`.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};

use super::blocking::Table;
use super::codes::{FirstByCode, FirstByRun};
use super::digest::Digest;
use super::frame::compose;
use crate::plan::{Expr, Op, Var};
use crate::value::{Column, ColumnBuilder, Run};
use crate::{Result, memory, parallel};

/// The hash table of so many rows stays in the processor's cache.
const ROWS_PER_TASK: usize = 4096;

/// Groups the tuples of each owner. Groups come in the order of their first tuples.
pub(super) fn group(table: Table, keys: &[Var], gathered: &[Var], args: &[Expr]) -> Result<Table> {
    let (key_columns, gathered_columns) = table.args.split_at(keys.len());
    let key_columns = &key_columns.iter().map(|key| key.clone().atomizable()).collect::<Result<Vec<_>>>()?;
    let (mut groups, mut firsts) = (first_with_same_keys(&table.owners, key_columns, args)?, Vec::new());
    for row in 0..groups.len() {
        let first = groups[row] as usize;
        groups[row] = if first == row { firsts.len() as u32 } else { groups[first] };
        firsts.extend((first == row).then_some(row as u32));
    }
    let (members, bounds) = sort_by_number(&groups, firsts.len());

    let key_of_first = |(column, key): (&Column, &Expr)| {
        if key.op == Op::TextOf || (0..column.items().count()).all(|index| column.items().get(index).atomic().is_some())
        {
            return Ok(column.gather(&firsts));
        }
        ColumnBuilder::build(firsts.len(), |group, out| {
            column.row(firsts[group] as usize).for_each(|item| out.push_atomic(item.atomize().into_owned()));
            Ok(())
        })
    };
    let gather = |column: &Column| {
        let count = column.runs().map(|run| run.count() as usize).sum();
        column.items().check_room(count)?;
        let (mut places, mut runs) = (Vec::with_capacity(count), Vec::with_capacity(firsts.len()));
        for group in bounds.windows(2) {
            let (start, rows) = (places.len() as u32, &members[group[0] as usize..group[1] as usize]);
            rows.iter().map(|&row| column.run(row as usize)).for_each(|run| places.extend(run.start..run.end));
            runs.push(Run { start, end: places.len() as u32 });
        }
        Ok(Column::new(Arc::new(column.items().picked(places.into_iter())?), runs))
    };
    let columns = key_columns.iter().zip(args).map(key_of_first).chain(gathered_columns.iter().map(gather));
    let carried = keys.iter().chain(gathered).zip(columns).map(|(&var, column)| Ok((var, column?)));
    let carried = carried.collect::<Result<_>>()?;
    Ok(Table { carried, owners: compose(&table.owners, &firsts), args: Vec::new(), ..table })
}

/// A counting sort: the places of `numbers` by number, and where those of each number begin and end.
pub(super) fn sort_by_number(numbers: &[u32], count: usize) -> (Vec<u32>, Vec<u32>) {
    let (mut places, mut bounds) = (vec![0; numbers.len()], vec![0; count + 2]);
    numbers.iter().for_each(|&number| bounds[number as usize + 2] += 1);
    (1..bounds.len()).for_each(|at| bounds[at] += bounds[at - 1]);
    for (place, &number) in numbers.iter().enumerate() {
        places[bounds[number as usize + 1] as usize] = place as u32;
        bounds[number as usize + 1] += 1;
    }
    bounds.pop();
    (places, bounds)
}

/// For each row, an earlier one that has its owner and its keys, or else itself.
fn first_with_same_keys(owners: &[u32], keys: &[Column], args: &[Expr]) -> Result<Vec<u32>> {
    let _digests = memory::Charge::of(owners.len() * 2 * size_of::<(Digest, u32)>())?;
    let partitions = (owners.len() / ROWS_PER_TASK).next_power_of_two().min(64);
    let has_one_owner = owners.first() == owners.last();
    let spread = |rows: Range<usize>| {
        let mut parts = Vec::from_iter((0..partitions).map(|_| Vec::with_capacity(rows.len() * 5 / 4 / partitions)));
        let (mut by_code, mut by_run) = (FirstByCode::default(), keys.first().map(FirstByRun::new).unwrap_or_default());
        let mut repeats = Vec::new();
        for row in rows {
            if let ([key], true) = (keys, has_one_owner)
                && let Some(first) = by_run.earlier_row(key, row).or_else(|| by_code.earlier_row(key, row))
            {
                repeats.push((row as u32, first));
                continue;
            }
            let mut digest = if has_one_owner { Digest::default() } else { Digest::of_bits(owners[row].into()) };
            for (column, arg) in keys.iter().zip(args) {
                let key = column.optional(row, "a grouping key")?.map(|item| Digest::of_atom(&item.atom()));
                digest = digest.and(
                    key.unwrap_or_else(|| if arg.op == Op::TextOf { Digest::of_text("") } else { Digest::of(&()) }),
                );
            }
            parts[digest.partition(partitions)].push((digest, row as u32));
        }
        Ok((parts, repeats))
    };
    let spread = parallel::map_ranges(owners.len(), ROWS_PER_TASK, spread)?;
    let repeats = |partition: usize| {
        let rows = spread.iter().flat_map(|(parts, _)| &parts[partition]);
        let mut firsts = HashMap::with_capacity(rows.clone().count().min(4 * ROWS_PER_TASK));
        let pairs = rows.map(|&(digest, row)| (row, *firsts.entry(digest).or_insert(row)));
        Ok(pairs.filter(|(row, first)| row != first).collect::<Vec<_>>())
    };
    let mut firsts: Vec<u32> = (0..owners.len() as u32).collect();
    let by_digest = parallel::map(partitions, repeats)?;
    let by_code = spread.iter().flat_map(|(_, repeats)| repeats);
    by_digest.iter().flatten().chain(by_code).for_each(|&(row, first)| firsts[row as usize] = first);
    Ok(firsts)
}

//! `group by`.

use std::borrow::Cow;
use std::hash::Hash;

use foldhash::HashMap;

use super::flwor::Table;
use super::frame::compose;
use crate::Result;
use crate::atomic::Key;
use crate::plan::Var;
use crate::value::{Atom, Column, ColumnBuilder};

#[derive(PartialEq, Eq, Hash)]
enum GroupKey<'a> {
    Empty,
    Text(Cow<'a, str>),
    Other(Key),
}

/// Groups the tuples of each owner. Groups come in the order of their first tuples.
pub(super) fn group(table: Table, keys: &[Var], gathered: &[Var]) -> Result<Table> {
    let (key_columns, gathered_columns) = table.args.split_at(keys.len());
    let (mut groups, mut firsts) = (table.owners.clone(), Vec::new());
    for column in key_columns {
        let key = |row: usize| {
            Ok(match column.optional(row, "a grouping key")?.map(|item| item.atom()) {
                None => GroupKey::Empty,
                Some(Atom::Untyped(text) | Atom::String(text)) => GroupKey::Text(text),
                Some(Atom::Other(value)) => GroupKey::Other(value.key()),
            })
        };
        firsts = refine(&mut groups, key)?;
    }

    // A counting sort brings each group's tuples together.
    let mut bounds = vec![0; firsts.len() + 2];
    groups.iter().for_each(|&group| bounds[group as usize + 2] += 1);
    (1..bounds.len()).for_each(|at| bounds[at] += bounds[at - 1]);
    let mut members = vec![0; groups.len()];
    for (row, &group) in groups.iter().enumerate() {
        members[bounds[group as usize + 1]] = row;
        bounds[group as usize + 1] += 1;
    }

    let key_of_first = |column: &Column| {
        ColumnBuilder::build(firsts.len(), |group, out| {
            column.row(firsts[group] as usize).for_each(|item| out.push_atomic(item.atomize().into_owned()));
            Ok(())
        })
    };
    let gather = |column: &Column| {
        ColumnBuilder::build(firsts.len(), |group, out| {
            members[bounds[group]..bounds[group + 1]].iter().try_for_each(|&row| out.append(column, row))
        })
    };
    let columns = key_columns.iter().map(key_of_first).chain(gathered_columns.iter().map(gather));
    let carried = keys.iter().chain(gathered).zip(columns).map(|(&var, column)| Ok((var, column?)));
    Ok(Table { carried: carried.collect::<Result<_>>()?, owners: compose(&table.owners, &firsts), args: Vec::new() })
}

/// Splits each group by one more key, and returns the first row of each new group.
fn refine<K: Hash + Eq>(groups: &mut [u32], key: impl Fn(usize) -> Result<K>) -> Result<Vec<u32>> {
    let (mut known, mut firsts) = (HashMap::default(), Vec::new());
    for (row, group) in groups.iter_mut().enumerate() {
        *group = *known.entry((*group, key(row)?)).or_insert_with(|| {
            firsts.push(row as u32);
            firsts.len() as u32 - 1
        });
    }
    Ok(firsts)
}

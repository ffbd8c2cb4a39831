//! `group by`.

use std::borrow::Cow;
use std::hash::{BuildHasher, Hash};

use hashbrown::HashTable;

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
///
/// The table holds only the numbers of groups, so that it stays in the processor's cache.
fn refine<K: Hash + Eq>(groups: &mut Vec<u32>, key: impl Fn(usize) -> Result<K>) -> Result<Vec<u32>> {
    let hasher = foldhash::fast::RandomState::default();
    let hashes: Vec<u64> =
        (0..groups.len()).map(|row| Ok(hasher.hash_one((groups[row], key(row)?)))).collect::<Result<_>>()?;
    let (mut known, mut firsts, mut refined) =
        (HashTable::<u32>::new(), Vec::<u32>::new(), Vec::with_capacity(groups.len()));
    for (row, &hash) in hashes.iter().enumerate() {
        let first = |group: &u32| firsts[*group as usize] as usize;
        let is_same = |group: &u32| {
            hashes[first(group)] == hash && groups[first(group)] == groups[row] && key(first(group)) == key(row)
        };
        let group = *known.entry(hash, is_same, |group| hashes[first(group)]).or_insert(firsts.len() as u32).get();
        firsts.extend((group as usize == firsts.len()).then_some(row as u32));
        refined.push(group);
    }
    *groups = refined;
    Ok(firsts)
}

//! Reads the same rows three times: uncommitted, in a snapshot that begins after that, and in the caller's snapshot.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use xweir_query::Result;
use xxhash_rust::xxh3::xxh3_128;

use super::key::Key;
use crate::database::dialect::{Dialect, Field};
use crate::database::mysql::Transaction;
use crate::database::mysql::dialect::MysqlDialect;
use crate::database::row::Row;
use crate::database::table::{Class, Table};
use crate::database::{Cursor, Parameter, Statement};

/// A statement takes 65,535 at most. For more keys, all rows are read.
const MOST_PARAMETERS: usize = 32 << 10;
const MOST_UNMATCHED: usize = 16 << 10;

/// The keys of the rows that are not the same in all readings, among at least those with `keys`, or else among all.
/// `None` if it cannot tell.
pub fn differing(own: &Transaction, table: &Table, keys: Option<&[Key]>) -> Result<Option<Vec<Key>>> {
    let statement = select(table, keys);
    let outcome = own.with_uncommitted(|second| {
        let mut uncommitted = second.start(&statement)?;
        uncommitted.spool()?;
        second.begin_anew()?;
        compare(table, [&mut uncommitted, &mut second.start(&statement)?, &mut own.start(&statement)?])
    })?;
    Ok(outcome.flatten())
}

fn select(table: &Table, keys: Option<&[Key]>) -> Statement {
    let names: Vec<String> = table.columns.iter().map(|column| MysqlDialect.quote(&column.name)).collect();
    let fields = names.iter().zip(&table.columns).map(|(sql, column)| MysqlDialect.fetch(Field { sql, column }));
    let mut text = format!("SELECT {} FROM {}", fields.collect::<Vec<_>>().join(", "), table.sql);
    let (columns, mut parameters) = (table.feed_columns(), Vec::new());
    if let Some(keys) = keys.filter(|keys| keys.len() * columns.len() <= MOST_PARAMETERS) {
        let tested: Vec<&str> = columns.iter().map(|&column| names[column].as_str()).collect();
        let values: Vec<String> = columns.iter().map(|&at| MysqlDialect.cast("?", table.columns[at].class)).collect();
        let one = format!("({})", values.join(", "));
        text += &format!(" WHERE ({}) IN ({})", tested.join(", "), vec![one; keys.len()].join(", "));
        for (value, &column) in keys.iter().flat_map(|key| key.iter().zip(&columns)) {
            let number = value.parse().ok().filter(|_| table.columns[column].class == Class::Integer);
            parameters.push(number.map_or_else(|| Parameter::Text(value.clone()), Parameter::Integer));
        }
    }
    Statement { text, parameters }
}

/// The readings come in much the same order, so few rows wait for their match at any time.
fn compare(table: &Table, mut readings: [&mut dyn Cursor; 3]) -> Result<Option<Vec<Key>>> {
    let (mut unmatched, mut row, mut bytes) = (HashMap::new(), Row::default(), Vec::new());
    let (columns, mut has_more) = (table.feed_columns(), [true; 3]);
    while has_more.contains(&true) {
        for (at, reading) in readings.iter_mut().enumerate() {
            has_more[at] = has_more[at] && reading.next(&mut row)?;
            if !has_more[at] {
                continue;
            }
            bytes.clear();
            row.write_exact(&mut bytes);
            let mut entry = match unmatched.entry(xxh3_128(&bytes)) {
                Entry::Occupied(entry) => entry,
                Entry::Vacant(entry) => entry.insert_entry(([0u64; 3], key(table, &columns, &row))),
            };
            let (counts, _) = entry.get_mut();
            counts[at] += 1;
            if *counts == [counts[0]; 3] {
                entry.remove();
            }
        }
        if unmatched.len() > MOST_UNMATCHED {
            return Ok(None);
        }
    }
    let keys: Option<BTreeSet<Key>> = unmatched.into_values().map(|(_, key)| key).collect();
    Ok(keys.map(Vec::from_iter))
}

fn key(table: &Table, columns: &[usize], row: &Row) -> Option<Key> {
    let spell = |&column: &usize| {
        let mut text = String::new();
        row.get(column).spell(table.columns[column].spelling, &mut text).ok().map(|()| text)
    };
    columns.iter().map(spell).collect::<Option<Key>>().filter(|key| !key.is_empty())
}

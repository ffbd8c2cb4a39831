//! A pass over the rows of a layout's loops that builds no XML, and only hashes them.

use std::sync::Arc;

use xweir_query::Result;
use xweir_query::pattern::ValueTest;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128_with_seed};

use super::{Chosen, KeyRange};
use crate::database::row::{Spelling, Value};
use crate::database::table::{Class, Table};
use crate::database::{Cursor, Parameter};
use crate::relational::Catalog;
use crate::relational::layout::{Cell, Id, Layout};
use crate::relational::read::{Division, Narrowing, Stream};

const ROWS_PER_RANGE: u64 = 1024;
/// MySQL sorts by only the start of a long text.
const LONGEST_BOUND: usize = 1000;

pub struct Pass<'a> {
    catalog: &'a Catalog<'a>,
    layout: &'a Arc<Layout>,
    division: Division<'a>,
}

/// `table` is a place in the layout's tables.
pub fn member<'a>(table: usize, key: impl Iterator<Item = &'a str>) -> u32 {
    key.fold(table as u64, |hash, part| xxh3_64_with_seed(part.as_bytes(), hash)) as u32
}

impl<'a> Pass<'a> {
    pub fn new(catalog: &'a Catalog<'a>, layout: &'a Arc<Layout>) -> Pass<'a> {
        Pass { catalog, layout, division: Division::of_all_rows(catalog, layout) }
    }

    fn ranges_of(&self, each: Id) -> impl Iterator<Item = usize> {
        self.layout.as_loop(each).into_iter().flat_map(|found| found.ranges.iter().copied())
    }

    /// Calls `found` with the key of each outermost instance that has one of these rows now, and perhaps of others.
    pub fn find(&self, table: &Table, rows: &[Vec<String>], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        let is_of_table = |&(_, range): &(Id, usize)| self.layout.ranges[range].table.name == table.name;
        for (each, range) in self
            .division
            .loops_with_statements()
            .flat_map(|each| self.ranges_of(each).map(move |range| (each, range)))
            .filter(is_of_table)
        {
            let values = |(at, column)| {
                (
                    Cell { range, column },
                    rows.iter()
                        .filter_map(|row: &Vec<String>| row.get::<usize>(at))
                        .map(|text| ValueTest::equals(text))
                        .collect(),
                )
            };
            let cells: Vec<_> = table.feed_columns().into_iter().enumerate().map(values).collect();
            let (statement, mut stream) = Stream::plan(
                self.catalog,
                self.layout,
                &self.division,
                Narrowing { cells: &cells, ranges: None },
                each,
            );
            self.catalog.snapshot.query(&[statement], &mut |mut cursors| {
                while stream.fetch(cursors[0], self.layout)? {
                    found(stream.outermost_key());
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// All ranges of the index, with the chosen ones hashed again. Those keep their bounds, and may split.
    pub fn hash(&self, chosen: &Chosen, with_members: bool) -> Result<Vec<Arc<KeyRange>>> {
        let restart = |range: &Arc<KeyRange>| {
            vec![KeyRange { first_key: range.first_key.clone(), bound: range.bound.clone(), ..KeyRange::default() }]
        };
        let mut parts: Vec<Option<Vec<KeyRange>>> = chosen
            .index
            .ranges
            .iter()
            .zip(&chosen.is_chosen)
            .map(|(range, is_chosen)| is_chosen.then(|| restart(range)))
            .collect();
        let narrowing = Narrowing { cells: &[], ranges: Some(chosen) };
        let loops = self.division.loops_with_statements().filter(|_| chosen.is_chosen.contains(&true));
        let (statements, mut streams): (Vec<_>, Vec<_>) =
            loops.map(|each| Stream::plan(self.catalog, self.layout, &self.division, narrowing, each)).unzip();
        let named: Vec<Vec<(usize, Vec<Cell>)>> =
            streams.iter().map(|stream| self.feed_cells(stream.each).filter(|_| with_members).collect()).collect();
        let mut read = |mut cursors: Vec<&mut dyn Cursor>| {
            streams
                .iter_mut()
                .zip(&mut cursors)
                .try_for_each(|(stream, cursor)| stream.fetch(*cursor, self.layout).map(drop))?;
            let (mut instance, mut bytes, mut texts, mut unchosen, mut is_full) =
                (Vec::new(), Vec::new(), Vec::new(), vec![], false);
            while let Some(first) =
                streams.iter().filter(|stream| stream.has_row).min_by_key(|stream| stream.outermost_key())
            {
                self.catalog.stop.check()?;
                first.outermost_key().clone_into(&mut instance);
                unchosen.clear();
                let ranges = parts[chosen.index.range_of(&instance)].as_mut().unwrap_or(&mut unchosen);
                if ranges.last().is_none_or(|last| is_full && last.first_key < instance && last.sum != 0) {
                    ranges.push(KeyRange {
                        first_key: instance.clone(),
                        bound: self.bound(first),
                        ..KeyRange::default()
                    });
                }
                let (last, mut rows) = (ranges.len() - 1, 0);
                for ((stream, cursor), named) in streams.iter_mut().zip(&mut cursors).zip(&named) {
                    while stream.has_row && stream.outermost_key() == instance {
                        stream.keys.key.clone_into(&mut bytes);
                        stream.row.values().for_each(|value| value.write_exact(&mut bytes));
                        ranges[last].sum =
                            ranges[last].sum.wrapping_add(xxh3_128_with_seed(&bytes, stream.each as u64));
                        ranges[last]
                            .members
                            .extend(named.iter().map(|(table, cells)| member_of(stream, *table, cells, &mut texts)));
                        rows += 1;
                        stream.fetch(*cursor, self.layout)?;
                    }
                }
                is_full = xxh3_64(&instance) % ROWS_PER_RANGE < rows;
            }
            Ok(())
        };
        if !statements.is_empty() {
            self.catalog.snapshot.query(&statements, &mut read)?;
        }
        let finished = |mut range: KeyRange| {
            range.members.sort_unstable();
            range.members.dedup();
            range.members.shrink_to_fit();
            Arc::new(range)
        };
        let either = |(parts, kept): (Option<Vec<KeyRange>>, &Arc<KeyRange>)| {
            parts.map_or_else(|| vec![kept.clone()], |parts| parts.into_iter().map(finished).collect())
        };
        let mut ranges: Vec<Arc<KeyRange>> = parts.into_iter().zip(&chosen.index.ranges).flat_map(either).collect();
        // A range that has lost all its rows falls to the one before it.
        ranges.retain(|range| range.sum != 0 || range.first_key.is_empty());
        Ok(ranges)
    }

    /// For each range of the loop, the place of its table and the cells by which a feed names a row.
    fn feed_cells(&self, each: Id) -> impl Iterator<Item = (usize, Vec<Cell>)> {
        self.ranges_of(each).filter_map(|range| {
            let table = &self.layout.ranges[range].table;
            let cells = table.feed_columns().into_iter().map(|column| Cell { range, column }).collect();
            Some((self.layout.tables.iter().position(|known| known.name == table.name)?, cells))
        })
    }

    fn bound(&self, outermost: &Stream) -> Option<Parameter> {
        let cell = self.layout.leading_cell(outermost.each)?;
        let (value, mut text) = (outermost.columns.of(&outermost.row).get(cell), String::new());
        match (value, self.layout.ranges[cell.range].table.columns[cell.column].class) {
            (Value::Integer(number), Class::Integer | Class::Loose(_)) => Some(Parameter::Integer(number)),
            (Value::Text(_), Class::Text | Class::Uuid | Class::Loose(_)) => {
                (value.spell(Spelling::Plain, &mut text).is_ok() && text.len() <= LONGEST_BOUND)
                    .then_some(Parameter::Text(text))
            }
            _ => None,
        }
    }
}

fn member_of(stream: &Stream, table: usize, cells: &[Cell], texts: &mut Vec<String>) -> u32 {
    texts.resize(cells.len(), String::new());
    for (cell, text) in cells.iter().zip(texts.iter_mut()) {
        let value = stream.columns.of(&stream.row).get(*cell);
        text.clear();
        // A key that XML cannot hold is still a key.
        if let (Err(_), Value::Text(bytes)) = (value.spell(Spelling::Plain, text), value) {
            text.push_str(&String::from_utf8_lossy(bytes));
        }
    }
    member(table, texts.iter().map(String::as_str))
}

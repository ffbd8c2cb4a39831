//! A pass over the rows of a layout's loops that builds no XML, and only hashes them.

use std::sync::Arc;

use xweir_query::Result;
use xweir_query::pattern::ValueTest;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128_with_seed};

use super::{Chosen, Index, KeyRange};
use crate::database::row::{Spelling, Value};
use crate::database::table::{Class, Table};
use crate::database::{Cursor, Parameter, Statement};
use crate::relational::Catalog;
use crate::relational::layout::{Cell, Id, Layout};
use crate::relational::read::{Division, Narrowing, Stream};
use crate::relational::sql::is_short_decimal;

const ROWS_PER_RANGE: u64 = 1024;
/// Each range keeps its bound in memory, and sends it with a statement.
const LONGEST_BOUND: usize = 1000;

pub struct Pass<'a> {
    catalog: &'a Catalog<'a>,
    layout: &'a Arc<Layout>,
    division: Division<'a>,
}

/// What a range of the index becomes. `None` if it is not chosen, and stays as it is.
type Parts = Option<Vec<KeyRange>>;

/// The rows of one loop's statement.
struct LoopRows<'s, 'c> {
    stream: &'s mut Stream,
    cursor: &'c mut dyn Cursor,
    /// Empty unless the ranges are to list their members.
    feed_cells: Vec<(usize, Vec<Cell>)>,
    bytes: Vec<u8>,
    texts: Vec<String>,
}

/// `table` is a place in the layout's tables.
pub fn member<'a>(table: usize, key: impl Iterator<Item = &'a str>) -> u32 {
    key.fold(table as u64, |hash, part| xxh3_64_with_seed(part.as_bytes(), hash)) as u32
}

impl<'a> Pass<'a> {
    pub fn new(catalog: &'a Catalog<'a>, layout: &'a Arc<Layout>) -> Pass<'a> {
        Pass { catalog, layout, division: Division::of_all_rows(catalog, layout) }
    }

    fn plan(&self, each: Id, narrowing: Narrowing) -> (Statement, Stream) {
        Stream::plan(self.catalog, self.layout, &self.division, narrowing, each)
    }

    fn ranges_of(&self, each: Id) -> impl Iterator<Item = usize> {
        self.layout.as_loop(each).into_iter().flat_map(|found| found.ranges.iter().copied())
    }

    /// Calls `found` with the key of each outermost instance that has one of these rows now, and perhaps of others.
    pub fn find(&self, table: &Table, rows: &[Vec<String>], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        let tests_of =
            |at: usize| rows.iter().filter_map(|row| row.get(at)).map(|text| ValueTest::equals(text)).collect();
        for each in self.division.loops_with_statements() {
            for range in self.ranges_of(each).filter(|&range| self.layout.ranges[range].table.name == table.name) {
                let columns = table.feed_columns().into_iter().enumerate();
                let cells: Vec<_> = columns.map(|(at, column)| (Cell { range, column }, tests_of(at))).collect();
                let (statement, mut stream) = self.plan(each, Narrowing { cells: &cells, ranges: None });
                self.catalog.snapshot.query(&[statement], &mut |mut cursors| {
                    while stream.fetch(cursors[0], self.layout)? {
                        found(stream.outermost_key());
                    }
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// All ranges of the index, with the chosen ones hashed again. Those keep their bounds, and may split.
    pub fn hash(&self, chosen: &Chosen, with_members: bool) -> Result<Vec<Arc<KeyRange>>> {
        let earlier = &chosen.index.ranges;
        let restart = |range: &KeyRange| vec![KeyRange::new(range.first_key.clone(), range.bound.clone())];
        let mut parts: Vec<Parts> =
            earlier.iter().zip(&chosen.is_chosen).map(|(range, is_chosen)| is_chosen.then(|| restart(range))).collect();
        let narrowing = Narrowing { cells: &[], ranges: Some(chosen) };
        let loops = self.division.loops_with_statements().filter(|_| chosen.is_chosen.contains(&true));
        let (statements, mut streams): (Vec<_>, Vec<_>) = loops.map(|each| self.plan(each, narrowing)).unzip();
        if !statements.is_empty() {
            self.catalog.snapshot.query(&statements, &mut |cursors| {
                let mut loops = Vec::new();
                for (stream, cursor) in streams.iter_mut().zip(cursors) {
                    stream.fetch(cursor, self.layout)?;
                    let feed_cells = self.feed_cells(stream.each).filter(|_| with_members).collect();
                    loops.push(LoopRows { stream, cursor, feed_cells, bytes: Vec::new(), texts: Vec::new() });
                }
                self.fill(&mut parts, chosen.index, &mut loops)
            })?;
        }
        let mut ranges = Vec::new();
        for (parts, kept) in parts.into_iter().zip(earlier) {
            match parts {
                Some(parts) => ranges.extend(parts.into_iter().map(KeyRange::finish)),
                None => ranges.push(kept.clone()),
            }
        }
        // A range that has lost all its rows falls to the one before it.
        ranges.retain(|range| range.sum != 0 || range.first_key.is_empty());
        Ok(ranges)
    }

    /// Adds each outermost instance, with its rows in all loops, to the last part of its range.
    fn fill(&self, parts: &mut [Parts], index: &Index, loops: &mut [LoopRows]) -> Result<()> {
        // The statements may give rows of ranges that were not chosen.
        let (mut instance, mut unchosen, mut is_full) = (Vec::new(), Vec::new(), false);
        loop {
            let waiting = loops.iter().map(|each| &*each.stream).filter(|stream| stream.has_row);
            let Some(first) = waiting.min_by_key(|stream| stream.outermost_key()) else { return Ok(()) };
            self.catalog.stop.check()?;
            first.outermost_key().clone_into(&mut instance);
            unchosen.clear();
            let ranges = parts[index.range_of(&instance)].as_mut().unwrap_or(&mut unchosen);
            if ranges.last().is_none_or(|last| is_full && last.first_key < instance && last.sum != 0) {
                ranges.push(KeyRange::new(instance.clone(), self.bound(first)));
            }
            let (last, mut rows) = (ranges.len() - 1, 0);
            for each in loops.iter_mut() {
                rows += each.add_instance(&instance, &mut ranges[last], self.layout)?;
            }
            // Each row has the same chance to end a range, and only the instance itself decides.
            is_full = xxh3_64(&instance) % ROWS_PER_RANGE < rows;
        }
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
        let value = outermost.columns.of(&outermost.row).get(cell);
        let class = self.layout.column(cell).class;
        let spelled = |spelling| {
            let mut text = String::new();
            (value.spell(spelling, &mut text).is_ok() && text.len() <= LONGEST_BOUND).then_some(text)
        };
        match (value, class) {
            (Value::Null, _) => None,
            (Value::Integer(number), Class::Integer | Class::Loose(_)) => Some(Parameter::Integer(number)),
            (Value::Text(_), Class::Text | Class::Uuid | Class::Loose(_)) => {
                spelled(Spelling::Plain).map(Parameter::Text)
            }
            (_, Class::Decimal) => spelled(Spelling::Plain).filter(|text| is_short_decimal(text)).map(Parameter::Text),
            (_, Class::Binary) => spelled(Spelling::Base64).map(Parameter::Text),
            _ => None,
        }
    }
}

impl LoopRows<'_, '_> {
    /// Adds the rows of an outermost instance to `range`, and says how many they were.
    fn add_instance(&mut self, instance: &[u8], range: &mut KeyRange, layout: &Layout) -> Result<u64> {
        let (LoopRows { stream, cursor, feed_cells, bytes, texts }, mut rows) = (self, 0);
        while stream.has_row && stream.outermost_key() == instance {
            stream.keys.key.clone_into(bytes);
            stream.row.write_exact(bytes);
            range.sum = range.sum.wrapping_add(xxh3_128_with_seed(bytes, stream.each as u64));
            range
                .members
                .extend(feed_cells.iter().map(|(table, cells)| member_of(stream, layout, *table, cells, texts)));
            rows += 1;
            stream.fetch(*cursor, layout)?;
        }
        Ok(rows)
    }
}

fn member_of(stream: &Stream, layout: &Layout, table: usize, cells: &[Cell], texts: &mut Vec<String>) -> u32 {
    texts.resize(cells.len(), String::new());
    for (cell, text) in cells.iter().zip(texts.iter_mut()) {
        let value = stream.columns.of(&stream.row).get(*cell);
        text.clear();
        // A key that XML cannot hold is still a key.
        if let (Err(_), Value::Text(bytes)) = (value.spell(layout.column(*cell).spelling, text), value) {
            text.push_str(&String::from_utf8_lossy(bytes));
        }
    }
    member(table, texts.iter().map(String::as_str))
}

//! A pass over the rows of a layout's loops that builds no XML, and only hashes them.

use std::sync::Arc;

use xweir_query::Result;
use xweir_query::pattern::ValueTest;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128_with_seed};

use super::{Chosen, Index, KeyRange, Tracking};
use crate::database::row::{Spelling, Value};
use crate::database::table::{Class, Table};
use crate::database::{Cursor, Parameter, Statement};
use crate::relational::Catalog;
use crate::relational::cells::Cells;
use crate::relational::layout::{Cell, Id, Layout};
use crate::relational::read::{Division, Narrowing, Stream};
use crate::relational::sql::is_short_decimal;

const ROWS_PER_RANGE: u64 = 1024;
/// Each range keeps its bound in memory, and sends it with a statement.
const LONGEST_BOUND: usize = 1000;

pub struct Pass<'a> {
    pub catalog: &'a Catalog<'a>,
    pub layout: &'a Arc<Layout>,
    division: Division<'a>,
}

/// What a range of the index becomes. `None` if it is not chosen, and stays as it is.
type Parts = Option<Vec<KeyRange>>;

/// The rows of one loop's statement, at one of them.
pub struct LoopRows<'s, 'c> {
    stream: &'s mut Stream,
    cursor: &'c mut dyn Cursor,
    /// For each range of the loop, the place of its table and the cells by which a feed names a row.
    feed_cells: Vec<(usize, Vec<Cell>)>,
    bytes: Vec<u8>,
    texts: Vec<String>,
}

/// Names a row as a change feed does. `table` is a place in the layout's tables.
pub fn member(table: usize, key: &[String]) -> u64 {
    key.iter().fold(table as u64, |hash, part| xxh3_64_with_seed(part.as_bytes(), hash))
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

    /// Calls `found` at each row of a statement that has one of these rows of the table now, and perhaps at others.
    pub fn find(&self, table: &Table, rows: &[Vec<String>], found: &mut dyn FnMut(&mut LoopRows)) -> Result<()> {
        let tests_of =
            |at: usize| rows.iter().filter_map(|row| row.get(at)).map(|text| ValueTest::equals(text)).collect();
        for each in self.division.loops_with_statements() {
            for range in self.ranges_of(each).filter(|&range| self.layout.ranges[range].table.name == table.name) {
                let columns = table.feed_columns().into_iter().enumerate();
                let cells: Vec<_> = columns.map(|(at, column)| (Cell { range, column }, tests_of(at))).collect();
                let (statement, mut stream) = self.plan(each, Narrowing { cells: &cells, ranges: None });
                self.catalog.snapshot.query(&[statement], &mut |mut cursors| {
                    let mut rows = self.loop_rows(&mut stream, cursors.remove(0));
                    while rows.fetch(self.layout)? {
                        found(&mut rows);
                    }
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// All ranges of the index, with the chosen ones hashed again. Those keep their bounds, and may split.
    pub fn hash(&self, chosen: &Chosen, tracking: Tracking) -> Result<Vec<Arc<KeyRange>>> {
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
                    loops.push_mut(self.loop_rows(stream, cursor)).fetch(self.layout)?;
                }
                self.fill(&mut parts, chosen.index, &mut loops, tracking)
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
    fn fill(&self, parts: &mut [Parts], index: &Index, loops: &mut [LoopRows], tracking: Tracking) -> Result<()> {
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
                rows += each.add_instance(&instance, &mut ranges[last], tracking, self.layout)?;
            }
            // Each row has the same chance to end a range, and only the instance itself decides.
            is_full = xxh3_64(&instance) % ROWS_PER_RANGE < rows;
        }
    }

    fn loop_rows<'s, 'c>(&self, stream: &'s mut Stream, cursor: &'c mut dyn Cursor) -> LoopRows<'s, 'c> {
        let feed_cells = self.ranges_of(stream.each).filter_map(|range| {
            let table = &self.layout.ranges[range].table;
            let cells = table.feed_columns().into_iter().map(|column| Cell { range, column }).collect();
            Some((self.layout.tables.iter().position(|known| known.name == table.name)?, cells))
        });
        LoopRows { feed_cells: feed_cells.collect(), stream, cursor, bytes: Vec::new(), texts: Vec::new() }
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
    fn fetch(&mut self, layout: &Layout) -> Result<bool> {
        self.stream.fetch(self.cursor, layout)
    }

    /// Of the outermost instance that the row belongs to.
    pub fn key(&self) -> &[u8] {
        self.stream.outermost_key()
    }

    pub fn cells(&self) -> Cells<'_> {
        self.stream.columns.of(&self.stream.row)
    }

    pub fn hash(&mut self) -> u128 {
        self.stream.keys.key.clone_into(&mut self.bytes);
        self.stream.row.write_exact(&mut self.bytes);
        xxh3_128_with_seed(&self.bytes, self.stream.each as u64)
    }

    /// Of the row of the loop's range with this number.
    pub fn member(&mut self, number: usize, layout: &Layout) -> u64 {
        let (table, cells) = &self.feed_cells[number];
        self.texts.resize(cells.len(), String::new());
        for (cell, text) in cells.iter().zip(&mut self.texts) {
            let value = self.stream.columns.of(&self.stream.row).get(*cell);
            text.clear();
            // A key that XML cannot hold is still a key.
            if let (Err(_), Value::Text(bytes)) = (value.spell(layout.column(*cell).spelling, text), value) {
                text.push_str(&String::from_utf8_lossy(bytes));
            }
        }
        member(*table, &self.texts)
    }

    /// Adds the rows of an outermost instance to `range`, and says how many they were.
    fn add_instance(
        &mut self,
        instance: &[u8],
        range: &mut KeyRange,
        tracking: Tracking,
        layout: &Layout,
    ) -> Result<u64> {
        let mut rows = 0;
        while self.stream.has_row && self.key() == instance {
            let hash = self.hash();
            range.sum = range.sum.wrapping_add(hash);
            match tracking {
                Tracking::Nothing => {}
                Tracking::Members => {
                    range.members.extend((0..self.feed_cells.len()).map(|number| self.member(number, layout) as u32))
                }
                Tracking::RowHashes => range.rows.push(self.member(0, layout), hash, instance),
            }
            rows += 1;
            self.fetch(layout)?;
        }
        Ok(rows)
    }
}

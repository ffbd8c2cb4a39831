//! Arrow batches from the tuples of a scan's query. A node's text is copied straight from its segment.

use std::sync::Arc;

use datafusion::arrow::array::builder::{NullBufferBuilder, StringBuilder};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray, RecordBatch, RecordBatchOptions, StringArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::interleave;
use datafusion::arrow::datatypes::{Field, Float32Type, Float64Type};
use xweir_query::atomic::{Atomic, Text};
use xweir_query::value::{self, ItemRef};
use xweir_query::{Error, Result};
use xweir_xml::{Kind, chars, escape};

use super::stored::StoredValues;
use super::{Column, Scan, Trust};
use crate::error::{from_arrow, shown, state};
use crate::types::Scalar;

/// The first batch is small, in case a limit needs no more. They double up to the last size.
const FIRST_ROWS: usize = 256;
const MOST_ROWS: usize = 8192;
const MOST_BYTES: usize = 16 << 20;
const MOST_VALUE_BYTES: usize = 1 << 30;

pub struct Batches<'a> {
    scan: &'a Scan,
    send: &'a mut dyn FnMut(RecordBatch) -> Result<()>,
    cells: Vec<Cells<'a>>,
    /// Where each row lies.
    places: Vec<Text>,
    full_rows: usize,
}

/// One column's values.
struct Cells<'a> {
    column: &'a Column,
    /// If it is set, it has an entry for each row, and `texts` has only the values of `rows_with_text`.
    stored: Option<StoredValues>,
    rows_with_text: Vec<usize>,
    texts: StringBuilder,
    /// The items so far of the value under way.
    items: usize,
    markup: String,
    /// Of arrays: how many texts each row has, and whether it is there.
    lengths: Vec<usize>,
    presence: NullBufferBuilder,
}

impl<'a> Batches<'a> {
    pub fn new(scan: &'a Scan, send: &'a mut dyn FnMut(RecordBatch) -> Result<()>) -> Batches<'a> {
        let cells = |&at: &usize| Cells {
            column: &scan.table.columns[at],
            stored: StoredValues::new(scan.table.columns[at].of),
            rows_with_text: Vec::new(),
            texts: StringBuilder::new(),
            items: 0,
            markup: String::new(),
            lengths: Vec::new(),
            presence: NullBufferBuilder::new(0),
        };
        let cells: Vec<_> = scan.columns.iter().map(cells).collect();
        Batches { scan, send, cells, places: Vec::new(), full_rows: FIRST_ROWS }
    }

    /// The first of the columns has each row's place, or else the number of rows.
    pub fn take(&mut self, columns: &[value::Column]) -> Result<()> {
        let Some((first, values)) = columns.split_first() else { return Ok(()) };
        if self.cells.is_empty() {
            let count = first.first(0).and_then(ItemRef::atomic).and_then(Atomic::as_i64).unwrap_or(0) as usize;
            return (0..count)
                .step_by(MOST_ROWS)
                .try_for_each(|done| self.send_arrays(Vec::new(), MOST_ROWS.min(count - done)));
        }
        for row in 0..first.rows() {
            let in_batch = self.places.len();
            self.places.push(match first.first(row) {
                Some(ItemRef::Atomic(Atomic::String(place))) => place.clone(),
                _ => Text::default(),
            });
            let mut bytes = 0;
            for (at, column) in values.iter().enumerate() {
                self.cells[at].add_value(column, row, in_batch).map_err(|error| self.placed(&error, at, in_batch))?;
                bytes += self.cells[at].texts.values_slice().len();
            }
            if self.places.len() >= self.full_rows || bytes >= MOST_BYTES {
                self.full_rows = MOST_ROWS.min(2 * self.full_rows);
                self.flush()?;
            }
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.places.is_empty() {
            return Ok(());
        }
        let columns = 0..self.cells.len();
        let finish = |at: usize| self.cells[at].finish().map_err(|(row, error)| self.placed(&error, at, row));
        let arrays = columns.map(finish).collect::<Result<_>>()?;
        let rows = self.places.drain(..).count();
        self.send_arrays(arrays, rows)
    }

    fn send_arrays(&mut self, arrays: Vec<ArrayRef>, rows: usize) -> Result<()> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        (self.send)(
            RecordBatch::try_new_with_options(self.scan.schema.clone(), arrays, &options)
                .map_err(|error| from_arrow(&error))?,
        )
    }

    fn placed(&self, error: &Error, column: usize, row: usize) -> Error {
        let place = Some(&self.places[row]).filter(|place| !place.is_empty()).map(|place| format!(", in {place}"));
        error.within(format_args!("column `{}`{}", self.cells[column].column.name, place.unwrap_or_default()))
    }
}

impl Cells<'_> {
    /// Takes a row of `column`, which is the row `in_batch` here.
    #[inline]
    fn add_value(&mut self, column: &value::Column, row: usize, in_batch: usize) -> Result<()> {
        if let Some(stored) = &mut self.stored {
            let count = column.run(row).count();
            if count == 1 && column.first(row).and_then(ItemRef::node).is_some_and(|node| stored.try_add(node)) {
                return Ok(());
            }
            stored.add_null();
            if count == 0 && !self.column.is_required {
                return Ok(());
            }
            self.rows_with_text.push(in_batch);
        }
        column.row(row).try_for_each(|item| self.add(item))?;
        self.end_value()
    }

    fn add(&mut self, item: ItemRef) -> Result<()> {
        let (of, node) = (self.column.of, item.node());
        // In a source's table, the column's element holds the markup, or an element for each item of the array.
        let holder = node.filter(|_| self.column.trust == Trust::Typed || self.column.trust == Trust::Single);
        self.items += 1;
        match holder
            .map(|holder| holder.segment.children(holder.id).map(move |child| ItemRef::Node(holder.with(child))))
        {
            Some(mut children) if of.is_array => {
                self.items = 0;
                self.presence.append_non_null();
                children.try_for_each(|child| {
                    self.items += 1;
                    self.push_text(child)
                })
            }
            Some(mut children) if of.scalar == Scalar::Xml => children.try_for_each(|child| self.push_markup(child)),
            _ if of.scalar == Scalar::Xml && !of.is_array => self.push_markup(item),
            _ if of.is_array || self.items == 1 => self.push_text(item),
            _ => Err(Error::new(
                state::SEVERAL_VALUES,
                format!(
                    "a row has a second value, {}; pick one with [1], or make the type an array",
                    shown(&item.text())
                ),
            )),
        }
    }

    fn push_text(&mut self, item: ItemRef) -> Result<()> {
        let text = match item {
            // XQuery would write a million with an exponent, which no integer takes.
            ItemRef::Atomic(Atomic::Double(number)) if self.column.of.scalar.is_number() => number.to_string().into(),
            _ => item.text(),
        };
        self.check_room(text.len())?;
        self.texts.append_value(if self.column.of.scalar.is_text() { &text } else { chars::trim(&text) });
        Ok(())
    }

    fn push_markup(&mut self, item: ItemRef) -> Result<()> {
        item.check_characters()?;
        match item.node().filter(|node| !matches!(node.kind(), Kind::Attribute | Kind::Text)) {
            Some(_) => item.write(&mut self.markup),
            None => escape::text(&item.text(), &mut self.markup),
        }
        self.check_room(self.markup.len())
    }

    fn check_room(&self, more: usize) -> Result<()> {
        xweir_query::memory::check_room(more)?;
        match self.texts.values_slice().len() + more <= MOST_VALUE_BYTES {
            true => Ok(()),
            false => Err(Error::new(Error::LIMIT, "one value would take more than 1 GiB")),
        }
    }

    fn end_value(&mut self) -> Result<()> {
        let items = std::mem::take(&mut self.items);
        if items == 0 && self.column.is_required {
            return Err(Error::new(state::NULL_VALUE, "a row has no value, and the column is NOT NULL"));
        } else if self.column.of.is_array {
            self.lengths.push(items);
            if self.presence.len() < self.lengths.len() {
                self.presence.append(items > 0);
            }
        } else if items == 0 {
            self.texts.append_null();
        } else if self.column.of.scalar == Scalar::Xml {
            self.texts.append_value(std::mem::take(&mut self.markup));
        }
        Ok(())
    }

    /// An error comes with its row.
    fn finish(&mut self) -> Result<ArrayRef, (usize, Error)> {
        let Some(stored) = self.stored.as_mut().map(StoredValues::finish) else { return self.read_texts() };
        let rows = std::mem::take(&mut self.rows_with_text);
        if rows.is_empty() {
            return Ok(stored);
        }
        let read = self.read_texts().map_err(|(at, error)| (rows[at], error))?;
        let mut picks = Vec::from_iter((0..stored.len()).map(|row| (0, row)));
        rows.iter().enumerate().for_each(|(at, &row)| picks[row] = (1, at));
        interleave(&[&*stored, &*read], &picks).map_err(|error| (0, from_arrow(&error)))
    }

    fn read_texts(&mut self) -> Result<ArrayRef, (usize, Error)> {
        let (of, texts): (_, StringArray) = (self.column.of, self.texts.finish());
        let offsets = OffsetBuffer::<i32>::from_lengths(self.lengths.drain(..));
        let values = of.scalar.read(&texts).and_then(|values| self.first_nan(&values).map_or(Ok(values), Err));
        let values = values.map_err(|at| {
            let row = if of.is_array { offsets.partition_point(|&start| start as usize <= at) - 1 } else { at };
            (row, Error::new(state::BAD_TEXT, format!("{} does not fit the type {of}", shown(texts.value(at)))))
        })?;
        let item = || Arc::new(Field::new_list_field(values.data_type().clone(), true));
        Ok(if of.is_array {
            Arc::new(ListArray::new(item(), offsets, values.clone(), self.presence.finish()))
        } else {
            values
        })
    }

    /// SQL puts NaN above all numbers and XQuery beside them, so a filter sent as a hint would lose it.
    fn first_nan(&self, values: &ArrayRef) -> Option<usize> {
        match self.column.of.scalar {
            _ if self.column.trust == Trust::Typed => None,
            Scalar::Double => {
                values.as_primitive::<Float64Type>().iter().position(|value| value.is_some_and(f64::is_nan))
            }
            Scalar::Real => {
                values.as_primitive::<Float32Type>().iter().position(|value| value.is_some_and(f32::is_nan))
            }
            _ => None,
        }
    }
}

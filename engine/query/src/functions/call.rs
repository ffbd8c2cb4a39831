//! The arguments of a call, as a function's body sees them, and the ways to give its result.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::Arc;

use crate::atomic::Atomic;
use crate::exec::Evaluator;
use crate::memory::{self, MAX_STRING_BYTES, check_length};
use crate::value::{Array, Callable, Column, ColumnBuilder, FunctionItem, ItemRef, Map, NodeRef, Run, Sequence};
use crate::{Error, Result};

/// The arguments of all rows.
pub struct Batch<'a> {
    pub args: &'a [Column],
    pub(super) rows: usize,
    pub(super) evaluator: &'a Evaluator<'a>,
    buffer: RefCell<String>,
    /// What has been [taken out](Column::take_unshared) of the first argument.
    unshared: Cell<Option<Callable>>,
}

impl<'a> Batch<'a> {
    pub fn new(args: &'a [Column], rows: usize, unshared: Option<Callable>, evaluator: &'a Evaluator<'a>) -> Batch<'a> {
        Batch { args, rows, evaluator, buffer: RefCell::default(), unshared: Cell::new(unshared) }
    }

    fn call(&self, row: usize) -> Call<'_> {
        Call { args: self.args, row, evaluator: self.evaluator, buffer: &self.buffer, unshared: &self.unshared }
    }

    pub fn calls(&self) -> impl Iterator<Item = Call<'_>> {
        (0..self.rows).map(|row| self.call(row))
    }

    pub fn build(&self, body: impl Fn(&Call, &mut ColumnBuilder) -> Result<()>) -> Result<Column> {
        ColumnBuilder::build(self.rows, |row, out| body(&self.call(row), out))
    }

    /// Each row's result is a sequence that is at hand, or else empty. A long one is shared where that is possible.
    pub fn pick<'b>(&'b self, pick: impl Fn(&Call<'b>) -> Result<Option<&'b Sequence>>) -> Result<Column> {
        if self.rows == 1 {
            return Ok(pick(&self.call(0))?.cloned().unwrap_or_default().to_column(1));
        }
        ColumnBuilder::build(self.rows, |row, out| pick(&self.call(row))?.map_or(Ok(()), |value| give_all(out, value)))
    }

    /// Keeps a range of each row of the first argument, and copies no item. A range may reach past the row's end.
    pub fn narrow(&self, kept: impl Fn(&Call) -> Result<Range<usize>>) -> Result<Column> {
        let cut = |call: Call| {
            let (run, kept) = (self.args[0].run(call.row), kept(&call)?);
            let at = |offset: usize| run.start + offset.min(run.count() as usize) as u32;
            Ok(Run { start: at(kept.start), end: at(kept.end.max(kept.start)) })
        };
        Ok(Column::new(self.args[0].items().clone(), self.calls().map(cut).collect::<Result<_>>()?))
    }
}

/// One row's arguments. They match the signature, except that a node may stand for its string value. An argument that
/// the call left out reads as an empty one.
pub struct Call<'a> {
    args: &'a [Column],
    row: usize,
    pub(super) evaluator: &'a Evaluator<'a>,
    buffer: &'a RefCell<String>,
    unshared: &'a Cell<Option<Callable>>,
}

impl<'a> Call<'a> {
    pub fn arity(&self) -> usize {
        self.args.len()
    }

    pub fn items(
        &self,
        index: usize,
    ) -> impl ExactSizeIterator<Item = ItemRef<'a>> + DoubleEndedIterator + Clone + use<'a> {
        let column = self.args.get(index);
        let run = column.map(|column| column.run(self.row)).unwrap_or_default();
        let args = self.args;
        (run.start..run.end).map(move |at| args[index].items().get(at))
    }

    #[inline]
    pub fn item(&self, index: usize) -> Option<ItemRef<'a>> {
        self.args.get(index)?.first(self.row)
    }

    #[inline]
    pub fn node(&self, index: usize) -> Option<NodeRef<'a>> {
        self.item(index)?.node()
    }

    pub fn atomic(&self, index: usize) -> Option<Cow<'a, Atomic>> {
        self.item(index).map(ItemRef::atomize)
    }

    pub fn sequence(&self, index: usize) -> Sequence {
        self.args.get(index).map(|column| Sequence::of_row(column, self.row)).unwrap_or_default()
    }

    /// Of an argument whose type is one function item.
    pub fn function(&self, index: usize) -> Result<&'a Arc<FunctionItem>> {
        self.item(index).and_then(ItemRef::function).ok_or_else(|| misfit(index))
    }

    pub fn map(&self, index: usize) -> Result<&'a Map> {
        self.function(index)?.map().ok_or_else(|| misfit(index))
    }

    pub fn array(&self, index: usize) -> Result<&'a Array> {
        self.function(index)?.array().ok_or_else(|| misfit(index))
    }

    /// The first argument of a function that changes it.
    pub fn map_to_change(&self) -> Result<Map> {
        if let Some(Callable::Map(map)) = self.unshared.take() { Ok(map) } else { self.map(0).cloned() }
    }

    pub fn array_to_change(&self) -> Result<Array> {
        if let Some(Callable::Array(array)) = self.unshared.take() { Ok(array) } else { self.array(0).cloned() }
    }

    pub fn apply(&self, function: &FunctionItem, args: &[Sequence]) -> Result<Sequence> {
        let args = args.iter().map(|arg| arg.to_column(1)).collect();
        self.evaluator.call_item(function, args, 1).map(|result| Sequence::of_row(&result, 0))
    }

    /// Calls the function for each list of arguments, a batch at a time, and hands on each list with its result.
    pub fn apply_to_all<const N: usize>(
        &self,
        function: &FunctionItem,
        mut all: impl Iterator<Item = [Sequence; N]>,
        mut take: impl FnMut([Sequence; N], Sequence) -> Result<()>,
    ) -> Result<()> {
        const BATCH: usize = 256;
        loop {
            let lists: Vec<_> = all.by_ref().take(BATCH).collect();
            if lists.is_empty() {
                return Ok(());
            }
            let column = |at: usize| ColumnBuilder::build(lists.len(), |row, out| give_all(out, &lists[row][at]));
            let results =
                self.evaluator.call_item(function, (0..N).map(column).collect::<Result<_>>()?, lists.len())?;
            lists.into_iter().enumerate().try_for_each(|(row, list)| take(list, Sequence::of_row(&results, row)))?;
        }
    }

    /// The string value; empty for an empty argument.
    #[inline]
    pub fn text(&self, index: usize) -> Cow<'a, str> {
        self.item(index).map(ItemRef::text).unwrap_or_default()
    }

    pub fn integer(&self, index: usize) -> Option<i64> {
        self.item(index)?.atomic()?.as_i64()
    }

    pub fn double(&self, index: usize) -> Option<f64> {
        self.item(index)?.atomic()?.as_f64()
    }

    /// The string that `write` makes, in a buffer that all rows share.
    #[inline]
    pub fn compose(&self, write: impl FnOnce(&mut Bounded) -> Result<()>) -> Result<Atomic> {
        let mut buffer = self.buffer.borrow_mut();
        buffer.clear();
        write(&mut Bounded(&mut buffer))?;
        Ok(string(&buffer))
    }
}

/// A string that fails to grow past the limit.
pub struct Bounded<'a>(&'a mut String);

impl Bounded<'_> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn add(&mut self, text: &str) -> Result<()> {
        if !text.is_empty() {
            self.make_room(text.len())?;
            self.0.push_str(text);
        }
        Ok(())
    }

    #[inline]
    pub fn add_chars(&mut self, chars: impl IntoIterator<Item = char>) -> Result<()> {
        chars.into_iter().try_for_each(|c| self.make_room(c.len_utf8()).map(|()| self.0.push(c)))
    }

    #[inline]
    fn make_room(&mut self, bytes: usize) -> Result<()> {
        let length = self.0.len() + bytes;
        if length > self.0.capacity() || length > MAX_STRING_BYTES { check_length(length) } else { Ok(()) }
    }
}

#[inline]
pub fn string(text: &str) -> Atomic {
    Atomic::String(text.into())
}

/// Ends a body with one value, or with none.
#[inline(always)]
pub fn give(out: &mut ColumnBuilder, value: impl Into<Option<Atomic>>) -> Result<()> {
    if let Some(value) = value.into() {
        out.push_atomic(value);
    }
    out.check_room(0)
}

pub fn give_all(out: &mut ColumnBuilder, value: &Sequence) -> Result<()> {
    out.check_room(value.items().len()).map(|()| out.extend(value.items()))
}

pub fn give_map(out: &mut ColumnBuilder, map: Map) -> Result<()> {
    FunctionItem::of_map(map).map(|map| out.push(ItemRef::Function(&map)))
}

pub fn give_array(out: &mut ColumnBuilder, array: Array) -> Result<()> {
    FunctionItem::of_array(array).map(|array| out.push(ItemRef::Function(&array)))
}

/// Ends a body with the first tree of the builder.
pub fn give_tree(out: &mut ColumnBuilder, builder: xweir_xml::Builder) -> Result<()> {
    let segment = Arc::new(builder.finish(xweir_xml::Origin::Constructed)?);
    memory::hold(&segment).map(|()| out.push_nodes(&segment, &[0]))
}

fn misfit(index: usize) -> Error {
    Error::new("XPTY0004", format!("argument {} is of the wrong type", index + 1))
}

/// The offsets that `fn:substring` and `fn:subsequence` keep, given their second and third arguments.
pub fn window(call: &Call) -> Range<usize> {
    let start = super::digits::round_half_up(call.double(1).unwrap_or(1.0));
    let end = call.double(2).map_or(f64::INFINITY, |length| start + super::digits::round_half_up(length));
    // The casts saturate, and NaN fails the test.
    if start < end { (start - 1.0) as usize..(end - 1.0) as usize } else { 0..0 }
}

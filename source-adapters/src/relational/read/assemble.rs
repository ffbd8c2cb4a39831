//! Merges the statements' rows into the document, in one pass over each.
//!
//! All statements sort by the keys of the loops, outermost first. So the rows of an instance's inner loops are the next
//! ones of their statements, for as long as their keys begin with the instance's.

use std::sync::Arc;

use xweir_query::value::{Column, Items};
use xweir_query::{Caller, Result, append_content};
use xweir_xml::{Origin, Segment};

use super::Wanted;
use super::divide::Division;
use super::stream::Stream;
use crate::database::Cursor;
use crate::database::row::Row;
use crate::relational::cells::{Cells, Columns};
use crate::relational::layout::{Call, Content, DOCUMENT, Id, Layout, ROOT, ROW};
use crate::relational::writer::Writer;
use crate::source::Stop;

/// The text of one segment, where the document may be sent in several.
const CHUNK_BYTES: usize = 256 << 10;

pub enum Chunk {
    Segment { segment: Arc<Segment>, instances: u64, range: Option<u64> },
    Text { text: String, instances: u64 },
}

/// What is known of a node before any row comes.
#[derive(Default)]
struct Facts {
    is_flat: bool,
    /// Of a loop: whether a segment may end before any instance, how many loops lie around it, and the streams of the
    /// loops in it, its own first.
    may_cut: bool,
    depth: usize,
    streams: Vec<usize>,
    /// The stream that has its cells.
    stream: Option<usize>,
}

pub struct Assembler<'a, 'c> {
    layout: &'a Layout,
    needed: &'a [bool],
    is_text: bool,
    facts: Vec<Facts>,
    streams: Vec<(&'a mut Stream, &'c mut dyn Cursor)>,
    no_cells: (Columns, Row),
    caller: Option<&'a Caller<'a>>,
    writer: Writer<'a>,
    /// How many instances this segment has, and how much of its text was in the one before.
    instances: u64,
    /// The key range that this segment lies in.
    range: usize,
    wanted: &'a Wanted<'a>,
    stop: &'a Stop,
    send: &'a mut dyn FnMut(Chunk) -> Result<()>,
}

impl<'a, 'c> Assembler<'a, 'c> {
    pub fn new(
        division: &'a Division,
        streams: Vec<(&'a mut Stream, &'c mut dyn Cursor)>,
        caller: Option<&'a Caller<'a>>,
        wanted: &'a Wanted<'a>,
        stop: &'a Stop,
        send: &'a mut dyn FnMut(Chunk) -> Result<()>,
    ) -> Assembler<'a, 'c> {
        let (needs, layout) = (&division.needs, division.needs.layout);
        let facts = |id: Id| Facts {
            is_flat: needs.is_flat(id),
            may_cut: division.is_text || !layout.above(id).any(|above| needs.is_held[above]),
            depth: layout.loops_to(id).len().saturating_sub(1),
            streams: (0..streams.len()).filter(|&stream| layout.is_within(streams[stream].0.each, id)).collect(),
            stream: streams.iter().position(|(stream, _)| stream.each == layout.nodes[id].owner),
        };
        Assembler {
            layout,
            needed: &needs.is_needed,
            is_text: division.is_text,
            facts: (0..layout.nodes.len())
                .map(|id| if needs.is_needed[id] { facts(id) } else { Facts::default() })
                .collect(),
            streams,
            no_cells: Default::default(),
            caller,
            writer: Writer::new(layout),
            instances: 0,
            range: 0,
            wanted,
            stop,
            send,
        }
    }

    pub fn run(mut self) -> Result<()> {
        self.writer.makes_xml = self.is_text;
        self.streams.iter_mut().try_for_each(|(stream, cursor)| stream.advance(*cursor, self.layout))?;
        self.node(DOCUMENT, &[])?;
        self.cut()
    }

    fn cut(&mut self) -> Result<()> {
        let instances = std::mem::take(&mut self.instances);
        if self.is_text {
            let text = self.writer.cut_text()?;
            return (self.send)(Chunk::Text { text, instances });
        }
        let segment = self.writer.cut(self.wanted.origin.clone())?;
        let range = self.wanted.narrowing.ranges.map(|chosen| chosen.index.ids[self.range]);
        if self.is_chosen() { (self.send)(Chunk::Segment { segment, instances, range }) } else { Ok(()) }
    }

    fn is_chosen(&self) -> bool {
        self.wanted.narrowing.ranges.is_none_or(|chosen| chosen.is_chosen[self.range])
    }

    /// Begins a new segment if the key lies in another range, and says whether that range is wanted.
    fn enter_range(&mut self, key: &[u8]) -> Result<bool> {
        if let Some(range) =
            self.wanted.narrowing.ranges.map(|chosen| chosen.index.range_of(key)).filter(|&range| range != self.range)
        {
            self.cut()?;
            self.range = range;
        }
        Ok(self.is_chosen())
    }

    fn children(&mut self, id: Id, instance: &[u8]) -> Result<()> {
        let (layout, needed) = (self.layout, self.needed);
        let mut shown =
            layout.nodes[id].children.iter().filter(|&&child| needed[child] && !layout.nodes[child].is_hidden);
        shown.try_for_each(|&child| self.node(child, instance))
    }

    fn node(&mut self, id: Id, instance: &[u8]) -> Result<()> {
        let is_outermost = self.layout.nodes[id].owner == DOCUMENT;
        if is_outermost && self.layout.as_loop(id).is_none() {
            let mut key = Vec::new();
            self.layout.extend_key(id, &mut key);
            // A node with loops in it reaches into other ranges.
            if !self.enter_range(&key)? && self.facts[id].streams.is_empty() {
                return Ok(());
            }
        }
        match &self.layout.nodes[id].content {
            _ if self.facts[id].is_flat => {
                self.writer.flat(id, instance, self.needed, cells(&self.streams, &self.no_cells, self.facts[id].stream))
            }
            Content::Loop(_) => self.for_each(id, instance, &mut |this, inner| {
                if is_outermost && !this.enter_range(inner)? {
                    return Ok(());
                }
                let builder = &this.writer.builder;
                if this.facts[id].may_cut && builder.xml_len() >= CHUNK_BYTES && !builder.takes_attributes() {
                    this.cut()?;
                }
                this.instances += 1;
                this.children(id, inner)
            }),
            Content::Computed { call, .. } => {
                let items = self.compute(id, call, instance)?;
                self.writer.place(id, instance);
                append_content(items, &mut self.writer.builder)
            }
            _ => {
                self.writer.open(id, instance);
                self.children(id, instance)?;
                self.writer.close();
                Ok(())
            }
        }
    }

    /// Passes over the rows of the loop's streams for as long as `is_past` holds of their keys.
    fn skip(&mut self, id: Id, is_past: impl Fn(&[u8]) -> bool) -> Result<()> {
        for &stream in &self.facts[id].streams {
            let (stream, cursor) = &mut self.streams[stream];
            while stream.has_row && is_past(&stream.keys.key) {
                self.stop.check()?;
                stream.advance(*cursor, self.layout)?;
            }
        }
        Ok(())
    }

    /// Calls `each` with the key of every instance of the loop within `outer`.
    fn for_each(&mut self, id: Id, outer: &[u8], each: &mut dyn FnMut(&mut Self, &[u8]) -> Result<()>) -> Result<()> {
        let (mut slot, mut instance) = (outer.to_vec(), Vec::new());
        self.layout.extend_key(id, &mut slot);
        // Rows of instances that a check has dropped, or that no statement further out has.
        self.skip(id, |key| key < slot.as_slice())?;
        loop {
            let Facts { streams, depth, .. } = &self.facts[id];
            let has_own = streams.first().is_some_and(|&first| self.streams[first].0.each == id);
            let telling =
                streams[..if has_own { 1 } else { streams.len() }].iter().map(|&stream| &self.streams[stream].0);
            let keys =
                telling.filter(|stream| stream.has_row).map(|stream| &stream.keys.key[..stream.keys.ends[*depth]]);
            let Some(next) = keys.filter(|key| key.starts_with(&slot)).min() else { return Ok(()) };
            instance.clear();
            instance.extend_from_slice(next);
            if self.passes_checks(id, &instance)? {
                each(self, &instance)?;
            }
            self.skip(id, |key| key < instance.as_slice() || key.starts_with(&instance))?;
        }
    }

    fn passes_checks(&mut self, id: Id, instance: &[u8]) -> Result<bool> {
        let (layout, needed) = (self.layout, self.needed);
        let checks = layout.as_loop(id).into_iter().flat_map(|each| &each.tests).filter_map(|(_, check)| *check);
        for check in checks.filter(|&check| needed[check]) {
            if let Content::Computed { call, .. } = &layout.nodes[check].content
                && !self.compute(check, call, instance)?.truth(0)?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn compute(&mut self, id: Id, call: &Call, instance: &[u8]) -> Result<Column> {
        let arguments = self.layout.nodes[id].children.iter().map(|&child| self.rows_of(child, instance));
        let (arguments, mut items) = (arguments.collect::<Result<Vec<_>>>()?, Items::default());
        match (call, self.caller) {
            (Call::Function(function), Some(caller)) => {
                let as_items = |segment: &Arc<Segment>| {
                    let mut rows = Items::default();
                    rows.push_nodes(segment, &segment.children(1).collect::<Vec<_>>());
                    rows
                };
                return caller.call(*function, arguments.iter().flatten().map(as_items).collect());
            }
            (Call::Select(pattern), _) => arguments
                .iter()
                .flatten()
                .try_for_each(|segment| pattern.select(segment).map(|rows| items.push_nodes(segment, &rows)))?,
            (Call::Function(_), None) => {}
        }
        Ok(Column::constant(Arc::new(items), 1))
    }

    /// The table's document with only the row of an argument, or the rows of a loop of them.
    fn rows_of(&mut self, id: Id, instance: &[u8]) -> Result<Option<Arc<Segment>>> {
        let layout = self.layout;
        let argument = layout.nodes[id].children.last().copied().unwrap_or(id);
        let Content::Argument { range, needed } = &layout.nodes[argument].content else { return Ok(None) };
        let Some(rows) = &layout.ranges[*range].rows else { return Ok(None) };
        let mut writer = Writer::new(rows);
        writer.move_into(&[(DOCUMENT, &[]), (ROOT, &[])]);
        let mut write = |this: &mut Self, _: &[u8]| {
            let Some(stream) = this.facts[argument].stream.map(|stream| &this.streams[stream].0) else { return Ok(()) };
            let (mut key, own) = (Vec::new(), stream.keys.ranges.iter().rfind(|known| known.0 == *range));
            rows.extend_key(rows.nodes[ROW].parent, &mut key);
            key.extend(own.into_iter().flat_map(|own| &stream.keys.key[own.1.clone()]));
            writer.flat(ROW, &key, needed, stream.columns.of(&stream.row).of_range(*range))
        };
        if argument == id { write(self, instance) } else { self.for_each(id, instance, &mut write) }?;
        writer.cut(Origin::Document(layout.ranges[*range].uri.clone())).map(Some)
    }
}

fn cells<'s>(
    streams: &'s [(&mut Stream, &mut dyn Cursor)],
    none: &'s (Columns, Row),
    stream: Option<usize>,
) -> Cells<'s> {
    stream.map_or(none.0.of(&none.1), |stream| streams[stream].0.columns.of(&streams[stream].0.row))
}

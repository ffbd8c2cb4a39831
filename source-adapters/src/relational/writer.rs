//! Writes a layout's nodes into a segment, each at its position.

use std::sync::Arc;

use xweir_query::{Error, Result};
use xweir_xml::{Builder, Name, NameId, Origin, Position, Segment, chars};

use super::cells::Cells;
use super::layout::{Cell, Content, Id, Layout, Text};
use crate::database::row::Value;

pub struct Writer<'a> {
    layout: &'a Layout,
    pub builder: Builder,
    names: Vec<Option<NameId>>,
    /// The open nodes, each with the key of its instance.
    open: Vec<(Id, Vec<u8>)>,
    key: Vec<u8>,
    text: String,
    /// Whether the nodes will be sent as text. Otherwise they may have characters that XML cannot hold.
    pub makes_xml: bool,
    /// Whether the open nodes were begun in an earlier piece of that text.
    continues_text: bool,
}

impl<'a> Writer<'a> {
    pub fn new(layout: &'a Layout) -> Writer<'a> {
        let names = vec![None; layout.nodes.len()];
        Writer {
            layout,
            builder: Builder::default(),
            names,
            open: Vec::new(),
            key: Vec::new(),
            text: String::new(),
            makes_xml: false,
            continues_text: false,
        }
    }

    /// Gives the next node written the position of `id` in the instance.
    pub fn place(&mut self, id: Id, instance: &[u8]) {
        self.key.clear();
        self.key.extend_from_slice(instance);
        self.layout.extend_key(id, &mut self.key);
        self.builder.place(Position { key: &self.key, ordinal: self.layout.nodes[id].ordinal });
    }

    fn name(&mut self, id: Id, name: &Name) -> NameId {
        *self.names[id].get_or_insert_with(|| self.builder.intern(name))
    }

    fn start(&mut self, id: Id, instance: &[u8]) {
        self.place(id, instance);
        let Content::Element { name, namespaces, .. } = &self.layout.nodes[id].content else {
            return self.builder.open_document();
        };
        let name = self.name(id, name);
        self.builder.open_element(name);
        namespaces.iter().for_each(|(prefix, uri)| self.builder.declare(prefix, uri));
    }

    /// Opens the document or an element.
    pub fn open(&mut self, id: Id, instance: &[u8]) {
        self.start(id, instance);
        self.open.push((id, instance.to_vec()));
    }

    pub fn close(&mut self) {
        self.open.pop();
        self.builder.close();
    }

    /// Closes and opens what it takes for these to be the open nodes.
    pub fn move_into(&mut self, path: &[(Id, &[u8])]) {
        let shared =
            self.open.iter().zip(path).take_while(|(open, wanted)| (open.0, open.1.as_slice()) == **wanted).count();
        (shared..self.open.len()).for_each(|_| self.close());
        path[shared..].iter().for_each(|(id, instance)| self.open(*id, instance));
    }

    /// Writes a node below which no loop and nothing computed is needed.
    pub fn flat(&mut self, id: Id, instance: &[u8], needed: &[bool], cells: Cells) -> Result<()> {
        let node = &self.layout.nodes[id];
        match &node.content {
            Content::Element { unless_null: Some(cell), .. } | Content::Markup(cell)
                if cells.get(*cell) == Value::Null => {}
            Content::Document | Content::Element { .. } => {
                self.start(id, instance);
                node.children
                    .iter()
                    .filter(|&&child| needed[child])
                    .try_for_each(|&child| self.flat(child, instance, needed, cells))?;
                self.builder.close();
            }
            Content::Attribute(name, value) => {
                self.spell(value, cells)?;
                self.place(id, instance);
                let name = self.name(id, name);
                self.builder.attribute(name, &self.text);
            }
            Content::Text(value) => {
                self.spell(value, cells)?;
                self.place(id, instance);
                self.builder.text(&self.text);
            }
            Content::Markup(cell) => {
                self.spell(&Text::Cell(*cell), cells)?;
                let (parsed, holder) = parse(&self.text).map_err(|cause| self.unfit(*cell, cells, &cause))?;
                self.place(id, instance);
                parsed.children(holder).for_each(|child| self.builder.copy(&parsed, child));
            }
            Content::Computed { .. } | Content::Argument { .. } | Content::Loop(_) => {}
        }
        Ok(self.builder.check_size()?)
    }

    fn spell(&mut self, value: &Text, cells: Cells) -> Result<()> {
        self.text.clear();
        match value {
            Text::Constant(text) => self.text.push_str(text),
            Text::Cell(cell) => {
                let spelling = self.layout.column(*cell).spelling;
                cells.get(*cell).spell(spelling, &mut self.text).map_err(|cause| self.unfit(*cell, cells, &cause))?;
                if self.makes_xml
                    && let Some((_, illegal)) = chars::find_illegal(&self.text)
                {
                    return Err(self.unfit(*cell, cells, &format!("it has the character U+{:04X}", illegal as u32)));
                }
            }
        }
        Ok(())
    }

    fn unfit(&self, cell: Cell, cells: Cells, cause: &str) -> Error {
        Error::new(
            "FODC0002",
            format!(
                "XML cannot hold the value in {}: {cause}",
                cells.name_row(self.layout, cell.range, Some(cell.column))
            ),
        )
    }

    /// Ends the segment, and begins the next with the same nodes open.
    pub fn cut(&mut self, origin: Origin) -> Result<Arc<Segment>> {
        let Writer { builder, open, .. } = std::mem::replace(self, Writer::new(self.layout));
        open.iter().for_each(|(id, instance)| self.open(*id, instance));
        Ok(Arc::new(builder.finish(origin)?))
    }

    /// The XML since the last cut. Empty comments mark off the tags that the open nodes add at both ends.
    pub fn cut_text(&mut self) -> Result<String> {
        const MARK: &str = "<!---->";
        let (has_start_mark, has_end_mark) = (self.continues_text, !self.open.is_empty());
        if has_end_mark {
            self.builder.comment("");
        }
        let xml = self.cut(Origin::Constructed)?.to_xml(0);
        self.builder.comment("");
        self.makes_xml = true;
        self.continues_text = true;
        let start = xml.find(MARK).filter(|_| has_start_mark).map_or(0, |at| at + MARK.len());
        let end = xml.rfind(MARK).filter(|_| has_end_mark).unwrap_or(xml.len());
        Ok(xml[start..end].into())
    }
}

/// A column's XML, which may be a document or any content, and the node whose children that content is.
fn parse(xml: &str) -> Result<(Segment, u32), String> {
    // The text is decoded already, and a byte order mark overrides any encoding that it declares.
    let read = |xml: &str| xweir_xml::read(format!("\u{FEFF}{xml}").as_bytes(), Origin::Constructed);
    let declared = xml.strip_prefix("<?xml ").and_then(|rest| rest.split_once("?>"));
    match read(&format!("<v>{}</v>", declared.map_or(xml, |(_, content)| content))) {
        Ok(content) => Ok((content, 1)),
        Err(malformed) => read(xml).map(|document| (document, 0)).map_err(|_| malformed.to_string()),
    }
}

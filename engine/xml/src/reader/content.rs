//! Turns the events of a document, and of the entities in it, into nodes.

use foldhash::HashMap;
use quick_xml::errors::{Error, IllFormedError};
use quick_xml::events::Event;

use super::dtd::Dtd;
use super::expand::Expander;
use super::references::{Reference, STRAY_AMPERSAND};
use super::{Malformed, prolog};
use crate::{Builder, NameId, Origin, Segment, chars};

pub struct Document<'a> {
    pub dtd: &'a Dtd,
    pub expander: Expander<'a>,
    pub builder: Builder,
    /// The id that each tag or attribute name had last, which holds until its prefix is bound anew.
    pub names: [HashMap<Box<str>, NameId>; 2],
    /// The attributes of the current tag.
    pub attributes: Vec<NameId>,
    pub has_root: bool,
}

impl<'a> Document<'a> {
    pub fn new(dtd: &'a Dtd, expander: Expander<'a>, xml_bytes: usize) -> Document<'a> {
        let mut builder = Builder::for_reading(xml_bytes);
        builder.open_document();
        Document { dtd, expander, builder, names: Default::default(), attributes: Vec::new(), has_root: false }
    }

    pub fn in_root(&self) -> bool {
        self.builder.depth() > 1
    }

    /// Reads `text` from `start` on. quick-xml refuses an end tag whose start tag is not in that part.
    pub fn read(&mut self, text: &str, start: usize) -> Result<(), Malformed> {
        // quick-xml would drop these as a byte order mark.
        let marks = start..text.len() - text[start..].trim_start_matches('\u{FEFF}').len();
        self.text(&text[marks.clone()]).map_err(|cause| Malformed::at(text, start, cause))?;
        let (start, mut events) = (marks.end, quick_xml::Reader::from_str(&text[marks.end..]));
        events.config_mut().check_comments = true;
        loop {
            let offset = start + events.buffer_position() as usize;
            match events.read_event() {
                Ok(Event::Eof) => return Ok(()),
                Ok(event) => self.take(&event).map_err(|cause| {
                    let blank = text.bytes().skip(offset).take_while(u8::is_ascii_whitespace).count();
                    Malformed::at(text, offset + blank, cause)
                })?,
                Err(error) => {
                    let cause = match error {
                        Error::IllFormed(IllFormedError::UnclosedReference) => STRAY_AMPERSAND.into(),
                        other => other.to_string(),
                    };
                    let cause = cause.trim_start_matches("ill-formed document: ").trim_start_matches("syntax error: ");
                    return Err(Malformed::at(text, offset.max(start + events.error_position() as usize), cause));
                }
            }
        }
    }

    /// Adds the entity in which reading stopped.
    pub fn locate(&self, fault: Malformed) -> Malformed {
        Malformed { cause: self.expander.locate(fault.cause), ..fault }
    }

    #[inline]
    fn take(&mut self, event: &Event) -> Result<(), String> {
        match event {
            Event::Start(tag) => self.start(tag)?,
            Event::Empty(tag) => {
                self.start(tag)?;
                self.builder.close();
            }
            Event::End(_) => self.builder.close(),
            Event::Text(text) => self.text(text)?,
            Event::CData(_) | Event::GeneralRef(_) if !self.in_root() => return Err(OUTSIDE.into()),
            Event::CData(text) => self.builder.text(text),
            Event::GeneralRef(name) => match Reference::of(name, self.expander.is_version_1_1())? {
                Reference::Numbered(c) | Reference::Predefined(c) => self.builder.text(c.encode_utf8(&mut [0; 4])),
                Reference::Entity(name) => self.entity(name)?,
            },
            Event::Comment(text) => self.builder.comment(text),
            Event::PI(instruction) => {
                let target = instruction.target();
                prolog::check_target(target)?;
                self.builder.processing_instruction(target, instruction.content().trim_start_matches(chars::is_space));
            }
            Event::Decl(_) | Event::DocType(_) if self.has_root && !self.in_root() => {
                return Err(format!("a second document begins here; {ONE_DOCUMENT}"));
            }
            Event::Decl(_) => return Err(prolog::MISPLACED.into()),
            Event::DocType(_) => return Err("a DOCTYPE must come once, in capitals, before the root element".into()),
            Event::Eof => {}
        }
        Ok(())
    }

    #[inline]
    fn text(&mut self, text: &str) -> Result<(), String> {
        if !self.in_root() {
            return if chars::trim(text).is_empty() { Ok(()) } else { Err(OUTSIDE.into()) };
        }
        if text.as_bytes().contains(&b']') && text.contains("]]>") {
            return Err("text holds `]]>`; write `]]&gt;`".into());
        }
        self.builder.text(text);
        Ok(())
    }

    #[inline(never)]
    fn entity(&mut self, name: &str) -> Result<(), String> {
        if let Some(text) = self.expander.assumed_entity(self.dtd, name) {
            self.builder.text(text);
            return Ok(());
        }
        let entity = self.dtd.entity(name)?;
        let body = self.expander.enter(entity)?.map_err(|missing| format!("`&{name};` is needed, but {missing}"))?;
        let depth = self.builder.depth();
        self.read(&body.text, body.start).map_err(|fault| match &body.file {
            Some(file) => fault.inside(file),
            None => fault.cause,
        })?;
        if let Some(open) = self.builder.open_name().filter(|_| self.builder.depth() > depth) {
            return Err(format!("<{open}> is not closed"));
        }
        self.expander.leave();
        Ok(())
    }

    pub fn finish(self, origin: Origin) -> Result<Segment, String> {
        match self.builder.open_name() {
            Some(name) if self.in_root() => Err(format!("the file ends before <{name}> is closed")),
            _ if !self.has_root => Err("the file has no root element".into()),
            _ => self.builder.finish(origin).map_err(|error| error.to_string()),
        }
    }
}

pub const ONE_DOCUMENT: &str = "a file holds one, so split the file, or put one root element around all";
const OUTSIDE: &str = "text stands outside the root element";

//! Reads a file's bytes into a segment. quick-xml finds the events; the checks that it leaves out are here.

mod encoding;
mod references;

use std::borrow::Cow;

use foldhash::HashMap;
use quick_xml::events::{BytesStart, Event};

pub use encoding::decode;

use crate::{Builder, Name, NameId, Origin, Segment, XML_NAMESPACE, XMLNS_NAMESPACE, chars};

/// How deep elements may nest.
const MAX_DEPTH: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Malformed {
    pub line: usize,
    pub cause: String,
}

impl Malformed {
    fn at(text: &str, offset: usize, cause: impl Into<String>) -> Malformed {
        let line = memchr::memchr_iter(b'\n', &text.as_bytes()[..offset.min(text.len())]).count() + 1;
        Malformed { line, cause: cause.into() }
    }
}

pub fn read(bytes: &[u8], origin: Origin) -> Result<Segment, Malformed> {
    let text = decode(bytes)?;
    let text = normalize_line_ends(&text);
    if let Some((offset, illegal)) = chars::find_illegal(&text) {
        return Err(Malformed::at(&text, offset, format!("XML cannot hold the character U+{:04X}", illegal as u32)));
    }
    let mut events = quick_xml::Reader::from_str(&text);
    events.config_mut().check_comments = true;
    let mut document = Document::default();
    document.builder.open_document();
    loop {
        let offset = events.buffer_position() as usize;
        match events.read_event() {
            Ok(Event::Eof) => return document.finish(origin).map_err(|cause| Malformed::at(&text, offset, cause)),
            Ok(event) => document.take(&event, offset).map_err(|cause| {
                let blank = text[offset..].len() - text[offset..].trim_start_matches(chars::is_space).len();
                Malformed::at(&text, offset + blank, cause)
            })?,
            Err(error) => {
                let cause = error.to_string();
                let cause = cause.trim_start_matches("ill-formed document: ").trim_start_matches("syntax error: ");
                return Err(Malformed::at(&text, offset.max(events.error_position() as usize), cause));
            }
        }
    }
}

fn normalize_line_ends(text: &str) -> Cow<'_, str> {
    match memchr::memchr(b'\r', text.as_bytes()) {
        None => Cow::Borrowed(text),
        Some(_) => Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n")),
    }
}

#[derive(Default)]
struct Document {
    builder: Builder,
    /// The id that each tag or attribute name had last, which holds until its prefix is bound anew.
    names: [HashMap<Box<str>, NameId>; 2],
    /// The attributes of the current tag.
    attributes: Vec<NameId>,
    has_root: bool,
    has_doctype: bool,
}

impl Document {
    fn in_root(&self) -> bool {
        self.builder.depth() > 1
    }

    fn take(&mut self, event: &Event, offset: usize) -> Result<(), String> {
        match event {
            Event::Start(tag) => self.start(tag)?,
            Event::Empty(tag) => {
                self.start(tag)?;
                self.builder.close();
            }
            Event::End(_) => self.builder.close(),
            Event::Text(text) if !self.in_root() && chars::trim(text).is_empty() => {}
            Event::Text(_) | Event::CData(_) | Event::GeneralRef(_) if !self.in_root() => {
                return Err("text stands outside the root element".into());
            }
            Event::Text(text) if text.as_bytes().contains(&b']') && text.contains("]]>") => {
                return Err("text holds `]]>`; write `]]&gt;`".into());
            }
            Event::Text(text) => self.builder.text(text),
            Event::CData(text) => self.builder.text(text),
            Event::GeneralRef(name) => self.builder.text(references::resolve(name)?.encode_utf8(&mut [0; 4])),
            Event::Comment(text) => self.builder.comment(text),
            Event::PI(instruction) => {
                let target = instruction.target();
                if !chars::is_ncname(target) || target.eq_ignore_ascii_case("xml") {
                    return Err(format!("`{target}` cannot name a processing instruction"));
                }
                self.builder.processing_instruction(target, instruction.content().trim_start_matches(chars::is_space));
            }
            Event::Decl(_) if offset > 0 => return Err("the XML declaration must come first in the file".into()),
            Event::Decl(declaration) => drop(declaration.version().map_err(|error| error.to_string())?),
            Event::DocType(_) if self.has_root || self.has_doctype => {
                return Err("a DOCTYPE must come once, before the root element".into());
            }
            Event::DocType(_) => self.has_doctype = true,
            Event::Eof => {}
        }
        Ok(())
    }

    fn start(&mut self, tag: &BytesStart) -> Result<(), String> {
        let name = tag.name().0;
        if !self.in_root() && std::mem::replace(&mut self.has_root, true) {
            return Err(format!("<{name}> is a second root element"));
        }
        if self.builder.depth() > MAX_DEPTH {
            return Err(format!("elements nest too deep: the limit is {MAX_DEPTH} levels"));
        }
        let declared = if tag.attributes_raw().contains("xmlns") { declarations(tag)? } else { Vec::new() };
        let id = self.name(name, false, &declared)?;
        self.builder.open_element(id);
        for (prefix, uri) in &declared {
            self.builder.declare(prefix, uri);
        }
        self.attributes.clear();
        for attribute in attributes(tag) {
            let (key, value) = attribute?;
            if declared_prefix(key).is_none() {
                let id = self.name(key, true, &[])?;
                self.attributes.push(id);
                self.builder.attribute(id, &references::attribute_value(&value)?);
            }
        }
        self.check_attributes_differ()
    }

    fn check_attributes_differ(&mut self) -> Result<(), String> {
        let builder = &self.builder;
        // Names with no namespace are equal only if their ids are.
        let identity = |&id: &NameId| match builder.name(id) {
            name if name.uri.is_empty() => (id, "", ""),
            name => (NameId::MAX, name.uri.as_str(), name.local.as_str()),
        };
        self.attributes.sort_unstable_by_key(identity);
        match self.attributes.windows(2).find(|pair| identity(&pair[0]) == identity(&pair[1])) {
            Some(pair) => Err(format!("the attribute `{}` stands twice", builder.name(pair[1]))),
            None => Ok(()),
        }
    }

    /// `declared` holds the bindings of the tag being opened, which the builder has not seen yet.
    fn name(&mut self, written: &str, of_attribute: bool, declared: &[(&str, String)]) -> Result<NameId, String> {
        let known = self.names[of_attribute as usize].get(written).copied();
        let (prefix, local) = match known.map(|id| self.builder.name(id)) {
            Some(name) => (name.prefix.as_str(), name.local.as_str()),
            None => chars::split_qname(written).ok_or_else(|| format!("`{written}` is not a valid name"))?,
        };
        let uri = match declared.iter().find(|(bound, _)| *bound == prefix) {
            _ if of_attribute && prefix.is_empty() => "",
            Some((_, uri)) => uri,
            None => self.builder.resolve(prefix),
        };
        if uri.is_empty() && !prefix.is_empty() {
            return Err(format!("the prefix of `{written}` is not bound; add xmlns:{prefix}=\"...\""));
        }
        if let Some(id) = known.filter(|&id| self.builder.name(id).uri == uri) {
            return Ok(id);
        }
        let id = self.builder.intern(&Name::new(prefix, local, uri));
        self.names[of_attribute as usize].insert(written.into(), id);
        Ok(id)
    }

    fn finish(self, origin: Origin) -> Result<Segment, String> {
        match self.builder.open_name() {
            Some(name) if self.in_root() => Err(format!("the file ends before <{name}> is closed")),
            _ if !self.has_root => Err("the file has no root element".into()),
            _ => self.builder.finish(origin).map_err(|error| error.to_string()),
        }
    }
}

fn attributes<'a>(tag: &'a BytesStart) -> impl Iterator<Item = Result<(&'a str, Cow<'a, str>), String>> {
    let mut found = tag.attributes();
    found.with_checks(false);
    found.map(move |attribute| {
        let attribute = attribute.map_err(|error| format!("in <{}>, {error}", tag.name().0))?;
        let key = attribute.key.0;
        let offset = key.as_ptr().addr() - tag.as_ptr().addr();
        match tag[..offset].ends_with(chars::is_space) {
            true => Ok((key, attribute.value)),
            false => Err(format!("white space must come before the attribute `{key}`")),
        }
    })
}

fn declared_prefix(attribute: &str) -> Option<&str> {
    match attribute.strip_prefix("xmlns")? {
        "" => Some(""),
        rest => rest.strip_prefix(':').filter(|prefix| chars::is_ncname(prefix)),
    }
}

fn declarations<'a>(tag: &'a BytesStart) -> Result<Vec<(&'a str, String)>, String> {
    let mut declared: Vec<(&str, String)> = Vec::new();
    for attribute in attributes(tag) {
        let (key, value) = attribute?;
        let Some(prefix) = declared_prefix(key) else { continue };
        let uri = references::attribute_value(&value)?.into_owned();
        let reserved = prefix == "xmlns" || uri == XMLNS_NAMESPACE || (prefix == "xml") != (uri == XML_NAMESPACE);
        if reserved || (uri.is_empty() && !prefix.is_empty()) {
            return Err(format!("`{key}` cannot be bound to \"{uri}\""));
        }
        if declared.iter().any(|(earlier, _)| *earlier == prefix) {
            return Err(format!("the attribute `{key}` stands twice"));
        }
        declared.push((prefix, uri));
    }
    Ok(declared)
}

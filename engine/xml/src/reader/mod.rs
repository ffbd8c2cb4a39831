//! Reads a file's bytes into a segment, as a processor of XML 1.0 with namespaces that does not validate.
//!
//! `encoding` makes text of the bytes, and `prolog` finds the DOCTYPE, which `dtd` reads. quick-xml finds the events of
//! the rest, and `content` and `tag` make the checks that it leaves out. Every entity, of whatever kind, is opened
//! through `expand`, which holds the limits on them.

mod content;
mod dtd;
mod encoding;
mod expand;
mod labels;
mod prolog;
mod references;
mod tag;

use std::io::Read;

pub use encoding::{decode, was_read_otherwise};
pub use labels::names_ascii;

use crate::{Origin, Segment};
use content::Document;
use expand::Expander;

/// Gives the bytes of an external DTD or entity, or says why not, as in "lies outside the source".
///
/// It gets a URI reference that is absolute, or else relative to the document, also where another file names it.
pub type Resolver<'a> = &'a mut dyn FnMut(&str) -> Result<Vec<u8>, String>;

#[derive(Clone, Copy, PartialEq)]
pub enum Strictness {
    /// As XML 1.0 says.
    Strict,
    /// Also what programs write and has only one meaning: white space before the XML declaration, XML 1.1, and HTML's
    /// entities under a DTD that is not there.
    Lenient,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Malformed {
    pub line: usize,
    pub cause: String,
}

impl Malformed {
    fn at(text: &str, offset: usize, cause: impl Into<String>) -> Malformed {
        let before = &text.as_bytes()[..offset.min(text.len())];
        let ends = memchr::memchr2_iter(b'\n', b'\r', before).filter(|&at| !before[at..].starts_with(b"\r\n"));
        Malformed { line: ends.count() + 1, cause: cause.into() }
    }

    /// The cause for the file that refers to this one.
    fn inside(self, file: &str) -> String {
        format!("in {file}, {self}")
    }
}

/// Reads a document strictly, and on its own. A DTD or an entity in another file counts as missing.
pub fn read(bytes: &[u8], origin: Origin) -> Result<Segment, Malformed> {
    read_with(bytes, origin, Strictness::Strict, &mut |_| Err("cannot be reached from here".into()))
}

/// Reads a document with the files that it names. One that `resolver` refuses is an error only if an entity needs it.
pub fn read_with(
    bytes: &[u8],
    origin: Origin,
    strictness: Strictness,
    resolver: Resolver,
) -> Result<Segment, Malformed> {
    let text = encoding::text(bytes, strictness)?;
    let mut expander = Expander::new(text.len(), strictness, resolver);
    let prolog = prolog::read(&text, &mut expander)?;
    let mut document = Document::new(&prolog.dtd, expander, text.len());
    for part in [prolog.before_doctype, prolog.end..text.len()] {
        document.read(&text[..part.end], part.start).map_err(|fault| document.locate(fault))?;
    }
    document.finish(origin).map_err(|cause| Malformed::at(&text, text.len(), cause))
}

/// Asks `resolver` for every file that [`read_with`] could ask for, and reads little more of `document` than its prolog.
pub fn resolve_all(mut document: impl Read, strictness: Strictness, resolver: Resolver) -> std::io::Result<()> {
    let (mut head, mut wanted) = (Vec::new(), 4096);
    loop {
        let is_all = (document.by_ref().take(wanted).read_to_end(&mut head)? as u64) < wanted;
        let Ok(text) = encoding::head(&head) else { return Ok(()) };
        let prolog = prolog::read(&text, &mut Expander::new(text.len(), strictness, resolver));
        match prolog {
            Ok(prolog) if is_all || prolog.is_complete => {
                prolog.dtd.entity_files().into_iter().for_each(|file| drop(resolver(file)));
                return Ok(());
            }
            // Reading the document will fail at the same place.
            Err(_) if is_all => return Ok(()),
            _ => wanted *= 8,
        }
    }
}

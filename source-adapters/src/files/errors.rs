//! What a query is told of a file that it cannot have.

use std::io;

use xweir_query::{Error, ErrorKind};
use xweir_xml::Malformed;

use super::entry::Entry;

pub fn unreadable(name: &str, error: &io::Error) -> Error {
    Error::new("FODC0002", format!("cannot read {name}: {error}"))
}

pub fn changed(name: &str) -> Error {
    Error::new(ErrorKind::Changed, format!("{name} changed while the query read it; ask again"))
}

/// The entry was there when it was found, so its absence is a change.
pub fn unopened(entry: &Entry, error: &io::Error) -> Error {
    if error.kind() == io::ErrorKind::NotFound { changed(&entry.name) } else { unreadable(&entry.name, error) }
}

pub fn malformed(entry: &Entry, cause: &Malformed) -> Error {
    Error::new("FODC0002", format!("{} is not well-formed XML: {cause}", entry.name))
}

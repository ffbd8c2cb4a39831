//! What a query is told of a file that it cannot have.
//!
//! A bad file is one that no query could read until it is mended. Trouble of the machine or the network is not that.

use std::fmt::Display;
use std::io;

use xweir_query::{Error, ErrorKind};
use xweir_xml::Malformed;

use super::entry::Entry;

pub fn bad_file(message: impl Display) -> Error {
    Error::new("FODC0002", message.to_string()).of_bad_file()
}

/// Whether the bytes could not be had, as opposed to being the wrong ones.
pub fn is_of_access(error: &io::Error) -> bool {
    error.raw_os_error().is_some() || error.get_ref().is_some_and(|inner| inner.is::<Error>())
}

pub fn unreadable(name: &str, error: &io::Error) -> Error {
    if let Some(own) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
        return own.clone();
    }
    match (error.raw_os_error(), error.kind()) {
        (None, io::ErrorKind::UnexpectedEof) => bad_file(format!("cannot read {name}: it is cut short")),
        (None, _) | (_, io::ErrorKind::PermissionDenied) => bad_file(format!("cannot read {name}: {error}")),
        _ => Error::new("FODC0002", format!("cannot read {name}: {error}")),
    }
}

pub fn changed(name: &str) -> Error {
    Error::new(ErrorKind::Changed, format!("{name} changed while the query read it; ask again"))
}

/// The entry was there when it was found, so its absence is a change.
pub fn unopened(entry: &Entry, error: &io::Error) -> Error {
    if error.kind() == io::ErrorKind::NotFound { changed(&entry.name) } else { unreadable(&entry.name, error) }
}

pub fn malformed(entry: &Entry, cause: &Malformed) -> Error {
    bad_file(format!("{} is not well-formed XML: {cause}", entry.name))
}

pub fn outside(path: &str) -> Error {
    Error::new("FODC0002", format!("{path} lies outside the source"))
}

/// `known` are the names of the files that could have been meant.
pub fn missing<'a>(path: &str, known: impl Iterator<Item = &'a str>) -> Error {
    let with_folders = known.flat_map(|name| [Some(name), name.rsplit_once('/').map(|(folder, _)| folder)]);
    let hint = xweir_query::nearest(path, with_folders.flatten());
    Error::new("FODC0002", format!("there is no file or folder `{path}`{hint}"))
}

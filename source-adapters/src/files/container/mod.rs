//! The places that files lie in. A container finds files and gives their bytes. It knows nothing of XML or of archives.

pub mod bucket;
pub mod folder;
mod recent;
mod remote;
pub mod web;

use std::sync::Arc;
use std::time::Instant;

use xweir_proto::listing::Listing;
use xweir_query::{Error, Result};

use super::entry::Entry;
use super::errors;
use super::selection::PassedOver;

/// Every answer shows the container as it was at some moment after `since`. No path has a `..` or begins with `/`.
pub trait Container: Send + Sync {
    /// The file that is all of the source, unless that is a folder.
    fn only_file(&self, since: Instant) -> Result<Option<OnlyFile>>;

    /// With `lists_folder`, it also finds the files of a folder's collection.
    fn find(&self, path: &str, lists_folder: bool, since: Instant) -> Result<Lookup>;

    /// The files of a folder's collection, if they are known to be current with no work that could block.
    fn unchanged(&self, _path: &str) -> Option<Arc<Stored>> {
        None
    }

    /// The error for a path at which there is nothing.
    fn missing(&self, path: &str) -> Error {
        errors::missing(path, std::iter::empty())
    }

    /// How many files are worth reading at once, if more than there are cores.
    fn parallel_reads(&self) -> usize {
        0
    }
}

pub struct OnlyFile {
    pub entry: Arc<Entry>,
    pub is_archive: bool,
    /// An origin's answer that cannot be read is the origin's failure, and must not pass for an empty collection.
    pub may_be_skipped: bool,
}

pub enum Lookup {
    Missing,
    File(Arc<Entry>),
    UnlistedFolder,
    Folder(Arc<Stored>),
}

/// The documents and archives of a folder's collection, at one moment. An unchanged file keeps its entry where the
/// container can tell, which spares all further work on it.
#[derive(Default)]
pub struct Stored {
    /// What a collection calls the folder.
    pub folder: String,
    pub entries: Listing<Entry>,
    pub passed_over: PassedOver,
}

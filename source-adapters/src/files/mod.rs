//! XML files as a source, wherever they lie.
//!
//! Take `collection("shop")/store/book[price > 10]`.
//!
//! 1. The [`url`] names a [`container`]: a folder, a URL of the web or a bucket. That tells which of its files the
//!    [`selection`] takes, and [`scopes`] puts the members of each [`archive`] in its place.
//! 2. A file's version is a hash of its bytes and of the files that its [`dtd`] names. [`content`] keeps versions and
//!    parsed segments, and the [`listing`] has the versions of a scope.
//! 3. The [`session`] runs the pattern on each segment, on all threads, and sends the fragments in order ([`ordered`]).
//!    A [`large`] file is read in runs.

mod archive;
mod bad_files;
mod blob;
mod budget;
mod cache;
mod container;
mod content;
mod describe;
mod dtd;
mod entry;
mod errors;
mod foreign;
mod large;
mod listing;
mod members;
mod neighbours;
mod ordered;
mod packing;
mod plain;
mod scopes;
mod selection;
mod session;
mod survey;
mod unsent;
pub mod url;

use std::sync::Arc;
use std::time::Instant;

use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use bad_files::BadFiles;
use budget::Budget;
use container::Container;
use container::bucket::Bucket;
use container::folder::Folder;
use container::web::Web;
use content::Contents;
use large::Large;
use scopes::{Found, Scopes};
use session::FileSession;
use url::{FilesUrl, Place};

use crate::source::{AtHand, Purpose, Session, Source, Stop};

/// How much all sessions may hold of the documents that they have read, in case those change before their next use.
const HELD_BYTES: usize = 256 << 20;
const UNSENT_BYTES: usize = 64 << 20;

pub struct Files {
    scopes: Scopes,
    skips_bad_files: bool,
    bad_files: BadFiles,
    contents: Contents,
    large: Large,
    /// Only these parse files of any size, which bounds the memory that parsing takes.
    workers: rayon::ThreadPool,
    held: Budget,
    unsent: Budget,
}

impl Files {
    /// It needs a runtime at hand.
    pub fn new(FilesUrl { place, selection, skips_bad_files, .. }: FilesUrl) -> Result<Files> {
        let selection = Arc::new(selection);
        let container: Box<dyn Container> = match place {
            Place::Folder(root) => Box::new(Folder::new(root, selection.clone())),
            Place::Web(url) => Box::new(Web::new(url)?),
            Place::Bucket(url) => Box::new(Bucket::new(url, selection.clone())),
        };
        let threads = std::thread::available_parallelism().map_or(1, usize::from).max(container.parallel_reads());
        let workers =
            rayon::ThreadPoolBuilder::new().num_threads(threads).thread_name(|n| format!("reader-{n}")).build();
        let workers =
            workers.map_err(|error| Error::new(ErrorKind::Source, format!("cannot start threads: {error}")))?;
        let large = Large::from_environment()?;
        Ok(Files {
            scopes: Scopes::new(container, selection),
            skips_bad_files,
            bad_files: BadFiles::default(),
            contents: Contents::new(large.sizes),
            large,
            workers,
            held: Budget::new(HELD_BYTES),
            unsent: Budget::new(UNSENT_BYTES),
        })
    }

    fn find(&self, scope: &v1::Scope, since: Instant) -> Result<Arc<Found>> {
        self.scopes.find(scope, since, &self.workers).inspect(|found| self.bad_files.follow(found))
    }

    fn warning_of_endings(&self, found: &Found) -> Option<String> {
        found.passed_over.warning(&self.scopes.selection, found.entries.is_empty())
    }
}

#[tonic::async_trait]
impl Source for Files {
    fn describe(&self, scope: &v1::Scope, detail: v1::Detail) -> Result<v1::SourceDescription> {
        describe::describe(self, scope, detail)
    }

    async fn listing_at_hand(&self, scope: &v1::Scope, _: &[v1::Pattern]) -> Option<AtHand> {
        let found = self.scopes.unchanged(Some(scope).filter(|scope| !scope.only_names)?)?;
        Some(AtHand { findings: found.versions.get()?.findings.clone(), holds_only_for_concerns: false })
    }

    fn bad_files(&self) -> Option<v1::BadFiles> {
        Some(self.bad_files.report())
    }

    fn session(&self, stop: Stop, purpose: Purpose, since: Instant) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(FileSession::new(self, stop, purpose == Purpose::SeveralReads, since)))
    }
}

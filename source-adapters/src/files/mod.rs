//! A folder of XML files as a source.
//!
//! Take `collection("shop")/store/book[price > 10]`.
//!
//! 1. The [`folder`] tells which files there are, and their [`names`]. After one [`walk`], its [`tree`] follows the
//!    events of the [`watch`].
//! 2. A file's version is a hash of its bytes and of the files that its [`dtd`] names. [`content`] keeps versions and
//!    parsed segments.
//! 3. The [`session`] runs the pattern on each segment, on all threads, and sends the fragments in order ([`ordered`]).
//!    A [`large`] file is read in runs.

mod budget;
mod content;
mod dtd;
mod entry;
mod errors;
mod folder;
mod gzip;
mod large;
mod names;
mod neighbours;
mod ordered;
mod plain;
mod session;
mod survey;
mod tree;
mod unsent;
mod walk;
mod watch;

use std::path::PathBuf;
use std::sync::Arc;

use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use budget::Budget;
use content::{Caching, Contents, Parsed, Tree};
use entry::Entry;
use folder::Folder;
use large::Large;
use session::FileSession;
use survey::Survey;

use crate::source::{AtHand, Purpose, Session, Source, Stop};

/// How much all sessions may hold of the documents that they have read, in case those change before their next use.
const HELD_BYTES: usize = 256 << 20;
const UNSENT_BYTES: usize = 64 << 20;

pub struct Files {
    folder: Folder,
    contents: Contents,
    large: Large,
    /// Only these parse files of any size, which bounds the memory that parsing takes.
    workers: rayon::ThreadPool,
    held: Budget,
    unsent: Budget,
}

impl Files {
    pub fn new(root: PathBuf) -> Result<Files> {
        let workers = rayon::ThreadPoolBuilder::new().thread_name(|n| format!("reader-{n}")).build();
        let workers =
            workers.map_err(|error| Error::new(ErrorKind::Source, format!("cannot start threads: {error}")))?;
        let large = Large::from_environment()?;
        Ok(Files {
            folder: Folder::new(root),
            contents: Contents::new(large.sizes),
            large,
            workers,
            held: Budget::new(HELD_BYTES),
            unsent: Budget::new(UNSENT_BYTES),
        })
    }

    /// A file that cannot be read gets its error in `documents`, and does not stop the others.
    fn survey(&self, entries: &[&Entry], documents: &mut [v1::DocumentInfo], survey: &mut Survey) -> Result<()> {
        let (session, mut documents) = (FileSession::new(self, Stop::default(), false), documents.iter_mut());
        let mut add = |entry: &Entry, Parsed { version, tree }| {
            match tree {
                Tree::Whole(segment) => survey.add(&segment, 0),
                Tree::Large(file) => session.large(entry, &version, file)?.survey(survey)?,
            }
            Ok(())
        };
        let parse = |entry| Ok((entry, self.contents.parsed(entry, Caching::Keep)));
        session.in_order(entries, parse, &mut |(entry, parsed): (_, Result<Parsed>)| {
            if let (Some(document), Err(error)) = (documents.next(), parsed.and_then(|parsed| add(entry, parsed))) {
                document.error = error.message().into();
            }
            Ok(())
        })
    }
}

#[tonic::async_trait]
impl Source for Files {
    fn describe(&self, scope: &v1::Scope, detail: v1::Detail) -> Result<v1::SourceDescription> {
        let found = self.folder.find(scope)?;
        let entries: Vec<&Entry> = found.entries.iter().map(Arc::as_ref).collect();
        if let [only] = entries.as_slice()
            && content::is_sqlite(only)
        {
            return Err(Error::new(
                ErrorKind::Source,
                format!("{} is a SQLite database; write sqlite: before its path", only.name),
            ));
        }
        let info = |entry: &&Entry| v1::DocumentInfo {
            name: entry.name.clone(),
            bytes: entry.stamp.size,
            ..Default::default()
        };
        let (mut documents, mut survey): (Vec<_>, _) = (entries.iter().map(info).collect(), Survey::default());
        if detail == v1::Detail::Paths {
            self.survey(&entries, &mut documents, &mut survey)?;
        }
        let (paths, has_more_paths) = survey.finish();
        Ok(v1::SourceDescription { kind: "files".into(), documents, paths, has_more_paths })
    }

    async fn listing_at_hand(&self, scope: &v1::Scope, _: &[v1::Pattern]) -> Option<AtHand> {
        let listing = self.folder.unchanged(scope)?.listing.get()?.clone();
        Some(AtHand { listing, holds_only_for_concerns: false })
    }

    fn session(&self, stop: Stop, purpose: Purpose) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(FileSession::new(self, stop, purpose == Purpose::SeveralReads)))
    }
}

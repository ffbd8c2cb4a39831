//! The versions of a scope's files. With `bad_files=skip`, this is also where a collection loses its bad ones.
//!
//! A skipped file is missing from the listing, and a read goes by the listing. So views and reads agree on what a
//! collection has, and the mediator needs no notion of a bad file.

use std::sync::Arc;

use bytes::Bytes;
use xweir_proto::listing::{Listed, Listing};
use xweir_query::{Error, Result};

use super::content::{Caching, LargeFile, Parsed, Tree};
use super::entry::Entry;
use super::scopes::Found;
use super::session::FileSession;
use crate::source::{self, Findings};

/// So many skipped files get a warning each, and so many more are named in one.
const EXPLAINED_FILES: usize = 20;
const NAMED_FILES: usize = 100;

#[derive(Default)]
pub struct Versions {
    pub findings: Findings,
    skipped: Listing<Skipped>,
}

struct Skipped {
    name: String,
    cause: Error,
}

impl Listed for Skipped {
    fn name(&self) -> &str {
        &self.name
    }

    fn version(&self) -> &[u8] {
        self.cause.message().as_bytes()
    }
}

/// What a worker has found out about a file.
enum Examined {
    Sound(Bytes),
    /// It is checked when its turn comes, by all workers.
    Large(Bytes, LargeFile),
}

pub fn skip_warning(cause: &Error) -> String {
    format!("a file is skipped: {}", cause.message())
}

fn skip_warnings(skipped: &Listing<Skipped>) -> Vec<String> {
    let mut warnings: Vec<String> =
        skipped.iter().take(EXPLAINED_FILES).map(|file| skip_warning(&file.cause)).collect();
    if skipped.len() > EXPLAINED_FILES {
        let more = skipped.len() - EXPLAINED_FILES;
        let names: Vec<&str> = skipped.iter().skip(EXPLAINED_FILES).take(NAMED_FILES).map(|file| file.name()).collect();
        let rest = if more > NAMED_FILES { " and others, which `xweir source describe --all` lists" } else { "" };
        warnings.push(format!("{more} more files are skipped: {}{rest}", names.join(", ")));
    }
    warnings
}

impl FileSession<'_> {
    /// They are worked out once for each state of the scope, and only for the files that were examined anew.
    pub(super) fn versions(&self, found: &Found, is_collection: bool) -> Result<Arc<Versions>> {
        if let Some(versions) = found.versions.get() {
            return Ok(versions.clone());
        }
        let nothing = Default::default();
        let (earlier_entries, earlier) = found.earlier.as_ref().unwrap_or(&nothing);
        let mut listing = Listing::clone(&earlier.findings.listing);
        let mut skipped = earlier.skipped.clone();
        let mut examined = Vec::new();
        for difference in earlier_entries.differences(&found.entries) {
            skipped.remove(difference.name);
            match difference.new {
                Some(entry) => examined.push(&**entry),
                None => listing.remove(difference.name),
            }
        }
        let may_skip = |entry: &Entry| self.may_skip(found, entry, is_collection);
        let caching = Caching::for_fill(examined.iter().map(|entry| entry.size));
        let examine = |entry| Ok((entry, self.examine(entry, may_skip(entry), caching)));
        self.in_order(&examined, examine, &mut |(entry, examined)| {
            match examined.and_then(|examined| self.finish_examining(entry, examined)) {
                Ok(version) if listing.get(&entry.name).is_some_and(|known| known.version == version) => {}
                Ok(version) => listing.insert(Arc::new(source::document(&entry.name, version))),
                Err(error) => {
                    let cause = self.unless_skipped(found, entry, is_collection, error)?;
                    listing.remove(&entry.name);
                    skipped.insert(Arc::new(Skipped { name: entry.name.clone(), cause }));
                }
            }
            Ok(())
        })?;
        let mut warnings = skip_warnings(&skipped);
        warnings.extend(self.files.warning_of_endings(found));
        let versions = Versions { findings: Findings { listing: Arc::new(listing), warnings }, skipped };
        Ok(found.versions.get_or_init(|| Arc::new(versions)).clone())
    }

    /// With `must_parse`, it fails for a file that is not well-formed.
    fn examine(&self, entry: &Entry, must_parse: bool, caching: Caching) -> Result<Examined> {
        let contents = &self.files.contents;
        if !must_parse {
            return contents.version(entry).map(Examined::Sound);
        }
        let (version, content) = contents.version_to_parse(entry)?;
        if let Some(verdict) = contents.verdict(entry, &version) {
            return verdict.map(|()| Examined::Sound(version));
        }
        match contents.parsed_from(entry, &version, content, caching) {
            Ok(Parsed { version, tree: Tree::Large(file) }) => Ok(Examined::Large(version, file)),
            Ok(Parsed { version, .. }) => {
                contents.note_verdict(entry, &version, Ok(())).map(|()| Examined::Sound(version))
            }
            Err(error) => Err(error),
        }
    }

    fn finish_examining(&self, entry: &Entry, examined: Examined) -> Result<Bytes> {
        match examined {
            Examined::Sound(version) => Ok(version),
            Examined::Large(version, file) => {
                let mapped = self.large(entry, &version, file).map(drop);
                self.files.contents.note_verdict(entry, &version, mapped).map(|()| version)
            }
        }
    }
}

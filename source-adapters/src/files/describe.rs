//! What `source describe` is told of files.

use std::io::Read;
use std::sync::Arc;
use std::time::Instant;

use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use super::Files;
use super::content::{Caching, Parsed, Tree};
use super::entry::Entry;
use super::foreign::SQLITE_HEADER;
use super::session::FileSession;
use super::survey::Survey;
use crate::source::Stop;

pub fn describe(files: &Files, scope: &v1::Scope, detail: v1::Detail) -> Result<v1::SourceDescription> {
    let session = FileSession::new(files, Stop::default(), false, Instant::now());
    let found = session.find(scope)?;
    let entries: Vec<&Entry> = found.entries.iter().map(Arc::as_ref).collect();
    if let [only] = entries.as_slice()
        && is_sqlite(only)
    {
        let message = format!("{} is a SQLite database; write sqlite: before its path", only.name);
        return Err(Error::new(ErrorKind::Source, message));
    }
    let info = |entry: &&Entry| v1::DocumentInfo { name: entry.name.clone(), bytes: entry.size, ..Default::default() };
    let mut documents: Vec<_> = entries.iter().map(info).collect();
    let mut survey = Survey::default();
    if detail == v1::Detail::Paths {
        survey_all(&session, &entries, &mut documents, &mut survey)?;
    }
    let (paths, has_more_paths) = survey.finish();
    Ok(v1::SourceDescription {
        kind: xweir_proto::KIND_OF_FILES.into(),
        capabilities: Some(v1::Capabilities { has_tables: false }),
        documents,
        paths,
        has_more_paths,
        warnings: files.warning_of_endings(&found).into_iter().collect(),
        bad_files: Some(files.bad_files.report()),
    })
}

fn is_sqlite(entry: &Entry) -> bool {
    let mut header = [0; SQLITE_HEADER.len()];
    let read = |path| std::fs::File::open(path)?.read_exact(&mut header);
    entry.body.path().map(read).is_some_and(|read| read.is_ok()) && header == SQLITE_HEADER
}

/// A file that cannot be read gets its error in `documents`, and does not stop the others.
fn survey_all(
    session: &FileSession,
    entries: &[&Entry],
    documents: &mut [v1::DocumentInfo],
    survey: &mut Survey,
) -> Result<()> {
    let files = session.files;
    let mut documents = documents.iter_mut();
    let mut add = |entry: &Entry, Parsed { version, tree }| {
        match tree {
            Tree::Whole(segment) => survey.add(&segment, 0),
            Tree::Large(file) => session.large(entry, &version, file)?.survey(survey)?,
        }
        Ok(())
    };
    let parse = |entry| Ok((entry, files.contents.parsed(entry, Caching::Keep)));
    session.in_order(entries, parse, &mut |(entry, parsed): (_, Result<Parsed>)| {
        match (documents.next(), parsed.and_then(|parsed| add(entry, parsed))) {
            // Each further file would wait for the origin in vain.
            (_, Err(error)) if error.kind() == ErrorKind::Source => return Err(error),
            (Some(document), Err(error)) => {
                document.error = error.message().into();
                if error.is_bad_file() {
                    files.bad_files.add(entry, &error);
                }
            }
            _ => files.bad_files.remove(entry),
        }
        Ok(())
    })
}

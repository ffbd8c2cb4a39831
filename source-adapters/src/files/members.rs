//! The members of an archive that a collection has, those of the archives inside it too.

use std::sync::Arc;

use xweir_query::{Error, Result};

use super::archive::{Archive, Archives, Totals};
use super::entry::Entry;
use super::errors;
use super::selection::{PassedOver, Selection, Verdict};

pub struct Members<'a> {
    pub archives: &'a Arc<Archives>,
    pub selection: &'a Selection,
    /// That of the collection.
    pub folder: &'a str,
}

#[derive(Default)]
pub struct Gathered {
    /// In code point order of their names.
    pub entries: Vec<Arc<Entry>>,
    pub passed_over: PassedOver,
}

/// An archive that cannot be read stands in its collection as one bad file.
fn as_bad_file(archive: &Entry, error: Error) -> Result<Arc<Entry>> {
    if !error.is_bad_file() {
        return Err(error);
    }
    Ok(Entry::new(archive.name.clone(), archive.size, archive.stamp, error, archive.neighbours.clone()))
}

impl Members<'_> {
    /// Of the archive in `file`, which queries call `name`.
    pub fn of_file(&self, file: &Arc<Entry>, name: &str) -> Result<Gathered> {
        let gathered = self.archives.open(file, name).and_then(|archive| self.below(&archive, ""));
        gathered.or_else(|error| Ok(Gathered { entries: vec![as_bad_file(file, error)?], ..Gathered::default() }))
    }

    /// Of a folder `inside` the archive.
    pub fn below(&self, archive: &Arc<Archive>, inside: &str) -> Result<Gathered> {
        let mut gathered = Gathered::default();
        self.gather(archive, inside, &archive.file, &mut Totals::default(), &mut gathered)?;
        gathered.entries.sort_by(|a, b| a.name.cmp(&b.name));
        gathered.entries.dedup_by(|a, b| a.name == b.name);
        Ok(gathered)
    }

    /// The limits hold for the `outermost` archive and all those inside it together.
    fn gather(
        &self,
        archive: &Arc<Archive>,
        inside: &str,
        outermost: &Entry,
        totals: &mut Totals,
        gathered: &mut Gathered,
    ) -> Result<()> {
        totals.add(archive.totals(), outermost.size).map_err(|limit| errors::unreadable(&outermost.name, &limit))?;
        for (place, name) in archive.names_below(inside) {
            match self.selection.verdict(&name, self.folder) {
                Verdict::Document => gathered.entries.push(archive.entry_at(place)),
                Verdict::Archive => {
                    let member = archive.entry_at(place);
                    match archive.open_inner(&member) {
                        Ok(inner) => self.gather(&inner, "", outermost, totals, gathered)?,
                        Err(error) => gathered.entries.push(as_bad_file(&member, error)?),
                    }
                }
                Verdict::PassedOver => gathered.passed_over.add(&name),
                Verdict::LeftOut => {}
            }
        }
        Ok(())
    }
}

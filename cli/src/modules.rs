//! The library modules that lie beside a query's file. They travel with the query.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use xweir_query::{Error, ModuleSource, Query};

use crate::args::{Language, Text};
use crate::{Failure, Outcome, startup};

/// Texts by their paths from the query's folder.
pub type Modules = HashMap<String, String>;

struct Folder(PathBuf);

impl ModuleSource for Folder {
    fn read(&self, name: &str) -> xweir_query::Result<Option<String>> {
        let unreadable = |cause: String| Error::new("XQST0059", format!("cannot read the module {name}: {cause}"));
        let path = self.0.join(name);
        if !path.is_file() || !xweir_query::is_module_file(&path) {
            return Ok(None);
        }
        let bytes = std::fs::read(path).map_err(|error: io::Error| unreadable(error.to_string()))?;
        xweir_xml::decode(&bytes).map(|text| Some(text.into())).map_err(|error| unreadable(error.to_string()))
    }

    /// Subfolders are left out, since a query's file may lie at the top of a home folder.
    fn names(&self) -> xweir_query::Result<Vec<String>> {
        let entries = self.0.read_dir().into_iter().flatten().flatten();
        let mut names: Vec<String> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        Ok(names)
    }
}

/// What the query imports from the folder. The server looks for the rest in its module path.
pub async fn imported_from(folder: &Path, query: &str) -> Outcome<Modules> {
    let (mut query, folder) = (Query::new(query), Folder(Path::new(".").join(folder)));
    if !query.may_import() {
        return Ok(Modules::new());
    }
    startup::blocking(move || {
        query.load_modules(&folder).map_err(|error| Failure::Request(error.to_string()))?;
        Ok(query.libraries.iter().map(|library| (library.name.clone(), library.text().into())).collect())
    })
    .await
}

impl Text {
    /// `query` is what [`Text::read`] has given.
    pub async fn modules(&self, query: &str) -> Outcome<Modules> {
        let file = self.file.as_deref().filter(|file| *file != "-" && self.setting.lang == Language::Xquery);
        match file.and_then(Path::parent) {
            Some(folder) => imported_from(folder, query).await,
            None => Ok(Modules::new()),
        }
    }
}

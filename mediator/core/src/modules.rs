//! The folder of library modules.

use std::io;
use std::path::{Path, PathBuf};

use xweir_query::{Error, ErrorKind, ModuleSource, Result, is_module_file};

const MOST_BYTES: u64 = 16 << 20;

/// With no link in it.
pub struct ModulePath(PathBuf);

fn unreadable(name: &str, cause: impl std::fmt::Display) -> Error {
    Error::new("XQST0059", format!("cannot read the module {name}: {cause}"))
}

impl ModulePath {
    pub fn open(folder: &Path) -> Result<ModulePath> {
        let refuse = |error| {
            let message = format!("cannot open {}: {error}; give --module-path a folder", folder.display());
            Error::new(ErrorKind::BadDefinition, message)
        };
        folder.read_dir().and_then(|_| folder.canonicalize()).map(ModulePath).map_err(refuse)
    }
}

impl ModuleSource for ModulePath {
    fn read(&self, name: &str) -> Result<Option<String>> {
        let path = match self.0.join(name).canonicalize() {
            Ok(path) if path.starts_with(&self.0) && path.is_file() && is_module_file(&path) => path,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(unreadable(name, error)),
            _ => return Ok(None),
        };
        if path.metadata().is_ok_and(|file| file.len() > MOST_BYTES) {
            return Err(unreadable(name, format_args!("it passes the limit of {} MiB", MOST_BYTES >> 20)));
        }
        let bytes = std::fs::read(path).map_err(|error| unreadable(name, error))?;
        xweir_xml::decode(&bytes).map(|text| Some(text.into())).map_err(|error| unreadable(name, error))
    }

    /// A link to a folder is not followed.
    fn names(&self) -> Result<Vec<String>> {
        let (mut names, mut waiting) = (Vec::new(), vec![PathBuf::new()]);
        while let Some(folder) = waiting.pop() {
            for entry in self.0.join(&folder).read_dir().into_iter().flatten().flatten() {
                let name = folder.join(entry.file_name());
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    waiting.push(name);
                } else if is_module_file(&name) {
                    names.extend(name.to_str().map(String::from));
                }
            }
        }
        names.sort();
        Ok(names)
    }
}

//! Text from a file or from standard input.

use std::io::{self, IsTerminal, Read};
use std::path::Path;

use crate::args::Text;
use crate::{Failure, Outcome};

/// A file as people save it: in UTF-8 or UTF-16, with or without a byte order mark. `-` is standard input.
pub fn read(path: &Path) -> Outcome<String> {
    let unreadable = |cause: String| Failure::Request(format!("cannot read {}: {cause}", path.display()));
    let mut piped = Vec::new();
    let bytes = if path == "-" { io::stdin().read_to_end(&mut piped).map(|_| piped) } else { std::fs::read(path) };
    xweir_xml::decode(&bytes.map_err(|error| unreadable(format!("{error}; check the path")))?)
        .map(Into::into)
        .map_err(|malformed| unreadable(format!("line {} is not UTF-8; save the file so", malformed.line)))
}

impl Text {
    pub fn read(&self) -> Outcome<String> {
        let missing = || {
            Failure::WrongCall("the query is missing; give it as an argument, with --file or on standard input".into())
        };
        match (self.query.as_deref(), &self.file) {
            (_, Some(file)) => read(file),
            (None, _) if io::stdin().is_terminal() => Err(missing()),
            (None | Some("-"), _) => {
                Some(read(Path::new("-"))?).filter(|text| !text.trim().is_empty()).ok_or_else(missing)
            }
            (Some(text), _) => Ok(text.into()),
        }
    }
}

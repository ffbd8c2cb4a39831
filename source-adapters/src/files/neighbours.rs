//! The other files that a document can name as its DTD or as an entity.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use xweir_query::Result;

use super::entry::Entry;

/// Why a file is not read. It follows the file's name in a message, and counts towards the document's version.
pub type Refusal = &'static str;

pub const MISSING: Refusal = "is missing";
pub const OUTSIDE: Refusal = "lies outside the source";
pub const BESIDE: Refusal = "lies outside the source, which is one file; make its folder the source";

pub type Neighbour = Result<Arc<Entry>, Refusal>;

/// Shared by entries that were found together, and as current as their stamps are.
pub trait Neighbours: Send + Sync {
    /// The path inside the source that a URI reference in `document` stands for.
    fn path(&self, document: &str, reference: &str) -> Result<PathBuf, Refusal> {
        resolve(folder_of(document).into(), reference, None)
    }

    /// The file at a path that [`Neighbours::path`] gave.
    fn find(&self, inside: &Path) -> Result<Neighbour>;

    /// Whether some answer of `find` is remembered, and so could go out of date.
    fn were_asked(&self) -> bool;
}

/// Of a file that can name no other, for this reason.
pub struct Alone(pub Refusal);

impl Alone {
    /// For a file that is itself named. The files that it names are looked up beside the document.
    pub fn of_neighbour() -> Arc<dyn Neighbours> {
        Arc::new(Alone(OUTSIDE))
    }
}

impl Neighbours for Alone {
    fn find(&self, _: &Path) -> Result<Neighbour> {
        Ok(Err(self.0))
    }

    fn were_asked(&self) -> bool {
        false
    }
}

pub fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// Follows a URI reference from `folder`. Its escapes are bytes, as names are. An absolute one must lie below `root`.
pub fn resolve(folder: PathBuf, reference: &str, root: Option<&Path>) -> Result<PathBuf, Refusal> {
    // Files from Windows name others with backslashes.
    let with_slashes = |byte| if byte == b'\\' { b'/' } else { byte };
    let decoded: Vec<u8> = percent_encoding::percent_decode_str(reference).map(with_slashes).collect();
    let local = ["file://localhost/", "file:/", "/"].iter().find_map(|it| decoded.strip_prefix(it.as_bytes()));
    let has_scheme = decoded.iter().take_while(|&&byte| byte != b'/').any(|&byte| byte == b':');
    let (mut path, relative) = match local {
        Some(absolute) => {
            let absolute = Path::new("/").join(OsStr::from_bytes(absolute));
            (PathBuf::new(), absolute.strip_prefix(root.ok_or(OUTSIDE)?).map_err(|_| OUTSIDE)?.to_owned())
        }
        None if has_scheme => return Err(OUTSIDE),
        None => (folder, OsStr::from_bytes(&decoded).into()),
    };
    for step in relative.iter().filter(|&step| step != ".") {
        if step != ".." {
            path.push(step);
        } else if !path.pop() {
            return Err(OUTSIDE);
        }
    }
    Ok(path)
}

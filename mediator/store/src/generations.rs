//! The folders of the store. sled frees space only slowly, so what is live is at times copied into a new database.
//!
//! ```text
//! store         the database when the server starts
//! store.N       a copy; of those that there are, the lowest is complete and current
//! store.old     one that a copy has replaced, until it is deleted
//! ```

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

const REPLACED: &str = "old";

pub fn folder_of(base: &Path, generation: u64) -> PathBuf {
    if generation == 0 { base.into() } else { base.with_extension(generation.to_string()) }
}

/// Makes the next generation the current one, in one step. Returns what is left to delete.
pub fn retire(base: &Path, generation: u64) -> io::Result<PathBuf> {
    let replaced = base.with_extension(REPLACED);
    remove(&replaced)?;
    fs::rename(folder_of(base, generation), &replaced).map(|()| replaced)
}

pub fn remove(folder: &Path) -> io::Result<()> {
    match fs::remove_dir_all(folder).or_else(|error| fs::remove_file(folder).map_err(|_| error)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// Moves the current generation to `base`, and deletes the others.
pub fn settle(base: &Path) -> io::Result<()> {
    let siblings =
        fs::read_dir(base.parent().unwrap_or(base)).into_iter().flatten().flatten().map(|entry| entry.path());
    let generation = |path: PathBuf| path.extension()?.to_str()?.parse().ok().filter(|&it| folder_of(base, it) == path);
    let mut copies: Vec<u64> = siblings.filter_map(generation).collect();
    copies.sort_unstable();
    for copy in copies.into_iter().map(|generation| folder_of(base, generation)) {
        if base.exists() { remove(&copy) } else { fs::rename(copy, base) }?;
    }
    remove(&base.with_extension(REPLACED))
}

pub fn bytes_in(folder: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => bytes_in(&entry.path()),
        metadata => metadata.map_or(0, |metadata| metadata.len()),
    };
    fs::read_dir(folder).into_iter().flatten().flatten().map(size).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_crash_the_lowest_generation_counts() {
        for (found, current) in [
            (["store", "store.1"], "store"),
            (["store.9", "store.10"], "store.9"),
            (["store.old", "store.4"], "store.4"),
        ] {
            let parent = tempfile::tempdir().unwrap();
            for name in found {
                fs::create_dir(parent.path().join(name)).unwrap();
                fs::write(parent.path().join(name).join("db"), name).unwrap();
            }
            settle(&parent.path().join("store")).unwrap();
            assert_eq!(fs::read_to_string(parent.path().join("store/db")).unwrap(), current);
            assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 1);
        }
    }
}

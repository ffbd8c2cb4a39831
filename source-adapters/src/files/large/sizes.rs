//! The sizes that govern large files. Each has a variable of the environment.

use bytesize::ByteSize;
use xweir_query::{Error, ErrorKind, Result};

use super::cutter::Run;
use crate::files::entry::Entry;

#[derive(Clone, Copy)]
pub struct Sizes {
    /// From here on, packed or unpacked, a file is large.
    pub file: u64,
    /// The bytes of a smaller file stay in memory, so a query keeps its version if the file changes meanwhile.
    pub held: u64,
    /// About the mean size of a run.
    pub run: usize,
    /// The most XML that is parsed as one.
    pub limit: u64,
}

impl Sizes {
    pub fn from_environment() -> Result<Sizes> {
        let size = |name: &str, default: u64| match std::env::var_os(name) {
            None => Ok(default),
            Some(value) => value.to_string_lossy().parse().map(|ByteSize(bytes)| bytes).map_err(|_| {
                Error::new(ErrorKind::BadDefinition, format!("{name} is {value:?}; give a size such as 64MiB"))
            }),
        };
        Ok(Sizes {
            file: size("XWEIR_LARGE_FILE", 1536 << 10)?,
            held: size("XWEIR_LARGE_FILE", 64 << 20)?,
            run: size("XWEIR_RUN_SIZE", 1 << 20)?.clamp(1, 1 << 30) as usize,
            limit: size("XWEIR_RUN_LIMIT", 1 << 30)?,
        })
    }

    /// Whether to cache a run. Only a file's first are, since a pass over more would push each out before its next use.
    pub fn keeps(self, run: &Run) -> bool {
        run.range.end <= self.held.saturating_mul(2)
    }

    pub fn refusal(self, entry: &Entry, what: &str) -> Error {
        let (name, limit) = (&entry.name, ByteSize(self.limit));
        Error::new(
            Error::LIMIT,
            format!(
                "{name}: {what} would have to be in memory whole, and is larger than the limit of {limit}; \
                 narrow the query, or raise XWEIR_RUN_LIMIT"
            ),
        )
    }
}

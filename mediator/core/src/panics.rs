//! A fault in xweir fails one request, and no more.

use xweir_query::{Error, ErrorKind, Result};

/// The error of a request whose work has panicked.
pub fn lost() -> Error {
    Error::new(ErrorKind::Internal, "xweir failed on this request; the server's log has the place")
}

pub fn contained<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| Error::catch(work))).unwrap_or_else(|_| Err(lost()))
}

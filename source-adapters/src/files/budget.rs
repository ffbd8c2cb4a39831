//! Memory that all sessions share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Budget {
    free_bytes: Arc<AtomicUsize>,
}

/// The bytes go back when this is dropped.
pub struct Lease {
    free_bytes: Arc<AtomicUsize>,
    bytes: usize,
}

impl Budget {
    pub fn new(bytes: usize) -> Budget {
        Budget { free_bytes: Arc::new(AtomicUsize::new(bytes)) }
    }

    /// It never waits, since a session whose client has paused may keep its bytes for long.
    pub fn lease(&self, bytes: usize) -> Option<Lease> {
        self.free_bytes.fetch_update(Relaxed, Relaxed, |free| free.checked_sub(bytes)).ok()?;
        Some(Lease { free_bytes: self.free_bytes.clone(), bytes })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.free_bytes.fetch_add(self.bytes, Relaxed);
    }
}

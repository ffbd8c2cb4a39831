//! What each kind of source implements. A session blocks, and runs on its own thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use xweir_proto::{code, v1};
use xweir_query::{Error, Result};

use crate::read::Read;

#[tonic::async_trait]
pub trait Source: Send + Sync {
    fn describe(&self, scope: &v1::Scope, detail: v1::Detail) -> Result<v1::SourceDescription>;

    /// The listing, if it is known to be current with no work that could block.
    async fn listing_at_hand(&self, _scope: &v1::Scope) -> Option<Arc<v1::Listing>> {
        None
    }

    /// With `hold_versions`, a document keeps the version that the session saw first, or the session says it cannot.
    fn session(&self, stop: Stop, hold_versions: bool) -> Result<Box<dyn Session + '_>>;
}

pub trait Session {
    /// Reflects every change that was committed before the session began.
    fn list(&mut self, scope: &v1::Scope) -> Result<Arc<v1::Listing>>;

    fn read(&mut self, read: &Read, reply: &mut dyn Reply) -> Result<()>;

    fn select(&mut self, _request: &v1::SelectRequest, _reply: &mut dyn Reply) -> Result<()> {
        Err(Error::new(code::DECLINED, "it is no database"))
    }

    fn fetch(&mut self, _request: &v1::FetchRequest) -> Result<Vec<u8>> {
        Err(Error::new("FOUT1170", "a database has no files"))
    }
}

/// Takes the answer to one request.
pub trait Reply {
    /// Whether the statements are all that is wanted.
    fn only_explains(&self) -> bool;

    fn statement(&mut self, statement: String);

    fn piece(&mut self, piece: v1::Piece) -> Result<()>;

    fn tuples(&mut self, tuples: v1::Tuples) -> Result<()>;
}

/// A document at a version, with no key ranges.
pub fn document(name: &str, version: Bytes) -> v1::DocumentVersion {
    v1::DocumentVersion { name: name.into(), version, ranges: Vec::new() }
}

pub fn listing(documents: Vec<v1::DocumentVersion>) -> Arc<v1::Listing> {
    let digest = xweir_proto::digest(documents.iter().map(|document| (document.name.as_str(), &*document.version)));
    Arc::new(v1::Listing { digest, documents })
}

/// A version is a hash of the content, so it means the same after a restart, a copy or a `touch`.
pub fn version(hash: u128) -> Bytes {
    Bytes::copy_from_slice(&hash.to_le_bytes())
}

/// Tells a session that nobody waits for its current answer.
#[derive(Clone, Default)]
pub struct Stop(Arc<Progress>);

#[derive(Default)]
struct Progress {
    /// Requests count from 1.
    begun: AtomicU64,
    abandoned: AtomicU64,
}

impl Stop {
    pub fn begin_request(&self) {
        self.0.begun.fetch_add(1, Relaxed);
    }

    pub fn abandon_up_to(&self, request: u64) {
        self.0.abandoned.fetch_max(request, Relaxed);
    }

    pub fn is_set(&self) -> bool {
        self.0.abandoned.load(Relaxed) >= self.0.begun.load(Relaxed).max(1)
    }

    pub fn check(&self) -> Result<()> {
        if self.is_set() { Err(Error::new(code::CANCELLED, "the request was abandoned")) } else { Ok(()) }
    }
}

//! What each kind of source implements. A session blocks, and runs on its own thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use xweir_proto::listing::Listing;
use xweir_proto::v1;
use xweir_query::{Error, ErrorKind, Result};

use crate::read::Read;

#[tonic::async_trait]
pub trait Source: Send + Sync {
    fn describe(&self, scope: &v1::Scope, detail: v1::Detail) -> Result<v1::SourceDescription>;

    /// The listing, if it is known to be current with no work that could block.
    async fn listing_at_hand(&self, _scope: &v1::Scope, _concerns: &[v1::Pattern]) -> Option<AtHand> {
        None
    }

    /// The steps from one version of a document to another. It is empty unless all of them are known.
    fn row_changes(&self, _document: &str, _from: &[u8], _to: &[u8]) -> Vec<v1::RowChanges> {
        Vec::new()
    }

    /// `None` for a source that has no files.
    fn bad_files(&self) -> Option<v1::BadFiles> {
        None
    }

    /// The session must see every change that was committed before `since`.
    fn session(&self, stop: Stop, purpose: Purpose, since: Instant) -> Result<Box<dyn Session + '_>>;
}

/// What a check has found.
#[derive(Clone, Default)]
pub struct Findings {
    pub listing: Arc<Listing>,
    /// What the listing leaves out that the user may have expected.
    pub warnings: Vec<String>,
}

impl From<Arc<Listing>> for Findings {
    fn from(listing: Arc<Listing>) -> Findings {
        Findings { listing, warnings: Vec::new() }
    }
}

pub struct AtHand {
    pub findings: Findings,
    /// See `Listing.holds_only_for_concerns` in `adapter.proto`.
    pub holds_only_for_concerns: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// It only lists, and so must not have to wait for the sessions that read.
    Check,
    OneRead,
    /// A document keeps the version that the session saw first, or the session says that it cannot.
    SeveralReads,
}

/// Says that a listing would take too long.
pub struct Deferral {
    pub expected: Duration,
    /// See `Deferral.activity` in `adapter.proto`.
    pub activity: Bytes,
}

pub trait Session {
    fn list(&mut self, scope: &v1::Scope) -> Result<Findings>;

    /// Some if listing the scope is expected to take at least `patience`, and a read might take much less.
    fn deferral(&mut self, _scope: &v1::Scope, _patience: Duration) -> Result<Option<Deferral>> {
        Ok(None)
    }

    fn read(&mut self, read: &Read, reply: &mut dyn Reply) -> Result<()>;

    fn select(&mut self, _request: &v1::SelectRequest, _reply: &mut dyn Reply) -> Result<()> {
        Err(Error::new(ErrorKind::Declined, "it is no database"))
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

    fn warning(&mut self, warning: String);

    fn piece(&mut self, piece: v1::Piece) -> Result<()>;

    fn tuples(&mut self, tuples: v1::Tuples) -> Result<()>;
}

/// A document at a version, with no key ranges.
pub fn document(name: &str, version: Bytes) -> v1::DocumentVersion {
    v1::DocumentVersion { name: name.into(), version, ranges: Vec::new() }
}

/// The documents must be in code point order.
pub fn listing(documents: impl IntoIterator<Item = v1::DocumentVersion>) -> Arc<Listing> {
    Arc::new(Listing::of_sorted(documents.into_iter().map(Arc::new)))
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
        if self.is_set() { Err(Error::new(ErrorKind::Cancelled, "the request was abandoned")) } else { Ok(()) }
    }
}

//! The gRPC services of xweir, generated from the `.proto` files beside this crate.

#[cfg(feature = "engine")]
pub mod cuts;
pub mod json;
pub mod packed;
#[cfg(feature = "engine")]
mod pattern;
#[cfg(feature = "engine")]
mod select;
pub mod token;
pub mod transport;
#[cfg(feature = "engine")]
pub mod url;

use bytes::Bytes;

#[cfg(feature = "engine")]
pub use pattern::{read_parts, write_parts};

pub mod v1 {
    tonic::include_proto!("xweir.v1");
}

pub mod etcd {
    tonic::include_proto!("etcdserverpb");
}

/// Why an address, a token or a certificate cannot be used.
#[derive(Clone, Debug)]
pub struct Unusable(pub String);

impl std::fmt::Display for Unusable {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unusable {}

#[cfg(feature = "engine")]
impl From<Unusable> for xweir_query::Error {
    fn from(unusable: Unusable) -> xweir_query::Error {
        xweir_query::Error::new(code::BAD_DEFINITION, unusable.0)
    }
}

type Result<T, E = Unusable> = std::result::Result<T, E>;

/// Joins the items that an answer has split between its responses.
#[derive(Default)]
pub struct WholeItems(Option<String>);

impl WholeItems {
    /// The items that end in this response, taken out of it.
    pub fn take(&mut self, response: &mut v1::QueryResponse) -> Vec<String> {
        let mut items = std::mem::take(&mut response.items);
        if let Some(first) = items.first_mut() {
            *first = self.0.take().map(|start| start + first).unwrap_or_else(|| std::mem::take(first));
            self.0 = items.pop_if(|_| response.last_item_continues);
        }
        items
    }
}

/// The metadata that xweir adds to calls and their responses.
pub mod header {
    /// In 16 hexadecimal digits. It follows a query to other nodes and to adapters, and comes back with the answer.
    pub const QUERY_ID: &str = "xweir-query-id";
    /// With every error that a server gives of itself.
    pub const CODE: &str = "xweir-code";
    /// For whom a node asks, unless that is an administrator.
    pub const READER: &str = "xweir-reader-bin";

    pub fn code(status: &tonic::Status) -> Option<&str> {
        status.metadata().get(CODE)?.to_str().ok()
    }

    pub fn query_id(metadata: &tonic::metadata::MetadataMap) -> Option<u64> {
        u64::from_str_radix(metadata.get(QUERY_ID)?.to_str().ok()?, 16).ok()
    }

    pub fn set_query_id(metadata: &mut tonic::metadata::MetadataMap, id: u64) {
        if let Ok(value) = format!("{id:016x}").parse() {
            metadata.insert(QUERY_ID, value);
        }
    }
}

/// For reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The digest of a listing, as `adapter.proto` defines it.
pub fn digest<'a>(documents: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Bytes {
    let mut hasher = xxhash_rust::xxh3::Xxh3::new();
    for part in documents.into_iter().flat_map(|(name, version)| [name.as_bytes(), version]) {
        hasher.update(part);
        hasher.update(&(part.len() as u64).to_le_bytes());
    }
    Bytes::copy_from_slice(&hasher.digest128().to_le_bytes())
}

/// The codes of errors that XQuery has none for.
pub mod code {
    /// A source cannot be reached or read.
    pub const SOURCE: &str = "XWSO0001";
    /// A file changed between two uses in one query.
    pub const CHANGED: &str = "XWSO0002";
    /// An adapter or its client broke the contract.
    pub const CONTRACT: &str = "XWSO0003";
    /// An adapter leaves a select to the mediator. No user sees this.
    pub const DECLINED: &str = "XWSO0004";
    /// `cache = only`, and the views do not cover the query.
    pub const NOT_CACHED: &str = "XWCA0001";
    /// The view store cannot be read or written.
    pub const STORE: &str = "XWCA0002";
    /// The disk, or the budget of `--disk`, has no room for a view.
    pub const STORE_FULL: &str = "XWCA0003";
    pub const CANCELLED: &str = "XWQU0001";
    pub const TIMEOUT: &str = "XWQU0002";
    /// A fault in xweir itself.
    pub const INTERNAL: &str = "XWQU0003";
    /// Too many queries or connections, or a request that is too large.
    pub const OVER_LIMIT: &str = "XWQU0004";
    /// The token is missing, wrong or revoked.
    pub const UNAUTHENTICATED: &str = "XWAC0001";
    /// A grant or the administrator's role is missing.
    pub const DENIED: &str = "XWAC0002";
    /// etcd or another node cannot be reached, or does not fit this node.
    pub const CLUSTER: &str = "XWCL0001";
    /// The catalog has no such name.
    pub const UNKNOWN_NAME: &str = "XWAD0001";
    pub const NAME_TAKEN: &str = "XWAD0002";
    /// A view needs the source or view that was to go.
    pub const IN_USE: &str = "XWAD0003";
    /// A name or URL is not well formed.
    pub const BAD_DEFINITION: &str = "XWAD0004";

    /// Whether asking again may help.
    pub fn may_pass(code: &str) -> bool {
        [CHANGED, STORE].contains(&code)
    }
}

impl v1::Mode {
    /// As the JSON format and `explain` spell it.
    pub fn label(self) -> &'static str {
        match self {
            v1::Mode::ViewOnly => "view_only",
            v1::Mode::ViewPlusSource => "view_plus_source",
            v1::Mode::SourceOnly | v1::Mode::Unspecified => "source_only",
        }
    }
}

impl v1::Language {
    /// As `--lang` and JSON spell it.
    pub fn label(self) -> &'static str {
        match self {
            v1::Language::Xquery => "xquery",
            v1::Language::Xql => "xql",
            v1::Language::Sql => "sql",
        }
    }
}

//! The gRPC services of xweir, generated from the `.proto` files beside this crate.

pub mod code;
pub mod header;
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

/// Whether a collection leaves out a file or folder of this name, as `adapter.proto` defines it. Such names hold other
/// programs' copies, locks and metadata.
pub fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || name.starts_with("~$") || name == "__MACOSX"
}

impl v1::Piece {
    /// The bytes that count as sent by its source.
    pub fn data_bytes(&self) -> u64 {
        (self.fragment.len() + self.text().len()) as u64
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

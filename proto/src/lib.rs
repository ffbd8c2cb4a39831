//! The gRPC services of xweir, generated from the `.proto` files beside this crate.

pub mod json;
pub mod listing;
pub mod packed;
#[cfg(feature = "engine")]
mod pattern;
#[cfg(feature = "engine")]
mod select;

#[cfg(feature = "engine")]
pub use pattern::{read_parts, write_parts};

pub mod v1 {
    tonic::include_proto!("xweir.v1");
}

pub mod etcd {
    tonic::include_proto!("etcdserverpb");
}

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

/// Whether a collection leaves out a file or folder of this name, unless a pattern spells it. Such names hold other
/// programs' copies, locks and metadata.
pub fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || name.starts_with("~$") || name == "__MACOSX"
}

/// A mediator of an earlier release takes every other kind of source for a database.
pub const KIND_OF_FILES: &str = "files";

impl v1::SourceDescription {
    /// An adapter of an earlier release declares no capabilities, and only its kind tells.
    pub fn has_tables(&self) -> bool {
        self.capabilities.map_or(self.kind != KIND_OF_FILES, |capabilities| capabilities.has_tables)
    }
}

impl v1::SourceInfo {
    pub fn bad_file_count(&self) -> u64 {
        self.bad_files.as_ref().map_or(0, |files| files.count)
    }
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

impl v1::plan_node::Role {
    /// As the JSON format spells it.
    pub fn label(self) -> String {
        self.as_str_name().to_ascii_lowercase()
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

#[cfg(feature = "engine")]
impl From<xweir_query::Language> for v1::Language {
    fn from(language: xweir_query::Language) -> v1::Language {
        match language {
            xweir_query::Language::XQuery => v1::Language::Xquery,
            xweir_query::Language::Xql => v1::Language::Xql,
        }
    }
}
